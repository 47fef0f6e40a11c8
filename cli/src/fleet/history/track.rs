//! History as it is shown: each node's points, its gaps and its revisions.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use mbproxy_api::v1::{HistorySeries, LinkState};

/// A step is stored only once it is over, and a little after that.
const STORING_MS: u64 = 15_000;

pub(super) struct History {
    pub(super) plc: String,
    pub(super) keys: Vec<String>,
    pub(super) step_ms: u64,
    pub(super) span_ms: Range<u64>,
    pub(super) tracks: BTreeMap<String, Track>,
    pub(super) damaged: BTreeSet<String>,
}

pub(super) struct Track {
    step_ms: u64,
    pub(super) points: Vec<Point>,
}

pub(super) struct Point {
    pub(super) at_ms: u64,
    pub(super) covered_ms: u64,
    pub(super) link: LinkState,
    pub(super) revision: u64,
    /// One for each key.
    pub(super) values: Vec<f64>,
}

impl Track {
    pub(super) fn new(step_ms: u64) -> Self {
        Self { step_ms, points: Vec::new() }
    }

    pub(super) fn extend(&mut self, series: &HistorySeries, keys: &[String]) {
        fn at<T: Copy + Default>(column: &[T], index: usize) -> T {
            column.get(index).copied().unwrap_or_default()
        }
        let columns = Vec::from_iter(
            keys.iter().map(|key| series.counters.get(key).map_or(&[][..], |column| &column.values)),
        );
        self.points.extend(series.at_unix_ms.iter().enumerate().map(|(index, &at_ms)| Point {
            at_ms,
            covered_ms: at(&series.covered_ms, index),
            link: at(&series.link, index).try_into().unwrap_or_default(),
            revision: at(&series.revision, index),
            values: columns.iter().map(|column| at(column, index)).collect(),
        }));
    }

    /// Each stretch without a point, from the first point until `until_ms`.
    pub(super) fn gaps(&self, until_ms: u64) -> impl Iterator<Item = Range<u64>> {
        let end_of = |point: &Point| point.at_ms.saturating_add(self.step_ms);
        let between = self.points.windows(2).map(move |pair| end_of(&pair[0])..pair[1].at_ms);
        let since_last = self.points.last().map(|last| end_of(last)..until_ms);
        let is_overdue =
            |gap: &Range<u64>| gap.start.saturating_add(self.step_ms).saturating_add(STORING_MS) < gap.end;
        between.filter(|gap| !gap.is_empty()).chain(since_last.filter(is_overdue))
    }

    /// The first point under each revision that the node ran, in order of time.
    pub(super) fn revisions(&self) -> impl Iterator<Item = &Point> {
        self.points.chunk_by(|a, b| a.revision == b.revision).filter_map(<[Point]>::first)
    }
}
