// SPDX-License-Identifier: GPL-2.0

//! The requests that involve no lock and are never replayed.

use super::{
    and_empty, and_string,
    attributes::{VALID_FID, VALID_LINK_TARGET},
    intent::Subject,
    string, Attributes, Credentials, Fid, InodeBody, MAX_LINK_TARGET,
};
use crate::wire::{Message, Segments};
use libcfs::prelude::*;
use lnet::layouts;
use zerocopy::little_endian::{U32, U64};

/// Asks for a sequence for a client, and not for a range of them for a server.
const FOR_CLIENT: u32 = 1;

/// In an `MDS_GETXATTR`: one attribute is meant, and not the list of names.
const VALID_ATTRIBUTE: u64 = 1 << 36;
/// In an `MDS_GETATTR`: the default layout of a directory is meant.
const VALID_DEFAULT_LAYOUT: u64 = 1 << 28;

layouts! {
    /// How full a target is; the reply to `MDS_STATFS` and `OST_STATFS`, whose requests have no segments.
    pub struct Statfs {
        kind: U64,
        /// Its size.
        pub blocks: U64,
        /// What is not in use.
        pub free_blocks: U64,
        /// What users can still take.
        pub available_blocks: U64,
        /// How many files it could hold.
        pub files: U64,
        /// How many more.
        pub free_files: U64,
        name: [u8; 40],
        /// The bytes in a block.
        pub block_size: U32,
        /// The longest name.
        pub max_name: U32,
        /// The longest file.
        pub max_bytes: U64,
        rest: [U32; 10],
    }

    struct SequenceRange {
        start: U64,
        end: U64,
        target_and_flags: [U32; 2],
    }
}

/// A `SEQ_QUERY`.
pub fn sequence_request() -> Result<Segments> {
    Segments::of(&U32::new(FOR_CLIENT))?.and(&SequenceRange::default())
}

/// Checks one from a peer.
pub fn check_sequence_request(message: &Message) -> Result {
    (message.field::<U32>(0)? == FOR_CLIENT).then_some(()).ok_or(EOPNOTSUPP)
}

/// The reply that grants `sequence`.
pub fn sequence_reply(sequence: u64) -> Result<Segments> {
    let (start, end) = (sequence.into(), sequence.checked_add(1).ok_or(ENOSPC)?.into());
    Segments::of(&SequenceRange { start, end, ..SequenceRange::default() })
}

/// The sequence that `reply` grants.
pub fn granted_sequence(reply: &Message) -> Result<u64> {
    let SequenceRange { start, end, .. } = reply.field(0)?;
    Some(start.get()).filter(|start| (Fid::FIRST_SEQUENCE..end.get()).contains(start)).ok_or(EPROTO)
}

/// An `MDS_GET_ROOT`.
pub fn root_request() -> Result<Segments> {
    Segments::of(&InodeBody::request(&Credentials::ROOT, Fid::default(), 0))
}

/// Its reply.
pub fn root_reply(root: Fid) -> Result<Segments> {
    let mut body = InodeBody::default();
    (body.fid, body.valid) = (root, VALID_FID.into());
    Segments::of(&body)?.and(b"")
}

/// An `MDS_SYNC`. Its reply is an [`InodeBody`].
pub fn sync_request(fid: Fid) -> Result<Segments> {
    Segments::of(&InodeBody::request(&Credentials::ROOT, fid, VALID_FID))?.and(b"")
}

/// An `MDS_GETATTR` that asks for the target of the symbolic link `fid`.
pub fn link_request(who: &Credentials, fid: Fid) -> Result<Segments> {
    let mut body = InodeBody::request(who, fid, VALID_FID | VALID_LINK_TARGET);
    body.extra_len.set(MAX_LINK_TARGET as u32 + 1);
    Segments::of(&body)?.and(b"")
}

/// Whether the `MDS_GETATTR` with `body` is such a one.
pub fn wants_link(body: &InodeBody) -> bool {
    body.has(VALID_LINK_TARGET)
}

