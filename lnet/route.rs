// SPDX-License-Identifier: GPL-2.0

//! The routes to remote nets, and which of them are in use.

mod gateway;
mod suspicion;

pub(crate) use gateway::{Errands, Gateway};

use crate::{
    config::RouteSpec,
    failover::Crossing,
    params::Params,
    wire::{InterfaceStatus, PingInfo},
    Lnet, Net, Nid,
};
use libcfs::{collections::Map, prelude::*};

/// News about a neighbour, which matters if it is a gateway.
pub(crate) enum Report {
    /// It answered a ping.
    Described(PingInfo),
    /// It has described itself unasked.
    Pushed(PingInfo),
    /// Its driver vouches for it.
    Alive,
    /// It did not answer a ping.
    Silent,
    /// A driver has a new connection to it.
    Connected,
    /// Its last connection has ended.
    Disconnected,
    /// A driver could not connect to it, or knows that it is dead.
    Unreachable,
    /// It has deaths to tell of.
    HasNews,
}

pub(crate) struct Route {
    pub(crate) spec: RouteSpec,
    pub(crate) is_up: bool,
    /// A node that answered through another router, and not through this one.
    failed_to_reach: Option<Nid>,
    /// For that reason, or because the router has doubts of its own.
    is_suspect: bool,
}

impl Route {
    fn rank(&self) -> (bool, bool, u32, u8) {
        let RouteSpec { priority, hops, .. } = self.spec;
        (self.is_suspect, self.failed_to_reach.is_some(), priority, hops.unwrap_or(1))
    }

    fn judge(&mut self, gateway: Option<&Gateway>, policy: Policy) {
        let (net, nid) = (self.spec.net, self.spec.gateway);
        let is_up = gateway.is_some_and(|it| it.can_carry(&self.spec, policy.avoids_asymmetry));
        if core::mem::replace(&mut self.is_up, is_up) != is_up {
            let state = if is_up { "up" } else { "down" };
            warn!("Route to {net} via {nid} is {state}");
            event!("route.{state} net={net} gateway={nid}");
        }
        let can_be_suspect = is_up && policy.fails_over_fast;
        self.failed_to_reach.take_if(|_| !can_be_suspect);
        let has_doubts = policy.avoids_asymmetry
            && gateway.is_some_and(|gateway| gateway.says(net, InterfaceStatus::DOUBTFUL));
        let is_suspect = can_be_suspect && (has_doubts || self.failed_to_reach.is_some());
        if core::mem::replace(&mut self.is_suspect, is_suspect) != is_suspect && is_up {
            let state = if is_suspect { "suspect" } else { "trusted" };
            warn!("Route to {net} via {nid} is {state}");
            event!("route.{state} net={net} gateway={nid}");
        }
    }
}

/// The parameters that routes are judged by.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Policy {
    avoids_asymmetry: bool,
    fails_over_fast: bool,
}

impl Policy {
    pub(crate) fn of(params: &Params) -> Self {
        let avoids_asymmetry = params.avoid_asym_router_failure.is_on();
        Self { avoids_asymmetry, fails_over_fast: params.fast_failover.is_on() }
    }
}

/// The routes to one net. The first `in_use` are those of the best rank that are up.
#[derive(Default)]
struct RemoteNet {
    routes: Vec<Route>,
    in_use: usize,
    turn: usize,
    /// The latest moment at which the routers could not reach it, which is `NEVER` while that lasts.
    last_outage: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct RouteTable {
    nets: Map<Net, RemoteNet>,
    gateways: Map<Nid, Gateway>,
    /// What the routes were last judged by.
    policy: Policy,
}

impl RouteTable {
    /// Adds a route. If its gateway is new, returns the errands for its tasks.
    pub(crate) fn add(
        &mut self,
        spec: RouteSpec,
        is_alive: bool,
    ) -> Result<Option<Arc<Monitor<Errands>>>> {
        let mut errands = None;
        if self.gateways.get(&spec.gateway).is_none() {
            let gateway = Gateway::new(is_alive)?;
            errands = Some(gateway.errands.clone());
            self.gateways.insert(spec.gateway, gateway)?;
        }
        let routes = &mut self.nets.get_or_insert_with(spec.net, RemoteNet::default)?.routes;
        if routes.iter().all(|route| route.spec.gateway != spec.gateway) {
            let gateway = self.gateways.get(&spec.gateway).ok_or(ENOENT)?;
            let is_up = gateway.can_carry(&spec, self.policy.avoids_asymmetry);
            routes.push(Route { spec, is_up, failed_to_reach: None, is_suspect: false })?;
        }
        self.judge_net(spec.net);
        Ok(errands)
    }

