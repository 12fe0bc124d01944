// SPDX-License-Identifier: GPL-2.0

//! Charging memory to a process's cgroup from a task.

use crate::linux::extra;
use core::ptr;

/// # Invariants
///
/// It is null, for the cgroup of whoever allocates, or owns a reference to a memory cgroup.
pub(super) struct MemoryCgroup(*mut extra::mem_cgroup);

impl Default for MemoryCgroup {
    fn default() -> Self {
        Self(ptr::null_mut())
    }
}

impl MemoryCgroup {
    pub(super) fn of_caller() -> Self {
        // SAFETY: Null stands for the present process.
        // INVARIANT: It returns a reference, or null if the controller is off.
        Self(unsafe { extra::get_mem_cgroup_from_mm(ptr::null_mut()) })
    }

    /// Has what `work` adds to the page cache charged to it.
    pub(super) fn pay_for<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: Our reference outlasts the scope that this opens.
        let outer = unsafe { extra::set_active_memcg(self.0) };
        let output = work();
        // SAFETY: This restores what was there.
        unsafe { extra::set_active_memcg(outer) };
        output
    }
}

impl Drop for MemoryCgroup {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns, and ignores null.
        unsafe { extra::mem_cgroup_put(self.0) };
    }
}
