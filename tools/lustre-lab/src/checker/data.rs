// SPDX-License-Identifier: GPL-2.0

//! What becomes of writes, and what reads return.

use super::{evictions::Ignorance, Evictions, Findings, Rule};
use crate::{
    event::{Event, Moment, What},
    topology::NodeId,
};
use std::collections::{BTreeMap, HashMap};

struct Write {
    object: u64,
    stamp: u64,
    begun: Moment,
    /// When it was in the client's cache.
    ended: Option<Moment>,
    /// When a sync succeeded.
    synced: Option<Moment>,
    /// Each time that a server stored it, but for those that a crash undid.
    applied: Vec<Moment>,
    /// Whether a crash undid one.
    was_undone: bool,
}

/// When each target started, and the last transaction that it then had.
pub(super) type Starts<'a> = HashMap<&'a str, Vec<(Moment, u64)>>;

pub(super) fn starts(history: &[Event]) -> Starts<'_> {
    let mut starts = Starts::new();
    for Event { at, what } in history {
        if let What::TargetStarted { target, sequence } = what {
            starts.entry(target).or_default().push((*at, *sequence));
        }
    }
    starts
}

/// A node's events are all fetched before it dies, and so come before those of its successor.
pub(super) fn next_start(
    starts: &Starts<'_>,
    target: &str,
    after: &Moment,
) -> Option<(Moment, u64)> {
    starts.get(target)?.iter().find(|(start, _)| start.sequence > after.sequence).copied()
}

struct Read {
    object: u64,
    begun: Moment,
    ended: Moment,
    stamp: u64,
    is_intact: bool,
}

fn gather(
    history: &[Event],
    starts: &Starts<'_>,
    findings: &Findings<'_>,
) -> (Vec<Write>, Vec<Read>) {
    let (mut writes, mut reads) = (Vec::<Write>::new(), Vec::new());
    let (mut writing, mut reading) = (HashMap::new(), HashMap::new());
    let mut applied: HashMap<u64, Vec<(Moment, u64)>> = HashMap::new();
    for &Event { at, ref what } in history {
        let write = writing.get(&at.node).and_then(|&index: &usize| writes.get_mut(index));
        match (what, write) {
            (&What::WriteBegin { object, stamp }, _) => {
                writing.insert(at.node, writes.len());
                writes.push(Write {
                    object,
                    stamp,
                    begun: at,
                    ended: None,
                    synced: None,
                    applied: Vec::new(),
                    was_undone: false,
                });
            }
            (What::WriteEnd, Some(write)) => write.ended = Some(at),
            (What::SyncEnd { status: 0 }, Some(write)) => write.synced = Some(at),
            (&What::WriteApplied { stamp, sequence }, _) => {
                applied.entry(stamp).or_default().push((at, sequence))
            }
            (What::ReadBegin { object }, _) => drop(reading.insert(at.node, (*object, at))),
            (&What::ReadEnd { stamp, is_intact }, _) => {
                let begun = reading.remove(&at.node);
                reads.extend(begun.map(|(object, begun)| Read {
                    object,
                    begun,
                    ended: at,
                    stamp,
                    is_intact,
                }));
            }
            _ => {}
        }
    }
    for write in &mut writes {
        let target = target_of(write.object, findings);
        for (at, sequence) in applied.remove(&write.stamp).unwrap_or_default() {
            match next_start(starts, &target, &at) {
                Some((_, kept)) if kept < sequence => write.was_undone = true,
                _ => write.applied.push(at),
            }
        }
    }
    (writes, reads)
}

