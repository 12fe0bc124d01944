// SPDX-License-Identifier: GPL-2.0

//! Parameters of `osc`.

use libcfs::{param::Number, payload::PAGE_SIZE};

libcfs::parameters! {
    /// MiB of unwritten data for one target, above which a writer waits for write-back.
    max_dirty_mb: Number = Spec::number(32, 0, 1 << 20).writable();
    /// MiB of data from one target, above which no more clean data is kept.
    max_cached_mb: Number = Spec::number(1 << 20, 0, 1 << 20).writable();
    /// Seconds for which an object is used without locks once its target has denied one for
    /// contention; with 0, the target may not deny any.
    contention_seconds: Number = Spec::number(10, 0, DAY).writable();
    /// With 0, the client takes no callbacks: it writes through, and checks its read locks with the
    /// target before each use.
    callbacks: Number = Spec::number(1, 0, 1);
    /// Seconds after which unwritten data is sent although nobody waits for it.
    writeback_delay: Number = Spec::number(5, 0, DAY).writable();
}

pub(crate) fn in_pages(mebibytes: &Number) -> usize {
    mebibytes.get() as usize * ((1 << 20) / PAGE_SIZE)
}
