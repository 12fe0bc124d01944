// SPDX-License-Identifier: GPL-2.0

//! A message on its way out.

use crate::{
    descriptor::{Event, Mailbox},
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
    pub(crate) in_flight: InFlight,
}

impl Outgoing {
    /// Nobody wants a message sent late whose sender has given up on it.
    pub(crate) fn is_wanted(&self) -> bool {
        self.sender.as_ref().is_none_or(|sender| sender.is_open())
    }

    pub(crate) fn fail(self, error: Error) {
        self.in_flight.stats().dropped.count(self.payload.len());
        if let Some(sender) = &self.sender {
            sender.post(Event::SendFailed(error));
        }
    }
}

/// A message that a driver is sending. If it is dropped before [`Self::sent`], it has failed.
pub struct Transmit {
    header: Header,
    payload: Payload,
    unsent: Option<Outgoing>,
    _credits: [Permit; 2],
}

impl Transmit {
    pub(crate) fn new(message: Outgoing, credits: [Permit; 2]) -> Self {
        let (header, payload) = (message.header, message.payload.clone());
        Self { header, payload, unsent: Some(message), _credits: credits }
    }

    /// The message's header.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The message's payload.
    pub fn payload(&self) -> &Payload {
        &self.payload
    }

    /// Reports that the network has taken the message, and returns its credits.
    pub fn sent(mut self) {
        self.unsent = None;
    }
}

impl Drop for Transmit {
    fn drop(&mut self) {
        if let Some(message) = self.unsent.take() {
            message.fail(ECONNABORTED);
        }
    }
}
