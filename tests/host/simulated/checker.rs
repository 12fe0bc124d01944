// SPDX-License-Identifier: GPL-2.0

//! The checker can fail: each test breaks one rule in the history of a real run.

use super::lab::{Cluster, Outcome};
use lustre_lab::{
    checker::{check, Rule},
    event::{Event, What},
};
use lustre_workload::CELL_SIZE;

const SHORT: Cluster = Cluster { duration: 20, ..Cluster::USUAL };
const CUT_OFF: &str = "at = 10.5, for = 350, kind = 'partition', node = 'client0'";

/// The rules that the checker finds broken once `tamper` has been at the history.
fn broken(mut outcome: Outcome, tamper: impl FnOnce(&mut Vec<Event>)) -> Vec<Rule> {
    tamper(&mut outcome.history);
    (0..).zip(&mut outcome.history).for_each(|(sequence, event)| event.at.sequence = sequence);
    let mut rules: Vec<_> =
        check(&outcome.scenario.topology, &outcome.history).iter().map(|it| it.rule).collect();
    rules.sort();
    rules.dedup();
    rules
}

/// The first event after five seconds that `wanted` picks.
fn find(history: &[Event], wanted: impl Fn(&What) -> bool) -> usize {
    history.iter().position(|event| event.at.time > 5.0 && wanted(&event.what)).unwrap()
}

fn first_stamp(history: &[Event]) -> u64 {
    let stamp = |event: &Event| {
        if let What::WriteBegin { stamp, .. } = event.what {
            Some(stamp)
        } else {
            None
        }
    };
    history.iter().find_map(stamp).unwrap()
}

fn with_eviction() -> Outcome {
    Cluster { workload: "private-write", ..Cluster::USUAL }.run(&[CUT_OFF])
}

#[test]
fn a_lock_that_is_granted_before_its_rival_is_released() {
    let rules = broken(SHORT.run(&[]), |history| {
        history.remove(find(history, |what| matches!(what, What::LockReleased(_))));
    });
    assert_eq!(rules, [Rule::ExclusiveLocks]);
}

#[test]
fn an_evicted_client_is_excused_within_its_ping_window_and_not_after() {
    let use_stale_lock_after = |delay: f64| {
        let outcome = Cluster::USUAL.run(&[CUT_OFF]);
        let evicted = outcome.report.evictions[0].at;
        let client = outcome.scenario.faults[0].nodes()[0];
        broken(outcome, |history| {
            let is_early_use = |it: &&Event| {
                it.at.node == client && it.at.time < evicted && matches!(it.what, What::LockUsed(_))
            };
            let mut stale = history.iter().rfind(is_early_use).unwrap().clone();
            stale.at.time = evicted + delay;
            history
                .insert(history.iter().position(|it| it.at.time > stale.at.time).unwrap(), stale);
        })
    };
    assert_eq!(use_stale_lock_after(149.0), []);
    assert_eq!(use_stale_lock_after(151.0), [Rule::ExclusiveLocks]);
}

#[test]
fn a_read_of_damaged_or_unwritten_data() {
    for (stamp, is_intact) in [(None, false), (Some(0xbad), true)] {
        let rules = broken(SHORT.run(&[]), |history| {
            let index = find(history, |what| matches!(what, What::ReadEnd { .. }));
            let What::ReadEnd { stamp: real, .. } = history[index].what else { unreachable!() };
            history[index].what = What::ReadEnd { stamp: stamp.unwrap_or(real), is_intact };
        });
        assert_eq!(rules, [Rule::LatestWrite]);
    }
}

#[test]
fn a_read_that_misses_a_later_write() {
    let read_first_write_again = |history: &mut Vec<Event>| {
        let index = find(history, |what| matches!(what, What::ReadEnd { .. }));
        history[index].what = What::ReadEnd { stamp: first_stamp(history), is_intact: true };
    };
    assert_eq!(broken(SHORT.run(&[]), read_first_write_again), [Rule::SyncedWriteKept]);
    let rules = broken(SHORT.run(&[]), |history| {
        history.retain(|event| !matches!(event.what, What::SyncEnd { .. }));
        read_first_write_again(history);
    });
    assert_eq!(rules, [Rule::LatestWrite]);
}

