// SPDX-License-Identifier: GPL-2.0

//! Leaving a failed router in seconds, and leaving a slow one alone.

use super::{
    bench::{drop_rule, events, Bench, Node, TARGET},
    lab::{assert_between, in_checkout, Cluster, Outcome},
    network::{node, ping, table},
};
use libcfs::host::{Link, Machine};
use lustre_lab::{event::What, scenario::Scenario};
use std::path::Path;

const WRITER: Cluster = Cluster {
    clients: 1,
    routers: 2,
    workload: "private-write",
    pace: "kib = 64, interval = 0.25",
    duration: 150,
    ..Cluster::USUAL
};

const FAILURES: [&str; 3] = [
    "at = 5, kind = 'partition', node = 'router0'",
    "at = 5, kind = 'link-down', node = 'router0', net = 'tcp', carrier = false",
    "at = 5, kind = 'link-down', node = 'router0', net = 'tcp'",
];

fn suspicions(outcome: &Outcome) -> Vec<f64> {
    outcome.times(|what| matches!(what, What::Suspicion { is_suspect: true, .. }))
}

#[test]
fn each_failure_of_a_router_stalls_a_writer_for_under_3_s() {
    let files = std::fs::read_dir(in_checkout("tests/scenarios/failover")).unwrap();
    let files: Vec<_> = files.map(|file| file.unwrap().path()).collect();
    assert_eq!(files.len(), 6);
    for (file, seed) in files.iter().flat_map(|file| (0..5).map(move |seed| (file, seed))) {
        let report = Outcome::of(Scenario::load(file).unwrap(), seed).report;
        let is_quick = report.longest_stall < 3.0 && report.timeouts == 0;
        assert!(report.passed && is_quick, "{}: {report}", file.display());
    }
}

#[test]
fn without_fast_failover_it_takes_the_rpc_timeout_and_more() {
    for failure in FAILURES {
        let outcome = Cluster { options: "'lnet fast_failover=0'", ..WRITER }.run(&[failure]);
        assert_between(11.0, outcome.report.longest_stall, 145.0);
        assert!(suspicions(&outcome).is_empty());
    }
}

/// Each of the two clients and the server may have to find out for itself.
#[test]
fn asts_and_cancels_move_too() {
    for failure in FAILURES {
        let sharers = Cluster { clients: 6, routers: 3, pace: "interval = 0.3", ..Cluster::USUAL };
        let report = Cluster { duration: 130, ..sharers }.run(&[failure]).report;
        assert_eq!((report.timeouts, report.evictions.len()), (0, 0));
        assert_between(0.0, report.longest_stall, 4.7);
    }
}

#[test]
fn the_last_good_router_is_found_although_it_was_suspect_itself() {
    let outcome = WRITER.run(&[
        "at = 5, for = 3, kind = 'partition', node = 'router0'",
        "at = 13, kind = 'partition', node = 'router1'",
    ]);
    assert_eq!(outcome.report.timeouts, 0);
    assert_between(1.0, outcome.report.longest_stall, 3.0);
}

#[test]
fn what_a_frozen_router_delivers_late_undoes_nothing() {
    for (workload, moment) in
        ["shared-write", "create"].into_iter().flat_map(|it| [(it, 5.0), (it, 5.013)])
    {
        let cluster =
            Cluster { clients: 4, workload, pace: "interval = 0.01", duration: 30, ..WRITER };
        let outcome =
            cluster.run(&[&format!("at = {moment}, for = 8, kind = 'freeze', node = 'router0'")]);
        assert!(outcome.report.resends > 0 && outcome.report.app_errors == 0);
        assert_between(1.0, outcome.report.longest_stall, 4.7);
        let trusted = outcome.times(|it| matches!(it, What::Suspicion { is_suspect: false, .. }));
        assert_eq!(trusted.len(), suspicions(&outcome).len());
    }
}

#[test]
fn a_starved_node_causes_no_eviction_no_flapping_and_few_resends() {
    for node in ["router0", "server0", "client0"] {
        let freeze = |at| format!("at = {at}, for = 3, kind = 'freeze', node = '{node}'");
        let faults: Vec<_> = (5..300).step_by(7).map(freeze).collect();
        let cluster =
            Cluster { routers: 2, pace: "interval = 0.2", duration: 300, ..Cluster::USUAL };
        let outcome = cluster.run(&faults.iter().map(|it| &**it).collect::<Vec<_>>());
        let report = &outcome.report;
        assert_eq!((report.evictions.len(), report.app_errors), (0, 0));
        // At most once for each of the three nodes that have routes, and each of their two routers.
        assert!(suspicions(&outcome).len() <= 6, "{node}: {:?}", suspicions(&outcome));
        assert!(report.resends * 100 < report.operations, "{node}: {} resends", report.resends);
    }
}

