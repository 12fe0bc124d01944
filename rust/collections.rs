// SPDX-License-Identifier: GPL-2.0

//! Collections whose every allocation can fail.

mod deque;
mod list;

pub use crate::platform::map::Map;
pub use deque::Deque;
pub use list::{List, Position};

use crate::prelude::*;

impl<K: Ord + Copy, V> Map<K, V> {
    /// The value of `key`, which `make` supplies if there is none.
    pub fn get_or_insert_with(&mut self, key: K, make: impl FnOnce() -> V) -> Result<&mut V> {
        if self.get(&key).is_none() {
            self.insert(key, make())?;
        }
        self.get_mut(&key).ok_or(ENOENT)
    }
}
