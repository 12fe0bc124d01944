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
#[derive(Clone)]
pub enum Bulk {
    /// The server fetches these bytes.
    Source(Payload),
    /// The server sends up to this many bytes.
    Sink(usize),
}

/// What the sender of a modifying request has to do with its replay.
pub trait ReplayHooks: Send + Sync {
    /// Puts what the replay needs of the first `reply` into the request's `segments`.
    fn prepare(&self, segments: &mut Segments, reply: &Reply);

    /// Whether it has to be replayed although it is committed, as the open of an open file has.
    fn is_still_needed(&self) -> bool;

    /// Takes the reply to a replay.
    fn replayed(&self, _reply: &Reply) {}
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
    pub(crate) may_take_spare_tag: bool,
    pub(crate) patience: Option<Duration>,
    pub(crate) takes_early_replies: bool,
    pub(crate) hooks: Option<Arc<dyn ReplayHooks>>,
    /// For a replay, what the first reply said.
    pub(crate) transno: u64,
    pub(crate) versions: [u64; 4],
    /// For a connect.
    pub(crate) longest_estimate: u32,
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
            may_take_spare_tag: false,
            patience: None,
            takes_early_replies: true,
            hooks: None,
            transno: 0,
            versions: [0; 4],
            longest_estimate: 0,
        }
    }

    pub(crate) fn try_clone(&self) -> Result<Self> {
        let (segments, bulk) = (self.segments.try_clone()?, self.bulk.clone());
        Ok(Self { segments, bulk, hooks: self.hooks.clone(), ..*self })
    }

    /// Allows for a list of `len` bytes in the reply.
    pub fn with_reply_list(self, len: usize) -> Self {
        Self { reply_size: Self::USUAL_REPLY_SIZE + len, ..self }
    }

    /// Offers `bulk` on `portal`.
    pub fn with_bulk(self, portal: u32, bulk: Bulk) -> Self {
        Self { bulk: Some((portal, bulk)), ..self }
    }

    /// Has the server keep the reply, so that a resend is answered without being run again, and
    /// the client keep the request until it is committed.
    pub fn modifying(self) -> Self {
        Self { is_modifying: true, ..self }
    }

    /// Lets a modifying request exceed the limit by one. This is for a close or a write-back, which
    /// all the others in flight may be waiting for.
    pub fn with_spare_tag(self) -> Self {
        Self { may_take_spare_tag: true, ..self }
    }

    /// Has `hooks` take part in its replay.
    pub fn with_hooks(self, hooks: Arc<dyn ReplayHooks>) -> Self {
        Self { hooks: Some(hooks), ..self }
    }

    pub(crate) fn without_early_replies(self) -> Self {
        Self { takes_early_replies: false, ..self }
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
    /// The import's count of restarts and evictions when it came.
    pub(crate) run: u64,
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
