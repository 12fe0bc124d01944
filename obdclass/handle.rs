// SPDX-License-Identifier: GPL-2.0

//! Numbers by which peers refer to our objects.

use core::fmt;
use libcfs::{collections::Map, prelude::*, random_u64};

/// A random number that names an export or a lock. 0 names nothing.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Handle(pub u64);

impl Handle {
    /// A handle that nobody can guess.
    pub fn random() -> Self {
        Self(random_u64().max(1))
    }
}

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

/// Finds objects by their handles.
pub struct HandleTable<T>(Mutex<Map<Handle, Arc<T>>>);

impl<T> HandleTable<T> {
    /// An empty table.
    pub fn new() -> Result<Self> {
        new_mutex!(Map::new()).map(Self)
    }

    /// Makes `object` known as `handle`.
    pub fn insert(&self, handle: Handle, object: Arc<T>) -> Result {
        let mut objects = self.0.lock();
        if objects.get(&handle).is_some() {
            return Err(EEXIST);
        }
        objects.insert(handle, object).map(drop)
    }

    /// The object that is known as `handle`.
    pub fn get(&self, handle: Handle) -> Option<Arc<T>> {
        self.0.lock().get(&handle).cloned()
    }

    /// Forgets `handle`, and returns its object.
    pub fn remove(&self, handle: Handle) -> Option<Arc<T>> {
        self.0.lock().remove(&handle)
    }

    /// The number of objects.
    pub fn count(&self) -> usize {
        self.0.lock().len()
    }
}
