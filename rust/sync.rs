// SPDX-License-Identifier: GPL-2.0

//! Locks, and the ways in which tasks wait for each other.
//!
//! A lock's guard is not `Send`, so the compiler refuses a task that waits while it holds one.

mod monitor;
mod semaphore;
mod waiters;

pub use crate::platform::mutex::{Mutex, MutexGuard};
pub use monitor::{Monitor, MonitorGuard};
pub use semaphore::{Permit, Semaphore};
