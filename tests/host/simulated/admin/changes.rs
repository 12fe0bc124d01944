// SPDX-License-Identifier: GPL-2.0

//! Nets, routes and routing, changed while LNet runs.

use super::*;
use libcfs::{error::code::ESHUTDOWN, module, task::block_on, time::Duration};
use lnet::{
    driver::{Interface, Role},
    wire::Aim,
    Event, Lnet, MatchEntry, Memory, Put, Sink,
};

#[test]
fn configure_takes_the_parameters_nets_only_with_all() {
    let bench = Bench::new();
    let machine = bench.machine(&["10.16.0.1"], &["lnet routes=tcp1 10.16.1.1@tcp"], "lnet");
    assert_refused(&machine, "net add -n tcp", "LNet is not up");
    let only_lo = "net:\n-     net type: lo\n      local NI(s):\n      -     nid: 0@lo\n            status: up\n";
    assert_eq!(run(&machine, "lnet configure; net show; route show"), only_lo);
    let all = run(&machine, "lnet unconfigure; lnet configure --all; net show; route show");
    assert!(all.contains("nid: 10.16.0.1@tcp\n") && all.contains("gateway: 10.16.1.1@tcp\n"));
    machine.modprobe("ptlrpc").unwrap();
    assert_refused(&machine, "lnet unconfigure", "another module is using LNet");
}

#[test]
fn config_on_load_brings_the_nets_up() {
    let bench = Bench::new();
    let machine = bench.machine(&["10.16.0.1"], &["lnet config_on_load=1"], "lnet");
    bench.pass(1);
    assert!(reaches(&machine, "10.16.0.1@tcp"));
    assert_leaves_nothing(&machine);
}

#[test]
fn a_ping_tells_who_answered_and_why_the_others_did_not() {
    let bench = Bench::new();
    let [near, _router, _far] = chain(&bench);
    let expected = "\
ping:
- primary nid: 10.32.0.1@tcp1
  Multi-Rail: true
  peer_ni:
  - nid: 10.32.0.1@tcp1
manage:
- ping:
  errno: -101
  descr: 'failed to ping 10.32.0.1@tcp2: Network is unreachable'
1 of 2 did not answer";
    assert_eq!(attempt(&near, "ping 10.32.0.1@tcp[1-2]").unwrap_err(), expected);
}

#[test]
fn a_refused_request_names_its_cause_and_changes_nothing() {
    let bench = Bench::new();
    let [near, _router, _far] = chain(&bench);
    let before = run(&near, "export");
    for (line, cause) in [
        ("net add -n tcp", "tcp exists"),
        ("net add -n tcp1", "there are routes to tcp1"),
        ("net add -n tcp2 -i eth9", "eth9 is missing"),
        ("net add -n tcp2 --credits 70000", "credits 70000 is refused"),
        ("net add --nid 10.9.9.9@tcp2", "no interface has the address"),
        ("net add -p tcp2\t10.*.*.*;tcp3(eth9)\t10.*.*.*", "eth9 is missing"),
        ("net del -n tcp -i eth1", "eth1 is not the interface of tcp"),
        ("route add -n tcp -g 10.16.1.1@tcp", "tcp is a local net"),
        ("route add -n tcp2 -g 10.16.1.1@tcp,10.32.1.1@tcp1", "not on a local net"),
        ("route add -n tcp2 -g 10.16.[1,0].1@tcp", "is this node"),
        ("route add -n tcp1 -g 10.16.1.[2,1]@tcp -p 4", "with another hop or priority"),
        ("route add -n tcp2 -g 10.16.1.1@tcp --hop 0", "hop 0 is refused"),
        ("route del -n tcp1 -g 10.16.1.[1-2]@tcp", "no route to tcp1 via 10.16.1.2@tcp"),
        ("set routing 2", "enable 2 is refused"),
        ("set large_buffers 9999999", "large 9999999 is refused"),
        ("set drop_asym_route 1", "drop_asym_route is always 0"),
        ("set health_sensitivity 1001", "expected 0 to 1000"),
        ("set discovery 2", "expected 0 or 1"),
        ("net add -n tcp2 -i eth0,eth9", "eth9 is missing"),
        ("net add -n kfi", "there is no driver"),
        ("peer del -k 10.16.0.9@tcp", "there is no peer 10.16.0.9@tcp"),
        ("route add -n tcp2 -g nowhere@tcp", "cannot look up the host nowhere"),
    ] {
        assert_refused(&near, line, cause);
        assert_eq!(run(&near, "export"), before, "{line}");
    }
}

#[test]
fn a_nets_tunables_govern_its_peers() {
    let bench = Bench::new();
    let first = node(&bench, &["10.16.0.1"], "net add -n tcp -c 3 -b 5");
    let _second = node(&bench, &["10.16.0.2"], "net add --nid 10.16.0.2@tcp");
    assert!(reaches(&first, "10.16.0.2@tcp"));
    assert_eq!(value(&first, "peer show -v", "available_tx_credits"), 3);
    assert_eq!(value(&first, "peer show -v 4", "available_rtr_credits"), 5);
}

#[test]
fn a_gateway_is_pinged_until_its_last_route_is_deleted() {
    let bench = Bench::new();
    let [near, _router, _far] = chain(&bench);
    let sent_in_five_minutes = || {
        run(&near, "stats reset");
        bench.pass(300);
        value(&near, "stats show", "send_count")
    };
    run(&near, "route add -n tcp2 -g 10.16.1.1@tcp; route del -n tcp1 -g 10.16.1.1@tcp");
    assert_eq!(sent_in_five_minutes(), 5);
    run(&near, "route del -n tcp2 -g 10.16.1.1@tcp");
    assert_eq!(sent_in_five_minutes(), 0);
}

