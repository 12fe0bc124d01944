// SPDX-License-Identifier: GPL-2.0

//! Receiving: a message is for a descriptor here, for another node, or for nobody.

use crate::{
    deaths,
    descriptor::{Arrival, Event, Mailbox, Sink},
    failover::backlog::Waiting,
    fault::Faults,
    interface::Interface,
    peer_ni::PeerNi,
    ping,
    send::Transit,
    stats::Passage,
    wire::{Command, Header, PingInfo},
    Lnet, Nid,
};
use core::{future::pending, sync::atomic::Ordering::Relaxed};
use libcfs::{
    future::{first_of, with_stack_to_spare},
    payload::{Buffer, Payload, PAGE_SIZE},
    prelude::*,
    sync::Permit,
};

enum Fate {
    Deliver(Recipient),
    Forward(Transit),
    Drop,
}

enum Recipient {
    Descriptor(Arc<Mailbox>),
    /// LNet's own portal, for pings and pushes.
    Ping,
    Deaths,
}

/// A message whose header has arrived. The driver fills its buffer, and then delivers it.
pub struct Incoming {
    lnet: Arc<Lnet>,
    /// The interface that it came by.
    local: Nid,
    /// The router that it came through.
    via: Option<Nid>,
    header: Header,
    buffer: Buffer,
    fate: Fate,
    _waiting: Option<Waiting>,
}

/// If this or the payload may take a while, `waiting` is left with the peer's place in the backlog.
async fn acquire_buffer(
    interface: &Interface,
    peer: &PeerNi,
    len: usize,
    waiting: &mut Option<Waiting>,
) -> [Permit; 2] {
    let lnet = &interface.lnet;
    let is_told = lnet.params.fast_failover.is_on() && peer.takes_doubts.load(Relaxed);
    let mut join = || {
        *waiting = waiting.take().or_else(|| is_told.then(|| interface.backlog.add(peer.nid))?)
    };
    if len > PAGE_SIZE {
        join();
    }
    let credits = async { [peer.buffer_credits.acquire().await, lnet.buffers.acquire(len).await] };
    first_of(credits, async {
        join();
        let _held = Held::new(peer);
        pending().await
    })
    .await
}

/// Says that a neighbour's silence is of our own making.
struct Held<'a>(&'a PeerNi);

impl<'a> Held<'a> {
    fn new(peer: &'a PeerNi) -> Self {
        peer.held.fetch_add(1, Relaxed);
        Self(peer)
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.held.fetch_sub(1, Relaxed);
    }
}

impl Lnet {
    /// Whether a message for the neighbour `nid` would fail at once.
    fn refuses(&self, nid: Nid) -> bool {
        !self.peers.find(nid).is_some_and(|peer| peer.has_proven_rail())
            && self.interface_on(nid.net()).is_some_and(|far| far.refuses(nid))
    }
}

impl Incoming {
    pub(crate) async fn begin(
        interface: &Interface,
        peer: &PeerNi,
        header: Header,
    ) -> Result<Self> {
        let (lnet, net) = (interface.lnet.clone(), interface.nid().net());
        let Header { source, destination, .. } = header;
        let len = header.payload_len as usize;
        let is_own_word = lnet.is_same_peer(source, peer.nid);
        // On its own net a node speaks only for itself, and for us nobody does.
        if (source.net() == net && !is_own_word) || lnet.is_own(source) {
            error!("{} sent a message in the name of {source}", peer.nid);
            // A router may only have passed it on, and others depend on that connection.
            let gateway = lnet.gateway_with(peer.nid);
            return match lnet.routes.lock().is_alive(gateway) {
                true => Self::with_room(lnet.clone(), interface.nid(), header, Fate::Drop, 0),
                false => Err(EPROTO),
            };
        }
        interface.status.note_traffic();
        let via = Some(peer.nid).filter(|_| !is_own_word);
        if via.is_some() {
            peer.note_relayed(source.net());
        }

        let mut waiting = None;
        let fate = if lnet.is_own(destination) {
            recipient(&lnet, &header).map_or(Fate::Drop, Fate::Deliver)
        } else if lnet.is_router() && destination.net() != net {
            match lnet.refuses(destination) {
                true => Fate::Drop,
                false => Fate::Forward(Transit {
                    credits: acquire_buffer(interface, peer, len, &mut waiting).await,
                    is_unwatched: !peer.takes_doubts.load(Relaxed),
                }),
            }
        } else {
            error!("{} sent a message for {destination}, which we do not route to", peer.nid);
            Fate::Drop
        };
        // Or a peer could hold a payload's worth of our memory on each connection that it stalls.
        let (room, passage) = match fate {
            Fate::Drop => (0, Passage::Dropped),
            _ => (len, Passage::Received),
        };
        interface.count(peer, passage);
        let this = Self::with_room(lnet, interface.nid(), header, fate, room)?;
        Ok(Self { via, _waiting: waiting, ..this })
    }

