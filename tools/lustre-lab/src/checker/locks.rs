// SPDX-License-Identifier: GPL-2.0

//! No client uses a lock while another holds one that conflicts with it.

use super::{Evictions, Findings, Rule};
use crate::event::{Event, Lock, Moment, What};
use std::collections::HashMap;

struct Tenure<'a> {
    lock: &'a Lock,
    granted: Moment,
    /// When it was released, or its holder died.
    ended: Option<Moment>,
}

fn conflict(first: &Lock, second: &Lock) -> bool {
    let modes = [&*first.mode, &*second.mode];
    let is_compatible = match modes {
        _ if modes.contains(&"NL") => true,
        [ours, theirs] if ours == theirs => !matches!(ours, "EX" | "PW"),
        ["CR", other] | [other, "CR"] => matches!(other, "PW" | "PR" | "CW"),
        _ => false,
    };
    !is_compatible
        && first.bits & second.bits != 0
        && first.bytes.0 <= second.bytes.1
        && second.bytes.0 <= first.bytes.1
}

fn tenures(history: &[Event]) -> HashMap<(usize, u64), Tenure<'_>> {
    let (mut tenures, mut since_boot) = (HashMap::new(), HashMap::<_, Vec<_>>::new());
    for Event { at, what } in history {
        let ended = match what {
            What::LockGranted(handle, lock) => {
                tenures.insert((at.node, *handle), Tenure { lock, granted: *at, ended: None });
                since_boot.entry(at.node).or_default().push(*handle);
                continue;
            }
            What::LockReleased(handle) => vec![*handle],
            What::Crashed(_) => since_boot.remove(&at.node).unwrap_or_default(),
            _ => continue,
        };
        for handle in ended {
            tenures
                .entry((at.node, handle))
                .and_modify(|tenure| tenure.ended = tenure.ended.or(Some(*at)));
        }
    }
    tenures
}

pub(super) fn check(history: &[Event], evictions: &Evictions<'_>, findings: &mut Findings<'_>) {
    let tenures = tenures(history);
    let mut held: HashMap<(&str, &str), Vec<&Tenure<'_>>> = HashMap::new();
    for Event { at, what } in history {
        let (What::LockGranted(handle, _) | What::LockUsed(handle)) = what else { continue };
        let tenure = tenures.get(&(at.node, *handle));
        let Some(ours) = tenure.filter(|it| it.ended.is_none_or(|end| !end.precedes(at))) else {
            findings.add(
                Rule::ExclusiveLocks,
                at,
                format!("it used lock {handle:#x} without holding it"),
            );
            continue;
        };
        let Lock { target, resource, .. } = ours.lock;
        let others = held.entry((target, resource)).or_default();
        others.retain(|other| other.ended.is_none_or(|end| !end.precedes(at)));
        if let What::LockGranted(..) = what {
            others.push(ours);
            continue;
        }
        let is_in_the_way = |other: &&&Tenure<'_>| {
            other.granted.node != at.node
                && conflict(other.lock, ours.lock)
                && other.granted.precedes(at)
                && other.ended.is_none_or(|end| at.precedes(&end))
                && !evictions.may_be_void(other.granted.node, target, at)
        };
        if let Some(other) =
            others.iter().find(is_in_the_way).filter(|_| !evictions.is_excused(target, at))
        {
            let rival = findings.describe(&other.granted);
            findings.add(
                Rule::ExclusiveLocks,
                at,
                format!("it used a lock on {resource} that conflicts with one granted to {rival}"),
            );
        }
    }
}
