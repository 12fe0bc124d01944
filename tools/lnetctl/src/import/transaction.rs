// SPDX-License-Identifier: GPL-2.0

//! Applying a configuration step by step, with a way back.

use crate::{
    configuration::{numbers, Configuration, LocalNet, Peer},
    export,
    kernel::{is_refused_as, Detail, DELETE},
    settings::{plan_global, Change, POOLS},
    yaml::{self, Node},
    Kernel,
};
use anyhow::{anyhow, ensure, Context, Result};
use libcfs::control::flags::CREATE;
use lnet::admin::wire::command::{BUFFERS, NETS, PEERS, ROUTES, ROUTING};
use std::io::ErrorKind;

enum Step {
    /// A command, its flags and its body.
    Request(u8, u16, Node),
    /// A parameter and its value.
    Write(&'static str, String),
}

use Step::Request;

impl Step {
    fn take(&self, kernel: &dyn Kernel) -> Result<()> {
        match self {
            Request(command, flags, body) => kernel.change(*command, *flags, body),
            Self::Write(name, value) => kernel.set_parameter(name, value),
        }
    }
}

pub(super) struct Transaction<'a> {
    kernel: &'a dyn Kernel,
    /// What the kernel has, as far as later steps depend on it.
    known: Configuration,
    /// To be taken from the end.
    undo: Vec<Step>,
}

fn current(kernel: &dyn Kernel) -> Result<Configuration> {
    let mut current = Configuration::read(kernel, &yaml::read(export(kernel, true)?.as_bytes())?)?;
    // These tell a default from a count that happens to equal it.
    for pool in POOLS {
        let count = kernel.parameter(&format!("{pool}_router_buffers"))?;
        current.buffers.insert(pool.into(), count.trim().parse()?);
    }
    current.nets = interfaces(kernel)?;
    Ok(current)
}

/// The interfaces, each with its NID, which a backup leaves out.
fn interfaces(kernel: &dyn Kernel) -> Result<Vec<LocalNet>> {
    let shown = kernel.dump(NETS, Detail::Level(1), &Node::map())?;
    let mut nets = Configuration::read(kernel, &yaml::read(shown.render(2).as_bytes())?)?.nets;
    let rows = shown.items_of("net").iter().filter(|net| net.text_of("net type") != Some("lo"));
    for (net, row) in nets.iter_mut().zip(rows.flat_map(|net| net.items_of("local NI(s)"))) {
        net.nid = row.text_of("nid").and_then(|nid| nid.parse().ok());
    }
    Ok(nets)
}

fn switch(is_on: bool) -> Step {
    Request(ROUTING, CREATE, Node::map().with("enable", Node::scalar(u8::from(is_on))))
}

impl<'a> Transaction<'a> {
    /// If `steps` fails, what it has done is undone.
    pub(super) fn run<T>(
        kernel: &'a dyn Kernel,
        steps: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let mut this = Self { kernel, known: current(kernel)?, undo: Vec::new() };
        steps(&mut this).map_err(|error| this.roll_back(error))
    }

    fn apply(&mut self, step: Step, undo: impl IntoIterator<Item = Step>) -> Result<()> {
        step.take(self.kernel)?;
        self.undo.extend(undo);
        Ok(())
    }

    fn roll_back(self, error: anyhow::Error) -> anyhow::Error {
        let failures = self.undo.iter().rev().filter_map(|step| step.take(self.kernel).err());
        // The kernel has not added a peer that is this node itself.
        let failures = failures.filter(|error| !is_refused_as(error, ErrorKind::NotFound));
        match &failures.collect::<Vec<_>>()[..] {
            [] => anyhow!("{error:#}; nothing was changed"),
            [failure, ..] => anyhow!("{error:#}; and not all could be undone: {failure:#}"),
        }
    }

    /// Returns the lines of global settings that have no effect, each with the reason.
    pub(super) fn add(&mut self, wanted: &Configuration) -> Result<Vec<(usize, String)>> {
        // These come first, so that discovery is off before a gateway is pinged.
        let ignored = self.set_globals(wanted)?;
        let mut chosen = Vec::new();
        for net in &wanted.nets {
            // Among the rules for one net, the first that matches wins.
            let is_settled = !net.ranges.is_empty() && chosen.contains(&net.net);
            if !is_settled && self.add_net(net).with_context(|| format!("line {}", net.line))? {
                chosen.push(net.net);
            }
        }
        ensure!(
            wanted.nets.is_empty() || !chosen.is_empty(),
            "no ip-range matches an address of this node"
        );
        for peer in &wanted.peers {
            self.add_peer(peer).with_context(|| format!("line {}", peer.line))?;
        }
        for route in &wanted.routes {
            let mut known = self.known.routes.iter();
            let is_known = known.any(|it| (it.net, it.gateway) == (route.net, route.gateway));
            let undo = (!is_known).then(|| Request(ROUTES, DELETE, route.request()));
            self.apply(Request(ROUTES, CREATE, route.request()), undo)
                .with_context(|| format!("line {}", route.line))?;
            if !is_known {
                self.known.routes.push(*route);
            }
        }
        self.set_router(wanted, CREATE).map(|()| ignored)
    }

