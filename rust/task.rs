// SPDX-License-Identifier: GPL-2.0

//! Tasks: futures that run on a workqueue, and hold no thread while they wait.

use crate::{future::boxed, module::Owner, platform::task::Group, prelude::*};
use core::{future::Future, ops};

/// Owns tasks. Dropping it cancels them and returns when the last is gone, so a module that keeps
/// its tasks in a scope leaves no code running behind it.
///
/// A task must not drop the scope that it runs in, and a lock that the tasks take must not be held
/// across the drop.
///
/// The body of a generic or `async` function is compiled into the module that uses it. A task whose
/// code has so ended up in another module than the scope's keeps that module from unloading.
pub struct Scope(Spawner);

/// Starts tasks in a [`Scope`] without keeping the scope alive.
#[derive(Clone)]
pub struct Spawner(Arc<Group>);

impl Scope {
    /// A scope without tasks.
    #[inline(always)]
    pub fn new() -> Result<Self> {
        Ok(Self(Spawner(Group::new(Owner::of_this_code())?)))
    }

    /// A handle for starting tasks from elsewhere.
    pub fn spawner(&self) -> Spawner {
        self.0.clone()
    }

    /// Sleeps until its tasks have finished, or a signal arrives. Tasks never call this.
    pub fn join(&self) {
        self.0 .0.wait_until_empty();
    }

    /// Does now what dropping the scope would do.
    pub fn cancel(&self) {
        self.0 .0.cancel();
    }
}

impl ops::Deref for Scope {
    type Target = Spawner;

    fn deref(&self) -> &Spawner {
        &self.0
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        self.cancel();
    }
}

impl Spawner {
    /// Starts `future` as a task. Fails with `ESHUTDOWN` once the scope is cancelled.
    pub fn spawn(&self, future: impl Future<Output = ()> + Send + 'static) -> Result {
        Group::spawn(&self.0, boxed(future)?, Owner::of_this_code())
    }
}

/// Runs `future` as a task and sleeps until it is done, or until a signal cancels it with `EINTR`.
///
/// This is for system calls: loading, unloading and control files. Tasks never call it.
pub fn block_on<T: Send + 'static>(future: impl Future<Output = T> + Send + 'static) -> Result<T> {
    let output = new_arc(new_mutex!(None)?)?;
    let destination = output.clone();
    let scope = Scope::new()?;
    scope.spawn(async move {
        let value = future.await;
        *destination.lock() = Some(value);
    })?;
    scope.join();
    drop(scope);
    let value = output.lock().take();
    value.ok_or(EINTR)
}
