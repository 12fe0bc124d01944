// SPDX-License-Identifier: GPL-2.0

//! Sending: PUT, GET, answers, and what a router forwards.

use crate::{
    descriptor::{Descriptor, Mailbox, Memory, Sink},
    interface::Interface,
    message::Outgoing,
    next_hop::{Hop, NextHop},
    peer::{Peer, Wish},
    receive,
    stats::InFlight,
    wire::{Aim, Command, Header, LUSTRE_PID},
    Lnet, Nid, Way, MAX_PAYLOAD,
};
use libcfs::{payload::Payload, prelude::*, sync::Permit};

/// Bytes to place in another node's memory.
pub struct Put {
    /// The NID to send as, which for an answer is the one that was asked. By default, that of the
    /// interface which the message leaves by, as it also is if that NID's rail has failed.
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

/// Whom a message is for, and what it wants of its path.
#[derive(Clone, Copy)]
pub(crate) struct Address {
    pub(crate) from: Option<Nid>,
    pub(crate) via: Option<Nid>,
    pub(crate) to: Nid,
    /// It takes that path or none, whatever is known of it.
    pub(crate) is_pinned: bool,
}

impl Address {
    pub(crate) fn of(to: Nid) -> Self {
        Self { from: None, via: None, to, is_pinned: false }
    }

    pub(crate) fn pinned(from: Nid, to: Nid) -> Self {
        Self { from: Some(from), via: None, to, is_pinned: true }
    }
}

/// What another node's message holds on a router.
pub(crate) struct Transit {
    pub(crate) credits: [Permit; 2],
    /// Its sender would not ask if no answer came.
    pub(crate) is_unwatched: bool,
}

impl Lnet {
    /// Sends a PUT. `watcher` hears if it fails later on, and by going calls it off.
    pub fn put(this: &Arc<Self>, put: Put, watcher: Option<&Descriptor>) -> Result<Way> {
        let Put { from, via, to, aim, payload } = put;
        let command = Command::Put { aim, ack: None, data: 0 };
        Self::originate(this, Address { from, via, ..Address::of(to) }, command, payload, watcher)
    }

    /// Sends a PUT, and returns the descriptor that its ACK will come to.
    pub fn put_with_ack(this: &Arc<Self>, put: Put) -> Result<Descriptor> {
        let Put { from, via, to, aim, payload } = put;
        Self::put_acked(this, Address { from, via, ..Address::of(to) }, aim, payload)
    }

    pub(crate) fn put_acked(
        this: &Arc<Self>,
        address: Address,
        aim: Aim,
        payload: Payload,
    ) -> Result<Descriptor> {
        let mailbox = Mailbox::new(Memory::NONE, None)?;
        let (mut descriptor, handle) = Self::bind(this, Some(address.to), mailbox)?;
        let command = Command::Put { aim, ack: Some(handle), data: 0 };
        descriptor.way = Some(Self::originate(this, address, command, payload, Some(&descriptor))?);
        Ok(descriptor)
    }

    /// Sends a GET, and returns the descriptor that its REPLY will come to.
    pub fn get(this: &Arc<Self>, get: Get) -> Result<Descriptor> {
        let Get { from, via, to, aim, sink } = get;
        if sink.limit() > MAX_PAYLOAD {
            return Err(EMSGSIZE);
        }
        let mailbox = Mailbox::new(Memory::sink(sink), None)?;
        let (mut descriptor, reply) = Self::bind(this, Some(to), mailbox)?;
        let command = Command::Get { aim, reply, len: sink.limit() as u32 };
        let address = Address { from, via, ..Address::of(to) };
        descriptor.way = Some(Self::ask(this, address, command, &descriptor)?);
        Ok(descriptor)
    }

    pub(crate) fn ask(
        this: &Arc<Self>,
        address: Address,
        get: Command,
        asker: &Descriptor,
    ) -> Result<Way> {
        Self::originate(this, address, get, Payload::default(), Some(asker))
    }

    pub(crate) fn originate(
        this: &Arc<Self>,
        address: Address,
        command: Command,
        payload: Payload,
        watcher: Option<&Descriptor>,
    ) -> Result<Way> {
        if payload.len() > MAX_PAYLOAD {
            return Err(EMSGSIZE);
        }
        let Address { from, to, .. } = address;
        let next = this.next_hop(address, command, payload.len());
        let next = next.inspect_err(|_| this.stats.dropped.count(payload.len()))?;
        let mut way = Way { destination: to, crossing: None, ticket: None, sent: now() };
        let source = match &next {
            NextHop::Itself => from.unwrap_or(to),
            NextHop::Neighbour(hop) => {
                (way.crossing, way.ticket) = (hop.crossing, hop.ticket);
                from.unwrap_or(hop.interface.nid())
            }
        };
        let header = Header {
            destination: to,
            source,
            destination_pid: LUSTRE_PID,
            source_pid: LUSTRE_PID,
            payload_len: payload.len() as u32,
            command,
        };
        this.stats.sent.count(payload.len());
        let sender = watcher.map(|watcher| watcher.mailbox.clone());
        Self::dispatch(this, next, header, payload, sender, None).map(|()| way)
    }

