// SPDX-License-Identifier: GPL-2.0

//! The figures of Horn's paper, and the faults that Lustre's routers and gni driver have had. The
//! paper's timings are those without `fast_failover`.

use super::{
    bench::{events, has_logged, Bench},
    lab::{assert_between, Cluster},
    network::{attach, nid, node, numbered, outcome, ping, table, AIM},
};
use libcfs::{
    error::code::*,
    host::{Link, Machine},
    module,
    time::{now, Instant},
};
use lnet::{Event, Lnet, Memory, Put, Sink};
use lustre_lab::event::What;

const CONTROL: &str = "/sys/fs/kgnilnd/control";
const ROUTER: &str = "257@gni";
const AS_IN_THE_PAPER: &str = "lnet fast_failover=0";

/// A router between `gni`, where it is node 257, and two nets of servers.
fn router(bench: &Bench, options: &[&str]) -> Machine {
    let wiring = [
        "lnet networks=gni(eth0),tcp(eth1),tcp1(eth2)",
        "lnet forwarding=enabled",
        AS_IN_THE_PAPER,
    ];
    node(bench, &["10.16.1.1", "10.32.1.1", "10.48.1.1"], &[&wiring, options].concat())
}

fn client(bench: &Bench, number: u8, options: &[&str]) -> Machine {
    let wiring = ["lnet networks=gni", "lnet routes=tcp[0-1] 1 257@gni", AS_IN_THE_PAPER];
    node(bench, &[&format!("10.16.0.{number}")], &[&wiring, options].concat())
}

fn server(bench: &Bench, net: u8) -> Machine {
    let subnet = 32 + 16 * net;
    let (networks, routes) =
        (format!("lnet networks=tcp{net}"), format!("lnet routes=gni 1 10.{subnet}.1.1@tcp{net}"));
    node(bench, &[&format!("10.{subnet}.0.1")], &[&networks, &routes, AS_IN_THE_PAPER])
}

fn send(machine: &Machine, to: &str, len: usize) {
    let put = || Put { from: None, via: None, to: nid(to), aim: AIM, payload: numbered(len).1 };
    machine.enter(|| Lnet::put(&module::find().unwrap(), put(), None).unwrap());
}

fn seconds_since(start: Instant) -> f64 {
    (now() - start).as_secs_f64()
}

#[test]
fn a_silent_far_interface_is_down_after_110_s_and_the_router_keeps_serving_its_other_net() {
    let bench = Bench::new();
    let (router, client, _servers) =
        (router(&bench, &[]), client(&bench, 1, &[]), [0, 1].map(|net| server(&bench, net)));
    // The last that it hears there is the ping at 60 s.
    bench.pass(61);
    router.set_link(2, Link::Silent);
    bench.pass(200);
    let [(marked, which)] = &events(&router, "interface.down")[..] else {
        panic!("not exactly one")
    };
    assert_eq!(which, "interface.down nid=10.48.1.1@tcp1");
    assert_between(110.0, marked - 60.0, 110.1);
    let [(known, which)] = &events(&client, "route.down")[..] else { panic!("not exactly one") };
    assert_eq!(which, "route.down net=tcp1 gateway=257@gni");
    assert_between(*marked, *known, 60.0 + 170.0);
    assert!(ping(&client, "10.32.0.1@tcp").is_ok());
    assert_eq!(ping(&client, "10.48.0.1@tcp1"), Err(EHOSTUNREACH));

    // The server's next ping to its dead router is the first traffic.
    router.set_link(2, Link::Up);
    bench.pass(61);
    assert!(ping(&client, "10.48.0.1@tcp1").is_ok());
}

