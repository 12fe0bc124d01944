// SPDX-License-Identifier: GPL-2.0

//! Lustre's message: an envelope, a table of lengths, and segments aligned to 8 bytes.
//!
//! The first segment is the [`Body`]. Here the others are numbered from 0.

use super::Opcode;
use libcfs::{crc32_le, payload::Payload, prelude::*};
use lnet::layouts;
use obdclass::Handle;
use zerocopy::{
    little_endian::{I32, U16, U32, U64},
    FromBytes, Immutable, IntoBytes,
};

pub(super) const FORMAT_VERSION: u32 = 3;
const MAGIC: u32 = 0x0bd0_0bd3;
/// The top byte of that field only says what kind of device the sender is.
const FLAVOR_BITS: u32 = 0x00ff_ffff;
const ALIGNMENT: usize = 8;
const MAX_SEGMENTS: usize = 31;
/// A body without the job's name, as older peers send it.
const SHORT_BODY: usize = 152;

layouts! {
    /// The start of a message.
    pub struct Envelope {
        segment_count: U32,
        security_flavor: U32,
        magic: U32,
        /// In a request, how long the reply may be.
        pub reply_size: U32,
        /// In an early reply, the checksum of the body.
        pub checksum: U32,
        /// [`Self::ADAPTIVE`] and [`Self::FULL_CHECKSUM`].
        pub flags: U32,
        batch: [U32; 2],
    }

    /// What every request and reply has.
    pub struct Body {
        /// The export. In a connect reply, the one that the client is to use.
        pub handle: U64,
        kind: U32,
        version: U32,
        opcode: U32,
        /// In a reply, a count or a negative errno.
        pub status: I32,
        /// In a request: the client has the replies to all its requests up to this xid.
        pub last_xid: U64,
        /// If not 0, the slot in which the server keeps the reply for a resend.
        pub tag: U16,
        project: [U16; 3],
        /// In a reply: the client's changes up to this transno are durable.
        pub last_committed: U64,
        /// The number of the change that the request has made, in a reply or a replay.
        pub transno: U64,
        /// [`Self::RESENT`] and the flags of a recovery.
        pub flags: U32,
        /// Flags of the operation.
        pub operation_flags: U32,
        /// The number of the client's connection.
        pub connection: U32,
        /// In a request, the seconds that the client waits for service. In a reply, the server's
        /// estimate. In an early reply, the new wait.
        pub timeout: U32,
        /// In a reply, the seconds that the request spent in the server. In a connect, the
        /// client's longest estimate.
        pub service_time: U32,
        lock_limit: U32,
        lock_volume: U64,
        /// The versions that the objects had before that change.
        pub versions: [U64; 4],
        /// The match bits of this attempt's reply and bulk.
        pub match_bits: U64,
        reserved: [U64; 2],
        user: [U32; 2],
        job: [u8; 32],
    }
}

impl Envelope {
    /// The client takes early replies at offset 0, and the real one behind them.
    pub const ADAPTIVE: u32 = 1;
    /// The checksum of an early reply covers the whole body.
    pub const FULL_CHECKSUM: u32 = 2;
}

/// Which way a message goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A request.
    Request = 4711,
    /// A reply that has nothing but an error status.
    Error = 4712,
    /// A reply.
    Reply = 4713,
}

impl Body {
    /// The request has been sent before.
    pub const RESENT: u32 = 2;
    /// The request was answered before the target restarted.
    pub const REPLAY: u32 = 4;
    /// The client has no more requests to replay.
    pub const REQUESTS_REPLAYED: u32 = 0x40;
    /// Nor any more locks.
    pub const LOCKS_REPLAYED: u32 = 0x80;

    /// A body whose other fields are 0.
    pub fn new(kind: Kind, opcode: Opcode) -> Self {
        let version = if kind == Kind::Request { opcode.version() } else { FORMAT_VERSION };
        let (kind, version, opcode) = ((kind as u32).into(), version.into(), opcode.0.into());
        Self { kind, version, opcode, ..Self::default() }
    }

