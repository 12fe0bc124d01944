// SPDX-License-Identifier: GPL-2.0

//! What the calls of `file-mix` see, given those that have changed their file.
//!
//! A cell holds what one of the changes has left there that no later change is sure to have replaced.
//! The same goes for the size. A change is sure unless its client may have lost it before a sync.

use super::{Evictions, Findings, Rule};
use crate::{
    event::{Event, FileCall, Moment, What},
    topology::{NodeId, Role},
};
use lustre_workload::CELL_SIZE;
use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
};

/// More seconds than two guests' clocks are uncertain by.
const CLOCK_SLACK: f64 = 5.0;

struct Call<'a> {
    what: &'a FileCall,
    begun: Moment,
    /// The cells that the file has at least right after it, if it is a change and that is known.
    reach: Option<u64>,
    /// When it succeeded, and the bytes and the cells that it returned.
    ended: Option<(Moment, u64, &'a [Option<u64>])>,
    /// When a sync vouched for it.
    synced: Option<Moment>,
    /// When it may have been lost or held up.
    disturbed: Option<Moment>,
}

/// A time in which a client's locks or unwritten data may be void.
struct Disturbance {
    from: Moment,
    until: Option<Moment>,
}

impl Disturbance {
    fn may_last_to(&self, moment: &Moment) -> bool {
        self.until.is_none_or(|until| !until.precedes(moment))
    }
}

/// A call that has seen something of the file.
struct Look {
    begun: Moment,
    ended: Moment,
}

impl Call<'_> {
    fn is(&self, name: &str) -> bool {
        self.what.name == name
    }

    /// The cells that it has written, if it is known to be those.
    fn cells(&self) -> Option<Range<u64>> {
        let first = match &*self.what.name {
            "write" => self.what.first,
            "append" => self.ended?.1 / CELL_SIZE,
            _ => return None,
        };
        Some(first..first + self.what.count)
    }

    /// By when it has surely taken effect, as far as `look` can tell.
    fn settled(&self, look: &Look) -> Option<Moment> {
        match self.disturbed {
            Some(disturbed) if !look.ended.precedes(&disturbed) => self.synced,
            _ => Some(self.ended?.0),
        }
    }

    fn surely_precedes(&self, moment: &Moment, look: &Look) -> bool {
        self.settled(look).is_some_and(|settled| settled.precedes(moment))
    }

    /// Whether `look` has to see it and not `earlier`, or not the empty file.
    fn hides(&self, earlier: Option<&Self>, look: &Look) -> bool {
        self.surely_precedes(&look.begun, look)
            && earlier.is_none_or(|earlier| earlier.surely_precedes(&self.begun, look))
    }
}

fn gather(history: &[Event], is_durable: bool) -> Vec<Call<'_>> {
    let mut calls = Vec::<Call<'_>>::new();
    // For each client, its calls since the last sync. The last of them may be running.
    let mut unsynced: HashMap<NodeId, Vec<usize>> = HashMap::new();
    for &Event { at, ref what } in history {
        match what {
            What::FileBegin(what) => {
                unsynced.entry(at.node).or_default().push(calls.len());
                calls.push(Call {
                    what,
                    begun: at,
                    reach: None,
                    ended: None,
                    synced: None,
                    disturbed: None,
                });
            }
            What::FileEnd { status, bytes, cells } => {
                let own = unsynced.entry(at.node).or_default();
                let Some(&last) = own.last() else { continue };
                calls[last].ended = (*status == 0).then_some((at, *bytes, cells));
                if calls[last].is("sync") {
                    let synced = Some(at).filter(|_| *status == 0 && is_durable);
                    for index in own.drain(..) {
                        calls[index].synced = calls[index].ended.and(synced);
                    }
                }
            }
            What::FileOpened => drop(unsynced.remove(&at.node)),
            _ => {}
        }
    }
    for call in &mut calls {
        let cut = call.is("truncate").then_some(call.what.first);
        call.reach = cut.or(call.cells().map(|cells| cells.end));
    }
    calls.sort_by(|first, second| first.begun.time.total_cmp(&second.begun.time));
    calls
}

