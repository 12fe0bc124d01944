// SPDX-License-Identifier: GPL-2.0

//! Taking a cluster through a scenario: start, faults, a last round of work, and unloading.

mod controls;
mod faults;
mod mounts;
mod node;
mod program;
mod recorder;
mod targets;

use crate::{
    cluster::{Cluster, Order},
    event::{Event, History, What},
    progress::Share,
    scenario::Scenario,
    topology::{NodeId, Role},
};
use anyhow::{bail, Result};
use node::Power;
use recorder::Recorder;
use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

/// For booting and connecting, on a host that may be very busy.
const START_LIMIT: Duration = Duration::from_secs(600);
/// The longest that events are left on the nodes.
const COLLECT_INTERVAL: Duration = Duration::from_millis(500);
/// For getting going again after the faults, on top of what the scenario's timers allow.
const RECOVERY_ALLOWANCE: Duration = Duration::from_secs(300);
/// Keeps the last operations of a very large cluster from all being in memory at once.
const LAST_ROUND_STAGGER: Duration = Duration::from_micros(5);

struct Run<'a> {
    scenario: &'a Scenario,
    cluster: &'a mut dyn Cluster,
    recorder: Recorder<'a>,
    power: Vec<Power>,
    /// For each server that has targets, the one that has its drive and runs its targets.
    hosts: BTreeMap<NodeId, NodeId>,
    faults_in_force: BTreeSet<usize>,
    /// The clients that are still trying to mount.
    mounting: BTreeSet<NodeId>,
    /// Whether clients run the scenario's workload, as one that reboots must then do too.
    is_working: bool,
    progress: Share,
    /// How many rounds of the program have been noted, while that runs.
    rounds: Option<usize>,
}

/// Runs `scenario` on `cluster`. `watcher` sees the events as they come, once the clock runs.
pub fn run(
    scenario: &Scenario,
    cluster: &mut dyn Cluster,
    watcher: &mut dyn FnMut(&Event),
) -> Result<History> {
    let nodes = scenario.topology.all_nodes().len();
    let (recorder, power) = (Recorder::new(nodes, watcher), vec![Power::Off; nodes]);
    // Only the first server has the program's targets.
    let owners = if scenario.topology.has_lustre_ends() { 1 } else { usize::MAX };
    let owners = scenario.topology.nodes(Role::Server).take(owners);
    let mut run = Run {
        scenario,
        cluster,
        recorder,
        power,
        hosts: owners.map(|server| (server, server)).collect(),
        faults_in_force: BTreeSet::new(),
        mounting: BTreeSet::new(),
        is_working: false,
        progress: Share::default(),
        rounds: None,
    };
    run.start()?;
    run.inflict_faults()?;
    run.count_pings()?;
    run.demand_progress()?;
    run.end_program()?;
    if scenario.topology.has_lustre_ends() {
        run.unmount_bystanders()?;
    }
    run.unload_all()?;
    Ok(run.recorder.into_history())
}

