// SPDX-License-Identifier: GPL-2.0

//! Bringing the nets up for their first user, and down after their last.

use crate::{
    config::{parse_ip2nets, parse_networks, parse_routes, NetSpec, RouteSpec},
    driver::Settings,
    failover::{losses, prober},
    interface::Interface,
    router_pinger, Lnet, Net, Nid,
};
use core::sync::atomic::Ordering::Relaxed;
use libcfs::{collections::Map, prelude::*, task::Scope};

pub(crate) struct Running {
    users: usize,
    /// The pinger and the prober of each gateway.
    router_pingers: Map<Nid, Scope>,
    announcer: Scope,
}

/// What LNet comes up with.
#[derive(Clone, Copy)]
pub(crate) enum Nets {
    /// The nets and routes that the module's parameters list.
    FromParameters,
    /// Only `lo`.
    None,
}

/// Keeps LNet's interfaces up.
pub struct Network(Arc<Lnet>);

impl Network {
    /// Brings LNet up as its parameters say, unless it is up. This sleeps, and may load drivers.
    pub fn up(lnet: Arc<Lnet>) -> Result<Self> {
        Self::up_with(lnet, Nets::FromParameters)
    }

    pub(crate) fn up_with(lnet: Arc<Lnet>, nets: Nets) -> Result<Self> {
        let mut running = lnet.running.lock();
        match &mut *running {
            Some(running) => running.users += 1,
            None => *running = Some(start(&lnet, nets)?),
        }
        drop(running);
        Ok(Self(lnet))
    }

    /// The LNet that this keeps up.
    pub fn lnet(&self) -> &Arc<Lnet> {
        &self.0
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        let mut running = self.0.running.lock();
        let is_last = |running: &mut Running| {
            running.users -= 1;
            running.users == 0
        };
        if let Some(running) = running.take_if(is_last) {
            stop(&self.0, running);
        }
    }
}

impl Lnet {
    /// How many [`Network`]s there are.
    pub(crate) fn users(&self) -> usize {
        self.running.lock().as_ref().map_or(0, |running| running.users)
    }
}

fn start(lnet: &Arc<Lnet>, nets: Nets) -> Result<Running> {
    let (nets, routes) = match nets {
        Nets::FromParameters => (configured_nets(lnet)?, configured_routes(lnet)?),
        Nets::None => Default::default(),
    };
    let mut running = Running { users: 1, router_pingers: Map::new(), announcer: Scope::new()? };
    running.announcer.spawn(losses::announce(lnet.clone()))?;
    let started = (nets.into_iter().try_for_each(|net| add_interface(lnet, net).map(drop)))
        .and_then(|()| running.adopt_routes(lnet, &routes));
    match started {
        Ok(()) => Ok(running),
        Err(error) => {
            stop(lnet, running);
            Err(error)
        }
    }
}

pub(crate) fn configured_routes(lnet: &Lnet) -> Result<Vec<RouteSpec>> {
    parse_routes(&lnet.params.routes.get()?).map_err(|it| it.report("routes"))
}

fn configured_nets(lnet: &Lnet) -> Result<Vec<NetSpec>> {
    let (networks, ip2nets) = (lnet.params.networks.get()?, lnet.params.ip2nets.get()?);
    match (networks.is_empty(), ip2nets.is_empty()) {
        (_, true) => parse_networks(&networks).map_err(|it| it.report("networks")),
        (true, _) => {
            parse_ip2nets(&ip2nets, &libcfs::net::interfaces()?).map_err(|it| it.report("ip2nets"))
        }
        _ => Err(refuse!(EINVAL, "networks and ip2nets are both set; give only one of them")),
    }
}

pub(crate) fn add_interface(lnet: &Arc<Lnet>, mut spec: NetSpec) -> Result<Nid> {
    spec.prefers_ipv6 = lnet.prefers_ipv6.load(Relaxed);
    if lnet.interfaces.lock().len() >= lnet.params.lnet_interfaces_max.get() as usize {
        return Err(refuse!(
            ENOSPC,
            "{}: there are lnet_interfaces_max interfaces already",
            spec.net
        ));
    }
    lnet.interfaces.lock().reserve(1)?;
    let interface = Interface::open(lnet, &spec)?;
    let Settings { credits, peer_credits, peer_buffer_credits, .. } = interface.settings;
    let (nid, peer_timeout) = (interface.nid(), interface.settings.peer_timeout.as_secs());
    info!("Added LNI {nid} [{peer_credits}/{credits}/{peer_buffer_credits}/{peer_timeout}]");
    lnet.interfaces.lock().push(interface).map(|()| nid)
}

impl Running {
    /// Sites give all their nodes one list, from which each takes the routes that it can use.
    /// Those to a net of its own name its siblings.
    pub(crate) fn adopt_routes(&mut self, lnet: &Arc<Lnet>, routes: &[RouteSpec]) -> Result {
        let mut siblings = Vec::new();
        for &route in routes {
            if lnet.interface_on(route.gateway.net()).is_none() || lnet.is_own(route.gateway) {
                continue;
            }
            if lnet.interface_on(route.net).is_some() {
                siblings.push(route)?;
            } else if lnet.routes.lock().find(route.net, route.gateway).is_none() {
                self.add_route(lnet, route)?;
            }
        }
        *lnet.siblings.lock() = siblings;
        Ok(())
    }

    /// After a failure, [`Self::remove_route`] tidies up.
    pub(crate) fn add_route(&mut self, lnet: &Arc<Lnet>, route: RouteSpec) -> Result {
        let is_alive = !lnet.params.check_routers_before_use.is_on();
        let Some(errands) = lnet.change_routes(|it| it.add(route, is_alive))? else {
            return Ok(());
        };
        let pinger = Scope::new()?;
        pinger.spawn(router_pinger::watch(lnet.clone(), route.gateway, errands.clone()))?;
        pinger.spawn(prober::run(lnet.clone(), route.gateway, errands))?;
        self.router_pingers.insert(route.gateway, pinger).map(drop)
    }

    pub(crate) fn remove_route(&mut self, lnet: &Lnet, net: Net, gateway: Nid) {
        let is_unused = lnet.change_routes(|table| table.remove(net, gateway));
        if is_unused {
            self.router_pingers.remove(&gateway);
        }
    }
}

fn stop(lnet: &Lnet, running: Running) {
    drop(running);
    *lnet.siblings.lock() = Vec::new();
    lnet.faults.clear();
    *lnet.routes.lock() = Default::default();
    let interfaces = core::mem::take(&mut *lnet.interfaces.lock());
    for interface in &interfaces {
        interface.close();
        info!("Removed LNI {}", interface.nid());
    }
    lnet.peers.clear();
    lnet.prefers_ipv6.store(false, Relaxed);
    // One interface's queues hold the buffer credits of another's peers, so count at the end.
    let credits: u32 = interfaces.iter().map(|interface| interface.credits_in_use()).sum();
    let (buffers, descriptors) = (lnet.buffers.in_use(), lnet.portals.len());
    let (messages, _) = lnet.stats.in_flight();
    event!(
        "left credits={credits} buffers={buffers} descriptors={descriptors} messages={messages}"
    );
}
