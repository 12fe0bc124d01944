// SPDX-License-Identifier: GPL-2.0

//! Pings and pushes: how nodes learn of each other's interfaces.

use crate::{
    descriptor::{Descriptor, Event, Mailbox, Memory, Sink},
    peer::Ends,
    peer_ni::PeerNi,
    route::Report,
    send::Address,
    wire::{Command, Header, InterfaceStatus, PingInfo, LUSTRE_PID},
    Lnet, Net, Nid,
};
use core::sync::atomic::Ordering::Relaxed;
use libcfs::{payload::Payload, prelude::*, time::before};

pub(crate) fn decode(payload: Payload) -> Result<PingInfo> {
    PingInfo::decode(payload.contiguous()?.as_bytes().ok_or(EPROTO)?)
}

impl Lnet {
    /// The descriptor for the answer to a ping that is sent up to `copies` times, and the ping.
    pub(crate) fn prepare_ping(
        this: &Arc<Self>,
        to: Nid,
        copies: usize,
    ) -> Result<(Descriptor, Command)> {
        let len = PingInfo::LEN_WITH_DOUBTS;
        let memory = Memory { backlog: copies + 1, ..Memory::sink(Sink::Bytes(len)) };
        // A router may take it to another NID of that node, which we have yet to learn of.
        let source = this.interface_on(to.net()).map(|_| to);
        let (descriptor, reply) = Self::bind(this, source, Mailbox::new(memory, Some(to))?)?;
        Ok((descriptor, Command::Get { aim: PingInfo::AIM, reply, len: len as u32 }))
    }

    pub(crate) fn start_ping_at(this: &Arc<Self>, address: Address) -> Result<Descriptor> {
        let (mut descriptor, ping) = Self::prepare_ping(this, address.to, 1)?;
        descriptor.way = Some(Self::ask(this, address, ping, &descriptor)?);
        Ok(descriptor)
    }

    /// Sends a ping.
    pub fn start_ping(this: &Arc<Self>, from: Option<Nid>, to: Nid) -> Result<Descriptor> {
        Self::start_ping_at(this, Address { from, ..Address::of(to) })
    }

    pub(crate) fn start_ping_via(this: &Arc<Self>, to: Nid, gateway: Nid) -> Result<Descriptor> {
        Self::start_ping_at(this, Address { via: Some(gateway), ..Address::of(to) })
    }

    pub(crate) fn start_ping_on(this: &Arc<Self>, rail: Ends) -> Result<Descriptor> {
        Self::start_ping_at(this, Address::pinned(rail.local, rail.remote))
    }

    /// Waits for its answer.
    pub async fn finish_ping(descriptor: &Descriptor, deadline: Instant) -> Result<PingInfo> {
        match before(deadline, descriptor.next_event()).await? {
            Event::Replied(payload) => decode(payload),
            Event::SendFailed(error) => Err(error),
            _ => Err(EPROTO),
        }
    }

    /// Takes a push, or returns the answer to a ping.
    pub(crate) fn serve_ping_portal(&self, header: &Header, payload: Payload) -> Result<Payload> {
        let Command::Get { len, .. } = header.command else {
            let info = decode(payload)?;
            self.learn(header.source, &info);
            self.report(header.source, Report::Pushed(info));
            return Ok(Payload::default());
        };
        let with_doubts = self.is_router() && len as usize == PingInfo::LEN_WITH_DOUBTS;
        if self.is_router() {
            let peer =
                self.interface(header.destination).and_then(|it| it.find_peer_ni(header.source));
            peer.inspect(|peer| peer.takes_doubts.store(with_doubts, Relaxed));
        }
        self.description(with_doubts)
    }

    /// Notes that this node's interfaces have changed, and tells those who depend on that at once.
    /// If that is lost, their next ping finds out.
    pub(crate) fn announce_change(this: &Arc<Self>) {
        this.sequence.fetch_add(1, Relaxed);
        let _ = this.refit_rails();
        let _ =
            if this.is_router() { Self::push(this, &|_| true) } else { Self::push_to_peers(this) };
    }

