// SPDX-License-Identifier: GPL-2.0

//! Memory descriptors, and the events that tell their owners what happened to them.
//!
//! Incoming bytes land in fresh memory, which an event then hands over. So a message that comes
//! after its descriptor was dropped can overwrite nothing, and unlinking never has to wait.

use crate::{portals::Link, Lnet, Nid, Way};
use libcfs::{
    collections::Deque,
    payload::{Buffer, Payload},
    prelude::*,
};

/// What a descriptor accepts.
#[derive(Clone, Copy)]
pub enum Sink {
    /// Up to this many contiguous bytes.
    Bytes(usize),
    /// Up to this many bytes in pages.
    Pages(usize),
}

impl Sink {
    pub(crate) fn limit(self) -> usize {
        let (Self::Bytes(limit) | Self::Pages(limit)) = self;
        limit
    }

    pub(crate) fn allocate(self, len: usize) -> Result<Buffer> {
        match self {
            Self::Bytes(_) => Buffer::bytes(len),
            Self::Pages(_) => Buffer::pages(len),
        }
    }
}

/// What a descriptor offers to other nodes.
pub struct Memory {
    /// What a GET reads.
    pub source: Option<Payload>,
    /// What a PUT or a REPLY may bring.
    pub sink: Option<Sink>,
    /// How many events may wait for the owner. Messages beyond that are dropped.
    pub backlog: usize,
}

impl Memory {
    /// Neither readable nor writable; for hearing about a PUT of one's own.
    pub const NONE: Self = Self { source: None, sink: None, backlog: 4 };

    /// Readable memory.
    pub fn source(payload: Payload) -> Self {
        Self { source: Some(payload), ..Self::NONE }
    }

    /// Writable memory.
    pub fn sink(sink: Sink) -> Self {
        Self { sink: Some(sink), ..Self::NONE }
    }
}

/// A PUT that has arrived.
pub struct Arrival {
    /// Who sent it.
    pub source: Nid,
    /// Which of this node's NIDs it was sent to.
    pub destination: Nid,
    /// The router that it came through, and that an answer should go back by.
    pub via: Option<Nid>,
    /// Its match bits.
    pub match_bits: u64,
    /// The offset that it was aimed at.
    pub offset: u32,
    /// Its bytes.
    pub payload: Payload,
    /// When it arrived.
    pub at: Instant,
}

/// Something that happened to a descriptor.
pub enum Event {
    /// Another node's PUT has arrived.
    Put(Arrival),
    /// Another node's GET has read the source.
    Fetched,
    /// Our PUT was taken.
    Acked,
    /// Our GET was answered.
    Replied(Payload),
    /// Our PUT or GET could not be sent.
    SendFailed(Error),
}

/// The part of a descriptor that messages in flight refer to.
pub(crate) struct Mailbox {
    pub(crate) memory: Memory,
    /// For a ping, the NID that its answer speaks for.
    pub(crate) describes: Option<Nid>,
    /// `None` once the owner has gone.
    events: Monitor<Option<Deque<Event>>>,
}

impl Mailbox {
    pub(crate) fn new(memory: Memory, describes: Option<Nid>) -> Result<Arc<Self>> {
        new_arc(Self { memory, describes, events: new_monitor!(Some(Deque::new()))? })
    }

    pub(crate) fn is_open(&self) -> bool {
        self.events.lock().is_some()
    }

    /// Returns whether the owner will see `event`.
    pub(crate) fn post(&self, event: Event) -> bool {
        self.events.update(|events| {
            let events = events.as_mut().filter(|events| events.len() < self.memory.backlog);
            events.is_some_and(|events| events.push_back(event).is_ok())
        })
    }
}

/// Memory that other nodes can reach. Dropping it unlinks it.
pub struct Descriptor {
    pub(crate) lnet: Arc<Lnet>,
    pub(crate) mailbox: Arc<Mailbox>,
    pub(crate) link: Link,
    pub(crate) way: Option<Way>,
}

impl Descriptor {
    /// The path of the PUT or GET that it was made for.
    pub fn way(&self) -> Option<Way> {
        self.way
    }

    /// Waits for the next event. Nothing is lost by giving up the wait.
    pub async fn next_event(&self) -> Event {
        self.mailbox.events.wait_for(|events| events.as_mut()?.pop_front()).await
    }

    /// The next event, if it has happened already.
    pub fn ready_event(&self) -> Option<Event> {
        self.mailbox.events.lock().as_mut()?.pop_front()
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        self.lnet.portals.unlink(self.link);
        *self.mailbox.events.lock() = None;
    }
}
