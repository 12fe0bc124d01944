// SPDX-License-Identifier: GPL-2.0

//! The heap, from the standard library.

use crate::error::{code::ENOMEM, Result};

pub(crate) use std::vec::Vec;
pub use std::{boxed::Box, sync::Arc};

/// Moves `value` to the heap, to be shared.
pub fn new_arc<T>(value: T) -> Result<Arc<T>> {
    Ok(Arc::new(value))
}

/// Like [`new_arc`], but calls `make` only once the memory is there.
pub fn new_arc_with<T>(make: impl FnOnce() -> T) -> Result<Arc<T>> {
    new_arc(make())
}

/// Moves `value` to the heap.
pub fn new_box<T>(value: T) -> Result<Box<T>> {
    Ok(Box::new(value))
}

pub(crate) fn reserve<T>(vec: &mut Vec<T>, additional: usize) -> Result {
    vec.try_reserve(additional).map_err(|_| ENOMEM)
}

pub(crate) fn push<T>(vec: &mut Vec<T>, item: T) -> Result {
    reserve(vec, 1).map(|()| vec.push(item))
}

pub(crate) fn extend_from_slice<T: Clone>(vec: &mut Vec<T>, items: &[T]) -> Result {
    reserve(vec, items.len()).map(|()| vec.extend_from_slice(items))
}

pub(crate) fn resize<T: Clone>(vec: &mut Vec<T>, len: usize, item: T) -> Result {
    reserve(vec, len.saturating_sub(vec.len())).map(|()| vec.resize(len, item))
}
