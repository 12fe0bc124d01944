// SPDX-License-Identifier: GPL-2.0

//! A table whose keys are indices, as hashing them would be a good part of a simulation's time.

use super::cache;
use std::num::{NonZeroU32, NonZeroU64};

/// An entry's index, and in the upper half which use of that index it is.
pub(super) type Key = NonZeroU64;

pub(super) fn index_of(key: Key) -> usize {
    key.get() as u32 as usize
}

#[repr(align(64))]
struct Slot<T> {
    uses: NonZeroU32,
    value: Option<T>,
}

pub(super) struct Slab<T> {
    slots: Vec<Slot<T>>,
    free: Vec<u32>,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Self { slots: Vec::new(), free: Vec::new() }
    }
}

impl<T> Slab<T> {
    /// The key that the next entry will get.
    pub(super) fn next_key(&self) -> Key {
        let (uses, index) = match self.free.last() {
            Some(&index) => (self.slots[index as usize].uses.get(), index),
            None => (1, self.slots.len() as u32),
        };
        Key::new((u64::from(uses) << 32) | u64::from(index)).expect("uses count from 1")
    }

    pub(super) fn insert(&mut self, value: T) -> Key {
        let key = self.next_key();
        match self.free.pop() {
            Some(index) => self.slots[index as usize].value = Some(value),
            None => self.slots.push(Slot { uses: NonZeroU32::MIN, value: Some(value) }),
        }
        key
    }

    #[inline]
    pub(super) fn get_mut(&mut self, key: Key) -> Option<&mut T> {
        let Slot { uses, value } = self.slots.get_mut(index_of(key))?;
        value.as_mut().filter(|_| u64::from(uses.get()) == key.get() >> 32)
    }

    /// Starts to fetch the entry into the CPU's cache.
    #[inline]
    pub(super) fn fetch(&self, key: Key) {
        self.slots.get(index_of(key)).inspect(|&slot| cache::fetch(slot));
    }

    pub(super) fn remove(&mut self, key: Key) -> Option<T> {
        self.get_mut(key)?;
        let Slot { uses, value } = &mut self.slots[index_of(key)];
        *uses = uses.checked_add(1).unwrap_or(NonZeroU32::MIN);
        self.free.push(index_of(key) as u32);
        value.take()
    }
}
