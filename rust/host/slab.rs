// SPDX-License-Identifier: GPL-2.0

//! A table whose keys are indices, as hashing them would be a good part of a simulation's time.

/// An entry's index, and in the upper half how often that index had been used before.
pub(super) type Key = u64;

pub(super) struct Slab<T> {
    slots: Vec<(u32, Option<T>)>,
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
        match self.free.last() {
            Some(&index) => (u64::from(self.slots[index as usize].0) << 32) | u64::from(index),
            None => self.slots.len() as u64,
        }
    }

    pub(super) fn insert(&mut self, value: T) -> Key {
        let key = self.next_key();
        match self.free.pop() {
            Some(index) => self.slots[index as usize].1 = Some(value),
            None => self.slots.push((0, Some(value))),
        }
        key
    }

    pub(super) fn get_mut(&mut self, key: Key) -> Option<&mut T> {
        let (uses, value) = self.slots.get_mut(key as u32 as usize)?;
        value.as_mut().filter(|_| u64::from(*uses) == key >> 32)
    }

    pub(super) fn remove(&mut self, key: Key) -> Option<T> {
        self.get_mut(key)?;
        let (uses, value) = &mut self.slots[key as u32 as usize];
        *uses = uses.wrapping_add(1);
        self.free.push(key as u32);
        value.take()
    }
}
