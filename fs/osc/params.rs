// SPDX-License-Identifier: GPL-2.0

//! Parameters of `osc`.

use libcfs::{param::Number, payload::PAGE_SIZE};

libcfs::parameters! {
    /// MiB of unwritten data for one target, above which a writer waits for write-back.
    max_dirty_mb: Number = Spec::number(32, 0, 1 << 20).writable();
    /// MiB of data from one target, above which no more clean data is kept.
    max_cached_mb: Number = Spec::number(128, 0, 1 << 20).writable();
    /// Seconds after which unwritten data is sent although nobody waits for it.
    writeback_delay: Number = Spec::number(5, 0, DAY).writable();
}

pub(crate) fn in_pages(mebibytes: &Number) -> usize {
    mebibytes.get() as usize * ((1 << 20) / PAGE_SIZE)
}
