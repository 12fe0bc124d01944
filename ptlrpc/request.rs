// SPDX-License-Identifier: GPL-2.0

//! What the sender of an RPC hands over, and gets back.

use crate::wire::{Message, Opcode, Segments};
use libcfs::{payload::Payload, prelude::*};

/// The portals of a service.
#[derive(Clone, Copy)]
pub struct Channel {
    /// Where its requests go.
    pub request_portal: u32,
    /// Where its replies go.
    pub reply_portal: u32,
}

/// Data that the server moves while it serves a request.
pub enum Bulk {
    /// The server fetches these bytes.
    Source(Payload),
    /// The server sends up to this many bytes.
    Sink(usize),
}

/// A request, which can be sent any number of times.
pub struct Request {
    pub(crate) opcode: Opcode,
    pub(crate) channel: Channel,
    pub(crate) segments: Segments,
    pub(crate) reply_size: usize,
    pub(crate) operation_flags: u32,
    pub(crate) bulk: Option<(u32, Bulk)>,
    pub(crate) is_modifying: bool,
    pub(crate) patience: Option<Duration>,
}

impl Request {
    /// Enough for any reply that has no list in it.
    const USUAL_REPLY_SIZE: usize = 1024;

    /// A request for `opcode`.
    pub fn new(opcode: Opcode, channel: Channel, segments: Segments) -> Self {
        Self {
            opcode,
            channel,
            segments,
            reply_size: Self::USUAL_REPLY_SIZE,
            operation_flags: 0,
            bulk: None,
            is_modifying: false,
            patience: None,
        }
    }

    /// Allows for a list of `len` bytes in the reply.
    pub fn with_reply_list(self, len: usize) -> Self {
        Self { reply_size: Self::USUAL_REPLY_SIZE + len, ..self }
    }

    /// Offers `bulk` on `portal`.
    pub fn with_bulk(self, portal: u32, bulk: Bulk) -> Self {
        Self { bulk: Some((portal, bulk)), ..self }
    }

    /// Has the server keep the reply, so that a resend is answered without being run again.
    pub fn modifying(self) -> Self {
        Self { is_modifying: true, ..self }
    }

    /// Gives an attempt up after this much silence, because a timer depends on the request.
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience: Some(patience), ..self }
    }
}

/// The answer to a request.
pub struct Reply {
    /// The reply.
    pub message: Message,
    /// What the server sent to a [`Bulk::Sink`].
    pub bulk: Payload,
}

impl Reply {
    /// The reply's count, or its error.
    pub fn status(&self) -> Result<u32> {
        match Error::check(self.message.body.status.get()) {
            Ok(_) if self.message.kind == crate::wire::Kind::Error => Err(EPROTO),
            status => status,
        }
    }
}
