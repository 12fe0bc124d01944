// SPDX-License-Identifier: GPL-2.0

//! A lock whose contents tasks can wait on.

use super::{
    waiters::{Place, Waiters},
    Mutex, MutexGuard,
};

use core::{
    future::{poll_fn, Future},
    ops,
    task::{Context, Poll},
};

/// A value behind a lock, and the tasks that wait for it to change.
pub struct Monitor<T>(Mutex<Watched<T>>);

#[doc(hidden)]
pub struct Watched<T> {
    value: T,
    waiters: Waiters,
}

/// Creates a [`Monitor`] with a lock class of its own.
#[macro_export]
macro_rules! new_monitor {
    ($value:expr) => {
        $crate::new_mutex!($crate::sync::Monitor::watch($value)).map($crate::sync::Monitor::wrap)
    };
}

impl<T> Monitor<T> {
    #[doc(hidden)]
    pub fn watch(value: T) -> Watched<T> {
        Watched { value, waiters: Waiters::default() }
    }

    #[doc(hidden)]
    pub fn wrap(mutex: Mutex<Watched<T>>) -> Self {
        Self(mutex)
    }

    /// Locks the value. A change wakes nobody until [`MonitorGuard::notify`].
    pub fn lock(&self) -> MonitorGuard<'_, T> {
        MonitorGuard(self.0.lock())
    }

    /// Changes the value and wakes those who wait on it.
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let mut guard = self.lock();
        guard.notify();
        change(&mut guard)
    }

    /// Completes when `check`, which runs under the lock, returns something.
    pub fn wait_for<'a, R>(
        &'a self,
        mut check: impl FnMut(&mut T) -> Option<R> + 'a,
    ) -> impl Future<Output = R> + 'a {
        let mut waiter = Waiter { monitor: self, place: None };
        poll_fn(move |context| waiter.poll(context, &mut check))
    }

    /// Completes when `condition` holds.
    pub fn wait_until<'a>(
        &'a self,
        mut condition: impl FnMut(&T) -> bool + 'a,
    ) -> impl Future<Output = ()> + 'a {
        self.wait_for(move |value| condition(value).then_some(()))
    }
}

struct Waiter<'a, T> {
    monitor: &'a Monitor<T>,
    place: Option<Place>,
}

impl<T> Waiter<'_, T> {
    fn poll<R>(
        &mut self,
        context: &Context<'_>,
        check: impl FnOnce(&mut T) -> Option<R>,
    ) -> Poll<R> {
        let mut watched = self.monitor.0.lock();
        if let Some(output) = check(&mut watched.value) {
            watched.waiters.leave(&mut self.place);
            return Poll::Ready(output);
        }
        watched.waiters.join(&mut self.place, context.waker());
        Poll::Pending
    }
}

impl<T> Drop for Waiter<'_, T> {
    fn drop(&mut self) {
        if self.place.is_some() {
            self.monitor.0.lock().waiters.leave(&mut self.place);
        }
    }
}

/// Access to the value of a [`Monitor`].
pub struct MonitorGuard<'a, T>(MutexGuard<'a, Watched<T>>);

impl<T> MonitorGuard<'_, T> {
    /// Makes the waiting tasks look at the value again, once it is unlocked.
    pub fn notify(&self) {
        self.0.waiters.wake_all();
    }
}

impl<T> ops::Deref for MonitorGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.value
    }
}

impl<T> ops::DerefMut for MonitorGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0.value
    }
}
