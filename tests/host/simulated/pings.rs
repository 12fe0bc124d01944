// SPDX-License-Identifier: GPL-2.0

//! The ping evictor at scale, shared pings, and doing without them.

use super::{
    bench::{drop_rule, events, get, has_logged, set, Bench, Node, Objects, OBJECT},
    lab::{assert_between, Cluster},
};
use libcfs::{
    host::Machine,
    module,
    time::{now, seconds, within},
};
use lustre_lab::event::What;
use osc::{Caching, Clients};
use ptlrpc::wire::ost::ObjectId;

/// The seconds that it takes to learn the sizes of the files of `count` clients that have died.
fn listing_time(count: u32, options: &[&str]) -> u64 {
    let bench = Bench::new();
    let (_server, lister) = (bench.server(options), bench.client(1, options));
    let writers = (1..=count).map(|number| {
        let address = std::net::Ipv4Addr::from_bits(0x0a10_1000 + number).to_string();
        let writer = Node(bench.machine(&[&address], options, "lustre_workload"));
        writer.0.write("/sys/fs/lustre/osc/start", "a-osc lustre-OST0000 10.16.0.1@tcp").unwrap();
        let object = ObjectId::numbered(number.into());
        writer.run(move |it| async move {
            it.write(object, 0, &super::bench::pages(1, 1)).await.unwrap()
        });
        writer
    });
    writers.collect::<Vec<_>>().iter().for_each(|writer| writer.0.crash());
    let started = now();
    lister.run(move |client| async move {
        for number in 1..=count {
            client.size(ObjectId::numbered(number.into())).await.unwrap();
        }
    });
    (now() - started).as_secs()
}

#[test]
fn two_thousand_dead_lock_holders_cost_one_eviction_period() {
    assert_between(140.0, listing_time(2000, &["osc writeback_delay=600"]) as f64, 151.0);
    // With the ping evictor out of the way, each costs a lock callback timer.
    assert_eq!(listing_time(50, &["obdclass timeout=86400"]), 50 * 100);
}

#[test]
fn the_ping_service_takes_one_ping_for_all_servers() {
    let pings = |options| {
        let cluster = Cluster {
            clients: 20,
            servers: "count = 100, store = 'memory'",
            workload: "idle",
            options,
            duration: 210,
            ..Cluster::USUAL
        };
        let outcome = cluster.run(&[]);
        assert_eq!(outcome.evictions(), []);
        outcome.report.pings
    };
    assert_eq!((pings(""), pings("'ptlrpc ping_service=0'")), (20 * 8, 20 * 8 * 100));
}

/// Two servers with `count` targets each, and a client of all. `a-osc` is on the first.
fn two_servers(bench: &Bench, count: usize, options: &[&str]) -> ([Machine; 2], Node) {
    let client = Node(bench.machine(&["10.16.2.1"], options, "lustre_workload"));
    let mut names = ('a'..).zip(0..);
    let servers = ["10.16.0.1", "10.16.0.2"].map(|address| {
        let server = bench.machine(&[address], &[], "ost");
        for (letter, index) in names.by_ref().take(count) {
            set(&server, "obdfilter.start", &format!("lustre-OST000{index}")).unwrap();
            set(
                &client.0,
                "osc.start",
                &format!("{letter}-osc lustre-OST000{index} {address}@tcp"),
            )
            .unwrap();
        }
        server
    });
    bench.pass(1);
    (servers, client)
}

#[test]
fn without_the_service_one_ping_covers_all_targets_on_a_server() {
    let bench = Bench::new();
    let (_servers, client) = two_servers(&bench, 4, &["ptlrpc ping_service=0"]);
    bench.pass(260);
    assert_eq!(get(&client.0, "pings_sent"), "20");
    client.read(0, 1);
    assert_eq!(events(&client.0, "import.connected").len(), 8);
}

#[test]
fn another_servers_answer_does_not_renew_the_window_of_a_target_that_is_cut_off() {
    let bench = Bench::new();
    let (servers, client) = two_servers(&bench, 1, &[]);
    let can_read = |device: &'static str| {
        client.run(move |_| async move {
            let client = module::find::<Clients>().unwrap().find(device).unwrap();
            within(seconds(1), client.read(OBJECT, 0, 1, Caching::Buffered)).await.is_ok()
        })
    };
    assert!(can_read("a-osc") && can_read("b-osc"));
    servers[0].set_isolated(true);
    bench.pass(151);
    assert!(!can_read("a-osc") && can_read("b-osc"));
}

#[test]
fn a_shared_ping_that_a_target_does_not_confirm_uncovers_the_eviction() {
    let bench = Bench::new();
    let (servers, client) = two_servers(&bench, 1, &[]);
    set(&servers[1], "obdfilter.lustre-OST0001.evict_client", "nid:10.16.2.1@tcp").unwrap();
    bench.pass(28);
    assert!(has_logged(&client.0, "This client was evicted by lustre-OST0001"));
}

