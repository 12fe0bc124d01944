// SPDX-License-Identifier: GPL-2.0

//! The page cache as the client of one of a file's objects sees it.

use super::PAGE;
use crate::losses::Losses;
use core::ops::RangeInclusive;
use libcfs::prelude::*;
use osc::{Geometry, Mirror};
use vfs::PageCache;

/// What outlasts a file's inode, for as long as its objects have unwritten data.
pub(super) struct Shared {
    pub(super) cache: PageCache,
    pub(super) losses: Arc<Losses>,
    pub(super) name: Text,
    pub(super) geometry: Geometry,
}

pub(super) struct StripeMirror {
    pub(super) shared: Arc<Shared>,
    pub(super) index: usize,
}

impl Mirror for StripeMirror {
    fn invalidate(&self, wanted: RangeInclusive<u64>) {
        let (mut cache, mut from) = (self.shared.cache.lock(), 0);
        // Going by what is cached bounds the work, as most locks reach to the end of the object.
        while let Some(first) = cache.first_from(from) {
            let (stripe, offset, in_a_row) = self.shared.geometry.locate(first * PAGE);
            let (start, count) = (offset / PAGE, in_a_row / PAGE);
            let (low, high) = (start.max(*wanted.start()), (start + count - 1).min(*wanted.end()));
            if stripe == self.index && low <= high {
                cache.invalidate(first + (low - start)..=first + (high - start));
            }
            from = first + count;
        }
    }

    fn write_back(&self) {
        self.shared.cache.lock().write_back(0..=u64::MAX);
    }

    fn note_loss(&self, cause: Error) {
        self.shared.losses.note(cause);
    }

    fn name(&self) -> &str {
        &self.shared.name
    }
}
