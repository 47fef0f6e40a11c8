//! Captures. Each is one segment: `[length of the label: 4][length of the file: 4][label][file]`.

use std::ops::Range;

use prost::Message;

use crate::reader::{Reader, number};
use crate::store::ALL_TIME;
use crate::{Archive, Kind, Result, Segment};

const HEAD_BYTES: usize = 8;

impl Archive {
    /// `label` says what the file is.
    pub fn add_capture(
        &self,
        capture: u64,
        span_ms: (u64, u64),
        label: &impl Message,
        file: &[u8],
    ) -> Result<()> {
        let label = label.encode_to_vec();
        self.add(
            Kind::Capture(capture),
            span_ms,
            &[&number(label.len())[..], &number(file.len()), &label, file].concat(),
            &[],
        )
    }

    /// Each with its number, highest first.
    pub fn captures(&self) -> Result<Vec<(u64, Segment)>> {
        let numbered = |segment: Segment| {
            if let Kind::Capture(number) = segment.kind { Some((number, segment)) } else { None }
        };
        let mut captures: Vec<_> = self.store.list(ALL_TIME)?.into_iter().filter_map(numbered).collect();
        captures.sort_by_key(|(number, segment)| std::cmp::Reverse((*number, segment.from_ms)));
        Ok(captures)
    }

    pub fn capture_label<M: Message + Default>(&self, segment: Segment) -> Result<M> {
        let mut reader = Reader::new(self, segment);
        let len = reader.number(0)?;
        reader.message(HEAD_BYTES, len)
    }

    /// As much of `part` as the file has.
    pub fn read_capture(&self, segment: Segment, part: Range<usize>) -> Result<Vec<u8>> {
        let mut reader = Reader::new(self, segment);
        let (label_len, file_len) = (reader.number(0)?, reader.number(4)?);
        let (start, end) = (part.start.min(file_len), part.end.min(file_len));
        reader.read(HEAD_BYTES.saturating_add(label_len).saturating_add(start), end.saturating_sub(start))
    }
}