fn disturbances(
    history: &[Event],
    evictions: &Evictions<'_>,
    findings: &Findings<'_>,
) -> HashMap<NodeId, Vec<Disturbance>> {
    let topology = findings.topology;
    let mut all: HashMap<_, Vec<_>> = HashMap::new();
    for client in topology.nodes(Role::Client) {
        let targets = topology.nodes(Role::Server).map(|server| topology.target(server));
        let spans = targets.flat_map(|target| evictions.of(client, &target));
        let spans = spans.map(|span| Disturbance { from: span.from, until: span.until });
        all.entry(client).or_default().extend(spans);
    }
    for Event { at, what } in history {
        if let What::Crashed(_) | What::ImportEvicted { .. } = what {
            all.entry(at.node).or_default().push(Disturbance { from: *at, until: Some(*at) });
        }
    }
    all
}

pub(super) fn check(history: &[Event], evictions: &Evictions<'_>, findings: &mut Findings<'_>) {
    let mut calls = gather(history, findings.topology.is_durable);
    if calls.is_empty() {
        return;
    }
    let disturbances = disturbances(history, evictions, findings);
    let since = |call: &Call<'_>| {
        let (own, begun) = (disturbances.get(&call.begun.node), call.begun);
        own.into_iter().flatten().filter(move |it| it.may_last_to(&begun))
    };
    for call in &mut calls {
        let in_time = |from: &Moment| call.synced.is_none_or(|synced| !synced.precedes(from));
        let threats = since(call).map(|it| it.from).filter(in_time);
        call.disturbed = threats.min_by(|first, second| first.time.total_cmp(&second.time));
    }
    let mut files: BTreeMap<&str, File<'_>> = BTreeMap::new();
    for call in calls.iter().filter(|call| call.reach.is_some() || call.is("append")) {
        files.entry(&call.what.file).or_default().add(call);
    }
    for call in &calls {
        let Some((ended, bytes, cells)) = call.ended else { continue };
        let look = Look { begun: call.begun, ended };
        let file = &*files.entry(&call.what.file).or_default();
        let is_excused = since(call).any(|it| !ended.precedes(&it.from));
        let mut breaches = (call.what.first..)
            .zip(cells)
            .filter_map(|(cell, &stamp)| file.check_cell(cell, stamp, &look, is_excused, findings));
        let breach = breaches.next().or_else(|| {
            let sizes = sizes_seen(call, bytes).filter(|_| !is_excused)?;
            file.check_size(sizes, call, &look, findings)
        });
        if let Some((rule, detail)) = breach {
            findings.add(rule, &ended, format!("in file {}, {detail}", call.what.file));
        }
    }
}

/// The least and the most bytes that the file had for `call`, which has returned `bytes`.
fn sizes_seen(call: &Call<'_>, bytes: u64) -> Option<(u64, u64)> {
    let start = call.what.first * CELL_SIZE;
    match &*call.what.name {
        "size" | "append" => Some((bytes, bytes)),
        "read" if bytes == 0 => Some((0, start)),
        "read" if bytes < call.what.count * CELL_SIZE => Some((start + bytes, start + bytes)),
        "read" => Some((start + bytes, u64::MAX)),
        _ => None,
    }
}

/// The changes to one file, each list in the order in which they began.
#[derive(Default)]
struct File<'a> {
    changes: Vec<&'a Call<'a>>,
    truncates: Vec<&'a Call<'a>>,
    writes_by_cell: HashMap<u64, Vec<&'a Call<'a>>>,
    writes_by_stamp: HashMap<u64, &'a Call<'a>>,
}

type Breach = (Rule, String);

fn missed(change: &Call<'_>, look: &Look, what: String, findings: &Findings<'_>) -> Breach {
    let was_synced = change.synced.is_some_and(|synced| synced.precedes(&look.begun));
    let rule = if was_synced { Rule::SyncedWriteKept } else { Rule::LatestWrite };
    (rule, format!("{what} after the {} by {}", change.what.name, findings.describe(&change.begun)))
}

/// Those of `calls` that `look` may have seen, the latest first.
fn before<'a, 'b>(
    calls: &'b [&'a Call<'a>],
    look: &'b Look,
) -> impl Iterator<Item = &'a Call<'a>> + Clone + 'b {
    let count = calls.partition_point(|call| call.begun.time <= look.ended.time + CLOCK_SLACK);
    calls[..count].iter().rev().copied().filter(|call| !look.ended.precedes(&call.begun))
}

