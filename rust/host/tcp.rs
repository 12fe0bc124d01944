// SPDX-License-Identifier: GPL-2.0

//! What TCP looks like from above: ordered bytes, a window, retransmission, resets and timeouts.
//!
//! Segments are not modelled. Whatever an end has written crosses in one transmission, after a
//! random delay, provided that both hosts can be reached at that moment.

use super::{
    agenda::{Agenda, Event},
    cache,
    slab::{Key, Slab},
    task::{TaskId, Tasks},
    throttle::Throttle,
    world::{self, Universe},
};
use crate::{
    error::{code::*, Error, Result},
    time::{seconds, Duration, Instant},
};
use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    net::{Ipv4Addr, SocketAddrV4},
};

/// The length of every subnet's prefix.
pub const PREFIX_LEN: u32 = 12;
/// The size of each send and each receive buffer.
const BUFFER: usize = 256 << 10;
const LATENCY_MICROS: std::ops::Range<u64> = 100..400;
/// Linux's bounds on the retransmission timeout.
const FIRST_RETRY: Duration = Duration::from_millis(200);
const LAST_RETRY: Duration = seconds(120);
/// Linux gives up on data after about this long, unless the socket has a timeout of its own.
const DEFAULT_PATIENCE: Duration = seconds(924);
/// A connect fails when three ARP requests, a second apart, go unanswered.
const ARP_PATIENCE: Duration = seconds(3);

pub(super) type SocketId = Key;

pub(super) struct Context<'a> {
    now: Instant,
    agenda: &'a mut Agenda,
    tasks: &'a mut Tasks,
}

impl Universe {
    #[inline]
    pub(super) fn split_network(&mut self) -> (&mut Network, Context<'_>) {
        let context =
            Context { now: world::now(), agenda: &mut self.agenda, tasks: &mut self.tasks };
        (&mut self.network, context)
    }
}

/// The state of one interface's cable.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Link {
    /// It works.
    Up,
    /// Nothing passes, and the device cannot tell.
    Silent,
    /// Nothing passes, and the device knows.
    NoCarrier,
}

/// An interface. All that decides whether it works is here, as every transmission asks.
struct Port {
    host: u32,
    link: Link,
    is_off: bool,
    is_isolated: bool,
}

#[derive(Default)]
struct Host {
    ports: std::ops::Range<usize>,
    sockets: BTreeSet<SocketId>,
    listeners: HashMap<SocketAddrV4, Backlog>,
}

#[derive(Default)]
struct Backlog {
    accepted: VecDeque<SocketId>,
    waiter: Option<TaskId>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Connecting { local: SocketAddrV4 },
    Open { peer: SocketId },
    Failed(Error),
}

/// The port of an address that no host has.
const NO_PORT: u32 = u32::MAX;

/// With its slot's count, it fills two lines of the cache.
struct Socket {
    host: u32,
    remote: SocketAddrV4,
    /// Those of the two ends.
    ports: [u32; 2],
    phase: Phase,
    unsent: Vec<u8>,
    /// The bytes that have arrived, and how many of them have been read.
    received: Vec<u8>,
    read: u32,
    /// The owner has let go; the socket lingers to deliver what it still holds.
    is_closed: bool,
    peer_has_closed: bool,
    is_scheduled: bool,
    /// `NEVER` while it is not stalled.
    stalled_since: Instant,
    patience_millis: u32,
    reader: Option<TaskId>,
    writer: Option<TaskId>,
}

const _: () = assert!(size_of::<Option<Socket>>() <= 120);

pub(super) struct Network {
    random: fastrand::Rng,
    hosts: Vec<Host>,
    ports: Vec<Port>,
    /// The index of the port that has each address.
    addresses: HashMap<Ipv4Addr, u32>,
    sockets: Slab<Socket>,
    /// By port, for the few that have one.
    throttles: BTreeMap<u32, Throttle>,
    pub(super) tamperer: Option<Tamperer>,
}

/// Sees what each write to a socket sends, and may change it.
pub type Tamperer = Box<dyn FnMut(&mut [u8])>;

fn millis(duration: Duration) -> u32 {
    duration.as_millis().try_into().unwrap_or(u32::MAX)
}

impl Context<'_> {
    fn wake(&mut self, waiter: &mut Option<TaskId>) {
        waiter.take().inspect(|&task| self.tasks.wake(task));
    }

    fn wait<T>(&self, waiter: &mut Option<TaskId>) -> Result<T> {
        *waiter = Some(self.tasks.running());
        Err(EAGAIN)
    }
}

