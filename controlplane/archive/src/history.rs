//! Each PLC's counters, ten seconds at a time.

mod layout;
mod query;
mod sample;

use std::ops::Range;

use prost::Message;

pub use self::query::{Answer, Point, Query};
pub use self::sample::{STEP_MS, Sample};
use crate::{Archive, Kind, Result, Segment};

/// One PLC on one node. It is stored, so its fields only grow.
#[derive(Clone, PartialEq, Message)]
pub struct Series {
    #[prost(string, tag = "1")]
    pub plc: String,
    #[prost(string, tag = "2")]
    pub node: String,
    #[prost(message, repeated, tag = "3")]
    pub samples: Vec<Sample>,
}

impl Archive {
    /// Every sample must lie in `span_ms`.
    pub fn add_history(&self, span_ms: Range<u64>, series: Vec<Series>) -> Result<()> {
        let mut builder = layout::Builder::default();
        series.into_iter().for_each(|series| builder.add(series));
        self.add(Kind::History, (span_ms.start, span_ms.end), &builder.finish(), &[])
    }

    /// Puts one segment in the place of these, in which each PLC's samples lie together.
    pub(crate) fn merge_history(&self, segments: &[Segment]) -> Result<()> {
        let (mut builder, mut span_ms) = (layout::Builder::default(), (u64::MAX, 0));
        for segment in segments {
            builder.add_segment(&self.read_whole(segment)?).ok_or_else(|| self.report_damage(segment))?;
            span_ms = (span_ms.0.min(segment.from_ms), span_ms.1.max(segment.until_ms));
        }
        self.add(Kind::History, span_ms, &builder.finish(), segments)
    }
}