    /// The same for a router's flags, which only concern our own kind, and none on the net `spared`.
    pub(crate) fn announce_flags(this: &Arc<Self>, spared: Option<Net>) {
        if this.is_router() {
            this.sequence.fetch_add(1, Relaxed);
            let is_told =
                |it: &PeerNi| it.takes_doubts.load(Relaxed) && Some(it.nid.net()) != spared;
            let _ = Self::push(this, &is_told);
        }
    }

    pub(crate) fn push_one(this: &Arc<Self>, address: Address, description: &Payload) {
        let push = Command::Put { aim: PingInfo::AIM, ack: None, data: 0 };
        let _ = Self::originate(this, address, push, description.clone(), None);
    }

    /// Tells a neighbour of this node's NIDs, and returns the descriptor that its ACK will come to.
    pub(crate) fn push_with_ack(this: &Arc<Self>, address: Address) -> Result<Descriptor> {
        let interface = address.from.and_then(|local| this.interface(local));
        let peer = interface.and_then(|it| it.find_peer_ni(address.to));
        let with_doubts = this.is_router() && peer.is_some_and(|it| it.takes_doubts.load(Relaxed));
        Self::put_acked(this, address, PingInfo::AIM, this.description(with_doubts)?)
    }

    /// Pushes to the neighbours that this node has rails to.
    fn push_to_peers(this: &Arc<Self>) -> Result {
        let description = this.description(false)?;
        for (nid, peer) in this.peers.all()? {
            if this.discovers() && peer.has_proven_rail() {
                Self::push_one(this, Address::of(nid), &description);
            }
        }
        Ok(())
    }

    /// Pushes on every rail, as some may have failed unnoticed.
    pub(crate) fn push(this: &Arc<Self>, is_told: &dyn Fn(&PeerNi) -> bool) -> Result {
        let descriptions = [this.description(false)?, this.description(true)?];
        for interface in this.all_interfaces()?.iter().filter(|interface| interface.is_up()) {
            for peer in interface.all_peer_nis()?.iter().filter(|it| it.can_send() && is_told(it)) {
                let description = &descriptions[usize::from(peer.takes_doubts.load(Relaxed))];
                Self::push_one(this, Address::pinned(interface.nid(), peer.nid), description);
            }
        }
        Ok(())
    }

    pub(crate) fn description(&self, with_doubts: bool) -> Result<Payload> {
        let entry = |nid, status, message_size| InterfaceStatus { nid, status, message_size };
        let watched = if self.params.fast_failover.is_on() { InterfaceStatus::WATCHED } else { 0 };
        let stamp = u32::from(self.loss_stamp()) << InterfaceStatus::LOSS_STAMP_SHIFT;
        let own = self.interfaces.lock();
        let mut interfaces = Vec::with_capacity(own.len() + 1)?;
        interfaces.push(entry(Nid::LOOPBACK, self.sequence.load(Relaxed), 0))?;
        for interface in own.iter() {
            let status =
                if interface.is_up() { InterfaceStatus::UP } else { InterfaceStatus::DOWN };
            let flags = if with_doubts { interface.status.flags() | watched | stamp } else { 0 };
            interfaces.push(entry(interface.nid(), status, flags))?;
        }
        drop(own);
        let feature = |is_had, feature| if is_had { feature } else { 0 };
        let is_router = self.is_router();
        let features = PingInfo::HAS_STATUS
            // Lustre takes a router's pushes only with these.
            | feature(is_router || self.discovers(), PingInfo::MULTI_RAIL | PingInfo::DISCOVERY)
            | feature(is_router && with_doubts, PingInfo::HAS_DOUBTS | PingInfo::RELAYS_DEATHS)
            | feature(!is_router || self.is_draining.load(Relaxed), PingInfo::NOT_A_ROUTER);
        Payload::from_bytes(PingInfo { features, pid: LUSTRE_PID, interfaces }.encode()?)
    }
}
