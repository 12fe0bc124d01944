// SPDX-License-Identifier: GPL-2.0

//! LNet's wire formats: NIDs, the message header, and in `ping` a node's description.

mod ping;

pub use ping::{InterfaceStatus, PingInfo};

use crate::{Net, Nid, MAX_PAYLOAD};
use libcfs::{net::IpAddr, prelude::*};
use zerocopy::{
    big_endian,
    little_endian::{U32, U64},
};

/// Declares structures that are nothing but their bytes, with no padding and no alignment.
#[macro_export]
macro_rules! layouts {
    ($($(#[$meta:meta])* $visibility:vis struct $name:ident { $($fields:tt)* })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, PartialEq, Eq)]
        #[derive(zerocopy_derive::FromBytes, zerocopy_derive::IntoBytes)]
        #[derive(zerocopy_derive::Immutable, zerocopy_derive::KnownLayout)]
        #[derive(zerocopy_derive::Unaligned)]
        #[repr(C)]
        $visibility struct $name { $($fields)* }

        impl Default for $name {
            fn default() -> Self {
                zerocopy::FromZeros::new_zeroed()
            }
        }
    )*};
}

/// The process ID that every Lustre node uses.
pub const LUSTRE_PID: u32 = 12345;

const ACK: u32 = 0;
const PUT: u32 = 1;
const GET: u32 = 2;
const REPLY: u32 = 3;

layouts! {
    /// A NID of either size: Lustre's `struct lnet_nid`.
    pub struct RawNid {
        /// The bytes that the address has beyond four.
        size: u8,
        kind: u8,
        number: big_endian::U16,
        address: [u8; 16],
    }

    /// A [`Header`] as it travels: Lustre's `struct lnet_hdr_nid4`.
    pub struct RawHeader {
        destination: U64,
        source: U64,
        rest: RawCommand,
    }

    /// The same with room for large NIDs: Lustre's `struct lnet_hdr_nid16`.
    pub struct RawLargeHeader {
        destination: RawNid,
        source: RawNid,
        rest: RawCommand,
    }

    /// What follows the NIDs in a header of either size.
    pub struct RawCommand {
        destination_pid: U32,
        source_pid: U32,
        kind: U32,
        payload_len: U32,
        handle: [U64; 2],
        match_bits: U64,
        /// Four words whose meaning depends on `kind`.
        words: [U32; 4],
    }
}

const _: () = assert!(size_of::<RawHeader>() == 72 && size_of::<RawLargeHeader>() == 96);

impl RawNid {
    const LARGE: u8 = 12;

    /// `nid` as it travels.
    pub fn new(nid: Nid) -> Self {
        let net = nid.net().raw();
        let mut this =
            Self { kind: (net >> 16) as u8, number: (net as u16).into(), ..Self::default() };
        match nid.ip_address() {
            IpAddr::V4(address) => this.address[..4].copy_from_slice(&address.octets()),
            IpAddr::V6(address) => (this.size, this.address) = (Self::LARGE, address.octets()),
        }
        this
    }

    /// Checks a NID from a peer.
    pub fn decode(&self) -> Result<Nid> {
        let net = Net::from_raw((u32::from(self.kind) << 16) | u32::from(self.number.get()));
        match (self.size, self.address) {
            (0, [a, b, c, d, ..]) => Ok(Nid::with_ip(net, [a, b, c, d].into())),
            (Self::LARGE, address) => Ok(Nid::with_ip(net, address.into())),
            _ => Err(EPROTO),
        }
    }
}

/// Names a descriptor, so that an ACK or a REPLY can find it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle {
    /// The incarnation of the descriptor's LNet.
    pub incarnation: u64,
    /// The descriptor's number there.
    pub cookie: u64,
}

impl Handle {
    const NONE: Self = Self { incarnation: u64::MAX, cookie: u64::MAX };
}

/// Where a PUT or a GET is aimed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Aim {
    /// The portal.
    pub portal: u32,
    /// What a match entry on that portal must match.
    pub match_bits: u64,
    /// The offset into the matched memory.
    pub offset: u32,
}

/// What a message asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Command {
    /// Takes the payload. `ack` names the descriptor that wants to know.
    Put { aim: Aim, ack: Option<Handle>, data: u64 },
    /// Asks for up to `len` bytes, for the descriptor `reply`.
    Get { aim: Aim, reply: Handle, len: u32 },
    /// Confirms that `len` bytes of a PUT were taken.
    Ack { to: Handle, match_bits: u64, len: u32 },
    /// Carries the bytes that a GET asked for.
    Reply { to: Handle },
}

