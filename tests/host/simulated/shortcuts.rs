// SPDX-License-Identifier: GPL-2.0

//! The messages that a mount's client saves with our targets.

use super::bench::{drop_rule, events, pages, restart, Bench, OBJECT, SERVER, TARGET};
use libcfs::{host::Machine, module, task::block_on};
use osc::{Clients, RunningClient};
use ptlrpc::ImportSpec;

struct Mounted(Machine, Option<RunningClient>);

impl Mounted {
    fn new(bench: &Bench, number: u8) -> Self {
        // A mount never asks to be denied a lock.
        let options = ["osc contention_seconds=0"];
        let machine = bench.machine(&[&format!("10.16.2.{number}")], &options, "osc");
        let running = machine.enter(|| {
            let nids = ImportSpec::parse_nids(SERVER)?;
            module::find::<Clients>()?.start_for_mount("a-osc", TARGET, nids)
        });
        bench.pass(1);
        Self(machine, Some(running.unwrap()))
    }

    fn write(&self, count: usize, byte: u8) {
        let client = self.1.as_ref().unwrap().client.clone();
        let writing = async move { client.write(OBJECT, 0, &pages(byte, count)).await };
        self.0.enter(|| block_on(writing)).unwrap().unwrap();
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        self.0.enter(|| drop(self.1.take()));
    }
}

fn messages_sent(machine: &Machine) -> u64 {
    let counters = machine.read("/sys/kernel/debug/lnet/stats").unwrap();
    counters.split_whitespace().nth(3).unwrap().parse().unwrap()
}

fn completions(server: &Machine) -> usize {
    events(server, "ast.sent").iter().filter(|it| it.1.contains("LDLM_CP_CALLBACK")).count()
}

#[test]
fn a_lock_and_a_dirty_page_change_hands_in_four_round_trips() {
    for (count, round_trips) in [(1, 4), (2, 4), (3, 5)] {
        let bench = Bench::new();
        let (server, [first, second]) =
            (bench.server(&[]), [1, 2].map(|number| Mounted::new(&bench, number)));
        first.write(count, 1);
        let before = messages_sent(&server);
        second.write(count, 2);
        assert_eq!((messages_sent(&server) - before, completions(&server)), (round_trips, 0));
        assert_eq!(bench.client(3, &[]).read(0, count), vec![2; count]);
    }
}

#[test]
fn a_longer_wait_for_a_lock_ends_with_a_completion_ast() {
    let bench = Bench::new();
    let (server, [first, second]) =
        (bench.server(&[]), [1, 2].map(|number| Mounted::new(&bench, number)));
    first.write(1, 1);
    drop_rule(&server, "add 0 opcode=LDLM_BL_CALLBACK message=request count=1");
    second.write(1, 2);
    assert_eq!(completions(&server), 1);
    assert_eq!(bench.client(3, &[]).read(0, 1), [2]);
}

#[test]
fn a_grant_whose_reply_is_lost_is_still_given_back() {
    let bench = Bench::new();
    let (server, [first, second]) =
        (bench.server(&[]), [1, 2].map(|number| Mounted::new(&bench, number)));
    first.write(1, 1);
    drop_rule(&server, "add 0 opcode=LDLM_ENQUEUE message=reply count=1");
    second.write(1, 2);
    first.write(1, 3);
    assert_eq!(bench.client(3, &[]).read(0, 1), [3]);
    assert_eq!(events(&server, "export.evicted"), []);
}

#[test]
fn a_write_without_a_bulk_transfer_is_replayed() {
    let bench = Bench::new();
    let server = bench.durable_server(&["osd commit_interval_ms=3600000"]);
    let writer = Mounted::new(&bench, 1);
    writer.write(2, 7);
    bench.pass(6);
    assert_eq!(events(&server, "write.applied").len(), 1);
    restart(&server);
    bench.pass(100);
    assert_eq!(events(&server, "write.applied").len(), 1);
    assert_eq!(bench.client(2, &[]).read(0, 3), [7, 7, 0]);
}