/// The system calls. Those that would block fail with `EAGAIN`, and wake the task later.
impl Network {
    pub(super) fn listen(&mut self, host: usize, address: SocketAddrV4) -> Result {
        let listeners = &mut self.hosts[host].listeners;
        if listeners.contains_key(&address) {
            return Err(EADDRINUSE);
        }
        listeners.insert(address, Backlog::default());
        Ok(())
    }

    pub(super) fn stop_listening(
        &mut self,
        context: &mut Context<'_>,
        host: usize,
        address: SocketAddrV4,
    ) {
        for id in self.hosts[host].listeners.remove(&address).unwrap_or_default().accepted {
            self.close(context, id);
        }
    }

    pub(super) fn accept(
        &mut self,
        context: &Context<'_>,
        host: usize,
        address: SocketAddrV4,
    ) -> Result<SocketId> {
        let backlog = self.hosts[host].listeners.get_mut(&address).ok_or(EINVAL)?;
        backlog.accepted.pop_front().map_or_else(|| context.wait(&mut backlog.waiter), Ok)
    }

    pub(super) fn connect(
        &mut self,
        context: &mut Context<'_>,
        host: usize,
        local: SocketAddrV4,
        remote: SocketAddrV4,
    ) -> Result<SocketId> {
        if (local.ip().to_bits() ^ remote.ip().to_bits()).leading_zeros() < PREFIX_LEN {
            return Err(ENETUNREACH);
        }
        let id = self.open(host, local, remote, Phase::Connecting { local });
        self.schedule(context, id);
        Ok(id)
    }

    pub(super) fn finish_connect(&mut self, context: &Context<'_>, id: SocketId) -> Result {
        let socket = self.usable(id)?;
        match socket.phase {
            Phase::Connecting { .. } => context.wait(&mut socket.writer),
            _ => Ok(()),
        }
    }

    pub(super) fn peer_address(&mut self, id: SocketId) -> Result<SocketAddrV4> {
        Ok(self.usable(id)?.remote)
    }

    pub(super) fn set_patience(&mut self, id: SocketId, patience: Duration) -> Result {
        self.usable(id).map(|socket| socket.patience_millis = millis(patience))
    }

    /// Offers the unread bytes to `take`, which returns how many it has used.
    #[inline]
    pub(super) fn read(
        &mut self,
        context: &mut Context<'_>,
        id: SocketId,
        take: impl FnOnce(&[u8]) -> usize,
    ) -> Result<usize> {
        let socket = self.usable(id)?;
        let unread = &socket.received[socket.read as usize..];
        if unread.is_empty() {
            return if socket.peer_has_closed { Ok(0) } else { context.wait(&mut socket.reader) };
        }
        let count = take(unread);
        socket.read += count as u32;
        if socket.read as usize == socket.received.len() {
            // Idle connections are many, and must stay small.
            let was_full = std::mem::take(&mut socket.received).len() == BUFFER;
            socket.read = 0;
            if let (true, Phase::Open { peer }) = (was_full, socket.phase) {
                self.schedule(context, peer);
            }
        }
        Ok(count)
    }

    pub(super) fn write(
        &mut self,
        context: &mut Context<'_>,
        id: SocketId,
        bytes: &[u8],
        more: bool,
    ) -> Result<usize> {
        let socket = self.usable(id)?;
        let count = bytes.len().min(BUFFER - socket.unsent.len());
        if count == 0 {
            return context.wait(&mut socket.writer);
        }
        if more && socket.unsent.capacity() < socket.unsent.len() + count {
            // Most likely a header that a short message follows, or a page that others follow.
            socket.unsent.reserve(if count < 512 { 768 } else { count * 2 + 512 });
        }
        socket.unsent.extend_from_slice(&bytes[..count]);
        if let (Some(tamper), Some(socket)) = (&mut self.tamperer, self.sockets.get_mut(id)) {
            let start = socket.unsent.len() - count;
            tamper(&mut socket.unsent[start..]);
        }
        self.schedule(context, id);
        Ok(count)
    }

    pub(super) fn close(&mut self, context: &mut Context<'_>, id: SocketId) {
        match self.sockets.get_mut(id) {
            Some(socket @ Socket { phase: Phase::Open { .. }, .. }) => {
                socket.is_closed = true;
                self.schedule(context, id);
            }
            _ => self.forget(id),
        }
    }

    #[inline]
    fn usable(&mut self, id: SocketId) -> Result<&mut Socket> {
        let socket = self.sockets.get_mut(id).ok_or(ENOTCONN)?;
        cache::note_use(socket);
        match socket.phase {
            Phase::Failed(error) => Err(error),
            _ => Ok(socket),
        }
    }
}

