// SPDX-License-Identifier: GPL-2.0

//! Asking a node for its NIDs. The answer to any ping is learnt from as it arrives.

use crate::{descriptor::Event, ping, send::Address, wire::PingInfo, Descriptor, Lnet, Nid};
use libcfs::{
    future::{boxed_with, race, BoxFuture, Either},
    prelude::*,
    time::before,
};

/// How long a discovery lasts that nobody waits for.
const PATIENCE: Duration = seconds(10);

/// A ping that has gone out by every interface that may be the only one to reach its node.
pub(crate) struct Discovery {
    descriptor: Descriptor,
    copies: usize,
}

impl Discovery {
    pub(crate) fn start(lnet: &Arc<Lnet>, from: Option<Nid>, to: Nid) -> Result<Self> {
        let is_known = lnet.peers.find(to).is_some_and(|peer| !peer.state.lock().rails.is_empty());
        let interfaces = lnet.all_interfaces()?;
        let locals = interfaces.iter().map(|it| it.nid()).filter(|it| it.is_neighbour_of(to));
        if from.is_some() || is_known || locals.clone().count() < 2 {
            return Ok(Self { descriptor: Lnet::start_ping(lnet, from, to)?, copies: 1 });
        }
        let (descriptor, question) = Lnet::prepare_ping(lnet, to, interfaces.len())?;
        let ask = |local| Lnet::ask(lnet, Address::pinned(local, to), question, &descriptor);
        let outcomes = locals.map(ask).try_vec()?;
        match outcomes.iter().flatten().count() {
            0 => Err(outcomes[0].err().unwrap_or(EHOSTUNREACH)),
            copies => Ok(Self { descriptor, copies }),
        }
    }

    /// Like [`Self::finish`], and pings `nid` again if the rail fails.
    #[inline(never)]
    pub(crate) fn finish_on_any_rail(
        self,
        lnet: &Arc<Lnet>,
        nid: Nid,
        deadline: Instant,
    ) -> Result<BoxFuture<'_, Result<PingInfo>>> {
        boxed_with(move || self.repeat_until_answered(lnet, nid, deadline))
    }

    async fn repeat_until_answered(
        mut self,
        lnet: &Arc<Lnet>,
        nid: Nid,
        deadline: Instant,
    ) -> Result<PingInfo> {
        loop {
            let way = self.descriptor.way().filter(|way| way.ticket.is_some());
            let diverted = async {
                match way {
                    Some(way) => lnet.until_diverted(way).await,
                    None => core::future::pending().await,
                }
            };
            match boxed_with(|| race(self.finish(deadline), diverted))?.await {
                // That was the end of one rail, and there are others.
                Either::First(Err(ECONNABORTED)) if way.is_some() && now() < deadline => {
                    libcfs::time::sleep(crate::failover::OVERDUE).await;
                }
                Either::First(outcome) => return outcome,
                Either::Second(()) => {}
            }
            self = Self::start(lnet, None, nid)?;
        }
    }

    /// Fails only when every copy has.
    pub(crate) async fn finish(&mut self, deadline: Instant) -> Result<PingInfo> {
        loop {
            match before(deadline, self.descriptor.next_event()).await? {
                Event::Replied(payload) => return ping::decode(payload),
                Event::SendFailed(_) if self.copies > 1 => self.copies -= 1,
                Event::SendFailed(error) => return Err(error),
                _ => return Err(EPROTO),
            }
        }
    }
}

impl Lnet {
    pub(crate) fn discovers(&self) -> bool {
        !self.params.lnet_peer_discovery_disabled.is_on()
    }

    /// Asks `nid` to describe itself.
    pub async fn ping(this: &Arc<Self>, nid: Nid, timeout: Duration) -> Result<PingInfo> {
        Discovery::start(this, None, nid)?.finish_on_any_rail(this, nid, now() + timeout)?.await
    }

    /// Has the two nodes learn each other's NIDs, for one who is about to work with `nid`. Messages
    /// do not wait for that, and if it fails they keep to the NID that they are sent to.
    pub fn discover(this: &Arc<Self>, nid: Nid) {
        if this.discovers() && !this.is_own(nid) {
            let _ = Self::start_discovering(this, nid);
        }
    }

    fn start_discovering(this: &Arc<Self>, nid: Nid) -> Result {
        let interfaces = this.all_interfaces()?;
        // A neighbour is told on each rail. One behind routers has to hear it from each NID too.
        if interfaces.len() > 1 && this.interface_on(nid.net()).is_none() {
            let payload = this.description(false)?;
            for interface in &interfaces {
                let address = Address { from: Some(interface.nid()), ..Address::of(nid) };
                Self::push_one(this, address, &payload);
            }
        }
        let place = this.peers.discoveries.try_acquire().ok_or(EBUSY)?;
        let mut discovery = Discovery::start(this, None, nid)?;
        interfaces.first().ok_or(ENETDOWN)?.tasks().spawn(async move {
            let _place = place;
            let _ = discovery.finish(now() + PATIENCE).await;
        })
    }
}
