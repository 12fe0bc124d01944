// SPDX-License-Identifier: GPL-2.0

//! Modules, and how one finds what the modules below it offer.

use crate::{platform, prelude::*};
use core::{any::Any, marker::PhantomData};

pub use platform::module::{request, Owner, Pinned};

/// A kernel module, declared with [`module!`](crate::module!). Dropping it unloads it.
pub trait Module: Sized + Send + Sync + 'static {
    /// Starts the module. Its parameters have been set.
    fn load() -> Result<Self>;
}

/// Keeps a `T` on offer to other modules until it is dropped.
pub struct Published<T: 'static>(PhantomData<fn() -> T>);

/// Offers `value` to the modules that depend on the caller's.
pub fn publish<T: Send + Sync + 'static>(value: Arc<T>) -> Result<Published<T>> {
    let entry: Box<dyn Any + Send> = new_box(value)?;
    platform::globals()?.published.lock().push(entry)?;
    Ok(Published(PhantomData))
}

/// The `T` that a lower module has published on this machine.
pub fn find<T: 'static>() -> Result<Arc<T>> {
    let globals = platform::globals()?;
    let published = globals.published.lock();
    published.iter().find_map(|entry| entry.downcast_ref::<Arc<T>>()).cloned().ok_or(ENODEV)
}

impl<T: 'static> Drop for Published<T> {
    fn drop(&mut self) {
        if let Ok(globals) = platform::globals() {
            // The value may log as it goes, so it is dropped outside the lock.
            let entry = globals.published.lock().take_first(|entry| entry.is::<Arc<T>>());
            drop(entry);
        }
    }
}
