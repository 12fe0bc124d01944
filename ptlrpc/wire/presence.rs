// SPDX-License-Identifier: GPL-2.0

//! Our own requests about who is there: shared pings and notices. Lustre's nodes never get one.

use crate::Channel;
use lnet::layouts;
use obdclass::Handle;
use zerocopy::little_endian::{U32, U64};

/// Portals that Lustre does not use. The opcode is always that of a ping.
pub(crate) const PRESENCE: Channel = Channel { request_portal: 40, reply_portal: 41 };

/// The first segment, which says what the second is.
pub(crate) const PINGS: U32 = U32::new(1);
pub(crate) const NOTICE: U32 = U32::new(2);

/// The most pings in one request. Its reply has a byte for each, which is 1 if it was heard.
pub(crate) const MAX_PINGS: usize = 2048;

layouts! {
    /// A ping of one target.
    pub(crate) struct Ping {
        pub(crate) server: U64,
        pub(crate) export: U64,
        pub(crate) connection: U32,
        pub(crate) padding: U32,
    }

    /// From a target to a client: the connection that it believes it has is no more.
    pub(crate) struct Notice {
        pub(crate) import: U64,
        pub(crate) export: U64,
        /// How often the target has now been started, or [`Self::EVICTED`].
        pub(crate) instance: U32,
        padding: U32,
    }
}

impl Notice {
    pub(crate) const EVICTED: u32 = 0;

    pub(crate) fn new(import: Handle, export: Handle, instance: u32) -> Self {
        let (import, export) = (import.0.into(), export.0.into());
        Self { import, export, instance: instance.into(), padding: 0.into() }
    }
}
