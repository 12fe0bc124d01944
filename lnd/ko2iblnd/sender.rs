// SPDX-License-Identifier: GPL-2.0

//! The sending half of a connection: what is on the send queue, and since when.

use crate::{
    credits::{Credits, MAX_NO_OPS},
    wire::{Body, End, Message, Sink},
};
use libcfs::{collections::Deque, payload::Payload, prelude::*};
use lnet::driver::Transmit;
use rdma::{QueuePair, Window};

/// What ends when a send completes.
pub(crate) enum Purpose {
    NoOp,
    /// Nothing yet: a request of ours, which a transfer waits on.
    Request,
    /// Our part in a request of the peer's.
    Answer,
    /// One of LNet's messages.
    Carry(Transmit),
}

pub(crate) struct Sender {
    /// First, so that the device has let go by the time that LNet hears of a failure.
    pub(crate) queue_pair: QueuePair,
    pub(crate) credits: Credits,
    pub(crate) local: End,
    pub(crate) peer: End,
    in_flight: Deque<(Instant, Purpose)>,
    no_ops: usize,
    answers: usize,
    last_send: Instant,
}

impl Sender {
    pub(crate) fn new(queue_pair: QueuePair, credits: Credits, local: End, peer: End) -> Self {
        let in_flight = Deque::new();
        Self {
            queue_pair,
            credits,
            local,
            peer,
            in_flight,
            no_ops: 0,
            answers: 0,
            last_send: now(),
        }
    }

    /// Sends `body`, which has been paid for, with all the credits that we owe.
    pub(crate) fn send(&mut self, body: Body, purpose: Purpose) -> Result {
        let credits = self.credits.repay();
        let message = Message { source: self.local, destination: self.peer, credits, body };
        self.queue_pair.send(&message.encode()?)?;
        self.no_ops += usize::from(matches!(purpose, Purpose::NoOp));
        self.answers += usize::from(matches!(purpose, Purpose::Answer));
        self.last_send = now();
        self.in_flight.push_back((self.last_send, purpose))
    }

    /// Writes as much of `payload` as `sink` holds, and returns how much that is.
    pub(crate) fn write(&mut self, payload: &Payload, sink: &Sink) -> Result<u32> {
        let mut written = 0;
        for &(address, len) in &sink.fragments {
            let part = payload.slice(written, len as usize);
            self.queue_pair.write(&part, Window { key: sink.key, address })?;
            written += part.len();
        }
        Ok(written as u32)
    }

    /// The oldest send has completed.
    pub(crate) fn finish_send(&mut self) {
        match self.in_flight.pop_front() {
            Some((_, Purpose::NoOp)) => self.no_ops -= 1,
            Some((_, Purpose::Answer)) => self.answers -= 1,
            Some((_, Purpose::Carry(message))) => message.sent(),
            Some((_, Purpose::Request)) | None => {}
        }
    }

    /// A peer that asks and asks, but takes no answers, must not pile them up here.
    pub(crate) fn has_room_for_answer(&self) -> bool {
        self.answers < 2 * self.credits.depth()
    }

    pub(crate) fn oldest_send(&self) -> Option<Instant> {
        self.in_flight.front().map(|&(since, _)| since)
    }

    pub(crate) fn no_op(&self) -> NoOp {
        match self.no_ops {
            MAX_NO_OPS => NoOp::Barred,
            _ if self.credits.is_overdue() => NoOp::Overdue,
            _ => NoOp::IdleSince(self.last_send),
        }
    }
}

/// The need for a no-op.
#[derive(Clone, Copy)]
pub(crate) enum NoOp {
    /// The peer has no buffer for another.
    Barred,
    /// The peer is short of credits.
    Overdue,
    IdleSince(Instant),
}

impl NoOp {
    pub(crate) fn due(self, keepalive: Duration) -> Instant {
        match self {
            Self::Overdue => Instant::default(),
            Self::IdleSince(since) if !keepalive.is_zero() => since + keepalive,
            Self::IdleSince(_) | Self::Barred => Instant::NEVER,
        }
    }
}
