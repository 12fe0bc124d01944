// SPDX-License-Identifier: GPL-2.0

//! The routes to remote nets, and which of them are in use.

use crate::{
    config::RouteSpec,
    wire::{InterfaceStatus, PingInfo},
    Lnet, Net, Nid,
};
use libcfs::{collections::Map, prelude::*};

/// News about a neighbour, which matters if it is a gateway.
pub(crate) enum Report {
    /// It answered a ping, or pushed.
    Described(PingInfo),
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

pub(crate) struct Gateway {
    pub(crate) is_alive: bool,
    /// What it last said of itself.
    description: Option<PingInfo>,
    /// Set to have the router pinger look at it before its time.
    wants_check: Arc<Monitor<bool>>,
}

impl Gateway {
    pub(crate) fn relays_deaths(&self) -> bool {
        self.description.as_ref().is_some_and(|it| it.features & PingInfo::RELAYS_DEATHS != 0)
    }

    pub(crate) fn check_now(&self) {
        self.wants_check.update(|wanted| *wanted = true);
    }

    fn can_carry(&self, route: &RouteSpec, avoid_asymmetry: bool) -> bool {
        let Some(info) = self.description.as_ref().filter(|_| self.is_alive) else {
            return self.is_alive;
        };
        if info.features & PingInfo::NOT_A_ROUTER != 0 {
            return false;
        }
        if !avoid_asymmetry || info.features & PingInfo::HAS_STATUS == 0 {
            return true;
        }
        let is_up = |interface: &InterfaceStatus| interface.status == InterfaceStatus::UP;
        let mut real = info.interfaces.iter().filter(|interface| interface.nid != Nid::LOOPBACK);
        let mut on_net =
            real.clone().filter(|interface| interface.nid.net() == route.net).peekable();
        match on_net.peek() {
            Some(_) => on_net.any(is_up),
            // The net lies beyond further routers, and any interface might be the way there.
            None => route.hops != Some(1) && real.all(is_up),
        }
    }
}

pub(crate) struct Route {
    pub(crate) spec: RouteSpec,
    pub(crate) is_up: bool,
}

impl Route {
    fn rank(&self) -> (u32, u8) {
        (self.spec.priority, self.spec.hops.unwrap_or(1))
    }
}

/// The routes to one net. The first `in_use` are those of the best rank that are up.
#[derive(Default)]
struct RemoteNet {
    routes: Vec<Route>,
    in_use: usize,
    turn: usize,
}

#[derive(Default)]
pub(crate) struct RouteTable {
    nets: Map<Net, RemoteNet>,
    gateways: Map<Nid, Gateway>,
    /// The setting that the routes were last judged by.
    avoid_asymmetry: bool,
}

impl RouteTable {
    /// Adds a route. If its gateway is new, returns the flag that its pinger is to watch.
    pub(crate) fn add(
        &mut self,
        spec: RouteSpec,
        is_alive: bool,
    ) -> Result<Option<Arc<Monitor<bool>>>> {
        let mut new_flag = None;
        if self.gateways.get(&spec.gateway).is_none() {
            let wants_check = new_flag.insert(new_arc(new_monitor!(false)?)?).clone();
            let gateway = Gateway { is_alive, description: None, wants_check };
            self.gateways.insert(spec.gateway, gateway)?;
        }
        if self.nets.get(&spec.net).is_none() {
            self.nets.insert(spec.net, RemoteNet::default())?;
        }
        let routes = &mut self.nets.get_mut(&spec.net).ok_or(ENOENT)?.routes;
        if routes.iter().all(|route| route.spec.gateway != spec.gateway) {
            let gateway = self.gateways.get(&spec.gateway).ok_or(ENOENT)?;
            routes.push(Route { spec, is_up: gateway.can_carry(&spec, self.avoid_asymmetry) })?;
        }
        self.judge_net(spec.net);
        Ok(new_flag)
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

    /// The gateway whose turn it is among the best that lead to `net`.
    pub(crate) fn choose(&mut self, net: Net, avoid_asymmetry: bool) -> Result<Nid> {
        self.follow_setting(avoid_asymmetry);
        let remote = self.nets.get_mut(&net).ok_or(ENETUNREACH)?;
        remote.turn = (remote.turn + 1).checked_rem(remote.in_use).ok_or(EHOSTUNREACH)?;
        Ok(remote.routes[remote.turn].spec.gateway)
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

    fn follow_setting(&mut self, avoid_asymmetry: bool) {
        if core::mem::replace(&mut self.avoid_asymmetry, avoid_asymmetry) != avoid_asymmetry {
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
            let gateway = self.gateways.get(&route.spec.gateway);
            let is_up = gateway.is_some_and(|it| it.can_carry(&route.spec, self.avoid_asymmetry));
            if core::mem::replace(&mut route.is_up, is_up) != is_up {
                let (gateway, state) = (route.spec.gateway, if is_up { "up" } else { "down" });
                warn!("Route to {net} via {gateway} is {state}");
                event!("route.{state} net={net} gateway={gateway}");
            }
        }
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
    /// Takes news about `nid`, and returns whether it is a gateway.
    pub(crate) fn report(&self, nid: Nid, report: Report) -> bool {
        let mut table = self.routes.lock();
        table.follow_setting(self.params.avoid_asym_router_failure.is_on());
        let Some(gateway) = table.gateways.get_mut(&nid) else { return false };

        match report {
            Report::Described(info)
                if !gateway.is_alive || gateway.description.as_ref() != Some(&info) =>
            {
                (gateway.is_alive, gateway.description) = (true, Some(info));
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
            Report::Disconnected if gateway.is_alive => gateway.check_now(),
            _ => return true,
        }
        table.judge_all();
        drop(table);
        self.route_changes.update(|count| *count += 1);
        true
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
            *address = table.choose(net.parse().unwrap(), true)?.address();
        }
        chosen.sort_unstable();
        Ok(chosen)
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
