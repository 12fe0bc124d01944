// SPDX-License-Identifier: GPL-2.0

//! A cluster of simulated machines that run the modules' own code.

use crate::{
    cluster::{Cluster, Order, Outcome, EVENTS},
    event::{parse_journal, ClockOffset, Event},
    topology::{NodeId, Topology},
    MODULES,
};
use anyhow::Result;
use libcfs::{
    error::code::ENOENT,
    host::{Link, Machine, World},
    time::{now, Instant},
};
use std::time::Duration;

/// The percentage of clean pages that are gone when they are wanted again.
const MEMORY_PRESSURE: u8 = 10;

/// A simulated cluster.
pub struct Simulation {
    machines: Vec<Machine>,
    world: World,
    seed: u64,
}

impl Simulation {
    /// The machines of `topology`.
    pub fn new(topology: &Topology, seed: u64) -> Self {
        let world = World::new(seed, MODULES);
        let add_machine = |node| {
            let addresses: Vec<_> = topology.ports(node).iter().map(|port| port.address).collect();
            let machine = world.add_machine(&addresses);
            for option in topology.options(node) {
                machine.add_option(&option.module, &option.name, &option.value);
            }
            // Code takes no time here, so a busy server records far more than a guest could.
            machine.add_option("libcfs", "event_buffer_kb", "1048576");
            if topology.is_ipv6 {
                machine.drop_ipv4();
            }
            machine.set_memory_pressure(MEMORY_PRESSURE);
            topology
                .group(topology.role(node).0)
                .bandwidth
                .inspect(|&it| machine.set_bandwidth(it));
            machine
        };
        Self { machines: topology.all_nodes().map(add_machine).collect(), world, seed }
    }
}

fn set_param(machine: &Machine, setting: &str) -> libcfs::error::Result<String> {
    let (pattern, value) = lctl::parse_setting(setting).or(Err(ENOENT))?;
    let mut paths = machine.files().into_iter().filter(|path| pattern.matches(path)).peekable();
    paths.peek().ok_or(ENOENT)?;
    paths.map(|path| machine.write(&path, value)).collect()
}

impl Cluster for Simulation {
    fn description(&self) -> String {
        format!("simulated, seed {}", self.seed)
    }

    fn now(&self) -> Duration {
        now() - Instant::default()
    }

    fn tick(&self) -> Duration {
        Duration::from_millis(20)
    }

    fn advance(&mut self, time: Duration) -> Result<()> {
        self.world.run_until(Instant::default() + time);
        Ok(())
    }

    fn power_on(&mut self, node: NodeId) -> Result<()> {
        self.machines[node].power_on();
        Ok(())
    }

    fn has_booted(&mut self, _: NodeId) -> Result<bool> {
        Ok(true)
    }

    fn power_off(&mut self, node: NodeId) -> Result<()> {
        self.machines[node].crash();
        Ok(())
    }

    fn set_frozen(&mut self, node: NodeId, frozen: bool) -> Result<()> {
        self.machines[node].set_frozen(frozen);
        Ok(())
    }

    fn set_isolated(&mut self, node: NodeId, isolated: bool) {
        self.machines[node].set_isolated(isolated);
    }

    fn set_link(&mut self, node: NodeId, index: usize, link: Link) -> Result<()> {
        self.machines[node].set_link(index, link);
        Ok(())
    }

    fn mount(&mut self, node: NodeId, directory: &str, owner: NodeId) -> Result<()> {
        self.machines[node].mount(directory, &self.machines[owner].drive());
        Ok(())
    }

    fn order(&mut self, node: NodeId, order: Order) -> Result<Outcome> {
        let machine = &self.machines[node];
        machine.take_log();
        let was_frozen = machine.set_frozen(false);
        let outcome = match order {
            Order::Modprobe(name) => machine.modprobe(&name).map(|()| String::new()),
            Order::Rmmod(name) if !machine.lsmod().contains(&&*name) => Ok(String::new()),
            Order::Rmmod(name) => machine.rmmod(&name).map(|()| String::new()),
            Order::Read(path) => machine.read(&path),
            Order::Write(path, value) => machine.write(&path, &value),
            Order::Shell(_) => anyhow::bail!("the simulator runs no programs"),
            Order::SetParam(setting) => set_param(machine, &setting),
        };
        machine.set_frozen(was_frozen);
        Ok(outcome.map_err(|error| {
            let logged = machine
                .take_log()
                .into_iter()
                .map(|(_, line)| line)
                .find(|line| line.contains("Error: "));
            logged.unwrap_or(std::io::Error::from_raw_os_error(-error.status()).to_string())
        }))
    }

    fn take_events(&mut self) -> Result<Vec<Event>> {
        let mut events = Vec::new();
        for machine in self.world.take_machines_with_events() {
            // What a machine records as it crashes is lost with it.
            if let Ok(journal) = machine.read(EVENTS) {
                events.extend(parse_journal(machine.id(), &journal, ClockOffset::NONE)?);
            }
        }
        Ok(events)
    }
}
