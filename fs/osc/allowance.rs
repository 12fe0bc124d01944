// SPDX-License-Identifier: GPL-2.0

//! How much more a mount may write into its cache before it has to consult the target.
//!
//! A page stays in memory until the target has committed it, and the target sets no space aside for
//! it. So this bounds both the memory in use and the data that a full target could refuse late.

use crate::{params::in_pages, Client};
use core::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use libcfs::{payload::PAGE_SIZE, prelude::*, sync::Semaphore};

/// The part of a target's free space that one client counts on.
const SHARE_OF_SPACE: u64 = 4;

pub(crate) struct Allowance {
    /// Writers who look at the same time may overdraw it.
    pages: AtomicIsize,
    renewing: Semaphore,
}

impl Allowance {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self { pages: 0.into(), renewing: Semaphore::new(1)? })
    }

    pub(crate) fn spend(&self, pages: usize) {
        self.pages.fetch_sub(pages as isize, Relaxed);
    }

    pub(crate) fn withdraw(&self) {
        self.pages.store(0, Relaxed);
    }

    fn covers(&self, pages: usize) -> bool {
        self.pages.load(Relaxed) >= pages as isize
    }
}

impl Client {
    /// Waits until `pages` more would fit the cache, which may take `most` pages in all. If this
    /// returns false, the writer has to wait for its write-back. The caller holds no lock.
    pub async fn make_room(&self, pages: usize, most: usize) -> Result<bool> {
        let shared = &self.0.owner.0;
        let (allowance, most) =
            (&shared.allowance, most.min(in_pages(&shared.params.max_dirty_mb)));
        if allowance.covers(pages) || pages > most {
            return Ok(pages <= most);
        }
        let _turn = allowance.renewing.acquire().await;
        if !allowance.covers(pages) {
            self.sync_all().await?;
            let space = self.statfs().await?;
            let bytes = space.available_blocks.get().saturating_mul(space.block_size.get().into());
            let share = bytes / SHARE_OF_SPACE / PAGE_SIZE as u64;
            allowance.pages.store(share.min(most as u64) as isize, Relaxed);
        }
        Ok(allowance.covers(pages))
    }
}
