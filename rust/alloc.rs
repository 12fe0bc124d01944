// SPDX-License-Identifier: GPL-2.0

//! Heap types whose every allocation can fail.

use crate::{error::Result, platform::alloc as raw};
use core::{fmt, ops};

pub use raw::{new_arc, new_arc_with, new_box, Arc, Box};

/// A growable array.
pub struct Vec<T>(raw::Vec<T>);

impl<T> Vec<T> {
    /// An empty array, which owns no memory.
    pub const fn new() -> Self {
        Self(raw::Vec::new())
    }

    /// An empty array with room for `capacity` items.
    pub fn with_capacity(capacity: usize) -> Result<Self> {
        let mut vec = Self::new();
        vec.reserve(capacity)?;
        Ok(vec)
    }

    /// Makes sure that adding `additional` more items cannot fail.
    pub fn reserve(&mut self, additional: usize) -> Result {
        raw::reserve(&mut self.0, additional)
    }

    /// Appends `item`.
    pub fn push(&mut self, item: T) -> Result {
        raw::push(&mut self.0, item)
    }

    /// Removes the last item.
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Removes the first item that `matches`, and keeps the order of the rest.
    pub fn take_first(&mut self, matches: impl FnMut(&T) -> bool) -> Option<T> {
        let index = self.iter().position(matches)?;
        self[index..].rotate_left(1);
        self.pop()
    }

    /// Drops the items for which `keep` is false.
    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        self.0.retain(|item| keep(item));
    }

    /// Drops all but the first `len` items.
    pub fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }
}

impl<T: Clone> Vec<T> {
    /// A copy of `items`.
    pub fn from_slice(items: &[T]) -> Result<Self> {
        let mut vec = Self::new();
        vec.extend_from_slice(items)?;
        Ok(vec)
    }

    /// `len` copies of `item`.
    pub fn filled(item: T, len: usize) -> Result<Self> {
        let mut vec = Self::new();
        vec.resize(len, item)?;
        Ok(vec)
    }

    /// Appends copies of `items`.
    pub fn extend_from_slice(&mut self, items: &[T]) -> Result {
        raw::extend_from_slice(&mut self.0, items)
    }

    /// Shortens the array, or pads it with copies of `item`.
    pub fn resize(&mut self, len: usize, item: T) -> Result {
        raw::resize(&mut self.0, len, item)
    }
}

impl<T> Default for Vec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> ops::Deref for Vec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> ops::DerefMut for Vec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T: PartialEq> PartialEq for Vec<T> {
    fn eq(&self, other: &Self) -> bool {
        self[..] == other[..]
    }
}

impl<T: fmt::Debug> fmt::Debug for Vec<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self[..].fmt(f)
    }
}

/// The items of a [`Vec`], by value. Unlike the kernel's, it can be held across an `await`.
pub struct IntoIter<T>(<raw::Vec<T> as IntoIterator>::IntoIter);

// SAFETY: It owns its items and their memory, as the array did.
unsafe impl<T: Send> Send for IntoIter<T> {}

impl<T> Iterator for IntoIter<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.0.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl<T> IntoIterator for Vec<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> IntoIter<T> {
        IntoIter(self.0.into_iter())
    }
}

impl<'a, T> IntoIterator for &'a Vec<T> {
    type Item = &'a T;
    type IntoIter = core::slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

/// Collects an iterator into a [`Vec`].
pub trait TryCollect: Iterator + Sized {
    /// Collects the items.
    fn try_vec(self) -> Result<Vec<Self::Item>> {
        self.map(Ok).try_vec_of_results()
    }

    /// Collects the values, or stops at the first error.
    fn try_vec_of_results<T>(self) -> Result<Vec<T>>
    where
        Self: Iterator<Item = Result<T>>,
    {
        let mut vec = Vec::with_capacity(self.size_hint().0)?;
        for item in self {
            vec.push(item?)?;
        }
        Ok(vec)
    }
}

impl<I: Iterator> TryCollect for I {}