impl Run<'_> {
    fn clients(&self) -> std::ops::Range<NodeId> {
        self.scenario.topology.nodes(Role::Client)
    }

    fn servers(&self) -> std::ops::Range<NodeId> {
        self.scenario.topology.nodes(Role::Server)
    }

    fn collect(&mut self) -> Result<()> {
        self.recorder.add(self.cluster.take_events()?);
        Ok(())
    }

    fn note(&mut self, node: NodeId, what: What) {
        self.recorder.note(node, self.cluster.now(), what);
    }

    /// Lets the cluster run until `time`, or for a short while if that is far off.
    fn step(&mut self, time: Duration) -> Result<()> {
        self.cluster.advance(time.min(self.cluster.now() + COLLECT_INTERVAL))?;
        self.collect()?;
        self.show_progress();
        self.collect_rounds()?;
        self.finish_mounts()?;
        self.finish_boots()
    }

    fn show_progress(&mut self) {
        let (time, end) = (self.cluster.now() - self.recorder.start(), self.scenario.duration);
        if self.is_working {
            let part = time.div_duration_f64(end).min(1.0);
            self.progress
                .update(part, format_args!("second {} of {}", time.as_secs(), end.as_secs()));
        } else if self.recorder.start().is_zero() {
            self.progress.update(0.0, format_args!("starting the nodes"));
        } else {
            self.progress.update(1.0, format_args!("checking that every client recovers"));
        }
    }

    /// Runs until `is_done` has held for each of `nodes`, or for `limit`. Returns the rest.
    fn wait_for_each(
        &mut self,
        mut nodes: Vec<NodeId>,
        limit: Duration,
        mut is_done: impl FnMut(&mut Self, NodeId) -> Result<bool>,
    ) -> Result<Vec<NodeId>> {
        let (end, mut pause) = (self.cluster.now() + limit, self.cluster.tick());
        loop {
            let mut rest = Vec::new();
            for node in nodes {
                if !is_done(self, node)? {
                    rest.push(node);
                }
            }
            if rest.is_empty() || self.cluster.now() >= end {
                return Ok(rest);
            }
            self.step(self.cluster.now() + pause)?;
            (nodes, pause) = (rest, COLLECT_INTERVAL.min(pause * 2));
        }
    }

    fn start(&mut self) -> Result<()> {
        let topology = &self.scenario.topology;
        let all: Vec<_> = topology.all_nodes().collect();
        all.iter().try_for_each(|&node| self.cluster.power_on(node))?;
        let late =
            self.wait_for_each(all.clone(), START_LIMIT, |run, node| run.cluster.has_booted(node))?;
        if let Some(&node) = late.first() {
            bail!("{} did not boot", topology.name(node));
        }
        all.iter().try_for_each(|&node| self.set_up(node))?;
        let is_ready = |run: &mut Self, node| {
            Ok(run.recorder.has_all_routes(node) && run.unconnected_targets(node)?.is_empty())
        };
        if let Some(&node) = self.wait_for_each(all, START_LIMIT, is_ready)?.first() {
            bail!("{} did not connect, although no fault had begun", topology.name(node));
        }
        self.start_program()?;
        self.collect()?;
        self.recorder.start_clock(self.cluster.now());
        self.is_working = true;
        // Spread over the interval, as independent applications would be.
        let (clients, interval) = (self.clients(), self.scenario.workload.interval);
        for (number, client) in clients.clone().enumerate() {
            self.start_workload(
                client,
                interval.mul_f64(number as f64 / clients.len() as f64),
                interval,
            )?;
        }
        Ok(())
    }

    /// Has each client that can reach its target complete one more operation.
    fn demand_progress(&mut self) -> Result<()> {
        self.is_working = false;
        let all = self.scenario.topology.all_nodes().collect();
        self.wait_for_each(all, START_LIMIT, |run, node| Ok(run.power[node] != Power::Booting))?;
        let live: Vec<_> =
            self.clients().filter(|&client| self.power[client] == Power::On).collect();
        let working: Vec<_> =
            live.iter().copied().filter(|&client| self.can_work(client)).collect();
        let limit = self.recovery_limit()?;

        let stuck = self.stop_workloads(&live, &working, limit)?;
        let restarted: Vec<_> =
            working.iter().copied().filter(|client| !stuck.contains(client)).collect();
        self.collect()?;
        working.iter().for_each(|&client| self.note(client, What::ProgressDue));
        for (number, &client) in (0..).zip(&restarted) {
            self.start_workload(client, LAST_ROUND_STAGGER * number, Duration::from_secs(1))?;
        }
        self.wait_for_each(restarted.clone(), limit, |run, client| {
            Ok(!run.recorder.owes_progress(client))
        })?;
        self.stop_workloads(&restarted, &restarted, limit)?;

        let is_connected = |run: &mut Self, client| Ok(run.unconnected_targets(client)?.is_empty());
        for client in self.wait_for_each(live, limit, is_connected)? {
            for target in self.unconnected_targets(client)? {
                self.note(client, What::StillDisconnected(target));
            }
        }
        Ok(())
    }

    /// Tells `clients` to stop, and returns those of `awaited` that do not within `limit`.
    fn stop_workloads(
        &mut self,
        clients: &[NodeId],
        awaited: &[NodeId],
        limit: Duration,
    ) -> Result<Vec<NodeId>> {
        if self.scenario.topology.has_lustre_ends() {
            return Ok(Vec::new());
        }
        for &client in clients {
            self.write(client, "/sys/fs/lustre/workload/stop", "1")?;
        }
        self.wait_for_each(awaited.to_vec(), limit, |run, client| {
            Ok(run.read_number(client, "/sys/fs/lustre/workload/running")? == 0)
        })
    }

    /// Long enough for a dead lock holder to be evicted and for a few attempts at anything.
    fn recovery_limit(&mut self) -> Result<Duration> {
        let topology = &self.scenario.topology;
        let mut longest = 0;
        for role in [Role::Server, Role::Client] {
            if let Some(node) = topology.nodes(role).find(|&node| self.power[node] == Power::On) {
                longest = longest.max(self.read_number(node, "/sys/fs/lustre/timeout")?);
                longest = longest
                    .max(self.read_number(node, "/sys/module/ptlrpc/parameters/ldlm_enqueue_min")?);
            }
        }
        // A recovery may take nine times `timeout`.
        Ok(RECOVERY_ALLOWANCE + Duration::from_secs(longest.into()) * 13)
    }

    fn count_pings(&mut self) -> Result<()> {
        for client in self.clients() {
            if self.power[client] == Power::On && !self.scenario.topology.runs_lustre(client) {
                let pings = self.read_number(client, "/sys/kernel/debug/lustre/pings_sent")?;
                self.note(client, What::Pings(pings));
            }
        }
        Ok(())
    }

    fn unload_all(&mut self) -> Result<()> {
        for node in self.scenario.topology.all_nodes().rev() {
            if self.power[node] == Power::On && !self.scenario.topology.runs_lustre(node) {
                self.unload(node)?;
            }
        }
        self.collect()
    }

    /// Carries out an order that nothing but a fault in the modules can make fail.
    fn command(&mut self, node: NodeId, order: Order) -> Result<String> {
        let description = format!("{order:?}");
        match self.cluster.order(node, order)? {
            Ok(output) => Ok(output),
            Err(cause) => {
                bail!("{}: {description} failed: {cause}", self.scenario.topology.name(node))
            }
        }
    }

    fn write(&mut self, node: NodeId, path: &str, value: &str) -> Result<()> {
        self.command(node, Order::Write(path.into(), value.into())).map(drop)
    }

    fn read_number(&mut self, node: NodeId, path: &str) -> Result<u32> {
        Ok(self.command(node, Order::Read(path.into()))?.trim().parse()?)
    }
}
