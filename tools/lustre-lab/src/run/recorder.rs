// SPDX-License-Identifier: GPL-2.0

//! Keeps the history of a run, and the little of the present state that steering it needs.

use crate::{
    event::{Event, History, Moment, What},
    topology::NodeId,
};
use std::{collections::BTreeMap, time::Duration};

#[derive(Clone, Default)]
struct NodeState {
    locks: usize,
    routes_down: usize,
    owes_progress: bool,
}

pub(super) struct Recorder<'a> {
    history: History,
    /// When every client was connected, by the cluster's clock.
    start: Option<Duration>,
    nodes: Vec<NodeState>,
    /// By node and rule.
    drops: BTreeMap<(NodeId, usize), u64>,
    watcher: &'a mut dyn FnMut(&Event),
}

impl<'a> Recorder<'a> {
    pub(super) fn new(nodes: usize, watcher: &'a mut dyn FnMut(&Event)) -> Self {
        let nodes = vec![NodeState::default(); nodes];
        Self { history: Vec::new(), start: None, nodes, drops: BTreeMap::new(), watcher }
    }

    pub(super) fn into_history(self) -> History {
        self.history
    }

    pub(super) fn start(&self) -> Duration {
        self.start.unwrap_or_default()
    }

    /// Makes `now` the time 0, so that what has happened so far has negative times.
    pub(super) fn start_clock(&mut self, now: Duration) {
        self.start = Some(now);
        for event in &mut self.history {
            event.at.time -= now.as_secs_f64();
            (self.watcher)(event);
        }
    }

    pub(super) fn note(&mut self, node: NodeId, now: Duration, what: What) {
        let at = Moment { node, sequence: 0, time: now.as_secs_f64(), uncertainty: 0.0 };
        self.add(vec![Event { at, what }]);
    }

    pub(super) fn add(&mut self, mut events: Vec<Event>) {
        events.sort_by(|first, second| first.at.time.total_cmp(&second.at.time));
        for mut event in events {
            event.at.time -= self.start().as_secs_f64();
            event.at.sequence = self.history.len();
            self.track(&event);
            if self.start.is_some() {
                (self.watcher)(&event);
            }
            self.history.push(event);
        }
    }

    fn track(&mut self, event: &Event) {
        let node = &mut self.nodes[event.at.node];
        match event.what {
            What::LockGranted(..) => node.locks += 1,
            What::LockReleased(_) => node.locks = node.locks.saturating_sub(1),
            What::Route { is_up: false, .. } => node.routes_down += 1,
            What::Route { is_up: true, .. } => {
                node.routes_down = node.routes_down.saturating_sub(1)
            }
            What::ProgressDue => node.owes_progress = true,
            What::OperationEnd { status: 0 } => node.owes_progress = false,
            What::Crashed(_) => *node = NodeState::default(),
            What::Dropped { rule, .. } => {
                *self.drops.entry((event.at.node, rule)).or_default() += 1
            }
            _ => {}
        }
    }

    pub(super) fn holds_lock(&self, node: NodeId) -> bool {
        self.nodes[node].locks > 0
    }

    pub(super) fn has_all_routes(&self, node: NodeId) -> bool {
        self.nodes[node].routes_down == 0
    }

    pub(super) fn owes_progress(&self, node: NodeId) -> bool {
        self.nodes[node].owes_progress
    }

    pub(super) fn drops(&self, node: NodeId, rule: usize) -> u64 {
        self.drops.get(&(node, rule)).copied().unwrap_or(0)
    }
}
