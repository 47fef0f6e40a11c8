//! One line for each write, under a log target of its own and with no limit on their rate.

use mbproxy_config::Plc;
use mbproxy_engine::{WriteOutcome, WriteRecord};
use mbproxy_service::logging::WRITES;

pub(super) fn log(plc: &Plc, write: &WriteRecord, outcome: WriteOutcome) {
    let (outcome, exception) = match outcome {
        WriteOutcome::Done => ("done", None),
        WriteOutcome::Broadcast => ("broadcast", None),
        WriteOutcome::RefusedByDevice(code) => ("refused", Some(code)),
        WriteOutcome::NotSent(code) => ("not-sent", Some(code)),
        WriteOutcome::Unknown(code) => ("unknown", Some(code)),
    };
    let (address, count) = write.addresses.map(|range| (range.start(), range.count())).unzip();
    tracing::info!(
        target: WRITES,
        plc = plc.name,
        client = %write.client,
        unit = write.unit.0,
        function = write.function,
        address,
        count,
        outcome,
        exception = exception.map(|code| format!("{code:02X}")),
        "write"
    );
}
