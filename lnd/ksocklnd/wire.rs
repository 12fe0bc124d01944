// SPDX-License-Identifier: GPL-2.0

//! Lustre's protocol for LNet over TCP: version 3 on IPv4, and version 4, with large NIDs, on IPv6.
//!
//! The dialler sends a [`ConnectRequest`] and a [`Hello`], and the other end a `Hello`. After that
//! each message is a [`Frame`], then an LNet header and payload unless it is a no-op.

use libcfs::prelude::*;
use lnet::{
    layouts,
    wire::{RawNid, LUSTRE_PID},
    Nid,
};
use zerocopy::little_endian::{U32, U64};

const ACCEPTOR_MAGIC: u32 = 0xacce_7100;
const ACCEPTOR_VERSION: u32 = 1;
const LARGE_ACCEPTOR_VERSION: u32 = 2;
const HELLO_MAGIC: u32 = 0x4572_6963;
const HELLO_VERSION: u32 = 3;
const LARGE_HELLO_VERSION: u32 = 4;
const FRAME_NOOP: u32 = 0xc0;
const FRAME_LNET: u32 = 0xc1;

layouts! {
    /// Tells the acceptor which interface a connection is for.
    pub struct ConnectRequest {
        magic: U32,
        version: U32,
        nid: U64,
    }

    /// The same on IPv6: Lustre's `struct lnet_acceptor_connreq_v2`.
    pub struct LargeConnectRequest {
        magic: U32,
        version: U32,
        nid: RawNid,
    }

    /// A [`Hello`] as it travels: Lustre's `struct ksock_hello_msg_nid4`.
    pub struct RawHello {
        magic: U32,
        version: U32,
        source: U64,
        destination: U64,
        rest: HelloTail,
    }

    /// The same on IPv6: Lustre's `struct ksock_hello_msg`.
    pub struct RawLargeHello {
        magic: U32,
        version: U32,
        source: RawNid,
        destination: RawNid,
        rest: HelloTail,
    }

    /// What follows the NIDs in a hello of either version.
    pub struct HelloTail {
        source_pid: U32,
        destination_pid: U32,
        incarnation: U64,
        peer_incarnation: U64,
        purpose: U32,
        address_count: U32,
    }

    /// A [`Frame`] as it travels.
    pub struct RawFrame {
        kind: U32,
        checksum: U32,
        cookies: [U64; 2],
    }
}

impl ConnectRequest {
    /// A request for the interface `nid`.
    pub fn new(nid: Nid) -> Self {
        Self {
            magic: ACCEPTOR_MAGIC.into(),
            version: ACCEPTOR_VERSION.into(),
            nid: nid.raw().into(),
        }
    }

    /// Checks a request from a peer, and returns the interface that it is for.
    pub fn decode(&self) -> Result<Nid> {
        let nid = Nid::from_raw(self.nid.get());
        (*self == Self::new(nid)).then_some(nid).ok_or(EPROTO)
    }
}

impl LargeConnectRequest {
    /// A request for the interface `nid`.
    pub fn new(nid: Nid) -> Self {
        let version = LARGE_ACCEPTOR_VERSION.into();
        Self { magic: ACCEPTOR_MAGIC.into(), version, nid: RawNid::new(nid) }
    }

    /// Checks a request from a peer, and returns the interface that it is for.
    pub fn decode(&self) -> Result<Nid> {
        let nid = self.nid.decode()?;
        (*self == Self::new(nid) && nid.is_large()).then_some(nid).ok_or(EPROTO)
    }
}

/// What a connection is for, as the sender of a [`Hello`] sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Nothing: the connection is turned down, as the sender is making one itself.
    Refused = -1,
    /// Anything, in older versions of the protocol.
    Any = 0,
    /// Small messages, and large ones when there is no better connection.
    Control = 1,
    /// Large messages to the sender.
    BulkIn = 2,
    /// Large messages from the sender.
    BulkOut = 3,
}

impl Purpose {
    /// The same purpose, as the other end sees it.
    pub fn mirrored(self) -> Self {
        match self {
            Self::BulkIn => Self::BulkOut,
            Self::BulkOut => Self::BulkIn,
            same => same,
        }
    }
}

