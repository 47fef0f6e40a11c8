//! A day of history, in segments of the sizes that upkeep leaves.

use std::ops::Range;

use mbfleet_archive::history::{STEP_MS, Sample, Series};
use mbfleet_archive::{Archive, Segment};
use mbproxy_counters::Counters;

pub(crate) const PLCS: u64 = 540;
const HOUR: u64 = 360;
const FIVE_MINUTES: u64 = 30;

/// In steps.
pub(crate) struct Day(Range<u64>);

pub(crate) fn name(plc: u64) -> String {
    format!("press-{plc}")
}

impl Day {
    pub(crate) fn ending_now() -> Self {
        let now = mbproxy_api::now_unix_ms() / STEP_MS;
        Self(now - 24 * HOUR..now)
    }

    pub(crate) fn span_ms(&self) -> Range<u64> {
        self.0.start * STEP_MS..self.0.end * STEP_MS
    }

    /// Returns the bytes that it takes.
    pub(crate) fn record(&self, archive: &Archive) -> u64 {
        let (mut start, mut random) = (self.0.start, fastrand::Rng::with_seed(1));
        while start < self.0.end {
            let ends = [HOUR, FIVE_MINUTES, 1].map(|window| (start / window + 1) * window);
            let end = ends.into_iter().find(|end| *end <= self.0.end).unwrap();
            let series = (0..PLCS).map(|plc| {
                let samples = (start..end).map(|step| sample(step, &mut random)).collect();
                Series { plc: name(plc), node: format!("hall-{}", plc / 54), samples }
            });
            archive.add_history(start * STEP_MS..end * STEP_MS, series.collect()).unwrap();
            start = end;
        }
        archive.store().list(self.span_ms()).unwrap().iter().map(Segment::bytes).sum()
    }
}

/// Of a PLC with eight pollers and a cache.
fn sample(step: u64, random: &mut fastrand::Rng) -> Sample {
    let (requests, misses) = (random.u64(1200..1300), random.u64(35..45));
    let counters = Counters {
        requests,
        clients: 8,
        cache_hits: requests - misses,
        cache_misses: misses,
        cache_entries: 4,
        cache_bytes: 400,
        device_requests: misses,
        round_trips: misses,
        last_round_trip_us: random.u64(9000..14_000),
        ..Counters::default()
    };
    Sample {
        step,
        covered_ms: STEP_MS,
        link: 3,
        revision: 7,
        ..Sample::between(&Counters::default(), &counters)
    }
}
