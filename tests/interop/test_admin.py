"""The status page in a real browser, and the metrics in Prometheus's own parser."""

import pytest
from conftest import MARKUP
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families


@pytest.fixture
def names():
    return [MARKUP, "second"]


def poll(proxy, times):
    with proxy.client() as client:
        for _ in range(times):
            client.read_holding_registers(1072)


def test_page_refreshes_itself_shows_names_as_text_and_loads_nothing_else(proxy, page):
    requested, complaints = set(), []
    page.on("request", lambda request: requested.add(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(proxy.url)
    row = page.locator("tbody tr").first
    expect(row).to_contain_text("idle")

    poll(proxy, 4)
    expect(row).to_contain_text("Cache: 75%")
    expect(row).to_contain_text("connected")
    expect(row.locator("th")).to_have_text(MARKUP)
    assert (page.evaluate("window.hacked"), requested, complaints) == (None, {proxy.url + "/"}, [])


def test_page_says_when_the_proxy_is_gone_and_recovers_with_it(proxy, page):
    page.goto(proxy.url)
    proxy.stop()
    expect(page.get_by_role("alert")).to_contain_text("not answering")
    proxy.start()
    expect(page.get_by_role("alert")).to_be_hidden()


def test_prometheus_reads_the_metrics(proxy):
    poll(proxy, 4)
    families = {family.name: family for family in text_string_to_metric_families(proxy.get("/metrics"))}
    hits = families["mbproxy_cache_hits"]
    assert (hits.type, {s.labels["plc"]: s.value for s in hits.samples}) == (
        "counter",
        {MARKUP: 3, "second": 0},
    )
