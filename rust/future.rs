// SPDX-License-Identifier: GPL-2.0

//! Ways to combine futures.
//!
//! These are structures, because an `async fn` would hold each argument twice, and a future is
//! built on the kernel's small stack before it moves to the heap.

use crate::prelude::*;
use core::{
    future::{poll_fn, Future},
    pin::Pin,
    task::{Context, Poll},
};

#[cfg(kernel)]
use crate::linux::stack::with_room;

/// A process has stack enough.
#[cfg(not(kernel))]
#[inline]
fn with_room<R: Send>(mut work: impl FnMut() -> R + Send) -> R {
    work()
}

/// Calls `work` once, with as much stack as a [`BoxFuture`] is polled with. This may sleep.
#[inline(never)]
pub fn with_stack_to_spare(work: &mut (dyn FnMut() + Send)) {
    with_room(work);
}

/// A future on the heap, as trait methods return them. It is polled only with stack to spare.
pub struct BoxFuture<'a, T>(Box<dyn Future<Output = T> + Send + 'a>);

impl<T> Unpin for BoxFuture<'_, T> {}

impl<'a, T: 'a> BoxFuture<'a, T> {
    /// The memory that it occupies.
    #[cfg(not(kernel))]
    pub(crate) fn state(&self) -> &(impl ?Sized + 'a) {
        &*self.0
    }
}

impl<T: Send> Future for BoxFuture<'_, T> {
    type Output = T;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        // SAFETY: The future never leaves its box.
        let mut future = unsafe { Pin::new_unchecked(&mut *self.0) };
        let waker = context.waker();
        with_room(move || future.as_mut().poll(&mut Context::from_waker(waker)))
    }
}

/// Moves `future` to the heap.
pub fn boxed<'a, F: Future + Send + 'a>(future: F) -> Result<BoxFuture<'a, F::Output>> {
    Ok(BoxFuture(new_box(future)?))
}

/// The same for a large future, which would otherwise take its size out of the caller's stack frame
/// for as long as the caller runs, and so also while it is polled.
#[inline(never)]
pub fn boxed_with<'a, F: Future + Send + 'a>(
    make: impl FnOnce() -> F,
) -> Result<BoxFuture<'a, F::Output>> {
    boxed(make())
}

/// The output of whichever future won a [`race`].
pub enum Either<A, B> {
    /// The first future finished.
    First(A),
    /// The second future finished, and the first had not.
    Second(B),
}

/// Runs two futures until one finishes. The first wins a tie.
pub fn race<A: Future, B: Future>(
    first: A,
    second: B,
) -> impl Future<Output = Either<A::Output, B::Output>> {
    Race { first, second }
}

/// Like [`race`], for futures with the same output.
pub fn first_of<T>(
    first: impl Future<Output = T>,
    second: impl Future<Output = T>,
) -> impl Future<Output = T> {
    Map::new(race(first, second), |(Either::First(output) | Either::Second(output))| output)
}

/// Runs all of `futures` at once, and gives their outputs in order.
pub fn join_all<'a, F: Future<Output: Send> + Send + 'a>(
    futures: impl IntoIterator<Item = F>,
) -> Result<impl Future<Output = Vec<F::Output>> + Send + 'a> {
    let running = futures.into_iter().map(|future| boxed(future).map(Either::First));
    let mut all: Vec<Either<_, F::Output>> = running.try_vec_of_results()?;
    let mut outputs = Vec::with_capacity(all.len())?;
    Ok(poll_fn(move |context| {
        for slot in all.iter_mut() {
            let Either::First(future) = slot else { continue };
            if let Poll::Ready(output) = Pin::new(future).poll(context) {
                *slot = Either::Second(output);
            }
        }
        if all.iter().any(|slot| matches!(slot, Either::First(_))) {
            return Poll::Pending;
        }
        for slot in core::mem::take(&mut all) {
            if let Either::Second(output) = slot {
                // There is room for every output.
                let _ = outputs.push(output);
            }
        }
        Poll::Ready(core::mem::take(&mut outputs))
    }))
}

/// The outputs of `futures`, which run at once, or the first error once all have ended.
pub async fn all<'a, T: Send, F: Future<Output = Result<T>> + Send + 'a>(
    futures: impl IntoIterator<Item = F>,
) -> Result<Vec<T>> {
    join_all(futures)?.await.into_iter().try_vec_of_results()
}

/// Lets other tasks run, and a cancellation take effect, in a loop that may never have to wait.
pub fn yield_now() -> impl Future<Output = ()> {
    let mut yielded = false;
    poll_fn(move |context| {
        if core::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
}

struct Race<A, B> {
    first: A,
    second: B,
}

impl<A: Future, B: Future> Future for Race<A, B> {
    type Output = Either<A::Output, B::Output>;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        // SAFETY: Both fields are structurally pinned: nothing moves them, and `Race` implements
        // neither `Drop` nor `Unpin` by hand.
        let (first, second) = unsafe {
            let this = self.get_unchecked_mut();
            (Pin::new_unchecked(&mut this.first), Pin::new_unchecked(&mut this.second))
        };
        match first.poll(context) {
            Poll::Ready(output) => Poll::Ready(Either::First(output)),
            Poll::Pending => second.poll(context).map(Either::Second),
        }
    }
}

/// A future whose output passes through a function.
pub(crate) struct Map<F: Future, T> {
    future: F,
    convert: fn(F::Output) -> T,
}

impl<F: Future, T> Map<F, T> {
    pub(crate) fn new(future: F, convert: fn(F::Output) -> T) -> Self {
        Self { future, convert }
    }
}

impl<F: Future, T> Future for Map<F, T> {
    type Output = T;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let convert = self.convert;
        // SAFETY: `future` is structurally pinned, for the same reasons as the fields of `Race`.
        unsafe { self.map_unchecked_mut(|this| &mut this.future) }.poll(context).map(convert)
    }
}
