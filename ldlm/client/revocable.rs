// SPDX-License-Identifier: GPL-2.0

//! Read locks for a client that takes no callbacks.

use crate::{
    wire::{self, Description, LockReply, LockRequest},
    Claim, Extent, Mode, ResourceName,
};
use libcfs::prelude::*;
use obdclass::Handle;
use ptlrpc::{
    wire::{Opcode, Segments},
    Import, Request,
};

/// A read lock on a whole object, which the target takes away without a word.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct RevocableLock {
    ours: Handle,
    theirs: Handle,
}

impl RevocableLock {
    /// Takes such a lock. The result equals `earlier` only if that has been held all along, so that
    /// what was read under it is still good. The target has to have our extensions.
    pub async fn take(
        import: &Import,
        resource: ResourceName,
        earlier: Option<Self>,
    ) -> Result<Self> {
        let ours = earlier.map_or_else(Handle::random, |earlier| earlier.ours);
        let claim = Claim::on_bytes(Mode::ProtectedRead, Extent::ALL);
        let wanted = Description { resource, claim, is_granted: false };
        let raw = LockRequest::new(wire::REVOCABLE, &wanted, [ours, Handle::default()]);
        let request =
            Request::new(Opcode::LDLM_ENQUEUE, import.spec().channel, Segments::of(&raw)?);
        let reply: LockReply = import.call_in_any_epoch(&request).await?.message.field(0)?;
        Ok(Self { ours, theirs: Handle(reply.handle.get()) })
    }
}