/// Its reply.
pub fn link_reply(link: &Attributes, target: &[u8]) -> Result<Segments> {
    let mut body = InodeBody::describing(link);
    body.valid |= VALID_LINK_TARGET;
    body.extra_len.set(target.len() as u32 + 1);
    and_empty(and_string(Segments::of(&body)?, target)?, 4)
}

/// The target in `reply`. `EINVAL` if the file is no symbolic link.
pub fn link_target(reply: &Message) -> Result<&[u8]> {
    let body: InodeBody = reply.field(0)?;
    if !body.has(VALID_LINK_TARGET) {
        return Err(EINVAL);
    }
    string(reply.segment(1)?.get(..body.extra_len.get() as usize).ok_or(EPROTO)?)
}

/// An `MDS_GETATTR` that asks for the layout of new files in `directory`.
pub fn default_layout_request(who: &Credentials, directory: Fid, room: usize) -> Result<Segments> {
    let mut body = InodeBody::request(who, directory, VALID_FID | VALID_DEFAULT_LAYOUT);
    body.extra_len.set(room as u32);
    Segments::of(&body)?.and(b"")
}

/// Whether the `MDS_GETATTR` with `body` is such a one.
pub fn wants_default_layout(body: &InodeBody) -> bool {
    body.has(VALID_DEFAULT_LAYOUT)
}

/// Its reply. `wish` is empty if the directory has no default.
pub fn default_layout_reply(directory: &Attributes, wish: &[u8]) -> Result<Segments> {
    let mut body = InodeBody::describing(directory);
    body.valid |= if wish.is_empty() { 0 } else { VALID_DEFAULT_LAYOUT };
    body.extra_len.set(wish.len() as u32);
    and_empty(Segments::of(&body)?.and(wish)?, 4)
}

/// The default layout in `reply`, or nothing.
pub fn default_layout(reply: &Message) -> Result<&[u8]> {
    let body: InodeBody = reply.field(0)?;
    let len = if body.has(VALID_DEFAULT_LAYOUT) { body.extra_len.get() } else { 0 };
    reply.segment(1)?.get(..len as usize).ok_or(EPROTO)
}

/// The reply to any other `MDS_GETATTR`.
pub fn getattr_reply(file: &Attributes, layout: &[u8]) -> Result<Segments> {
    and_empty(InodeBody::describing(file).and_layout(Segments::default(), layout)?, 4)
}

/// Checks an `MDS_GETATTR_NAME` from a peer. Its reply is that of an `MDS_GETATTR`.
pub fn decode_getattr_name(message: &Message) -> Result<(Credentials, Subject<'_>)> {
    let body: InodeBody = message.field(0)?;
    Ok((body.credentials(), Subject::decode(&body, message.segment(2)?)?))
}

/// The segments of an `MDS_GETXATTR`.
pub struct AttributeRequest<'a> {
    /// The file.
    pub fid: Fid,
    /// The attribute, unless the list of their names is wanted.
    pub name: Option<&'a [u8]>,
    /// With none, only the length is wanted.
    room: usize,
}

impl<'a> AttributeRequest<'a> {
    /// The attribute that is a file's layout.
    pub const LAYOUT: &'static [u8] = b"trusted.lov";

    /// Checks a request from a peer.
    pub fn decode(message: &'a Message) -> Result<Self> {
        let body: InodeBody = message.field(0)?;
        let name = body.has(VALID_ATTRIBUTE).then(|| string(message.segment(2)?)).transpose()?;
        Ok(Self { fid: body.fid, name, room: body.extra_len.get() as usize })
    }

    /// The reply that has `value`.
    pub fn reply(&self, value: &[u8]) -> Result<Segments> {
        let mut body = InodeBody::default();
        (body.valid, body.extra_len) = (VALID_ATTRIBUTE.into(), (value.len() as u32).into());
        Segments::of(&body)?.and(if self.room == 0 { &[][..] } else { value })
    }
}
