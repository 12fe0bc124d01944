// SPDX-License-Identifier: GPL-2.0

//! Lustre's log, as it travels: a header that says which records are in force, and chunks of
//! numbered records. No record crosses the end of a chunk.

use libcfs::prelude::*;
use lnet::layouts;
use ptlrpc::Channel;
use zerocopy::{
    little_endian::{U32, U64},
    FromBytes, IntoBytes,
};

/// The service of a management target.
pub const REQUESTS: Channel = Channel { request_portal: 26, reply_portal: 25 };
/// The UUID of every management target.
pub const TARGET: &str = "MGS";
/// What follows a file system's name in that of the log for its clients.
pub const CLIENT_SUFFIX: &str = "-client";

/// The length of the header, and of each chunk behind it.
pub const CHUNK: usize = 8192;
/// The highest number of a record. They count from 1, as the header is number 0.
pub const LAST_INDEX: u32 = ((CHUNK - size_of::<Header>() - size_of::<Tail>()) * 8 - 1) as u32;
/// What a record takes besides its contents.
pub const FRAMING: usize = size_of::<Head>() + size_of::<Tail>();

/// The kind of record that fills the rest of a chunk.
pub const PADDING: u32 = 0x1060_0000;
/// The kind that holds a [`Record`](crate::record::Record).
pub const CONFIGURATION: u32 = 0x1062_0000;
const HEADER: u32 = 0x1064_5539;

/// The log holds records, and not the names of other logs.
const PLAIN: u32 = 4;

layouts! {
    /// Says which log is meant and where in it, in all requests and in most replies.
    pub struct Cursor {
        /// The log.
        pub log: [U64; 2],
        generation: U32,
        context: U32,
        flags: U32,
        /// The record that is wanted.
        pub wanted: U32,
        /// The last record that has been sent.
        pub reached: U32,
        len: U32,
        /// Where that record ends, counting the header.
        pub offset: U64,
    }

    struct Head {
        len: U32,
        index: U32,
        kind: U32,
        id: U32,
    }

    struct Tail {
        len: U32,
        index: U32,
    }

    /// A bitmap and a tail fill the rest of its chunk.
    struct Header {
        head: Head,
        created: U64,
        count: U32,
        bitmap_offset: U32,
        record_len: U32,
        flags: U32,
        catalog_index: U32,
        owner: [u8; 44],
    }
}

impl Cursor {
    /// The start of the log that the reply to an open, `self`, names.
    pub(crate) fn rewound(self) -> Self {
        let (len, offset) = ((CHUNK as u32).into(), (CHUNK as u64).into());
        Self { flags: PLAIN.into(), wanted: 0.into(), reached: 0.into(), len, offset, ..self }
    }
}

/// One record.
pub struct Entry<'a> {
    /// Its number.
    pub index: u32,
    /// Its kind.
    pub kind: u32,
    /// Its contents, whose length is a multiple of 8.
    pub contents: &'a [u8],
}

impl<'a> Entry<'a> {
    /// The records that `chunk` starts with.
    pub fn all_in(mut chunk: &'a [u8]) -> impl Iterator<Item = Self> {
        core::iter::from_fn(move || {
            let (head, _) = Head::read_from_prefix(chunk).ok()?;
            let (record, rest) = chunk.split_at_checked(head.len.get() as usize)?;
            let contents = record.get(size_of::<Head>()..)?;
            let (contents, _) = Tail::read_from_suffix(contents).ok()?;
            chunk = rest;
            Some(Self { index: head.index.get(), kind: head.kind.get(), contents })
        })
    }

    /// Appends the record to `bytes`.
    pub fn encode(&self, bytes: &mut Vec<u8>) -> Result {
        let (len, index) = (((FRAMING + self.contents.len()) as u32).into(), self.index.into());
        let head = Head { len, index, kind: self.kind.into(), id: 0.into() };
        let tail = Tail { len, index };
        let parts = [head.as_bytes(), self.contents, tail.as_bytes()];
        parts.iter().try_for_each(|part| bytes.extend_from_slice(part))
    }
}

/// The header of a log whose last record is number `last`.
pub fn encode_header(last: u32, in_force: impl Iterator<Item = u32>) -> Result<Vec<u8>> {
    let (mut bytes, len, mut count) = (Vec::filled(0u8, CHUNK)?, U32::new(CHUNK as u32), 0);
    let (header, rest) = Header::mut_from_prefix(&mut bytes).or(Err(EINVAL))?;
    let (bitmap, tail) = Tail::mut_from_suffix(rest).or(Err(EINVAL))?;
    for index in core::iter::once(0).chain(in_force) {
        *bitmap.get_mut(index as usize / 8).ok_or(ERANGE)? |= 1 << (index % 8);
        count += 1;
    }
    header.head = Head { len, kind: HEADER.into(), ..Head::default() };
    header.bitmap_offset.set(size_of::<Header>() as u32);
    (header.count, header.flags) = (count.into(), PLAIN.into());
    *tail = Tail { len, index: last.into() };
    Ok(bytes)
}

/// The numbers of the records that are in force by `header`, in order.
pub fn decode_header(header: &[u8]) -> Result<impl Iterator<Item = u32> + Send + '_> {
    let (fields, _) = Header::read_from_prefix(header).or(Err(EPROTO))?;
    if fields.head.kind != HEADER || fields.head.len != CHUNK as u32 {
        return Err(EPROTO);
    }
    let bitmap = header.get(fields.bitmap_offset.get() as usize..CHUNK - size_of::<Tail>());
    let bits = |(byte, first): (&u8, u32)| {
        let byte = *byte;
        (0..8).filter(move |bit| byte & (1 << bit) != 0).map(move |bit| first + bit)
    };
    Ok(bitmap.ok_or(EPROTO)?.iter().zip((0..).step_by(8)).flat_map(bits).filter(|&it| it > 0))
}
