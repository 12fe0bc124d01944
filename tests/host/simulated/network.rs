// SPDX-License-Identifier: GPL-2.0

//! LNet and its TCP driver.

use super::bench::{has_logged, Bench};
use libcfs::{
    error::{code::*, Result},
    host::Machine,
    module,
    payload::{Buffer, Payload},
    task::block_on,
    time::{seconds, within},
};
use lnet::{wire::Aim, Descriptor, Event, Get, Lnet, MatchEntry, Memory, Nid, Put, Sink};

pub(super) const AIM: Aim = Aim { portal: 40, match_bits: 7, offset: 0 };
const FAR: &str = "10.32.0.1@tcp1";

pub(super) fn nid(text: &str) -> Nid {
    text.parse().unwrap()
}

pub(super) fn node(bench: &Bench, addresses: &[&str], options: &[&str]) -> Machine {
    let machine = bench.machine(addresses, options, "lnet");
    machine.write("/sys/kernel/debug/lnet/network", "up").unwrap();
    machine
}

fn router(bench: &Bench, number: u8, options: &[&str]) -> Machine {
    let wiring = ["lnet networks=tcp(eth0),tcp1(eth1)", "lnet forwarding=enabled"];
    node(
        bench,
        &[&format!("10.16.1.{number}"), &format!("10.32.1.{number}")],
        &[&wiring, options].concat(),
    )
}

/// A node on either side of `routers` routers.
fn ends(bench: &Bench, routers: u8) -> [Machine; 2] {
    let routes =
        format!("lnet routes=tcp1 10.16.1.[1-{routers}]@tcp; tcp 10.32.1.[1-{routers}]@tcp1");
    let ends = [
        node(bench, &["10.16.0.1"], &[&routes]),
        node(bench, &["10.32.0.1"], &[&routes, "lnet networks=tcp1"]),
    ];
    bench.pass(1);
    ends
}

pub(super) fn ping(machine: &Machine, nid: &str) -> Result<String> {
    machine.write("/sys/kernel/debug/lnet/ping", nid)
}

pub(super) fn table(machine: &Machine, name: &str) -> String {
    machine.read(&format!("/sys/kernel/debug/lnet/{name}")).unwrap()
}

fn routed(router: &Machine) -> u32 {
    table(router, "stats").split(' ').nth(5).unwrap().parse().unwrap()
}

pub(super) fn attach(machine: &Machine, peer: Option<&str>, memory: Memory) -> Descriptor {
    let entry =
        MatchEntry { portal: AIM.portal, match_bits: Some(AIM.match_bits), peer: peer.map(nid) };
    machine.enter(|| Lnet::attach(&module::find().unwrap(), entry, memory).unwrap())
}

/// Starts a transfer, and waits up to a minute for what comes of it.
pub(super) fn outcome(
    machine: &Machine,
    start: impl FnOnce(&std::sync::Arc<Lnet>) -> Result<Descriptor>,
) -> Result<Event> {
    machine.enter(|| {
        let descriptor = start(&module::find()?)?;
        block_on(async move { within(seconds(60), descriptor.next_event()).await })?
    })
}

fn put(machine: &Machine, aim: Aim, payload: Payload) -> Result<Event> {
    outcome(machine, |lnet| {
        Lnet::put_with_ack(lnet, Put { from: None, via: None, to: nid(FAR), aim, payload })
    })
}

pub(super) fn numbered(len: usize) -> (Vec<u8>, Payload) {
    let (bytes, mut buffer) = (
        (0..len).map(|index| (index % 251) as u8).collect::<Vec<_>>(),
        Buffer::pages(len).unwrap(),
    );
    buffer.write(0, &bytes).unwrap();
    (bytes, buffer.freeze().unwrap())
}

pub(super) fn bytes_of(payload: Payload) -> Vec<u8> {
    payload.contiguous().unwrap().as_bytes().unwrap().to_vec()
}

#[test]
fn puts_and_gets_of_every_size_cross_a_router_intact() {
    let bench = Bench::new();
    let (_router, [near, far]) = (router(&bench, 1, &[]), ends(&bench, 1));
    for len in [0, 1, 1023, 4096, 4097, 1 << 20] {
        let (bytes, payload) = numbered(len);
        let memory = attach(
            &far,
            None,
            Memory { source: Some(payload.clone()), ..Memory::sink(Sink::Pages(len)) },
        );
        assert!(matches!(put(&near, AIM, payload), Ok(Event::Acked)));
        let get = Get {
            from: None,
            via: None,
            to: nid(FAR),
            aim: Aim { offset: 1, ..AIM },
            sink: Sink::Bytes(1 << 20),
        };
        let Ok(Event::Replied(reply)) = outcome(&near, |lnet| Lnet::get(lnet, get)) else {
            panic!("no reply")
        };
        assert_eq!(bytes_of(reply), bytes[len.min(1)..]);
        let Ok(Event::Put(arrival)) = outcome(&far, |_| Ok(memory)) else { panic!("no arrival") };
        assert_eq!((arrival.source, bytes_of(arrival.payload)), (nid("10.16.0.1@tcp"), bytes));
    }
}

