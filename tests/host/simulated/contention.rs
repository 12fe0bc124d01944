// SPDX-License-Identifier: GPL-2.0

//! Adaptive I/O locks, and clients that take no callbacks.

use super::{
    bench::{events, get, set, Bench, Objects, OBJECT},
    lab::Cluster,
};
use lustre_lab::{
    checker::{check, Rule},
    event::What,
};

#[test]
fn a_thousand_clients_on_one_extent_are_three_times_faster_without_locks() {
    let operations = |options| {
        let pace = "interval = 0.2, sharers = 1000";
        Cluster { clients: 1000, pace, options, duration: 1, ..Cluster::USUAL }
            .run(&[])
            .report
            .operations
    };
    let (adaptive, locking) = (operations(""), operations("'osc contention_seconds=0'"));
    assert!(locking > 0 && adaptive >= 3 * locking, "{adaptive} against {locking}");
}

/// Twenty clients share an extent, until all but two are cut off for a while.
fn calming() -> super::lab::Outcome {
    let cluster = Cluster {
        clients: 20,
        pace: "interval = 1, sharers = 20",
        duration: 200,
        ..Cluster::USUAL
    };
    cluster.run(&["at = 20, for = 80, kind = 'partition', node = 'client[2-19]'"])
}

#[test]
fn locks_are_denied_under_contention_and_come_back_when_it_calms() {
    let outcome = calming();
    let is_client = |node| outcome.scenario.topology.name(node).starts_with("client");
    let grants = outcome
        .history
        .iter()
        .filter(|it| matches!(it.what, What::LockGranted(..)) && is_client(it.at.node));
    let grants: Vec<_> = grants.map(|it| it.at.time).collect();
    let denials = outcome.times(|what| matches!(what, What::LockDenied));
    let within = |times: &[f64], from, to| times.iter().any(|time| (from..to).contains(time));
    for (from, to, has_locks) in [(5.0, 45.0, false), (65.0, 100.0, true), (175.0, 200.0, false)] {
        assert_eq!(
            (within(&grants, from, to), within(&denials, from, to)),
            (has_locks, !has_locks),
            "from {from}"
        );
    }
    assert_eq!(outcome.report.app_errors, 0);
}

#[test]
fn the_checker_sees_a_lock_that_outlives_the_switch_in_either_direction() {
    for (is_clients, after) in [(true, 0.0), (false, 40.0)] {
        let mut outcome = calming();
        let topology = &outcome.scenario.topology;
        let is_client = |node| topology.name(node).starts_with("client");
        // The last release on one side before the other side's locks begin.
        let is_others = |it: &lustre_lab::event::Event| {
            matches!(it.what, What::LockGranted(..))
                && is_client(it.at.node) != is_clients
                && it.at.time > after
        };
        let switch = outcome.history.iter().position(is_others).unwrap();
        let is_release = |it: &lustre_lab::event::Event| {
            matches!(it.what, What::LockReleased(_)) && is_client(it.at.node) == is_clients
        };
        let release = outcome.history[..switch].iter().rposition(is_release).unwrap();
        let node = outcome.history.remove(release).at.node;
        let found = check(topology, &outcome.history);
        let is_across = |it: &&lustre_lab::checker::Violation| {
            it.node.starts_with("client") != is_clients && it.detail.contains(&topology.name(node))
        };
        assert_eq!(found.iter().find(is_across).map(|it| it.rule), Some(Rule::ExclusiveLocks));
    }
}

#[test]
fn a_write_without_a_lock_comes_after_the_dirty_pages_of_those_who_have_one() {
    let bench = Bench::new();
    let (server, clients) = (bench.server(&[]), [1, 2, 3].map(|number| bench.client(number, &[])));
    set(&server, "ldlm.namespaces.filter-lustre-OST0000_UUID.contended_locks", "1").unwrap();
    (1..).zip(&clients).for_each(|(byte, client)| client.write(0, 1, byte));
    assert_eq!(events(&clients[2].0, "lock.denied").len(), 1);
    clients.iter().for_each(|client| assert_eq!(client.read(0, 1), [3]));
}

#[test]
fn two_readers_without_callbacks_can_renew_their_lock_at_once() {
    let bench = Bench::new();
    let (_server, deaf, other) =
        (bench.server(&[]), bench.client(1, &["osc callbacks=0"]), bench.client(2, &[]));
    deaf.read(0, 1);
    other.write(0, 1, 2);
    let firsts = deaf.run(|client| async move {
        let reads = [(); 2].map(|()| client.read(OBJECT, 0, 1, osc::Caching::Buffered));
        let pages = libcfs::future::join_all(reads).unwrap().await;
        pages.into_iter().map(|it| it.map(|pages| pages[0].bytes()[0])).collect::<Vec<_>>()
    });
    assert_eq!(firsts, [Ok(2), Ok(2)]);
}

#[test]
fn a_client_without_callbacks_writes_through_and_revalidates_what_it_has_read() {
    let bench = Bench::new();
    let (server, deaf, other) =
        (bench.server(&[]), bench.client(1, &["osc callbacks=0"]), bench.client(2, &[]));
    let reads = || {
        get(&deaf.0, "osc.a-osc.stats")
            .lines()
            .find_map(|it| it.strip_prefix("ost_read")?.trim().chars().next())
    };
    deaf.write(0, 1, 1);
    assert_eq!(events(&server, "write.applied").len(), 1);
    assert_eq!((deaf.read(0, 1), deaf.read(0, 1), reads()), (vec![1], vec![1], Some('1')));

    deaf.0.set_isolated(true);
    other.write(0, 1, 2);
    assert_eq!(
        events(&server, "ast.sent").iter().filter(|it| it.1.contains("BL_CALLBACK")).count(),
        0
    );
    deaf.0.set_isolated(false);
    assert_eq!((deaf.read(0, 1), deaf.read(0, 1), reads()), (vec![2], vec![2], Some('2')));
    deaf.write(0, 1, 3);
    assert_eq!(deaf.read(0, 1), [3]);
}
