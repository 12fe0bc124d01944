// SPDX-License-Identifier: GPL-2.0

//! What a chart shows of a run. Events are counted in slots of time, so a large run takes no more
//! room than a small one.

use super::plot::round_up;
use crate::{
    event::{Event, What},
    report::Report,
    scenario::{DropRule, Effect, Fault, Scenario},
    topology::Role,
};

/// The slots of a lane.
pub(super) const SLOTS: usize = 150;

/// A row of marks. `rank` is unique and orders the rows, and `class` is a colour in style.css.
#[derive(Clone, Copy)]
pub(super) struct Lane {
    rank: u8,
    pub(super) label: &'static str,
    pub(super) class: &'static str,
}

const fn lane(rank: u8, label: &'static str, class: &'static str) -> Lane {
    Lane { rank, label, class }
}

const ROUTES_DOWN: Lane = lane(20, "routes down", "warn");
const RECONNECTS: Lane = lane(50, "reconnects", "info");
const EVICTIONS: Lane = lane(60, "evictions", "bad");

/// The lane of an event, and what to say of it after its node's name.
fn mark(what: &What) -> Option<(Lane, &str)> {
    Some(match what {
        What::Dropped { opcode, .. } => (lane(10, "messages dropped", "fault"), opcode),
        What::Suspicion { gateway, is_suspect: true } => {
            (lane(15, "routes suspect", "warn"), gateway)
        }
        What::Route { gateway, is_up: false } => (ROUTES_DOWN, gateway),
        What::Route { gateway, is_up: true } => (lane(30, "routes up", "good"), gateway),
        What::Suspicion { gateway, .. } => (lane(35, "routes trusted", "good"), gateway),
        What::RpcTimeout { opcode, .. } => (lane(40, "RPC timeouts", "warn"), opcode),
        What::ImportConnected { target, .. } => (RECONNECTS, target),
        What::OperationEnd { status } if *status != 0 => (lane(70, "failed operations", "bad"), ""),
        _ => return None,
    })
}

/// The events of one lane in one slot.
#[derive(Clone, Default)]
pub(super) struct Mark {
    pub(super) count: usize,
    /// The time of the first, and what it was.
    pub(super) at: f64,
    pub(super) example: String,
}

/// When a fault was in force.
pub(super) struct Span {
    pub(super) kind: &'static str,
    pub(super) label: String,
    pub(super) from: f64,
    /// `None` if it lasted to the end.
    pub(super) until: Option<f64>,
}

impl Span {
    fn new(index: usize, scenario: &Scenario, history: &[Event]) -> Self {
        let (fault, end) = (&scenario.faults[index], scenario.duration.as_secs_f64());
        // A crash may wait for its moment, and a drop is over when it has reached its count.
        let crash = history.iter().find(|it| matches!(it.what, What::Crashed(by) if by == index));
        let from = crash.map_or(fault.at.as_secs_f64(), |event| event.at.time);
        let mut drops = history
            .iter()
            .filter(|it| matches!(it.what, What::Dropped { rule, .. } if rule == index));
        let spent = match &fault.effect {
            Effect::Drop(rule) => rule.count.and_then(|it| drops.nth(it.checked_sub(1)? as usize)),
            _ => None,
        };
        let planned = fault.length.map(|length| from + length.as_secs_f64());
        let until = spent.map(|event| event.at.time).or(planned).filter(|&until| until <= end);
        Self { kind: fault.kind(), label: describe(fault, scenario), from, until }
    }

    pub(super) fn length(&self) -> String {
        self.until.map_or("the rest".into(), |until| format!("{:.1} s", until - self.from))
    }
}

fn describe(fault: &Fault, scenario: &Scenario) -> String {
    let (kind, topology) = (fault.kind(), &scenario.topology);
    if let Effect::Drop(DropRule { opcode: Some(opcode), .. }) = fault.effect {
        return format!("{kind} {opcode}");
    }
    match *fault.nodes() {
        [] => kind.into(),
        [node] => format!("{kind} {}", topology.name(node)),
        [first, ..] => format!("{kind} {} {}s", fault.nodes().len(), topology.role(first).0.name()),
    }
}

/// The seconds over which to average throughput. With room for fewer than four operations, the
/// pauses between them would look like stalls.
fn window(scenario: &Scenario) -> f64 {
    let (duration, clients) =
        (scenario.duration.as_secs_f64(), scenario.topology.nodes(Role::Client));
    let pace = scenario.workload.interval.as_secs_f64() / clients.len() as f64;
    round_up((4.0 * pace).clamp(duration / SLOTS as f64, duration / 10.0))
}

pub(crate) struct Activity {
    pub(super) duration: f64,
    /// The seconds over which each of `rates` is averaged.
    pub(super) window: f64,
    /// Operations that succeeded, per second.
    pub(super) rates: Vec<f64>,
    pub(super) faults: Vec<Span>,
    /// By rank, with a mark for each slot.
    pub(super) lanes: Vec<(Lane, Vec<Mark>)>,
}

impl Activity {
    pub(crate) fn new(scenario: &Scenario, history: &[Event], report: &Report) -> Self {
        let (topology, duration) = (&scenario.topology, scenario.duration.as_secs_f64());
        let window = window(scenario);
        let mut activity = Self {
            duration,
            window,
            rates: vec![0.0; (duration / window).round() as usize],
            faults: (0..scenario.faults.len()).map(|it| Span::new(it, scenario, history)).collect(),
            lanes: Vec::new(),
        };
        // That these are empty is news too.
        let routes = topology.is_routed().then_some(ROUTES_DOWN);
        for lane in [RECONNECTS, EVICTIONS].into_iter().chain(routes) {
            activity.marks_of(lane);
        }

        let is_shown = |event: &&Event| 0.0 < event.at.time && event.at.time <= duration;
        for Event { at, what } in history.iter().filter(is_shown) {
            if let What::OperationEnd { status: 0 } = what {
                activity.add_operation(at.time);
            } else if let Some((lane, detail)) = mark(what) {
                activity.add_mark(lane, at.time, || format!("{} {detail}", topology.name(at.node)));
            }
        }
        for it in &report.evictions {
            activity.add_mark(EVICTIONS, it.at, || format!("{} {}", it.client, it.reason));
        }
        activity
    }

    /// The last window takes in what is left over.
    fn add_operation(&mut self, time: f64) {
        let last = self.rates.len() - 1;
        let index = last.min((time / self.window) as usize);
        let width =
            if index == last { self.duration - last as f64 * self.window } else { self.window };
        self.rates[index] += 1.0 / width;
    }

    fn add_mark(&mut self, lane: Lane, at: f64, example: impl FnOnce() -> String) {
        let slot = (SLOTS - 1).min((at / self.duration * SLOTS as f64) as usize);
        let mark = &mut self.marks_of(lane)[slot];
        if mark.count == 0 {
            (mark.at, mark.example) = (at, example());
        }
        mark.count += 1;
    }

    /// Adds the lane if it is new.
    fn marks_of(&mut self, lane: Lane) -> &mut [Mark] {
        let index = self.lanes.partition_point(|(other, _)| other.rank < lane.rank);
        if self.lanes.get(index).is_none_or(|(other, _)| other.rank != lane.rank) {
            self.lanes.insert(index, (lane, vec![Mark::default(); SLOTS]));
        }
        &mut self.lanes[index].1
    }
}