/// The header of every LNet message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The final destination, whatever routers lie between.
    pub destination: Nid,
    /// The original sender.
    pub source: Nid,
    /// The process at the destination.
    pub destination_pid: u32,
    /// The process at the source.
    pub source_pid: u32,
    /// The number of bytes that follow the header.
    pub payload_len: u32,
    /// What the message asks for.
    pub command: Command,
}

impl Header {
    /// Checks a header from a peer.
    pub fn decode(raw: &RawHeader) -> Result<Self> {
        let [destination, source] = [raw.destination, raw.source].map(|it| Nid::from_raw(it.get()));
        Self::decode_command(destination, source, &raw.rest)
    }

    /// The same for one that has room for large NIDs.
    pub fn decode_large(raw: &RawLargeHeader) -> Result<Self> {
        Self::decode_command(raw.destination.decode()?, raw.source.decode()?, &raw.rest)
    }

    fn decode_command(destination: Nid, source: Nid, raw: &RawCommand) -> Result<Self> {
        let handle = Handle { incarnation: raw.handle[0].get(), cookie: raw.handle[1].get() };
        let (match_bits, words) = (raw.match_bits.get(), raw.words.map(U32::get));
        let command = match (raw.kind.get(), raw.payload_len.get() as usize) {
            (ACK, 0) => Command::Ack { to: handle, match_bits, len: words[0] },
            (PUT, ..=MAX_PAYLOAD) => Command::Put {
                aim: Aim { portal: words[2], match_bits, offset: words[3] },
                ack: Some(handle).filter(|&handle| handle != Handle::NONE),
                data: u64::from(words[0]) | (u64::from(words[1]) << 32),
            },
            (GET, 0) => Command::Get {
                aim: Aim { portal: words[0], match_bits, offset: words[1] },
                reply: handle,
                len: words[2],
            },
            (REPLY, ..=MAX_PAYLOAD) => Command::Reply { to: handle },
            _ => return Err(EPROTO),
        };
        Ok(Self {
            destination,
            source,
            destination_pid: raw.destination_pid.get(),
            source_pid: raw.source_pid.get(),
            payload_len: raw.payload_len.get(),
            command,
        })
    }

    /// The header as it travels.
    pub fn encode(&self) -> RawHeader {
        let [destination, source] = [self.destination, self.source].map(|it| it.raw().into());
        RawHeader { destination, source, rest: self.encode_command() }
    }

    /// The header as it travels between large NIDs.
    pub fn encode_large(&self) -> RawLargeHeader {
        let [destination, source] = [self.destination, self.source].map(RawNid::new);
        RawLargeHeader { destination, source, rest: self.encode_command() }
    }

    fn encode_command(&self) -> RawCommand {
        let (kind, handle, match_bits, words) = match self.command {
            Command::Ack { to, match_bits, len } => (ACK, to, match_bits, [len, 0, 0, 0]),
            Command::Put { aim, ack, data } => {
                let words = [data as u32, (data >> 32) as u32, aim.portal, aim.offset];
                (PUT, ack.unwrap_or(Handle::NONE), aim.match_bits, words)
            }
            Command::Get { aim, reply, len } => {
                (GET, reply, aim.match_bits, [aim.portal, aim.offset, len, 0])
            }
            Command::Reply { to } => (REPLY, to, 0, [0; 4]),
        };
        RawCommand {
            destination_pid: self.destination_pid.into(),
            source_pid: self.source_pid.into(),
            kind: kind.into(),
            payload_len: self.payload_len.into(),
            handle: [handle.incarnation.into(), handle.cookie.into()],
            match_bits: match_bits.into(),
            words: words.map(U32::new),
        }
    }

    /// The header of an answer to this message.
    pub(crate) fn answer(&self, command: Command, payload_len: usize) -> Self {
        Self {
            destination: self.source,
            source: self.destination,
            destination_pid: self.source_pid,
            source_pid: self.destination_pid,
            payload_len: payload_len as u32,
            command,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header(kind: u32, payload_len: u32) -> Result<Header> {
        let (kind, payload_len) = (kind.into(), payload_len.into());
        let rest = RawCommand { kind, payload_len, ..RawCommand::default() };
        Header::decode(&RawHeader { rest, ..RawHeader::default() })
    }

    #[test]
    fn a_header_cannot_announce_more_than_its_kind_may_carry() {
        assert!(header(PUT, 1 << 20).is_ok());
        for (kind, len) in [(PUT, (1 << 20) + 1), (REPLY, u32::MAX), (GET, 1), (ACK, 1), (4, 0)] {
            assert_eq!(header(kind, len), Err(EPROTO));
        }
    }
}
