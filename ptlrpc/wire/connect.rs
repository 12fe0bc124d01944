// SPDX-License-Identifier: GPL-2.0

//! The connect request and its reply.

use super::{Message, Segments};
use libcfs::prelude::*;
use lnet::layouts;
use obdclass::{Handle, Uuid};
use zerocopy::little_endian::{U32, U64};

/// In a request's operation flags: the client has never been connected.
pub const INITIAL: u32 = 0x20;
/// In a reply's operation flags: the target knew the client.
pub const RECONNECT: u32 = 0x2;

/// 2.17.0, the release of Lustre whose protocol this is.
const VERSION: u32 = 0x0211_0000;

const VERSION_FIELD: u64 = 1 << 5;
const REQUEST_PORTAL: u64 = 1 << 6;
const BULK_SIZE: u64 = 1 << 18;
const ADAPTIVE_TIMEOUTS: u64 = 1 << 24;
const FIDS: u64 = 1 << 30;
const FULL_2_0: u64 = 1 << 36;
const RETRY_EINPROGRESS: u64 = 1 << 43;
const VALUE_BLOCK_TYPES: u64 = 1 << 46;
const BULK_MATCH_BITS: u64 = 1 << 61;
const MORE_FLAGS: u64 = 1 << 63;
/// Among the further flags.
const REPLY_MATCH_BITS: u64 = 1 << 20;

const HONOURED: u64 = VERSION_FIELD
    | REQUEST_PORTAL
    | BULK_SIZE
    | ADAPTIVE_TIMEOUTS
    | FIDS
    | FULL_2_0
    | RETRY_EINPROGRESS
    | VALUE_BLOCK_TYPES
    | BULK_MATCH_BITS
    | MORE_FLAGS;

layouts! {
    /// What a client can do, and in the reply what both can.
    pub struct ConnectData {
        flags: U64,
        version: U32,
        grant: U32,
        index: U32,
        bulk_size: U32,
        metadata_and_grant_limits: [U64; 7],
        more_flags: U64,
        reserved: [U64; 13],
    }
}

impl ConnectData {
    /// What this stack can do.
    pub fn ours() -> Self {
        Self {
            flags: HONOURED.into(),
            version: VERSION.into(),
            bulk_size: (lnet::MAX_PAYLOAD as u32).into(),
            more_flags: REPLY_MATCH_BITS.into(),
            ..Self::default()
        }
    }

    /// What both this stack and the sender of `self` can do.
    pub fn in_common(&self) -> Self {
        let ours = Self::ours();
        let has = |flag| self.flags.get() & flag != 0;
        let more_flags = if has(MORE_FLAGS) { self.more_flags & ours.more_flags } else { 0.into() };
        let bulk_size =
            if has(BULK_SIZE) { self.bulk_size.min(ours.bulk_size) } else { ours.bulk_size };
        Self { flags: self.flags & ours.flags, more_flags, bulk_size, ..ours }
    }

    /// Whether each attempt at a request has match bits of its own for its reply.
    pub fn has_reply_match_bits(&self) -> bool {
        self.more_flags.get() & REPLY_MATCH_BITS != 0
    }

    /// Whether the same holds for its bulk.
    pub fn has_bulk_match_bits(&self) -> bool {
        self.flags.get() & BULK_MATCH_BITS != 0
    }
}

/// The segments of a connect request.
pub struct ConnectRequest {
    /// The target that is wanted.
    pub target: Uuid,
    /// The client.
    pub client: Uuid,
    /// Stays the same for as long as the client's import lives.
    pub import: Handle,
    /// What the client can do.
    pub data: ConnectData,
}

impl ConnectRequest {
    /// Checks a request from a peer.
    pub fn decode(message: &Message) -> Result<Self> {
        Ok(Self {
            target: Uuid::decode(message.segment(0)?)?,
            client: Uuid::decode(message.segment(1)?)?,
            import: Handle(message.field::<U64>(2)?.get()),
            data: message.field(3)?,
        })
    }

    /// The segments as they travel. The last, for an SELinux policy, is empty.
    pub fn encode(&self) -> Result<Segments> {
        let names = Segments::of(self.target.encode())?.and(self.client.encode())?;
        names.and(&U64::new(self.import.0))?.and(&self.data)?.and(b"")
    }
}
