// SPDX-License-Identifier: GPL-2.0

//! An ordered map, from the standard library.

use crate::error::Result;
use std::collections::BTreeMap;

/// An ordered map.
pub struct Map<K, V>(BTreeMap<K, V>);

#[allow(missing_docs)] // The kernel's twin documents the methods.
impl<K: Ord, V> Map<K, V> {
    pub fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.0.get(key)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.0.get_mut(key)
    }

    pub fn insert(&mut self, key: K, value: V) -> Result<Option<V>> {
        Ok(self.0.insert(key, value))
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.0.remove(key)
    }

    pub fn pop_first(&mut self) -> Option<(K, V)> {
        self.0.pop_first()
    }

    pub fn first_key_from(&self, key: &K) -> Option<K>
    where
        K: Clone,
    {
        self.0.range(key..).next().map(|(key, _)| key.clone())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.0.iter()
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.0.values()
    }
}

impl<K: Ord, V> Default for Map<K, V> {
    fn default() -> Self {
        Self::new()
    }
}
