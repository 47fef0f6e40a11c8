//! The contents of a segment of history: `[number of entries: 4][entries][records]`.
//!
//! An entry is `[xxHash64 of a PLC's name: 8][offset: 4][length: 4]`, little-endian, and entries are in order of
//! hash. So a query finds its PLC by a binary search, and reads no other's blocks. A record is protobuf.

use std::collections::BTreeMap;

use prost::Message;
use twox_hash::XxHash64;

use super::{Sample, Series};
use crate::Result;
use crate::reader::{Reader, number};

const HEAD_BYTES: usize = 4;
const ENTRY_BYTES: usize = 16;

/// Every series whose PLC has one hash.
#[derive(Message)]
struct Record {
    #[prost(message, repeated, tag = "1")]
    series: Vec<Series>,
}

/// A [`Record`] whose samples are left encoded, which is all that merging needs and keeps fields it does not know.
#[derive(Message)]
struct RawRecord {
    #[prost(message, repeated, tag = "1")]
    series: Vec<RawSeries>,
}

#[derive(Message)]
struct RawSeries {
    #[prost(string, tag = "1")]
    plc: String,
    #[prost(string, tag = "2")]
    node: String,
    #[prost(bytes, repeated, tag = "3")]
    samples: Vec<Vec<u8>>,
}

#[derive(Default)]
pub(super) struct Builder(BTreeMap<u64, RawRecord>);

impl Builder {
    pub(super) fn add(&mut self, Series { plc, node, samples }: Series) {
        self.add_raw(RawSeries { plc, node, samples: samples.iter().map(Sample::encode_to_vec).collect() });
    }

    /// Returns nothing if `contents` are not those of a segment.
    pub(super) fn add_segment(&mut self, contents: &[u8]) -> Option<()> {
        let (count, rest) = contents.split_first_chunk()?;
        for entry in rest.as_chunks::<ENTRY_BYTES>().0.get(..u32::from_le_bytes(*count) as usize)? {
            let (_, offset, len) = parse_entry(entry)?;
            let record = RawRecord::decode(contents.get(offset..)?.get(..len)?).ok()?;
            record.series.into_iter().for_each(|series| self.add_raw(series));
        }
        Some(())
    }

    fn add_raw(&mut self, new: RawSeries) {
        let record = &mut self.0.entry(hash(&new.plc)).or_default().series;
        match record.iter_mut().find(|known| (&known.plc, &known.node) == (&new.plc, &new.node)) {
            Some(known) => known.samples.extend(new.samples),
            None => record.push(new),
        }
    }

    pub(super) fn finish(self) -> Vec<u8> {
        let (mut contents, mut records) = (number(self.0.len()).to_vec(), Vec::new());
        let first = HEAD_BYTES + ENTRY_BYTES * self.0.len();
        for (hash, record) in self.0 {
            let bytes = record.encode_to_vec();
            contents.extend(
                [&hash.to_le_bytes()[..], &number(first + records.len()), &number(bytes.len())].concat(),
            );
            records.extend(bytes);
        }
        contents.extend(records);
        contents
    }
}

/// The PLC's series in one segment.
pub(super) fn find(reader: &mut Reader<'_>, plc: &str) -> Result<Vec<Series>> {
    let (wanted, mut low, mut high) = (hash(plc), 0, reader.number(0)?);
    while low < high {
        let middle = low.midpoint(high);
        let entry =
            reader.read(middle.saturating_mul(ENTRY_BYTES).saturating_add(HEAD_BYTES), ENTRY_BYTES)?;
        let (hash, offset, len) = parse_entry(&entry).ok_or_else(|| reader.damaged())?;
        match hash.cmp(&wanted) {
            std::cmp::Ordering::Less => low = middle + 1,
            std::cmp::Ordering::Greater => high = middle,
            std::cmp::Ordering::Equal => {
                let mut series = reader.message::<Record>(offset, len)?.series;
                series.retain(|series| series.plc == plc);
                return Ok(series);
            }
        }
    }
    Ok(Vec::new())
}

fn parse_entry(entry: &[u8]) -> Option<(u64, usize, usize)> {
    let (hash, rest) = entry.split_first_chunk()?;
    let [offset, len] =
        [rest.first_chunk()?, rest.last_chunk()?].map(|bytes| u32::from_le_bytes(*bytes) as usize);
    Some((u64::from_le_bytes(*hash), offset, len))
}

fn hash(plc: &str) -> u64 {
    XxHash64::oneshot(0, plc.as_bytes())
}
