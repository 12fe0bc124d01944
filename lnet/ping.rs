// SPDX-License-Identifier: GPL-2.0

//! Pings: asking a node for its interfaces, and answering.

use crate::{
    descriptor::{Event, Sink},
    route::Report,
    wire::{Command, Header, InterfaceStatus, PingInfo, LUSTRE_PID},
    Get, Lnet, Nid,
};
use libcfs::{payload::Payload, prelude::*, time::within};

fn decode(payload: Payload) -> Result<PingInfo> {
    PingInfo::decode(payload.contiguous()?.as_bytes().ok_or(EPROTO)?)
}

impl Lnet {
    /// Asks `nid` to describe itself.
    pub async fn ping(this: &Arc<Self>, nid: Nid, timeout: Duration) -> Result<PingInfo> {
        let sink = Sink::Bytes(PingInfo::MAX_LEN);
        let descriptor = Self::get(this, Get { from: None, to: nid, aim: PingInfo::AIM, sink })?;
        match within(timeout, descriptor.next_event()).await? {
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

    fn describe(&self) -> Result<PingInfo> {
        let entry = |nid, status| InterfaceStatus { nid, status, message_size: 0 };
        let mut interfaces = Vec::from_slice(&[entry(Nid::LOOPBACK, 1)])?;
        for interface in self.interfaces.lock().iter() {
            let is_up = interface.is_up(now());
            let status = if is_up { InterfaceStatus::UP } else { InterfaceStatus::DOWN };
            interfaces.push(entry(interface.nid(), status))?;
        }
        let role = if self.is_router() { 0 } else { PingInfo::NOT_A_ROUTER };
        Ok(PingInfo { features: PingInfo::HAS_STATUS | role, pid: LUSTRE_PID, interfaces })
    }
}
