//! Removes what is too old or too much, and merges small segments of history into large ones.

use std::collections::BTreeMap;

use crate::store::ALL_TIME;
use crate::{Archive, ArchiveError, Kind, Result, Segment, lock};

/// Segments are merged when each of these stretches of time is over.
const WINDOWS_MS: [u64; 2] = [60 * 60 * 1000, 5 * 60 * 1000];
/// The time that other replicas get to store a stretch's last samples.
const STRAGGLING_MS: u64 = 30_000;
/// A merge is done in memory.
const MAX_MERGE_BYTES: u64 = 32 << 20;
/// Of the size limit, what one merge may come to, and what captures may take. So the limit costs old history
/// in small steps, and no capture costs all of it.
const MERGE_SHARE: u64 = 16;
const CAPTURES_SHARE: u64 = 4;

#[derive(Debug, Clone, Copy)]
pub struct Retention {
    pub age_ms: u64,
    pub bytes: u64,
}

impl Archive {
    /// Returns how many bytes are kept. Any replica may do it at any time.
    pub fn keep_up(&self, now_ms: u64, retention: Retention) -> Result<u64> {
        let (kept, doomed) = split(self.store.list(ALL_TIME)?, now_ms, retention);
        for segment in &doomed {
            self.store.remove(segment)?;
            self.forget(segment);
        }
        let mut damaged = lock(&self.damaged);
        damaged.retain(|id| kept.iter().any(|segment| segment.id == *id));
        // A damaged segment is left as it is, so that what it still has can be read.
        let sound = kept
            .iter()
            .copied()
            .filter(|segment| segment.kind == Kind::History && !damaged.contains(&segment.id));
        let merges = plan_merges(sound.collect(), now_ms, MAX_MERGE_BYTES.min(retention.bytes / MERGE_SHARE));
        drop(damaged);
        for segments in merges {
            match self.merge_history(&segments) {
                Ok(()) | Err(ArchiveError::Gone | ArchiveError::Damaged(_) | ArchiveError::DiskFull) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(kept.iter().map(Segment::bytes).sum())
    }
}

impl Retention {
    /// What a capture's file may have, leaving room for its label and checksums.
    pub fn most_for_a_capture(self) -> u64 {
        self.bytes / CAPTURES_SHARE / 8 * 7
    }
}

/// Returns the segments to keep, oldest first, and those to remove.
fn split(mut segments: Vec<Segment>, now_ms: u64, retention: Retention) -> (Vec<Segment>, Vec<Segment>) {
    segments.sort_by_key(|segment| std::cmp::Reverse(segment.until_ms));
    let (mut all, mut captures) = (0, 0);
    let (mut kept, doomed): (Vec<_>, _) = segments.into_iter().partition(|segment| {
        if segment.kind != Kind::History {
            captures += segment.bytes();
            if captures > retention.bytes / CAPTURES_SHARE {
                return false;
            }
        }
        all += segment.bytes();
        all <= retention.bytes && segment.until_ms.saturating_add(retention.age_ms) > now_ms
    });
    kept.reverse();
    (kept, doomed)
}

fn plan_merges(segments: Vec<Segment>, now_ms: u64, most_bytes: u64) -> Vec<Vec<Segment>> {
    let mut by_window: BTreeMap<(u64, u64), Vec<Vec<Segment>>> = BTreeMap::new();
    for segment in segments {
        let is_over = |window: &u64| {
            (segment.from_ms / window + 1).saturating_mul(*window) <= now_ms.saturating_sub(STRAGGLING_MS)
        };
        let Some(window) = WINDOWS_MS.into_iter().find(is_over) else { continue };
        let runs = by_window.entry((window, segment.from_ms / window)).or_default();
        match runs
            .last_mut()
            .filter(|run| run.iter().chain([&segment]).map(Segment::bytes).sum::<u64>() <= most_bytes)
        {
            Some(run) => run.push(segment),
            None => runs.push(vec![segment]),
        }
    }
    by_window.into_values().flatten().filter(|run| run.len() > 1).collect()
}
