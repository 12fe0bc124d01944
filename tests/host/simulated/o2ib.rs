// SPDX-License-Identifier: GPL-2.0

//! LNet's RDMA driver, between nodes that both run it.

use super::{
    bench::{has_logged, Bench},
    network::{attach, bytes_of, nid, node, numbered, outcome, ping, table, AIM},
};
use ko2iblnd::wire::MAX_IMMEDIATE;
use libcfs::{
    error::{code::*, Result},
    host::Machine,
    module,
    task::block_on,
    time::{seconds, within},
};
use lnet::{wire::Aim, Descriptor, Event, Get, Lnet, Memory, Put, Sink};

pub(super) const FIRST: &str = "10.16.0.1@o2ib";
pub(super) const SECOND: &str = "10.16.0.2@o2ib";
const SIZES: [usize; 9] =
    [0, 1, MAX_IMMEDIATE, MAX_IMMEDIATE + 1, 4096, 4097, 70_001, (1 << 20) - 1, 1 << 20];

pub(super) fn rdma_node(bench: &Bench, nid: &str, options: &[&str]) -> Machine {
    let (address, _) = nid.split_once('@').unwrap();
    node(bench, &[address], &[&["lnet networks=o2ib(eth0)"], options].concat())
}

fn census(machine: &Machine) -> String {
    machine.read("/sys/kernel/debug/libcfs/census").unwrap()
}

/// In the simulator each has a socket, as does the listener.
pub(super) fn connections(machine: &Machine) -> u32 {
    census(machine).split_once("sockets=").unwrap().1.trim().parse::<u32>().unwrap() - 1
}

pub(super) fn unload(machine: &Machine) {
    machine.write("/sys/kernel/debug/lnet/network", "down").unwrap();
    ["ko2iblnd", "lnet"].into_iter().for_each(|module| machine.rmmod(module).unwrap());
    assert_eq!(census(machine), "timers=0 pages=0 sockets=0\n");
}

fn put(machine: &Machine, to: &str, len: usize) -> Result<Event> {
    outcome(machine, |lnet| {
        Lnet::put_with_ack(
            lnet,
            Put { from: None, via: None, to: nid(to), aim: AIM, payload: numbered(len).1 },
        )
    })
}

fn get(machine: &Machine, to: &str, offset: u32, sink: Sink) -> Result<Event> {
    outcome(machine, |lnet| {
        Lnet::get(
            lnet,
            Get { from: None, via: None, to: nid(to), aim: Aim { offset, ..AIM }, sink },
        )
    })
}

/// Queues PUTs that ask for no ACK.
pub(super) fn flood(machine: &Machine, to: &str, count: usize, len: usize) {
    machine.enter(|| {
        let put = || Put { from: None, via: None, to: nid(to), aim: AIM, payload: numbered(len).1 };
        (0..count).for_each(|_| _ = Lnet::put(&module::find().unwrap(), put(), None).unwrap());
    });
}

fn roomy(machine: &Machine) -> Descriptor {
    attach(machine, None, Memory { backlog: 1000, ..Memory::sink(Sink::Pages(1 << 20)) })
}

fn expect_arrivals(machine: &Machine, memory: Descriptor, count: usize) {
    let receive_all = async move {
        for _ in 0..count {
            within(seconds(5), memory.next_event()).await.unwrap();
        }
    };
    machine.enter(|| block_on(receive_all).unwrap());
}

fn exchange_every_size(from: &Machine, to: &Machine, target: &str) {
    for len in SIZES {
        for sink in [Sink::Pages, Sink::Bytes] {
            let (bytes, payload) = to.enter(|| numbered(len));
            let memory =
                attach(to, None, Memory { source: Some(payload), ..Memory::sink(sink(len)) });
            assert!(matches!(put(from, target, len), Ok(Event::Acked)), "{len}");
            for (offset, limit) in [(0, len), (1, 1 << 20)] {
                let Ok(Event::Replied(reply)) = get(from, target, offset, sink(limit)) else {
                    panic!("no reply of {len}")
                };
                assert!(from.enter(|| bytes_of(reply)) == bytes[len.min(offset as usize)..]);
            }
            let Ok(Event::Put(arrival)) = outcome(to, |_| Ok(memory)) else { panic!("no arrival") };
            assert!(to.enter(|| bytes_of(arrival.payload)) == bytes);
        }
    }
}

#[test]
fn puts_and_gets_of_every_size_arrive_intact_both_ways() {
    let bench = Bench::new();
    let [first, second] = [FIRST, SECOND].map(|nid| rdma_node(&bench, nid, &[]));
    exchange_every_size(&first, &second, SECOND);
    exchange_every_size(&second, &first, FIRST);
    assert_eq!(connections(&first), 1);
    [first, second].iter().for_each(unload);
}

/// A TCP node, a router, and [`FIRST`].
fn routed(bench: &Bench, router_options: &[&str]) -> [Machine; 3] {
    let wiring = ["lnet networks=tcp(eth0),o2ib(eth1)", "lnet forwarding=enabled"];
    let routes = "lnet routes=tcp 10.16.1.1@o2ib; o2ib 10.32.1.1@tcp";
    let router = node(bench, &["10.32.1.1", "10.16.1.1"], &[&wiring, router_options].concat());
    let all = [node(bench, &["10.32.0.1"], &[routes]), router, rdma_node(bench, FIRST, &[routes])];
    bench.pass(1);
    all
}

#[test]
fn puts_and_gets_of_every_size_cross_between_tcp_and_rdma() {
    let bench = Bench::new();
    let [tcp, _router, rdma] = routed(&bench, &[]);
    exchange_every_size(&tcp, &rdma, FIRST);
    exchange_every_size(&rdma, &tcp, "10.32.0.1@tcp");
}

