// SPDX-License-Identifier: GPL-2.0

//! The last committed transno that a client is told.
//!
//! It is always one of the client's own, as only those are stored for it. Told a higher one of another
//! client, it would hear less after a restart, and Lustre's client reports that as lost data.

use libcfs::prelude::*;

/// Sorts the changes of one client into committed and not.
#[derive(Default)]
pub(crate) struct OwnTransnos {
    /// The highest that is known to be committed.
    last_committed: u64,
    /// How far the target had committed when last asked. All in `uncommitted` are above it.
    target_committed: u64,
    uncommitted: Vec<u64>,
}

impl OwnTransnos {
    pub(super) fn restore(last_committed: u64) -> Self {
        Self { last_committed, ..Self::default() }
    }

    /// Makes sure that so many calls of `add` find memory.
    pub(super) fn reserve(&mut self, count: usize) -> Result {
        self.uncommitted.reserve(count)
    }

    pub(super) fn add(&mut self, transno: u64) {
        if transno <= self.target_committed {
            self.last_committed = self.last_committed.max(transno);
        } else {
            // The room was reserved before the change was made.
            let _ = self.uncommitted.push(transno);
        }
    }

    /// The highest of them, now that the target has committed up to `target_committed`.
    pub(super) fn last_committed(&mut self, target_committed: u64) -> u64 {
        if target_committed > self.target_committed {
            self.target_committed = target_committed;
            let committed = self.uncommitted.iter().copied().filter(|&it| it <= target_committed);
            self.last_committed = committed.fold(self.last_committed, u64::max);
            self.uncommitted.retain(|&it| it > target_committed);
        }
        self.last_committed
    }
}
