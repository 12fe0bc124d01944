// SPDX-License-Identifier: GPL-2.0

//! Slow servers and slow clients, the scheduler, and failover.

use super::{
    bench::{
        delay, drop_rule, events, get, has_logged, pages, set, Bench, Node, Objects, OBJECT,
        SERVER, TARGET,
    },
    lab::{assert_between, Cluster},
};
use libcfs::{error::code::EINVAL, host::Link, time::now};
use lustre_lab::event::What;
use osc::Caching;

const FIXED: &str = "'ptlrpc at_max=0'";
const RECOMMENDED: &str =
    "'ptlrpc at_min=40 at_max=400 ldlm_enqueue_min=260', 'obdclass timeout=300'";

#[test]
fn a_server_that_takes_twenty_times_its_first_estimate_causes_no_timeout() {
    let slow = ["at = 10, kind = 'slow', node = 'server0', delay = 200"];
    for workload in ["private-write", "shared-write"] {
        let cluster = Cluster { workload, duration: 3000, ..Cluster::USUAL };
        let report = cluster.run(&slow).report;
        assert_eq!((report.timeouts, report.evictions.len(), report.app_errors), (0, 0, 0));
        assert!(report.longest_stall > 600.0);
        assert!(Cluster { options: FIXED, ..cluster }.try_run(&slow).report.timeouts > 10);
    }
}

#[test]
fn the_death_of_a_lightly_loaded_server_is_noticed_within_twenty_seconds() {
    let noticed_after = |options| {
        let cluster = Cluster { clients: 1, workload: "private-write", options, ..Cluster::USUAL };
        let outcome = cluster.run(&["at = 11, kind = 'crash', node = 'server0'"]);
        let unanswered =
            *outcome.times(|what| matches!(what, What::OperationBegin)).last().unwrap();
        outcome.times(|what| matches!(what, What::ImportLost { .. }))[0] - unanswered
    };
    assert_between(16.0, noticed_after(""), 16.1);
    assert!(noticed_after(FIXED) > 40.0);
}

#[test]
fn two_hundred_clients_lose_two_in_a_hundred_messages_for_half_an_hour_at_no_cost() {
    let cluster = Cluster { clients: 200, options: RECOMMENDED, duration: 1800, ..Cluster::USUAL };
    let lossy = ["at = 0, kind = 'drop', rate = 0.02"];
    let report = cluster.run(&lossy).report;
    assert_eq!((report.evictions.len(), report.app_errors), (0, 0));
    assert!(report.faults[0].hits > 2000, "{report}");
    let options = format!("{RECOMMENDED}, 'ptlrpc ldlm_resend=0'").leak();
    assert!(Cluster { options, duration: 600, ..cluster }.run(&lossy).report.evictions.len() > 10);
}

#[test]
fn a_client_that_is_slow_to_answer_callbacks_gains_time_by_early_replies() {
    let slow = ["at = 10, kind = 'slow', node = 'client0', delay = 150"];
    let outcome = Cluster::USUAL.run(&slow);
    assert_eq!((outcome.evictions(), outcome.report.timeouts), (vec![], 0));
    let fixed = Cluster { options: FIXED, ..Cluster::USUAL }.run(&slow);
    assert_eq!(fixed.evictions()[0], ("client0", "lock-callback-timeout"));
}

fn start_reading(client: &Node, count: u64) -> Vec<libcfs::task::Scope> {
    let read = |page| {
        client.start(move |it| async move { drop(it.read(OBJECT, page, 1, Caching::Direct).await) })
    };
    (0..count).map(read).collect()
}

/// LU-1239.
#[test]
fn while_every_handler_is_busy_early_replies_pings_and_connects_go_on() {
    let bench = Bench::new();
    let (server, client) = (bench.durable_server(&[]), bench.client(1, &[]));
    let other = bench.client(2, &[]);
    set(&server, "ost.OSS.ost.threads_max", "1").unwrap();
    server.drive().set_sync_time(libcfs::time::seconds(400));
    client.write(0, 1, 1);
    let syncing = client.start(|it| async move { it.sync(OBJECT).await.unwrap() });
    bench.pass(1);
    let queued = start_reading(&other, 1);
    bench.pass(160);
    assert!(get(&server, "ost.OSS.ost.nrs_policies").contains("queued: 1\n    active: 1"));
    assert!(has_logged(
        &server,
        "ost: This server is not able to keep up with request traffic (cpu-bound)."
    ));
    assert_eq!(events(&other.0, "rpc.timeout"), []);
    drop_rule(&server, "add 0 opcode=OBD_PING count=2");
    bench.pass(45);
    assert!(has_logged(&other.0, "Connection restored"));
    assert_eq!(events(&server, "export.evicted"), []);
    client.0.enter(|| drop(syncing));
    other.0.enter(|| drop(queued));
}