#[test]
fn a_router_short_of_buffers_slows_the_sender_down_and_loses_nothing() {
    for limit in ["lnet large_router_buffers=2", "ko2iblnd peer_buffer_credits=2"] {
        let bench = Bench::new();
        let [tcp, _router, rdma] = routed(&bench, &[limit]);
        let memory = roomy(&tcp);
        tcp.set_isolated(true);
        flood(&rdma, "10.32.0.1@tcp", 20, 1 << 20);
        bench.pass(3);
        assert!(table(&rdma, "stats").starts_with("18 "), "{limit}");
        tcp.set_isolated(false);
        expect_arrivals(&tcp, memory, 20);
    }
}

#[test]
fn floods_both_ways_get_through_at_the_smaller_queue_depth() {
    for depths in [[8, 8], [1, 255], [255, 2]] {
        let bench = Bench::new();
        let [first, second] = [(FIRST, depths[0]), (SECOND, depths[1])].map(|(nid, depth)| {
            rdma_node(&bench, nid, &[&format!("ko2iblnd peer_credits={depth}")])
        });
        let memory = [&first, &second].map(roomy);
        for len in [10, 10_000] {
            flood(&first, SECOND, 300, len);
            flood(&second, FIRST, 300, len);
        }
        for (machine, memory) in [&first, &second].into_iter().zip(memory) {
            expect_arrivals(machine, memory, 600);
            assert!(!has_logged(machine, "Closing"));
        }
    }
}

#[test]
fn transfers_that_match_nothing_use_up_no_credits() {
    let bench = Bench::new();
    let [first, second] = [FIRST, SECOND].map(|nid| rdma_node(&bench, nid, &[]));
    flood(&first, SECOND, 40, 10_000);
    for _ in 0..40 {
        assert!(matches!(get(&first, SECOND, 0, Sink::Pages(10_000)), Ok(Event::SendFailed(_))));
    }
    let _memory = roomy(&second);
    assert!(matches!(put(&first, SECOND, 10_000), Ok(Event::Acked)));
    assert!(!has_logged(&first, "Closing"));
}

#[test]
fn two_nodes_that_dial_at_once_end_up_with_one_connection() {
    let bench = Bench::new();
    let [first, second] = [FIRST, SECOND].map(|nid| rdma_node(&bench, nid, &[]));
    let [at_first, at_second] = [&first, &second].map(roomy);
    flood(&first, SECOND, 1, 10);
    flood(&second, FIRST, 1, 10);
    expect_arrivals(&first, at_first, 1);
    expect_arrivals(&second, at_second, 1);
    bench.pass(20);
    assert_eq!([&first, &second].map(connections), [1, 1]);
}

#[test]
fn a_dead_peer_is_found_by_a_keepalive_once_the_retries_are_used_up() {
    // The simulated device resends every 2 s.
    for (retries, lasts) in [(0, 32), (5, 42)] {
        let bench = Bench::new();
        let options = ["ko2iblnd keepalive=30", &format!("ko2iblnd retry_count={retries}")];
        let [first, second] = [FIRST, SECOND].map(|nid| rdma_node(&bench, nid, &options));
        ping(&first, SECOND).unwrap();
        bench.pass(1);
        second.crash();
        bench.pass(lasts - 2);
        assert_eq!(connections(&first), 1);
        bench.pass(2);
        assert!(has_logged(&first, "Closing the connection to 10.16.0.2@o2ib: ETIMEDOUT"));
        assert_eq!(connections(&first), 0);
    }
}

#[test]
fn a_peer_that_has_restarted_replaces_its_old_connection() {
    let bench = Bench::new();
    let [first, second] = [FIRST, SECOND].map(|nid| rdma_node(&bench, nid, &[]));
    ping(&first, SECOND).unwrap();
    bench.pass(1);
    second.crash();
    second.power_on();
    second.modprobe("ptlrpc").unwrap();
    ping(&second, FIRST).unwrap();
    assert_eq!(connections(&first), 1);
    ping(&first, SECOND).unwrap();
}

#[test]
fn ipif_name_service_and_the_credits_reach_the_interface() {
    let bench = Bench::new();
    let options = [
        "lnet networks=o2ib",
        "ko2iblnd ipif_name=eth1",
        "ko2iblnd service=988",
        "ko2iblnd credits=77",
        "ko2iblnd peer_timeout=9",
    ];
    let first = node(&bench, &["10.32.0.1", "10.16.0.1"], &options);
    assert!(has_logged(&first, "Added LNI 10.16.0.1@o2ib [8/77/8/9]"));
    let _peers = [
        rdma_node(&bench, SECOND, &["ko2iblnd service=988"]),
        rdma_node(&bench, "10.16.0.3@o2ib", &[]),
    ];
    assert!(ping(&first, SECOND).is_ok());
    assert_eq!(ping(&first, "10.16.0.3@o2ib"), Err(ECONNREFUSED));
}

#[test]
fn unloading_leaves_nothing_with_traffic_in_flight_or_with_a_dead_peer() {
    for is_peer_dead in [false, true] {
        let bench = Bench::new();
        let [first, second] = [FIRST, SECOND].map(|nid| rdma_node(&bench, nid, &[]));
        ping(&first, SECOND).unwrap();
        let memory = [&first, &second].map(roomy);
        flood(&first, SECOND, 20, 1 << 20);
        flood(&second, FIRST, 20, 1 << 20);
        bench.0.run_for(seconds(1) / 200);
        if is_peer_dead {
            second.set_isolated(true);
            bench.pass(1);
        }
        for (machine, memory) in [&first, &second].into_iter().zip(memory) {
            assert!(!table(machine, "stats").starts_with("0 "), "nothing is in flight");
            machine.enter(|| drop(memory));
            unload(machine);
        }
    }
}
