// SPDX-License-Identifier: GPL-2.0

//! The first step of a message: through which router, and on which rail.

use crate::{
    failover::Crossing,
    interface::Interface,
    peer::{Booking, Ends, Peer, Ticket, Wish},
    route::Policy,
    send::Address,
    wire::Command,
    Lnet, Nid,
};
use libcfs::prelude::*;

// It only ever lives on the stack, for a moment.
#[allow(clippy::large_enum_variant)]
pub(crate) enum NextHop {
    Itself,
    Neighbour(Hop),
}

pub(crate) struct Hop {
    pub(crate) interface: Arc<Interface>,
    pub(crate) nid: Nid,
    pub(crate) crossing: Option<Crossing>,
    pub(crate) booking: Option<Booking>,
    /// Set if there is another rail, or may turn out to be one.
    pub(crate) ticket: Option<Ticket>,
}

impl Lnet {
    pub(crate) fn next_hop(
        &self,
        address: Address,
        command: Command,
        len: usize,
    ) -> Result<NextHop> {
        let Address { from, via, to, is_pinned } = address;
        if self.is_own(to) {
            return Ok(NextHop::Itself);
        }
        if is_pinned {
            let hop = self.by_one_interface(via.unwrap_or(to), from).ok_or(ENETDOWN)?;
            return Ok(NextHop::Neighbour(hop));
        }
        let portal = match command {
            Command::Put { aim, .. } | Command::Get { aim, .. } => aim.portal,
            Command::Ack { .. } | Command::Reply { .. } => 0,
        };
        let wish = |remote| Wish { remote, local: from, portal, len };
        let by_rail = via.is_none().then(|| self.by_rail(to, wish(to))).flatten();
        if let Some(hop) = by_rail.or_else(|| self.by_one_interface(to, from)) {
            return Ok(NextHop::Neighbour(hop));
        }
        let preferred = via.map(|nid| self.gateway_with(nid));
        let crossing = self.routes.lock().choose(to.net(), preferred, Policy::of(&self.params))?;
        let gateway = crossing.gateway;
        let remote = via.filter(|_| preferred == Some(gateway)).unwrap_or(gateway);
        let hop =
            self.by_rail(gateway, wish(remote)).or_else(|| self.by_one_interface(gateway, from));
        Ok(NextHop::Neighbour(Hop { crossing: Some(crossing), ..hop.ok_or(ENETDOWN)? }))
    }

    fn by_rail(&self, neighbour: Nid, wish: Wish) -> Option<Hop> {
        let booking = Peer::book(&self.peers.find(neighbour)?, wish)?;
        let ticket = booking.ticket;
        Some(Hop {
            interface: self.interface(ticket.ends.local)?,
            nid: ticket.ends.remote,
            crossing: None,
            booking: Some(booking),
            ticket: Some(ticket),
        })
    }

    /// A node that does not know our NIDs for one another has to see the same one each time.
    fn by_one_interface(&self, nid: Nid, from: Option<Nid>) -> Option<Hop> {
        let interfaces = self.interfaces.lock();
        let candidates = interfaces.iter().filter(|it| it.nid().is_neighbour_of(nid));
        let flaws = |it: &&Arc<Interface>| (Some(it.nid()) != from, !it.status.has_carrier());
        let interface = candidates.clone().min_by_key(flaws)?.clone();
        let ends = Ends { local: interface.nid(), remote: nid };
        let ticket = (candidates.count() > 1).then_some(Ticket { ends, losses: 0 });
        Some(Hop { interface, nid, crossing: None, booking: None, ticket })
    }
}
