// SPDX-License-Identifier: GPL-2.0

//! The operations that travel in a lock request, behind the segment that describes the lock.

use super::{
    and_empty, and_string,
    attributes::{VALID_BASICS, VALID_LAYOUT},
    layout,
    reint::{self, CreateRecord, Head},
    Attributes, Credentials, Fid, InodeBody, Place,
};
use crate::wire::{Message, Segments};
use libcfs::prelude::*;
use zerocopy::{little_endian::U64, FromBytes};

const OPEN: u64 = 0x1;
const OPEN_OR_CREATE: u64 = 0x3;
const GETATTR: u64 = 0x8;
const LOOKUP: u64 = 0x10;
const LAYOUT_INTENT: u64 = 0x400;

/// Segments of an open.
const RECORD: usize = 2;
const LAYOUT: usize = 6;
/// What Lustre's clients set aside for a layout at first.
const LAYOUT_ROOM: [u8; 128] = [0; 128];
/// No data of the file comes with the reply to an open.
const NO_INLINE_DATA: [u8; 16] = [0; 16];

/// The flags of an open.
pub mod flags {
    /// For reading.
    pub const READ: u64 = 0o1;
    /// For writing.
    pub const WRITE: u64 = 0o2;
    /// For running.
    pub const EXECUTE: u64 = 0o4;
    /// Makes the file if there is none.
    pub const CREATE: u64 = 0o100;
    /// And fails if there is one.
    pub const EXCLUSIVE: u64 = 0o200;
    /// The client is about to truncate it.
    pub const TRUNCATE: u64 = 0o1000;
    /// It has to be a directory.
    pub const DIRECTORY: u64 = 0o200_000;
    /// It is not to be given a layout yet.
    pub const WITHOUT_LAYOUT: u64 = 0o100_000_000;
    /// Its owner may open it whatever its mode, as the client has checked that.
    pub const AS_OWNER: u64 = 0o200_000_000;
    /// The client says which layout it wants, and the open fails if the file has one.
    pub const OWN_LAYOUT: u64 = 0o10_000_000_000;
    /// What only Lustre's targets do: given objects, a file without a name, and a lease.
    pub const SPECIAL: u64 = 0o20_000_000_000 | 0o400_000_000_000 | 0o1_000_000_000_000;

    pub(super) const BY_FID: u64 = 0o40_000_000;
}

/// How far an intent has got, and with which status. It travels in the description of the lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome(pub [u64; 2]);

impl Outcome {
    const LOOKED_UP: u64 = 0x3;
    const ABSENT: u64 = 0x4;
    const PRESENT: u64 = 0x8;
    const MADE: u64 = 0x10;
    const OPEN: u64 = 0x20;

    /// The file is there.
    pub const FOUND: Self = Self([Self::LOOKED_UP | Self::PRESENT, 0]);
    /// It was there, and is open.
    pub const OPENED: Self = Self([Self::LOOKED_UP | Self::PRESENT | Self::OPEN, 0]);
    /// It has been made, and is open.
    pub const CREATED: Self = Self([Self::LOOKED_UP | Self::ABSENT | Self::MADE | Self::OPEN, 0]);

    /// It has failed with `error`.
    pub fn failure(error: Error) -> Self {
        match error {
            ENOENT => Self([Self::LOOKED_UP | Self::ABSENT, 0]),
            _ => Self([Self::LOOKED_UP, i64::from(error.status()) as u64]),
        }
    }

    /// Itself, or its error.
    pub fn check(self) -> Result<Self> {
        Error::check(self.0[1] as i32)?;
        (self.0[0] & Self::ABSENT == 0 || self.has_created()).then_some(self).ok_or(ENOENT)
    }

    /// Whether the file has been made.
    pub fn has_created(self) -> bool {
        self.0[0] & Self::MADE != 0
    }

    /// Whether it is open. Lustre opens no symbolic link or device, and only describes it.
    pub fn has_opened(self) -> bool {
        self.0[0] & Self::OPEN != 0
    }
}