/// The steps in fetching what a transmission of the socket `id` will need.
impl Network {
    pub(super) fn fetch_sender(&self, id: SocketId) {
        self.sockets.fetch(id);
    }

    pub(super) fn fetch_receiver(&mut self, id: SocketId) {
        let Some(Socket { phase: Phase::Open { peer }, ports, unsent, .. }) =
            self.sockets.get_mut(id)
        else {
            return;
        };
        cache::fetch(&unsent[..unsent.len().min(256)]);
        ports.iter().filter_map(|&port| self.ports.get(port as usize)).for_each(cache::fetch);
        let peer = *peer;
        self.sockets.fetch(peer);
    }

    pub(super) fn reader_of(&mut self, id: SocketId) -> Option<TaskId> {
        let Phase::Open { peer } = self.sockets.get_mut(id)?.phase else { return None };
        self.sockets.get_mut(peer)?.reader
    }
}

/// The wires, and the faults on them.
impl Network {
    pub(super) fn new(random: fastrand::Rng) -> Self {
        let (hosts, ports, addresses, sockets, throttles) = Default::default();
        Self { random, hosts, ports, addresses, sockets, throttles, tamperer: None }
    }

    pub(super) fn add_host(&mut self, addresses: &[Ipv4Addr]) {
        let (host, first) = (self.hosts.len() as u32, self.ports.len());
        for &address in addresses {
            self.addresses.insert(address, self.ports.len() as u32);
            self.ports.push(Port { host, link: Link::Up, is_off: false, is_isolated: false });
        }
        self.hosts.push(Host { ports: first..self.ports.len(), ..Host::default() });
    }

    fn ports_of(&mut self, host: usize) -> impl Iterator<Item = &mut Port> {
        self.ports[self.hosts[host].ports.clone()].iter_mut()
    }

    pub(super) fn set_isolated(&mut self, host: usize, isolated: bool) {
        self.ports_of(host).for_each(|port| port.is_isolated = isolated);
    }

    pub(super) fn set_bandwidth(&mut self, host: usize, bytes_per_second: u64) {
        let throttle = |port| (port as u32, Throttle::new(bytes_per_second));
        self.throttles.extend(self.hosts[host].ports.clone().map(throttle));
    }

    pub(super) fn link(&self, address: Ipv4Addr) -> Link {
        self.ports[self.addresses[&address] as usize].link
    }

    pub(super) fn set_link(&mut self, address: Ipv4Addr, link: Link) {
        self.ports[self.addresses[&address] as usize].link = link;
    }

    /// The host of `port`, if anything gets through to it.
    fn reachable_host(&self, port: u32) -> Option<usize> {
        let Port { host, link, is_off, is_isolated } = *self.ports.get(port as usize)?;
        (link == Link::Up && !is_off && !is_isolated).then_some(host as usize)
    }

    pub(super) fn power_off(&mut self, host: usize) {
        self.ports_of(host).for_each(|port| port.is_off = true);
        let host = &mut self.hosts[host];
        host.listeners.clear();
        for id in std::mem::take(&mut host.sockets) {
            self.sockets.remove(id);
        }
    }

    pub(super) fn power_on(&mut self, host: usize) {
        self.ports_of(host).for_each(|port| port.is_off = false);
    }

    pub(super) fn transmit(&mut self, context: &mut Context<'_>, id: SocketId) {
        let Some(socket) = self.sockets.get_mut(id) else { return };
        socket.is_scheduled = false;
        let Socket { ports: [own, other], phase, .. } = *socket;
        match (phase, self.reachable_host(own).and(self.reachable_host(other))) {
            (Phase::Failed(_), _) => {}
            (_, None) => self.retry_later(context, id),
            (Phase::Connecting { local }, Some(other)) => self.establish(context, id, local, other),
            (Phase::Open { peer }, Some(_)) => self.deliver(context, id, peer),
        }
    }

    fn open(
        &mut self,
        host: usize,
        local: SocketAddrV4,
        remote: SocketAddrV4,
        phase: Phase,
    ) -> SocketId {
        let ports = [local, remote].map(|end| *self.addresses.get(end.ip()).unwrap_or(&NO_PORT));
        let socket = Socket {
            host: host as u32,
            remote,
            phase,
            ports,
            unsent: Vec::new(),
            received: Vec::new(),
            read: 0,
            is_closed: false,
            peer_has_closed: false,
            is_scheduled: false,
            stalled_since: Instant::NEVER,
            patience_millis: millis(DEFAULT_PATIENCE),
            reader: None,
            writer: None,
        };
        let id = self.sockets.insert(socket);
        self.hosts[host].sockets.insert(id);
        id
    }

