// SPDX-License-Identifier: GPL-2.0

//! The netlink family's numbers, and its attributes.
//!
//! A request is YAML made flat: each key and each value is an attribute, in the order of the text.
//! An answer starts with a table of keys, whose indexes are the attributes of the rows that follow.

use core::fmt::Display;
use libcfs::{control::FamilySpec, prelude::*};

/// Lustre's tools join the group that is named after a request before they send it.
pub const FAMILY: FamilySpec = FamilySpec {
    name: "lnet",
    version: 5,
    last_command: command::STATS,
    groups: &[
        "ip2net",
        "net",
        "peer",
        "route",
        "ping",
        "discover",
        "cpt-of-nid",
        "dbg-recov",
        "fault",
        "routing",
        "buffers",
        "numa",
        "stats",
    ],
};

/// The commands that are served.
pub mod command {
    /// Brings LNet up or down.
    pub const CONFIGURE: u8 = 1;
    /// Local nets.
    pub const NETS: u8 = 2;
    /// Neighbours.
    pub const PEERS: u8 = 3;
    /// Routes.
    pub const ROUTES: u8 = 4;
    /// Pings.
    pub const PING: u8 = 6;
    /// Drop and delay rules.
    pub const FAULT: u8 = 12;
    /// Whether the node is a router.
    pub const ROUTING: u8 = 13;
    /// The sizes of a router's pools.
    pub const BUFFERS: u8 = 14;
    /// Counts of messages.
    pub const STATS: u8 = 16;
}

/// What a request about fault rules asks.
pub mod rule_type {
    /// Adds a rule.
    pub const ADD: i64 = 0;
    /// Deletes rules.
    pub const DELETE: i64 = 1;
    /// Starts their counts afresh.
    pub const RESET: i64 = 2;
    /// Lists them.
    pub const LIST: i64 = 3;
    /// Added to one of those, turns it from drop rules to delay rules.
    pub const DELAY: i64 = 4;
}

/// The attributes of requests and of tables of keys.
pub mod attribute {
    /// Holds further attributes.
    pub const LIST: u16 = 1;
    /// How many keys a table has.
    pub const LIST_SIZE: u16 = 2;
    /// A key's attribute in the rows.
    pub const INDEX: u16 = 3;
    /// A key's [`data_type`](super::data_type).
    pub const DATA_TYPE: u16 = 4;
    /// A string.
    pub const TEXT: u16 = 5;
    /// A signed number of 64 bits.
    pub const NUMBER: u16 = 6;
    /// A key's [`format`](super::format).
    pub const FORMAT: u16 = 7;
}

/// Netlink's numbers for what an attribute holds.
pub mod data_type {
    /// 64 bits without a sign.
    pub const UNSIGNED: u16 = 4;
    /// A string.
    pub const TEXT: u16 = 5;
    /// Nothing: it is true if it is there.
    pub const FLAG: u16 = 6;
    /// Items, each of which holds attributes.
    pub const NESTED: u16 = 8;
    /// The first key of an answer, which names it.
    pub const TITLE: u16 = 10;
    /// 64 bits with a sign.
    pub const SIGNED: u16 = 15;
}

/// How a key's items are shown in YAML.
pub mod format {
    /// Each is a mapping.
    pub const MAPPING: u16 = 2;
    /// They are a sequence.
    pub const SEQUENCE: u16 = 4;
}

pub(super) const HEADER_LEN: usize = 4;
const IS_NESTED: u16 = 1 << 15;
const TYPE_MASK: u16 = 0x3fff;

/// The type and the contents of the first attribute in `bytes`, and what follows it.
pub fn split_attribute(bytes: &[u8]) -> Option<(u16, &[u8], &[u8])> {
    let &[a, b, c, d] = bytes.first_chunk()?;
    let len = usize::from(u16::from_ne_bytes([a, b]));
    let rest = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
    Some((u16::from_ne_bytes([c, d]) & TYPE_MASK, bytes.get(HEADER_LEN..len)?, rest))
}

/// A growing run of attributes.
#[derive(Default)]
pub struct Attributes(pub Vec<u8>);

impl Attributes {
    /// Appends an attribute.
    pub fn put(&mut self, kind: u16, contents: &[u8]) -> Result {
        let len = u16::try_from(HEADER_LEN + contents.len()).or(Err(EMSGSIZE))?;
        self.0.extend_from_slice([len.to_ne_bytes(), kind.to_ne_bytes()].as_flattened())?;
        self.0.extend_from_slice(contents)?;
        self.0.resize(self.0.len().next_multiple_of(4), 0)
    }

    /// Appends a string.
    pub fn put_text(&mut self, kind: u16, text: &dyn Display) -> Result {
        self.put(kind, text!("{text}\0")?.as_bytes())
    }

    /// Appends an attribute that holds others.
    pub fn nest(&mut self, kind: u16, inner: &Self) -> Result {
        self.put(kind | IS_NESTED, &inner.0)
    }
}