/// Names a file either way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject<'a> {
    /// By its FID.
    Fid(Fid),
    /// By its name.
    Name(Place<'a>),
}

impl<'a> Subject<'a> {
    pub(super) fn decode(body: &InodeBody, name: &'a [u8]) -> Result<Self> {
        match name {
            [] | [0] => Ok(Self::Fid(body.second_fid.if_set().unwrap_or(body.fid))),
            _ => Place::decode(body.fid, name).map(Self::Name),
        }
    }
}

/// Asks for a file's attributes, and a lock to keep them under.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lookup<'a> {
    /// Who asks.
    pub who: Credentials,
    /// The file.
    pub subject: Subject<'a>,
    /// Whether the lock is to cover more than its name, owners and mode.
    pub wants_all: bool,
}

impl Lookup<'_> {
    /// Appends it to the segment of its lock.
    pub fn encode(&self, lock: Segments) -> Result<Segments> {
        let (fid, child, name) = match self.subject {
            Subject::Fid(fid) => (fid, fid, &b""[..]),
            Subject::Name(place) => (place.directory, Fid::default(), place.checked_name()?),
        };
        let mut body = InodeBody::request(&self.who, fid, VALID_BASICS | VALID_LAYOUT);
        (body.second_fid, body.extra_len) = (child, (LAYOUT_ROOM.len() as u32).into());
        let intent = U64::new(if self.wants_all { GETATTR } else { LOOKUP });
        and_string(lock.and(&intent)?.and(&body)?.and(b"")?, name)
    }

    /// Appends the reply to the segment of its lock. A failure has no `file`.
    pub fn reply(lock: Segments, file: Option<&Attributes>, layout: &[u8]) -> Result<Segments> {
        and_empty(file.map(InodeBody::describing).unwrap_or_default().and_layout(lock, layout)?, 5)
    }
}

/// Opens a file, and perhaps makes it first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Open<'a> {
    /// Who asks.
    pub who: Credentials,
    /// When, by the client's clock.
    pub time: i64,
    /// The file's name, unless it is opened by its FID.
    pub place: Option<Place<'a>>,
    /// Its FID, or the one to give it. In a replay, the one that it turned out to have.
    pub fid: Fid,
    /// Some [`flags`].
    pub flags: u64,
    /// The mode to give it, less the umask.
    pub mode: u32,
    /// In a replay, what the target called the open.
    pub earlier_handle: u64,
    /// In a replay, the layout that the file had, if any. Otherwise, with [`flags::OWN_LAYOUT`], a
    /// [`LayoutWish`](super::LayoutWish).
    pub earlier_layout: &'a [u8],
}

impl<'a> Open<'a> {
    /// Whether it has any of `flags`.
    pub fn has(&self, flags: u64) -> bool {
        self.flags & flags != 0
    }

    fn decode(message: &'a Message) -> Result<Self> {
        let (record, name): (CreateRecord, _) = (message.field(RECORD)?, message.segment(5)?);
        let is_by_fid = record.flags.get() & flags::BY_FID != 0 || name.len() <= 1;
        let layout = message.segment(LAYOUT)?;
        Ok(Self {
            who: record.head.credentials(),
            time: record.time.get(),
            place: (!is_by_fid).then(|| Place::decode(record.head.fid, name)).transpose()?,
            fid: record.child,
            flags: record.flags.get() & !flags::BY_FID,
            mode: record.masked_mode(),
            earlier_handle: record.earlier_handle.get(),
            earlier_layout: if layout.iter().all(|&byte| byte == 0) { &[] } else { layout },
        })
    }

