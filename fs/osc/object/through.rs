// SPDX-License-Identifier: GPL-2.0

//! Writes that go past the cache: direct ones, those without a lock, and those without room.
//!
//! The target commits each before it answers, and the writer alone hears of a failure.

use super::{pages_touching, Cover, Object};
use crate::{cache::Open, placement::PAGE, transfer::Write, Modified, Turn};
use core::sync::atomic::Ordering::Relaxed;
use libcfs::{payload::Payload, prelude::*};
use ptlrpc::wire::ost::{IoExtent, IoFlags};

type Outcome = Arc<Monitor<Option<Result>>>;

/// Tells the writer of the outcome, also if its task is cancelled.
struct Report(Outcome, Result);

impl Drop for Report {
    fn drop(&mut self) {
        self.0.update(|outcome| *outcome = Some(self.1));
    }
}

impl Object {
    /// Writes `data`, which fits one request, from `offset` on.
    ///
    /// A request cannot be called back. So it goes on if this is dropped, and keeps `cover` and
    /// `turn`, or it could overtake a later change.
    pub async fn write_through(
        &self,
        cover: Cover,
        turn: &Turn,
        offset: u64,
        data: Payload,
        may_exceed_quota: bool,
    ) -> Result {
        let privilege = if may_exceed_quota { IoFlags::PRIVILEGED } else { IoFlags::default() };
        let extent = IoExtent::new(
            offset,
            data.len() as u32,
            cover.flags().and(IoFlags::SYNC).and(privilege),
        );
        let outcome = self.start_write(cover, turn.clone(), extent, data)?;
        outcome.wait_for(Option::take).await
    }

    /// Not `async`, so that the task is compiled into this module.
    #[inline(never)]
    fn start_write(
        &self,
        cover: Cover,
        turn: Turn,
        extent: IoExtent,
        data: Payload,
    ) -> Result<Outcome> {
        let outcome = new_arc(new_monitor!(None)?)?;
        let mut report = Report(outcome.clone(), Err(ESHUTDOWN));
        let object = self.open.clone();
        self.open.shared.tasks.spawn(async move {
            report.1 = object.send(&cover, extent, data).await;
            drop((cover, turn, report));
        })?;
        Ok(outcome)
    }
}

impl Open {
    async fn send(&self, cover: &Cover, extent: IoExtent, data: Payload) -> Result {
        let bytes = extent.offset.get()..extent.offset.get() + data.len() as u64;
        let pages = pages_touching(&bytes);
        self.flush_overlap(pages.clone()).await;
        let write = Write {
            extents: Vec::from_slice(&[extent])?,
            data,
            modified: Modified::now(),
            parent: self.attachment().parent(),
        };
        let outcome = self.remote(cover.epoch(&self.shared.import)).write(&write).await;
        self.invalidate(pages);
        let mut contents = self.lock();
        match (outcome, cover) {
            (Ok(_), Cover::Lock(lock)) if lock.is_valid() => {
                let added = write.data.len().div_ceil(PAGE as usize);
                contents.size.note_write(bytes.end, added, write.modified);
                // So that an older dirty page does not bring an older time with it.
                contents.modified = write.modified;
            }
            (Ok(_), Cover::Lock(_)) => {}
            (Ok(_), Cover::Target) => {
                self.shared.contention.bytes.written.fetch_add(write.data.len() as u64, Relaxed);
            }
            // Some of it may have been written.
            (Err(_), _) => contents.size.forget(),
        }
        outcome.map(drop)
    }
}
