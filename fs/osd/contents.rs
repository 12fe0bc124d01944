// SPDX-License-Identifier: GPL-2.0

//! What a store holds.

use crate::{
    key::Key,
    layer::{Layer, Value},
    Sequence,
};
use libcfs::prelude::*;

pub(crate) struct Contents(pub(crate) Mutex<(Layer, Sequence)>);

impl Contents {
    pub(crate) fn get(&self, key: &Key) -> Result<Option<Value>> {
        Ok(self.0.lock().0.get(key).flatten())
    }

    /// The values of `keys` at one moment.
    pub(crate) fn get_all(&self, keys: &[Key]) -> Result<Vec<Option<Value>>> {
        let state = self.0.lock();
        keys.iter().map(|key| state.0.get(key).flatten()).try_vec()
    }

    pub(crate) fn contains(&self, key: &Key) -> Result<bool> {
        Ok(self.get(key)?.is_some())
    }

    /// The lowest key from `from` on that may have a value.
    pub(crate) fn candidate(&self, from: &Key) -> Result<Option<Key>> {
        Ok(self.0.lock().0.first_key_from(from))
    }
}
