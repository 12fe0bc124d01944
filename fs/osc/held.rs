// SPDX-License-Identifier: GPL-2.0

//! An object that is locked as a whole, for what has to see or set its end.

use crate::{client::bytes_of, object::Object, Client, Modified};
use ldlm::{Claim, Extent, LockUse, Mode};
use libcfs::{
    payload::{Page, PAGE_SIZE},
    prelude::*,
};
use ptlrpc::wire::ost::ObjectId;

/// Keeps every other holder and client off an object. If one wants it meanwhile, a timer runs against us.
pub struct HeldObject<'a> {
    client: &'a Client,
    object: Turn,
    lock: LockUse,
}

/// Keeps this client's other holders off an object.
struct Turn(Object);

impl Turn {
    async fn take(object: Object) -> Self {
        object.0.wait_for(|it| (!core::mem::replace(&mut it.is_held, true)).then_some(())).await;
        Self(object)
    }
}

impl core::ops::Deref for Turn {
    type Target = Object;

    fn deref(&self) -> &Object {
        &self.0
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0 .0.update(|contents| contents.is_held = false);
    }
}

impl Client {
    /// Waits for a write lock on all of `object`. A client that takes no callbacks cannot have one.
    pub async fn hold(&self, object: ObjectId) -> Result<HeldObject<'_>> {
        if !self.0.owner.takes_callbacks() {
            return Err(EOPNOTSUPP);
        }
        let turn = Turn::take(self.0.owner.open(object)?).await;
        let lock = self.lock(object, Claim::on_bytes(Mode::ProtectedWrite, Extent::ALL))?.await?;
        Ok(HeldObject { client: self, object: turn, lock })
    }
}

impl HeldObject<'_> {
    /// Its size in bytes.
    pub async fn size(&self) -> Result<u64> {
        // In this order, a page that is written back in between is seen.
        let cached = self.object.unwritten().size;
        let stored = self.client.remote(self.object.id(), self.lock.epoch()).attributes().await?;
        Ok(stored.size.get().max(cached))
    }

    /// As [`Client::write`].
    pub fn write(&self, first: u64, pages: &[Page]) -> Result {
        bytes_of(first, pages.len())?;
        self.object
            .write(&self.lock, first, pages)
            .map_err(|it| if it == ESTALE { EIO } else { it })
    }

    /// Cuts it to `size` bytes, or extends it with a hole.
    pub async fn truncate(&self, size: u64) -> Result {
        let cut_off = size / PAGE_SIZE as u64..=u64::MAX / PAGE_SIZE as u64;
        self.object.forget(cut_off.clone());
        self.object.flush().await;
        let modified = self.object.mirror().map(|_| Modified::now()).unwrap_or_default();
        let outcome =
            self.client.remote(self.object.id(), self.lock.epoch()).truncate(size, modified).await;
        // In this order, a read that began before cannot put the old pages back.
        self.object.note_change(self.lock.epoch(), outcome.unwrap_or(0));
        self.object.forget(cut_off);
        outcome.map(drop)
    }

    /// Its lock.
    pub fn lock(&self) -> &LockUse {
        &self.lock
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.lock.is_valid()
    }

    pub(crate) async fn until_wanted(&self) {
        self.lock.until_called_back().await;
    }
}