    /// Removes a route, or what a failed [`Self::add`] has left of it. Returns whether its gateway
    /// has gone too.
    pub(crate) fn remove(&mut self, net: Net, gateway: Nid) -> bool {
        if let Some(remote) = self.nets.get_mut(&net) {
            remote.routes.retain(|route| route.spec.gateway != gateway);
            if remote.routes.is_empty() {
                self.nets.remove(&net);
            }
        }
        self.judge_net(net);
        let is_unused = self.routes().all(|route| route.spec.gateway != gateway);
        is_unused && self.gateways.remove(&gateway).is_some()
    }

    pub(crate) fn find(&self, net: Net, gateway: Nid) -> Option<RouteSpec> {
        let routes = self.nets.get(&net)?.routes.iter();
        routes.map(|route| route.spec).find(|spec| spec.gateway == gateway)
    }

    /// Whether the gateway is itself on the net that `route` leads to, once it has said.
    pub(crate) fn is_single_hop(&self, route: &RouteSpec) -> Option<bool> {
        let info = self.gateways.get(&route.gateway)?.description.as_ref()?;
        Some(info.interfaces.iter().any(|interface| interface.nid.net() == route.net))
    }

    /// `via` if that is up, or else the gateway whose turn it is among the best that lead to `net`.
    pub(crate) fn choose(
        &mut self,
        net: Net,
        via: Option<Nid>,
        policy: Policy,
    ) -> Result<Crossing> {
        self.follow(policy);
        let remote = self.nets.get_mut(&net).ok_or(ENETUNREACH)?;
        let is_up = |nid| remote.routes.iter().any(|it| it.spec.gateway == nid && it.is_up);
        let gateway = match via.filter(|&nid| policy.fails_over_fast && is_up(nid)) {
            Some(gateway) => gateway,
            None => {
                remote.turn = (remote.turn + 1).checked_rem(remote.in_use).ok_or(EHOSTUNREACH)?;
                remote.routes[remote.turn].spec.gateway
            }
        };
        Ok(Crossing { gateway, losses: self.gateways.get(&gateway).map_or(0, |it| it.losses) })
    }

    pub(crate) fn routes(&self) -> impl Iterator<Item = &Route> {
        self.nets.values().flat_map(|remote| &remote.routes)
    }

    pub(crate) fn gateways(&self) -> impl Iterator<Item = (&Nid, &Gateway)> {
        self.gateways.iter()
    }

    pub(crate) fn relays_deaths(&self, gateway: Nid) -> bool {
        self.gateways.get(&gateway).is_some_and(Gateway::relays_deaths)
    }

    pub(crate) fn is_alive(&self, gateway: Nid) -> bool {
        self.gateways.get(&gateway).is_some_and(|gateway| gateway.is_alive)
    }

    /// Changes with what `gateway` says of itself.
    pub(crate) fn revision(&self, gateway: Nid) -> Option<u64> {
        self.gateways.get(&gateway).map(|gateway| gateway.revision)
    }

    fn trusted(&self) -> usize {
        self.routes().filter(|route| route.is_up && !route.is_suspect).count()
    }

    fn follow(&mut self, policy: Policy) {
        if core::mem::replace(&mut self.policy, policy) != policy {
            self.judge_all();
        }
    }

