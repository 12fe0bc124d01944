// SPDX-License-Identifier: GPL-2.0

//! The heap.
//!
//! Everything is `GFP_KERNEL`. Tasks run in a `memalloc_nofs` scope, which narrows that.

use crate::error::Result;

use kernel::{alloc::flags::GFP_KERNEL, sync::UniqueArc};

pub(crate) use kernel::alloc::KVVec as Vec;
pub use kernel::{alloc::KBox as Box, sync::Arc};

/// Moves `value` to the heap, to be shared.
pub fn new_arc<T>(value: T) -> Result<Arc<T>> {
    Ok(Arc::new(value, GFP_KERNEL)?)
}

/// Like [`new_arc`], but calls `make` only once the memory is there.
pub fn new_arc_with<T>(make: impl FnOnce() -> T) -> Result<Arc<T>> {
    Ok(UniqueArc::new_uninit(GFP_KERNEL)?.write(make()).into())
}

/// Moves `value` to the heap.
pub fn new_box<T>(value: T) -> Result<Box<T>> {
    Ok(Box::new(value, GFP_KERNEL)?)
}

pub(crate) fn reserve<T>(vec: &mut Vec<T>, additional: usize) -> Result {
    Ok(vec.reserve(additional, GFP_KERNEL)?)
}

pub(crate) fn push<T>(vec: &mut Vec<T>, item: T) -> Result {
    Ok(vec.push(item, GFP_KERNEL)?)
}

pub(crate) fn extend_from_slice<T: Clone>(vec: &mut Vec<T>, items: &[T]) -> Result {
    Ok(vec.extend_from_slice(items, GFP_KERNEL)?)
}

pub(crate) fn resize<T: Clone>(vec: &mut Vec<T>, len: usize, item: T) -> Result {
    Ok(vec.resize(len, item, GFP_KERNEL)?)
}
