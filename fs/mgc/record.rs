// SPDX-License-Identifier: GPL-2.0

//! The records of a configuration log. Each is a command that sets up a client's devices.

use libcfs::prelude::*;
use lnet::{layouts, Nid};
use zerocopy::{
    little_endian::{I32, I64, U32, U64},
    FromBytes, IntoBytes,
};

/// What a record says. The first argument is a device, or empty.
pub mod command {
    /// Makes the device: its kind, and a UUID.
    pub const ATTACH: u32 = 0xc_f001;
    /// Starts it: a [`Description`](super::Description), or a target's UUID and its node.
    pub const SETUP: u32 = 0xc_f003;
    /// Gives a node the record's NID: the node, and the NID if it is a large one.
    pub const ADD_NID: u32 = 0xc_f005;
    /// Names what a mount uses: the log, and the devices for data and for metadata.
    pub const PROFILE: u32 = 0xc_f007;
    /// Adds a failover node: the node.
    pub const ADD_NODE: u32 = 0xc_f00b;
    /// Takes one away: the node.
    pub const REMOVE_NODE: u32 = 0xc_f00c;
    /// Adds an object target: its UUID, index and generation.
    pub const ADD_OST: u32 = 0xc_f00d;
    /// Takes one away: the same.
    pub const REMOVE_OST: u32 = 0xc_f00e;
    /// Sets parameters: `KIND.NAME=VALUE` in each argument.
    pub const PARAMETER: u32 = 0xc_f00f;
    /// Starts or ends a step: a [`Marker`](super::Marker).
    pub const MARKER: u32 = 0xc_f010;
    /// Adds an object target that is out of service.
    pub const ADD_INACTIVE_OST: u32 = 0xc_e013;
    /// Adds a metadata target: as for an object target, and then its client's UUID.
    pub const ADD_MDT: u32 = 0xc_f014;
    /// Takes one away: the same.
    pub const REMOVE_MDT: u32 = 0xc_f015;
}

const VERSION: u32 = 0x1cf6_0001;
const MAX_ARGUMENTS: usize = 8;
const ALIGNMENT: usize = 8;

layouts! {
    /// The lengths of the arguments follow, and then those.
    struct Head {
        version: U32,
        command: U32,
        number_and_flags: [U32; 2],
        nid: U64,
        unused: U32,
        count: U32,
    }

    /// One end of a step. Commands outside of a step do not count.
    pub struct Marker {
        step: U32,
        flags: U32,
        release_and_times: [U64; 3],
        subject: [u8; 64],
        comment: [u8; 64],
    }

    /// Sets up the device that stands for all targets of one kind.
    pub struct Description {
        target_count: U32,
        magic: U32,
        stripe_count: I32,
        pattern: U32,
        stripe_size: U64,
        first_target: I64,
        unused: [U32; 4],
        uuid: [u8; 40],
    }
}

/// As much of `text` as fits before a NUL.
fn padded<const LEN: usize>(text: &str) -> [u8; LEN] {
    let mut bytes = [0; LEN];
    bytes.iter_mut().take(LEN - 1).zip(text.bytes()).for_each(|(to, byte)| *to = byte);
    bytes
}

impl Marker {
    /// The step starts here.
    pub const START: u32 = 0x1;
    /// It ends here.
    pub const END: u32 = 0x2;
    /// It has been withdrawn.
    pub const SKIP: u32 = 0x4;
    /// Its target is out of service.
    pub const EXCLUDE: u32 = 0x10;

    /// One end of step number `step`, which concerns the device or target `subject`.
    pub fn new(step: u32, flags: u32, subject: &str) -> Self {
        Self { step: step.into(), flags: flags.into(), subject: padded(subject), ..Self::default() }
    }

    pub(crate) fn has(&self, flag: u32) -> bool {
        self.flags.get() & flag != 0
    }
}

impl Description {
    const OBJECTS: u32 = 0xb0cc_de5c;

    /// For the metadata targets.
    pub fn of_metadata(uuid: &str) -> Self {
        Self { uuid: padded(uuid), ..Self::default() }
    }

