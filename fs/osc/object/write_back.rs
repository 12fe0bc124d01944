// SPDX-License-Identifier: GPL-2.0

//! The task that sends an object's dirty pages, so that no caller can abandon a write half-way.
//!
//! It makes passes from the first page to the last. The requests of a pass have no page in common,
//! so they may overtake each other. The next pass begins when all of them are answered.

use super::{Contents, Object};
use crate::{
    size::Modified,
    transfer::{Locker, MAX_PAGES},
};
use core::{
    future::{poll_fn, Future},
    pin::Pin,
    sync::atomic::Ordering::Relaxed,
    task::Poll,
};
use libcfs::{
    future::{boxed, BoxFuture},
    payload::Page,
    prelude::*,
    time::{sleep, within, PAUSE_WITHOUT_MEMORY},
};
use ptlrpc::Epoch;

/// Enough to keep client, link and target busy, and leave tags for other objects.
const MAX_IN_FLIGHT: usize = 4;

/// The pages of one request, and what held for the object when they were taken.
struct Batch {
    pages: Vec<(u64, Page)>,
    first: u64,
    last: u64,
    dirty_end: u64,
    modified: Modified,
    written: u64,
    epoch: Epoch,
}

impl Contents {
    /// The next dirty pages from index `from` on that fit one request.
    fn batch(&self, from: u64) -> Result<Option<Batch>> {
        let next = |index: &u64| self.dirty.first_key_from(&(index + 1));
        let indices = core::iter::successors(self.dirty.first_key_from(&from), next);
        let page = |index| Some((index, self.pages.get(&index)?.clone()));
        let pages = indices.filter_map(page).take(MAX_PAGES).try_vec()?;
        let (Some(&(last, _)), Some(epoch)) = (pages.last(), self.epoch) else { return Ok(None) };
        let Self { dirty_end, modified, written, .. } = *self;
        Ok(Some(Batch { pages, first: from, last, dirty_end, modified, written, epoch }))
    }
}

type Slot<'a> = Option<BoxFuture<'a, Result>>;

/// Waits for one of the requests in `slots`, and frees its slot.
fn next_outcome<'a, 'b>(slots: &'a mut [Slot<'b>]) -> impl Future<Output = Result> + use<'a, 'b> {
    poll_fn(move |context| {
        for slot in slots.iter_mut() {
            if let Some(done @ Poll::Ready(_)) = slot.as_mut().map(|it| Pin::new(it).poll(context))
            {
                *slot = None;
                return done;
            }
        }
        Poll::Pending
    })
}

impl Object {
    pub(super) async fn write_back(&self) {
        loop {
            let wanted = self.0.wait_until(|contents| contents.wanted > contents.flushed);
            let _ = within(self.0.shared.params.writeback_delay.seconds(), wanted).await;
            let goal = self.0.lock().written;
            while self.make_pass().await.is_err() {
                sleep(PAUSE_WITHOUT_MEMORY).await;
            }
            let mut contents = self.0.lock();
            contents.flushed = contents.flushed.max(goal);
            contents.notify();
            if contents.flushed == contents.written {
                contents.has_writer = false;
                return;
            }
        }
    }

    /// Fails only for want of memory, which is worth waiting out, and with nothing in flight.
    async fn make_pass(&self) -> Result {
        let (mut slots, mut from, mut outcome) = ([const { None }; MAX_IN_FLIGHT], 0, Ok(()));
        loop {
            outcome = outcome.and_then(|()| self.start_requests(&mut slots, &mut from));
            if slots.iter().all(Option::is_none) {
                return outcome;
            }
            outcome = outcome.and(next_outcome(&mut slots).await);
        }
    }

    /// Fills free `slots` with the dirty pages from index `from` on, and advances that.
    fn start_requests<'a>(&'a self, slots: &mut [Slot<'a>], from: &mut u64) -> Result {
        let mut is_idle = slots.iter().all(Option::is_none);
        for slot in slots.iter_mut().filter(|slot| slot.is_none()) {
            // One that is not full may yet grow while the others are under way.
            let batch = self.0.lock().batch(*from)?;
            let Some(batch) = batch.filter(|it| is_idle || it.pages.len() == MAX_PAGES) else {
                break;
            };
            (*from, is_idle) = (batch.last + 1, false);
            *slot = Some(boxed(self.write_batch(batch))?);
        }
        Ok(())
    }

    async fn write_batch(&self, batch: Batch) -> Result {
        let (shared, remote) = (&self.0.shared, self.remote(batch.epoch));
        let outcome =
            remote.write(&batch.pages, batch.dirty_end, batch.modified, Locker::Client).await;
        if outcome == Err(ENOMEM) {
            return Err(ENOMEM);
        }
        let (mut contents, mut settled) = (self.0.lock(), 0);
        for (index, _) in &batch.pages {
            // Otherwise the page has been written again since, or discarded.
            if contents.dirty.get(index).is_some_and(|&latest| latest <= batch.written) {
                contents.dirty.remove(index);
                shared.dirty_pages.fetch_sub(1, Relaxed);
                settled += 1;
                if outcome.is_err() || !shared.has_room_for(0) {
                    contents.remove_page(shared, *index);
                }
            }
        }
        match outcome {
            Ok(transno) => contents.transno = contents.transno.max(transno),
            Err(_) if settled == 0 => {}
            Err(error) => {
                self.report_loss(&mut contents, settled, error);
                drop(contents);
                shared.allowance.withdraw();
                // The mirror shows what the target has refused.
                self.forget(batch.first..=batch.last);
            }
        }
        Ok(())
    }
}