#[test]
fn a_target_in_memory_really_loses_synced_writes_when_its_server_crashes() {
    let cluster = Cluster { servers: "count = 1, store = 'memory'", ..Cluster::USUAL };
    let outcome = cluster.try_run(&["at = 10.5, for = 5, kind = 'crash', node = 'server0'"]);
    assert!(!outcome.report.passed);
    assert_eq!(broken(outcome, |_| {}), [Rule::SyncedWriteKept]);
}

#[test]
fn a_synced_write_that_never_reached_the_server() {
    let rules = broken(SHORT.run(&[]), |history| {
        history.remove(find(history, |what| matches!(what, What::WriteApplied { .. })));
    });
    assert_eq!(rules, [Rule::SyncedWriteKept]);
}

#[test]
fn a_write_that_takes_effect_twice() {
    let rules = broken(SHORT.run(&[]), |history| {
        let index = find(history, |what| matches!(what, What::WriteApplied { .. }));
        history.insert(index, history[index].clone());
    });
    assert_eq!(rules, [Rule::TakesEffectOnce]);
}

#[test]
fn data_that_an_eviction_loses_in_silence() {
    let rules = broken(with_eviction(), |history| {
        let index = find(history, |what| matches!(what, What::SyncEnd { status: -5 }));
        history[index].what = What::SyncEnd { status: 0 };
    });
    assert!(rules.contains(&Rule::LossReported), "{rules:?}");
}

#[test]
fn a_write_that_is_stored_after_its_clients_eviction() {
    let rules = broken(with_eviction(), |history| {
        let failed = find(history, |what| matches!(what, What::SyncEnd { status: -5 }));
        let is_its_write = |it: &Event| {
            it.at.node == history[failed].at.node && matches!(it.what, What::WriteBegin { .. })
        };
        let stamp =
            first_stamp(&history[history[..failed].iter().rposition(is_its_write).unwrap()..]);
        let eviction = find(history, |what| matches!(what, What::ExportEvicted { .. }));
        history.insert(
            eviction + 1,
            Event { at: history[eviction].at, what: What::WriteApplied { stamp, sequence: 0 } },
        );
    });
    assert!(rules.contains(&Rule::EvictedChangesNothing), "{rules:?}");
}

#[test]
fn a_client_that_really_never_gets_going_again() {
    // With no pings to a dead router, its return goes unnoticed.
    let cluster =
        Cluster { routers: 1, options: "'lnet dead_router_check_interval=0'", ..Cluster::USUAL };
    let outcome = cluster.try_run(&["at = 10, for = 200, kind = 'crash', node = 'router0'"]);
    assert_eq!(broken(outcome, |_| {}), [Rule::Progress]);
}

#[test]
fn each_kind_of_thing_that_is_left_over() {
    for things in
        ["credits", "locks", "buffers", "timers", "pages", "sockets", "descriptors", "exports"]
    {
        let rules = broken(SHORT.run(&[]), |history| {
            let counts = history.iter_mut().filter_map(|it| {
                if let What::Left(counts) = &mut it.what {
                    Some(counts)
                } else {
                    None
                }
            });
            counts.flatten().find(|count| count.0 == things).unwrap().1 = 1;
        });
        assert_eq!(rules, [Rule::NothingLeft], "{things}");
    }
}

const CREATE: Cluster = Cluster { workload: "create", duration: 60, ..Cluster::USUAL };

#[test]
fn a_change_to_a_file_that_is_made_twice_or_that_meets_itself() {
    let repeated = broken(CREATE.run(&[]), |history| {
        let index = find(history, |what| matches!(what, What::InodeChanged { .. }));
        history.insert(index, history[index].clone());
    });
    let refused = broken(CREATE.run(&[]), |history| {
        let index = find(history, |what| matches!(what, What::NameEnd { .. }));
        history[index].what = What::NameEnd { status: -17 };
    });
    assert_eq!([repeated, refused], [[Rule::TakesEffectOnce]; 2]);
}

