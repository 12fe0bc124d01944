// SPDX-License-Identifier: GPL-2.0

//! Beginning and ending the faults on time.

use super::{node::Power, Run};
use crate::{
    event::What,
    scenario::{Effect, Fault},
    topology::NodeId,
};
use anyhow::Result;
use libcfs::host::Link;
use std::{collections::BTreeSet, time::Duration};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Begin,
    FailOver,
    End,
}

/// When, what, and of which fault.
type Agenda = BTreeSet<(Duration, Step, usize)>;

impl<'a> Run<'a> {
    /// Runs to the end of the scenario, and then ends every fault but a crash.
    pub(super) fn inflict_faults(&mut self) -> Result<()> {
        let (faults, start) = (&self.scenario.faults, self.recorder.start());
        let end = start + self.scenario.duration;
        let mut agenda: Agenda = (0..)
            .zip(faults)
            .map(|(index, fault)| (start + fault.at, Step::Begin, index))
            .collect();
        loop {
            let next = agenda.first().copied().filter(|next| next.0 <= end);
            let due = next.map_or(end, |next| next.0);
            if self.cluster.now() < due {
                self.step(due)?;
                continue;
            }
            let Some((_, step, index)) = next.and_then(|_| agenda.pop_first()) else { break };
            let fault = &faults[index];
            match step {
                Step::End => self.end_fault(index)?,
                Step::FailOver => {
                    fault.nodes().iter().try_for_each(|&node| self.fail_over(node))?
                }
                Step::Begin if self.begin_fault(index)? => {
                    agenda.extend(fault.length.map(|length| (due + length, Step::End, index)));
                    agenda
                        .extend(fault.failover().map(|delay| (due + delay, Step::FailOver, index)));
                }
                Step::Begin => {
                    _ = agenda.insert((self.cluster.now() + self.cluster.tick(), step, index))
                }
            }
        }
        let lasting =
            self.in_force().filter(|(_, fault)| !matches!(fault.effect, Effect::Crash { .. }));
        lasting.collect::<Vec<_>>().into_iter().try_for_each(|(index, _)| self.end_fault(index))
    }

    fn in_force(&self) -> impl Iterator<Item = (usize, &'a Fault)> + use<'_, 'a> {
        self.faults_in_force.iter().map(|&index| (index, &self.scenario.faults[index]))
    }

    /// Faults may overlap, and a node is well again only when all of them have ended.
    fn is_struck(&self, node: NodeId, by: impl Fn(&Effect) -> bool) -> bool {
        self.in_force()
            .any(|(_, fault)| by(&fault.effect) && fault.nodes().binary_search(&node).is_ok())
    }

    fn is_quiesced(&self) -> bool {
        self.in_force().any(|(_, fault)| matches!(fault.effect, Effect::Quiesce))
    }

    /// Returns false if the fault is waiting for its moment.
    fn begin_fault(&mut self, index: usize) -> Result<bool> {
        let fault = &self.scenario.faults[index];
        if let Effect::Crash { nodes, when_holding_lock, is_reported, .. } = &fault.effect {
            if !self.crash(index, nodes, *when_holding_lock)? {
                return Ok(false);
            }
            if *is_reported {
                self.report_nodes("node-down", nodes)?;
            }
        }
        self.faults_in_force.insert(index);
        for &node in fault.nodes() {
            self.update_wiring(node)?;
        }
        match &fault.effect {
            Effect::Crash { .. } => {}
            Effect::Freeze(nodes) => {
                self.collect()?;
                for &node in nodes {
                    self.update_freeze(node)?;
                    self.note(node, What::Frozen(index));
                }
            }
            Effect::Slow { nodes, .. } => {
                nodes.iter().try_for_each(|&node| self.update_pace(node))?
            }
            Effect::Partition(nodes) => {
                nodes.iter().for_each(|&node| self.note(node, What::Isolated(index)))
            }
            Effect::LinkDown { nodes, .. } => {
                nodes.iter().for_each(|&node| self.note(node, What::LinkDown(index)))
            }
            Effect::Stop(nodes) => {
                for &node in nodes {
                    self.note(node, What::Stopped(index));
                    self.update_service(node)?;
                }
            }
            Effect::Quiesce => {
                for node in self.tell_fabric("quiesce")? {
                    self.note(node, What::Quiesced(index));
                }
            }
            // Every request and reply has a server at one end.
            Effect::Drop(rule) => {
                self.servers().try_for_each(|server| self.arm(server, index, rule))?
            }
        }
        Ok(true)
    }

    fn crash(&mut self, index: usize, nodes: &[NodeId], when_holding_lock: bool) -> Result<bool> {
        let is_ripe = |run: &Self| !when_holding_lock || run.recorder.holds_lock(nodes[0]);
        if !is_ripe(self) {
            return Ok(false);
        }
        // To the others, being cut off is the crash. It leaves time to fetch the last events.
        for &node in nodes {
            self.cluster.set_isolated(node, true);
            if self.power[node] == Power::On {
                self.cluster.set_frozen(node, false)?;
            }
        }
        self.collect()?;
        if !is_ripe(self) {
            self.update_freeze(nodes[0])?;
            return self.update_wiring(nodes[0]).map(|()| false);
        }
        for &node in nodes {
            if self.power[node] != Power::Off {
                self.cluster.power_off(node)?;
                self.power[node] = Power::Off;
                self.note(node, What::Crashed(index));
            }
        }
        Ok(true)
    }

