// SPDX-License-Identifier: GPL-2.0

//! The requests that change files and directories, and the close.

use super::{
    and_empty, and_string, mode, string, Attributes, Credentials, Fid, InodeBody, LayoutWish,
    Place, MAX_LINK_TARGET,
};
use crate::wire::{Message, Segments};
use libcfs::prelude::*;
use lnet::layouts;
use zerocopy::little_endian::{I64, U32, U64};

const SETATTR: u32 = 1;
const CREATE: u32 = 2;
const LINK: u32 = 3;
const UNLINK: u32 = 4;
const RENAME: u32 = 5;
pub(super) const OPEN: u32 = 6;

const SETS_MODE: u64 = 0x1;
const SETS_UID: u64 = 0x2;
const SETS_GID: u64 = 0x4;
const SETS_SIZE: u64 = 0x8;
/// For each time: that it changes, and that the record has its value. Targets heed only the latter.
const SETS_ATIME: [u64; 2] = [0x10, 0x80];
const SETS_MTIME: [u64; 2] = [0x20, 0x100];
const SETS_CTIME: u64 = 0x40 | 0x2000;
/// The flags of `chattr`, and a project.
const SETS_UNKNOWN: u64 = 0x400 | 0x1_0000;

/// A list of locks that the client gives back on the way, with none in it.
const NO_CANCELS: [u8; 104] = [0; 104];

/// In a close or a setattr: Lustre's `MDS_DATA_MODIFIED`.
const DATA_MODIFIED: u32 = 0x200;

layouts! {
    /// How every record starts.
    pub(super) struct Head {
        pub(super) operation: U32,
        capabilities: U32,
        /// Each of these is followed by a word that does not concern us.
        uid: [U32; 2],
        gid: [U32; 2],
        groups: [[U32; 2]; 2],
        pub(super) fid: Fid,
    }

    struct SetattrRecord {
        head: Head,
        valid: U64,
        uid: U32,
        gid: U32,
        size: U64,
        blocks: U64,
        mtime: I64,
        atime: I64,
        ctime: I64,
        flags: U32,
        mode: U32,
        bias: U32,
        rest: [U32; 3],
    }

    /// For a create or an open.
    pub(super) struct CreateRecord {
        pub(super) head: Head,
        pub(super) child: Fid,
        pub(super) earlier_handle: U64,
        pub(super) time: I64,
        device: U64,
        unused: [U64; 2],
        mode: U32,
        bias: U32,
        pub(super) flags: U64,
        umask: U32,
        padding: U32,
    }

    /// For a link, an unlink or a rename.
    struct NameRecord {
        head: Head,
        second: Fid,
        time: I64,
        unused: [U64; 4],
        bias: U32,
        mode: U32,
        padding: [U32; 4],
    }

    struct CloseHandle {
        handle: U64,
        unused: [U64; 2],
    }
}

impl Head {
    pub(super) fn new(operation: u32, who: &Credentials, fid: Fid) -> Self {
        let padded = |id: u32| [id.into(), U32::ZERO];
        let second_group = if operation == SETATTR { 0 } else { who.groups[1] };
        Self {
            operation: operation.into(),
            capabilities: who.capabilities.into(),
            uid: padded(who.uid),
            gid: padded(who.gid),
            groups: [who.groups[0], second_group].map(padded),
            fid,
        }
    }

    pub(super) fn credentials(&self) -> Credentials {
        let mut groups = self.groups.map(|group| group[0].get());
        // Its zeros there are padding, and not root's group.
        if self.operation == SETATTR {
            groups[1] = Credentials::NO_GROUP;
        }
        let (uid, gid) = (self.uid[0].get(), self.gid[0].get());
        Credentials { uid, gid, capabilities: self.capabilities.get(), groups }
    }
}

impl CreateRecord {
    pub(super) fn new(head: Head, child: Fid, time: i64, mode: u32) -> Self {
        Self { head, child, time: time.into(), mode: mode.into(), ..Self::default() }
    }

    pub(super) fn masked_mode(&self) -> u32 {
        self.mode.get() & !(self.umask.get() & 0o777)
    }
}

/// What a time is set to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewTime {
    /// The time of the request.
    Now,
    /// These seconds since 1970.
    At(i64),
}

/// The attributes that are to change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AttributeChanges {
    /// The permissions.
    pub mode: Option<u32>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// The length. The target only checks the right to it; the client truncates the objects.
    pub size: Option<u64>,
    /// The time of the last access.
    pub atime: Option<NewTime>,
    /// The time of the last write.
    pub mtime: Option<NewTime>,
    /// The layout of a directory's new files. Nothing else can change along with it.
    pub default_layout: Option<LayoutWish>,
}