#[test]
fn a_lost_carrier_is_known_at_once_unless_the_peer_is_told_not_to_care() {
    let bench = Bench::new();
    let router = router(&bench, &[]);
    let clients =
        [client(&bench, 1, &[]), client(&bench, 2, &["lnet avoid_asym_router_failure=0"])];
    bench.pass(1);
    router.set_link(1, Link::NoCarrier);
    bench.pass(1);
    assert_eq!(
        clients.each_ref().map(|client| events(client, "route.down net=tcp ").len()),
        [1, 0]
    );
    router.set_link(1, Link::Up);
    bench.pass(1);
    assert_eq!(events(&clients[0], "route.up net=tcp ").len(), 1);
}

#[test]
fn clients_resume_sooner_after_a_quiesce_with_fast_reconn() {
    let delay = |options| {
        let cluster = Cluster {
            routers: 2,
            nets: Some(["gni", "o2ib"]),
            options,
            workload: "private-write",
            ..Cluster::USUAL
        };
        let outcome = cluster.run(&["at = 20, for = 140, kind = 'quiesce'"]);
        assert_eq!((outcome.evictions(), outcome.report.app_errors), (vec![], 0));
        let resumed = outcome.times(|what| matches!(what, What::OperationEnd { .. }));
        resumed.into_iter().find(|&time| time > 20.1).unwrap() - 160.0
    };
    assert_between(0.0, delay("'kgnilnd fast_reconn=1', 'lnet fast_failover=0'"), 2.0);
    // Until the next ping to a dead router.
    assert_between(10.0, delay("'kgnilnd fast_reconnect=0', 'lnet fast_failover=0'"), 60.0);
}

#[test]
fn a_short_quiesce_holds_messages_and_loses_none() {
    let bench = Bench::new();
    let (router, client) = (router(&bench, &[]), client(&bench, 1, &[]));
    bench.pass(1);
    let inbox = attach(&router, None, Memory::sink(Sink::Bytes(10)));
    client.write(CONTROL, "quiesce\r\n").unwrap();
    assert!(has_logged(&client, "LNet: Quiesce start: hardware quiesce"));
    send(&client, ROUTER, 10);
    bench.pass(15);
    client.write(CONTROL, "Resume").unwrap();
    assert!(has_logged(&client, "LNet: Quiesce complete: hardware quiesce"));
    let Ok(Event::Put(arrival)) = outcome(&router, |_| Ok(inbox)) else { panic!("it was lost") };
    assert_between(16.0, (arrival.at - Instant::default()).as_secs_f64(), 16.1);
}

#[test]
fn a_node_down_event_takes_a_router_out_at_once_and_a_bad_event_does_nothing() {
    let bench = Bench::new();
    let (_router, client) = (router(&bench, &[]), client(&bench, 1, &[]));
    bench.pass(1);
    for bad in ["node-down 257 x", "node-down", "quiesce now", ""] {
        assert_eq!(client.write(CONTROL, bad), Err(EINVAL));
    }
    assert_eq!(client.read(CONTROL).unwrap(), "running nodes_down=0\n");
    client.write(CONTROL, "node-down 9 257").unwrap();
    assert_eq!(events(&client, "route.down").len(), 2);
    client.write(CONTROL, "node-up 257").unwrap();
    bench.pass(62);
    assert_eq!(events(&client, "route.up").len(), 2);
}

/// The longest that a server takes to ping a live client, while it keeps sending to a dead one.
fn slowest_ping_beside_a_dead_client(options: &[&str]) -> f64 {
    let bench = Bench::new();
    let (_router, server) = (router(&bench, options), server(&bench, 0));
    let [dead, _live] = [1, 2].map(|number| client(&bench, number, &[]));
    bench.pass(1);
    dead.crash();
    bench.pass(70);
    let round = |_| {
        (0..40).for_each(|_| send(&server, "1@gni", 100));
        let started = now();
        ping(&server, "2@gni 100").unwrap();
        let took = seconds_since(started);
        bench.pass(1);
        took
    };
    (0..200).map(round).fold(0.0, f64::max)
}

