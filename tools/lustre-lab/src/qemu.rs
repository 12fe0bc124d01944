// SPDX-License-Identifier: GPL-2.0

//! A cluster of QEMU guests, linked through unix sockets.

pub mod agent;

mod addresses;
mod cable;
mod command;
mod drive;
mod guest;
mod image;
mod lustre_log;
mod lustre_target;
mod memory;
mod pace;
mod pcap;
mod rig;
mod switch;

pub use command::run_command;
pub use drive::Drive;
pub use image::Image;
pub use lustre_target::LustreTarget;
pub use memory::MemorySample;
pub use rig::{Host, Rig};

use crate::{
    cluster::{Cluster, Order, Outcome, EVENTS},
    event::{parse_journal, ClockOffset, Event},
    scenario::ScenarioError,
    topology::{NodeId, Port, Role, Topology, PROGRAM_FILE_SYSTEM},
};
use agent::Request;
use anyhow::{ensure, Context, Result};
use guest::{Guest, GuestSpec};
use libcfs::host::Link;
use lnet::NetType;
use lustre_log::LustreLog;
use std::{
    collections::BTreeMap,
    path::Path,
    thread,
    time::{Duration, Instant},
};
use switch::Switch;

/// Each has 512 MiB, and all share the host's CPUs.
const MAX_GUESTS: usize = 16;

struct Node {
    guest: Guest,
    is_configured: bool,
    clock: ClockOffset,
    /// What real Lustre has instead of a journal.
    log: LustreLog,
}

/// The guests of one run.
pub struct Guests<'a> {
    image: Image,
    /// Real Lustre's, if any node runs that.
    peer: Option<Image>,
    topology: &'a Topology,
    nodes: Vec<Option<Node>>,
    /// Each server's, which it keeps while it is off.
    drives: BTreeMap<NodeId, Drive>,
    /// The program's, if the servers run real Lustre.
    lustre_targets: Vec<LustreTarget>,
    switch: Switch,
    started: Instant,
    memory_interval: Option<Duration>,
    memory_samples: Vec<MemorySample>,
}

impl<'a> Guests<'a> {
    /// No guest runs yet. With `pcap`, all frames will be saved there.
    pub fn new(image: Image, topology: &'a Topology, pcap: Option<&Path>) -> Result<Self> {
        let count = topology.all_nodes().len();
        let too_many = format!("{count} nodes are too many for QEMU; the limit is {MAX_GUESTS}");
        ensure!(count <= MAX_GUESTS, ScenarioError::new("count", too_many));
        let peer = match topology.all_nodes().any(|node| topology.runs_lustre(node)) {
            true => Image::find_peer()?,
            false => None,
        };
        if peer.is_none() {
            topology.refuse_lustre("real Lustre is needed, and LUSTRE_PEER does not name one")?;
        }
        let server = topology.nodes(Role::Server).start;
        let lustre_targets = match topology.runs_lustre(server) {
            true => {
                LustreTarget::file_system(PROGRAM_FILE_SYSTEM, 1, &topology.target_nids(server))?
            }
            false => Vec::new(),
        };
        let (nodes, switch) = ((0..count).map(|_| None).collect(), Switch::new(pcap)?);
        let drives = topology.nodes(Role::Server).map(|server| Ok((server, Drive::new()?)));
        let drives = drives.collect::<Result<_>>()?;
        let (started, memory_samples) = (Instant::now(), Vec::new());
        Ok(Self {
            image,
            peer,
            topology,
            nodes,
            drives,
            lustre_targets,
            switch,
            started,
            memory_interval: None,
            memory_samples,
        })
    }

    /// From now on, samples the memory of each running node that often.
    pub fn watch_memory(&mut self, interval: Duration) {
        self.memory_interval = Some(interval);
    }

    /// The oldest first.
    pub fn memory_samples(&self) -> &[MemorySample] {
        &self.memory_samples
    }

    fn sample_memory_if_due(&mut self) -> Result<()> {
        let (now, last) = (self.now(), self.memory_samples.last().map(|it| it.at));
        if self.memory_interval.is_none_or(|interval| now < last.unwrap_or_default() + interval) {
            return Ok(());
        }
        for (id, node) in self.nodes.iter_mut().enumerate() {
            if let Some(node) = node.as_mut().filter(|node| node.is_configured) {
                self.memory_samples.push(MemorySample::take(&mut node.guest, id, now)?);
            }
        }
        Ok(())
    }

    fn node(&mut self, node: NodeId) -> Result<&mut Node> {
        self.nodes[node].as_mut().with_context(|| format!("{} is off", self.topology.name(node)))
    }
}

