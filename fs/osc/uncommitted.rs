// SPDX-License-Identifier: GPL-2.0

//! The changes that the target has answered and has yet to commit. Their pages are kept for replay.

use crate::{cache::Shared, transfer::Remote};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use libcfs::{collections::Deque, payload::PAGE_SIZE, prelude::*};
use ptlrpc::{wire::ost::ObjectId, Epoch};

/// The part of the node's memory that all its clients together may fill with such pages.
const SHARE_OF_MEMORY: u64 = 8;
/// Below this many pages for each target, most requests would be followed by a commit.
const LEAST_BUDGET: usize = 1024;

#[derive(Clone, Copy)]
struct Change {
    transno: u64,
    object: ObjectId,
    pages: usize,
}

/// In the order of the answers, which is nearly that of the transnos.
#[derive(Default)]
struct Changes {
    list: Deque<Change>,
    pages: usize,
}

impl Changes {
    fn forget(&mut self, is_durable: impl Fn(&Change) -> bool) {
        self.list.retain(|change| !is_durable(change));
        self.pages = self.list.iter().map(|change| change.pages).sum();
    }
}

pub(crate) struct Uncommitted {
    changes: Mutex<Changes>,
    /// How many share the node's memory.
    clients: Arc<AtomicUsize>,
}

impl Uncommitted {
    pub(crate) fn new(clients: Arc<AtomicUsize>) -> Result<Self> {
        let changes = new_mutex!(Changes::default())?;
        clients.fetch_add(1, Relaxed);
        Ok(Self { changes, clients })
    }

    /// After an eviction there is nothing left to commit.
    pub(crate) fn clear(&self) {
        *self.changes.lock() = Changes::default();
    }

    fn budget(&self) -> usize {
        let pages = (libcfs::total_memory() / SHARE_OF_MEMORY) as usize / PAGE_SIZE;
        (pages / self.clients.load(Relaxed).max(1)).max(LEAST_BUDGET)
    }
}

impl Drop for Uncommitted {
    fn drop(&mut self) {
        self.clients.fetch_sub(1, Relaxed);
    }
}

impl Shared {
    /// The pages that are still kept.
    fn uncommitted_pages(&self) -> usize {
        let committed = self.import.last_committed();
        let changes = &mut *self.uncommitted.changes.lock();
        while changes.list.front().is_some_and(|change| change.transno <= committed) {
            changes.pages -= changes.list.pop_front().map_or(0, |change| change.pages);
        }
        changes.pages
    }

    /// Takes note of an answered change, or without memory for that has it committed.
    pub(crate) async fn note_uncommitted(&self, remote: Remote<'_>, transno: u64, pages: usize) {
        if transno <= self.import.last_committed() {
            return;
        }
        self.uncommitted_pages();
        let noted = {
            let changes = &mut *self.uncommitted.changes.lock();
            let change = Change { transno, object: remote.object, pages };
            changes.list.push_back(change).map(|()| changes.pages += pages)
        };
        if noted.is_err() {
            let _ = remote.sync().await;
        }
    }

    /// Has the target commit all that it has answered for `object`.
    pub(crate) async fn commit(&self, epoch: Epoch, object: ObjectId) -> Result {
        let latest = self.latest_uncommitted(|change| change.object == object);
        let outcome = Remote::new(self, epoch, object).sync().await;
        // Nobody misses the data of an object that has been destroyed.
        if let (Ok(()) | Err(ENOENT), Some(latest)) = (outcome, latest) {
            let committed = self.import.last_committed();
            self.uncommitted.changes.lock().forget(|change| {
                change.transno <= committed
                    || (change.object == object && change.transno <= latest.transno)
            });
        }
        outcome
    }

    /// The same for all objects. Lustre wants each named, but one commit mostly covers the others.
    pub(crate) async fn commit_all(&self) -> Result {
        let epoch = self.import.epoch();
        let goal = self.latest_uncommitted(|_| true).map_or(0, |latest| latest.transno);
        while let Some(change) = self.latest_uncommitted(|change| change.transno <= goal) {
            match self.commit(epoch, change.object).await {
                Ok(()) | Err(ENOENT) => {}
                // What that has cost, the files have been told.
                Err(EIO) if !self.import.admits(epoch) => {
                    return self.import.until_epoch_after(epoch).await
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Whether the pages that are kept for replay take more than their share of the memory.
    pub(crate) fn has_too_much_uncommitted(&self) -> bool {
        self.uncommitted_pages() > self.uncommitted.budget()
    }

    fn latest_uncommitted(&self, matches: impl Fn(&Change) -> bool) -> Option<Change> {
        let committed = self.import.last_committed();
        let changes = self.uncommitted.changes.lock();
        let open = changes.list.iter().filter(|change| change.transno > committed);
        open.filter(|change| matches(change)).max_by_key(|change| change.transno).copied()
    }
}