pub(super) fn check(history: &[Event], evictions: &Evictions<'_>, findings: &mut Findings<'_>) {
    let starts = starts(history);
    let (mut writes, reads) = gather(history, &starts, findings);
    writes.iter().for_each(|write| check_write(write, &starts, evictions, findings));
    for write in &mut writes {
        // The write of a client that has missed a recovery is not there for others until it is stored.
        let absences = evictions.of(write.begun.node, &target_of(write.object, findings));
        let Some(&applied) = write.applied.first() else { continue };
        let delays_it = |span: &Ignorance| {
            span.is_absence
                && !applied.precedes(&span.from)
                && span.until.is_none_or(|it| write.begun.precedes(&it))
        };
        if absences.iter().any(delays_it) {
            write.ended =
                write.ended.map(|ended| if applied.precedes(&ended) { ended } else { applied });
        }
    }

    let by_stamp: HashMap<u64, &Write> = writes.iter().map(|write| (write.stamp, write)).collect();
    // A write that was never stored nor confirmed is lost, which other rules see to.
    let mut effective: HashMap<u64, BTreeMap<NodeId, Vec<&Write>>> = HashMap::new();
    for write in writes
        .iter()
        .filter(|it| it.ended.is_some() && (it.synced.is_some() || !it.applied.is_empty()))
    {
        effective.entry(write.object).or_default().entry(write.begun.node).or_default().push(write);
    }
    for read in &reads {
        let source = by_stamp.get(&read.stamp).copied();
        let source = source
            .filter(|write| write.object == read.object && !read.ended.precedes(&write.begun));
        if !read.is_intact || (source.is_none() && read.stamp != 0) {
            findings.add(
                Rule::LatestWrite,
                &read.ended,
                format!("it read data of object {} that nobody had written", read.object),
            );
        } else if !evictions.is_excused(&target_of(read.object, findings), &read.ended) {
            let writers = effective.get(&read.object).into_iter().flat_map(BTreeMap::values);
            if let Some(newer) =
                writers.filter_map(|writes| newer_than(source, writes, read)).next()
            {
                let was_synced = newer.synced.is_some_and(|synced| synced.precedes(&read.begun));
                let rule = if was_synced { Rule::SyncedWriteKept } else { Rule::LatestWrite };
                let (object, newer) = (read.object, findings.describe(&newer.begun));
                findings.add(
                    rule,
                    &read.ended,
                    format!("it read older data of object {object} than was written by {newer}"),
                );
            }
        }
    }
}

fn target_of(object: u64, findings: &Findings<'_>) -> String {
    findings.topology.target(findings.topology.server_of(object))
}

/// One client's latest write before `read`, if that came after the `source` of what was read.
fn newer_than<'a>(source: Option<&Write>, writes: &[&'a Write], read: &Read) -> Option<&'a Write> {
    let count =
        writes.partition_point(|write| write.ended.is_some_and(|end| end.precedes(&read.begun)));
    let latest = writes[..count].last().copied()?;
    let replaces = |source: &Write| source.ended.is_some_and(|end| end.precedes(&latest.begun));
    source.is_none_or(replaces).then_some(latest)
}

fn check_write(
    write: &Write,
    starts: &Starts<'_>,
    evictions: &Evictions<'_>,
    findings: &mut Findings<'_>,
) {
    let (target, writer) = (target_of(write.object, findings), findings.describe(&write.begun));
    if let Some(again) = write.applied.get(1) {
        findings.add(
            Rule::TakesEffectOnce,
            again,
            format!("it stored the write by {writer} again"),
        );
    }
    let Some(ended) = write.ended else { return };
    // The evictions that the writer had not heard of when it wrote.
    let spans = evictions.of(ended.node, &target).iter().filter(|span| !span.is_absence);
    let mut unheard = spans.filter(|span| span.until.is_none_or(|until| ended.precedes(&until)));
    match (write.applied.first(), write.synced) {
        (Some(applied), _) if unheard.any(|span| span.from.precedes(applied)) => {
            let detail = format!("it stored the write by {writer} after evicting that client");
            findings.add(Rule::EvictedChangesNothing, applied, detail);
        }
        // A guest's last events may die with it. If the write has too, the next read shows that.
        (None, Some(synced))
            if !write.was_undone
                && next_start(starts, &target, &write.begun).is_some_and(|(start, _)| {
                    start.uncertainty > 0.0 && !synced.precedes(&start)
                }) => {}
        (None, Some(synced)) => {
            let is_eviction = unheard.any(|span| !synced.precedes(&span.from));
            let rule = if is_eviction { Rule::LossReported } else { Rule::SyncedWriteKept };
            findings.add(
                rule,
                &synced,
                format!("its sync succeeded, but the write by {writer} was never stored"),
            );
        }
        _ => {}
    }
}
