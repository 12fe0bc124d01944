// SPDX-License-Identifier: GPL-2.0

//! Finds breaches of what must always hold, from a run's events alone.
//!
//! It shares no logic with the protocol. It reports only what is certain, given how well the
//! nodes' clocks are known.

mod data;
mod evictions;
mod files;
mod locks;
mod names;

pub use evictions::Evictions;

use crate::{
    event::{Event, Moment, What},
    topology::Topology,
};
use serde::Serialize;
use std::collections::BTreeMap;

/// Something that must always hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Rule {
    /// No two clients use conflicting locks at once.
    ExclusiveLocks,
    /// A read returns the latest write.
    LatestWrite,
    /// An evicted client changes nothing on a server.
    EvictedChangesNothing,
    /// A write that was synced is never lost.
    SyncedWriteKept,
    /// A modifying operation takes effect once.
    TakesEffectOnce,
    /// Data lost to an eviction is reported to its writer.
    LossReported,
    /// Every live client with a working path makes progress again.
    Progress,
    /// No credit, lock, buffer or timer is left over.
    NothingLeft,
}

impl Rule {
    /// As JSON has it.
    pub(crate) fn name(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().into()
    }
}

/// A breach of a rule.
#[derive(Debug, Serialize)]
pub struct Violation {
    /// The rule.
    pub rule: Rule,
    /// When, in seconds.
    pub at: f64,
    /// Where.
    pub node: String,
    /// What happened.
    pub detail: String,
}

struct Findings<'a> {
    topology: &'a Topology,
    violations: Vec<Violation>,
}

impl Findings<'_> {
    fn add(&mut self, rule: Rule, moment: &Moment, detail: String) {
        let (at, node) = (crate::report::rounded(moment.time), self.topology.name(moment.node));
        self.violations.push(Violation { rule, at, node, detail });
    }

    fn describe(&self, moment: &Moment) -> String {
        format!("{} at {:.3} s", self.topology.name(moment.node), moment.time)
    }
}

/// The violations in `history`, earliest first.
pub fn check(topology: &Topology, history: &[Event]) -> Vec<Violation> {
    let (evictions, mut findings) =
        (Evictions::new(topology, history), Findings { topology, violations: Vec::new() });
    locks::check(history, &evictions, &mut findings);
    data::check(history, &evictions, &mut findings);
    files::check(history, &evictions, &mut findings);
    names::check(history, &evictions, &mut findings);
    check_progress(history, &mut findings);
    check_leftovers(history, &mut findings);
    findings.violations.sort_by(|first, second| first.at.total_cmp(&second.at));
    findings.violations
}

fn check_progress(history: &[Event], findings: &mut Findings<'_>) {
    let mut owing = BTreeMap::new();
    for Event { at, what } in history {
        match what {
            What::ProgressDue => drop(owing.insert(at.node, at)),
            What::OperationEnd { status: 0 } => drop(owing.remove(&at.node)),
            What::ProgramStuck => {
                findings.add(Rule::Progress, at, "its program did not end".into())
            }
            What::StillDisconnected(target) => {
                findings.add(Rule::Progress, at, format!("it never reconnected to {target}"));
            }
            _ => {}
        }
    }
    for at in owing.into_values() {
        findings.add(
            Rule::Progress,
            at,
            "it completed no operation after the faults had ended".into(),
        );
    }
}

fn check_leftovers(history: &[Event], findings: &mut Findings<'_>) {
    for Event { at, what } in history {
        match what {
            What::Left(counts) => {
                for (things, count) in counts.iter().filter(|(_, count)| *count != 0) {
                    findings.add(Rule::NothingLeft, at, format!("{things} left over: {count}"));
                }
            }
            What::NotUnloaded(cause) => {
                findings.add(Rule::NothingLeft, at, format!("cannot unload {cause}"))
            }
            _ => {}
        }
    }
}