    /// The operation.
    pub fn opcode(&self) -> Opcode {
        Opcode(self.opcode.get())
    }

    /// The export.
    pub fn export(&self) -> Handle {
        Handle(self.handle.get())
    }

    /// What the envelope of an early reply carries, as the real reply might overwrite part of it.
    pub fn checksum(&self) -> u32 {
        crc32_le(!0, self.as_bytes())
    }
}

/// The segments of a message that is being put together.
#[derive(Default)]
pub struct Segments {
    lengths: Vec<U32>,
    padded: Vec<u8>,
}

impl Segments {
    /// One segment.
    pub fn of(value: &(impl IntoBytes + Immutable + ?Sized)) -> Result<Self> {
        Self::default().and(value)
    }

    /// Appends a segment.
    pub fn and(mut self, value: &(impl IntoBytes + Immutable + ?Sized)) -> Result<Self> {
        let bytes = value.as_bytes();
        self.lengths.push(u32::try_from(bytes.len()).or(Err(EMSGSIZE))?.into())?;
        self.padded.extend_from_slice(bytes)?;
        self.padded.resize(self.padded.len().next_multiple_of(ALIGNMENT), 0)?;
        Ok(self)
    }

    /// A copy.
    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self {
            lengths: Vec::from_slice(&self.lengths)?,
            padded: Vec::from_slice(&self.padded)?,
        })
    }

    /// The segments.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.ranges().filter_map(|range| self.padded.get(range))
    }

    /// Segment `index`, for changing.
    pub fn segment_mut(&mut self, index: usize) -> Option<&mut [u8]> {
        let range = self.ranges().nth(index)?;
        self.padded.get_mut(range)
    }

    fn ranges(&self) -> impl Iterator<Item = core::ops::Range<usize>> + '_ {
        self.lengths.iter().scan(0, |next: &mut usize, len| {
            let (start, len) = (*next, len.get() as usize);
            *next += len.next_multiple_of(ALIGNMENT);
            Some(start..start + len)
        })
    }

    /// The length of the whole message.
    pub fn message_len(&self) -> usize {
        body_offset(1 + self.lengths.len()) + size_of::<Body>() + self.padded.len()
    }

    /// The whole message.
    pub fn encode(&self, mut envelope: Envelope, body: &Body) -> Result<Payload> {
        let count = 1 + self.lengths.len();
        (envelope.segment_count, envelope.magic) = ((count as u32).into(), MAGIC.into());
        let mut bytes = Vec::with_capacity(self.message_len())?;
        bytes.extend_from_slice(envelope.as_bytes())?;
        bytes.extend_from_slice(U32::new(size_of::<Body>() as u32).as_bytes())?;
        bytes.extend_from_slice(self.lengths.as_bytes())?;
        bytes.resize(body_offset(count), 0)?;
        bytes.extend_from_slice(body.as_bytes())?;
        bytes.extend_from_slice(&self.padded)?;
        Payload::from_bytes(bytes)
    }
}

const fn body_offset(segment_count: usize) -> usize {
    (size_of::<Envelope>() + segment_count * size_of::<U32>()).next_multiple_of(ALIGNMENT)
}

/// Every segment, the body first, or `None` for one that passes the end.
fn split(bytes: &[u8], count: usize) -> impl Iterator<Item = Option<&[u8]>> {
    let table = bytes.get(size_of::<Envelope>()..).unwrap_or_default();
    let mut offset = body_offset(count);
    (0..count).map(move |index| {
        let (len, _) = U32::read_from_prefix(table.get(index * size_of::<U32>()..)?).ok()?;
        let segment = bytes.get(offset..)?.get(..len.get() as usize)?;
        offset += segment.len().next_multiple_of(ALIGNMENT);
        Some(segment)
    })
}

