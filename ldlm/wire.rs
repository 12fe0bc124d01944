// SPDX-License-Identifier: GPL-2.0

//! The lock manager's requests and replies.

use crate::{Claim, Extent, FileLock, FileLockKind, Mode, Part, ResourceName};
use libcfs::prelude::*;
use lnet::layouts;
use obdclass::Handle;
use ptlrpc::{
    wire::{Message, Segments},
    Channel,
};
use zerocopy::{
    little_endian::{I64, U32, U64},
    FromBytes, IntoBytes,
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
/// Only between our nodes: the reply may wait a moment for the grant, to save the completion AST.
pub const PATIENT: u32 = 0x40;
/// The client had this lock before the target restarted.
pub const REPLAY: u32 = 0x100;
/// The client wants an operation carried out, and perhaps no lock.
pub const HAS_INTENT: u32 = 0x1000;
/// In a completion AST from Lustre: the file lock is refused, as its wait would never end.
pub const DEADLOCK: u32 = 0x8000;
/// The client would rather fail than wait.
pub const NO_WAIT: u32 = 0x4_0000;
/// The client only wants to know which file lock is in the way.
pub const TEST: u32 = 0x8_0000;

/// The client takes no callbacks, and the server revokes the lock without asking.
pub const REVOCABLE: u32 = 0x80_0000;
/// The lock is to be no larger than what was asked for.
pub const NO_GROWTH: u32 = 0x2000_0000;
/// The client can do without the lock if many others want it too.
pub const DENY_ON_CONTENTION: u32 = 0x4000_0000;

/// The status of the reply to an intent that was carried out without granting a lock.
pub const NO_LOCK: usize = 301;

/// The most handles in one cancel, which then fits Lustre's limit.
pub const MAX_CANCELS: usize = 512;

const PLAIN_LOCK: u32 = 10;
const EXTENT_LOCK: u32 = 11;
const FILE_LOCK: u32 = 12;
const BITS_LOCK: u32 = 13;

/// On the wire, a mode is the bit at its place in this list.
const fn modes(group: u64) -> [Mode; 7] {
    use Mode::*;
    [Exclusive, ProtectedWrite, ProtectedRead, ConcurrentWrite, ConcurrentRead, Null, Group(group)]
}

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
        /// After an intent: what was done, and with which status.
        pub intent_results: [U64; 2],
    }

    /// The attributes of an object, which come with its locks and answer a glimpse.
    pub struct ValueBlock {
        /// Its length in bytes.
        pub size: U64,
        /// When its contents changed, in seconds since 1970, or 0 if nobody has said.
        pub mtime: I64,
        /// When it was read.
        pub atime: I64,
        /// When anything about it changed.
        pub ctime: I64,
        /// The space that it takes, in sectors.
        pub blocks: U64,
        nanoseconds: [U32; 4],
    }
}

/// A lock.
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
    /// Checks a description from a peer. A file lock is `EOPNOTSUPP`.
    pub fn decode(raw: &RawDescription) -> Result<Self> {
        let [start, end, group, _] = raw.policy.map(U64::get);
        let mut modes = (0..).zip(modes(group));
        let (_, mode) = modes.find(|(bit, _)| raw.requested_mode == 1 << bit).ok_or(EPROTO)?;
        let claim = match raw.kind.get() {
            PLAIN_LOCK => Claim { mode, part: Part::Whole },
            EXTENT_LOCK if start > end => return Err(EPROTO),
            EXTENT_LOCK => Claim::on_bytes(mode, Extent { start, end }),
            BITS_LOCK => Claim::on_bits(mode, start),
            _ => return Err(EOPNOTSUPP),
        };
        let resource = ResourceName(raw.resource.map(U64::get));
        Ok(Self { resource, claim, is_granted: raw.granted_mode == raw.requested_mode })
    }

    /// The description as it travels.
    pub fn encode(&self) -> RawDescription {
        let Claim { mode, part } = self.claim;
        let group = if let Mode::Group(group) = mode { group } else { 0 };
        let mode = modes(group).iter().position(|&known| known == mode).map_or(0, |bit| 1 << bit);
        let (kind, policy) = match part {
            Part::Whole => (PLAIN_LOCK, [0, 0, group, 0]),
            Part::Bytes(extent) => (EXTENT_LOCK, [extent.start, extent.end, group, 0]),
            Part::Bits(bits) => (BITS_LOCK, [bits, 0, group, 0]),
        };
        RawDescription {
            kind: kind.into(),
            padding: 0.into(),
            resource: self.resource.0.map(U64::new),
            requested_mode: mode.into(),
            granted_mode: if self.is_granted { mode } else { 0 }.into(),
            policy: policy.map(U64::new),
        }
    }
}

/// On the wire, a file lock has the mode PR, PW or NL.
const FILE_LOCK_MODES: [(FileLockKind, u32); 3] =
    [(FileLockKind::Read, 4), (FileLockKind::Write, 2), (FileLockKind::Unlock, 32)];