#[test]
fn a_lookup_that_misses_a_change_whether_or_not_that_was_synced() {
    let outcome = CREATE.run(&["at = 20, for = 5, kind = 'crash', node = 'server0'"]);
    let finds_a_file =
        |index: &usize| matches!(outcome.history[*index].what, What::LookupEnd { stamp: 1.. });
    let mut rules = std::collections::BTreeSet::new();
    for index in (0..outcome.history.len()).filter(finds_a_file) {
        let mut history = outcome.history.clone();
        history[index].what = What::LookupEnd { stamp: 0 };
        let violations = check(&outcome.scenario.topology, &history);
        let expected = usize::from(!may_be_absent(&history[..=index]));
        assert_eq!(violations.len(), expected, "{:?}", history[index]);
        rules.extend(violations.first().map(|it| it.rule));
    }
    assert!(rules.into_iter().eq([Rule::LatestWrite, Rule::SyncedWriteKept]));
}

/// Whether the lookup that ends `history` overlaps the making or the removal of its name.
fn may_be_absent(history: &[Event]) -> bool {
    let node = history.last().unwrap().at.node;
    let begin = history.iter().enumerate().rev().find_map(|(index, event)| match event.what {
        What::LookupBegin(name) if event.at.node == node => Some((index, name)),
        _ => None,
    });
    let (begin, wanted) = begin.unwrap();
    // What the name may have been since then, and the node that is changing it.
    let (mut stamps, mut changer) = (vec![0], None);
    for (index, event) in history.iter().enumerate() {
        match event.what {
            What::NameBegin { name, stamp } if name == wanted => {
                stamps.push(stamp);
                changer = Some(event.at.node);
            }
            What::NameEnd { status: 0 } if index < begin && changer == Some(event.at.node) => {
                (stamps, changer) = (stamps.split_off(stamps.len() - 1), None);
            }
            _ => {}
        }
    }
    stamps.contains(&0)
}

const MIX: Cluster =
    Cluster { workload: "file-mix", pace: "interval = 0.5", duration: 60, ..Cluster::USUAL };

/// For each successful `call` in a run of one client, what is broken once `tamper` has changed its result.
fn broken_by_each(call: &str, tamper: impl Fn(&mut u64, &mut [Option<u64>]) -> bool) -> Vec<bool> {
    let outcome = Cluster { clients: 1, ..MIX }.run(&[]);
    let mut is_wanted = false;
    let results = (0..outcome.history.len()).filter_map(|index| {
        if let What::FileBegin(begun) = &outcome.history[index].what {
            is_wanted = begun.name == call;
        }
        matches!(outcome.history[index].what, What::FileEnd { .. } if is_wanted).then_some(())?;
        let mut history = outcome.history.clone();
        let What::FileEnd { bytes, cells, .. } = &mut history[index].what else { return None };
        tamper(bytes, cells).then(|| !check(&outcome.scenario.topology, &history).is_empty())
    });
    results.collect()
}

#[test]
fn a_read_that_gives_zeros_or_damage_for_a_written_cell() {
    for wrong in [Some(0), None] {
        let caught = broken_by_each("read", |_, cells| {
            cells.iter_mut().find(|cell| **cell != Some(0)).map(|cell| *cell = wrong).is_some()
        });
        assert!(caught.len() > 20 && caught.iter().all(|&it| it), "{caught:?}");
    }
}

#[test]
fn a_size_that_is_a_cell_off() {
    for change in [CELL_SIZE as i64, -(CELL_SIZE as i64)] {
        let caught = broken_by_each("size", |bytes, _| {
            bytes.checked_add_signed(change).map(|wrong| *bytes = wrong).is_some()
        });
        assert!(caught.len() > 20 && caught.iter().all(|&it| it), "{caught:?}");
    }
}
