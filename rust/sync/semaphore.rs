// SPDX-License-Identifier: GPL-2.0

//! Credits that tasks queue for, first come, first served.

use super::waiters::{Place, Waiters};
use crate::prelude::*;
use core::{
    future::{poll_fn, Future},
    task::{Context, Poll},
};

/// A number of credits. A clone shares them.
#[derive(Clone)]
pub struct Semaphore(Arc<Mutex<Credits>>);

struct Credits {
    total: u32,
    /// More than `total` for a while after that was lowered.
    taken: u32,
    lowest_balance: i64,
    waiters: Waiters,
}

/// One credit, which returns to its [`Semaphore`] when dropped.
pub struct Permit(Semaphore);

impl Credits {
    fn balance(&self) -> i64 {
        i64::from(self.total) - i64::from(self.taken) - self.waiters.len() as i64
    }

    fn offer(&self) {
        if self.taken < self.total {
            self.waiters.wake_first();
        }
    }
}

impl Semaphore {
    /// A semaphore with `total` free credits.
    pub fn new(total: u32) -> Result<Self> {
        let (lowest_balance, waiters) = (total.into(), Waiters::default());
        new_arc(new_mutex!(Credits { total, taken: 0, lowest_balance, waiters })?).map(Self)
    }

    /// Waits for a credit.
    #[inline]
    pub fn acquire(&self) -> impl Future<Output = Permit> + '_ {
        let mut waiter = Waiter { semaphore: self, place: None };
        poll_fn(move |context| waiter.poll(context))
    }

    /// Takes a credit if that needs no wait.
    pub fn try_acquire(&self) -> Option<Permit> {
        self.take(&mut self.0.lock(), &mut None)
    }

    /// The number of credits, free or not.
    pub fn total(&self) -> u32 {
        self.0.lock().total
    }

    /// Changes the number of credits. Those that are taken stay with their holders.
    pub fn set_total(&self, total: u32) {
        let mut credits = self.0.lock();
        if core::mem::replace(&mut credits.total, total) != total {
            credits.lowest_balance = credits.balance();
            credits.offer();
        }
    }

    /// The number of credits that are taken.
    pub fn in_use(&self) -> u32 {
        self.0.lock().taken
    }

    /// Free credits less waiting tasks, now and at its lowest: how Lustre reports credits.
    pub fn balance(&self) -> (i64, i64) {
        let credits = self.0.lock();
        (credits.balance(), credits.lowest_balance)
    }

    fn take(&self, credits: &mut Credits, place: &mut Option<Place>) -> Option<Permit> {
        if credits.taken >= credits.total || !credits.waiters.is_turn_of(place) {
            return None;
        }
        credits.taken += 1;
        credits.waiters.leave(place);
        credits.lowest_balance = credits.lowest_balance.min(credits.balance());
        credits.offer();
        Some(Permit(self.clone()))
    }
}

struct Waiter<'a> {
    semaphore: &'a Semaphore,
    place: Option<Place>,
}

impl Waiter<'_> {
    fn poll(&mut self, context: &Context<'_>) -> Poll<Permit> {
        let mut credits = self.semaphore.0.lock();
        if let Some(permit) = self.semaphore.take(&mut credits, &mut self.place) {
            return Poll::Ready(permit);
        }
        credits.waiters.join(&mut self.place, context.waker());
        credits.lowest_balance = credits.lowest_balance.min(credits.balance());
        Poll::Pending
    }
}

impl Drop for Waiter<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.place.is_some() {
            let mut credits = self.semaphore.0.lock();
            credits.waiters.leave(&mut self.place);
            // This task may have been woken for a credit that it will now never take.
            credits.offer();
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut credits = self.0 .0.lock();
        credits.taken -= 1;
        credits.offer();
    }
}