/// Each end's introduction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    /// The sender.
    pub source: Nid,
    /// Whom it takes the other end to be.
    pub destination: Nid,
    /// Changes when the sender restarts.
    pub incarnation: u64,
    /// What the connection is for.
    pub purpose: Purpose,
}

impl Hello {
    /// Checks a hello from a peer.
    pub fn decode(raw: &RawHello) -> Result<Self> {
        if raw.magic != HELLO_MAGIC || raw.version != HELLO_VERSION {
            return Err(EPROTO);
        }
        let [source, destination] = [raw.source, raw.destination].map(|it| Nid::from_raw(it.get()));
        Self::decode_tail(source, destination, &raw.rest)
    }

    /// The same on IPv6.
    pub fn decode_large(raw: &RawLargeHello) -> Result<Self> {
        if raw.magic != HELLO_MAGIC || raw.version != LARGE_HELLO_VERSION {
            return Err(EPROTO);
        }
        Self::decode_tail(raw.source.decode()?, raw.destination.decode()?, &raw.rest)
    }

    fn decode_tail(source: Nid, destination: Nid, raw: &HelloTail) -> Result<Self> {
        use Purpose::*;
        let is_announced = |purpose: &Purpose| *purpose as u32 == raw.purpose.get();
        let purpose = [Refused, Any, Control, BulkIn, BulkOut].into_iter().find(is_announced);
        let purpose = purpose.filter(|_| raw.address_count == 0).ok_or(EPROTO)?;
        Ok(Self { source, destination, incarnation: raw.incarnation.get(), purpose })
    }

    /// The hello as it travels.
    pub fn encode(&self) -> RawHello {
        RawHello {
            magic: HELLO_MAGIC.into(),
            version: HELLO_VERSION.into(),
            source: self.source.raw().into(),
            destination: self.destination.raw().into(),
            rest: self.tail(),
        }
    }

    /// The same on IPv6.
    pub fn encode_large(&self) -> RawLargeHello {
        RawLargeHello {
            magic: HELLO_MAGIC.into(),
            version: LARGE_HELLO_VERSION.into(),
            source: RawNid::new(self.source),
            destination: RawNid::new(self.destination),
            rest: self.tail(),
        }
    }

    fn tail(&self) -> HelloTail {
        HelloTail {
            source_pid: LUSTRE_PID.into(),
            incarnation: self.incarnation.into(),
            purpose: (self.purpose as u32).into(),
            ..HelloTail::default()
        }
    }
}

/// What precedes every message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    /// Whether an LNet message follows.
    pub has_message: bool,
    /// If not 0, the sender keeps the message's pages until this is echoed.
    pub cookie: u64,
    /// If not 0, the echo of a cookie.
    pub echo: u64,
}

impl Frame {
    /// Precedes an LNet message. We ask for no echo, as the network stack holds on to our pages.
    pub const MESSAGE: Self = Self { has_message: true, cookie: 0, echo: 0 };
    /// Only shows that the connection works. No real cookie is 1.
    pub const KEEPALIVE: Self = Self::echo(1);

    /// A no-op that echoes `cookie`.
    pub const fn echo(cookie: u64) -> Self {
        Self { has_message: false, cookie: 0, echo: cookie }
    }

    /// Checks a frame from a peer. Its optional checksum is not used.
    pub fn decode(raw: &RawFrame) -> Result<Self> {
        let has_message = match raw.kind.get() {
            FRAME_LNET => true,
            FRAME_NOOP => false,
            _ => return Err(EPROTO),
        };
        Ok(Self { has_message, cookie: raw.cookies[0].get(), echo: raw.cookies[1].get() })
    }

    /// The frame as it travels.
    pub fn encode(&self) -> RawFrame {
        let kind = if self.has_message { FRAME_LNET } else { FRAME_NOOP };
        RawFrame {
            kind: kind.into(),
            checksum: 0.into(),
            cookies: [self.cookie.into(), self.echo.into()],
        }
    }
}
