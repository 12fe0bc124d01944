// SPDX-License-Identifier: GPL-2.0

//! Reliable RDMA connections: the connection manager, messages, and writes into a peer's memory.
//!
//! Like `libcfs` it has a `linux` and a `host` side. It is a crate of its own, linked into the
//! module that uses it, so that a node without RDMA does not load the RDMA core.

#[cfg(not(kernel))]
mod host;
#[cfg(kernel)]
mod linux;

#[cfg(not(kernel))]
use host as platform;
#[cfg(kernel)]
use linux as platform;

pub use platform::{check_device, connect, Listener, QueuePair, Request};

use libcfs::{payload::Buffer, prelude::*};

/// The longest message.
pub const MAX_MESSAGE: usize = 4096;
/// The longest buffer that can be exposed to a peer.
pub const MAX_EXPOSED: usize = 1 << 20;

/// How to set up one end of a connection.
#[derive(Clone, Copy)]
pub struct Options {
    /// The messages that can arrive before any is taken.
    pub receives: u32,
    /// How often the device resends what was not acknowledged, up to 7.
    pub retries: u8,
    /// How often it resends to a peer that had no room; 7 is for ever.
    pub not_ready_retries: u8,
}

/// What the other end made of a [`connect`], with the private data that it sent. The transport may
/// have padded that with zeros.
pub enum Answer {
    /// The connection is established.
    Accepted(QueuePair, Vec<u8>),
    /// The listener turned it down.
    Rejected(Vec<u8>),
}

/// Where a peer can write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    /// The key that permits it.
    pub key: u32,
    /// The address of the first byte.
    pub address: u64,
}

/// Something that a [`QueuePair`] has finished.
pub enum Completion {
    /// A message has arrived. The peer's earlier writes are in place.
    Received(Vec<u8>),
    /// The peer's device has the oldest message that was sent, and all that was written before it.
    Sent,
    /// The peer can no longer reach the buffer whose revocation was the oldest.
    Revoked(Buffer),
}