    pub(crate) fn reply_to(lnet: &Arc<Lnet>, get: &Header) -> Result<Self> {
        let Command::Get { reply, len, .. } = get.command else { return Err(EINVAL) };
        let header = get.answer(Command::Reply { to: reply }, len as usize);
        let fate = recipient(lnet, &header).map_or(Fate::Drop, Fate::Deliver);
        Self::with_room(lnet.clone(), get.source, header, fate, len as usize)
    }

    fn with_room(
        lnet: Arc<Lnet>,
        local: Nid,
        header: Header,
        fate: Fate,
        len: usize,
    ) -> Result<Self> {
        let sink = match &fate {
            Fate::Deliver(Recipient::Descriptor(mailbox)) => mailbox.memory.sink,
            Fate::Deliver(Recipient::Ping | Recipient::Deaths) => Some(Sink::Bytes(len)),
            Fate::Forward(_) | Fate::Drop => None,
        };
        let by_size = if len < 1024 { Sink::Bytes(len) } else { Sink::Pages(len) };
        let buffer = sink.unwrap_or(by_size).allocate(len)?;
        Ok(Self { buffer, lnet, local, via: None, header, fate, _waiting: None })
    }

    /// Room for exactly the payload that the header announced, if that [is wanted](Self::is_wanted).
    #[inline]
    pub fn buffer(&mut self) -> &mut Buffer {
        &mut self.buffer
    }

    /// Whether the payload is of use to anybody.
    pub fn is_wanted(&self) -> bool {
        !matches!(self.fate, Fate::Drop)
    }

    /// Keeps only the first `len` bytes of the payload.
    pub fn truncate(&mut self, len: u32) {
        self.header.payload_len = self.header.payload_len.min(len);
        match &mut self.buffer {
            Buffer::Bytes(bytes) => bytes.truncate(len as usize),
            Buffer::Pages(pages, filled) => {
                *filled = (*filled).min(len as usize);
                pages.truncate(filled.div_ceil(PAGE_SIZE));
            }
        }
    }

    /// Delivers a GET for this node, and returns what it reads instead of sending a REPLY.
    pub fn fetch(self) -> Option<Payload> {
        let Self { lnet, header, fate, .. } = self;
        let (Fate::Deliver(recipient), Command::Get { aim, len, .. }) = (fate, header.command)
        else {
            lnet.stats.dropped.count(header.payload_len as usize);
            return None;
        };
        let source = hand_over(&lnet, recipient, &header, None, Payload::default())?;
        let answer = source.slice(aim.offset as usize, len as usize);
        lnet.stats.sent.count(answer.len());
        Some(answer)
    }

    /// Passes the message on, now that its buffer is filled.
    pub fn deliver(self) {
        let Self { lnet, local, via, header, buffer, fate, .. } = self;
        match buffer.freeze() {
            Ok(payload) => Faults::screen(&lnet, local, Received { header, via, payload, fate }),
            Err(_) => lnet.stats.dropped.count(header.payload_len as usize),
        }
    }
}

/// A message that has arrived in full.
pub(crate) struct Received {
    pub(crate) header: Header,
    via: Option<Nid>,
    payload: Payload,
    fate: Fate,
}

