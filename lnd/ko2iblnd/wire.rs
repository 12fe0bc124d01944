// SPDX-License-Identifier: GPL-2.0

//! Version 2 of Lustre's protocol for LNet over RDMA, as little-endian nodes speak it.
//!
//! A short payload travels inside its message. For a long one, the end that is to get it names a
//! [`Sink`], and the other end writes there and then says that it is done. Nobody reads by RDMA.

mod terms;

pub use terms::{Reason, Rejection, Terms};

use libcfs::{payload::Payload, prelude::*};
use lnet::{
    layouts,
    wire::{Command, Header, RawHeader},
    Nid,
};
use zerocopy::{
    little_endian::{I32, U16, U32, U64},
    FromBytes, Immutable, IntoBytes,
};

const MAGIC: u32 = 0x0be9_1b91;
const VERSION: u16 = 0x12;

const CONNREQ: u8 = 0xc0;
const CONNACK: u8 = 0xc1;
const NOOP: u8 = 0xd0;
const IMMEDIATE: u8 = 0xd1;
const PUT_REQ: u8 = 0xd2;
const PUT_NAK: u8 = 0xd3;
const PUT_ACK: u8 = 0xd4;
const PUT_DONE: u8 = 0xd5;
const GET_REQ: u8 = 0xd6;
const GET_DONE: u8 = 0xd7;

/// The size of every receive buffer.
pub const MESSAGE_SIZE: u32 = rdma::MAX_MESSAGE as u32;
/// The longest payload that travels inside its message.
pub const MAX_IMMEDIATE: usize =
    rdma::MAX_MESSAGE - size_of::<RawPrefix>() - size_of::<RawHeader>();
/// The most fragments in a [`Sink`]: the pages of 1 MiB that does not start on a page.
pub const MAX_FRAGMENTS: u16 = 257;

layouts! {
    struct RawPrefix {
        magic: U32,
        version: U16,
        kind: u8,
        credits: u8,
        len: U32,
        checksum: U32,
        source: U64,
        source_incarnation: U64,
        destination: U64,
        destination_incarnation: U64,
    }

    struct RawFragment {
        len: U32,
        address: U64,
    }

    struct RawOutcome {
        cookie: U64,
        status: I32,
    }
}

/// One end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct End {
    /// Its interface.
    pub nid: Nid,
    /// Which start of its node. A request for a connection may leave the other end's at 0.
    pub incarnation: u64,
}

/// Memory that the receiver of a message may write.
pub struct Sink {
    /// The key that permits it.
    pub key: u32,
    /// The address and the length of each part, in order.
    pub fragments: Vec<(u64, u32)>,
}

/// How a transfer has ended.
#[derive(Clone, Copy)]
pub struct Outcome {
    /// The receiver's name for the transfer.
    pub cookie: u64,
    /// The bytes that were written.
    pub status: Result<u32>,
}

/// What a message says. A `cookie` is its sender's name for a transfer.
#[allow(missing_docs)]
pub enum Body {
    /// The private data of a request for a connection.
    ConnectRequest(Terms),
    /// The private data that accepts it.
    ConnectAck(Terms),
    /// Nothing but credits and a sign of life.
    NoOp,
    /// A whole LNet message.
    Immediate { header: Header, payload: Payload },
    /// Asks where to write the payload of a PUT or a REPLY.
    PutRequest { header: Header, cookie: u64 },
    /// Declines the payload.
    PutNak(Outcome),
    /// Says where to write it.
    PutAck { request: u64, cookie: u64, sink: Sink },
    /// Says that it is written.
    PutDone(Outcome),
    /// A GET whose answer is to be written, with no REPLY.
    GetRequest { header: Header, cookie: u64, sink: Sink },
    /// Says that the answer is written, or that there is none.
    GetDone(Outcome),
}

/// What one send carries.
pub struct Message {
    /// Who sends it.
    pub source: End,
    /// Whom it is for.
    pub destination: End,
    /// The credits that it returns.
    pub credits: u8,
    /// What it says.
    pub body: Body,
}

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn take<T: FromBytes>(&mut self) -> Result<T> {
        let (value, rest) = T::read_from_prefix(self.0).or(Err(EPROTO))?;
        self.0 = rest;
        Ok(value)
    }

    fn cookie(&mut self) -> Result<u64> {
        self.take().map(U64::get)
    }

    fn header(&mut self) -> Result<Header> {
        Header::decode(&self.take()?)
    }

    fn outcome(&mut self) -> Result<Outcome> {
        let raw: RawOutcome = self.take()?;
        Ok(Outcome { cookie: raw.cookie.get(), status: Error::check(raw.status.get()) })
    }

    fn sink(&mut self) -> Result<Sink> {
        let [key, count] = self.take::<[U32; 2]>()?.map(U32::get);
        if !(1..=MAX_FRAGMENTS.into()).contains(&count) {
            return Err(EPROTO);
        }
        let fragment = |_| self.take().map(|raw: RawFragment| (raw.address.get(), raw.len.get()));
        Ok(Sink { key, fragments: (0..count).map(fragment).try_vec_of_results()? })
    }
}

struct Writer(Vec<u8>);

impl Writer {
    fn put(&mut self, value: &(impl IntoBytes + Immutable + ?Sized)) -> Result<&mut Self> {
        self.0.extend_from_slice(value.as_bytes()).map(|()| self)
    }

    fn outcome(&mut self, outcome: &Outcome) -> Result<&mut Self> {
        let status = outcome.status.map_or_else(Error::status, |len| len as i32);
        self.put(&RawOutcome { cookie: outcome.cookie.into(), status: status.into() })
    }

