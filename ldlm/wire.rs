// SPDX-License-Identifier: GPL-2.0

//! The lock manager's requests and replies.

use crate::{Claim, Extent, Mode, ResourceName};
use libcfs::prelude::*;
use lnet::layouts;
use obdclass::Handle;
use ptlrpc::{wire::Message, Channel};
use zerocopy::{
    little_endian::{U32, U64},
    FromBytes,
};

/// ASTs, from a target to a client.
pub const CALLBACKS: Channel = Channel { request_portal: 15, reply_portal: 16 };
/// Cancels, which have a service of their own so that they never queue behind enqueues.
pub const CANCELS: Channel = Channel { request_portal: 17, reply_portal: 18 };

/// The lock differs from what was asked for.
pub const CHANGED: u32 = 0x1;
/// The lock has to wait, and a completion AST will grant it.
pub const WAITING: u32 = 0x2;
/// Lustre also sets this for a lock that waits behind other waiting ones.
pub const WAITING_IN_LINE: u32 = 0x8;
/// The lock is wanted back already; this stands in for a blocking AST.
pub const BLOCKED: u32 = 0x20;
/// The client wants an operation carried out, and perhaps no lock.
pub const HAS_INTENT: u32 = 0x1000;
/// The client would rather fail than wait.
pub const NO_WAIT: u32 = 0x4_0000;

const EXTENT_LOCK: u32 = 11;

layouts! {
    /// A [`Description`] as it travels.
    pub struct RawDescription {
        kind: U32,
        padding: U32,
        resource: [U64; 4],
        requested_mode: U32,
        granted_mode: U32,
        policy: [U64; 4],
    }

    /// An enqueue, a cancel or an AST.
    pub struct LockRequest {
        /// The flags above.
        pub flags: U32,
        /// How many handles there are in a list that starts at `handles` and may go on behind it.
        pub count: U32,
        /// The lock; in a blocking AST, the one that waits.
        pub description: RawDescription,
        /// In an enqueue, the client's handle. In an AST, that and the server's.
        pub handles: [U64; 2],
    }

    /// The reply to an enqueue.
    pub struct LockReply {
        /// The flags above.
        pub flags: U32,
        padding: U32,
        /// The lock.
        pub description: RawDescription,
        /// The server's handle.
        pub handle: U64,
        intent_results: [U64; 2],
    }
}

/// An extent lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Description {
    /// What it is on.
    pub resource: ResourceName,
    /// What it gives.
    pub claim: Claim,
    /// Whether it is granted.
    pub is_granted: bool,
}

impl Description {
    /// Checks a description from a peer. Other kinds of lock and other modes are `EOPNOTSUPP`.
    pub fn decode(raw: &RawDescription) -> Result<Self> {
        let is_requested = |mode: &Mode| *mode as u32 == raw.requested_mode.get();
        let mode = [Mode::ProtectedWrite, Mode::ProtectedRead].into_iter().find(is_requested);
        let mode = mode.filter(|_| raw.kind.get() == EXTENT_LOCK).ok_or(EOPNOTSUPP)?;
        let extent = Extent { start: raw.policy[0].get(), end: raw.policy[1].get() };
        if extent.start > extent.end {
            return Err(EPROTO);
        }
        Ok(Self {
            resource: ResourceName(raw.resource.map(U64::get)),
            claim: Claim { mode, extent },
            is_granted: raw.granted_mode == raw.requested_mode,
        })
    }

    /// The description as it travels.
    pub fn encode(&self) -> RawDescription {
        let Claim { mode, extent } = self.claim;
        RawDescription {
            kind: EXTENT_LOCK.into(),
            padding: 0.into(),
            resource: self.resource.0.map(U64::new),
            requested_mode: (mode as u32).into(),
            granted_mode: if self.is_granted { mode as u32 } else { 0 }.into(),
            policy: [extent.start, extent.end, 0, 0].map(U64::new),
        }
    }
}

impl LockRequest {
    /// An enqueue or an AST.
    pub fn new(flags: u32, description: &Description, handles: [Handle; 2]) -> Self {
        let (description, handles) = (description.encode(), handles.map(|handle| handle.0.into()));
        Self { flags: flags.into(), count: 0.into(), description, handles }
    }

    /// A cancel of the lock that the server calls `handle`.
    pub fn cancel(handle: Handle) -> Self {
        Self { count: 1.into(), handles: [handle.0.into(), 0.into()], ..Self::default() }
    }

    /// The client's handle, and in an AST the server's.
    pub fn handles(&self) -> [Handle; 2] {
        self.handles.map(|handle| Handle(handle.get()))
    }

    /// The list of handles in the request that `message` carries.
    pub fn listed_handles(message: &Message) -> Result<impl Iterator<Item = Handle> + '_> {
        let count = message.field::<Self>(0)?.count.get() as usize;
        let list = &message.segment(0)?[core::mem::offset_of!(Self, handles)..];
        let (list, _) = <[U64]>::ref_from_prefix_with_elems(list, count).or(Err(EPROTO))?;
        Ok(list.iter().map(|handle| Handle(handle.get())))
    }
}

impl LockReply {
    /// A reply about the lock that the server calls `handle`.
    pub fn new(flags: u32, description: &Description, handle: Handle) -> Self {
        let (flags, description, handle) = (flags.into(), description.encode(), handle.0.into());
        Self { flags, description, handle, ..Self::default() }
    }
}