/// Spares a search, from the latest call backwards, those that are too early to hide `earlier`.
fn may_follow(earlier: Option<&Call<'_>>) -> impl Fn(&&Call<'_>) -> bool + Clone {
    let start = earlier.map_or(f64::MIN, |earlier| earlier.begun.time - CLOCK_SLACK);
    move |call| call.begun.time >= start
}

impl<'a> File<'a> {
    fn add(&mut self, change: &'a Call<'a>) {
        self.changes.push(change);
        if change.is("truncate") {
            return self.truncates.push(change);
        }
        self.writes_by_stamp.insert(change.what.stamp, change);
        for cell in change.cells().into_iter().flatten() {
            self.writes_by_cell.entry(cell).or_default().push(change);
        }
    }

    /// Cuts that leave less than `bytes`.
    fn cuts_below<'b>(
        &'b self,
        bytes: u64,
        look: &'b Look,
    ) -> impl Iterator<Item = &'a Call<'a>> + Clone + 'b {
        before(&self.truncates, look).filter(move |it| it.what.first * CELL_SIZE < bytes)
    }

    fn check_cell(
        &self,
        cell: u64,
        stamp: Option<u64>,
        look: &Look,
        is_excused: bool,
        findings: &Findings<'_>,
    ) -> Option<Breach> {
        let writes = before(self.writes_by_cell.get(&cell).map_or(&[], Vec::as_slice), look);
        let cuts = self.cuts_below((cell + 1) * CELL_SIZE, look);
        if stamp == Some(0) {
            let hider = |source| {
                writes
                    .clone()
                    .take_while(may_follow(source))
                    .find(|write| write.hides(source, look))
            };
            let write = hider(None)
                .filter(|_| !is_excused && cuts.clone().all(|cut| hider(Some(cut)).is_some()))?;
            return Some(missed(write, look, format!("it read zeros in cell {cell}"), findings));
        }
        let source = stamp.and_then(|stamp| {
            let write = *self.writes_by_stamp.get(&(stamp & !0xff))?;
            let is_in_place =
                write.cells().is_none_or(|cells| cells.start + (stamp & 0xff) == cell);
            Some(write).filter(|_| is_in_place && !look.ended.precedes(&write.begun))
        });
        let Some(source) = source else {
            return Some((
                Rule::LatestWrite,
                format!("it read data in cell {cell} that nobody had put there"),
            ));
        };
        let is_recent = may_follow(Some(source));
        let mut recent = writes.take_while(is_recent.clone()).chain(cuts.take_while(is_recent));
        let later = recent.find(|change| !is_excused && change.hides(Some(source), look))?;
        Some(missed(later, look, format!("it read older data in cell {cell}"), findings))
    }

    fn check_size(
        &self,
        (least, most): (u64, u64),
        call: &Call<'_>,
        look: &Look,
        findings: &Findings<'_>,
    ) -> Option<Breach> {
        let others =
            before(&self.changes, look).filter(|change| !std::ptr::eq(change.what, call.what));
        let reach = |change: &Call<'_>| change.reach.map_or(u64::MAX, |cells| cells * CELL_SIZE);

        let is_cut_off = |change| {
            self.cuts_below(least, look)
                .take_while(may_follow(Some(change)))
                .any(|cut| cut.hides(Some(change), look))
        };
        if least > 0 && others.clone().filter(|it| reach(it) >= least).all(is_cut_off) {
            return Some((
                Rule::LatestWrite,
                format!("it saw {least} bytes, which no change has left"),
            ));
        }
        // A truncate that is under way has cut some objects and has yet to extend others.
        let may_shorten =
            |cut: &&Call<'_>| reach(cut) <= most || !cut.surely_precedes(&look.begun, look);
        let cuts = before(&self.truncates, look).filter(may_shorten);
        let recent = others.take_while(may_follow(cuts.clone().next()));
        let longer = recent.filter(|it| it.reach.is_some() && reach(it) > most);
        let mut sure = longer.filter(|it| it.surely_precedes(&look.begun, look));
        let change = sure.find(|it| cuts.clone().all(|cut| it.hides(Some(cut), look)))?;
        Some(missed(change, look, format!("it saw no more than {most} bytes"), findings))
    }
}