    fn set_globals(&mut self, wanted: &Configuration) -> Result<Vec<(usize, String)>> {
        let mut ignored = Vec::new();
        for (line, name, value) in &wanted.globals {
            let place = || format!("line {line}");
            match plan_global(self.kernel, name, *value).with_context(place)? {
                Change::Write(name, value) => {
                    let undo = Step::Write(name, self.kernel.parameter(name)?.trim().into());
                    self.apply(Step::Write(name, value.to_string()), [undo]).with_context(place)?;
                }
                Change::Nothing => {}
                Change::Impossible(reason) => ignored.push((*line, reason)),
            }
        }
        Ok(ignored)
    }

    /// Returns whether the net is one for this node.
    fn add_net(&mut self, net: &LocalNet) -> Result<bool> {
        let is_there = |known: &LocalNet| {
            // These ask for the default.
            let is_default = |key: &str, value| value < 0 || (value == 0 && key != "peer_timeout");
            let agrees = |(key, &value): (&String, &i64)| {
                is_default(key, value) || known.tunables.get(key) == Some(&value)
            };
            net.describes(known) && net.tunables.iter().all(agrees)
        };
        Ok(self.known.nets.iter().any(is_there) || self.change_nets(net, CREATE)?)
    }

    /// Returns false, and changes nothing, if `net` is a rule that matches no address of this node.
    fn change_nets(&mut self, net: &LocalNet, flags: u16) -> Result<bool> {
        let is_rule = !net.ranges.is_empty();
        match self.kernel.change(NETS, flags, &net.request()) {
            Err(error) if is_rule && is_refused_as(&error, ErrorKind::AddrNotAvailable) => {
                return Ok(false);
            }
            result => result?,
        }
        // Only the kernel knows which interfaces a rule or a bare net stands for.
        let before = std::mem::replace(&mut self.known.nets, interfaces(self.kernel)?);
        let after = &self.known.nets;
        for (list, other, flags) in [(after, &before, DELETE), (&before, after, CREATE)] {
            let changed = list.iter().filter(|it| other.iter().all(|known| known.nid != it.nid));
            self.undo.extend(changed.rev().map(|it| Request(NETS, flags, it.request())));
        }
        Ok(true)
    }

    /// The steps that bring back what is configured for `peer`, to be taken from the end.
    fn restore(&self, peer: &Peer) -> Vec<Step> {
        let parts = self.known.peers.iter().filter(|known| known.primary == peer.primary);
        parts.rev().map(|known| Request(PEERS, CREATE, known.request())).collect()
    }

    fn add_peer(&mut self, peer: &Peer) -> Result<()> {
        let undo = self.restore(peer).into_iter().chain([Request(PEERS, DELETE, peer.whole())]);
        self.apply(Request(PEERS, CREATE, peer.request()), undo)
    }

    fn set_router(&mut self, wanted: &Configuration, flags: u16) -> Result<()> {
        if !wanted.buffers.is_empty() {
            let undo = [Request(BUFFERS, CREATE, numbers(&self.known.buffers))];
            let step = Request(BUFFERS, flags, numbers(&wanted.buffers));
            self.apply(step, undo).context("buffers")?;
        }
        if let Some(is_on) = wanted.routing {
            let undo = self.known.routing.map(switch);
            self.apply(switch(is_on && flags == CREATE), undo).context("routing")?;
        }
        Ok(())
    }

    /// What is gone already is no mistake.
    pub(super) fn delete(&mut self, wanted: &Configuration) -> Result<()> {
        let is_listed = |known: &LocalNet| wanted.nets.iter().any(|it| it.describes(known));
        for route in self.known.routes.clone() {
            let mut on_net = self.known.nets.iter().filter(|it| it.net == route.gateway.net());
            let mut listed = wanted.routes.iter();
            if on_net.all(is_listed)
                || listed.any(|it| (it.net, it.gateway) == (route.net, route.gateway))
            {
                let undo = [Request(ROUTES, CREATE, route.request())];
                self.apply(Request(ROUTES, DELETE, route.request()), undo)?;
            }
        }
        for peer in &wanted.peers {
            match self.apply(Request(PEERS, DELETE, peer.request()), self.restore(peer)) {
                Err(error) if is_refused_as(&error, ErrorKind::NotFound) => {}
                result => result.with_context(|| format!("line {}", peer.line))?,
            }
        }
        for net in &wanted.nets {
            if self.known.nets.iter().any(|known| known.net == net.net) {
                self.change_nets(net, DELETE).with_context(|| format!("line {}", net.line))?;
            }
        }
        self.set_router(wanted, DELETE)
    }
}