    fn forget(&mut self, id: SocketId) {
        if let Some(socket) = self.sockets.remove(id) {
            self.hosts[socket.host as usize].sockets.remove(&id);
        }
    }

    fn socket(&mut self, id: SocketId) -> &mut Socket {
        self.sockets.get_mut(id).expect("the caller has seen the socket")
    }

    fn schedule(&mut self, context: &mut Context<'_>, id: SocketId) {
        if let Some(socket) = self.sockets.get_mut(id).filter(|socket| !socket.is_scheduled) {
            socket.is_scheduled = true;
            let throttles = socket.ports.iter().filter_map(|port| self.throttles.get(port));
            let start = throttles.map(Throttle::free_at).fold(context.now, Instant::max);
            let at = start + Duration::from_micros(self.random.u64(LATENCY_MICROS));
            context.agenda.plan(at, Event::Transmission(id));
        }
    }

    fn retry_later(&mut self, context: &mut Context<'_>, id: SocketId) {
        let socket = self.socket(id);
        socket.stalled_since = socket.stalled_since.min(context.now);
        let stalled = context.now - socket.stalled_since;
        let (patience, error) = match socket.phase {
            Phase::Connecting { .. } => (ARP_PATIENCE, EHOSTUNREACH),
            _ => (Duration::from_millis(socket.patience_millis.into()), ETIMEDOUT),
        };
        if stalled >= patience {
            return self.fail(context, id, error);
        }
        socket.is_scheduled = true;
        let wait = (stalled + FIRST_RETRY).min(LAST_RETRY).min(patience - stalled);
        context.agenda.plan(context.now + wait, Event::Transmission(id));
    }

    fn fail(&mut self, context: &mut Context<'_>, id: SocketId, error: Error) {
        let socket = self.socket(id);
        socket.phase = Phase::Failed(error);
        context.wake(&mut socket.reader);
        context.wake(&mut socket.writer);
        if socket.is_closed {
            self.forget(id);
        }
    }

    fn establish(
        &mut self,
        context: &mut Context<'_>,
        id: SocketId,
        local: SocketAddrV4,
        other: usize,
    ) {
        let remote = self.socket(id).remote;
        let mut addresses =
            [remote, SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, remote.port())].into_iter();
        let Some(bound) = addresses.find(|it| self.hosts[other].listeners.contains_key(it)) else {
            return self.fail(context, id, ECONNREFUSED);
        };
        let peer = self.open(other, remote, local, Phase::Open { peer: id });
        let backlog = self.hosts[other].listeners.entry(bound).or_default();
        backlog.accepted.push_back(peer);
        context.wake(&mut backlog.waiter);
        let socket = self.socket(id);
        (socket.phase, socket.stalled_since) = (Phase::Open { peer }, Instant::NEVER);
        context.wake(&mut socket.writer);
    }

    fn deliver(&mut self, context: &mut Context<'_>, id: SocketId, peer: SocketId) {
        let Ok(receiver) = self.usable(peer) else { return self.fail(context, id, ECONNRESET) };
        let (window, ports) = (BUFFER - receiver.received.len(), receiver.ports);
        let (mut room, waiting) = (window, self.socket(id).unsent.len());
        for port in ports {
            if let Some(throttle) = self.throttles.get_mut(&port) {
                room = room.min(Throttle::QUANTUM);
                throttle.charge(room.min(waiting), context.now);
            }
        }
        let sender = self.socket(id);
        if room == 0 && sender.is_closed {
            return self.retry_later(context, id);
        }
        sender.stalled_since = Instant::NEVER;
        let rest =
            if sender.unsent.len() > room { sender.unsent.split_off(room) } else { Vec::new() };
        let bytes = std::mem::replace(&mut sender.unsent, rest);
        let (is_closed, is_drained) = (sender.is_closed, sender.unsent.is_empty());
        context.wake(&mut sender.writer);

        let receiver = self.socket(peer);
        if receiver.received.is_empty() {
            receiver.received = bytes;
        } else {
            receiver.received.extend_from_slice(&bytes);
        }
        receiver.peer_has_closed = is_closed && is_drained;
        context.wake(&mut receiver.reader);
        match (is_closed, is_drained) {
            (true, true) => self.forget(id),
            (true, false) => self.schedule(context, id),
            (false, false) if room < window => self.schedule(context, id),
            // The receiver asks for the rest when it has made room.
            (false, _) => {}
        }
    }
}