impl Received {
    pub(crate) fn pass_on(self, lnet: &Arc<Lnet>) {
        let Self { header, via, payload, fate } = self;
        match fate {
            Fate::Deliver(recipient) => deliver(lnet, recipient, header, via, payload),
            Fate::Forward(transit) => Lnet::forward(lnet, header, payload, transit),
            Fate::Drop => lnet.stats.dropped.count(header.payload_len as usize),
        }
    }
}

/// Delivers a message that this node sent to itself.
pub(crate) fn deliver_locally(lnet: &Arc<Lnet>, header: Header, mut payload: Payload) {
    // This runs on top of its sender, and so does the answer on top of this.
    with_stack_to_spare(&mut || {
        let fate = recipient(lnet, &header).map_or(Fate::Drop, Fate::Deliver);
        let payload = core::mem::take(&mut payload);
        Faults::screen(lnet, Nid::LOOPBACK, Received { header, via: None, payload, fate });
    });
}

/// Who takes the message, provided that it fits.
fn recipient(lnet: &Lnet, header: &Header) -> Option<Recipient> {
    let len = header.payload_len as usize;
    let fits = |mailbox: &Arc<Mailbox>, offset: u32| {
        mailbox.memory.sink.is_some_and(|sink| len + offset as usize <= sink.limit())
    };
    let mailbox = match header.command {
        Command::Put { aim, .. } | Command::Get { aim, .. } if deaths::is_aim(aim) => {
            return (len == 0).then_some(Recipient::Deaths);
        }
        Command::Put { aim: PingInfo::AIM, .. } | Command::Get { aim: PingInfo::AIM, .. } => {
            return (len <= PingInfo::MAX_LEN).then_some(Recipient::Ping);
        }
        Command::Put { aim, .. } => {
            lnet.matching(aim, header.source).filter(|mailbox| fits(mailbox, aim.offset))
        }
        Command::Get { aim, .. } => {
            lnet.matching(aim, header.source).filter(|mailbox| mailbox.memory.source.is_some())
        }
        Command::Ack { to, .. } => lnet.bound(to, header.source),
        Command::Reply { to } => lnet.bound(to, header.source).filter(|found| fits(found, 0)),
    };
    mailbox.map(Recipient::Descriptor)
}

/// If `recipient` takes the message, returns what a GET reads.
fn hand_over(
    lnet: &Lnet,
    recipient: Recipient,
    header: &Header,
    via: Option<Nid>,
    payload: Payload,
) -> Option<Payload> {
    let len = payload.len();
    let taken = match recipient {
        Recipient::Descriptor(mailbox) => {
            // Here, so that the next message from that node is known for what it is.
            if let Some(nid) = mailbox.describes {
                let _ = ping::decode(payload.clone()).inspect(|info| lnet.learn(nid, info));
            }
            post(&mailbox, header, via, payload)
        }
        Recipient::Ping => lnet.serve_ping_portal(header, payload).ok(),
        Recipient::Deaths => lnet.serve_deaths(header, via).ok(),
    };
    if taken.is_some() { &lnet.stats.received } else { &lnet.stats.dropped }.count(len);
    taken
}

fn deliver(
    lnet: &Arc<Lnet>,
    recipient: Recipient,
    header: Header,
    via: Option<Nid>,
    payload: Payload,
) {
    let len = payload.len();
    // A neighbour's ping is a test of the rail that it has come by.
    let is_pinned = matches!(recipient, Recipient::Ping) && via.is_none();
    let Some(source) = hand_over(lnet, recipient, &header, via, payload) else { return };
    let (command, answer) = match header.command {
        Command::Put { aim, ack: Some(to), .. } => {
            (Command::Ack { to, match_bits: aim.match_bits, len: len as u32 }, Payload::default())
        }
        Command::Get { aim, reply, len } => {
            (Command::Reply { to: reply }, source.slice(aim.offset as usize, len as usize))
        }
        _ => return,
    };
    Lnet::answer(lnet, header.answer(command, answer.len()), via, is_pinned, answer);
}

/// Tells the descriptor's owner. If it could be told, returns what a GET reads.
fn post(mailbox: &Mailbox, header: &Header, via: Option<Nid>, payload: Payload) -> Option<Payload> {
    let event = match header.command {
        Command::Put { aim, .. } => Event::Put(Arrival {
            source: header.source,
            destination: header.destination,
            via,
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