    /// Sends an ACK or a REPLY. Nobody here waits for it, so a failure is only counted.
    pub(crate) fn answer(
        this: &Arc<Self>,
        header: Header,
        via: Option<Nid>,
        is_pinned: bool,
        payload: Payload,
    ) {
        this.stats.sent.count(payload.len());
        let address = Address { from: Some(header.source), via, to: header.destination, is_pinned };
        match this.next_hop(address, header.command, payload.len()) {
            Ok(next) => _ = Self::dispatch(this, next, header, payload, None, None),
            Err(_) => this.stats.dropped.count(payload.len()),
        }
    }

    /// Passes on another node's message. A failure is only counted.
    pub(crate) fn forward(this: &Arc<Self>, header: Header, payload: Payload, transit: Transit) {
        this.stats.routed.count(payload.len());
        let Ok(next) =
            this.next_hop(Address::of(header.destination), header.command, payload.len())
        else {
            return this.stats.dropped.count(payload.len());
        };
        if let (NextHop::Neighbour(hop), true) = (&next, this.params.fast_failover.is_on()) {
            let has_siblings = || !this.siblings.lock().is_empty();
            if matches!(header.command, Command::Get { .. })
                || (transit.is_unwatched && has_siblings())
            {
                hop.interface.status.note_question();
            }
            // No end of the path can watch a router in its middle.
            if let Some(crossing) = hop.crossing {
                this.routes.lock().report_overdue(crossing.gateway, header.destination);
            }
        }
        let _ = Self::dispatch(this, next, header, payload, None, Some(transit.credits));
    }

    fn dispatch(
        this: &Arc<Self>,
        next: NextHop,
        mut header: Header,
        payload: Payload,
        sender: Option<Arc<Mailbox>>,
        buffer: Option<[Permit; 2]>,
    ) -> Result {
        let NextHop::Neighbour(Hop { interface, nid, crossing, booking, .. }) = next else {
            receive::deliver_locally(this, header, payload);
            return Ok(());
        };
        // A node takes a message only for the interface that it comes by.
        if booking.is_some() && crossing.is_none() {
            header.destination = nid;
        }
        if booking.is_some() && buffer.is_none() {
            header.source = interface.nid();
        }
        let (len, in_flight) = (payload.len(), InFlight::new(this));
        let enqueue = || {
            if (header.source.is_large() || header.destination.is_large()) && !nid.is_large() {
                return Err(ENETUNREACH);
            }
            let booking = booking.map(new_box).transpose()?;
            let message = Outgoing { header, payload, sender, _buffer: buffer, booking, in_flight };
            Interface::enqueue(&interface, nid, new_box(message)?)
        };
        enqueue().inspect_err(|_| this.stats.dropped.count(len))
    }

    /// For a message that has never left. One that may have is its sender's to send again, who alone
    /// knows whether a second copy is harmless.
    pub(crate) fn resend_or_fail(mut message: Box<Outgoing>, error: Error) {
        let lnet = message.in_flight.lnet().clone();
        let Some((interface, nid)) =
            (error != ESHUTDOWN).then(|| lnet.rebook(&mut message)).flatten()
        else {
            return message.fail(error);
        };
        let (len, sender) = (message.payload.len(), message.sender.clone());
        match Interface::enqueue(&interface, nid, message) {
            Ok(()) => lnet.stats.resent.count(len),
            Err(error) => {
                lnet.stats.dropped.count(len);
                sender.inspect(|sender| _ = sender.post(crate::Event::SendFailed(error)));
            }
        }
    }

    /// Readdresses `message` for a rail that works, and returns that.
    fn rebook(&self, message: &mut Outgoing) -> Option<(Arc<Interface>, Nid)> {
        let Outgoing { header, payload, booking, .. } = message;
        let old = booking.as_mut()?;
        let limit = self.params.lnet_transaction_timeout.seconds();
        let is_too_old = !limit.is_zero() && now() - old.since > limit;
        if is_too_old || old.resends >= self.params.lnet_retry_count.get() {
            return None;
        }
        let from = old.ticket.ends;
        let wish = Wish { remote: from.remote, local: None, portal: 0, len: payload.len() };
        let mut new =
            Peer::book(&old.peer, wish).filter(|it| it.is_proven && it.ticket.ends != from)?;
        let to = new.ticket.ends;
        if header.destination == from.remote {
            header.destination = to.remote;
        }
        if header.source == from.local {
            header.source = to.local;
        }
        (new.since, new.resends) = (old.since, old.resends + 1);
        **old = new;
        Some((self.interface(to.local)?, to.remote))
    }
}