    fn judge_all(&mut self) {
        let mut next = self.nets.iter().next().map(|(&net, _)| net);
        while let Some(net) = next {
            self.judge_net(net);
            next = net.successor().and_then(|net| self.nets.first_key_from(&net));
        }
    }

    fn judge_net(&mut self, net: Net) {
        let Some(remote) = self.nets.get_mut(&net) else { return };
        for route in remote.routes.iter_mut() {
            route.judge(self.gateways.get(&route.spec.gateway), self.policy);
        }
        let says = |route: &Route, flag| {
            self.gateways.get(&route.spec.gateway).is_some_and(|it| it.says(net, flag))
        };
        let mut up = remote.routes.iter().filter(|route| route.is_up);
        // A router that is suspect may have died before it could say anything.
        let is_cut_off = up.clone().all(|it| it.is_suspect || says(it, InterfaceStatus::PAUSED))
            && (up.clone().count() == 0 || up.any(|it| says(it, InterfaceStatus::PAUSED)));
        remote.last_outage = match is_cut_off {
            true => Some(Instant::NEVER),
            false => remote.last_outage.map(|moment| moment.min(now())),
        };
        let best = remote.routes.iter().filter(|route| route.is_up).map(Route::rank).min();
        remote.in_use = 0;
        for index in 0..remote.routes.len() {
            if remote.routes[index].is_up && Some(remote.routes[index].rank()) == best {
                remote.routes.swap(index, remote.in_use);
                remote.in_use += 1;
            }
        }
    }
}

impl Lnet {
    /// The NID by which the routes know the node that has `nid`, or else `nid`.
    pub(crate) fn gateway_with(&self, nid: Nid) -> Nid {
        let Some(peer) = self.peers.find(nid) else { return nid };
        let nids = Vec::from_slice(&peer.state.lock().nids).unwrap_or_default();
        let is_gateway = |it: &Nid| self.routes.lock().gateways.get(it).is_some();
        let mut gateways = [nid].into_iter().chain(nids).filter(is_gateway);
        gateways.find(|&gateway| self.is_same_peer(gateway, nid)).unwrap_or(nid)
    }

    /// Takes news about `nid`, and returns whether it is a gateway.
    pub(crate) fn report(&self, nid: Nid, report: Report) -> bool {
        let nid = self.gateway_with(nid);
        let mut table = self.routes.lock();
        table.follow(Policy::of(&self.params));
        if table.gateways.get(&nid).is_none() {
            return false;
        }
        let trusted = table.trusted();
        let Some(gateway) = table.gateways.get_mut(&nid) else { return false };
        let known = gateway.description.as_ref().filter(|_| gateway.is_alive);
        match report {
            // One that a slow rail has held up, or the first after a restart.
            Report::Pushed(info) if known.is_some_and(|it| it.sequence() > info.sequence()) => {
                gateway.check_now();
            }
            Report::Described(info) | Report::Pushed(info) if known != Some(&info) => {
                gateway.describe(info).inspect(|&stamp| self.pass_on_loss(stamp));
            }
            Report::Alive if !gateway.is_alive => gateway.is_alive = true,
            Report::Silent if gateway.is_alive => gateway.is_alive = false,
            Report::Unreachable if gateway.is_alive && self.params.auto_down.is_on() => {
                gateway.is_alive = false;
                // Its pinger is asleep for the interval of a live router.
                gateway.check_now();
            }
            Report::HasNews => gateway.check_now(),
            Report::Connected if !gateway.is_alive => gateway.check_now(),
            Report::Disconnected if gateway.is_alive => {
                gateway.losses = gateway.losses.wrapping_add(1);
                gateway.check_now();
            }
            _ => return true,
        }
        table.judge_all();
        if table.trusted() < trusted {
            self.note_loss();
        }
        drop(table);
        self.route_changes.update(|count| *count += 1);
        true
    }

    pub(crate) fn change_routes<R>(&self, change: impl FnOnce(&mut RouteTable) -> R) -> R {
        let outcome = change(&mut self.routes.lock());
        self.route_changes.update(|count| *count += 1);
        outcome
    }

