// SPDX-License-Identifier: GPL-2.0

//! LNet's wire formats: the message header, and the answer to a ping.

use crate::{Nid, MAX_PAYLOAD};
use libcfs::prelude::*;
use zerocopy::{
    little_endian::{U32, U64},
    FromBytes, FromZeros, IntoBytes,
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
    /// A [`Header`] as it travels.
    pub struct RawHeader {
        destination: U64,
        source: U64,
        destination_pid: U32,
        source_pid: U32,
        kind: U32,
        payload_len: U32,
        handle: [U64; 2],
        match_bits: U64,
        /// Four words whose meaning depends on `kind`.
        words: [U32; 4],
    }

    struct RawPingHeader {
        magic: U32,
        features: U32,
        pid: U32,
        count: U32,
    }

    struct RawPingEntry {
        nid: U64,
        status: U32,
        message_size: U32,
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
            destination: Nid::from_raw(raw.destination.get()),
            source: Nid::from_raw(raw.source.get()),
            destination_pid: raw.destination_pid.get(),
            source_pid: raw.source_pid.get(),
            payload_len: raw.payload_len.get(),
            command,
        })
    }

    /// The header as it travels.
    pub fn encode(&self) -> RawHeader {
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
        RawHeader {
            destination: self.destination.raw().into(),
            source: self.source.raw().into(),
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

/// What a node says of one of its interfaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InterfaceStatus {
    /// The interface.
    pub nid: Nid,
    /// [`Self::UP`] or [`Self::DOWN`]; for `0@lo`, a count of configuration changes.
    pub status: u32,
    /// For `0@lo`, the size of the whole answer in versions of Lustre that have large NIDs. For the
    /// others, with [`PingInfo::HAS_DOUBTS`], flags such as [`Self::DOUBTFUL`].
    pub message_size: u32,
}

impl InterfaceStatus {
    /// The interface works.
    pub const UP: u32 = 0x15aa_c0de;
    /// The interface does not work.
    pub const DOWN: u32 = 0xdead_face;
    /// Nobody has answered on it for a few seconds.
    pub const DOUBTFUL: u32 = 1 << 0;
    /// Its fabric is paused.
    pub const PAUSED: u32 = 1 << 1;
    /// The router would say within seconds if it became doubtful.
    pub const WATCHED: u32 = 1 << 2;
}

/// A node's description of itself, which a ping fetches and a push brings.
#[derive(Debug, PartialEq)]
pub struct PingInfo {
    /// What the node can do.
    pub features: u32,
    /// Its process ID.
    pub pid: u32,
    /// Its interfaces, `0@lo` first.
    pub interfaces: Vec<InterfaceStatus>,
}

impl PingInfo {
    /// Where pings and pushes are aimed.
    pub const AIM: Aim = Aim { portal: 0, match_bits: 1 << 63, offset: 0 };
    /// Feature: `status` is filled in.
    pub const HAS_STATUS: u32 = 1 << 1;
    /// Feature: the node forwards nothing.
    pub const NOT_A_ROUTER: u32 = 1 << 2;
    /// Feature: the node's interfaces all belong to one peer. Lustre takes a push only with this.
    pub const MULTI_RAIL: u32 = 1 << 3;
    /// Feature: the node takes pushes, and sends its own.
    pub const DISCOVERY: u32 = 1 << 4;
    /// Our own feature: the interfaces have flags. It is sent only to those who ask for it.
    pub const HAS_DOUBTS: u32 = 1 << 30;
    /// Our own feature: the router passes on the deaths that it learns of.
    pub const RELAYS_DEATHS: u32 = 1 << 31;
    /// Enough for 255 interfaces.
    pub const MAX_LEN: usize = 4096;
    /// A ping that offers this much room asks for [`Self::HAS_DOUBTS`]. Lustre's is never odd.
    pub const LEN_WITH_DOUBTS: usize = Self::MAX_LEN - 1;

    const MAGIC: u32 = u32::from_be_bytes(*b"ping");

    /// Checks an answer from a peer.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (header, rest) = RawPingHeader::read_from_prefix(bytes).or(Err(EPROTO))?;
        let count = header.count.get() as usize;
        let (entries, _) =
            <[RawPingEntry]>::ref_from_prefix_with_elems(rest, count).or(Err(EPROTO))?;
        if header.magic.get() != Self::MAGIC {
            return Err(EPROTO);
        }
        let interfaces = entries.iter().map(|entry| InterfaceStatus {
            nid: Nid::from_raw(entry.nid.get()),
            status: entry.status.get(),
            message_size: entry.message_size.get(),
        });
        let (features, pid) = (header.features.get(), header.pid.get());
        Ok(Self { features, pid, interfaces: interfaces.try_vec()? })
    }

    /// The answer as it travels.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let header = RawPingHeader {
            magic: Self::MAGIC.into(),
            features: self.features.into(),
            pid: self.pid.into(),
            count: (self.interfaces.len() as u32).into(),
        };
        let len = size_of_val(&header) + self.interfaces.len() * size_of::<RawPingEntry>();
        let mut bytes = Vec::with_capacity(len)?;
        bytes.extend_from_slice(header.as_bytes())?;
        for interface in &self.interfaces {
            let mut entry = RawPingEntry::new_zeroed();
            entry.nid.set(interface.nid.raw());
            entry.status.set(interface.status);
            entry.message_size.set(interface.message_size);
            bytes.extend_from_slice(entry.as_bytes())?;
        }
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header(kind: u32, payload_len: u32) -> Result<Header> {
        let (kind, payload_len) = (kind.into(), payload_len.into());
        Header::decode(&RawHeader { kind, payload_len, ..RawHeader::default() })
    }

    #[test]
    fn a_header_cannot_announce_more_than_its_kind_may_carry() {
        assert_eq!(size_of::<RawHeader>(), 72);
        assert!(header(PUT, 1 << 20).is_ok());
        for (kind, len) in [(PUT, (1 << 20) + 1), (REPLY, u32::MAX), (GET, 1), (ACK, 1), (4, 0)] {
            assert_eq!(header(kind, len), Err(EPROTO));
        }
    }

    #[test]
    fn a_ping_answer_cannot_count_more_interfaces_than_it_holds() {
        let (magic, count) = (PingInfo::MAGIC.into(), u32::MAX.into());
        let header = RawPingHeader { magic, count, ..RawPingHeader::default() };
        assert_eq!(PingInfo::decode(header.as_bytes()).unwrap_err(), EPROTO);
    }
}
