// SPDX-License-Identifier: GPL-2.0

//! An ordered map, on the kernel's red-black tree.

use crate::error::Result;
use kernel::{alloc::flags::GFP_KERNEL, rbtree::RBTree};

/// An ordered map.
pub struct Map<K, V> {
    tree: RBTree<K, V>,
    len: usize,
}

impl<K: Ord, V> Map<K, V> {
    /// An empty map, which owns no memory.
    pub fn new() -> Self {
        Self { tree: RBTree::new(), len: 0 }
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The value of `key`.
    pub fn get(&self, key: &K) -> Option<&V> {
        self.tree.get(key)
    }

    /// The value of `key`, for changing.
    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.tree.get_mut(key)
    }

    /// Sets the value of `key` and returns the old one. Replacing a value cannot fail.
    pub fn insert(&mut self, key: K, value: V) -> Result<Option<V>> {
        if let Some(old) = self.tree.get_mut(&key) {
            return Ok(Some(core::mem::replace(old, value)));
        }
        self.tree.try_create_and_insert(key, value, GFP_KERNEL)?;
        self.len += 1;
        Ok(None)
    }

    /// Removes `key` and returns its value.
    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.tree.remove(key).inspect(|_| self.len -= 1)
    }

    /// Removes the entry with the lowest key.
    pub fn pop_first(&mut self) -> Option<(K, V)> {
        let (_, node) = self.tree.cursor_front_mut()?.remove_current();
        self.len -= 1;
        Some(node.to_key_value())
    }

    /// The lowest key that is not below `key`.
    pub fn first_key_from(&self, key: &K) -> Option<K>
    where
        K: Clone,
    {
        Some(self.tree.cursor_lower_bound(key)?.current().0.clone())
    }

    /// The entries, in the order of their keys.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.tree.iter()
    }

    /// The values, in the order of their keys.
    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.tree.values()
    }
}

impl<K: Ord, V> Default for Map<K, V> {
    fn default() -> Self {
        Self::new()
    }
}
