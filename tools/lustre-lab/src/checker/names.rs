// SPDX-License-Identifier: GPL-2.0

//! What becomes of changes to names, and what lookups return. Only one client changes each name.

use super::{
    data::{next_start, starts, Starts},
    Evictions, Findings, Rule,
};
use crate::{
    event::{Event, Moment, What},
    topology::METADATA_TARGET,
};
use std::collections::HashMap;

/// The stamp of a name that no file has, which is how each starts.
const ABSENT: u64 = 0;
/// The statuses that say nothing about a name: an eviction, no memory, no space, and a stop.
const MISHAPS: [i32; 4] = [-5, -12, -28, -108];

struct Change {
    stamp: u64,
    begun: Moment,
    /// When it succeeded.
    ended: Option<Moment>,
    synced: Option<Moment>,
}

struct Lookup {
    name: u64,
    begun: Moment,
    ended: Moment,
    stamp: u64,
}

pub(super) fn check(history: &[Event], evictions: &Evictions<'_>, findings: &mut Findings<'_>) {
    let starts = starts(history);
    check_effects(history, &starts, findings);
    let (changes, lookups) = gather(history, findings);
    for lookup in lookups.iter().filter(|it| !evictions.is_excused(METADATA_TARGET, &it.ended)) {
        let changes = changes.get(&lookup.name).map_or(&[][..], Vec::as_slice);
        let changes = &changes[..changes.partition_point(|it| !lookup.ended.precedes(&it.begun))];
        let is_synced = |it: &Change| it.synced.is_some_and(|at| at.precedes(&lookup.begun));
        let is_firm = |change: &Change| {
            let restart = next_start(&starts, METADATA_TARGET, &change.begun);
            let is_at_risk = match restart.filter(|(start, _)| !lookup.ended.precedes(start)) {
                None => false,
                Some(_) if !findings.topology.is_durable => true,
                Some(_) => !is_synced(change) && may_not_replay(change, lookup, evictions),
            };
            change.ended.is_some_and(|at| at.precedes(&lookup.begun)) && !is_at_risk
        };
        let latest = changes.iter().rposition(is_firm);
        if changes[latest.unwrap_or(0)..].iter().any(|change| change.stamp == lookup.stamp)
            || (latest.is_none() && lookup.stamp == ABSENT)
        {
            continue;
        }
        let (rule, expected) = match latest.map(|index| &changes[index]) {
            Some(change) => (
                if is_synced(change) { Rule::SyncedWriteKept } else { Rule::LatestWrite },
                findings.describe(&change.begun),
            ),
            None => (Rule::LatestWrite, "anybody".into()),
        };
        let detail = format!("it did not find the name {:x} as left by {expected}", lookup.name);
        findings.add(rule, &lookup.ended, detail);
    }
}

/// Whether the client that made `change` was evicted, or missed a recovery, before `lookup`.
fn may_not_replay(change: &Change, lookup: &Lookup, evictions: &Evictions<'_>) -> bool {
    let mut spans = evictions.of(change.begun.node, METADATA_TARGET).iter();
    spans.any(|span| !span.from.precedes(&change.begun) && !lookup.ended.precedes(&span.from))
}

fn gather(
    history: &[Event],
    findings: &mut Findings<'_>,
) -> (HashMap<u64, Vec<Change>>, Vec<Lookup>) {
    let (mut changes, mut lookups) = (HashMap::<u64, Vec<Change>>::new(), Vec::new());
    let (mut changing, mut looking) = (HashMap::<_, Vec<u64>>::new(), HashMap::new());
    for &Event { at, ref what } in history {
        match *what {
            What::NameBegin { name, stamp } => {
                changes.entry(name).or_default().push(Change {
                    stamp,
                    begun: at,
                    ended: None,
                    synced: None,
                });
                changing.entry(at.node).or_default().push(name);
            }
            What::NameEnd { status } => {
                for name in changing.remove(&at.node).unwrap_or_default() {
                    let change = changes.get_mut(&name).and_then(|all| all.last_mut());
                    change.into_iter().for_each(|it| it.ended = (status == 0).then_some(at));
                }
                // Nobody else has touched the name, so the change has met itself or lost its basis.
                if status != 0 && !MISHAPS.contains(&status) {
                    let detail = format!("a change to its own file failed with status {status}");
                    findings.add(Rule::TakesEffectOnce, &at, detail);
                }
            }
            What::NameSynced(name) => {
                let latest_first = changes.get_mut(&name).into_iter().flatten().rev();
                latest_first
                    .take_while(|it| it.synced.is_none())
                    .for_each(|it| it.synced = Some(at));
            }
            What::LookupBegin(name) => _ = looking.insert(at.node, (name, at)),
            What::LookupEnd { stamp } => {
                lookups.extend(looking.remove(&at.node).map(|(name, begun)| Lookup {
                    name,
                    begun,
                    ended: at,
                    stamp,
                }))
            }
            What::Crashed(_) => _ = changing.remove(&at.node),
            _ => {}
        }
    }
    (changes, lookups)
}

/// The workload never does the same to a file twice, so only a crash can excuse a repeat.
fn check_effects(history: &[Event], starts: &Starts<'_>, findings: &mut Findings<'_>) {
    let mut kept = HashMap::new();
    for Event { at, what } in history {
        let What::InodeChanged { effect, sequence } = what else { continue };
        if next_start(starts, METADATA_TARGET, at).is_some_and(|(_, last)| last < *sequence) {
            continue;
        }
        if let Some(first) = kept.insert(effect, at) {
            let detail = format!("it repeated the {effect} of {}", findings.describe(first));
            findings.add(Rule::TakesEffectOnce, at, detail);
        }
    }
}
