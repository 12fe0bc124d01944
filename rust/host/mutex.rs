// SPDX-License-Identifier: GPL-2.0

//! A lock for one thread, on which having to wait means a deadlock.
//!
//! It uses no atomic instruction, as those keep a large simulation's cache misses from overlapping.

use crate::error::Result;
use std::{
    cell::{Cell, RefCell, RefMut},
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

/// Access to the value of a [`Mutex`].
pub type MutexGuard<'a, T> = RefMut<'a, T>;

/// A sleeping lock.
pub struct Mutex<T> {
    thread: u32,
    value: RefCell<T>,
}

// SAFETY: `lock` is the only way to the cell, and it serves only the thread that made it.
unsafe impl<T: Send> Sync for Mutex<T> {}

thread_local! {
    /// Differs from that of every other thread, or is 0 before this one has made a lock.
    static THREAD: Cell<u32> = const { Cell::new(0) };
}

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
        static THREADS: AtomicU32 = AtomicU32::new(1);
        if THREAD.get() == 0 {
            let number = THREADS.fetch_update(Relaxed, Relaxed, |count| count.checked_add(1));
            THREAD.set(number.expect("too many threads"));
        }
        Ok(Self { thread: THREAD.get(), value: RefCell::new(value) })
    }

    /// Takes the lock.
    #[track_caller]
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        super::cache::note_use(self);
        assert!(self.thread == THREAD.get(), "a simulation belongs to one thread");
        self.value.try_borrow_mut().expect("deadlock: this lock is held already")
    }
}