#[test]
fn io_under_a_lock_that_another_wants_leaves_the_queue() {
    let bench = Bench::new();
    let (server, holder, rival) = (bench.server(&[]), bench.client(1, &[]), bench.client(2, &[]));
    holder.write(0, 1, 1);
    delay(&server, "ost.OSS.ost_io", "300");
    bench.pass(20);
    assert_eq!(events(&server, "request.delayed").len(), 1);
    let started = now();
    rival.write(0, 1, 2);
    assert_eq!((now() - started).as_secs(), 0);
}

#[test]
fn the_delay_policy_takes_its_share_of_requests_and_refuses_nonsense() {
    let bench = Bench::new();
    let (server, client) = (bench.server(&[]), bench.client(1, &[]));
    delay(&server, "ost.OSS.ost_io", "2.5");
    set(&server, "ost.OSS.ost_io.nrs_delay_pct", "reg_delay_pct:25").unwrap();
    let readers = start_reading(&client, 400);
    bench.pass(5);
    client.0.enter(|| drop(readers));
    assert_between(70.0, events(&server, "request.delayed").len() as f64, 130.0);
    let refused = [
        ("delay_min", "3"),
        ("delay_max", "2"),
        ("delay_pct", "101"),
        ("delay_min", "-1"),
        ("delay_min", ""),
        ("policies", "tbf"),
    ];
    for (name, value) in refused {
        assert_eq!(set(&server, &format!("ost.OSS.ost_io.nrs_{name}"), value), Err(EINVAL));
    }
    assert_eq!(get(&server, "ost.OSS.ost_io.nrs_delay_min"), "reg_delay_min:2.500");
}

#[test]
fn a_long_wait_for_a_lock_does_not_lengthen_other_timeouts() {
    let bench = Bench::new();
    let (server, holder) = (bench.server(&[]), bench.client(1, &[]));
    let waiter = bench.client(2, &["osc callbacks=0"]);
    holder.write(0, 1, 1);
    holder.0.crash();
    let started = now();
    waiter.write(0, 1, 2);
    assert_eq!((now() - started).as_secs(), 100);
    drop_rule(&server, "add 0 opcode=OST_WRITE message=reply count=1");
    waiter.write(0, 1, 3);
    assert_eq!((now() - started).as_secs(), 100 + 16);
}

/// LU-10889.
#[test]
fn a_holder_whose_write_is_stuck_in_the_server_is_not_evicted_although_it_resends() {
    let (bench, options) = (Bench::new(), ["ptlrpc at_max=20", "ptlrpc ldlm_enqueue_min=40"]);
    let server = bench.durable_server(&options);
    let [first, holder] = [1, 2].map(|number| bench.client(number, &options));
    first.write(0, 1, 1);
    holder.write(0, 1, 2);
    // The holder's write builds on the first one's, so it is answered only after a commit.
    // Its two syncs outlast the timer, but not the 80 s to which I/O can extend that.
    server.drive().set_exact_sync_time(libcfs::time::seconds(32));
    let started = now();
    assert_eq!(first.read(0, 1), [2]);
    assert_between(64.0, (now() - started).as_secs_f64(), 64.1);
    assert!(!events(&holder.0, "rpc.timeout").is_empty());
    assert_eq!(events(&server, "export.evicted"), []);
}

/// LU-10958.
#[test]
fn a_first_copy_that_is_served_last_does_not_undo_a_later_write() {
    let (bench, options) = (Bench::new(), ["ptlrpc at_max=20"]);
    let (server, client) = (bench.server(&options), bench.client(1, &options));
    delay(&server, "ost.OSS.ost_io", "100");
    client.write(0, 1, 1);
    bench.pass(10);
    set(&server, "ost.OSS.ost_io.nrs_policies", "fifo").unwrap();
    client.sync().unwrap();
    client.write(0, 1, 2);
    bench.pass(100);
    assert_eq!(events(&server, "write.applied").len(), 2);
    assert_eq!(bench.client(2, &[]).read(0, 1), [2]);
}

