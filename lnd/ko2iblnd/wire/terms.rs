// SPDX-License-Identifier: GPL-2.0

//! What the two ends of a connection agree on, and what they say when they cannot.

use super::{Reader, MAGIC, VERSION};
use libcfs::prelude::*;
use lnet::layouts;
use zerocopy::little_endian::{U16, U32, U64};

layouts! {
    pub(super) struct RawTerms {
        queue_depth: U16,
        max_fragments: U16,
        message_size: U32,
    }

    struct RawRejection {
        magic: U32,
        version: U16,
        reason: u8,
        padding: u8,
        incarnation: U64,
        terms: RawTerms,
    }
}

/// The limits of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    /// The credits that each end starts with.
    pub queue_depth: u16,
    /// The most fragments in the description of a sink.
    pub max_fragments: u16,
    /// The size of each receive buffer.
    pub message_size: u32,
}

impl Terms {
    pub(super) fn decode(raw: RawTerms) -> Self {
        Self {
            queue_depth: raw.queue_depth.get(),
            max_fragments: raw.max_fragments.get(),
            message_size: raw.message_size.get(),
        }
    }

    pub(super) fn encode(self) -> RawTerms {
        RawTerms {
            queue_depth: self.queue_depth.into(),
            max_fragments: self.max_fragments.into(),
            message_size: self.message_size.into(),
        }
    }
}

/// Why a connection is turned down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// The other end is connecting too, and its attempt wins.
    Race = 1,
    /// It has no room.
    NoResources = 2,
    /// Trying again will not help.
    Fatal = 3,
    /// One end has restarted since the other last heard of it.
    Stale = 5,
    /// The request asked for too many fragments.
    Fragments = 6,
    /// The request asked for too deep a queue.
    QueueDepth = 7,
    /// The interface is not up yet.
    Early = 9,
}

/// The private data that turns a connection down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rejection {
    /// Why.
    pub reason: Reason,
    /// That of its sender.
    pub incarnation: u64,
    /// The most that its sender would agree to.
    pub terms: Terms,
}

impl Rejection {
    /// Checks a rejection from a peer. Padding may follow it.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        use Reason::*;
        let raw: RawRejection = Reader(bytes).take()?;
        if (raw.magic.get(), raw.version.get()) != (MAGIC, VERSION) {
            return Err(EPROTO);
        }
        let known = [Race, NoResources, Stale, Fragments, QueueDepth, Early];
        let reason = known.into_iter().find(|&reason| reason as u8 == raw.reason).unwrap_or(Fatal);
        Ok(Self { reason, incarnation: raw.incarnation.get(), terms: Terms::decode(raw.terms) })
    }

    /// The rejection as it travels.
    pub fn encode(&self) -> [u8; size_of::<RawRejection>()] {
        zerocopy::transmute!(RawRejection {
            magic: MAGIC.into(),
            version: VERSION.into(),
            reason: self.reason as u8,
            padding: 0,
            incarnation: self.incarnation.into(),
            terms: self.terms.encode(),
        })
    }
}
