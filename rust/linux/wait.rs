// SPDX-License-Identifier: GPL-2.0

//! Lets a task wait on one of the kernel's wait queues.

use super::bindings;
use crate::prelude::*;
use core::{
    future::Future,
    marker::PhantomPinned,
    pin::Pin,
    sync::atomic::{AtomicBool, Ordering},
    task::{Context, Poll, Waker},
};
use kernel::{
    container_of,
    ffi::{c_int, c_uint, c_void},
    types::Opaque,
};

/// # Invariants
///
/// `entry` is on the queue exactly while `waker` is set, and neither changes meanwhile.
struct Waiter {
    entry: Opaque<bindings::wait_queue_entry>,
    waker: Option<Waker>,
    /// The poll events that are worth a look.
    events: usize,
    is_woken: AtomicBool,
}

/// Tries an operation that does not block, and again whenever a wait queue says that it might now
/// get past `EAGAIN`.
pub(super) struct WhenReady<'a, F> {
    queue: &'a Opaque<bindings::wait_queue_head>,
    waiter: Waiter,
    operation: F,
    _pinned: PhantomPinned,
}

// SAFETY: A wait queue does its own locking, and belongs to no thread.
unsafe impl<F: Send> Send for WhenReady<'_, F> {}

impl<'a, F> WhenReady<'a, F> {
    /// # Safety
    ///
    /// `queue` is initialised, and lives for `'a`.
    pub(super) unsafe fn new(
        queue: *mut bindings::wait_queue_head,
        events: u32,
        operation: F,
    ) -> Self {
        let entry = bindings::wait_queue_entry { func: Some(wake), ..Default::default() };
        let waiter = Waiter {
            entry: Opaque::new(entry),
            waker: None,
            events: (events | bindings::POLLERR | bindings::POLLHUP) as usize,
            is_woken: AtomicBool::new(true),
        };
        // SAFETY: The caller promises it.
        let queue = unsafe { &*Opaque::cast_from(queue) };
        Self { queue, waiter, operation, _pinned: PhantomPinned }
    }
}

impl<T, F: FnMut() -> Result<T>> Future for WhenReady<'_, F> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        // SAFETY: Nothing is moved.
        let this = unsafe { self.get_unchecked_mut() };
        if this.waiter.waker.is_none() {
            // A future never changes tasks, so the first waker serves to the end.
            this.waiter.waker = Some(context.waker().clone());
            // SAFETY: The entry is pinned, and `drop` takes it off the queue.
            unsafe { bindings::add_wait_queue(this.queue.get(), this.waiter.entry.get()) };
        }
        // The full barrier pairs with the one in `wq_has_sleeper`: the operation sees the event,
        // or the event sees our entry.
        if !this.waiter.is_woken.swap(false, Ordering::SeqCst) {
            return Poll::Pending;
        }
        match (this.operation)() {
            Err(EAGAIN) => Poll::Pending,
            result => Poll::Ready(result),
        }
    }
}

impl<F> Drop for WhenReady<'_, F> {
    fn drop(&mut self) {
        if self.waiter.waker.is_some() {
            // SAFETY: The entry is on the queue, whose lock also waits for a running `wake`.
            unsafe { bindings::remove_wait_queue(self.queue.get(), self.waiter.entry.get()) };
        }
    }
}

/// # Safety
///
/// `entry` is that of a [`Waiter`], and its queue is locked.
unsafe extern "C" fn wake(
    entry: *mut bindings::wait_queue_entry,
    _mode: c_uint,
    _flags: c_int,
    events: *mut c_void,
) -> c_int {
    // SAFETY: The waiter cannot leave the queue while that is locked.
    let waiter = unsafe { &*container_of!(Opaque::cast_from(entry), Waiter, entry) };
    if events.is_null() || events.addr() & waiter.events != 0 {
        waiter.is_woken.store(true, Ordering::SeqCst);
        waiter.waker.as_ref().inspect(|waker| waker.wake_by_ref());
    }
    0
}
