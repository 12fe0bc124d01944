// SPDX-License-Identifier: GPL-2.0

//! One NID of a neighbour, as one of our interfaces sees it: its queue of messages, its credits and its connections.

use crate::{
    interface::Interface,
    message::{Outgoing, Transmit},
    peer::Ends,
    receive::Incoming,
    route::Report,
    stats::{Passage, Traffic},
    wire::Header,
    Lnet, Net, Nid,
};
use core::{
    future::Future,
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed},
};
use libcfs::{
    collections::Deque,
    prelude::*,
    sync::{MonitorGuard, Semaphore},
};

/// Bounds what a peer can pin by asking for answers and not reading them.
const MAX_QUEUED: usize = 65536;
const SMALL_PAYLOAD: usize = 4096;
/// Lustre opens a control connection and up to 127 in each direction for bulk.
const MAX_CONNECTIONS: u32 = 256;
/// Connections that a neighbour opens as a set come closer together.
const SET_SPACING: Duration = seconds(2);

pub(crate) struct PeerNi {
    pub(crate) nid: Nid,
    pub(crate) credits: Semaphore,
    pub(crate) buffer_credits: Semaphore,
    queue: Monitor<Queue>,
    links: Monitor<Links>,
    /// When anything last came from it, or else when it was first needed.
    last_alive: AtomicU64,
    /// Its messages that wait for a router's buffer, behind which nothing else is read.
    pub(crate) held: AtomicU32,
    pub(crate) traffic: Traffic,
    /// When it last passed on another node's message, and from which net.
    last_relayed: (AtomicU64, AtomicU32),
    /// Its latest ping has asked for our interfaces' flags.
    pub(crate) takes_doubts: AtomicBool,
}

#[derive(Default)]
struct Queue {
    messages: Deque<Box<Outgoing>>,
    /// Set while the peer is known to be unreachable, so that messages hold nothing for it.
    refusal: Option<Error>,
    /// A connection is wanted although no message waits for one.
    wants_connection: bool,
}

#[derive(Default)]
struct Links {
    all: u32,
    senders: u32,
    incarnation: Option<u64>,
    /// Connections that joined in an earlier generation must end.
    generation: u64,
    /// That of the latest connection.
    joined: u64,
    pardons: u64,
    redials: u64,
}

/// A message that is refused still prompts a look at whether the peer is back.
fn admission(queue: &mut MonitorGuard<'_, Queue>) -> Result {
    let Some(error) = queue.refusal else { return Ok(()) };
    if !core::mem::replace(&mut queue.wants_connection, true) {
        queue.notify();
    }
    Err(error)
}

impl PeerNi {
    /// That of the latest connection, if there has been one.
    pub(crate) fn incarnation(&self) -> Option<u64> {
        self.links.lock().incarnation
    }

    pub(crate) fn new(nid: Nid, interface: &Interface) -> Result<Arc<Self>> {
        new_arc(Self {
            nid,
            credits: Semaphore::new(interface.settings.peer_credits)?,
            buffer_credits: Semaphore::new(interface.settings.peer_buffer_credits)?,
            last_alive: now().as_nanos().into(),
            held: 0.into(),
            traffic: Traffic::default(),
            last_relayed: Default::default(),
            takes_doubts: false.into(),
            queue: new_monitor!(Queue::default())?,
            links: new_monitor!(Links::default())?,
        })
    }

    pub(crate) fn enqueue(&self, message: Box<Outgoing>) -> Result {
        let mut queue = self.queue.lock();
        admission(&mut queue)?;
        // A peer that does not read must not pile up the bulk data of transfers that were given up.
        if message.sender.is_some() && message.payload.len() > SMALL_PAYLOAD {
            queue.messages.retain(|message| message.is_wanted());
        }
        if queue.messages.len() >= MAX_QUEUED {
            return Err(ENOBUFS);
        }
        queue.notify();
        queue.messages.push_back(message)
    }

    /// Whether it would take a message.
    pub(crate) fn check(&self) -> Result {
        admission(&mut self.queue.lock())
    }

    /// Fails the queued messages with `error`, and new ones too until [`Self::admit`].
    pub(crate) fn refuse(&self, error: Error) {
        let mut queue = self.queue.lock();
        queue.refusal = Some(error);
        let messages = core::mem::take(&mut queue.messages);
        drop(queue);
        fail_all(messages, error);
    }

