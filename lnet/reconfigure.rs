// SPDX-License-Identifier: GPL-2.0

//! Changes to a running LNet. Each is made in full or not at all.

use crate::{
    buffers::MAX_BUFFERS,
    config::{NetSpec, RouteSpec},
    interface::Interface,
    startup::{add_interface, configured_routes, Running},
    Lnet, Net, NetType, Nid,
};
use libcfs::{control::Refusal, param::Parameter, prelude::*, refusal};

/// As many as `routes=` can list.
const MAX_ROUTES: usize = 4096;

/// The right to change an LNet that is up. There is one at a time.
pub(crate) struct Change<'a> {
    pub(crate) lnet: &'a Arc<Lnet>,
    running: &'a mut Running,
}

pub(crate) fn not_up() -> Refusal {
    refusal!(ENETDOWN, "LNet is not up; run lnetctl lnet configure")
}

/// Whether `interface` has all that `spec` names.
fn describes(spec: &NetSpec, interface: &Interface) -> bool {
    interface.nid().net() == spec.net
        && spec.device.as_deref().is_none_or(|name| *name == *interface.settings.device)
        && spec.address.is_none_or(|address| address == interface.nid().ip_address())
}

impl Lnet {
    pub(crate) fn change(
        this: &Arc<Self>,
        change: impl FnOnce(&mut Change<'_>) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let mut running = this.running.lock();
        change(&mut Change { lnet: this, running: running.as_mut().ok_or_else(not_up)? })
    }
}

impl Change<'_> {
    pub(crate) fn add_nets(&mut self, specs: Vec<NetSpec>) -> Result<(), Refusal> {
        for (index, spec) in specs.iter().enumerate() {
            let net = spec.net;
            if net.kind().module().is_none() {
                return Err(refusal!(ENODEV, "{net}: there is no driver for such a net"));
            }
            let known = self.lnet.all_interfaces()?.into_iter().find(|it| describes(spec, it));
            if let Some(known) = known {
                return Err(refusal!(EEXIST, "{net} exists, on {}", known.settings.device));
            }
            if specs[..index].iter().any(|earlier| earlier.clashes_with(spec)) {
                return Err(refusal!(EEXIST, "{net} is listed twice with one interface"));
            }
            if self.lnet.routes.lock().routes().any(|route| route.spec.net == net) {
                return Err(refusal!(EBUSY, "there are routes to {net}; delete them first"));
            }
        }
        let mut added = Vec::with_capacity(specs.len())?;
        let result = specs.into_iter().try_for_each(|spec| {
            let (net, device) = (spec.net, spec.device.as_deref().map(Text::copy).transpose()?);
            let nid = add_interface(self.lnet, spec).map_err(|error| match (error, device) {
                (ENETDOWN, Some(name)) => {
                    refusal!(error, "{net}: {name} is missing, down or without an address")
                }
                _ => refusal!(error, "cannot start {net} ({error}); dmesg says why"),
            })?;
            Ok(added.push(nid)?)
        });
        if result.is_err() {
            added.into_iter().for_each(|nid| self.remove_interface(nid));
        }
        Lnet::announce_change(self.lnet);
        result
    }

    /// A spec that names no interface stands for all on its net.
    pub(crate) fn delete_nets(&mut self, specs: &[NetSpec]) -> Result<(), Refusal> {
        let mut interfaces = self.lnet.all_interfaces()?;
        if let Some(spec) =
            specs.iter().find(|spec| !interfaces.iter().any(|it| describes(spec, it)))
        {
            let net = spec.net;
            return Err(match (self.lnet.interface_on(net), spec.device.as_deref()) {
                (None, _) => refusal!(ENOENT, "there is no net {net}"),
                (_, Some(name)) => refusal!(ENOENT, "{name} is not the interface of {net}"),
                (_, None) => refusal!(ENOENT, "no interface of {net} has that address"),
            });
        }
        interfaces.retain(|it| specs.iter().any(|spec| describes(spec, it)));
        interfaces.iter().for_each(|it| self.remove_interface(it.nid()));
        Lnet::announce_change(self.lnet);
        Ok(())
    }

    /// With the last on its net go the routes through gateways there.
    fn remove_interface(&mut self, nid: Nid) {
        let (lnet, net) = (self.lnet, nid.net());
        if lnet.interfaces.lock().iter().filter(|it| it.nid().net() == net).count() == 1 {
            self.remove_routes_through(net);
        }
        let interface = lnet.interfaces.lock().take_first(|it| it.nid() == nid);
        if let Some(interface) = interface {
            // Without memory for it, the rails go at the next change.
            let _ = lnet.refit_rails();
            interface.close();
            info!("Removed LNI {nid}");
        }
    }

