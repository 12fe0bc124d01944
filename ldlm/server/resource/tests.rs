// SPDX-License-Identifier: GPL-2.0

//! Stories of one resource, and a comparison with the rules as they read.

use super::{Notice::*, *};
use crate::bits;
use std::{collections::BTreeMap, vec::Vec};

fn read(start: u64, end: u64) -> Claim {
    Claim::on_bytes(Mode::ProtectedRead, Extent { start, end })
}

fn write(start: u64, end: u64) -> Claim {
    Claim { mode: Mode::ProtectedWrite, ..read(start, end) }
}

struct Record {
    claim: Claim,
    is_granted: bool,
    is_blocked: bool,
}

/// A resource, and what its locks have been told. A lock is named by its order.
struct Watched(Resource<u64>, BTreeMap<u64, Record>);

impl Watched {
    fn new() -> Self {
        Self(Resource::new(), BTreeMap::new())
    }

    fn add(&mut self, order: u64, claim: Claim) -> Vec<(u64, Notice)> {
        let (mut notices, ticket) = (Vec::new(), Ticket { claim, order, may_grow: true });
        self.1.insert(order, Record { claim, is_granted: false, is_blocked: false });
        self.0.add(order, ticket, |&lock, notice| notices.push((lock, notice))).unwrap();
        self.note(notices)
    }

    fn remove(&mut self, order: u64) -> Vec<(u64, Notice)> {
        let (mut notices, claim) = (Vec::new(), self.1.remove(&order).unwrap().claim);
        assert!(self.0.remove(claim, order, |&lock, notice| notices.push((lock, notice))));
        self.note(notices)
    }

    fn note(&mut self, notices: Vec<(u64, Notice)>) -> Vec<(u64, Notice)> {
        for (lock, notice) in &notices {
            let record = self.1.get_mut(lock).unwrap();
            match *notice {
                Granted(claim) => {
                    assert!(!record.is_granted && claim.covers(record.claim));
                    (record.claim, record.is_granted) = (claim, true);
                }
                Blocking(_) => {
                    assert!(record.is_granted && !record.is_blocked);
                    record.is_blocked = true;
                }
            }
        }
        notices
    }
}

#[test]
fn a_reader_does_not_overtake_a_waiting_writer() {
    let mut resource = Watched::new();
    assert_eq!(resource.add(1, read(0, 9)), [(1, Granted(read(0, u64::MAX)))]);
    assert_eq!(resource.add(2, write(0, 9)), [(1, Blocking(write(0, 9)))]);
    assert_eq!(resource.add(3, read(5, 5)), []);
    assert_eq!(resource.remove(1), [(2, Granted(write(0, 9))), (2, Blocking(read(5, 5)))]);
    assert_eq!(resource.remove(2), [(3, Granted(read(0, u64::MAX)))]);
}

#[test]
fn locks_grow_up_to_their_neighbours_and_no_further() {
    let mut resource = Watched::new();
    resource.add(1, write(0, 9));
    resource.add(2, write(100, 109));
    resource.add(3, write(200, 209));
    let expected = [(2, Granted(write(0, 199))), (3, Granted(write(200, u64::MAX)))];
    assert_eq!(resource.remove(1), expected);
}

#[test]
fn a_member_joins_its_group_past_those_who_wait_for_the_group() {
    let (mut resource, group) =
        (Watched::new(), |id| Claim::on_bytes(Mode::Group(id), Extent::ALL));
    resource.add(1, group(7));
    resource.add(2, group(8));
    assert_eq!(resource.add(3, group(7))[0], (3, Granted(group(7))));
    assert_eq!(resource.remove(1), []);
    assert_eq!(resource.remove(3), [(2, Granted(group(8)))]);
}

#[test]
fn a_queued_member_follows_its_group_past_a_writer() {
    let (mut resource, member) = (Watched::new(), Claim::on_bytes(Mode::Group(7), Extent::ALL));
    for (order, claim) in (1..).zip([write(0, u64::MAX), member, write(0, u64::MAX), member]) {
        resource.add(order, claim);
    }
    let notices = resource.remove(1);
    assert!([2, 4].iter().all(|&it| notices.contains(&(it, Granted(member)))), "{notices:?}");
}

#[test]
fn no_grants_conflict_nobody_waits_needlessly_and_all_in_the_way_are_told() {
    use Mode::*;
    let modes = [Exclusive, ProtectedWrite, ProtectedRead, ConcurrentWrite, ConcurrentRead, Null];
    let conflict = |first: Claim, second: Claim| {
        first.mode.excludes(second.mode)
            && first.extent().overlaps(second.extent())
            && first.bits() & second.bits() != 0
    };
    for seed in 0..90 {
        let (random, mut resource) = (&mut fastrand::Rng::with_seed(seed), Watched::new());
        for order in 1..300 {
            let (mode, start) = (modes[random.usize(..6)], random.u64(..30));
            if resource.1.len() > random.usize(..30) {
                resource.remove(*resource.1.keys().nth(random.usize(..resource.1.len())).unwrap());
            } else {
                let claim = match seed % 3 {
                    0 => Claim { mode, part: Part::Whole },
                    1 => Claim::on_bits(mode, random.u64(1..=bits::OPEN)),
                    _ => Claim::on_bytes(mode, Extent { start, end: start + random.u64(..9) }),
                };
                resource.add(order, claim);
            }
            for (ours, lock) in &resource.1 {
                let rivals = || {
                    resource
                        .1
                        .iter()
                        .filter(|(it, other)| *it != ours && conflict(lock.claim, other.claim))
                };
                let is_held_up = rivals().any(|(theirs, other)| other.is_granted || theirs < ours);
                assert_eq!(lock.is_granted, !is_held_up, "seed {seed}, lock {ours}");
                assert!(!lock.is_granted || lock.is_blocked || rivals().next().is_none());
            }
        }
    }
}
