// SPDX-License-Identifier: GPL-2.0

//! Parameters of `ost`.

libcfs::parameters! {
    /// MiB that a target which is then started in memory may hold; 0 means a quarter of the node's.
    memory_store_mb: Number = Spec::number(0, 0, 1 << 24).writable();
}

impl Params {
    pub(crate) fn memory_capacity(&self) -> u64 {
        match self.memory_store_mb.get() {
            0 => libcfs::total_memory() / 4,
            mebibytes => u64::from(mebibytes) << 20,
        }
    }
}