    pub(crate) fn admit(&self) {
        self.queue.update(|queue| (queue.refusal, queue.wants_connection) = (None, false));
    }

    /// Gives the peer the benefit of the doubt, and ends any wait before it is dialled again.
    pub(crate) fn pardon(&self) {
        self.note_alive();
        self.admit();
        self.links.update(|links| links.pardons += 1);
    }

    pub(crate) fn request_connection(&self) {
        self.queue.update(|queue| queue.wants_connection = true);
    }

    #[inline]
    pub(crate) fn note_alive(&self) {
        self.last_alive.store(now().as_nanos(), Relaxed);
    }

    pub(crate) fn last_alive(&self) -> Instant {
        Instant::from_nanos(self.last_alive.load(Relaxed))
    }

    /// The same as far as its connection tells, which cannot while we do not read from it.
    pub(crate) fn last_heard(&self) -> Instant {
        match self.held.load(Relaxed) {
            _ if !self.can_send() => Instant::default(),
            0 => self.last_alive(),
            _ => now(),
        }
    }

    pub(crate) fn note_relayed(&self, from: Net) {
        self.last_relayed.0.store(self.last_alive.load(Relaxed), Relaxed);
        self.last_relayed.1.store(from.raw(), Relaxed);
    }

    /// When it last passed on a message, if that was from `net`, or else long ago.
    pub(crate) fn last_relayed(&self, net: Net) -> Instant {
        let (nanos, from) = &self.last_relayed;
        Instant::from_nanos(if from.load(Relaxed) == net.raw() { nanos.load(Relaxed) } else { 0 })
    }

    pub(crate) fn pardons(&self) -> u64 {
        self.links.lock().pardons
    }

    /// Completes when it has connected, or was pardoned more than `pardons` times.
    pub(crate) async fn until_reprieved(&self, pardons: u64) {
        self.links.wait_until(move |links| links.senders > 0 || links.pardons != pardons).await;
    }

    /// Completes when there is a reason to dial.
    pub(crate) async fn until_wanted(&self) {
        let is_wanted = |queue: &mut Queue| {
            core::mem::take(&mut queue.wants_connection) || !queue.messages.is_empty()
        };
        self.queue.wait_for(|queue| is_wanted(queue).then_some(())).await;
    }

    /// Ends the connections and fails the queued messages. New ones will dial again.
    pub(crate) fn reset(&self, error: Error) {
        self.links.update(|links| links.generation += 1);
        self.evacuate(error);
    }

    /// Moves the queued messages to other rails, and fails those that cannot move.
    pub(crate) fn evacuate(&self, error: Error) {
        let messages = core::mem::take(&mut self.queue.lock().messages);
        fail_all(messages, error);
    }

    /// Ends the connections, a dial that is under way, and any wait before the next.
    pub(crate) fn redial(&self) {
        self.admit();
        self.links.update(|links| {
            links.generation += 1;
            links.pardons += 1;
            links.redials += 1;
        });
    }

    /// Completes at the next [`Self::redial`] after this call.
    pub(crate) fn until_redialled(&self) -> impl Future<Output = ()> + '_ {
        let redials = self.links.lock().redials;
        self.links.wait_until(move |links| links.redials != redials)
    }

    pub(crate) fn can_send(&self) -> bool {
        self.links.lock().senders > 0
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.links.lock().all == 0 && self.queued() == 0
    }

    pub(crate) fn is_refusing(&self) -> bool {
        self.queue.lock().refusal.is_some()
    }

    pub(crate) fn queued(&self) -> usize {
        self.queue.lock().messages.len()
    }

    pub(crate) fn credits_in_use(&self) -> u32 {
        self.credits.in_use() + self.buffer_credits.in_use()
    }

    pub(crate) async fn until_can_send(&self, expected: bool) {
        self.links.wait_until(move |links| (links.senders > 0) == expected).await;
    }

    #[inline]
    fn until_has_messages(&self) -> impl Future<Output = ()> + '_ {
        self.queue.wait_until(|queue| !queue.messages.is_empty())
    }
}

fn fail_all(mut messages: Deque<Box<Outgoing>>, error: Error) {
    while let Some(message) = messages.pop_front() {
        Lnet::resend_or_fail(message, error);
    }
}

