// SPDX-License-Identifier: GPL-2.0

//! Bringing the nets up for their first user, and down after their last.

use crate::{
    config::{parse_ip2nets, parse_networks, parse_routes, NetSpec, RouteSpec},
    driver::Settings,
    interface::Interface,
    router_pinger, Lnet,
};
use libcfs::{prelude::*, task::Scope};

pub(crate) struct Running {
    users: usize,
    router_pingers: Scope,
}

/// Keeps LNet's interfaces up.
pub struct Network(Arc<Lnet>);

impl Network {
    /// Brings LNet up as its parameters say, unless it is up. This sleeps, and may load drivers.
    pub fn up(lnet: Arc<Lnet>) -> Result<Self> {
        let mut running = lnet.running.lock();
        match &mut *running {
            Some(running) => running.users += 1,
            None => *running = Some(start(&lnet)?),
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

fn start(lnet: &Arc<Lnet>) -> Result<Running> {
    let nets = configured_nets(lnet)?;
    let routes = parse_routes(&lnet.params.routes.get()?).map_err(|it| it.report("routes"))?;
    let running = Running { users: 1, router_pingers: Scope::new()? };
    let started = (nets.iter().try_for_each(|net| add_interface(lnet, net)))
        .and_then(|()| routes.iter().try_for_each(|&route| add_route(lnet, &running, route)));
    match started {
        Ok(()) => Ok(running),
        Err(error) => {
            stop(lnet, running);
            Err(error)
        }
    }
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

fn add_interface(lnet: &Arc<Lnet>, spec: &NetSpec) -> Result {
    lnet.interfaces.lock().reserve(1)?;
    let interface = Interface::open(lnet, spec)?;
    let Settings { credits, peer_credits, peer_buffer_credits, .. } = interface.settings;
    let (nid, peer_timeout) = (interface.nid(), interface.settings.peer_timeout.as_secs());
    info!("Added LNI {nid} [{peer_credits}/{credits}/{peer_buffer_credits}/{peer_timeout}]");
    lnet.interfaces.lock().push(interface)
}

fn add_route(lnet: &Arc<Lnet>, running: &Running, route: RouteSpec) -> Result {
    // Sites give all their nodes one list, from which each takes the routes that it can use.
    if lnet.interface_on(route.net).is_some() || lnet.interface_on(route.gateway.net()).is_none() {
        return Ok(());
    }
    let is_alive = !lnet.params.check_routers_before_use.is_on();
    let new_gateway = lnet.routes.lock().add(route, is_alive)?;
    new_gateway.map_or(Ok(()), |wants_check| {
        running.router_pingers.spawn(router_pinger::watch(lnet.clone(), route.gateway, wants_check))
    })
}

fn stop(lnet: &Lnet, running: Running) {
    drop(running.router_pingers);
    *lnet.routes.lock() = Default::default();
    let interfaces = core::mem::take(&mut *lnet.interfaces.lock());
    for interface in &interfaces {
        interface.close();
        info!("Removed LNI {}", interface.nid());
    }
    // One interface's queues hold the buffer credits of another's peers, so count at the end.
    let credits: u32 = interfaces.iter().map(|interface| interface.credits_in_use()).sum();
    let (buffers, descriptors) = (lnet.buffers.in_use(), lnet.portals.len());
    let (messages, _) = lnet.stats.in_flight();
    event!(
        "left credits={credits} buffers={buffers} descriptors={descriptors} messages={messages}"
    );
}