    fn end_fault(&mut self, index: usize) -> Result<()> {
        let fault = &self.scenario.faults[index];
        self.faults_in_force.remove(&index);
        for &node in fault.nodes() {
            self.update_wiring(node)?;
        }
        match &fault.effect {
            Effect::Crash { nodes, .. } => {
                for &node in nodes {
                    if !self.is_struck(node, |effect| matches!(effect, Effect::Crash { .. })) {
                        self.cluster.power_on(node)?;
                        self.power[node] = Power::Booting;
                    }
                }
            }
            Effect::Partition(nodes) | Effect::LinkDown { nodes, .. } => {
                nodes.iter().for_each(|&node| self.note(node, What::Rejoined));
            }
            Effect::Slow { nodes, .. } => {
                nodes.iter().try_for_each(|&node| self.update_pace(node))?
            }
            Effect::Freeze(nodes) => {
                for &node in nodes {
                    self.update_freeze(node)?;
                    self.note(node, What::Thawed);
                }
            }
            Effect::Stop(nodes) => {
                for &node in nodes {
                    self.update_service(node)?;
                    self.note(node, What::Rejoined);
                }
                if self.is_quiesced() {
                    self.tell_fabric("quiesce")?;
                }
            }
            Effect::Quiesce if self.is_quiesced() => {}
            Effect::Quiesce => self
                .tell_fabric("resume")?
                .into_iter()
                .for_each(|node| self.note(node, What::Resumed)),
            Effect::Drop(_) => self.servers().try_for_each(|server| self.disarm(server, index))?,
        }
        Ok(())
    }

    fn is_stopped(&self, node: NodeId) -> bool {
        self.is_struck(node, |effect| matches!(effect, Effect::Stop(_)))
    }

    fn update_service(&mut self, router: NodeId) -> Result<()> {
        match self.power[router] {
            Power::On => self.switch_router(router, !self.is_stopped(router)),
            Power::Off | Power::Booting => Ok(()),
        }
    }

    fn update_freeze(&mut self, node: NodeId) -> Result<()> {
        let is_frozen = self.is_struck(node, |effect| matches!(effect, Effect::Freeze(_)));
        match self.power[node] {
            Power::On => self.cluster.set_frozen(node, is_frozen),
            Power::Off | Power::Booting => Ok(()),
        }
    }

    /// Of several faults that slow a node, the slowest counts.
    fn update_pace(&mut self, node: NodeId) -> Result<()> {
        let slowing = self.in_force().filter_map(|(index, fault)| match &fault.effect {
            Effect::Slow { nodes, delay } if nodes.binary_search(&node).is_ok() => {
                Some((*delay, index))
            }
            _ => None,
        });
        let slowest = slowing.max();
        self.collect()?;
        slowest.inspect(|&(_, index)| self.note(node, What::Slowed(index)));
        self.set_delay(node, slowest.map(|(delay, _)| delay))
    }

    /// Makes the node's cables as the faults in force would have them.
    fn update_wiring(&mut self, node: NodeId) -> Result<()> {
        self.cluster.set_isolated(
            node,
            self.is_struck(node, |effect| matches!(effect, Effect::Partition(_))),
        );
        for (index, port) in self.scenario.topology.ports(node).into_iter().enumerate() {
            let is_in = |state| {
                self.is_struck(node, |effect| match *effect {
                    Effect::LinkDown { net, rail, link, .. } => {
                        (net, link) == (port.net, state) && rail.is_none_or(|it| it == port.rail)
                    }
                    _ => false,
                })
            };
            let link = [Link::NoCarrier, Link::Silent].into_iter().find(|&state| is_in(state));
            self.cluster.set_link(node, index, link.unwrap_or(Link::Up))?;
        }
        Ok(())
    }

    /// Brings a node that has booted again under the faults in force, and tells the fabric of it.
    pub(super) fn catch_up(&mut self, node: NodeId) -> Result<()> {
        self.update_wiring(node)?;
        if self.is_struck(node, |effect| matches!(effect, Effect::Slow { .. })) {
            self.update_pace(node)?;
        }
        self.report_nodes("node-up", &[node])?;
        if self.is_quiesced() {
            self.tell_fabric("quiesce")?;
        }
        for (index, fault) in self.in_force().collect::<Vec<_>>() {
            if let (Effect::Drop(rule), true) = (&fault.effect, self.servers().contains(&node)) {
                self.arm(node, index, rule)?;
            }
        }
        if self.is_stopped(node) {
            self.update_service(node)?;
        }
        self.update_freeze(node)
    }
}