#[test]
fn with_peer_health_traffic_for_a_dead_client_does_not_starve_a_live_one() {
    assert_between(0.0, slowest_ping_beside_a_dead_client(&["kgnilnd peer_health=1"]), 0.01);
    assert_between(2.0, slowest_ping_beside_a_dead_client(&["kgnilnd peer_health=0"]), 60.0);
}

#[test]
fn a_peer_that_was_dead_is_used_again_when_it_is_back() {
    let bench = Bench::new();
    let (_router, server) = (router(&bench, &["kgnilnd peer_health=1"]), server(&bench, 0));
    let _keeps_the_interface_up = client(&bench, 2, &[]);
    // It pings no router, so only the router's own attempts can find it.
    let quiet = node(&bench, &["10.16.0.1"], &["lnet networks=gni"]);
    let inbox = attach(&quiet, None, Memory::sink(Sink::Bytes(10)));
    for isolated in [true, false] {
        quiet.set_isolated(isolated);
        for _ in 0..100 {
            send(&server, "1@gni", 10);
            bench.pass(1);
        }
    }
    assert!(matches!(outcome(&quiet, |_| Ok(inbox)), Ok(Event::Put(_))));
}

#[test]
fn a_route_of_two_hops_carries_traffic_both_ways() {
    let bench = Bench::new();
    let forwarding = "lnet forwarding=enabled";
    let _routers = [
        node(
            &bench,
            &["10.16.1.1", "10.32.1.1"],
            &[forwarding, "lnet networks=gni(eth0),o2ib(eth1)", "lnet routes=tcp 10.32.1.2@o2ib"],
        ),
        node(
            &bench,
            &["10.32.1.2", "10.48.1.2"],
            &[forwarding, "lnet networks=o2ib(eth0),tcp(eth1)", "lnet routes=gni 10.32.1.1@o2ib"],
        ),
    ];
    let near = node(&bench, &["10.16.0.1"], &["lnet networks=gni", "lnet routes=tcp 2 257@gni"]);
    let far = node(
        &bench,
        &["10.48.0.1"],
        &["lnet ip2nets=o2ib 10.32.*.*; tcp 10.48.0.[1-9/2]", "lnet routes=gni 2 10.48.1.2"],
    );
    bench.pass(300);
    assert!(ping(&near, "10.48.0.1@tcp").is_ok() && ping(&far, "1@gni").is_ok());
}

#[test]
fn the_switches_of_the_router_pinger_have_their_effect() {
    let down_after = |options: &[&str]| {
        let bench = Bench::new();
        let (router, client) = (
            router(&bench, &[]),
            client(&bench, 1, &[&["kgnilnd timeout=3600"], options].concat()),
        );
        let is_down = || table(&client, "routers").contains(" down ");
        if is_down() {
            bench.pass(1);
            return (!is_down()).then_some(0);
        }
        bench.pass(1);
        router.crash();
        (1..200).find(|_| {
            bench.pass(1);
            is_down()
        })
    };
    assert_eq!(down_after(&[]), Some(109));
    assert_eq!(down_after(&["lnet check_routers_before_use=1"]), Some(0));
    assert_eq!(down_after(&["lnet alive_router_check_interval=10"]), Some(59));
    assert_eq!(
        down_after(&["lnet alive_router_check_interval=10", "lnet live_router_check_interval=20"]),
        Some(69)
    );
    assert_eq!(down_after(&["lnet live_router_check_interval=0"]), None);
}

#[test]
fn without_auto_down_a_drivers_word_alone_takes_no_router_out() {
    let bench = Bench::new();
    let (_router, client) = (router(&bench, &[]), client(&bench, 1, &["lnet auto_down=0"]));
    bench.pass(1);
    client.write(CONTROL, "node-down 257").unwrap();
    bench.pass(30);
    assert_eq!(events(&client, "route.down").len(), 0);
}

