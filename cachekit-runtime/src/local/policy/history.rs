//! Ghosts: what is remembered of evicted keys.

pub(super) const BYTES_PER_ENTRY: usize = 24;
const WAYS: usize = 8;

#[derive(Clone, Copy, Default)]
pub(super) struct Ghost {
    pub(super) hash: u32,
    pub(super) last_use: u32,
    pub(super) was_reused: bool,
}

#[derive(Default)]
pub(super) struct History {
    buckets: Vec<[Option<Ghost>; WAYS]>,
}

impl History {
    pub(super) fn is_unused(&self) -> bool {
        self.buckets.is_empty()
    }

    pub(super) fn fit(&mut self, entries: usize) {
        let most = (entries * 3).div_ceil(WAYS).max(1);
        if self.buckets.len() > most || self.buckets.len() * 3 < most * 2 {
            let old = std::mem::replace(&mut self.buckets, vec![[None; WAYS]; most - most / 6]);
            old.iter().flat_map(|bucket| bucket.iter().rev().flatten()).for_each(|&g| self.add(g));
        }
    }

    fn bucket(&mut self, hash: u32) -> &mut [Option<Ghost>; WAYS] {
        let index = (u64::from(hash.wrapping_mul(0x9e37_79b1)) * self.buckets.len() as u64) >> 32;
        &mut self.buckets[index as usize]
    }

    pub(super) fn add(&mut self, ghost: Ghost) {
        let bucket = self.bucket(ghost.hash);
        bucket.rotate_right(1);
        bucket[0] = Some(ghost);
    }

    pub(super) fn take(&mut self, hash: u32) -> Option<Ghost> {
        let bucket = self.bucket(hash);
        let way = bucket.iter().position(|ghost| ghost.is_some_and(|ghost| ghost.hash == hash))?;
        bucket[way..].rotate_left(1);
        bucket[WAYS - 1].take()
    }
}
