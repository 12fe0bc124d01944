// SPDX-License-Identifier: GPL-2.0

//! Pings and pushes: how nodes learn of each other's interfaces.

use crate::{
    descriptor::{Descriptor, Event, Sink},
    route::Report,
    wire::{Command, Header, InterfaceStatus, PingInfo, LUSTRE_PID},
    Get, Lnet, Nid, Put,
};
use core::sync::atomic::Ordering::Relaxed;
use libcfs::{payload::Payload, prelude::*, time::before};

fn decode(payload: Payload) -> Result<PingInfo> {
    PingInfo::decode(payload.contiguous()?.as_bytes().ok_or(EPROTO)?)
}

impl Lnet {
    /// Asks `nid` to describe itself.
    pub async fn ping(this: &Arc<Self>, nid: Nid, timeout: Duration) -> Result<PingInfo> {
        Self::finish_ping(Self::start_ping(this, None, nid)?, now() + timeout).await
    }

    pub(crate) fn start_ping(this: &Arc<Self>, from: Option<Nid>, to: Nid) -> Result<Descriptor> {
        Self::get(this, Get { from, to, aim: PingInfo::AIM, sink: Sink::Bytes(PingInfo::MAX_LEN) })
    }

    pub(crate) async fn finish_ping(descriptor: Descriptor, deadline: Instant) -> Result<PingInfo> {
        match before(deadline, descriptor.next_event()).await? {
            Event::Replied(payload) => decode(payload),
            Event::SendFailed(error) => Err(error),
            _ => Err(EPROTO),
        }
    }

    /// Takes a push, or returns the answer to a ping.
    pub(crate) fn serve_ping_portal(&self, header: &Header, payload: Payload) -> Result<Payload> {
        if let Command::Put { .. } = header.command {
            self.report(header.source, Report::Described(decode(payload)?));
            return Ok(Payload::default());
        }
        Payload::from_bytes(self.describe()?.encode()?)
    }

    /// Notes that this node's interfaces have changed. A router tells its neighbours at once,
    /// and if that is lost their next ping finds out.
    pub(crate) fn announce_change(this: &Arc<Self>) {
        this.sequence.fetch_add(1, Relaxed);
        if this.is_router() {
            let _ = Self::push_to_all(this);
        }
    }

    pub(crate) fn push_to_all(this: &Arc<Self>) -> Result {
        let payload = Payload::from_bytes(this.describe()?.encode()?)?;
        for interface in this.all_interfaces()?.iter().filter(|interface| interface.is_up()) {
            for peer in interface.all_peers()?.iter().filter(|peer| peer.can_send()) {
                let put =
                    Put { from: None, to: peer.nid, aim: PingInfo::AIM, payload: payload.clone() };
                let _ = Self::put(this, put, None);
            }
        }
        Ok(())
    }

    fn describe(&self) -> Result<PingInfo> {
        let entry = |nid, status| InterfaceStatus { nid, status, message_size: 0 };
        let own = self.interfaces.lock();
        let mut interfaces = Vec::with_capacity(own.len() + 1)?;
        interfaces.push(entry(Nid::LOOPBACK, self.sequence.load(Relaxed)))?;
        for interface in own.iter() {
            let status =
                if interface.is_up() { InterfaceStatus::UP } else { InterfaceStatus::DOWN };
            interfaces.push(entry(interface.nid(), status))?;
        }
        // A multi-rail peer may be sent anything on any of its NIDs, which only a router can bear.
        let role = if self.is_router() {
            let is_on_fabric = interfaces.iter().any(|it| it.nid.net().kind().reports_deaths());
            PingInfo::MULTI_RAIL
                | PingInfo::DISCOVERY
                | if is_on_fabric { PingInfo::RELAYS_DEATHS } else { 0 }
        } else {
            PingInfo::NOT_A_ROUTER
        };
        Ok(PingInfo { features: PingInfo::HAS_STATUS | role, pid: LUSTRE_PID, interfaces })
    }
}
