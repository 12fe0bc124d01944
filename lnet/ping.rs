// SPDX-License-Identifier: GPL-2.0

//! Pings and pushes: how nodes learn of each other's interfaces.

use crate::{
    descriptor::{Descriptor, Event, Sink},
    peer::Peer,
    route::Report,
    wire::{Command, Header, InterfaceStatus, PingInfo, LUSTRE_PID},
    Get, Lnet, Nid, Put,
};
use core::sync::atomic::Ordering::Relaxed;
use libcfs::{payload::Payload, prelude::*, time::before};

fn decode(payload: Payload) -> Result<PingInfo> {
    PingInfo::decode(payload.contiguous()?.as_bytes().ok_or(EPROTO)?)
}

fn ping_of(to: Nid) -> Get {
    let sink = Sink::Bytes(PingInfo::LEN_WITH_DOUBTS);
    Get { from: None, via: None, to, aim: PingInfo::AIM, sink }
}

impl Lnet {
    /// Asks `nid` to describe itself.
    pub async fn ping(this: &Arc<Self>, nid: Nid, timeout: Duration) -> Result<PingInfo> {
        Self::finish_ping(&Self::start_ping(this, None, nid)?, now() + timeout).await
    }

    /// Sends a ping.
    pub fn start_ping(this: &Arc<Self>, from: Option<Nid>, to: Nid) -> Result<Descriptor> {
        Self::get(this, Get { from, ..ping_of(to) })
    }

    pub(crate) fn start_ping_via(this: &Arc<Self>, to: Nid, gateway: Nid) -> Result<Descriptor> {
        Self::get(this, Get { via: Some(gateway), ..ping_of(to) })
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
            self.report(header.source, Report::Described(decode(payload)?));
            return Ok(Payload::default());
        };
        let with_doubts = self.is_router() && len as usize == PingInfo::LEN_WITH_DOUBTS;
        if self.is_router() {
            let peer = self.find_peer(header.source);
            peer.inspect(|peer| peer.takes_doubts.store(with_doubts, Relaxed));
        }
        Payload::from_bytes(self.describe(with_doubts)?.encode()?)
    }

    /// Notes that this node's interfaces have changed. A router tells its neighbours at once,
    /// and if that is lost their next ping finds out.
    pub(crate) fn announce_change(this: &Arc<Self>) {
        this.sequence.fetch_add(1, Relaxed);
        if this.is_router() {
            let _ = Self::push_to_all(this);
        }
    }

    /// The same for the flags of the interface `nid`, which only concern our own kind beyond it.
    pub(crate) fn announce_doubts(this: &Arc<Self>, nid: Nid) {
        if this.is_router() {
            let is_told = |it: &Peer| it.takes_doubts.load(Relaxed) && it.nid.net() != nid.net();
            let _ = Self::push(this, &is_told);
        }
    }

    /// Pushes to `nids`, which have asked for the flags.
    pub(crate) fn push_doubts_to(this: &Arc<Self>, nids: &[Nid]) -> Result {
        let payload = Payload::from_bytes(this.describe(true)?.encode()?)?;
        nids.iter().for_each(|&to| Self::push_one(this, to, &payload));
        Ok(())
    }

    fn push_one(this: &Arc<Self>, to: Nid, payload: &Payload) {
        let put = Put { from: None, via: None, to, aim: PingInfo::AIM, payload: payload.clone() };
        let _ = Self::put(this, put, None);
    }

    pub(crate) fn push_to_all(this: &Arc<Self>) -> Result {
        Self::push(this, &|_| true)
    }

    fn push(this: &Arc<Self>, is_told: &dyn Fn(&Peer) -> bool) -> Result {
        let encode = |with_doubts| Payload::from_bytes(this.describe(with_doubts)?.encode()?);
        let payloads = [encode(false)?, encode(true)?];
        for interface in this.all_interfaces()?.iter().filter(|interface| interface.is_up()) {
            for peer in interface.all_peers()?.iter().filter(|it| it.can_send() && is_told(it)) {
                let payload = &payloads[usize::from(peer.takes_doubts.load(Relaxed))];
                Self::push_one(this, peer.nid, payload);
            }
        }
        Ok(())
    }

    fn describe(&self, with_doubts: bool) -> Result<PingInfo> {
        let entry = |nid, status, message_size| InterfaceStatus { nid, status, message_size };
        let watched = if self.params.fast_failover.is_on() { InterfaceStatus::WATCHED } else { 0 };
        let own = self.interfaces.lock();
        let mut interfaces = Vec::with_capacity(own.len() + 1)?;
        interfaces.push(entry(Nid::LOOPBACK, self.sequence.load(Relaxed), 0))?;
        for interface in own.iter() {
            let status =
                if interface.is_up() { InterfaceStatus::UP } else { InterfaceStatus::DOWN };
            let flags = if with_doubts { interface.status.flags() | watched } else { 0 };
            interfaces.push(entry(interface.nid(), status, flags))?;
        }
        // A multi-rail peer may be sent anything on any of its NIDs, which only a router can bear.
        let role = if self.is_router() {
            let ours = PingInfo::HAS_DOUBTS | PingInfo::RELAYS_DEATHS;
            PingInfo::MULTI_RAIL | PingInfo::DISCOVERY | if with_doubts { ours } else { 0 }
        } else {
            PingInfo::NOT_A_ROUTER
        };
        Ok(PingInfo { features: PingInfo::HAS_STATUS | role, pid: LUSTRE_PID, interfaces })
    }
}
