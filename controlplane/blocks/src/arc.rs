//! The Adaptive Replacement Cache of Megiddo and Modha (FAST 2003), with the paper's names for its lists.
//!
//! T1 holds what was asked for once and T2 what was asked for again, so a scan passes through T1 alone. B1 and B2
//! remember the keys that each has dropped. A miss in one of them shows that its list was too short, and moves `p`.

use std::hash::Hash;

use lru::LruCache;

pub struct AdaptiveCache<K, V> {
    capacity: usize,
    /// The length that T1 should have.
    p: usize,
    t1: LruCache<K, V>,
    t2: LruCache<K, V>,
    b1: LruCache<K, ()>,
    b2: LruCache<K, ()>,
}

impl<K: Hash + Eq + Copy, V> AdaptiveCache<K, V> {
    /// Nothing is allocated for entries until they come.
    pub fn new(capacity: usize) -> Self {
        let (t1, t2, b1, b2) =
            (LruCache::unbounded(), LruCache::unbounded(), LruCache::unbounded(), LruCache::unbounded());
        Self { capacity: capacity.max(1), p: 0, t1, t2, b1, b2 }
    }

    /// The paper's case I.
    pub fn get(&mut self, key: K) -> Option<&V> {
        if let Some(value) = self.t1.pop(&key) {
            self.t2.put(key, value);
        }
        self.t2.get(&key)
    }

    /// The paper's cases II to IV, for a key that `get` has missed. One that has come meanwhile keeps its place.
    pub fn put(&mut self, key: K, value: V) {
        if let Some(held) = self.t1.peek_mut(&key).or_else(|| self.t2.peek_mut(&key)) {
            *held = value;
            return;
        }
        let (b1, b2) = (self.b1.len(), self.b2.len());
        let was_in_b2 = self.b2.pop(&key).is_some();
        if was_in_b2 {
            self.p = self.p.saturating_sub((b1 / b2).max(1));
        } else if self.b1.pop(&key).is_some() {
            self.p = (self.p + (b2 / b1).max(1)).min(self.capacity);
        } else {
            if self.t1.len() + b1 == self.capacity {
                _ = self.b1.pop_lru().is_some() || self.t1.pop_lru().is_some();
            } else if self.held() + b1 + b2 == self.capacity.saturating_mul(2) {
                self.b2.pop_lru();
            }
            self.replace(false);
            self.t1.put(key, value);
            return;
        }
        self.replace(was_in_b2);
        self.t2.put(key, value);
    }

    pub fn remove(&mut self, key: K) {
        _ = (self.t1.pop(&key), self.t2.pop(&key), self.b1.pop(&key), self.b2.pop(&key));
    }

    pub fn held(&self) -> usize {
        self.t1.len() + self.t2.len()
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The paper's REPLACE. It has no removals, after which there may be room already.
    fn replace(&mut self, was_in_b2: bool) {
        if self.held() < self.capacity {
            return;
        }
        let t1 = self.t1.len();
        let is_t1_too_long = t1 > 0 && (t1 > self.p || (was_in_b2 && t1 == self.p));
        let (list, ghosts) = if is_t1_too_long || self.t2.is_empty() {
            (&mut self.t1, &mut self.b1)
        } else {
            (&mut self.t2, &mut self.b2)
        };
        if let Some((key, _)) = list.pop_lru() {
            ghosts.put(key, ());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    type Tested = AdaptiveCache<u32, u32>;

    fn ask(cache: &mut Tested, key: u32) -> bool {
        let found = cache.get(key).copied().inspect(|value| assert_eq!(*value, !key));
        found.is_some() || (cache.put(key, !key), false).1
    }

    /// T1, T2, B1 and B2, most recent first.
    fn lists(cache: &Tested) -> [Vec<u32>; 4] {
        let [t1, t2] = [&cache.t1, &cache.t2].map(|list| list.iter().map(|(key, _)| *key).collect());
        let [b1, b2] = [&cache.b1, &cache.b2].map(|list| list.iter().map(|(key, ())| *key).collect());
        [t1, t2, b1, b2]
    }

    #[test]
    fn invariants_hold_under_any_mix_of_requests_and_removals() {
        let mut extremes_of_p = HashSet::new();
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (c, has_removals) = (random.usize(1..20), seed % 2 == 1);
            let (mut cache, mut scanned) = (Tested::new(c), 0);
            for step in 0..1500 {
                scanned = (scanned + 1) % 45;
                let key = [random.u32(..6), random.u32(..50), scanned][(step / 100 + random.usize(..2)) % 3];
                let is_removal = has_removals && random.u8(..8) == 0;
                let was_hit = !is_removal && ask(&mut cache, key);
                if is_removal {
                    cache.remove(key);
                }
                let all = lists(&cache);
                let [t1, t2, b1, b2] = all.each_ref().map(Vec::len);
                let holds = [
                    t1 + t2 <= c && t1 + b1 <= c && t1 + t2 + b1 + b2 <= 2 * c && cache.p <= c,
                    all.iter().flatten().collect::<HashSet<_>>().len() == t1 + t2 + b1 + b2,
                    has_removals || b1 + b2 == 0 || t1 + t2 == c,
                    all[..2].iter().any(|list| list.first() == Some(&key)) != is_removal,
                    !was_hit || all[1][0] == key,
                ];
                assert_eq!(holds, [true; 5], "seed {seed}, step {step}: {all:?}, p = {}", cache.p);
                extremes_of_p.insert((cache.p == 0, cache.p == c));
            }
        }
        assert_eq!(extremes_of_p.len(), 3);
    }

    #[test]
    fn ghost_hits_move_the_target_as_the_paper_says() {
        let mut cache = Tested::new(2);
        for (key, expected, p) in [
            (1, [vec![1], vec![], vec![], vec![]], 0),
            (1, [vec![], vec![1], vec![], vec![]], 0),
            (2, [vec![2], vec![1], vec![], vec![]], 0),
            (3, [vec![3], vec![1], vec![2], vec![]], 0),
            (2, [vec![3], vec![2], vec![], vec![1]], 1),
            (1, [vec![], vec![1, 2], vec![3], vec![]], 0),
            (4, [vec![4], vec![1], vec![3], vec![2]], 0),
            (5, [vec![5], vec![1], vec![4], vec![2]], 0),
        ] {
            ask(&mut cache, key);
            assert_eq!((lists(&cache), cache.p), (expected, p), "after {key}");
        }
    }

    #[test]
    fn scan_does_not_push_out_what_is_read_again_and_again() {
        let mut cache = Tested::new(100);
        (0..60).chain(0..60).chain(1000..9000).for_each(|key| _ = ask(&mut cache, key));
        assert!((0..60).all(|key| ask(&mut cache, key)));
    }
}
