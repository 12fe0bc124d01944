// SPDX-License-Identifier: GPL-2.0

//! The task that sends an object's dirty pages, so that no caller can abandon a write half-way.
//!
//! It makes passes from the first page to the last. The requests of a pass have no page in common,
//! so they may overtake each other. The next pass begins when all of them are answered.

use super::Contents;
use crate::{
    cache::Open,
    placement::PAGE,
    transfer::{Write, MAX_PAGES},
};
use core::{
    future::{poll_fn, Future},
    pin::Pin,
    task::Poll,
};
use libcfs::{
    future::{boxed, first_of, BoxFuture},
    payload::Payload,
    prelude::*,
    time::{sleep, within, PAUSE_WITHOUT_MEMORY},
};
use ptlrpc::{
    wire::ost::{IoExtent, IoFlags},
    Epoch,
};

/// Enough to keep client, link and target busy, and leave tags for other objects.
const MAX_IN_FLIGHT: usize = 4;

/// The pages of one request, and what held for the object when they were taken.
struct Batch {
    indices: Vec<u64>,
    write: Write,
    written: u64,
    epoch: Epoch,
}

impl Contents {
    /// The next dirty pages from index `from` on that fit one request, if there are `least`.
    fn batch(&self, from: u64, least: usize) -> Result<Option<Batch>> {
        let next = |index: &u64| self.dirty.first_key_from(&(index + 1));
        let indices = core::iter::successors(self.dirty.first_key_from(&from), next);
        let indices = indices.take(MAX_PAGES).try_vec()?;
        let Some(epoch) = self.epoch.filter(|_| indices.len() >= least) else { return Ok(None) };
        let pages = indices.iter().filter_map(|index| Some(self.dirty.get(index)?.page.clone()));
        let data = Payload::from_pages(pages.try_vec()?)?;

        let flags = IoFlags::ASYNC.and(IoFlags::FROM_GRANT);
        let runs = indices.chunk_by(|before, after| before + 1 == *after);
        let extent =
            |run: &[u64]| IoExtent::new(run[0] * PAGE, run.len() as u32 * PAGE as u32, flags);
        let mut extents = runs.map(extent).try_vec()?;
        let last = extents.last_mut().ok_or(EINVAL)?;
        // The object must not grow to the end of its last page.
        let excess = (last.offset.get() + u64::from(last.len.get())).saturating_sub(self.dirty_end);
        let excess = if excess < PAGE { excess as u32 } else { 0 };
        last.len -= excess;
        let data = data.slice(0, data.len() - excess as usize);
        let write =
            Write { extents, data, modified: self.modified, parent: self.attachment.parent() };
        Ok(Some(Batch { indices, write, written: self.written, epoch }))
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

impl Open {
    /// `this` is shared, so that a failed spawn does not close the object while `contents` are locked.
    #[inline(never)]
    pub(super) fn start_writer(this: &Arc<Self>, contents: &mut Contents) -> Result {
        if !contents.has_writer {
            let writer = this.clone();
            this.shared.tasks.spawn(async move { writer.write_back().await })?;
            contents.has_writer = true;
        }
        Ok(())
    }

    async fn write_back(&self) {
        loop {
            let wanted = self.wait_until(|contents| contents.wanted > contents.flushed);
            let due = first_of(wanted, self.shared.grant.until_pressed());
            let _ = within(self.shared.params.writeback_delay.seconds(), due).await;
            self.collect_mapped();
            let goal = self.lock().written;
            while self.make_pass().await.is_err() {
                sleep(PAUSE_WITHOUT_MEMORY).await;
            }
            let mut contents = self.lock();
            contents.flushed = contents.flushed.max(goal);
            contents.notify();
            if contents.is_settled() {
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
            let batch = self.lock().batch(*from, if is_idle { 1 } else { MAX_PAGES })?;
            let Some(batch) = batch else { break };
            (*from, is_idle) = (batch.indices.last().map_or(*from, |last| last + 1), false);
            *slot = Some(boxed(self.write_batch(batch))?);
        }
        Ok(())
    }

    async fn write_batch(&self, batch: Batch) -> Result {
        let remote = self.remote(batch.epoch);
        let outcome = remote.write(&batch.write).await;
        match outcome {
            Err(ENOMEM) => return Err(ENOMEM),
            Ok(transno) => self.shared.note_uncommitted(remote, transno, batch.indices.len()).await,
            Err(_) => {}
        }
        let mut contents = self.lock();
        let mut settled = 0;
        for index in &batch.indices {
            // Otherwise the page has been written again since, or discarded.
            if contents.dirty.get(index).is_some_and(|page| page.written <= batch.written) {
                contents.dirty.remove(index);
                settled += 1;
            }
        }
        self.shared.grant.remove_dirty(settled);
        match (outcome, &batch.indices[..]) {
            (Ok(transno), _) => contents.transno = contents.transno.max(transno),
            (Err(error), &[first, .., last] | &[first @ last]) if settled > 0 => {
                self.report_loss(&contents.attachment.file, settled, error);
                drop(contents);
                // The page cache shows what the target has refused.
                self.forget(first..=last);
            }
            (Err(_), _) => {}
        }
        Ok(())
    }
}
