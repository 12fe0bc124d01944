// SPDX-License-Identifier: GPL-2.0

//! Receiving: a message is for a descriptor here, for another node, or for nobody.

use crate::{
    descriptor::{Arrival, Event, Mailbox, Sink},
    fault::Faults,
    interface::Interface,
    peer::Peer,
    wire::{Command, Header, PingInfo},
    Lnet, Nid,
};
use libcfs::{
    payload::{Buffer, Payload},
    prelude::*,
    sync::Permit,
};

enum Fate {
    Deliver(Recipient),
    Forward([Permit; 2]),
    Drop,
}

enum Recipient {
    Descriptor(Arc<Mailbox>),
    /// LNet's own portal, for pings and pushes.
    Ping,
}

/// A message whose header has arrived. The driver fills its buffer, and then delivers it.
pub struct Incoming {
    lnet: Arc<Lnet>,
    /// The interface that it came by.
    local: Nid,
    header: Header,
    buffer: Buffer,
    fate: Fate,
}

impl Incoming {
    pub(crate) async fn begin(interface: &Interface, peer: &Peer, header: Header) -> Result<Self> {
        let (lnet, net) = (interface.lnet.clone(), interface.nid().net());
        let Header { source, destination, .. } = header;
        let len = header.payload_len as usize;
        // On its own net a node speaks only for itself, and for us nobody does.
        if (source.net() == net && source != peer.nid) || lnet.is_own(source) {
            error!("{} sent a message in the name of {source}", peer.nid);
            return Err(EPROTO);
        }
        interface.status.note_traffic();

        let fate = if lnet.is_own(destination) {
            recipient(&lnet, &header).map_or(Fate::Drop, Fate::Deliver)
        } else if lnet.is_router() && destination.net() != net {
            match lnet.interface_on(destination.net()).is_some_and(|far| far.refuses(destination)) {
                true => Fate::Drop,
                false => Fate::Forward([
                    peer.buffer_credits.acquire().await,
                    lnet.buffers.acquire(len).await,
                ]),
            }
        } else {
            error!("{} sent a message for {destination}, which we do not route to", peer.nid);
            Fate::Drop
        };
        let sink = match &fate {
            Fate::Deliver(Recipient::Descriptor(mailbox)) => mailbox.memory.sink,
            Fate::Deliver(Recipient::Ping) => Some(Sink::Bytes(len)),
            Fate::Forward(_) | Fate::Drop => None,
        };
        let by_size = if len < 1024 { Sink::Bytes(len) } else { Sink::Pages(len) };
        let buffer = sink.unwrap_or(by_size).allocate(len)?;
        Ok(Self { buffer, lnet, local: interface.nid(), header, fate })
    }

    /// Room for exactly the payload that the header announced.
    pub fn buffer(&mut self) -> &mut Buffer {
        &mut self.buffer
    }

    /// Passes the message on, now that its buffer is filled.
    pub fn deliver(self) {
        let Self { lnet, local, header, buffer, fate } = self;
        match buffer.freeze() {
            Ok(payload) => Faults::screen(&lnet, local, Received { header, payload, fate }),
            Err(_) => lnet.stats.dropped.count(header.payload_len as usize),
        }
    }
}

/// A message that has arrived in full.
pub(crate) struct Received {
    pub(crate) header: Header,
    payload: Payload,
    fate: Fate,
}

impl Received {
    pub(crate) fn pass_on(self, lnet: &Arc<Lnet>) {
        let Self { header, payload, fate } = self;
        match fate {
            Fate::Deliver(recipient) => deliver(lnet, recipient, header, payload),
            Fate::Forward(credits) => Lnet::relay(lnet, header, payload, Some(credits)),
            Fate::Drop => lnet.stats.dropped.count(payload.len()),
        }
    }
}

/// Delivers a message that this node sent to itself.
pub(crate) fn deliver_locally(lnet: &Arc<Lnet>, header: Header, payload: Payload) {
    let fate = recipient(lnet, &header).map_or(Fate::Drop, Fate::Deliver);
    Faults::screen(lnet, Nid::LOOPBACK, Received { header, payload, fate });
}

/// Who takes the message, provided that it fits.
fn recipient(lnet: &Lnet, header: &Header) -> Option<Recipient> {
    let len = header.payload_len as usize;
    let fits = |mailbox: &Arc<Mailbox>, offset: u32| {
        mailbox.memory.sink.is_some_and(|sink| len + offset as usize <= sink.limit())
    };
    let portals = &lnet.portals;
    let mailbox = match header.command {
        Command::Put { aim: PingInfo::AIM, .. } | Command::Get { aim: PingInfo::AIM, .. } => {
            return (len <= PingInfo::MAX_LEN).then_some(Recipient::Ping);
        }
        Command::Put { aim, .. } => {
            portals.matching(aim, header.source).filter(|mailbox| fits(mailbox, aim.offset))
        }
        Command::Get { aim, .. } => {
            portals.matching(aim, header.source).filter(|mailbox| mailbox.memory.source.is_some())
        }
        Command::Ack { to, .. } => portals.bound(to, header.source),
        Command::Reply { to } => portals.bound(to, header.source).filter(|found| fits(found, 0)),
    };
    mailbox.map(Recipient::Descriptor)
}

fn deliver(lnet: &Arc<Lnet>, recipient: Recipient, header: Header, payload: Payload) {
    let len = payload.len();
    let taken = match recipient {
        Recipient::Descriptor(mailbox) => post(&mailbox, &header, payload),
        Recipient::Ping => lnet.serve_ping_portal(&header, payload).ok(),
    };
    let Some(source) = taken else { return lnet.stats.dropped.count(len) };
    lnet.stats.received.count(len);
    let (command, answer) = match header.command {
        Command::Put { aim, ack: Some(to), .. } => {
            (Command::Ack { to, match_bits: aim.match_bits, len: len as u32 }, Payload::default())
        }
        Command::Get { aim, reply, len } => {
            (Command::Reply { to: reply }, source.slice(aim.offset as usize, len as usize))
        }
        _ => return,
    };
    Lnet::relay(lnet, header.answer(command, answer.len()), answer, None);
}

/// Tells the descriptor's owner. If it could be told, returns what a GET reads.
fn post(mailbox: &Mailbox, header: &Header, payload: Payload) -> Option<Payload> {
    let event = match header.command {
        Command::Put { aim, .. } => Event::Put(Arrival {
            source: header.source,
            destination: header.destination,
            match_bits: aim.match_bits,
            offset: aim.offset,
            payload,
            at: now(),
        }),
        Command::Get { .. } => Event::Fetched,
        Command::Ack { .. } => Event::Acked,
        Command::Reply { .. } => Event::Replied(payload),
    };
    mailbox.post(event).then(|| mailbox.memory.source.clone().unwrap_or_default())
}
