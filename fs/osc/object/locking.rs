// SPDX-License-Identifier: GPL-2.0

//! Taking locks on an object, or leaving that to its target.

use super::Object;
use crate::placement::PAGE;
use core::ops::Range;
use ldlm::{
    wire::{DENY_ON_CONTENTION, PATIENT},
    Claim, Extent, LockCache, LockUse, Mode,
};
use libcfs::{
    future::{boxed, BoxFuture},
    prelude::*,
};
use ptlrpc::{wire::ost::IoFlags, Epoch, Import};

/// What keeps other clients off some bytes while they are read or written.
#[derive(Clone)]
pub enum Cover {
    /// A lock of this client's, under which they may be cached.
    Lock(LockUse),
    /// The target takes one for each request: the object is contended, or we take no callbacks.
    Target,
}

impl Cover {
    pub(super) fn epoch(&self, import: &Import) -> Epoch {
        match self {
            Self::Lock(lock) => lock.epoch(),
            Self::Target => import.epoch(),
        }
    }

    pub(super) fn flags(&self) -> IoFlags {
        match self {
            Self::Lock(_) => IoFlags::default(),
            Self::Target => IoFlags::SERVER_LOCK,
        }
    }
}

pub(super) fn claim(mode: Mode, bytes: &Range<u64>) -> Claim {
    let last = bytes.end.saturating_sub(1).max(bytes.start);
    Claim::on_bytes(mode, Extent { start: bytes.start & !(PAGE - 1), end: last | (PAGE - 1) })
}

impl Object {
    /// Waits for a lock on the pages that have `bytes`. Without callbacks, that is `EOPNOTSUPP`.
    pub fn lock(&self, mode: Mode, bytes: Range<u64>) -> Result<BoxFuture<'_, Result<LockUse>>> {
        crate::takes_callbacks().then_some(()).ok_or(EOPNOTSUPP)?;
        self.enqueue(claim(mode, &bytes), 0)
    }

    /// The same, unless it is better for the target to lock.
    #[inline(never)]
    pub fn cover(&self, mode: Mode, bytes: Range<u64>) -> Result<BoxFuture<'_, Result<Cover>>> {
        let (shared, id) = (&self.open.shared, self.open.id);
        let claim = claim(mode, &bytes);
        boxed(async move {
            if !shared.params.callbacks.is_on() {
                return Ok(Cover::Target);
            }
            if shared.is_contended(id) {
                return Ok(self
                    .client
                    .0
                    .cached(id.into(), claim)
                    .await
                    .map_or(Cover::Target, Cover::Lock));
            }
            let may_be_denied = shared.params.contention_seconds.is_on()
                && shared.import.agreed().await?.has_server_locks();
            match self.enqueue(claim, if may_be_denied { DENY_ON_CONTENTION } else { 0 })?.await {
                Err(EUSERS) => {
                    shared.note_denial(id);
                    Ok(Cover::Target)
                }
                outcome => outcome.inspect(|_| shared.note_calm(id)).map(Cover::Lock),
            }
        })
    }

    /// A lock for reading `bytes` that the client has, or has asked for.
    pub async fn cached_lock(&self, bytes: Range<u64>) -> Option<LockUse> {
        self.client.0.cached(self.open.id.into(), claim(Mode::ProtectedRead, &bytes)).await
    }

    /// False if an eviction has voided `lock`, and what was done under it has to be redone.
    pub fn has_held(&self, lock: &LockUse) -> bool {
        lock.is_valid() && self.import().admits(lock.epoch())
    }

    /// Neither generic nor `async`, so that a lock's task is compiled into this module and not into
    /// the caller's, which it would keep loaded.
    #[inline(never)]
    fn enqueue(&self, claim: Claim, flags: u32) -> Result<BoxFuture<'_, Result<LockUse>>> {
        let patience = if self.import().has_extensions() { PATIENT } else { 0 };
        boxed(LockCache::lock_with(&self.client.0, self.open.id.into(), claim, flags | patience))
    }
}
