// SPDX-License-Identifier: GPL-2.0

//! Giving locks back in batches: those that fall due while a cancel is under way share the next.

use super::cache::PAUSE;
use crate::wire::{self, LockRequest, MAX_CANCELS};
use libcfs::{future::yield_now, prelude::*, time::sleep};
use obdclass::Handle;
use ptlrpc::{wire::Opcode, Epoch, Import, Request};

#[derive(Default)]
struct Batch {
    handles: Vec<Handle>,
    /// The number of the batch that is being gathered.
    gathering: u64,
    /// All batches below this number are done with.
    sent: u64,
}

pub(super) struct Cancels(Monitor<Batch>);

impl Cancels {
    pub(super) fn new() -> Result<Self> {
        new_monitor!(Batch::default()).map(Self)
    }

    /// Returns once the target has heard that the lock `handle` is gone, or has forgotten it anyway.
    pub(super) async fn send(&self, import: &Import, epoch: Epoch, handle: Handle) {
        if !import.admits(epoch) {
            return;
        }
        let (number, is_first) = loop {
            let joined = self.0.wait_for(|batch| {
                let (len, number) = (batch.handles.len(), batch.gathering);
                (len < MAX_CANCELS).then(|| batch.handles.push(handle).map(|()| (number, len == 0)))
            });
            match joined.await {
                Ok(place) => break place,
                Err(_) => sleep(PAUSE).await,
            }
        };
        if !is_first {
            return self.0.wait_until(|batch| batch.sent > number).await;
        }
        self.0.wait_until(|batch| batch.sent == number).await;
        yield_now().await;
        let handles = self.0.update(|batch| {
            batch.gathering += 1;
            core::mem::take(&mut batch.handles)
        });
        while call(import, &handles).await == Err(ENOMEM) {
            sleep(PAUSE).await;
        }
        self.0.update(|batch| batch.sent += 1);
    }
}

/// A batch may span an eviction. The handles from before it name nothing, and do no harm.
async fn call(import: &Import, handles: &[Handle]) -> Result {
    let request = Request::new(Opcode::LDLM_CANCEL, wire::CANCELS, LockRequest::cancel(handles)?);
    import.call(import.epoch(), &request).await.map(drop)
}
