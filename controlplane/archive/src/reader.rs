//! Reads a segment's contents by offset, through the cache.

use std::ops::Range;

use bytes::Bytes;

use crate::segment::PAYLOAD_BYTES;
use crate::{Archive, ArchiveError, Result, Segment};

/// No record is longer, so a length that is cannot make a reader run out of memory.
pub(crate) const MAX_READ_BYTES: usize = 64 << 20;
const MAX_REMEMBERED: usize = 16;

pub(crate) struct Reader<'a> {
    archive: &'a Archive,
    segment: Segment,
    /// The last blocks read. Asking the cache again would make them look popular.
    remembered: Vec<(u32, Bytes)>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(archive: &'a Archive, segment: Segment) -> Self {
        Self { archive, segment, remembered: Vec::new() }
    }

    pub(crate) fn read(&mut self, offset: usize, len: usize) -> Result<Vec<u8>> {
        let end = offset.checked_add(len).filter(|_| len <= MAX_READ_BYTES).ok_or_else(|| self.damaged())?;
        let [first, last] = [offset / PAYLOAD_BYTES, end.div_ceil(PAYLOAD_BYTES)]
            .map(|index| u32::try_from(index).unwrap_or(u32::MAX));
        if last > self.segment.blocks {
            return Err(self.damaged());
        }
        let blocks = self.blocks(first..last)?;
        let (mut bytes, mut skipped) = (Vec::with_capacity(len), offset % PAYLOAD_BYTES);
        for (index, block) in (first..).zip(blocks) {
            let payload = &block[std::mem::take(&mut skipped)..PAYLOAD_BYTES];
            bytes.extend_from_slice(&payload[..payload.len().min(len - bytes.len())]);
            self.remembered.retain(|(known, _)| *known != index);
            self.remembered.truncate(MAX_REMEMBERED - 1);
            self.remembered.insert(0, (index, block));
        }
        Ok(bytes)
    }

    /// A little-endian 32-bit number.
    pub(crate) fn number(&mut self, offset: usize) -> Result<usize> {
        Ok(self.read(offset, 4)?.first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes) as usize))
    }

    pub(crate) fn message<M: prost::Message + Default>(&mut self, offset: usize, len: usize) -> Result<M> {
        M::decode(self.read(offset, len)?.as_slice()).map_err(|_| self.damaged())
    }

    pub(crate) fn damaged(&self) -> ArchiveError {
        self.archive.report_damage(&self.segment)
    }

    /// What the cache lacks comes from the store in one call.
    fn blocks(&self, indices: Range<u32>) -> Result<Vec<Bytes>> {
        let (Archive { cache, store, .. }, segment) = (self.archive, &self.segment);
        let known = |index: u32| {
            let remembered =
                self.remembered.iter().find(|(known, _)| *known == index).map(|(_, block)| block.clone());
            remembered.or_else(|| cache.get(segment.number_of(index), |block| segment.is_sound(index, block)))
        };
        let mut blocks: Vec<Option<Bytes>> = indices.clone().map(known).collect();
        let mut missing = indices.clone().filter(|index| blocks[(index - indices.start) as usize].is_none());
        if let Some(first) = missing.next() {
            let fetched = first..missing.next_back().unwrap_or(first) + 1;
            for (index, block) in fetched.clone().zip(store.read(segment, fetched)?) {
                let slot = &mut blocks[(index - indices.start) as usize];
                if slot.is_none() && segment.is_sound(index, &block) {
                    cache.put(segment.number_of(index), &block);
                    *slot = Some(block);
                }
            }
        }
        blocks.into_iter().collect::<Option<_>>().ok_or_else(|| self.damaged())
    }
}

/// The counterpart of [`Reader::number`].
pub(crate) fn number(value: usize) -> [u8; 4] {
    u32::try_from(value).unwrap_or(u32::MAX).to_le_bytes()
}

impl Archive {
    /// All of a segment, straight from the store, for work that would only churn the cache.
    pub(crate) fn read_whole(&self, segment: &Segment) -> Result<Vec<u8>> {
        let mut contents = Vec::new();
        for (index, block) in (0..).zip(self.store.read(segment, 0..segment.blocks)?) {
            if !segment.is_sound(index, &block) {
                return Err(self.report_damage(segment));
            }
            contents.extend_from_slice(&block[..PAYLOAD_BYTES]);
        }
        Ok(contents)
    }
}
