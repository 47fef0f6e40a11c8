//! Samples of the live counters. Each watcher reads the tables for itself, so none can slow another.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mbfleet_rollout::Presence;
use mbproxy_api::now_unix_ms;
use mbproxy_api::v1::{CountersSample, Filter, PlcCounters};
use mbproxy_config::Plc;
use mbproxy_counters::COUNTERS;
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::{Call, brief};
use crate::fleet::Fleet;
use crate::live::Reports;
use crate::rates;
use crate::store::Kind;
use crate::view::View;

const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);

pub(super) fn get(call: &Call, filter: &Filter) -> Result<CountersSample, Status> {
    check_filter(&call.view, filter)?;
    Ok(sample(&call.fleet, &call.view, filter))
}

pub(super) fn watch(
    call: Call,
    filter: Filter,
) -> Result<ReceiverStream<Result<CountersSample, Status>>, Status> {
    let Call { fleet, view, caller } = call;
    check_filter(&view, &filter)?;
    let (sender, samples) = mpsc::channel(1);
    tokio::spawn(async move {
        let (mut ticks, mut views, mut dropped_samples) = (interval(SAMPLE_INTERVAL), fleet.watch_view(), 0);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let is_tick = tokio::select! {
                _ = ticks.tick() => true,
                _ = views.changed() => false,
                () = sender.closed() => return,
            };
            let view = Arc::clone(&views.borrow_and_update());
            if let Err(status) = caller.check_again(&view) {
                _ = sender.send(Err(status)).await;
                return;
            }
            match is_tick.then(|| sender.try_reserve()) {
                Some(Ok(room)) => room.send(Ok(CountersSample {
                    dropped_samples: std::mem::take(&mut dropped_samples),
                    ..sample(&fleet, &view, &filter)
                })),
                Some(Err(_)) => dropped_samples += 1,
                None => {}
            }
        }
    });
    Ok(ReceiverStream::new(samples))
}

/// A slip of the keyboard must not look like a quiet plant.
pub(super) fn check_filter(view: &View, Filter { node, plc }: &Filter) -> Result<(), Status> {
    let has_joined = || view.valid_credentials(node).any(|known| known.kind == Kind::Node);
    let complaint = if !node.is_empty() && !view.serving_nodes().contains(node.as_str()) && !has_joined() {
        format!("there is no node {node:?}")
    } else if !plc.is_empty() && view.configs().all(|parsed| parsed.config.plc(plc).is_none()) {
        format!("there is no PLC {plc:?}")
    } else if !plc.is_empty() && !node.is_empty() && view.plc_on(node, plc).is_none() {
        format!("node {node:?} does not serve PLC {plc:?}")
    } else {
        return Ok(());
    };
    Err(Status::not_found(brief(&complaint)))
}

pub(super) fn matching_nodes<'a>(
    view: &'a View,
    Filter { node, plc }: &'a Filter,
) -> impl Iterator<Item = &'a str> {
    let matches = move |name: &&str| {
        (node.is_empty() || name == node) && (plc.is_empty() || view.plc_on(name, plc).is_some())
    };
    view.serving_nodes().into_iter().filter(matches)
}

pub(crate) fn sample(fleet: &Fleet, view: &View, filter: &Filter) -> CountersSample {
    let (now, mut plcs) = (Instant::now(), Vec::new());
    for node in matching_nodes(view, filter) {
        let (is_online, reports) =
            (fleet.live.presence(now, node) == Presence::Online, fleet.live.reports(node));
        let share = view.wanted(node).map_or(&[][..], |wanted| wanted.plcs);
        let share = share.iter().filter(|plc| filter.plc.is_empty() || plc.name == filter.plc);
        plcs.extend(share.map(|plc| of_plc(node, plc, is_online, reports.as_ref())));
    }
    CountersSample { at_unix_ms: now_unix_ms(), plcs, dropped_samples: 0 }
}

fn of_plc(node: &str, plc: &Plc, is_online: bool, reports: Option<&Reports>) -> PlcCounters {
    let known = PlcCounters {
        node: node.to_owned(),
        plc: plc.name.clone(),
        listen: plc.listen.to_string(),
        device: plc.device.to_string(),
        ..Default::default()
    };
    let Some((reports, report)) =
        reports.and_then(|reports| Some((reports, rates::find(&reports.latest, &plc.name)?)))
    else {
        return known;
    };
    let counters = report.to_counters();
    PlcCounters {
        live: is_online,
        listen: report.listen.clone(),
        device: report.device.clone(),
        listening: report.listening,
        link: report.link,
        error: report.error.clone(),
        counters: COUNTERS.iter().map(|counter| (counter.key.to_owned(), counter.shown(&counters))).collect(),
        rates: if is_online { rates::of(reports, &plc.name, &counters) } else { Default::default() },
        device_exceptions: counters.device_exceptions.labelled().collect(),
        proxy_exceptions: counters.proxy_exceptions.labelled().collect(),
        ..known
    }
}
