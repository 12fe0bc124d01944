// SPDX-License-Identifier: GPL-2.0

//! What fast failover asks of the route table, and tells it. Suspicion only ranks routes.

use super::{Route, RouteTable};
use crate::{failover::Crossing, wire::InterfaceStatus, Net, Nid};
use libcfs::random_u64;

impl RouteTable {
    fn routes_to(&self, net: Net) -> impl Iterator<Item = &Route> + Clone {
        self.nets.get(&net).map_or(&[][..], |remote| &remote.routes).iter()
    }

    fn set_suspicion(&mut self, net: Net, gateway: Nid, destination: Option<Nid>) {
        let routes = self.nets.get_mut(&net).into_iter().flat_map(|it| it.routes.iter_mut());
        for route in routes.filter(|route| route.spec.gateway == gateway) {
            route.failed_to_reach = destination;
        }
    }

    /// Has the prober of `gateway` look into it.
    pub(crate) fn report_overdue(&self, gateway: Nid, destination: Nid) {
        let is_open = |it: &Route| it.is_up && it.failed_to_reach.is_none();
        if self.routes_to(destination.net()).any(|it| it.spec.gateway == gateway && is_open(it)) {
            let errands = self.gateways.get(&gateway).map(|gateway| &gateway.errands);
            errands.inspect(|it| it.update(|errands| errands.note_overdue(destination)));
        }
    }

    /// Another gateway to compare `gateway` with, and one that is not suspect if there is any.
    pub(crate) fn alternative(&self, net: Net, gateway: Nid) -> Option<Nid> {
        let others = self.routes_to(net).filter(|it| it.is_up && it.spec.gateway != gateway);
        let best = others.clone().map(Route::rank).min()?;
        let mut equals = others.filter(|route| route.rank() == best);
        let index = (random_u64() as usize).checked_rem(equals.clone().count())?;
        equals.nth(index).map(|route| route.spec.gateway)
    }

    /// Whether `gateway` watches its interface on `net`, and has found nothing wrong.
    pub(crate) fn vouches_for(&self, gateway: Nid, net: Net) -> bool {
        self.gateways.get(&gateway).is_some_and(|gateway| {
            gateway.says(net, InterfaceStatus::WATCHED)
                && !gateway.says(net, InterfaceStatus::DOUBTFUL)
        })
    }

    /// `destination` was reached through `other`, and not through `gateway`.
    pub(crate) fn suspect(&mut self, gateway: Nid, destination: Nid, other: Nid) {
        self.set_suspicion(destination.net(), gateway, Some(destination));
        self.trust(destination.net(), other);
    }

    pub(crate) fn trust(&mut self, net: Net, gateway: Nid) {
        self.set_suspicion(net, gateway, None);
        self.judge_net(net);
    }

    /// A node that could not be reached through `gateway`, if a route is suspect for that.
    pub(crate) fn suspect_destination(&self, gateway: Nid) -> Option<Nid> {
        self.routes().filter(|it| it.spec.gateway == gateway).find_map(|it| it.failed_to_reach)
    }

    /// Whether a message that went by `crossing` is probably lost, and a copy would not be.
    ///
    /// A router's own doubt does not count, as all of them have it when the destination stalls.
    pub(crate) fn has_better_way(&self, net: Net, crossing: Crossing) -> bool {
        let mut up = self.routes_to(net).filter(|route| route.is_up);
        let is_intact =
            self.gateways.get(&crossing.gateway).is_some_and(|it| it.losses == crossing.losses);
        match up.clone().find(|route| route.spec.gateway == crossing.gateway) {
            Some(used) if is_intact => {
                used.failed_to_reach.is_some() && up.any(|it| !it.is_suspect)
            }
            _ => up.next().is_some(),
        }
    }
}
