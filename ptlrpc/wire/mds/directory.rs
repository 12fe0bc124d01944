// SPDX-License-Identifier: GPL-2.0

//! Reading a directory: pages of entries, in the order of the hashes of their names.

use super::{attributes::VALID_FID, mode, Credentials, Fid, InodeBody};
use crate::wire::{Message, Segments};
use libcfs::{
    payload::{Page, Payload, PAGE_SIZE},
    prelude::*,
};
use lnet::{layouts, MAX_PAYLOAD};
use zerocopy::{
    little_endian::{U16, U32, U64},
    FromBytes, IntoBytes,
};

/// The position behind the last entry.
const END: u64 = u64::MAX - 1;

const PAGE_IS_EMPTY: u32 = 1;
/// The next page starts with the hash that this one ends with.
const PAGE_ENDS_IN_COLLISION: u32 = 2;

const HAS_FID: u32 = 1;
const HAS_KIND: u32 = 2;
const HAS_LONG_HASH: u32 = 4;

layouts! {
    struct PageHeader {
        start: U64,
        end: U64,
        flags: U32,
        padding: U32,
    }

    /// Followed by the name and the kind.
    struct EntryHeader {
        fid: Fid,
        hash: U64,
        /// The distance to the next, or 0 in the last of a page.
        len: U16,
        name_len: U16,
        contents: U32,
    }
}

/// The segments of an `MDS_READPAGE`. Its reply is an empty [`InodeBody`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReadRequest {
    /// Who asks.
    pub who: Credentials,
    /// The directory.
    pub directory: Fid,
    /// The lowest hash that is wanted.
    pub from: u64,
    /// The room for the answer: at least a page, and no more than fit one transfer.
    pub pages: usize,
}

impl ReadRequest {
    /// The most pages in one answer.
    pub const MAX_PAGES: usize = MAX_PAYLOAD / PAGE_SIZE;

    /// Checks a request from a peer.
    pub fn decode(message: &Message) -> Result<Self> {
        let body: InodeBody = message.field(0)?;
        let pages = (body.links.get() as usize / PAGE_SIZE).min(Self::MAX_PAGES);
        let (who, directory, from) = (body.credentials(), body.fid, body.size.get());
        (pages > 0).then_some(Self { who, directory, from, pages }).ok_or(EPROTO)
    }

    /// The segments as they travel, in fields that otherwise mean something else.
    pub fn encode(&self) -> Result<Segments> {
        if !(1..=Self::MAX_PAGES).contains(&self.pages) {
            return Err(EINVAL);
        }
        let mut body = InodeBody::request(&self.who, self.directory, VALID_FID);
        body.size.set(self.from);
        body.links.set((self.pages * PAGE_SIZE) as u32);
        body.mode.set(HAS_FID | HAS_KIND);
        Segments::of(&body)?.and(b"")
    }
}

/// A name in a directory.
#[derive(Debug, PartialEq)]
pub struct Entry {
    /// Its position.
    pub hash: u64,
    /// The file.
    pub fid: Fid,
    /// The file's kind, such as [`mode::REGULAR`], or 0 if the target does not say.
    pub kind: u32,
    /// The name.
    pub name: Vec<u8>,
}

/// Where an entry's kind is, from the start of its name.
fn kind_offset(name_len: usize) -> usize {
    name_len.next_multiple_of(size_of::<U16>())
}

impl Entry {
    /// Lustre counts a byte to end the name with, although the kind may start there.
    fn packed_len(&self) -> usize {
        let name_and_kind = kind_offset(self.name.len() + 1) + size_of::<U16>();
        (size_of::<EntryHeader>() + name_and_kind).next_multiple_of(8)
    }

    fn pack(&self, room: &mut [u8]) -> Option<()> {
        let header = EntryHeader {
            fid: self.fid,
            hash: self.hash.into(),
            len: (room.len() as u16).into(),
            name_len: (self.name.len() as u16).into(),
            contents: (HAS_FID | HAS_KIND | HAS_LONG_HASH).into(),
        };
        let (start, rest) = room.split_at_mut_checked(size_of::<EntryHeader>())?;
        start.copy_from_slice(header.as_bytes());
        rest.get_mut(..self.name.len())?.copy_from_slice(&self.name);
        let kind = U16::new(self.kind as u16);
        kind.write_to_prefix(rest.get_mut(kind_offset(self.name.len())..)?).ok()
    }