impl AttributeChanges {
    fn decode(record: &SetattrRecord) -> Self {
        let sets = |bit| record.valid.get() & bit != 0;
        let time =
            |[_, is_given]: [u64; 2], at: I64| sets(is_given).then_some(NewTime::At(at.get()));
        Self {
            mode: sets(SETS_MODE).then_some(record.mode.get() & mode::PERMISSIONS),
            uid: sets(SETS_UID).then_some(record.uid.get()),
            gid: sets(SETS_GID).then_some(record.gid.get()),
            size: sets(SETS_SIZE).then_some(record.size.get()),
            atime: time(SETS_ATIME, record.atime),
            mtime: time(SETS_MTIME, record.mtime),
            default_layout: None,
        }
    }

    fn encode(&self, head: Head, now: i64) -> SetattrRecord {
        let time = |[is_set, is_given]: [u64; 2], time| match time {
            None => (0, 0),
            Some(NewTime::Now) => (is_set | is_given, now),
            Some(NewTime::At(at)) => (is_set | is_given, at),
        };
        let (sets_atime, atime) = time(SETS_ATIME, self.atime);
        let (sets_mtime, mtime) = time(SETS_MTIME, self.mtime.or(self.size.map(|_| NewTime::Now)));
        let valid = self.mode.map_or(0, |_| SETS_MODE)
            | self.uid.map_or(0, |_| SETS_UID)
            | self.gid.map_or(0, |_| SETS_GID)
            | self.size.map_or(0, |_| SETS_SIZE);
        let sets_ctime = if self.default_layout.is_none() { SETS_CTIME } else { 0 };
        SetattrRecord {
            head,
            valid: (valid | sets_atime | sets_mtime | sets_ctime).into(),
            uid: self.uid.unwrap_or(0).into(),
            gid: self.gid.unwrap_or(0).into(),
            size: self.size.unwrap_or(0).into(),
            mtime: mtime.into(),
            atime: atime.into(),
            ctime: now.into(),
            mode: self.mode.unwrap_or(0).into(),
            bias: self.size.map_or(0, |_| DATA_MODIFIED).into(),
            ..SetattrRecord::default()
        }
    }
}

/// A file that is to be made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NewInode<'a> {
    /// The FID that the client has chosen.
    pub fid: Fid,
    /// Its kind and permissions, less the umask.
    pub mode: u32,
    /// The device that it stands for, if it is one.
    pub device: u32,
    /// What it points to, if it is a symbolic link.
    pub link_target: &'a [u8],
}

impl NewInode<'_> {
    fn is_symlink(&self) -> bool {
        self.mode & mode::KIND == mode::SYMLINK
    }

    fn checked_link_target(&self) -> Result<&[u8]> {
        match self.link_target {
            [] => Err(ENOENT),
            target if target.len() > MAX_LINK_TARGET => Err(ENAMETOOLONG),
            target if target.contains(&0) => Err(EINVAL),
            target => Ok(target),
        }
    }
}

/// A change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation<'a> {
    /// Changes attributes of a file.
    SetAttributes(Fid, AttributeChanges),
    /// Makes a file of any kind.
    Create(Place<'a>, NewInode<'a>),
    /// Gives a file another name.
    Link(Fid, Place<'a>),
    /// Removes a name.
    Unlink {
        /// The name.
        place: Place<'a>,
        /// The file that the client expects there, if it knows.
        child: Option<Fid>,
        /// Whether this is an `rmdir`.
        is_directory: bool,
    },
    /// Moves a file from the first place to the second, and unlinks what is there.
    Rename(Place<'a>, Place<'a>),
}

/// The segments of an `MDS_REINT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reint<'a> {
    /// Who asks.
    pub who: Credentials,
    /// When, by the client's clock, so that a replay sets the same times.
    pub time: i64,
    /// What for.
    pub operation: Operation<'a>,
}

impl<'a> Reint<'a> {
    /// Checks a request from a peer.
    pub fn decode(message: &'a Message) -> Result<Self> {
        let NameRecord { head, second, time, mode, .. } = message.field(0)?;
        let place = |directory, index| Place::decode(directory, message.segment(index)?);
        let (time, operation) = match head.operation.get() {
            SETATTR => {
                let record: SetattrRecord = message.field(0)?;
                if record.valid.get() & SETS_UNKNOWN != 0 {
                    return Err(EOPNOTSUPP);
                }
                let wish = message.segment(3).ok().filter(|layout| !layout.is_empty());
                let default_layout = wish.map(LayoutWish::decode).transpose()?;
                let changes =
                    AttributeChanges { default_layout, ..AttributeChanges::decode(&record) };
                (record.ctime, Operation::SetAttributes(head.fid, changes))
            }
            CREATE => {
                let record: CreateRecord = message.field(0)?;
                let (mode, device) = (record.masked_mode(), record.device.get() as u32);
                let mut new = NewInode { fid: record.child, mode, device, link_target: b"" };
                if new.is_symlink() {
                    new.link_target = string(message.segment(3)?)?;
                    new.checked_link_target()?;
                }
                (record.time, Operation::Create(place(head.fid, 2)?, new))
            }
            LINK => (time, Operation::Link(head.fid, place(second, 3)?)),
            UNLINK => {
                let is_directory = mode.get() & mode::KIND == mode::DIRECTORY;
                let (place, child) = (place(head.fid, 2)?, second.if_set());
                (time, Operation::Unlink { place, child, is_directory })
            }
            RENAME => (time, Operation::Rename(place(head.fid, 3)?, place(second, 4)?)),
            _ => return Err(EOPNOTSUPP),
        };
        Ok(Self { who: head.credentials(), time: time.get(), operation })
    }

