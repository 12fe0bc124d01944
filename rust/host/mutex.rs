// SPDX-License-Identifier: GPL-2.0

//! A lock for one thread, on which having to wait means a deadlock.

use crate::error::Result;
use std::sync::{self, TryLockError};

pub use std::sync::MutexGuard;

/// A sleeping lock.
pub struct Mutex<T>(sync::Mutex<T>);

/// Creates a [`Mutex`].
#[macro_export]
macro_rules! new_mutex {
    ($value:expr) => {
        $crate::sync::Mutex::new($value)
    };
}

impl<T> Mutex<T> {
    #[doc(hidden)]
    pub fn new(value: T) -> Result<Self> {
        Ok(Self(sync::Mutex::new(value)))
    }

    /// Takes the lock.
    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        match self.0.try_lock() {
            Ok(guard) => guard,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => panic!("deadlock: this lock is held already"),
        }
    }
}