    fn sink(&mut self, sink: &Sink) -> Result<&mut Self> {
        self.put(&[sink.key, sink.fragments.len() as u32].map(U32::new))?;
        sink.fragments.iter().try_fold(self, |writer, &(address, len)| {
            writer.put(&RawFragment { len: len.into(), address: address.into() })
        })
    }

    fn payload(&mut self, payload: &Payload) -> Result<&mut Self> {
        payload.chunks().try_fold(self, |writer, chunk| writer.put(chunk.bytes))
    }
}

/// Lustre sums the bytes as C's `char`, which its kernel may or may not take as signed.
fn has_valid_checksum(prefix: RawPrefix, rest: &[u8]) -> bool {
    let blank = RawPrefix { checksum: 0.into(), ..prefix };
    let sum = |widen: fn(u8) -> u32| {
        let bytes = blank.as_bytes().iter().chain(rest);
        bytes.fold(0u32, |sum, &byte| sum.rotate_left(1).wrapping_add(widen(byte))).max(1)
    };
    let given = prefix.checksum.get();
    given == 0 || given == sum(u32::from) || given == sum(|byte| byte as i8 as u32)
}

impl Message {
    /// Checks a message from a peer. Padding may follow it.
    pub fn decode(bytes: Vec<u8>) -> Result<Self> {
        let prefix: RawPrefix = Reader(&bytes).take()?;
        let len = prefix.len.get() as usize;
        let mut reader = Reader(bytes.get(size_of::<RawPrefix>()..len).ok_or(EPROTO)?);
        let is_ours = (prefix.magic.get(), prefix.version.get()) == (MAGIC, VERSION);
        if !is_ours || !has_valid_checksum(prefix, reader.0) {
            return Err(EPROTO);
        }
        let body = match prefix.kind {
            CONNREQ => Body::ConnectRequest(Terms::decode(reader.take()?)),
            CONNACK => Body::ConnectAck(Terms::decode(reader.take()?)),
            NOOP => Body::NoOp,
            IMMEDIATE => {
                let header = reader.header()?;
                let wanted = reader.0.get(..header.payload_len as usize).ok_or(EPROTO)?.len();
                let start = len - reader.0.len();
                Body::Immediate {
                    header,
                    payload: Payload::from_bytes(bytes)?.slice(start, wanted),
                }
            }
            PUT_REQ => Body::PutRequest { header: reader.header()?, cookie: reader.cookie()? },
            PUT_NAK => Body::PutNak(reader.outcome()?),
            PUT_ACK => Body::PutAck {
                request: reader.cookie()?,
                cookie: reader.cookie()?,
                sink: reader.sink()?,
            },
            PUT_DONE => Body::PutDone(reader.outcome()?),
            GET_REQ => match reader.header()? {
                header @ Header { command: Command::Get { .. }, .. } => {
                    Body::GetRequest { header, cookie: reader.cookie()?, sink: reader.sink()? }
                }
                _ => return Err(EPROTO),
            },
            GET_DONE => Body::GetDone(reader.outcome()?),
            _ => return Err(EPROTO),
        };
        let end = |nid: U64, incarnation: U64| End {
            nid: Nid::from_raw(nid.get()),
            incarnation: incarnation.get(),
        };
        Ok(Self {
            source: end(prefix.source, prefix.source_incarnation),
            destination: end(prefix.destination, prefix.destination_incarnation),
            credits: prefix.credits,
            body,
        })
    }

    /// The message as it travels.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let payload_len = match &self.body {
            Body::Immediate { payload, .. } => payload.len(),
            _ => 0,
        };
        let mut writer = Writer(Vec::with_capacity(128 + payload_len)?);
        let out = writer.put(&RawPrefix::default())?;
        let (kind, _) = match &self.body {
            Body::ConnectRequest(terms) => (CONNREQ, out.put(&terms.encode())?),
            Body::ConnectAck(terms) => (CONNACK, out.put(&terms.encode())?),
            Body::NoOp => (NOOP, out),
            Body::Immediate { header, payload } => {
                (IMMEDIATE, out.put(&header.encode())?.payload(payload)?)
            }
            Body::PutRequest { header, cookie } => {
                (PUT_REQ, out.put(&header.encode())?.put(&U64::new(*cookie))?)
            }
            Body::PutNak(outcome) => (PUT_NAK, out.outcome(outcome)?),
            Body::PutAck { request, cookie, sink } => {
                (PUT_ACK, out.put(&[*request, *cookie].map(U64::new))?.sink(sink)?)
            }
            Body::PutDone(outcome) => (PUT_DONE, out.outcome(outcome)?),
            Body::GetRequest { header, cookie, sink } => {
                (GET_REQ, out.put(&header.encode())?.put(&U64::new(*cookie))?.sink(sink)?)
            }
            Body::GetDone(outcome) => (GET_DONE, out.outcome(outcome)?),
        };
        let Writer(mut bytes) = writer;
        let prefix = RawPrefix {
            magic: MAGIC.into(),
            version: VERSION.into(),
            kind,
            credits: self.credits,
            len: (bytes.len() as u32).into(),
            checksum: 0.into(),
            source: self.source.nid.raw().into(),
            source_incarnation: self.source.incarnation.into(),
            destination: self.destination.nid.raw().into(),
            destination_incarnation: self.destination.incarnation.into(),
        };
        bytes[..size_of::<RawPrefix>()].copy_from_slice(prefix.as_bytes());
        Ok(bytes)
    }
}
