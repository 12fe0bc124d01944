// SPDX-License-Identifier: GPL-2.0

//! A file's attributes, and the structure that carries them and most plain requests.

use super::{mode, Credentials, Fid};
use crate::wire::{Message, Segments};
use libcfs::prelude::*;
use lnet::layouts;
use zerocopy::little_endian::{I64, U32, U64};

pub(super) const VALID_FID: u64 = 0x1;
/// The FID, the times, the mode, the owners, the flags and the link count.
pub(super) const VALID_BASICS: u64 = 0x2f8f;
const VALID_SIZE: u64 = 0x10;
const VALID_BLOCKS: u64 = 0x20;
const VALID_DEVICE: u64 = 0x1_0000;
pub(super) const VALID_LAYOUT: u64 = 0x2_0000;
pub(super) const VALID_LINK_TARGET: u64 = 0x4_0000;

layouts! {
    /// Lustre's `mdt_body`.
    pub struct InodeBody {
        /// The file, or the directory that a name is looked up in.
        pub fid: Fid,
        pub(super) second_fid: Fid,
        /// In the reply to an open, what the target calls that.
        pub handle: U64,
        pub(super) valid: U64,
        pub(super) size: U64,
        mtime: I64,
        atime: I64,
        ctime: I64,
        blocks_version_and_state: [U64; 3],
        caller_uid: U32,
        caller_gid: U32,
        capabilities: U32,
        pub(super) mode: U32,
        uid: U32,
        gid: U32,
        flags: U32,
        device: U32,
        pub(super) links: U32,
        layout_generation: U32,
        caller_group: U32,
        /// The length of a layout or of a link's target; in a request, the room for it.
        pub(super) extra_len: U32,
        limits_and_padding: [U32; 5],
        project: U32,
        rest: [U64; 5],
    }
}

/// What `stat` shows. Times are seconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    /// The file.
    pub fid: Fid,
    /// Its kind and permissions, in the bits of [`mode`].
    pub mode: u32,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// The project that it counts towards. Our targets have only project 0.
    pub project: u32,
    /// Its number of links.
    pub links: u32,
    /// The device that it stands for, if it is one.
    pub device: u32,
    /// Its length, unless only its objects can tell.
    pub size: Option<u64>,
    /// When it was read.
    pub atime: i64,
    /// When its contents changed.
    pub mtime: i64,
    /// When anything about it changed.
    pub ctime: i64,
}

impl Attributes {
    /// Its kind, such as [`mode::REGULAR`].
    pub fn kind(&self) -> u32 {
        self.mode & mode::KIND
    }

    /// Whether it is a directory.
    pub fn is_directory(&self) -> bool {
        self.kind() == mode::DIRECTORY
    }
}

impl InodeBody {
    /// A request about `fid`.
    pub(super) fn request(who: &Credentials, fid: Fid, valid: u64) -> Self {
        Self {
            fid,
            valid: valid.into(),
            caller_uid: who.uid.into(),
            caller_gid: who.gid.into(),
            capabilities: who.capabilities.into(),
            caller_group: who.groups[0].into(),
            ..Self::default()
        }
    }

    pub(super) fn credentials(&self) -> Credentials {
        Credentials {
            uid: self.caller_uid.get(),
            gid: self.caller_gid.get(),
            capabilities: self.capabilities.get(),
            groups: [self.caller_group.get(), Credentials::NO_GROUP],
        }
    }

    pub(super) fn has(&self, valid: u64) -> bool {
        self.valid.get() & valid != 0
    }

    /// A reply with the attributes of `file`.
    pub fn describing(file: &Attributes) -> Self {
        let sized = file.size.map_or(0, |_| VALID_SIZE | VALID_BLOCKS);
        let device = if file.kind() == mode::REGULAR { 0 } else { VALID_DEVICE };
        Self {
            fid: file.fid,
            valid: (VALID_BASICS | sized | device).into(),
            size: file.size.unwrap_or(0).into(),
            mtime: file.mtime.into(),
            atime: file.atime.into(),
            ctime: file.ctime.into(),
            mode: file.mode.into(),
            uid: file.uid.into(),
            gid: file.gid.into(),
            device: file.device.into(),
            links: file.links.into(),
            ..Self::default()
        }
    }

    /// The attributes in a reply.
    pub fn attributes(&self) -> Attributes {
        Attributes {
            fid: self.fid,
            mode: self.mode.get(),
            uid: self.uid.get(),
            gid: self.gid.get(),
            project: self.project.get(),
            links: self.links.get(),
            device: self.device.get(),
            size: self.has(VALID_SIZE).then_some(self.size.get()),
            atime: self.atime.get(),
            mtime: self.mtime.get(),
            ctime: self.ctime.get(),
        }
    }

    /// Appends itself to `head`, and then `layout`.
    pub(super) fn and_layout(mut self, head: Segments, layout: &[u8]) -> Result<Segments> {
        if !layout.is_empty() {
            self.valid |= VALID_LAYOUT;
            self.extra_len.set(layout.len() as u32);
        }
        head.and(&self)?.and(layout)
    }

    /// The body in segment `index`, and the layout behind it.
    pub(super) fn with_layout(message: &Message, index: usize) -> Result<(Self, &[u8])> {
        let body: Self = message.field(index)?;
        let layout = match body.has(VALID_LAYOUT) {
            true => message.segment(index + 1)?.get(..body.extra_len.get() as usize),
            false => Some(&[][..]),
        };
        Ok((body, layout.ok_or(EPROTO)?))
    }
}

/// All that a metadata target tells of a file.
#[derive(Debug, PartialEq)]
pub struct Inode {
    /// Its attributes.
    pub attributes: Attributes,
    /// Where its data is, or nothing. [`Layout`](super::Layout) reads the kind that we make.
    pub layout: Vec<u8>,
}

impl Inode {
    /// Takes it from the reply to an intent.
    pub fn decode(reply: &Message) -> Result<Self> {
        let (body, layout) = InodeBody::with_layout(reply, 1)?;
        Ok(Self { attributes: body.attributes(), layout: Vec::from_slice(layout)? })
    }

    /// A copy.
    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self { attributes: self.attributes, layout: Vec::from_slice(&self.layout)? })
    }
}
