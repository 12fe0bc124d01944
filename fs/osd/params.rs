// SPDX-License-Identifier: GPL-2.0

//! Parameters of `osd`.

libcfs::parameters! {
    /// Milliseconds that a change waits for its commit, unless something asks for one.
    commit_interval_ms: Number = Spec::number(5000, 0, 3_600_000).writable();
    /// MiB of uncommitted changes in a store at which further requests wait.
    max_uncommitted_mb: Number = Spec::number(32, 1, 4096).writable();
    /// MiB of its tree that a store keeps in memory; applies to stores that are opened later.
    tree_cache_mb: Number = Spec::number(16, 1, 4096).writable();
}
