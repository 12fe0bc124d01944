// SPDX-License-Identifier: GPL-2.0

//! The evictions of real Lustre, which records no events, from its kernel's log.

use super::guest::Guest;
use crate::{
    event::{Event, Moment, What},
    topology::{NodeId, Role, Topology, PROGRAM_FILE_SYSTEM},
};
use anyhow::{Error, Result};
use std::{collections::BTreeMap, time::Duration};

/// Each look takes a new process, which is costly in an emulator.
const INTERVAL: Duration = Duration::from_secs(2);
/// An eviction is logged once for each lock that has caused it.
const SAME_EVICTION: Duration = Duration::from_secs(5);
/// Words of a line, and the `reason` that our targets give for the same.
const REASONS: [(&str, &str); 5] = [
    ("haven't heard from client", "ping-timeout"),
    ("lock callback timer expired", "lock-callback-timeout"),
    ("was evicted due to a lock", "lock-callback-error"),
    ("disconnect stale client", "recovery-timeout"),
    ("by administrative request", "administrator"),
];

/// The reader of one guest's log.
#[derive(Default)]
pub(super) struct LustreLog {
    last_look: Duration,
    /// When each target last evicted each client.
    evictions: BTreeMap<(String, String), Duration>,
}

impl LustreLog {
    /// What has been logged since the last look, which is dated `now`.
    pub(super) fn take_events(
        &mut self,
        guest: &mut Guest,
        node: NodeId,
        topology: &Topology,
        now: Duration,
    ) -> Result<Vec<Event>> {
        guest.check_health()?;
        if topology.role(node).0 != Role::Server || now < self.last_look + INTERVAL {
            return Ok(Vec::new());
        }
        self.last_look = now;
        let log = guest.run_script("dmesg -c")?.map_err(Error::msg)?;
        let at = Moment {
            node,
            sequence: 0,
            time: now.as_secs_f64(),
            uncertainty: INTERVAL.as_secs_f64(),
        };
        let mut events = Vec::new();
        for (target, client, reason) in log.lines().filter_map(|line| eviction(line, topology)) {
            let last = self.evictions.insert((target.clone(), client.clone()), now);
            if last.is_none_or(|last| now > last + SAME_EVICTION) {
                let what = What::ExportEvicted { target, client, reason: reason.into() };
                events.push(Event { at, what });
            }
        }
        Ok(events)
    }
}

/// The target, the client and the reason, if `line` tells of an eviction from the program's targets.
fn eviction(line: &str, topology: &Topology) -> Option<(String, String, &'static str)> {
    let reason = REASONS.iter().find(|known| line.contains(known.0))?.1;
    let target = line.find(&format!("{PROGRAM_FILE_SYSTEM}-"))?;
    let target = line.get(target..target + PROGRAM_FILE_SYSTEM.len() + "-OST0000".len())?;
    let words = || line.split([' ', '(', ')']);
    let client = match words().find_map(|word| word.parse().ok()) {
        // A server is the client of other targets, with nothing there to lose.
        Some(nid) => topology
            .name(topology.node_with(nid).filter(|&it| topology.role(it).0 == Role::Client)?),
        // One that has not come back after a restart is known only by its UUID.
        None => words().find_map(|word| word.split_once('@'))?.0.into(),
    };
    Some((target.into(), client, reason))
}