    /// For the object targets, which new files use in turn.
    pub fn of_objects(uuid: &str, stripe_count: i32, stripe_size: u64) -> Self {
        Self {
            magic: Self::OBJECTS.into(),
            stripe_count: stripe_count.into(),
            pattern: 1.into(),
            stripe_size: stripe_size.into(),
            first_target: (-1).into(),
            ..Self::of_metadata(uuid)
        }
    }

    /// The count and the size of stripes, if `argument` describes the object targets.
    pub(crate) fn striping_in(argument: &[u8]) -> Option<(i32, u64)> {
        let (this, _) = Self::read_from_prefix(argument).ok()?;
        (this.magic == Self::OBJECTS).then_some((this.stripe_count.get(), this.stripe_size.get()))
    }
}

/// One command.
pub struct Record<'a> {
    /// One of [`command`], or one that we pass over.
    pub command: u32,
    /// For [`command::ADD_NID`], unless the NID is a large one.
    pub nid: Option<Nid>,
    arguments: [&'a [u8]; MAX_ARGUMENTS],
}

impl<'a> Record<'a> {
    /// Checks the contents of a record from a peer.
    pub fn decode(contents: &'a [u8]) -> Result<Self> {
        let (head, rest) = Head::read_from_prefix(contents).or(Err(EPROTO))?;
        let count = head.count.get() as usize;
        if head.version != VERSION || count > MAX_ARGUMENTS {
            return Err(EPROTO);
        }
        let (lengths, _) = <[U32]>::ref_from_prefix_with_elems(rest, count).or(Err(EPROTO))?;
        let (mut arguments, mut end) = ([&[][..]; MAX_ARGUMENTS], size_of_val(lengths));
        for (argument, len) in arguments.iter_mut().zip(lengths) {
            let start = end.next_multiple_of(ALIGNMENT);
            end = start + len.get() as usize;
            *argument = rest.get(start..end).ok_or(EPROTO)?;
        }
        let nid = Some(head.nid.get()).filter(|&raw| raw != 0).map(Nid::from_raw);
        Ok(Self { command: head.command.get(), nid, arguments })
    }

    /// The contents of a record.
    pub fn encode(command: u32, nid: Option<Nid>, arguments: &[Argument<'_>]) -> Result<Vec<u8>> {
        let head = Head {
            version: VERSION.into(),
            command: command.into(),
            nid: nid.map_or(0, Nid::raw).into(),
            count: (arguments.len() as u32).into(),
            ..Head::default()
        };
        let mut bytes = Vec::from_slice(head.as_bytes())?;
        for argument in arguments {
            bytes.extend_from_slice(&(argument.len() as u32).to_le_bytes())?;
        }
        bytes.resize(bytes.len().next_multiple_of(ALIGNMENT), 0)?;
        for argument in arguments {
            let end = bytes.len() + argument.len().next_multiple_of(ALIGNMENT);
            bytes.extend_from_slice(argument.bytes())?;
            bytes.resize(end, 0)?;
        }
        Ok(bytes)
    }

    /// Argument `index`, which is empty if there are fewer.
    pub fn argument(&self, index: usize) -> &'a [u8] {
        self.arguments.get(index).copied().unwrap_or_default()
    }

    /// The same as text.
    pub fn word(&self, index: usize) -> Result<&'a str> {
        let text = self.argument(index).split(|&byte| byte == 0).next().unwrap_or_default();
        core::str::from_utf8(text).or(Err(EPROTO))
    }

    /// The arguments behind the device that are text.
    pub fn words(&self) -> impl Iterator<Item = &'a str> + '_ {
        (1..MAX_ARGUMENTS).filter_map(|index| self.word(index).ok())
    }
}

/// An argument of a record that is being written.
pub enum Argument<'a> {
    /// Text, which gets a NUL.
    Word(&'a str),
    /// A structure, or nothing.
    Bytes(&'a [u8]),
}

impl Argument<'_> {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Word(text) => text.as_bytes(),
            Self::Bytes(bytes) => bytes,
        }
    }

    fn len(&self) -> usize {
        self.bytes().len() + usize::from(matches!(self, Self::Word(_)))
    }
}
