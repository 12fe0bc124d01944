// SPDX-License-Identifier: GPL-2.0

//! The kernel's mutex, on the heap so that its owner need not be pinned.

use crate::prelude::*;
use core::{ffi::CStr, ops, pin::Pin};
use kernel::{
    alloc::flags::GFP_KERNEL,
    prelude::InPlaceInit,
    sync::{self, LockClassKey},
};

/// Tells the kernel's guard that nobody relies on the value staying in place.
struct Movable<T>(T);

impl<T> Unpin for Movable<T> {}

/// A sleeping lock.
pub struct Mutex<T>(Pin<Box<sync::Mutex<Movable<T>>>>);

/// Creates a [`Mutex`] with a lock class of its own.
#[macro_export]
macro_rules! new_mutex {
    ($value:expr) => {{
        // Lockdep wants one address for a class's name, but each module that instantiates a generic
        // caller would have its own copy of a constant.
        static NAME: &::core::ffi::CStr = ::kernel::optional_name!();
        $crate::sync::Mutex::new($value, NAME, ::kernel::static_lock_class!())
    }};
}

impl<T> Mutex<T> {
    #[doc(hidden)]
    pub fn new(value: T, name: &'static CStr, class: Pin<&'static LockClassKey>) -> Result<Self> {
        Ok(Self(Box::pin_init(sync::Mutex::new(Movable(value), name, class), GFP_KERNEL)?))
    }

    /// Takes the lock.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        MutexGuard(self.0.lock())
    }
}

/// Access to the value of a [`Mutex`].
pub struct MutexGuard<'a, T>(sync::MutexGuard<'a, Movable<T>>);

impl<T> ops::Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0 .0
    }
}

impl<T> ops::DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0 .0
    }
}