impl Cluster for Guests<'_> {
    fn description(&self) -> String {
        let peer = self.peer.as_ref().map(|it| format!(", with real Lustre on {}", it.release));
        format!("measured on Linux {} in QEMU{}", self.image.release, peer.unwrap_or_default())
    }

    fn runs_programs(&self) -> bool {
        true
    }

    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn tick(&self) -> Duration {
        Duration::from_millis(100)
    }

    fn advance(&mut self, time: Duration) -> Result<()> {
        self.sample_memory_if_due()?;
        thread::sleep(time.saturating_sub(self.now()));
        Ok(())
    }

    fn power_on(&mut self, node: NodeId) -> Result<()> {
        let ports = self.topology.ports(node);
        let bandwidth = self.topology.group(self.topology.role(node).0).bandwidth;
        let nics = (0..)
            .zip(&ports)
            .map(|(index, port)| self.switch.plug(node, index, port.wire, bandwidth));
        let nics = nics.collect::<Result<_>>()?;
        let peer = self.peer.as_ref().filter(|_| self.topology.runs_lustre(node));
        let guest = Guest::boot(
            peer.unwrap_or(&self.image),
            GuestSpec { name: self.topology.name(node), nics, has_terminal: false },
        )?;
        self.nodes[node] = Some(Node {
            guest,
            is_configured: false,
            clock: ClockOffset::UNKNOWN,
            log: LustreLog::default(),
        });
        Ok(())
    }

    fn has_booted(&mut self, id: NodeId) -> Result<bool> {
        let (name, ports, options) =
            (self.topology.name(id), self.topology.ports(id), self.topology.options(id));

        let node = self.node(id)?;
        if !node.is_configured && node.guest.has_booted()? {
            let addresses = ports.iter().map(Port::with_prefix).collect();
            node.guest.configure(name, addresses, options)?;
            for (index, _) in (0..).zip(&ports).filter(|(_, port)| port.net.kind() == NetType::O2IB)
            {
                let script = format!(
                    "modprobe rdma_rxe; rdma link add rxe{index} type rxe netdev eth{index}"
                );
                node.guest.run_script(&script)?.map_err(anyhow::Error::msg)?;
            }

            node.is_configured = true;
        }
        Ok(node.is_configured)
    }

    fn power_off(&mut self, node: NodeId) -> Result<()> {
        self.nodes[node].take().map_or(Ok(()), |mut node| node.guest.check_health())
    }

    fn set_frozen(&mut self, node: NodeId, frozen: bool) -> Result<()> {
        self.node(node)?.guest.set_frozen(frozen)
    }

    fn set_isolated(&mut self, node: NodeId, isolated: bool) {
        self.switch.set_isolated(node, isolated);
    }

    fn set_link(&mut self, node: NodeId, index: usize, link: Link) -> Result<()> {
        self.switch.set_silent(node, index, link != Link::Up);
        let running = self.nodes[node].as_mut().filter(|node| node.is_configured);
        running.map_or(Ok(()), |node| node.guest.set_carrier(index, link != Link::NoCarrier))
    }

    fn mount(&mut self, node: NodeId, directory: &str, owner: NodeId) -> Result<()> {
        let drive = self.drives.get(&owner).context("only a server has a drive")?.clone();
        self.node(node)?.guest.mount(directory, &drive)
    }

    fn start_lustre_targets(&mut self, node: NodeId) -> Result<()> {
        let guest = &mut self.nodes[node].as_mut().context("the server is off")?.guest;
        self.lustre_targets.iter().try_for_each(|target| target.start(guest))
    }

    fn order(&mut self, node: NodeId, order: Order) -> Result<Outcome> {
        let order = match order {
            // Only its own `lctl` knows where its parameters are.
            Order::SetParam(setting) if self.topology.runs_lustre(node) => {
                Order::Shell(format!("lctl set_param '{}'", setting.replace('\'', r"'\''")))
            }
            order => order,
        };
        self.node(node)?.guest.ask(&Request::Order(order))
    }

    fn take_events(&mut self) -> Result<Vec<Event>> {
        let mut events = Vec::new();
        for id in self.topology.all_nodes() {
            if self.nodes[id]
                .as_ref()
                .is_some_and(|node| node.is_configured && !node.guest.is_frozen())
            {
                let asked = self.now();
                if self.topology.runs_lustre(id) {
                    let topology = self.topology;
                    let Node { guest, log, .. } = self.node(id)?;
                    events.extend(log.take_events(guest, id, topology, asked)?);
                    continue;
                }
                // There is no journal until the first module is loaded.
                let Ok(journal) = self.order(id, Order::Read(EVENTS.into()))? else { continue };
                let answered = self.now();
                let node = self.node(id)?;
                node.clock.narrow(&journal, asked, answered)?;
                node.guest.check_health()?;
                events.extend(parse_journal(id, &journal, node.clock)?);
            }
        }
        Ok(events)
    }
}