    fn remove_routes_through(&mut self, net: Net) {
        let lnet = self.lnet;
        let next_route = || {
            let table = lnet.routes.lock();
            let route = table.routes().find(|route| route.spec.gateway.net() == net);
            route.map(|route| route.spec)
        };
        while let Some(route) = next_route() {
            info!("Removed the route to {} via {}", route.net, route.gateway);
            self.running.remove_route(lnet, route.net, route.gateway);
        }
    }

    /// A route that exists just as it is given is left alone.
    pub(crate) fn add_routes(&mut self, specs: &[RouteSpec]) -> Result<(), Refusal> {
        let mut new: Vec<RouteSpec> = Vec::new();
        let room = MAX_ROUTES.saturating_sub(self.lnet.routes.lock().routes().count());
        for &spec in specs {
            let RouteSpec { net, gateway, .. } = spec;
            self.check_route(net, gateway)?;
            let earlier = new.iter().copied().find(|it| (it.net, it.gateway) == (net, gateway));
            match earlier.or_else(|| self.lnet.routes.lock().find(net, gateway)) {
                Some(known) if known == spec => {}
                Some(_) => {
                    let how = "with another hop or priority";
                    return Err(refusal!(EEXIST, "{net} via {gateway} exists {how}"));
                }
                None if new.len() == room => {
                    return Err(refusal!(ENOSPC, "there can be only {MAX_ROUTES} routes"));
                }
                None => new.push(spec)?,
            }
        }
        let result = new.iter().try_for_each(|&spec| self.running.add_route(self.lnet, spec));
        if result.is_err() {
            new.iter().for_each(|it| self.running.remove_route(self.lnet, it.net, it.gateway));
        }
        Ok(result?)
    }

    /// Takes from `routes=` what the present nets allow.
    pub(crate) fn adopt_routes(&mut self) -> Result<(), Refusal> {
        let routes = configured_routes(self.lnet);
        let adopted = routes.and_then(|routes| self.running.adopt_routes(self.lnet, &routes));
        adopted.map_err(|error| refusal!(error, "cannot apply routes= ({error}); dmesg says why"))
    }

    fn check_route(&self, net: Net, gateway: Nid) -> Result<(), Refusal> {
        if net.kind() == NetType::LOOPBACK || self.lnet.interface_on(net).is_some() {
            Err(refusal!(EINVAL, "{net} is a local net, and needs no route"))
        } else if self.lnet.is_own(gateway) {
            Err(refusal!(EINVAL, "the gateway {gateway} is this node"))
        } else if self.lnet.interface_on(gateway.net()).is_none() {
            Err(refusal!(EHOSTUNREACH, "the gateway {gateway} is not on a local net"))
        } else {
            Ok(())
        }
    }

    pub(crate) fn delete_routes(&mut self, specs: &[RouteSpec]) -> Result<(), Refusal> {
        for &RouteSpec { net, gateway, .. } in specs {
            let known = self.lnet.routes.lock().find(net, gateway);
            known.ok_or_else(|| refusal!(ENOENT, "there is no route to {net} via {gateway}"))?;
        }
        specs.iter().for_each(|it| self.running.remove_route(self.lnet, it.net, it.gateway));
        Ok(())
    }

    pub(crate) fn set_routing(&mut self, is_on: bool) -> Result<(), Refusal> {
        let (lnet, interfaces) = (self.lnet, self.lnet.all_interfaces()?);
        if lnet.is_router() == is_on {
            return Ok(());
        }
        // Only on a router does silence count against an interface or a peer, and only from now.
        let forget_silence = || {
            for interface in &interfaces {
                interface.status.note_traffic();
                interface.pardon_all();
            }
        };
        forget_silence();
        Lnet::drain(lnet, || {
            lnet.params.forwarding.set(if is_on { "enabled" } else { "disabled" })
        })?;
        Lnet::announce_change(lnet);
        if !is_on {
            forget_silence();
            // If this is lost, the neighbours' next ping finds out.
            let _ = Lnet::push(lnet, &|_| true);
        }
        Ok(())
    }

    /// The counts are for the pools, smallest first. 0 is the default, and -1 changes nothing.
    pub(crate) fn set_buffers(&mut self, counts: [i64; 3]) -> Result<(), Refusal> {
        if let Some(count) = counts.iter().find(|it| !(-1..=MAX_BUFFERS.into()).contains(*it)) {
            return Err(refusal!(
                EINVAL,
                "{count} buffers are refused; expected 0 to {MAX_BUFFERS}"
            ));
        }
        let texts = counts.iter().map(|count| text!("{count}")).try_vec_of_results()?;
        let settings = self.lnet.params.router_buffers().into_iter().zip(&texts);
        settings.filter(|(_, text)| ***text != *"-1").try_for_each(|(it, text)| it.set(text))?;
        self.lnet.buffers.resize(&self.lnet.params);
        Ok(())
    }
}