    /// The segments as they travel.
    pub fn encode(&self) -> Result<Segments> {
        let head = |operation, fid| Head::new(operation, &self.who, fid);
        let names = |head, second, mode: u32, capabilities| {
            let (time, mode) = (self.time.into(), mode.into());
            let record = NameRecord { head, second, time, mode, ..NameRecord::default() };
            and_empty(Segments::of(&record)?, capabilities)
        };
        let and_name = |segments, place: &Place<'_>| and_string(segments, place.checked_name()?);
        let (segments, contexts) = match &self.operation {
            Operation::SetAttributes(fid, changes) => {
                let record = changes.encode(head(SETATTR, *fid), self.time);
                let wish =
                    changes.default_layout.map(|it| it.encode()).transpose()?.unwrap_or_default();
                (and_empty(Segments::of(&record)?, 2)?.and(&wish[..])?.and(b"")?, 0)
            }
            Operation::Create(place, new) => {
                let head = head(CREATE, place.directory);
                let mut record = CreateRecord::new(head, new.fid, self.time, new.mode);
                record.device.set(new.device.into());
                let named = and_name(Segments::of(&record)?.and(b"")?, place)?;
                match new.is_symlink() {
                    true => (and_string(named, new.checked_link_target()?)?, 4),
                    false => (named.and(b"")?, 4),
                }
            }
            Operation::Link(file, place) => {
                (and_name(names(head(LINK, *file), place.directory, 0, 2)?, place)?, 1)
            }
            Operation::Unlink { place, child, is_directory } => {
                let mode = if *is_directory { mode::DIRECTORY } else { 0 };
                let head = head(UNLINK, place.directory);
                (and_name(names(head, child.unwrap_or_default(), mode, 1)?, place)?, 1)
            }
            Operation::Rename(from, to) => {
                let record = names(head(RENAME, from.directory), to.directory, 0, 2)?;
                (and_name(and_name(record, from)?, to)?, 1)
            }
        };
        and_empty(segments.and(&NO_CANCELS)?, contexts)
    }

    /// The segment that lists the locks which the client gives back on the way.
    pub fn cancels_segment(&self) -> usize {
        match self.operation {
            Operation::Unlink { .. } => 3,
            Operation::Create(..) | Operation::Link(..) => 4,
            Operation::SetAttributes(..) | Operation::Rename(..) => 5,
        }
    }

    /// The reply, which describes `file` if that has been made or has had its attributes set.
    pub fn reply(&self, file: &Attributes) -> Result<Segments> {
        let (body, empty) = match self.operation {
            Operation::SetAttributes(..) => (InodeBody::describing(file), 4),
            Operation::Create(..) => (InodeBody::describing(file), 2),
            Operation::Link(..) => (InodeBody::default(), 0),
            Operation::Unlink { .. } | Operation::Rename(..) => (InodeBody::default(), 4),
        };
        and_empty(Segments::of(&body)?, empty)
    }
}

/// The segments of an `MDS_CLOSE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Close {
    /// The file.
    pub fid: Fid,
    /// What the target calls the open.
    pub handle: u64,
    /// Whether data has been written through it.
    pub is_modified: bool,
}

impl Close {
    /// Checks a request from a peer.
    pub fn decode(message: &Message) -> Result<Self> {
        let (open, record): (CloseHandle, SetattrRecord) = (message.field(0)?, message.field(1)?);
        let is_modified = record.bias.get() & DATA_MODIFIED != 0;
        Ok(Self { fid: record.head.fid, handle: open.handle.get(), is_modified })
    }

    /// The segments as they travel.
    pub fn encode(&self) -> Result<Segments> {
        let open = CloseHandle { handle: self.handle.into(), ..CloseHandle::default() };
        let head = Head { operation: SETATTR.into(), fid: self.fid, ..Head::default() };
        let bias = if self.is_modified { DATA_MODIFIED } else { 0 }.into();
        Segments::of(&open)?
            .and(&SetattrRecord { head, bias, ..SetattrRecord::default() })?
            .and(b"")
    }

    /// The reply.
    pub fn reply() -> Result<Segments> {
        and_empty(Segments::of(&InodeBody::default())?, 4)
    }
}