#[test]
fn a_window_that_has_run_out_is_opened_only_by_a_reconnect() {
    let bench = Bench::new();
    let (server, client) = (bench.server(&[]), bench.client(1, &[]));
    client.read(0, 1);
    bench.pass(20);
    drop_rule(&server, "add 0 opcode=OST_CONNECT");
    set(&client.0, "timeout", "8").unwrap();
    let read = |it: osc::Client| async move {
        within(seconds(60), it.read(OBJECT, 0, 1, Caching::Buffered)).await.is_ok()
    };
    assert!(!client.run(read));
    drop_rule(&server, "del 0");
    assert!(client.run(read));
}

const PINGLESS: Cluster = Cluster {
    clients: 3,
    routers: 2,
    nets: Some(["gni", "o2ib"]),
    options: "'ptlrpc suppress_pings=1'",
    workload: "idle",
    duration: 1200,
    ..Cluster::USUAL
};

#[test]
fn pings_stop_on_a_fabric_and_only_there_and_only_for_a_target_that_remembers() {
    for quiet in [PINGLESS, Cluster { routers: 0, nets: Some(["gni"; 2]), ..PINGLESS }] {
        let outcome = quiet.run(&[]);
        assert_eq!((outcome.report.pings, outcome.evictions()), (0, vec![]));
    }
    let forgetful = Cluster { servers: "count = 1, store = 'memory'", ..PINGLESS };
    for pinging in
        [Cluster { nets: None, ..PINGLESS }, Cluster { options: "", ..PINGLESS }, forgetful]
    {
        assert!(pinging.run(&[]).report.pings >= 3 * 47);
    }
}

#[test]
fn a_client_that_is_reported_dead_is_evicted_at_once_and_its_next_boot_is_not() {
    for cluster in [
        PINGLESS,
        Cluster { options: "", ..PINGLESS },
        Cluster { routers: 0, nets: Some(["gni"; 2]), ..PINGLESS },
    ] {
        let outcome = cluster.run(&["at = 100, for = 1, kind = 'crash', node = 'client1'"]);
        assert_eq!(outcome.evictions(), [("client1", "node-down")]);
        assert_between(100.0, outcome.report.evictions[0].at, 101.1);
    }
}

#[test]
fn a_death_that_the_server_could_not_be_told_of_reaches_it_later() {
    let faults = [
        "at = 90, for = 200, kind = 'partition', node = 'server0'",
        "at = 100, for = 5, kind = 'crash', node = 'client1'",
    ];
    let outcome = PINGLESS.run(&faults);
    assert_eq!(outcome.evictions(), [("client1", "node-down")]);
    assert_between(290.0, outcome.report.evictions[0].at, 290.0 + 120.0);
}

#[test]
fn a_client_without_pings_still_asks_whether_its_changes_are_committed() {
    let (bench, options) = (Bench::new(), ["lnet networks=gni", "ptlrpc suppress_pings=1"]);
    let _server = bench.durable_server(&options);
    let client = Node(bench.machine(&["10.16.2.1"], &options, "lustre_workload"));
    set(&client.0, "osc.start", "a-osc lustre-OST0000 1@gni").unwrap();
    client.write(0, 1, 1);
    let pings_after = |seconds| {
        bench.pass(seconds);
        let stats = get(&client.0, "osc.a-osc.stats").to_lowercase();
        stats.lines().find(|line| line.starts_with("obd_ping")).map(String::from)
    };
    let until_committed = pings_after(60);
    assert!(until_committed.is_some());
    assert_eq!(pings_after(600), until_committed);
}

#[test]
fn a_client_without_pings_is_told_of_a_restart_and_of_its_eviction() {
    let outcome = PINGLESS.run(&["at = 400, for = 20, kind = 'crash', node = 'server0'"]);
    assert_between(
        420.0,
        outcome.times(|what| matches!(what, What::RecoveryOver { .. }))[0],
        430.0,
    );
    assert_eq!((outcome.report.pings, outcome.evictions()), (0, vec![]));

    let cluster = Cluster {
        clients: 2,
        workload: "shared-write",
        pace: "interval = 1000",
        duration: 990,
        ..PINGLESS
    };
    let outcome = cluster.run(&["at = 400, for = 300, kind = 'partition', node = 'client0'"]);
    assert_eq!(outcome.evictions(), [("client0", "lock-callback-timeout")]);
    assert_between(
        700.0,
        outcome.times(|what| matches!(what, What::ImportEvicted { .. }))[0],
        900.0,
    );
}
