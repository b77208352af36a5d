//! A union-find that many threads can use at once.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rayon::prelude::*;

use crate::resources::Shared;

/// Pieces that one thread takes at a time.
pub(super) const BATCH: usize = 1 << 13;

/// A parent is never above its child, so a set's root is its lowest member in whatever order the
/// unions came. Any parent that a thread can read is an ancestor, so relaxed ordering is enough.
pub(super) struct Forest {
    parent: Vec<AtomicU32>,
}

impl Forest {
    pub fn new(len: u32) -> Self {
        Self { parent: (0..len).into_par_iter().shared(1 << 14).map(AtomicU32::new).collect() }
    }

    #[inline(always)]
    pub fn root(&self, mut node: u32) -> u32 {
        loop {
            let parent = self.parent[node as usize].load(Relaxed);
            let grandparent = self.parent[parent as usize].load(Relaxed);
            if parent == grandparent {
                return parent;
            }
            self.parent[node as usize].store(grandparent, Relaxed);
            node = grandparent;
        }
    }

    #[inline(always)]
    pub fn unite(&self, mut a: u32, mut b: u32) {
        loop {
            (a, b) = (self.root(a), self.root(b));
            let (low, high) = (a.min(b), a.max(b));
            if a == b
                || self.parent[high as usize].compare_exchange(high, low, Relaxed, Relaxed).is_ok()
            {
                return;
            }
        }
    }
}