/// What this end of a connection does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It carries messages both ways.
    Both,
    /// It only receives.
    ReceiveOnly,
}

/// LNet's side of one of a driver's connections. Dropping it says that the connection has ended.
pub struct Connection {
    interface: Arc<Interface>,
    peer: Arc<PeerNi>,
    role: Role,
    generation: u64,
}

impl Connection {
    pub(crate) fn new(
        interface: &Arc<Interface>,
        peer: Arc<PeerNi>,
        incarnation: u64,
        role: Role,
    ) -> Result<Self> {
        let ends = Ends { local: interface.nid(), remote: peer.nid };
        // The other end has given a silent rail up. What we sent on its old connection would be lost.
        let is_redial = now() - peer.last_alive() > SET_SPACING
            && interface.lnet.peers.find(peer.nid).is_some_and(|it| it.has_proven_rail());
        let mut links = peer.links.lock();
        let has_restarted =
            links.incarnation.replace(incarnation).is_some_and(|it| it != incarnation);
        links.generation += u64::from(has_restarted || is_redial);
        let is_only = links.senders == 0 || links.joined != links.generation;
        links.joined = links.generation;
        links.notify();
        if links.all >= MAX_CONNECTIONS {
            return Err(EBUSY);
        }
        links.all += 1;
        links.senders += u32::from(role == Role::Both);
        let generation = links.generation;
        drop(links);
        peer.note_alive();
        peer.admit();
        match is_only {
            true => interface.lnet.report_link(ends, Report::Connected),
            false => interface.lnet.report(peer.nid, Report::Connected),
        };
        Ok(Self { interface: interface.clone(), peer, role, generation })
    }

    /// The node at the other end.
    pub fn peer(&self) -> Nid {
        self.peer.nid
    }

    /// Notes that something has come from the peer, if only a no-op.
    #[inline]
    pub fn note_alive(&self) {
        self.peer.note_alive();
    }

    /// Waits for a message and for the credits to send it. Nothing is lost by giving up the wait.
    pub async fn next_message(&self) -> Transmit {
        if self.role == Role::ReceiveOnly {
            return core::future::pending().await;
        }
        loop {
            self.peer.until_has_messages().await;
            let credits =
                [self.peer.credits.acquire().await, self.interface.credits.acquire().await];
            let message = self.peer.queue.lock().messages.pop_front();
            if let Some(message) = message.filter(|message| message.is_wanted()) {
                self.interface.count(&self.peer, Passage::Sent);
                return Transmit::new(message, credits);
            }
        }
    }

    /// The same, if that needs no wait.
    pub fn ready_message(&self) -> Option<Transmit> {
        while self.role == Role::Both && self.peer.queued() > 0 {
            let credits = [self.peer.credits.try_acquire()?, self.interface.credits.try_acquire()?];
            let message = self.peer.queue.lock().messages.pop_front()?;
            if message.is_wanted() {
                self.interface.count(&self.peer, Passage::Sent);
                return Some(Transmit::new(message, credits));
            }
        }
        None
    }

    /// Finds room for the payload that follows `header`. On a router this waits for a buffer, and
    /// so slows the sender down. An error means that the connection must end.
    pub fn receive(&self, header: Header) -> impl Future<Output = Result<Incoming>> + '_ {
        Incoming::begin(&self.interface, &self.peer, header)
    }

    /// Finds room for the longest answer to `get`, for a peer that will place it without a REPLY.
    pub fn expect_reply(&self, get: &Header) -> Result<Incoming> {
        Incoming::reply_to(&self.interface.lnet, get)
    }

    /// Completes when LNet wants the connection to end.
    pub fn until_obsolete(&self) -> impl Future<Output = ()> + '_ {
        self.peer.links.wait_until(|links| links.generation != self.generation)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let (is_last, is_current) = self.peer.links.update(|links| {
            links.all -= 1;
            links.senders -= u32::from(self.role == Role::Both);
            (links.senders == 0, links.generation == self.generation)
        });
        if is_last && is_current {
            let ends = Ends { local: self.interface.nid(), remote: self.peer.nid };
            self.interface.lnet.report_link(ends, Report::Disconnected);
        }
    }
}
