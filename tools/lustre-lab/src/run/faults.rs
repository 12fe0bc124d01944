// SPDX-License-Identifier: GPL-2.0

//! Beginning and ending the faults on time.

use super::{node::Power, Run};
use crate::{
    event::What,
    scenario::{DropRule, Effect},
    topology::{NodeId, Role},
};
use anyhow::Result;
use std::{collections::BTreeSet, time::Duration};

const DROP_RULES: &str = "/sys/kernel/debug/lustre/drop_rules";

/// When, whether it is the end, and of which fault. A fault's end sorts after its beginning.
type Agenda = BTreeSet<(Duration, bool, usize)>;

/// Which faults are in force. They may overlap on a node, which is well again when all have ended.
struct InForce(Vec<bool>);

impl Run<'_> {
    /// Runs to the end of the scenario, and then ends every fault but a crash.
    pub(super) fn inflict_faults(&mut self) -> Result<()> {
        let (faults, start) = (&self.scenario.faults, self.recorder.start());
        let end = start + self.scenario.duration;
        let mut agenda: Agenda =
            (0..).zip(faults).map(|(index, fault)| (start + fault.at, false, index)).collect();
        let mut in_force = InForce(vec![false; faults.len()]);
        loop {
            let next = agenda.first().copied().filter(|next| next.0 <= end);
            let due = next.map_or(end, |next| next.0);
            if self.cluster.now() < due {
                let booting = self.booting();
                self.step(due)?;
                booting.into_iter().try_for_each(|node| self.arm_rules_on(node, &in_force))?;
                continue;
            }
            let Some((_, is_end, index)) = next.and_then(|_| agenda.pop_first()) else { break };
            if is_end {
                self.end_fault(index, &mut in_force)?;
            } else if self.begin_fault(index, &mut in_force)? {
                agenda.extend(faults[index].length.map(|length| (due + length, true, index)));
            } else {
                agenda.insert((self.cluster.now() + self.cluster.tick(), false, index));
            }
        }
        for (index, fault) in faults.iter().enumerate() {
            if in_force.0[index] && !matches!(fault.effect, Effect::Crash { .. }) {
                self.end_fault(index, &mut in_force)?;
            }
        }
        Ok(())
    }

    fn booting(&self) -> Vec<NodeId> {
        self.servers().filter(|&server| self.power[server] == Power::Booting).collect()
    }

    /// Returns false if the fault is waiting for its moment.
    fn begin_fault(&mut self, index: usize, in_force: &mut InForce) -> Result<bool> {
        match &self.scenario.faults[index].effect {
            Effect::Crash { nodes, when_holding_lock } => {
                let is_ripe = |run: &Self| !when_holding_lock || run.recorder.holds_lock(nodes[0]);
                if !is_ripe(self) {
                    return Ok(false);
                }
                // To the others, being cut off is the crash. It leaves time to fetch the last events.
                nodes.iter().for_each(|&node| self.cluster.set_isolated(node, true));
                self.collect()?;
                let is_ripe = is_ripe(self);
                for &node in nodes {
                    if is_ripe && self.power[node] != Power::Off {
                        self.cluster.power_off(node)?;
                        self.power[node] = Power::Off;
                        self.note(node, What::Crashed(index));
                    }
                    self.cluster.set_isolated(node, self.is_struck(node, "partition", in_force));
                }
                in_force.0[index] = is_ripe;
            }
            Effect::Partition(nodes) => {
                in_force.0[index] = true;
                for &node in nodes {
                    self.cluster.set_isolated(node, true);
                    self.note(node, What::Isolated(index));
                }
            }
            Effect::Drop(rule) => {
                in_force.0[index] = true;
                // Every request and reply has a server at one end.
                self.servers().try_for_each(|server| self.arm(server, index, rule))?;
            }
        }
        Ok(in_force.0[index])
    }

    fn end_fault(&mut self, index: usize, in_force: &mut InForce) -> Result<()> {
        let fault = &self.scenario.faults[index];
        in_force.0[index] = false;
        for &node in fault.nodes() {
            if self.is_struck(node, fault.kind(), in_force) {
                continue;
            }
            if let Effect::Crash { .. } = fault.effect {
                self.cluster.power_on(node)?;
                self.power[node] = Power::Booting;
            } else {
                self.cluster.set_isolated(node, false);
                self.note(node, What::Rejoined);
            }
        }
        if let Effect::Drop(_) = fault.effect {
            for server in self.servers() {
                if self.power[server] == Power::On {
                    self.write(server, DROP_RULES, &format!("del {index}"))?;
                }
            }
        }
        Ok(())
    }

    fn is_struck(&self, node: NodeId, kind: &str, in_force: &InForce) -> bool {
        let mut faults = self.scenario.faults.iter().zip(&in_force.0);
        faults.any(|(fault, &is_on)| {
            is_on && fault.kind() == kind && fault.nodes().binary_search(&node).is_ok()
        })
    }

    /// Gives a server that has just rebooted the rules that it has lost.
    fn arm_rules_on(&mut self, server: NodeId, in_force: &InForce) -> Result<()> {
        for (index, fault) in self.scenario.faults.iter().enumerate() {
            if let (Effect::Drop(rule), true) = (&fault.effect, in_force.0[index]) {
                self.arm(server, index, rule)?;
            }
        }
        Ok(())
    }

    fn arm(&mut self, server: NodeId, index: usize, rule: &DropRule) -> Result<()> {
        if self.power[server] != Power::On {
            return Ok(());
        }
        let mut text = format!("add {index} ppm={}", (rule.rate * 1e6).round());
        rule.opcode.iter().for_each(|opcode| text += &format!(" opcode={opcode}"));
        rule.message.iter().for_each(|message| text += &format!(" message={message}"));
        if let Some(count) = rule.count {
            let left =
                self.share_of(server, count).saturating_sub(self.recorder.drops(server, index));
            text += &format!(" count={left}");
        }
        self.write(server, DROP_RULES, &text)
    }

    /// A count is shared out among the servers that the workload uses, or among all if it is idle.
    fn share_of(&self, server: NodeId, count: u64) -> u64 {
        let topology = &self.scenario.topology;
        let objects = self.scenario.workload.object(self.clients().len() as u32 - 1);
        let used = objects.unwrap_or(u64::MAX).min(topology.nodes(Role::Server).len() as u64);
        match topology.role(server).1 as u64 {
            number if number < used => count / used + u64::from(number < count % used),
            _ => 0,
        }
    }
}
