// SPDX-License-Identifier: GPL-2.0

//! The tables that every target's store has. `Documentation/disk-format.md` describes them.

use libcfs::prelude::*;
use lnet::{layouts, wire::RawNid, Nid};
use obdclass::{Handle, Uuid};
use osd::{Store, Table};
use ptlrpc::{wire::Segments, Absence, ClientRecord, Response, SavedReply};
use zerocopy::{
    little_endian::{I32, U32, U64},
    FromBytes, IntoBytes,
};

/// One record, with an empty key.
pub(crate) const HEADER: Table = Table(0);
/// `last_rcvd`: the clients, by their UUIDs.
pub(crate) const CLIENTS: Table = Table(1);
/// `reply_data`: the replies, by export and tag.
pub(crate) const REPLIES: Table = Table(2);
/// The transno of each object's latest change.
pub(crate) const VERSIONS: Table = Table(3);
/// The first table that is a backend's own.
pub const FIRST_OWN_TABLE: u8 = 16;

/// The version of these tables and of the backends'.
pub const FORMAT: u32 = 1;

const PINGLESS: u32 = 1;
const ABSENT: u32 = 2;

layouts! {
    /// What a store says of its target.
    pub struct Header {
        /// [`FORMAT`], when it was last started.
        pub format: U32,
        /// How often it has been started, and has [used up](crate::Storage) a start's transnos.
        pub instance: U32,
        uuid: [u8; Uuid::WIRE_LEN],
        /// The kind of target, padded with zeros.
        pub(crate) kind: [u8; 17],
    }

    /// Followed by the NID, if that is a large one.
    struct RawClient {
        export: U64,
        import: U64,
        nid: U64,
        incarnation: U64,
        first_missed: U64,
        absent_since: U64,
        flags: U32,
    }

    /// Followed by the reply's segments, each behind its length.
    struct RawReply {
        xid: U64,
        transno: U64,
        versions: [U64; 4],
        status: I32,
    }
}

impl Header {
    pub(crate) fn new(uuid: Uuid, kind: &str) -> Self {
        let mut header = Self { format: FORMAT.into(), uuid: *uuid.encode(), ..Self::default() };
        header.kind.iter_mut().zip(kind.bytes()).for_each(|(place, byte)| *place = byte);
        header
    }

    /// That of `store`, unless no target has been started on it. Only its format can be relied on
    /// if that is newer than ours.
    pub fn read(store: &Store) -> Result<Option<Self>> {
        let decode = |bytes: Vec<u8>| Self::read_from_prefix(&bytes).map(|it| it.0).or(Err(EIO));
        store.get(HEADER, b"")?.map(decode).transpose()
    }

    /// The target.
    pub fn uuid(&self) -> Result<Uuid> {
        Uuid::decode(&self.uuid).or(Err(EIO))
    }
}

pub(crate) fn encode_client(record: &ClientRecord) -> Result<Vec<u8>> {
    let Absence { first_missed, since } =
        record.absence.unwrap_or(Absence { first_missed: 0, since: 0 });
    let flag = |is_set, flag| if is_set { flag } else { 0 };
    let raw = RawClient {
        export: record.export.0.into(),
        import: record.import.0.into(),
        nid: record.nid.raw().into(),
        incarnation: record.incarnation.into(),
        first_missed: first_missed.into(),
        absent_since: since.into(),
        flags: (flag(record.is_pingless, PINGLESS) | flag(record.absence.is_some(), ABSENT)).into(),
    };
    let mut bytes = Vec::from_slice(raw.as_bytes())?;
    if record.nid.is_large() {
        bytes.extend_from_slice(RawNid::new(record.nid).as_bytes())?;
    }
    Ok(bytes)
}

pub(crate) fn decode_client(key: &[u8], value: &[u8]) -> Result<ClientRecord> {
    let (raw, rest) = RawClient::read_from_prefix(value).or(Err(EIO))?;
    let nid = match rest {
        [] => Nid::from_raw(raw.nid.get()),
        large => RawNid::read_from_bytes(large).ok().and_then(|it| it.decode().ok()).ok_or(EIO)?,
    };
    let absence = Absence { first_missed: raw.first_missed.get(), since: raw.absent_since.get() };
    Ok(ClientRecord {
        client: Uuid::decode(key).or(Err(EIO))?,
        export: Handle(raw.export.get()),
        import: Handle(raw.import.get()),
        nid,
        incarnation: raw.incarnation.get(),
        is_pingless: raw.flags.get() & PINGLESS != 0,
        absence: (raw.flags.get() & ABSENT != 0).then_some(absence),
    })
}

/// The clients in `store`.
pub fn clients(store: &Store) -> impl Iterator<Item = Result<ClientRecord>> + '_ {
    store.scan(CLIENTS, b"").map(|record| record.and_then(|it| decode_client(&it.key, &it.value)))
}

pub(crate) fn reply_key(export: Handle, tag: u16) -> [u8; 10] {
    let mut key = [0; 10];
    key[..8].copy_from_slice(&export.0.to_be_bytes());
    key[8..].copy_from_slice(&tag.to_be_bytes());
    key
}

pub(crate) fn encode_reply(xid: u64, response: &Response) -> Result<Vec<u8>> {
    let (transno, versions) = (response.transno.into(), response.versions.map(Into::into));
    let head = RawReply { xid: xid.into(), transno, versions, status: response.status.into() };
    let mut bytes = Vec::with_capacity(size_of::<RawReply>() + response.segments().message_len())?;
    bytes.extend_from_slice(head.as_bytes())?;
    for segment in response.segments().iter() {
        bytes.extend_from_slice(U32::new(segment.len() as u32).as_bytes())?;
        bytes.extend_from_slice(segment)?;
    }
    Ok(bytes)
}

fn decode_reply(key: &[u8], value: &[u8]) -> Result<SavedReply> {
    let tag = u16::from_be_bytes(*key.last_chunk().ok_or(EIO)?);
    let (head, mut rest) = RawReply::read_from_prefix(value).or(Err(EIO))?;
    let mut segments = Segments::default();
    while !rest.is_empty() {
        let (len, behind) = U32::read_from_prefix(rest).or(Err(EIO))?;
        let (segment, behind) = behind.split_at_checked(len.get() as usize).ok_or(EIO)?;
        (segments, rest) = (segments.and(segment)?, behind);
    }
    let mut response = Response::new(segments);
    (response.status, response.transno) = (head.status.get(), head.transno.get());
    response.versions = head.versions.map(U64::get);
    Ok(SavedReply { tag, xid: head.xid.get(), response })
}

/// The replies in `store` for the client that has `export`.
pub fn replies(store: &Store, export: Handle) -> Result<Vec<SavedReply>> {
    let prefix = export.0.to_be_bytes();
    let all = store.scan(REPLIES, &prefix);
    let own =
        all.take_while(|record| record.as_ref().map_or(true, |it| it.key.starts_with(&prefix)));
    own.map(|record| record.and_then(|it| decode_reply(&it.key, &it.value))).try_vec_of_results()
}
