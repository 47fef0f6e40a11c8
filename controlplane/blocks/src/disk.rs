//! L3: a hash table of blocks in one file of fixed size.
//!
//! After a header come the slots, each `[block number: 8][data][xxHash64: 8]`, little-endian. The hash covers the
//! number and the data, and is seeded with the store's identity. Nothing is synced, since a torn slot is a miss.

use std::fs::{File, TryLockError};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::Mutex;

use twox_hash::XxHash64;

use crate::{BLOCK_BYTES, BlockNumber, Bytes, Stats, Tally, Tier, lock};

const MAGIC: &[u8] = b"mbfleet block cache ";
const VERSION: u32 = 1;
const HEADER_BYTES: u64 = 4096;
const SLOT_BYTES: usize = 8 + BLOCK_BYTES + 8;
const PROBES: u64 = 16;
const EMPTY: BlockNumber = BlockNumber(0);

pub struct Disk {
    file: Mutex<File>,
    slots: u64,
    store: u64,
    tally: Tally,
}

impl Disk {
    /// Takes a file that is open for reading and writing. One from another store, size or version is emptied, and
    /// one that is no cache at all is refused, since it may be someone's data.
    pub fn open(mut file: File, size_bytes: u64, store: u64) -> io::Result<Self> {
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::other("another process is using this file"),
            TryLockError::Error(error) => error,
        })?;
        let slots = (size_bytes.saturating_sub(HEADER_BYTES) / SLOT_BYTES as u64).max(PROBES);
        let header = [MAGIC, format!("{VERSION}\nstore {store:016x}\nslots {slots}\n").as_bytes()].concat();
        let mut found = Vec::new();
        (&file).take(header.len() as u64).read_to_end(&mut found)?;
        if !found.starts_with(MAGIC) && !MAGIC.starts_with(&found) {
            return Err(io::Error::other("this is not a block cache; remove it, or choose another path"));
        }
        if found != header {
            file.set_len(0)?;
            file.rewind()?;
            file.write_all(&header)?;
        }
        file.set_len(HEADER_BYTES + slots * SLOT_BYTES as u64)?;
        Ok(Self { file: Mutex::new(file), slots, store, tally: Tally::default() })
    }

    /// The offsets of the slots that may hold `number`, its home first. Evictions leave holes, so a search tries all.
    fn probes(&self, number: BlockNumber) -> impl Iterator<Item = u64> + Clone {
        let home = XxHash64::oneshot(0, &number.0.to_le_bytes()) % self.slots;
        (home..home + PROBES).map(|slot| HEADER_BYTES + slot % self.slots * SLOT_BYTES as u64)
    }

    fn find(&self, file: &File, number: BlockNumber, holding: BlockNumber) -> Option<u64> {
        self.probes(number)
            .find(|&offset| read_at(file, offset).is_some_and(|held| held == holding.0.to_le_bytes()))
    }

    fn checksum(&self, number_and_data: &[u8]) -> [u8; 8] {
        XxHash64::oneshot(self.store, number_and_data).to_le_bytes()
    }
}

impl Tier for Disk {
    fn get(&self, number: BlockNumber) -> Option<Bytes> {
        let file = lock(&self.file);
        let slot = self.find(&file, number, number).and_then(|offset| read_at::<SLOT_BYTES>(&file, offset));
        drop(file);
        self.tally.count(slot.and_then(|slot| {
            let (body, checksum) = slot.split_last_chunk()?;
            (self.checksum(body) == *checksum).then(|| Bytes::copy_from_slice(&body[8..]))
        }))
    }

    fn put(&self, number: BlockNumber, block: &[u8]) {
        let mut slot = [&number.0.to_le_bytes()[..], block].concat();
        slot.extend(self.checksum(&slot));
        let file = lock(&self.file);
        let free = self.find(&file, number, number).or_else(|| self.find(&file, number, EMPTY));
        if let Some(offset) = free.or(self.probes(number).next()).filter(|_| slot.len() == SLOT_BYTES) {
            write_at(&file, offset, &slot);
        }
    }

    fn evict(&self, number: BlockNumber) {
        let file = lock(&self.file);
        if let Some(offset) = self.find(&file, number, number) {
            write_at(&file, offset, &[0; SLOT_BYTES]);
        }
    }

    fn stats(&self) -> Stats {
        Stats { capacity: Some(self.slots), ..self.tally.stats("l3") }
    }
}

fn read_at<const N: usize>(mut file: &File, offset: u64) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    file.seek(SeekFrom::Start(offset)).and_then(|_| file.read_exact(&mut bytes)).ok().map(|()| bytes)
}

/// A write that fails leaves the old slot, or one whose checksum is wrong.
fn write_at(mut file: &File, offset: u64, bytes: &[u8]) {
    _ = file.seek(SeekFrom::Start(offset)).and_then(|_| file.write_all(bytes));
}