/// A file lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileDescription {
    /// The file, by the name that its other locks are on.
    pub file: ResourceName,
    /// The lock.
    pub lock: FileLock,
    /// Whether it is granted.
    pub is_granted: bool,
}

impl FileDescription {
    /// Checks a description from a peer.
    pub fn decode(raw: &RawDescription) -> Result<Self> {
        let ([start, end, owner, pid], [first, second, ..]) =
            (raw.policy.map(U64::get), raw.resource.map(U64::get));
        let mode = FILE_LOCK_MODES.into_iter().find(|mode| raw.requested_mode == mode.1);
        let (kind, _) = mode.filter(|_| raw.kind == FILE_LOCK && start <= end).ok_or(EPROTO)?;
        Ok(Self {
            file: ResourceName([first, second, 0, 0]),
            lock: FileLock { kind, extent: Extent { start, end }, owner, pid: (pid >> 32) as u32 },
            is_granted: raw.granted_mode == raw.requested_mode,
        })
    }

    /// The description as it travels.
    pub fn encode(&self) -> RawDescription {
        let (FileLock { kind, extent, owner, pid }, [first, second, ..]) = (self.lock, self.file.0);
        let mode = FILE_LOCK_MODES.iter().find(|mode| mode.0 == kind).map_or(0, |mode| mode.1);
        RawDescription {
            kind: FILE_LOCK.into(),
            padding: 0.into(),
            resource: [first, second, 0, FILE_LOCK.into()].map(U64::new),
            requested_mode: mode.into(),
            granted_mode: if self.is_granted { mode } else { 0 }.into(),
            policy: [extent.start, extent.end, owner, u64::from(pid) << 32].map(U64::new),
        }
    }

    /// An enqueue or an AST about it.
    pub(crate) fn request(&self, flags: u32, handles: [Handle; 2]) -> Result<Segments> {
        let (description, handles) = (self.encode(), handles.map(|handle| handle.0.into()));
        Segments::of(&LockRequest { flags: flags.into(), count: 0.into(), description, handles })
    }

    /// The reply to an enqueue.
    pub(crate) fn reply(&self, flags: u32, handle: Handle) -> Result<Segments> {
        let (flags, description, handle) = (flags.into(), self.encode(), handle.0.into());
        Segments::of(&LockReply { flags, description, handle, ..LockReply::default() })?.and(b"")
    }
}

/// Whether the enqueue or AST in `message` is about a file lock.
pub fn is_about_file_lock(message: &Message) -> bool {
    message.field::<LockRequest>(0).is_ok_and(|request| request.description.kind == FILE_LOCK)
}

impl ValueBlock {
    /// For an object of `size` bytes that takes `blocks` sectors.
    pub fn new(size: u64, blocks: u64) -> Self {
        Self { size: size.into(), blocks: blocks.into(), ..Self::default() }
    }

    /// What follows from this and `other`, which another node has reported.
    pub fn merged(self, other: Self) -> Self {
        // Only a later change can have set the other times back.
        let [ours, theirs] =
            [self, other].map(|it| (it.ctime.get(), it.mtime.get(), it.atime.get()));
        let times = if theirs.0 != 0 && theirs > ours { other } else { self };
        Self { size: self.size.max(other.size), blocks: self.blocks.max(other.blocks), ..times }
    }
}

impl LockRequest {
    /// An enqueue or an AST.
    pub fn new(flags: u32, description: &Description, handles: [Handle; 2]) -> Self {
        let (description, handles) = (description.encode(), handles.map(|handle| handle.0.into()));
        Self { flags: flags.into(), count: 0.into(), description, handles }
    }

    /// A cancel of the locks that the server calls `handles`.
    pub fn cancel(handles: &[Handle]) -> Result<Segments> {
        let head = Self { count: (handles.len() as u32).into(), ..Self::default() };
        let mut bytes = Vec::from_slice(&head.as_bytes()[..core::mem::offset_of!(Self, handles)])?;
        handles.iter().try_for_each(|handle| bytes.extend_from_slice(&handle.0.to_le_bytes()))?;
        bytes.resize(bytes.len().max(size_of::<Self>()), 0)?;
        Segments::of(&bytes[..])
    }

    /// The client's handle, and in an AST the server's.
    pub fn handles(&self) -> [Handle; 2] {
        self.handles.map(|handle| Handle(handle.get()))
    }

    /// The list of handles in the request that `message` carries.
    pub fn listed_handles(message: &Message) -> Result<impl Iterator<Item = Handle> + '_> {
        Self::handles_in(message, 0)
    }

    /// The same for a request that is segment `index`.
    pub(crate) fn handles_in(
        message: &Message,
        index: usize,
    ) -> Result<impl Iterator<Item = Handle> + '_> {
        let count = message.field::<Self>(index)?.count.get() as usize;
        let list = &message.segment(index)?[core::mem::offset_of!(Self, handles)..];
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
