// SPDX-License-Identifier: GPL-2.0

//! The control files through which faults reach the modules.

use super::{node::Power, Run};
use crate::{cluster::Order, scenario::DropRule, topology::NodeId};
use anyhow::Result;
use std::time::Duration;

const DROP_RULES: &str = "/sys/kernel/debug/lustre/drop_rules";
const FABRIC: &str = "/sys/fs/kgnilnd/control";
/// As many as surely fit into one write.
const NODES_PER_EVENT: usize = 400;

impl Run<'_> {
    /// Does what the fabric manager would, and returns the nodes that it has told.
    pub(super) fn tell_fabric(&mut self, event: &str) -> Result<Vec<NodeId>> {
        let topology = &self.scenario.topology;
        let is_listening = |&node: &NodeId| {
            self.power[node] == Power::On && !topology.gni_numbers(node).is_empty()
        };
        let nodes: Vec<_> = topology.all_nodes().filter(is_listening).collect();
        nodes.iter().try_for_each(|&node| self.write(node, FABRIC, event))?;
        Ok(nodes)
    }

    /// Tells the fabric of those of `nodes` that are on it.
    pub(super) fn report_nodes(&mut self, verb: &str, nodes: &[NodeId]) -> Result<()> {
        let numbers = nodes.iter().flat_map(|&node| self.scenario.topology.gni_numbers(node));
        let numbers: Vec<_> = numbers.map(|number| number.to_string()).collect();
        numbers
            .chunks(NODES_PER_EVENT)
            .try_for_each(|some| self.tell_fabric(&format!("{verb} {}", some.join(" "))).map(drop))
    }

    /// Has every service of `node` hold its ordinary requests back for `delay`, or no longer.
    pub(super) fn set_delay(&mut self, node: NodeId, delay: Option<Duration>) -> Result<()> {
        let settings = match delay.map(|delay| format!("{:.3}", delay.as_secs_f64())) {
            _ if self.power[node] != Power::On => return Ok(()),
            Some(delay) => vec![
                "delay_min=0".into(),
                format!("delay_max={delay}"),
                format!("delay_min={delay}"),
                "delay_pct=100".into(),
                "policies=delay".into(),
            ],
            None => vec!["policies=fifo".to_string()],
        };
        let mut orders =
            settings.iter().map(|setting| Order::SetParam(format!("*.*.*.nrs_{setting}")));
        orders.try_for_each(|order| self.command(node, order).map(drop))
    }

    pub(super) fn arm(&mut self, server: NodeId, index: usize, rule: &DropRule) -> Result<()> {
        let mut text = format!("add {index} ppm={}", (rule.rate * 1e6).round());
        rule.opcode.iter().for_each(|opcode| text += &format!(" opcode={opcode}"));
        rule.message.iter().for_each(|message| text += &format!(" message={message}"));
        if let Some(count) = rule.count {
            let left =
                self.share_of(server, count).saturating_sub(self.recorder.drops(server, index));
            text += &format!(" count={left}");
        }
        self.change_rules(server, &text)
    }

    pub(super) fn disarm(&mut self, server: NodeId, index: usize) -> Result<()> {
        self.change_rules(server, &format!("del {index}"))
    }

    fn change_rules(&mut self, server: NodeId, text: &str) -> Result<()> {
        if self.power[server] == Power::On {
            self.write(server, DROP_RULES, text)
        } else {
            Ok(())
        }
    }

    /// A count is shared out among the servers that the workload uses, or among all if it is idle.
    fn share_of(&self, server: NodeId, count: u64) -> u64 {
        let workload = &self.scenario.workload;
        let objects = workload
            .object(self.clients().len() - 1)
            .or((workload.has_metadata() && !workload.is_striped()).then_some(1));
        let used = objects.unwrap_or(u64::MAX).min(self.servers().len() as u64);
        match self.scenario.topology.role(server).1 as u64 {
            number if number < used => count / used + u64::from(number < count % used),
            _ => 0,
        }
    }
}
