// SPDX-License-Identifier: GPL-2.0

//! Sending: PUT, GET, and the choice of the next hop.

use crate::{
    descriptor::{Descriptor, Mailbox, Memory, Sink},
    failover::Crossing,
    interface::Interface,
    message::Outgoing,
    receive,
    route::Policy,
    stats::InFlight,
    wire::{Aim, Command, Header, LUSTRE_PID},
    Lnet, Nid, Way, MAX_PAYLOAD,
};
use libcfs::{payload::Payload, prelude::*, sync::Permit};

/// Bytes to place in another node's memory.
pub struct Put {
    /// The NID to send as, which for an answer is the one that was asked. By default, that of the
    /// interface which the message leaves by.
    pub from: Option<Nid>,
    /// The router to prefer, which for an answer is the one that brought the question.
    pub via: Option<Nid>,
    /// The node.
    pub to: Nid,
    /// The memory there.
    pub aim: Aim,
    /// The bytes.
    pub payload: Payload,
}

/// Bytes to fetch from another node's memory.
pub struct Get {
    /// As for a [`Put`].
    pub from: Option<Nid>,
    /// As for a [`Put`].
    pub via: Option<Nid>,
    /// The node.
    pub to: Nid,
    /// The memory there.
    pub aim: Aim,
    /// How much to fetch, and into what.
    pub sink: Sink,
}

/// The first step towards a destination.
enum NextHop {
    Itself,
    Neighbour(Arc<Interface>, Nid),
}

/// The fields that a PUT and a GET share.
struct Address {
    from: Option<Nid>,
    via: Option<Nid>,
    to: Nid,
}

impl Lnet {
    /// Sends a PUT. `watcher` hears if it fails later on, and by going calls it off.
    pub fn put(this: &Arc<Self>, put: Put, watcher: Option<&Descriptor>) -> Result<Way> {
        let Put { from, via, to, aim, payload } = put;
        let command = Command::Put { aim, ack: None, data: 0 };
        Self::originate(this, Address { from, via, to }, command, payload, watcher)
    }

    /// Sends a PUT, and returns the descriptor that its ACK will come to.
    pub fn put_with_ack(this: &Arc<Self>, put: Put) -> Result<Descriptor> {
        let Put { from, via, to, aim, payload } = put;
        let (mut descriptor, handle) = Self::bind(this, to, Memory::NONE)?;
        let (address, command) =
            (Address { from, via, to }, Command::Put { aim, ack: Some(handle), data: 0 });
        descriptor.way = Some(Self::originate(this, address, command, payload, Some(&descriptor))?);
        Ok(descriptor)
    }

    /// Sends a GET, and returns the descriptor that its REPLY will come to.
    pub fn get(this: &Arc<Self>, get: Get) -> Result<Descriptor> {
        let Get { from, via, to, aim, sink } = get;
        if sink.limit() > MAX_PAYLOAD {
            return Err(EMSGSIZE);
        }
        let (mut descriptor, reply) = Self::bind(this, to, Memory::sink(sink))?;
        let (address, nothing) = (Address { from, via, to }, Payload::default());
        let command = Command::Get { aim, reply, len: sink.limit() as u32 };
        descriptor.way = Some(Self::originate(this, address, command, nothing, Some(&descriptor))?);
        Ok(descriptor)
    }

    fn originate(
        this: &Arc<Self>,
        Address { from, via, to }: Address,
        command: Command,
        payload: Payload,
        watcher: Option<&Descriptor>,
    ) -> Result<Way> {
        if payload.len() > MAX_PAYLOAD {
            return Err(EMSGSIZE);
        }
        let (hop, crossing) =
            this.next_hop(to, via).inspect_err(|_| this.stats.dropped.count(payload.len()))?;
        let header = Header {
            destination: to,
            source: from.unwrap_or(match &hop {
                NextHop::Itself => to,
                NextHop::Neighbour(interface, _) => interface.nid(),
            }),
            destination_pid: LUSTRE_PID,
            source_pid: LUSTRE_PID,
            payload_len: payload.len() as u32,
            command,
        };
        this.stats.sent.count(payload.len());
        let sender = watcher.map(|watcher| watcher.mailbox.clone());
        Self::dispatch(this, hop, header, payload, sender, None)?;
        Ok(Way { destination: to, crossing, sent: now() })
    }

    /// Sends an ACK or a REPLY, or forwards another node's message in `buffer`. Nobody here waits
    /// for either, so a failure is only counted.
    pub(crate) fn relay(
        this: &Arc<Self>,
        header: Header,
        via: Option<Nid>,
        payload: Payload,
        buffer: Option<[Permit; 2]>,
    ) {
        let counter = if buffer.is_some() { &this.stats.routed } else { &this.stats.sent };
        counter.count(payload.len());
        let Ok((hop, _)) = this.next_hop(header.destination, via) else {
            return this.stats.dropped.count(payload.len());
        };
        if let (NextHop::Neighbour(interface, _), Command::Get { .. }) = (&hop, header.command) {
            if this.params.fast_failover.is_on() {
                interface.status.note_question();
            }
        }
        let _ = Self::dispatch(this, hop, header, payload, None, buffer);
    }

    fn dispatch(
        this: &Arc<Self>,
        hop: NextHop,
        header: Header,
        payload: Payload,
        sender: Option<Arc<Mailbox>>,
        buffer: Option<[Permit; 2]>,
    ) -> Result {
        let NextHop::Neighbour(interface, nid) = hop else {
            receive::deliver_locally(this, header, payload);
            return Ok(());
        };
        let (len, in_flight) = (payload.len(), InFlight::new(this));
        new_box(Outgoing { header, payload, sender, _buffer: buffer, in_flight })
            .and_then(|message| Interface::enqueue(&interface, nid, message))
            .inspect_err(|_| this.stats.dropped.count(len))
    }

    fn next_hop(&self, destination: Nid, via: Option<Nid>) -> Result<(NextHop, Option<Crossing>)> {
        Ok(match self.interface_on(destination.net()) {
            _ if destination == Nid::LOOPBACK => (NextHop::Itself, None),
            Some(interface) if interface.nid() == destination => (NextHop::Itself, None),
            Some(interface) => (NextHop::Neighbour(interface, destination), None),
            None => {
                let policy = Policy::of(&self.params);
                let crossing = self.routes.lock().choose(destination.net(), via, policy)?;
                let interface = self.interface_on(crossing.gateway.net()).ok_or(ENETDOWN)?;
                (NextHop::Neighbour(interface, crossing.gateway), Some(crossing))
            }
        })
    }
}
