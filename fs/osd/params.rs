// SPDX-License-Identifier: GPL-2.0

//! Parameters of `osd`.

use libcfs::time::Duration;

libcfs::parameters! {
    /// Milliseconds that a change waits for its commit, unless something asks for one.
    commit_interval_ms: Number = Spec::number(5000, 0, 3_600_000).writable();
    /// MiB of uncommitted changes in a store at which further requests wait.
    max_uncommitted_mb: Number = Spec::number(32, 1, 4096).writable();
    /// MiB of its tree that a store keeps in memory; applies to stores that are opened later.
    tree_cache_mb: Number = Spec::number(16, 1, 4096).writable();
}

impl Params {
    pub(crate) fn commit_interval(&self) -> Duration {
        Duration::from_millis(self.commit_interval_ms.get().into())
    }

    pub(crate) fn max_uncommitted(&self) -> u64 {
        u64::from(self.max_uncommitted_mb.get()) << 20
    }

    pub(crate) fn tree_cache_size(&self) -> usize {
        (self.tree_cache_mb.get() as usize) << 20
    }
}
