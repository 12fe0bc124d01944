// SPDX-License-Identifier: GPL-2.0

//! Sending: PUT, GET, and the choice of the next hop.

use crate::{
    descriptor::{Descriptor, Mailbox, Memory, Sink},
    interface::Interface,
    message::Outgoing,
    receive,
    stats::InFlight,
    wire::{Aim, Command, Header, LUSTRE_PID},
    Lnet, Nid, MAX_PAYLOAD,
};
use libcfs::{payload::Payload, prelude::*, sync::Permit};

/// Bytes to place in another node's memory.
pub struct Put {
    /// The NID to send as, which for an answer is the one that was asked. By default, that of the
    /// interface which the message leaves by.
    pub from: Option<Nid>,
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

impl Lnet {
    /// Sends a PUT. `watcher` hears if it fails later on, and by going calls it off.
    pub fn put(this: &Arc<Self>, put: Put, watcher: Option<&Descriptor>) -> Result {
        let command = Command::Put { aim: put.aim, ack: None, data: 0 };
        Self::originate(this, put.from, put.to, command, put.payload, watcher)
    }

    /// Sends a PUT, and returns the descriptor that its ACK will come to.
    pub fn put_with_ack(this: &Arc<Self>, put: Put) -> Result<Descriptor> {
        let (descriptor, handle) = Self::bind(this, put.to, Memory::NONE)?;
        let command = Command::Put { aim: put.aim, ack: Some(handle), data: 0 };
        Self::originate(this, put.from, put.to, command, put.payload, Some(&descriptor))?;
        Ok(descriptor)
    }

    /// Sends a GET, and returns the descriptor that its REPLY will come to.
    pub fn get(this: &Arc<Self>, get: Get) -> Result<Descriptor> {
        if get.sink.limit() > MAX_PAYLOAD {
            return Err(EMSGSIZE);
        }
        let (descriptor, reply) = Self::bind(this, get.to, Memory::sink(get.sink))?;
        let command = Command::Get { aim: get.aim, reply, len: get.sink.limit() as u32 };
        Self::originate(this, get.from, get.to, command, Payload::default(), Some(&descriptor))?;
        Ok(descriptor)
    }

    fn originate(
        this: &Arc<Self>,
        from: Option<Nid>,
        to: Nid,
        command: Command,
        payload: Payload,
        watcher: Option<&Descriptor>,
    ) -> Result {
        if payload.len() > MAX_PAYLOAD {
            return Err(EMSGSIZE);
        }
        let hop = this.next_hop(to).inspect_err(|_| this.stats.dropped.count(payload.len()))?;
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
        Self::dispatch(this, hop, header, payload, sender, None)
    }

    /// Sends an ACK or a REPLY, or forwards another node's message in `buffer`. Nobody here waits
    /// for either, so a failure is only counted.
    pub(crate) fn relay(
        this: &Arc<Self>,
        header: Header,
        payload: Payload,
        buffer: Option<[Permit; 2]>,
    ) {
        let counter = if buffer.is_some() { &this.stats.routed } else { &this.stats.sent };
        counter.count(payload.len());
        match this.next_hop(header.destination) {
            Ok(hop) => drop(Self::dispatch(this, hop, header, payload, None, buffer)),
            Err(_) => this.stats.dropped.count(payload.len()),
        }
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

    fn next_hop(&self, destination: Nid) -> Result<NextHop> {
        match self.interface_on(destination.net()) {
            _ if destination == Nid::LOOPBACK => Ok(NextHop::Itself),
            Some(interface) if interface.nid() == destination => Ok(NextHop::Itself),
            Some(interface) => Ok(NextHop::Neighbour(interface, destination)),
            None => {
                let avoid_asymmetry = self.params.avoid_asym_router_failure.is_on();
                let gateway = self.routes.lock().choose(destination.net(), avoid_asymmetry)?;
                Ok(NextHop::Neighbour(self.interface_on(gateway.net()).ok_or(ENETDOWN)?, gateway))
            }
        }
    }
}
