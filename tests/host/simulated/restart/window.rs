// SPDX-License-Identifier: GPL-2.0

//! How long a recovery waits for absent clients, and what their absence costs.

use super::*;

/// What becomes of a client whose write follows that of one that never comes back.
fn built_on_an_absent_client(commit_on_sharing: &str) -> libcfs::error::Result {
    let bench = Bench::new();
    let (server, absent, present) =
        (bench.durable_server(LAZY), bench.client(1, &[]), bench.client(2, &[]));
    tune(&server, "commit_on_sharing", commit_on_sharing);
    absent.send(OBJECT, 0, 1);
    present.send(OBJECT, 1, 2);
    absent.0.crash();
    restart(&server);
    present.sync()
}

#[test]
fn commit_on_sharing_keeps_an_absent_client_from_costing_others_their_work() {
    assert_eq!(
        (built_on_an_absent_client("1"), built_on_an_absent_client("0")),
        (Ok(()), Err(EIO))
    );
}

/// LU-5079, LU-6084 and LU-16271.
#[test]
fn a_long_wait_for_an_absent_client_costs_the_others_no_timeout_then_or_later() {
    let bench = Bench::new();
    let (server, [absent, replaying, idle]) =
        (bench.durable_server(LAZY), [1, 2, 3].map(|number| bench.client(number, &[])));
    absent.send(OTHER, 0, 1);
    replaying.send(OBJECT, 0, 2);
    absent.0.crash();
    restart(&server);
    bench.pass(299);
    assert!(status(&server).starts_with("status: RECOVERING"));
    bench.pass(4);
    assert!(status(&server).contains("completed_clients: 2/3\nreplayed_requests: 1"));
    drop_rule(&server, "add 0 opcode=OST_WRITE message=reply count=1");
    assert_eq!([&replaying, &idle].map(|it| events(&it.0, "rpc.timeout").len()), [0, 0]);
    let started = now();
    replaying.send(OBJECT, 0, 3);
    assert_eq!((now() - started).as_secs(), 16);
    bench.pass(200);
    assert_eq!(events(&server, "export.evicted"), []);
}

/// The seconds that a recovery waits for a dead client, while another has something to replay.
fn window(client_options: &[&str], soft: &str, hard: &str) -> u64 {
    let bench = Bench::new();
    let (server, absent, present) =
        (bench.durable_server(LAZY), bench.client(1, &[]), bench.client(2, client_options));
    absent.send(OTHER, 0, 1);
    present.send(OBJECT, 0, 2);
    absent.0.crash();
    restart(&server);
    tune(&server, "recovery_time_soft", soft);
    tune(&server, "recovery_time_hard", hard);
    let started = now();
    assert_eq!((present.sync(), present.read(0, 1)), (Ok(()), vec![2]));
    (now() - started).as_secs()
}

/// LU-8826 is the last case.
#[test]
fn the_window_follows_the_timeouts_of_those_who_return_and_leaves_room_for_their_replays() {
    assert_eq!(window(&[], "100", "0"), 100);
    assert_eq!(window(&["ptlrpc at_min=100"], "100", "0"), 2 * (130 + 25));
    assert_eq!(window(&[], "400", "400"), 340);
}

#[test]
fn abort_recovery_evicts_those_who_have_not_finished_and_lets_new_clients_in() {
    let bench = Bench::new();
    let (server, absent, present) =
        (bench.durable_server(LAZY), bench.client(1, &[]), bench.client(2, &[]));
    absent.0.crash();
    restart(&server);
    let new = bench.client(3, &[]);
    assert!(has_logged(&server, "Denying connection for new client"));
    tune(&server, "abort_recovery", "1");
    let started = now();
    new.write(0, 1, 1);
    assert!(now() - started < seconds(2));
    assert_eq!((events(&server, "export.evicted").len(), present.read(0, 1)), (1, vec![1]));
}

#[test]
fn a_client_that_has_rebooted_is_not_waited_for() {
    let outcome = Cluster::USUAL.run(&[
        "at = 10, for = 10, kind = 'crash', node = 'server0'",
        "at = 11, for = 2, kind = 'crash', node = 'client0'",
    ]);
    assert_eq!(outcome.evictions(), [("client0", "node-down")]);
    assert_between(20.0, outcome.times(|what| matches!(what, What::RecoveryOver { .. }))[0], 25.0);
}
