// SPDX-License-Identifier: GPL-2.0

//! Parameters of `ost`.

libcfs::parameters! {
    /// MiB that each in-memory target may hold; 0 means a quarter of the node's memory.
    memory_store_mb: Number = Spec::number(0, 0, 1 << 24).writable();
}

impl Params {
    pub(crate) fn capacity_in_pages(&self) -> usize {
        let bytes = match self.memory_store_mb.get() {
            0 => libcfs::total_memory() / 4,
            mebibytes => u64::from(mebibytes) << 20,
        };
        (bytes / libcfs::payload::PAGE_SIZE as u64) as usize
    }
}
