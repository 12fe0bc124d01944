// SPDX-License-Identifier: GPL-2.0

//! Setting one node up and taking it down, as its administrator would.

use super::Run;
use crate::{
    cluster::Order,
    event::What,
    topology::{NodeId, Role, METADATA_TARGET},
    MODULES,
};
use anyhow::Result;
use std::time::Duration;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Power {
    Off,
    /// Coming back after a crash.
    Booting,
    On,
}

const NETWORK: &str = "/sys/kernel/debug/lnet/network";

/// A client's device for one target.
struct Connection {
    /// `osc` or `mdc`.
    kind: &'static str,
    target: String,
    server: NodeId,
}

impl Connection {
    fn device(&self) -> String {
        format!("{}-{}", self.target, self.kind)
    }

    fn state_file(&self) -> String {
        let server = if self.kind == "mdc" { "mds" } else { "ost" };
        format!("/sys/fs/lustre/{}/{}/{server}_server_uuid", self.kind, self.device())
    }
}

impl Run<'_> {
    /// The connection to the target on `server` that the workload would use.
    fn connection_to(&self, server: NodeId) -> Connection {
        match self.scenario.workload.has_metadata() {
            true => Connection { kind: "mdc", target: METADATA_TARGET.into(), server },
            false => self.object_connection(server),
        }
    }

    fn object_connection(&self, server: NodeId) -> Connection {
        Connection { kind: "osc", target: self.scenario.topology.target(server), server }
    }

    /// Those that each client has.
    fn connections(&self) -> Vec<Connection> {
        let workload = &self.scenario.workload;
        let metadata = workload.has_metadata().then(|| self.connection_to(self.servers().start));
        let objects = self.servers().filter(|_| !workload.has_metadata() || workload.is_striped());
        metadata.into_iter().chain(objects.map(|server| self.object_connection(server))).collect()
    }

    pub(super) fn set_up(&mut self, node: NodeId) -> Result<()> {
        let topology = &self.scenario.topology;
        let role = topology.role(node).0;
        if role != Role::Router && topology.has_lustre_ends() {
            return self.set_up_for_mounts(node);
        }
        let module = ["lnet", "ost", "lustre_workload"][role as usize];
        self.command(node, Order::Modprobe(module.into()))?;
        if role == Role::Server && self.scenario.workload.has_metadata() {
            self.command(node, Order::Modprobe("mdt".into()))?;
        }
        match role {
            Role::Router => self.switch_router(node, true)?,
            Role::Server => self
                .hosted_by(node)
                .into_iter()
                .try_for_each(|owner| self.start_targets(node, owner))?,
            Role::Client => self.connections().iter().try_for_each(|it| {
                let text =
                    format!("{} {} {}", it.device(), it.target, topology.target_nids(it.server));
                self.write(node, &format!("/sys/fs/lustre/{}/start", it.kind), &text)
            })?,
        }
        self.apply_settings(node)?;
        if role == Role::Client {
            let timeout = self.read_number(node, "/sys/fs/lustre/timeout")?;
            self.note(node, What::Timeout(timeout));
        }
        self.power[node] = Power::On;
        Ok(())
    }

    /// Brings LNet up or down on a router.
    pub(super) fn switch_router(&mut self, router: NodeId, is_up: bool) -> Result<()> {
        if !self.scenario.topology.runs_lustre(router) {
            return self.write(router, NETWORK, if is_up { "up" } else { "down" });
        }
        // Without `--all` it ignores `forwarding`.
        let verb = if is_up { "configure --all" } else { "unconfigure" };
        self.command(router, Order::Shell(format!("lnetctl lnet {verb}"))).map(drop)
    }

    pub(super) fn apply_settings(&mut self, node: NodeId) -> Result<()> {
        let topology = &self.scenario.topology;
        let role = topology.role(node).0;
        for setting in &topology.group(role).settings {
            let outcome = self.cluster.order(node, Order::SetParam(setting.text.clone()))?;
            // A server whose targets have failed over lacks their files.
            let is_idle = role == Role::Server && self.hosted_by(node).is_empty();
            if let (Err(cause), false) = (outcome, is_idle) {
                let cause = format!("{} refused {:?}: {cause}", topology.name(node), setting.text);
                return Err(setting.location.error(cause).into());
            }
        }
        Ok(())
    }

    /// Sets up the nodes that have come back after a crash.
    pub(super) fn finish_boots(&mut self) -> Result<()> {
        for node in self.scenario.topology.all_nodes() {
            if self.power[node] == Power::Booting && self.cluster.has_booted(node)? {
                self.note(node, What::Rebooted);
                self.set_up(node)?;
                self.catch_up(node)?;
                if self.is_working && self.clients().contains(&node) {
                    self.start_workload(node, Duration::ZERO, self.scenario.workload.interval)?;
                }
            }
        }
        Ok(())
    }

    /// The server that the workload of `client` uses.
    pub(super) fn server_of(&self, client: NodeId) -> Option<NodeId> {
        let topology = &self.scenario.topology;
        if self.scenario.workload.has_metadata() {
            return Some(self.servers().start);
        }
        let object = self.scenario.workload.object(topology.role(client).1)?;
        Some(topology.server_of(object))
    }

    pub(super) fn start_workload(
        &mut self,
        client: NodeId,
        delay: Duration,
        interval: Duration,
    ) -> Result<()> {
        let (topology, workload) = (&self.scenario.topology, &self.scenario.workload);
        if topology.has_lustre_ends() {
            return Ok(());
        }
        let (kind, sharers, glimpse) =
            (workload.kind.name(), workload.sharers, u8::from(workload.glimpses));
        let server = self.server_of(client).unwrap_or(topology.nodes(Role::Server).start);
        let (device, number) = (self.connection_to(server).device(), topology.role(client).1);
        let (interval, delay, bare) =
            (interval.as_millis(), delay.as_millis(), u8::from(workload.is_bare));
        let mut plan = format!(
            "{kind} {device} client={number} sharers={sharers} glimpse={glimpse} bare={bare} \
                     interval_ms={interval} delay_ms={delay}"
        );
        if workload.object(0).is_some() {
            plan += &format!(" kib={}", workload.kib);
        }
        if workload.is_striped() {
            let devices: Vec<_> =
                self.servers().map(|it| self.object_connection(it).device()).collect();
            plan += &format!(" targets={}", devices.join(","));
        }
        self.write(client, "/sys/fs/lustre/workload/start", &plan)
    }

    pub(super) fn is_reachable(&self, server: NodeId) -> bool {
        let (topology, is_on) =
            (&self.scenario.topology, |node: NodeId| self.power[node] == Power::On);
        is_on(self.hosts[&server]) && topology.tiers().all(|mut routers| routers.any(is_on))
    }

    pub(super) fn can_work(&self, client: NodeId) -> bool {
        match self.scenario.workload.is_striped() {
            true => self.servers().all(|server| self.is_reachable(server)),
            false => self.server_of(client).is_some_and(|server| self.is_reachable(server)),
        }
    }

    /// The targets that `node` could reach but is not connected to. Only a client has any.
    pub(super) fn unconnected_targets(&mut self, node: NodeId) -> Result<Vec<String>> {
        if self.scenario.topology.has_lustre_ends() {
            let is_due = self.clients().contains(&node) && self.is_reachable(self.servers().start);
            return if is_due { self.unconnected_of_mount(node) } else { Ok(Vec::new()) };
        }
        let mut targets = Vec::new();
        for connection in self.connections() {
            if self.clients().contains(&node)
                && self.is_reachable(connection.server)
                && !self.command(node, Order::Read(connection.state_file()))?.ends_with("\tFULL\n")
            {
                targets.push(connection.target);
            }
        }
        Ok(targets)
    }

    /// Unloads every module but `libcfs`, which is then asked what it has not been given back.
    pub(super) fn unload(&mut self, node: NodeId) -> Result<()> {
        if self.scenario.topology.role(node).0 == Role::Router {
            self.write(node, NETWORK, "down")?;
        }
        for module in MODULES[1..].iter().rev() {
            if let Err(cause) = self.cluster.order(node, Order::Rmmod(module.name.into()))? {
                self.note(node, What::NotUnloaded(format!("{}: {cause}", module.name)));
                return Ok(());
            }
        }
        let census = self.command(node, Order::Read("/sys/kernel/debug/libcfs/census".into()))?;
        What::parse(&format!("left {census}"))?.into_iter().for_each(|left| self.note(node, left));
        self.collect()
    }
}
