//! Plays the blocks that real queries read through ARC and through LRU.

use std::collections::HashSet;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};

use lru::LruCache;
use mbfleet_archive::history::{Query, STEP_MS};
use mbfleet_archive::{Archive, CacheSettings, Folder, Result, Segment, SegmentStore};
use mbfleet_blocks::{AdaptiveCache, BlockNumber, Bytes};

use crate::day::{self, Day, PLCS};

/// People look at this many PLCs, and at the n-th an n-th as often as at the first.
const WATCHED: usize = 20;
/// In each round there are this many page views, and then an export. The PLCs take turns at being exported.
const VIEWS: usize = 20;
const ROUNDS: usize = 200;

pub(crate) fn compare(path: &Path, day: &Day) {
    let blocks_of = Vec::from_iter((0..PLCS).map(|plc| blocks_read(path, day, plc)));
    let watched = HashSet::<&BlockNumber>::from_iter(blocks_of[..WATCHED].iter().flatten()).len();
    println!("| Reads | Room, in blocks | ARC | LRU | ARC ÷ LRU |\n|---|---|---|---|---|");
    for (name, plcs, days) in [("a month of one PLC", 1, 30), ("the day of 20 PLCs", 20, 1)] {
        let trace = views_and_exports(&blocks_of, plcs, days);
        for (times, room) in [(0.5, watched / 2), (1.0, watched), (2.0, 2 * watched), (4.0, 4 * watched)] {
            row(
                &format!("Pages, and exports of {name}"),
                &format!("{room} ({times} × the pages')"),
                room,
                &trace,
            );
        }
    }
    let lap = (0..1010).map(BlockNumber);
    row("A loop over 1,010 blocks", "1000", 1000, &Vec::from_iter(lap.cycle().take(100_000)));
}

/// An earlier day is laid out as the recorded one is, in segments of its own.
fn views_and_exports(blocks_of: &[Vec<BlockNumber>], plcs: usize, days: u64) -> Vec<BlockNumber> {
    let (mut random, mut exported, mut trace) =
        (fastrand::Rng::with_seed(1), blocks_of.iter().cycle(), Vec::new());
    let weighted = Vec::from_iter((0..WATCHED).flat_map(|plc| std::iter::repeat_n(plc, 100 / (plc + 1))));
    for _ in 0..ROUNDS {
        trace.extend((0..VIEWS).flat_map(|_| &blocks_of[weighted[random.usize(..weighted.len())]]));
        for blocks in exported.by_ref().take(plcs) {
            trace.extend(
                (0..days)
                    .rev()
                    .flat_map(|ago| blocks.iter().map(move |number| BlockNumber(number.0 ^ ago << 56))),
            );
        }
    }
    trace
}

fn row(reads: &str, label: &str, room: usize, trace: &[BlockNumber]) {
    let (mut arc, mut lru, mut hits) =
        (AdaptiveCache::new(room), LruCache::new(room.try_into().unwrap()), [0.0; 2]);
    for &number in trace {
        match arc.get(number) {
            Some(()) => hits[0] += 1.0,
            None => arc.put(number, ()),
        }
        hits[1] += f64::from(lru.put(number, ()).is_some());
    }
    let [arc, lru] = hits.map(|hits| 100.0 * hits / trace.len() as f64);
    let ratio = if lru > 0.0 { format!("{:.2}", arc / lru) } else { "–".to_owned() };
    println!("| {reads} | {label} | {arc:.1}% | {lru:.1}% | {ratio} |");
}

/// With an empty cache, every block that a query wants comes from the store.
fn blocks_read(path: &Path, day: &Day, plc: u64) -> Vec<BlockNumber> {
    let reads = Arc::<Mutex<_>>::default();
    let store = Noting(Folder::open(path).unwrap(), Arc::clone(&reads));
    let archive = Archive::open(Box::new(store), &CacheSettings::default()).unwrap();
    archive.history(&Query { plc: &day::name(plc), span_ms: day.span_ms(), step_ms: 360 * STEP_MS }).unwrap();
    std::mem::take(&mut reads.lock().unwrap())
}

struct Noting(Folder, Arc<Mutex<Vec<BlockNumber>>>);

impl SegmentStore for Noting {
    fn identity(&self) -> u64 {
        self.0.identity()
    }

    fn list(&self, span_ms: Range<u64>) -> Result<Vec<Segment>> {
        self.0.list(span_ms)
    }

    fn add(&self, segment: &Segment, blocks: &[u8], replaces: &[Segment]) -> Result<()> {
        self.0.add(segment, blocks, replaces)
    }

    fn remove(&self, segment: &Segment) -> Result<()> {
        self.0.remove(segment)
    }

    fn read(&self, segment: &Segment, blocks: Range<u32>) -> Result<Vec<Bytes>> {
        self.1.lock().unwrap().extend(blocks.clone().map(|index| segment.number_of(index)));
        self.0.read(segment, blocks)
    }
}
