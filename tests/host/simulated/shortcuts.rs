// SPDX-License-Identifier: GPL-2.0

//! The messages that a client saves with our targets.

use super::bench::{drop_rule, events, restart, Bench};
use libcfs::host::Machine;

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
            (bench.server(&[]), [1, 2].map(|number| bench.client(number, &[])));
        first.write(0, count, 1);
        let before = messages_sent(&server);
        second.write(0, count, 2);
        assert_eq!((messages_sent(&server) - before, completions(&server)), (round_trips, 0));
        assert_eq!(bench.client(3, &[]).read(0, count), vec![2; count]);
    }
}

#[test]
fn a_longer_wait_for_a_lock_ends_with_a_completion_ast() {
    let bench = Bench::new();
    let (server, [first, second]) =
        (bench.server(&[]), [1, 2].map(|number| bench.client(number, &[])));
    first.write(0, 1, 1);
    drop_rule(&server, "add 0 opcode=LDLM_BL_CALLBACK message=request count=1");
    second.write(0, 1, 2);
    assert_eq!(completions(&server), 1);
    assert_eq!(bench.client(3, &[]).read(0, 1), [2]);
}

#[test]
fn a_grant_whose_reply_is_lost_is_still_given_back() {
    let bench = Bench::new();
    let (server, [first, second]) =
        (bench.server(&[]), [1, 2].map(|number| bench.client(number, &[])));
    first.write(0, 1, 1);
    drop_rule(&server, "add 0 opcode=LDLM_ENQUEUE message=reply count=1");
    second.write(0, 1, 2);
    first.write(0, 1, 3);
    assert_eq!(bench.client(3, &[]).read(0, 1), [3]);
    assert_eq!(events(&server, "export.evicted"), []);
}

#[test]
fn a_write_without_a_bulk_transfer_is_replayed() {
    let bench = Bench::new();
    let server = bench.durable_server(&["osd commit_interval_ms=3600000"]);
    let writer = bench.client(1, &[]);
    writer.write(0, 2, 7);
    bench.pass(6);
    assert_eq!(events(&server, "write.applied").len(), 1);
    restart(&server);
    bench.pass(100);
    assert_eq!(events(&server, "write.applied").len(), 1);
    assert_eq!(bench.client(2, &[]).read(0, 3), [7, 7, 0]);
}
