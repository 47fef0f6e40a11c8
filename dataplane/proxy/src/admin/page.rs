//! The status page: one row for each PLC, with what needs attention spelled out.

use std::time::Duration;

use askama::Template;
use mbproxy_counters::{Counters, LinkState};

use crate::status::{ListenerState, PlcStatus, Status};

#[derive(Template)]
#[template(path = "status.html")]
struct Page<'a> {
    status: &'a Status,
    uptime: String,
    failing: usize,
    clients: u64,
    rows: Vec<Row<'a>>,
}

struct Row<'a> {
    plc: &'a PlcStatus,
    state: &'static str,
    /// The CSS class of the state.
    tone: &'static str,
    round_trip: String,
    requests: String,
    saved: String,
    errors: String,
    cache: String,
    notes: String,
}

pub(super) fn render(status: &Status) -> askama::Result<String> {
    let rows: Vec<Row<'_>> = status.plcs.iter().map(Row::of).collect();
    let seconds = status.uptime_seconds;
    let uptime = Duration::from_secs(if seconds < 3600 { seconds } else { seconds - seconds % 60 });
    let page = Page {
        status,
        uptime: humantime::format_duration(uptime).to_string(),
        failing: rows.iter().filter(|row| row.tone == "bad").count(),
        clients: status.plcs.iter().map(|plc| plc.link.counters.clients).sum(),
        rows,
    };
    page.render()
}

impl<'a> Row<'a> {
    fn of(plc: &'a PlcStatus) -> Self {
        let counters = &plc.link.counters;
        let (state, tone) = match (plc.listener.state, plc.link.state) {
            (ListenerState::Recovering, _) => ("recovering", "bad"),
            (_, link) if link.is_failing() => (link.name(), "bad"),
            (_, link) => (link.name(), if link == LinkState::Connected { "good" } else { "calm" }),
        };
        let round_trip = format!("{:.1} ms", counters.last_round_trip_us as f64 / 1e3);
        let saved = counters.saved() as f64 / counters.requests as f64;
        Self {
            plc,
            state,
            tone,
            round_trip: if counters.round_trips > 0 { round_trip } else { NOTHING.to_owned() },
            requests: grouped(counters.requests),
            saved: percent((counters.requests > 0).then_some(saved)),
            errors: grouped(counters.errors()),
            cache: percent(counters.cache_hit_ratio()),
            notes: notes(plc).join(" · "),
        }
    }
}

const NOTHING: &str = "–";

fn notes(plc: &PlcStatus) -> Vec<String> {
    let Counters { timeouts, queue_timeouts, units_set_aside, clients_refused, .. } = plc.link.counters;
    let Counters { cache_fresh_evictions, bcd_invalid_registers, writes_abandoned, .. } = plc.link.counters;
    let counts = [
        ("Timeouts", timeouts),
        ("Waited too long", queue_timeouts),
        ("Units set aside", units_set_aside),
        ("Clients refused", clients_refused),
        ("Writes not sent", writes_abandoned),
        ("Invalid BCD", bcd_invalid_registers),
        ("Cache too small, fresh entries evicted", cache_fresh_evictions),
    ];
    let counts =
        counts.into_iter().filter(|(_, count)| *count > 0).map(|(what, n)| format!("{what}: {}", grouped(n)));
    [&plc.listener.error, &plc.link.error].into_iter().flatten().cloned().chain(counts).collect()
}

fn percent(share: Option<f64>) -> String {
    share.map_or_else(|| NOTHING.to_owned(), |share| format!("{:.0}%", share * 100.0))
}

fn grouped(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}
