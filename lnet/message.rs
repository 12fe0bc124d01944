// SPDX-License-Identifier: GPL-2.0

//! A message on its way out.

use crate::{
    descriptor::{Event, Mailbox},
    peer::Booking,
    stats::InFlight,
    wire::Header,
};
use libcfs::{payload::Payload, prelude::*, sync::Permit};

pub(crate) struct Outgoing {
    pub(crate) header: Header,
    pub(crate) payload: Payload,
    /// Who is told if the message cannot be sent.
    pub(crate) sender: Option<Arc<Mailbox>>,
    /// On a router, the credits that the message holds until it has left.
    pub(crate) _buffer: Option<[Permit; 2]>,
    /// Its rail, if it had the choice of several.
    pub(crate) booking: Option<Box<Booking>>,
    pub(crate) in_flight: InFlight,
}

impl Outgoing {
    /// Nobody wants a message sent late whose sender has given up on it.
    pub(crate) fn is_wanted(&self) -> bool {
        self.sender.as_ref().is_none_or(|sender| sender.is_open())
    }

    pub(crate) fn fail(&self, error: Error) {
        self.in_flight.lnet().stats.dropped.count(self.payload.len());
        if let Some(sender) = &self.sender {
            sender.post(Event::SendFailed(error));
        }
    }
}

/// A message that a driver is sending. If it is dropped before [`Self::sent`], it has failed.
pub struct Transmit {
    message: Box<Outgoing>,
    is_sent: bool,
    _credits: [Permit; 2],
}

impl Transmit {
    pub(crate) fn new(message: Box<Outgoing>, credits: [Permit; 2]) -> Self {
        Self { message, is_sent: false, _credits: credits }
    }

    /// The message's header.
    #[inline]
    pub fn header(&self) -> &Header {
        &self.message.header
    }

    /// The message's payload.
    #[inline]
    pub fn payload(&self) -> &Payload {
        &self.message.payload
    }

    /// Reports that the network has taken the message, and returns its credits.
    pub fn sent(mut self) {
        self.is_sent = true;
    }
}

impl Drop for Transmit {
    fn drop(&mut self) {
        if !self.is_sent {
            self.message.fail(ECONNABORTED);
        }
    }
}