#[test]
fn bulk_timeout_caps_a_transfer() {
    let (bench, options) = (Bench::new(), ["ptlrpc at_min=40", "obdclass bulk_timeout=7"]);
    let (server, client) = (bench.server(&options), bench.client(1, &options));
    delay(&server, "ost.OSS.ost_io", "1");
    let writing = client.start(|it| async move {
        it.write(OBJECT, 0, &pages(1, 3)).await.unwrap();
        it.sync(OBJECT).await.unwrap();
    });
    bench.0.run_for(std::time::Duration::from_millis(500));
    let started = now().as_nanos() as f64 / 1e9;
    client.0.set_isolated(true);
    bench.pass(30);
    assert_between(7.4, events(&server, "bulk.failed")[0].0 - started, 7.6);
    client.0.enter(|| drop(writing));
}

#[test]
fn the_last_good_nid_comes_first_and_a_host_without_the_target_costs_no_wait() {
    let bench = Bench::new();
    let (server, idle) = (bench.server(&[]), bench.machine(&["10.16.0.2"], &[], "ost"));
    let client = Node(bench.machine(&["10.16.2.1"], &[], "lustre_workload"));
    set(&client.0, "osc.start", &format!("a-osc {TARGET} 10.16.0.2@tcp:{SERVER}:10.16.0.3@tcp"))
        .unwrap();
    let started = now();
    client.write(0, 1, 1);
    assert_eq!((now() - started).as_secs(), 0);
    assert!(has_logged(&idle, "not available for connect") && has_logged(&client.0, "ENODEV"));

    let connects = || {
        let import = get(&client.0, "osc.a-osc.import");
        import
            .split("connects: ")
            .skip(1)
            .map(|rest| rest[..1].parse().unwrap())
            .collect::<Vec<u8>>()
    };
    drop_rule(&server, "add 0 opcode=OST_SYNC count=1");
    client.sync().unwrap();
    assert_eq!(connects(), [1, 2, 0]);
    drop_rule(&server, "add 1 opcode=OST_SYNC count=1");
    drop_rule(&server, "add 2 opcode=OST_CONNECT count=1");
    client.sync().unwrap();
    assert_eq!(connects(), [2, 4, 1]);
}

/// LU-5569.
#[test]
fn a_lost_ast_follows_its_client_to_another_nid_as_soon_as_that_reconnects() {
    // The write-back, its timeout, and a connect's. The AST's own timeout would be 100 s.
    assert_eq!(wait_for_an_ast_on_a_dead_link("lnet lnet_peer_discovery_disabled=1"), 5 + 16 + 10);
}

/// The link dies before the server has been told on it of the client's other NID.
#[test]
fn a_lost_ast_follows_its_client_to_another_rail_as_soon_as_that_is_heard() {
    assert_eq!(wait_for_an_ast_on_a_dead_link("lnet lnet_peer_discovery_disabled=0"), 5);
}

fn wait_for_an_ast_on_a_dead_link(discovery: &str) -> u64 {
    let (bench, nets) = (Bench::new(), ["lnet networks=tcp(eth0),tcp1(eth1)", discovery]);
    let server = bench.machine(
        &["10.16.0.1", "10.32.0.1"],
        &[nets[0], "ptlrpc at_min=60", "ptlrpc ldlm_enqueue_min=600"],
        "ost",
    );
    set(&server, "obdfilter.start", TARGET).unwrap();
    let (holder, rival) = (
        Node(bench.machine(&["10.16.2.1", "10.32.2.1"], &nets, "lustre_workload")),
        bench.client(2, &[]),
    );
    set(&holder.0, "osc.start", &format!("a-osc {TARGET} {SERVER},10.32.0.1@tcp1")).unwrap();
    holder.write(0, 1, 1);
    holder.0.set_link(0, Link::Silent);
    let started = now();
    assert_eq!(rival.read(0, 1), [1]);
    assert_eq!(events(&server, "export.evicted"), []);
    (now() - started).as_secs()
}