    /// Appends it to the segment of its lock, as it is sent for the first time.
    pub fn encode(&self, lock: Segments) -> Result<Segments> {
        let (directory, name, by_fid) = match self.place {
            Some(place) => (place.directory, place.checked_name()?, 0),
            None => (self.fid, &b""[..], flags::BY_FID),
        };
        let head = Head::new(reint::OPEN, &self.who, directory);
        let mut record = CreateRecord::new(head, self.fid, self.time, self.mode);
        record.flags.set(self.flags | by_fid);
        let intent = U64::new(if self.has(flags::CREATE) { OPEN_OR_CREATE } else { OPEN });
        let named = and_string(and_empty(lock.and(&intent)?.and(&record)?, 2)?, name)?;
        let layout = if self.has(flags::OWN_LAYOUT) { self.earlier_layout } else { &LAYOUT_ROOM };
        and_empty(named.and(layout)?, 4)
    }

    /// Appends the reply to the segment of its lock: the file and its handle, unless it has failed.
    pub fn reply(
        lock: Segments,
        opened: Option<(&Attributes, u64)>,
        layout: &[u8],
    ) -> Result<Segments> {
        let mut body = opened.map(|(file, _)| InodeBody::describing(file)).unwrap_or_default();
        body.handle.set(opened.map_or(0, |(_, handle)| handle));
        and_empty(and_empty(body.and_layout(lock, layout)?, 3)?.and(&NO_INLINE_DATA)?, 3)
    }

    /// The handle in such a reply.
    pub fn handle_in(reply: &Segments) -> Result<u64> {
        let body = InodeBody::read_from_bytes(reply.iter().nth(1).ok_or(EINVAL)?);
        Ok(body.or(Err(EINVAL))?.handle.get())
    }

    /// Puts the FID, the handle and the layout that `reply` has into the `request` that it answers.
    /// Without memory a long layout is cut short, for which the target refuses the replay.
    pub fn prepare_replay(request: &mut Segments, reply: &Message) -> Result {
        let (body, layout) = InodeBody::with_layout(reply, 1)?;
        let record = request.segment_mut(RECORD).ok_or(EINVAL)?;
        let record = CreateRecord::mut_from_bytes(record).or(Err(EINVAL))?;
        (record.child, record.earlier_handle) = (body.fid, body.handle);
        let room = request.segment_mut(LAYOUT).ok_or(EINVAL)?;
        room.iter_mut().zip(layout).for_each(|(place, &byte)| *place = byte);
        if room.len() < layout.len() {
            let mut all = request.iter().enumerate();
            let enlarged = all.try_fold(Segments::default(), |so_far, (index, segment)| {
                so_far.and(if index == LAYOUT { layout } else { segment })
            });
            drop(all);
            *request = enlarged?;
        }
        request.segment_mut(LAYOUT).map(layout::adapt_to_replay).ok_or(EINVAL)
    }
}

/// Appends a request for the layout of a file to the segment of its lock.
pub fn ask_for_layout(lock: Segments) -> Result<Segments> {
    // Lustre's `layout_intent`, whose zeros mean that no component is to be made.
    let access = [0u8; 24];
    lock.and(&U64::new(LAYOUT_INTENT))?.and(&access)?.and(b"")
}

/// What a lock request asks to have done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent<'a> {
    /// A lookup or a getattr.
    Lookup(Lookup<'a>),
    /// An open.
    Open(Open<'a>),
    /// A request for the layout of the file that the lock is on. That follows the lock in the reply.
    Layout,
}

impl<'a> Intent<'a> {
    /// Checks a request from a peer.
    pub fn decode(message: &'a Message) -> Result<Self> {
        let wants_all = match message.field::<U64>(1)?.get() {
            OPEN | OPEN_OR_CREATE => return Open::decode(message).map(Self::Open),
            LAYOUT_INTENT => return Ok(Self::Layout),
            GETATTR => true,
            LOOKUP => false,
            _ => return Err(EOPNOTSUPP),
        };
        let (body, name): (InodeBody, _) = (message.field(2)?, message.segment(4)?);
        let subject = Subject::decode(&body, name)?;
        Ok(Self::Lookup(Lookup { who: body.credentials(), subject, wants_all }))
    }
}