/// A message from a peer, whose segments all lie within it.
pub struct Message {
    /// Its envelope.
    pub envelope: Envelope,
    /// Its body, which every future that passes the message on would otherwise have on its stack.
    pub body: Box<Body>,
    /// Which way it goes.
    pub kind: Kind,
    payload: Payload,
}

impl Message {
    /// The length of a message that has only a body, and so the room for an early reply.
    pub const BARE_LEN: usize = body_offset(1) + size_of::<Body>();

    /// Checks a message. Those of big-endian peers, and protected ones, are `EPROTO` too.
    pub fn decode(payload: Payload) -> Result<Self> {
        let payload = payload.contiguous()?;
        let bytes = payload.as_bytes().ok_or(EPROTO)?;
        let (envelope, _) = Envelope::read_from_prefix(bytes).or(Err(EPROTO))?;
        let count = envelope.segment_count.get() as usize;
        if envelope.magic.get() != MAGIC
            || envelope.security_flavor.get() & FLAVOR_BITS != 0
            || count > MAX_SEGMENTS
            || split(bytes, count).any(|segment| segment.is_none())
        {
            return Err(EPROTO);
        }
        let first = split(bytes, count).next().flatten();
        let first = first.filter(|first| first.len() >= SHORT_BODY).ok_or(EPROTO)?;
        let (mut body, len) = (new_box(Body::default())?, first.len().min(size_of::<Body>()));
        body.as_mut_bytes()[..len].copy_from_slice(&first[..len]);
        let kinds = [Kind::Request, Kind::Error, Kind::Reply];
        let kind = kinds.into_iter().find(|&kind| kind as u32 == body.kind.get());
        let kind = kind.filter(|_| body.version.get() & 0xffff == FORMAT_VERSION).ok_or(EPROTO)?;
        Ok(Self { envelope, body, kind, payload })
    }

    /// The segments that follow the body.
    pub fn segments(&self) -> impl Iterator<Item = &[u8]> {
        let bytes = self.payload.as_bytes().unwrap_or_default();
        split(bytes, self.envelope.segment_count.get() as usize).flatten().skip(1)
    }

    /// Segment `index`.
    pub fn segment(&self, index: usize) -> Result<&[u8]> {
        self.segments().nth(index).ok_or(EPROTO)
    }

    /// The `T` that segment `index` starts with. A newer peer may append to it.
    pub fn field<T: FromBytes>(&self, index: usize) -> Result<T> {
        T::read_from_prefix(self.segment(index)?).map(|(value, _)| value).or(Err(EPROTO))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> std::vec::Vec<u8> {
        let segments = Segments::of(b"abc").unwrap().and(b"").unwrap().and(b"12345678").unwrap();
        let body = Body::new(Kind::Request, Opcode::OBD_PING);
        segments.encode(Envelope::default(), &body).unwrap().as_bytes().unwrap().to_vec()
    }

    fn decode(bytes: &[u8]) -> Result<Message> {
        Message::decode(Payload::from_bytes(Vec::from_slice(bytes)?)?)
    }

    #[test]
    fn segments_come_back_without_their_padding() {
        assert_eq!(Message::BARE_LEN, 224);
        let message = decode(&sample()).unwrap();
        assert!(message.segments().eq([&b"abc"[..], b"", b"12345678"]));
        assert_eq!(message.field::<U64>(0).unwrap_err(), EPROTO);
    }

    #[test]
    fn a_message_that_is_cut_short_anywhere_is_refused() {
        let sample = sample();
        assert!((0..sample.len()).all(|len| decode(&sample[..len]).is_err()));
    }

    #[test]
    fn no_length_in_the_table_reaches_past_the_end() {
        for offset in [0, 32, 36, 40, 44] {
            let mut sample = sample();
            sample[offset..offset + 4].fill(0xff);
            assert!(decode(&sample).is_err(), "{offset}");
        }
    }
}