#[test]
fn ten_minutes_of_saturated_routers_evict_nobody_and_under_1_percent_is_resent() {
    let text = "duration = 600
        clients = { count = 40, net = 'tcp1' }
        routers = { count = 2, bandwidth = 0.5, options = ['lnet large_router_buffers=8'] }
        servers = { count = 2, store = 'memory' }
        workload = { kind = 'shared-write', kib = 64, interval = 0 }";
    let outcome = Outcome::of(Scenario::parse(Path::new("busy.toml"), text).unwrap(), 1);
    let report = &outcome.report;
    assert!(report.passed && report.evictions.is_empty() && report.app_errors == 0, "{report}");
    // An operation moves its data three times. Most of what the routers can carry goes on that, and
    // so it takes seconds where it would take milliseconds.
    assert_between(0.65, report.operations as f64 * 3.0 * 65536.0 / 600e6, 1.0);
    assert!(report.longest_stall > 10.0);
    // And it is at least four RPCs.
    assert!(report.resends * 100 < report.operations * 4, "{} resends", report.resends);
    assert!(suspicions(&outcome).len() < 10, "{:?}", suspicions(&outcome));
}

const SERVER: &str = "10.32.0.1@tcp1";

struct Routed {
    routers: [Machine; 2],
    server: Machine,
    clients: [Node; 2],
}

impl Routed {
    fn new(bench: &Bench, option: &str) -> Self {
        let routers = [1, 2].map(|number| {
            let wiring = ["lnet networks=tcp(eth0),tcp1(eth1)", "lnet forwarding=enabled", option];
            node(bench, &[&format!("10.16.1.{number}"), &format!("10.32.1.{number}")], &wiring)
        });
        let routes = "lnet routes=tcp1 10.16.1.[1-2]@tcp; tcp 10.32.1.[1-2]@tcp1";
        let server = bench.machine(&["10.32.0.1"], &[routes, "lnet networks=tcp1", option], "ost");
        let targets = [TARGET, "lustre-OST0001"];
        targets
            .iter()
            .for_each(|it| _ = server.write("/sys/fs/lustre/obdfilter/start", it).unwrap());
        let clients = [1, 2].map(|number| {
            let machine = bench.machine(
                &[&format!("10.16.2.{number}")],
                &[routes, option],
                "lustre_workload",
            );
            for (device, target) in ["a-osc", "b-osc"].iter().zip(targets) {
                let text = format!("{device} {target} {SERVER}");
                machine.write("/sys/fs/lustre/osc/start", &text).unwrap();
            }
            Node(machine)
        });
        bench.pass(1);
        Self { routers, server, clients }
    }

    fn messages_sent(&self) -> u64 {
        let all = self.clients.iter().map(|it| &it.0).chain(&self.routers).chain([&self.server]);
        all.map(|it| table(it, "stats").split(' ').nth(3).unwrap().parse::<u64>().unwrap()).sum()
    }
}

#[test]
fn an_idle_cluster_sends_no_more_than_without_fast_failover() {
    let [with, without] = ["lnet fast_failover=1", "lnet fast_failover=0"].map(|option| {
        let bench = Bench::new();
        let cluster = Routed::new(&bench, option);
        bench.pass(1800);
        cluster.messages_sent()
    });
    assert!(with > 500 && with <= without, "{with} and {without}");
}

#[test]
fn a_router_tells_those_who_have_lost_nothing_yet_of_its_silent_far_side() {
    let bench = Bench::new();
    let Routed { routers, clients: [busy, idle], .. } = Routed::new(&bench, "lnet fast_failover=1");
    routers[0].set_link(1, Link::Silent);
    (0..2).for_each(|_| _ = ping(&busy.0, &format!("{SERVER} 1")));
    bench.pass(3);
    let told = |news| events(&idle.0, news).into_iter().map(|it| it.1).collect::<Vec<_>>();
    assert_eq!(told("route."), ["route.suspect net=tcp1 gateway=10.16.1.1@tcp"]);
    assert!((0..4).all(|_| ping(&idle.0, &format!("{SERVER} 1")).is_ok()));
    routers[0].set_link(1, Link::Up);
    bench.pass(10);
    assert_eq!(told("route."), ["route.trusted net=tcp1 gateway=10.16.1.1@tcp"]);
}

#[test]
fn a_lost_reply_is_no_routers_fault_and_costs_at_most_20_s() {
    for opcode in ["LDLM_ENQUEUE", "OST_WRITE", "OST_SYNC"] {
        let bench = Bench::new();
        let Routed { server, clients: [client, _], .. } =
            Routed::new(&bench, "lnet fast_failover=1");
        bench.pass(100);
        drop_rule(&server, &format!("add 0 opcode={opcode} message=reply count=1"));
        let started = libcfs::time::now();
        client.write(0, 1, 7);
        client.sync().unwrap();
        assert_between(10.0, (libcfs::time::now() - started).as_secs_f64(), 20.0);
        assert_eq!(events(&client.0, "route."), []);
    }
}
