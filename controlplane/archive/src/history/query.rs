//! Reads one PLC's samples, and sums them up into points.

use std::collections::BTreeMap;
use std::ops::Range;

use mbproxy_counters::{COUNTERS, Kind as CounterKind};

use super::{STEP_MS, Sample, layout};
use crate::reader::Reader;
use crate::{Archive, ArchiveError, Kind, Result};

/// A merge can take segments from under a query, which then starts again.
const ATTEMPTS: usize = 4;
const MAX_PASSING: usize = 16;

pub struct Query<'a> {
    pub plc: &'a str,
    pub span_ms: Range<u64>,
    /// A multiple of [`STEP_MS`]. Points begin at multiples of it.
    pub step_ms: u64,
}

#[derive(Debug, Default, PartialEq)]
pub struct Answer {
    /// Each node's points in order of time. Where nothing was recorded there is none.
    pub by_node: BTreeMap<String, Vec<Point>>,
    /// The segments that could not be read.
    pub damaged: Vec<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Point {
    pub at_ms: u64,
    pub covered_ms: u64,
    /// The worst, which has the highest number.
    pub link: i32,
    /// The last.
    pub revision: u64,
    /// The first few of those before it, in order.
    pub passing: Vec<u64>,
    pub errors: u64,
    /// By position. Growths are summed, and of levels the highest is taken.
    pub counters: [u64; COUNTERS.len()],
}

/// One node's points, and the steps that they already include.
#[derive(Default)]
struct Track {
    /// Each with the last step that it includes.
    points: BTreeMap<u64, (Point, Option<u64>)>,
    /// One bit for each step, as a crash in a merge or a node between two replicas can store one twice.
    seen: BTreeMap<u64, u64>,
}

impl Archive {
    /// Its memory grows with the points in the span, which the caller must bound.
    pub fn history(&self, query: &Query<'_>) -> Result<Answer> {
        let mut attempts = std::iter::repeat_with(|| self.try_history(query)).take(ATTEMPTS);
        attempts
            .find(|outcome| !matches!(outcome, Err(ArchiveError::Gone)))
            .unwrap_or(Err(ArchiveError::Gone))
    }

    fn try_history(&self, query: &Query<'_>) -> Result<Answer> {
        let (mut tracks, mut damaged) = (BTreeMap::<String, Track>::new(), Vec::new());
        for segment in
            self.store.list(query.span_ms.clone())?.into_iter().filter(|each| each.kind == Kind::History)
        {
            match layout::find(&mut Reader::new(self, segment), query.plc) {
                Ok(found) => found.into_iter().for_each(|series| {
                    let track = tracks.entry(series.node).or_default();
                    series.samples.iter().for_each(|sample| track.add(query, sample));
                }),
                Err(ArchiveError::Damaged(name)) => damaged.push(name),
                Err(error) => return Err(error),
            }
        }
        tracks.retain(|_, track| !track.points.is_empty());
        let points = |(node, track): (String, Track)| {
            (node, track.points.into_values().map(|(point, _)| point).collect())
        };
        Ok(Answer { by_node: tracks.into_iter().map(points).collect(), damaged })
    }
}

impl Track {
    fn add(&mut self, query: &Query<'_>, sample: &Sample) {
        let at_ms = sample.step.saturating_mul(STEP_MS);
        if !query.span_ms.contains(&at_ms) {
            return;
        }
        let (seen, bit) = (self.seen.entry(sample.step / 64).or_default(), 1 << (sample.step % 64));
        if std::mem::replace(seen, *seen | bit) & bit != 0 {
            return;
        }
        let at_ms = at_ms - at_ms % query.step_ms.max(STEP_MS);
        let empty = || Point {
            at_ms,
            covered_ms: 0,
            link: 0,
            revision: 0,
            passing: Vec::new(),
            errors: 0,
            counters: [0; _],
        };
        let (point, last_step) = self.points.entry(at_ms).or_insert_with(|| (empty(), None));
        if Some(sample.step) >= *last_step {
            let replaced =
                (last_step.is_some() && point.revision != sample.revision).then_some(point.revision);
            let passing = replaced.into_iter().chain(sample.passing.iter().copied());
            point.passing.extend(passing.take(MAX_PASSING - point.passing.len()));
            (*last_step, point.revision) = (Some(sample.step), sample.revision);
        }
        point.link = point.link.max(sample.link);
        point.covered_ms = point.covered_ms.saturating_add(sample.covered_ms);
        point.errors = point.errors.saturating_add(sample.errors);
        for (&position, &value) in sample.positions.iter().zip(&sample.values) {
            if let Some(total) = point.counters.get_mut(usize::from(position)) {
                let is_growth = COUNTERS[usize::from(position)].kind == CounterKind::Total;
                *total = if is_growth { total.saturating_add(value) } else { value.max(*total) };
            }
        }
    }
}