    /// The latest moment at which all of `net` was known to be out of reach: its routes were down,
    /// its fabric was paused, or our interfaces on it had no carrier.
    pub fn last_outage(&self, net: Net) -> Option<Instant> {
        let interfaces = self.interfaces.lock();
        let own = interfaces.iter().filter(|it| it.nid().net() == net);
        let own = own.map(|it| it.status.last_outage()).min();
        drop(interfaces);
        let moment = own.or_else(|| Some(self.routes.lock().nets.get(&net)?.last_outage))?;
        moment.map(|moment| moment.min(now()))
    }

    /// Completes when a route to `nid` is up, or at once if there is one or it needs none.
    pub async fn until_routable(&self, nid: Nid) {
        let is_cut_off =
            || self.routes.lock().nets.get(&nid.net()).is_some_and(|remote| remote.in_use == 0);
        self.route_changes.wait_until(|_| !is_cut_off()).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::parse_routes;

    const POLICY: Policy = Policy { avoids_asymmetry: true, fails_over_fast: true };

    fn table(routes: &str) -> RouteTable {
        let mut table = RouteTable::default();
        for spec in parse_routes(routes).unwrap() {
            table.add(spec, true).unwrap();
        }
        table
    }

    fn gateway(table: &mut RouteTable, address: u32) -> &mut Gateway {
        table.gateways.get_mut(&Nid::new("gni".parse().unwrap(), address)).unwrap()
    }

    fn next_four(table: &mut RouteTable, net: &str) -> Result<[u32; 4]> {
        table.judge_all();
        let mut chosen = [0; 4];
        for address in &mut chosen {
            *address = table.choose(net.parse().unwrap(), None, POLICY)?.gateway.address();
        }
        chosen.sort_unstable();
        Ok(chosen)
    }

    #[test]
    fn suspicion_ranks_a_route_below_all_others_and_never_removes_the_last() {
        let mut table = table("tcp 1@gni; tcp 2@gni:1");
        let [first, second, far] = ["1@gni", "2@gni", "10.0.0.1@tcp"].map(|it| it.parse().unwrap());
        assert_eq!(next_four(&mut table, "tcp"), Ok([1; 4]));
        table.suspect(first, far, second);
        assert_eq!(next_four(&mut table, "tcp"), Ok([2; 4]));
        gateway(&mut table, 2).is_alive = false;
        assert_eq!(next_four(&mut table, "tcp"), Ok([1; 4]));
    }

    #[test]
    fn priority_comes_before_hops_and_equals_take_turns() {
        let mut table = table("tcp 2 [1,2]@gni; tcp 3 3@gni; tcp 1 4@gni:1");
        assert_eq!(next_four(&mut table, "tcp"), Ok([1, 1, 2, 2]));
        for (dead, expected) in [(1, Ok(2)), (2, Ok(3)), (3, Ok(4)), (4, Err(EHOSTUNREACH))] {
            gateway(&mut table, dead).is_alive = false;
            assert_eq!(next_four(&mut table, "tcp"), expected.map(|address| [address; 4]));
        }
        assert_eq!(next_four(&mut table, "tcp9"), Err(ENETUNREACH));
    }

    #[test]
    fn a_router_with_one_interface_down_still_serves_its_other_net() {
        let mut table = table("o2ib[0,1] 1 [1,2]@gni");
        let entry = |nid: &str, status| InterfaceStatus {
            nid: nid.parse().unwrap(),
            status,
            message_size: 0,
        };
        let interfaces = [
            entry("1.1.1.1@o2ib", InterfaceStatus::UP),
            entry("2.2.2.2@o2ib1", InterfaceStatus::DOWN),
        ];
        let interfaces = Vec::from_slice(&interfaces).unwrap();
        gateway(&mut table, 1).description =
            Some(PingInfo { features: PingInfo::HAS_STATUS, pid: 0, interfaces });
        assert_eq!(next_four(&mut table, "o2ib"), Ok([1, 1, 2, 2]));
        assert_eq!(next_four(&mut table, "o2ib1"), Ok([2; 4]));
    }
}