#[test]
fn deleting_a_net_deletes_the_routes_through_it() {
    let bench = Bench::new();
    let [near, _router, _far] = chain(&bench);
    assert_eq!(run(&near, "net del -n tcp; route show"), "");
    run(&near, "net add -n tcp; route add -n tcp1 -g 10.16.1.1@tcp");
    assert!(reaches(&near, FAR));
}

#[test]
fn neighbours_learn_at_once_that_routing_is_switched() {
    let bench = Bench::new();
    let [near, router, _far] = chain(&bench);
    for (switch, state) in [(0, "state: down"), (1, "state: up")] {
        run(&router, &format!("set routing {switch}"));
        bench.pass(1);
        assert!(run(&near, "route show -v").contains(state));
        assert_eq!(reaches(&near, FAR), switch == 1);
    }
}

#[test]
fn silence_from_before_routing_began_does_not_count() {
    let bench = Bench::new();
    let machine = node(&bench, &["10.16.0.1"], "net add -n tcp");
    bench.pass(500);
    run(&machine, "set routing 1");
    bench.pass(100);
    assert!(!run(&machine, "net show").contains("down"));
    bench.pass(20);
    assert!(run(&machine, "net show").contains("down"));
    assert!(!run(&machine, "set routing 0; net show").contains("down"));
}

#[test]
fn a_pool_that_is_in_use_can_grow_and_shrink() {
    let bench = Bench::new();
    let [near, router, far] = chain(&bench);
    let large = || run(&router, "routing show").split_once("large:").unwrap().1.to_string();
    run(&router, "set large_buffers 2");
    far.set_isolated(true);
    flood(&near, FAR, 12);
    bench.pass(2);
    assert_eq!(value(&router, "stats show", "msgs_alloc"), 2);
    run(&router, "set large_buffers 5");
    bench.pass(2);
    assert_eq!(value(&router, "stats show", "msgs_alloc"), 5);
    run(&router, "set large_buffers 1");
    far.set_isolated(false);
    bench.pass(30);
    assert_eq!(value(&router, "stats show", "route_count"), 12);
    assert!(large().contains(" credits: 1\n"), "{}", large());
}

#[test]
fn a_routers_net_can_be_deleted_at_any_moment_of_a_transfer() {
    for (net, device) in [("tcp", "eth0"), ("tcp1", "eth1")] {
        for micros in (0..12).map(|step| 10 << step) {
            let bench = Bench::new();
            let [near, router, far] = chain(&bench);
            flood(&near, FAR, 10);
            flood(&far, "10.16.0.1@tcp", 10);
            bench.0.run_for(Duration::from_micros(micros));
            run(&router, &format!("net del -n {net}"));
            bench.pass(5);
            run(&router, &format!("net add -n {net} -i {device}"));
            bench.pass(70);
            assert!(reaches(&near, FAR), "{net} after {micros} µs");
            [near, router, far].iter().for_each(assert_leaves_nothing);
        }
    }
}

#[test]
fn messages_that_nobody_has_taken_do_not_hold_their_interface() {
    let bench = Bench::new();
    let [near, _router, far] = chain(&bench);
    let (interface, parked) = far.enter(|| {
        let lnet = module::find::<Lnet>().unwrap();
        let entry = MatchEntry { portal: 40, match_bits: None, peer: None };
        let interface = lnet.interface_on("tcp1".parse().unwrap()).unwrap();
        let parked = Lnet::attach(&lnet, entry, Memory::sink(Sink::Pages(1 << 20))).unwrap();
        (std::sync::Arc::downgrade(&interface), parked)
    });
    flood(&near, FAR, 2);
    bench.pass(1);
    run(&far, "net del -n tcp1");
    assert_eq!(interface.strong_count(), 0);
    let event =
        far.enter(|| block_on(async move { matches!(parked.next_event().await, Event::Put(_)) }));
    assert_eq!(event, Ok(true));
    assert_leaves_nothing(&far);
}

#[test]
fn a_driver_that_brings_a_peer_during_shutdown_is_told_so() {
    let bench = Bench::new();
    let machine = node(&bench, &["10.16.0.1"], "net add -n tcp");
    let lnet = || module::find::<Lnet>().unwrap();
    let interface = machine.enter(|| lnet().interface_on("tcp".parse().unwrap()).unwrap());
    run(&machine, "net del -n tcp");
    machine.enter(move || {
        let to = "10.16.0.2@tcp".parse().unwrap();
        assert_eq!(Interface::join(&interface, to, 1, Role::Both).err(), Some(ESHUTDOWN));
        let aim = Aim { portal: 40, match_bits: 7, offset: 0 };
        assert!(Lnet::put(
            &lnet(),
            Put { from: None, via: None, to, aim, payload: Default::default() },
            None
        )
        .is_err());
    });
    assert_leaves_nothing(&machine);
}

#[test]
fn a_node_can_be_unconfigured_at_any_moment_of_an_arrival() {
    for micros in (0..12).map(|step| 10 << step) {
        let bench = Bench::new();
        let [sender, receiver] =
            ["10.16.0.1", "10.16.0.2"].map(|address| node(&bench, &[address], "net add -n tcp"));
        flood(&sender, "10.16.0.2@tcp", 10);
        bench.0.run_for(Duration::from_micros(micros));
        [receiver, sender].iter().for_each(assert_leaves_nothing);
    }
}
