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
/// In each round there are this many page views, and then as many PLCs are exported, each in its turn.
const VIEWS: usize = 20;
const ROUNDS: usize = 200;

pub(crate) fn compare(path: &Path, day: &Day) {
    let blocks_of = Vec::from_iter((0..PLCS).map(|plc| blocks_read(path, day, plc)));
    let (mut random, mut exported) = (fastrand::Rng::with_seed(1), blocks_of.iter().cycle());
    let weighted = Vec::from_iter((0..WATCHED).flat_map(|plc| std::iter::repeat_n(plc, 100 / (plc + 1))));
    let mut mixed = Vec::new();
    for _ in 0..ROUNDS {
        mixed.extend((0..VIEWS).flat_map(|_| &blocks_of[weighted[random.usize(..weighted.len())]]));
        mixed.extend(exported.by_ref().take(VIEWS).flatten());
    }
    let watched = HashSet::<&BlockNumber>::from_iter(blocks_of[..WATCHED].iter().flatten()).len();

    println!("| Reads | Room, in blocks | ARC | LRU | ARC ÷ LRU |\n|---|---|---|---|---|");
    for (room, share) in
        [(watched / 2, "half of"), (watched, "just"), (2 * watched, "twice"), (4 * watched, "4 ×")]
    {
        row("Page views and exports", &format!("{room}: {share} the pages' blocks"), room, &mixed);
    }
    let lap = (0..1010).map(BlockNumber);
    row("A loop over 1,010 blocks", "1000", 1000, &Vec::from_iter(lap.cycle().take(100_000)));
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