#[test]
fn a_put_is_not_taken_unless_portal_bits_sender_and_length_all_fit() {
    let bench = Bench::new();
    let (_router, [near, far]) = (router(&bench, 1, &[]), ends(&bench, 1));
    let is_taken = |peer, aim, len| {
        let _memory = attach(&far, Some(peer), Memory::sink(Sink::Bytes(100)));
        put(&near, aim, numbered(len).1).is_ok()
    };
    assert!(is_taken("10.16.0.1@tcp", AIM, 100));
    assert!(!is_taken("10.16.0.2@tcp", AIM, 100));
    assert!(!is_taken("10.16.0.1@tcp", AIM, 101));
    for aim in
        [Aim { portal: 41, ..AIM }, Aim { match_bits: 6, ..AIM }, Aim { offset: u32::MAX, ..AIM }]
    {
        assert!(!is_taken("10.16.0.1@tcp", aim, 100));
    }
}

#[test]
fn routers_take_turns_and_a_node_that_does_not_forward_gets_no_turn() {
    let bench = Bench::new();
    let routers = [
        router(&bench, 1, &[]),
        router(&bench, 2, &[]),
        router(&bench, 3, &["lnet forwarding=disabled"]),
    ];
    let [near, _far] = ends(&bench, 3);
    (0..10)
        .for_each(|_| assert_eq!(ping(&near, FAR).unwrap(), "12345-0@lo\n12345-10.32.0.1@tcp1\n"));
    assert_eq!(routers.each_ref().map(routed), [10, 10, 0]);
}

#[test]
fn a_router_whose_far_side_is_silent_is_dropped_after_interval_plus_timeout() {
    let bench = Bench::new();
    let (router, [near, far]) = (router(&bench, 1, &[]), ends(&bench, 1));
    far.crash();
    let is_down = |machine, name| table(machine, name).contains(" down ");
    bench.pass(108);
    assert!(!is_down(&router, "nis") && !is_down(&near, "routes"));
    bench.pass(2);
    assert!(is_down(&router, "nis") && is_down(&near, "routes") && !is_down(&near, "routers"));
    assert_eq!(ping(&near, FAR), Err(EHOSTUNREACH));
}

#[test]
fn a_router_short_of_buffers_slows_the_sender_down_and_loses_nothing() {
    let bench = Bench::new();
    let (router, [near, far]) =
        (router(&bench, 1, &["lnet large_router_buffers=2"]), ends(&bench, 1));
    let memory = attach(&far, None, Memory { backlog: 20, ..Memory::sink(Sink::Pages(1 << 20)) });
    far.set_isolated(true);
    near.enter(|| {
        let put =
            || Put { from: None, via: None, to: nid(FAR), aim: AIM, payload: numbered(1 << 20).1 };
        (0..20).for_each(|_| _ = Lnet::put(&module::find().unwrap(), put(), None).unwrap());
    });
    bench.pass(5);
    assert_eq!(table(&router, "buffers").lines().last().unwrap(), "  256     2      -1      -1");
    assert!(table(&near, "stats").starts_with("18 "));
    far.set_isolated(false);
    let receive_all = async move {
        for _ in 0..20 {
            within(seconds(60), memory.next_event()).await.unwrap();
        }
    };
    far.enter(|| block_on(receive_all).unwrap());
}

#[test]
fn a_peer_that_has_restarted_or_was_unreachable_is_reached_again() {
    let bench = Bench::new();
    let [first, second] = ["10.16.0.1", "10.16.0.2"].map(|address| node(&bench, &[address], &[]));
    assert!(ping(&first, "10.16.0.2").is_ok());
    second.crash();
    bench.pass(100);
    assert_eq!(ping(&first, "10.16.0.2"), Err(EHOSTUNREACH));
    assert!(has_logged(&first, "Cannot connect to 10.16.0.2@tcp: EHOSTUNREACH"));
    second.power_on();
    second.modprobe("ptlrpc").unwrap();
    bench.pass(2);
    assert!(ping(&first, "10.16.0.2").is_ok());
}

#[test]
fn a_router_takes_no_route_through_itself_from_a_shared_list() {
    let bench = Bench::new();
    let routes = "lnet routes=tcp2 10.16.1.1@tcp; tcp2 10.32.1.2@tcp1";
    let routes = table(&router(&bench, 1, &[routes]), "routes");
    assert!(routes.contains("10.32.1.2@tcp1") && !routes.contains("10.16.1.1@tcp"), "{routes}");
}

#[test]
fn a_peer_without_connections_is_forgotten() {
    let bench = Bench::new();
    let machine = node(&bench, &["10.16.0.1"], &[]);
    assert!(ping(&machine, "10.16.0.2").is_err());
    assert_eq!(table(&machine, "peers").lines().count(), 2);
    bench.pass(125);
    assert_eq!(table(&machine, "peers").lines().count(), 1);
}