/// LU-18444.
#[test]
fn routers_are_not_blamed_for_clients_that_have_died() {
    let cluster =
        Cluster { clients: 40, routers: 2, nets: Some(["gni", "o2ib"]), ..Cluster::USUAL };
    let outcome =
        cluster.run(&["at = 10, kind = 'crash', node = 'client[1-38]', reported = false"]);
    assert_eq!(outcome.times(|what| matches!(what, What::Route { .. })).len(), 0);
}

/// LU-17854.
#[test]
fn a_router_forwards_to_a_live_peer_however_late() {
    let bench = Bench::new();
    let patient = ["kgnilnd timeout=1000", "lnet live_router_check_interval=0"];
    let (router, server, client) =
        (router(&bench, &patient), server(&bench, 0), client(&bench, 1, &patient));
    bench.pass(1);
    let inbox = attach(&client, None, Memory::sink(Sink::Bytes(10)));
    router.write(CONTROL, "quiesce").unwrap();
    send(&server, "1@gni", 10);
    bench.pass(700);
    router.write(CONTROL, "resume").unwrap();
    assert!(matches!(outcome(&client, |_| Ok(inbox)), Ok(Event::Put(_))));
}

/// LU-10931.
#[test]
fn a_get_that_times_out_while_it_is_being_sent_ends_its_wait_and_leaks_nothing() {
    let bench = Bench::new();
    let (_router, client) = (router(&bench, &[]), client(&bench, 1, &[]));
    bench.pass(1);
    client.write(CONTROL, "quiesce").unwrap();
    let started = now();
    assert_eq!((ping(&client, "257@gni 3"), seconds_since(started)), (Err(ETIMEDOUT), 3.0));
    client.write(CONTROL, "resume").unwrap();
    assert!(ping(&client, ROUTER).is_ok());
    client.write("/sys/kernel/debug/lnet/network", "down").unwrap();
    assert_eq!(events(&client, "left")[0].1, "left credits=0 buffers=0 descriptors=0 messages=0");
}

#[test]
fn bulk_that_its_sender_has_given_up_does_not_pile_up_for_a_stalled_peer() {
    let bench = Bench::new();
    let (_router, client) = (router(&bench, &[]), client(&bench, 1, &[]));
    bench.pass(1);
    client.write(CONTROL, "quiesce").unwrap();
    client.enter(|| {
        let put = || Put {
            from: None,
            via: None,
            to: nid(ROUTER),
            aim: AIM,
            payload: numbered(1 << 20).1,
        };
        (0..50).for_each(|_| drop(Lnet::put_with_ack(&module::find().unwrap(), put()).unwrap()));
    });
    assert!(client.read("/sys/kernel/debug/libcfs/census").unwrap().contains(" pages=256 "));
}

/// LU-8429.
#[test]
fn with_to_reconn_disable_a_peer_that_timed_out_is_left_alone_until_it_calls() {
    let bench = Bench::new();
    let router = router(&bench, &["kgnilnd to_reconn_disable=1"]);
    let quiet = node(&bench, &["10.16.0.1"], &["lnet networks=gni"]);
    ping(&router, "1@gni").unwrap();
    quiet.set_isolated(true);
    bench.pass(70);
    quiet.set_isolated(false);
    bench.pass(200);
    assert_eq!(ping(&router, "1@gni"), Err(EHOSTUNREACH));
    assert!(ping(&quiet, ROUTER).is_ok() && ping(&router, "1@gni").is_ok());
}

#[test]
fn a_peer_timeout_below_what_the_connections_allow_is_refused() {
    let bench = Bench::new();
    let machine = bench.machine(
        &["10.16.0.1"],
        &["kgnilnd peer_health=1", "kgnilnd peer_timeout=66"],
        "lnet",
    );
    assert_eq!(machine.modprobe("kgnilnd"), Err(EINVAL));
    assert!(has_logged(&machine, "peer_timeout: 66 is refused: `timeout` makes 67 the least"));
}