    /// Also returns the distance to the next.
    fn unpack(bytes: &[u8]) -> Result<(Self, usize)> {
        let (header, rest) = EntryHeader::read_from_prefix(bytes).or(Err(EPROTO))?;
        let name = rest.get(..header.name_len.get().into()).ok_or(EPROTO)?;
        let kind =
            rest.get(kind_offset(name.len())..).and_then(|it| U16::read_from_prefix(it).ok());
        let kind = kind.filter(|_| header.contents.get() & HAS_KIND != 0);
        let kind = kind.map_or(0, |(kind, _)| u32::from(kind.get()) & mode::KIND);
        let len = usize::from(header.len.get());
        if len != 0 && len < size_of::<EntryHeader>() + name.len() {
            return Err(EPROTO);
        }
        let (hash, fid, name) = (header.hash.get(), header.fid, Vec::from_slice(name)?);
        Ok((Self { hash, fid, kind, name }, len))
    }
}

/// Packs as many of `entries` as `request` has room for.
pub fn pack(
    request: &ReadRequest,
    entries: &mut dyn Iterator<Item = Result<Entry>>,
) -> Result<Payload> {
    let (mut pages, mut start) = (Vec::new(), request.from);
    let mut next = entries.next().transpose()?;
    while pages.is_empty() || (next.is_some() && pages.len() < request.pages) {
        let mut page = Page::zeroed()?;
        let (bytes, mut offset, mut last) = (page.bytes_mut()?, size_of::<PageHeader>(), None);
        while let Some(entry) = next.take_if(|entry| offset + entry.packed_len() <= PAGE_SIZE) {
            entry.pack(&mut bytes[offset..][..entry.packed_len()]).ok_or(EIO)?;
            last = Some((offset, entry.hash));
            offset += entry.packed_len();
            next = entries.next().transpose()?;
        }
        let end = next.as_ref().map_or(END, |entry| entry.hash);
        let flags = match last {
            None => PAGE_IS_EMPTY,
            Some((offset, hash)) => {
                EntryHeader::mut_from_prefix(&mut bytes[offset..]).or(Err(EIO))?.0.len.set(0);
                if hash == end {
                    PAGE_ENDS_IN_COLLISION
                } else {
                    0
                }
            }
        };
        let header = PageHeader {
            start: start.into(),
            end: end.into(),
            flags: flags.into(),
            padding: 0.into(),
        };
        header.write_to_prefix(bytes).or(Err(EIO))?;
        pages.push(page)?;
        start = end;
    }
    Payload::from_pages(pages)
}

/// A part of a directory.
#[derive(Debug, Default, PartialEq)]
pub struct Listing {
    /// Its entries.
    pub entries: Vec<Entry>,
    /// Where to read on, unless this is the end.
    pub next: Option<u64>,
}

impl Listing {
    /// Checks pages from a peer.
    pub fn unpack(pages: &[u8]) -> Result<Self> {
        let (mut entries, mut end) = (Vec::new(), None);
        for page in pages.chunks(PAGE_SIZE) {
            let (header, body) = PageHeader::read_from_prefix(page).or(Err(EPROTO))?;
            let mut rest = Some(body).filter(|_| header.flags.get() & PAGE_IS_EMPTY == 0);
            while let Some(bytes) = rest {
                let (entry, len) = Entry::unpack(bytes)?;
                rest = (len > 0).then(|| bytes.get(len..).ok_or(EPROTO)).transpose()?;
                // Lustre leaves entries without a name as filling.
                if !entry.name.is_empty() {
                    entries.push(entry)?;
                }
            }
            end = Some(header.end.get());
        }
        Ok(Self { entries, next: Some(end.ok_or(EPROTO)?).filter(|&end| end != END) })
    }
}
