// SPDX-License-Identifier: GPL-2.0

//! Several writes of one object in flight.

use super::*;

/// The pages of a full request.
const FULL: usize = lnet::MAX_PAYLOAD / libcfs::payload::PAGE_SIZE;

/// A client whose grant has grown enough for several full requests.
fn seasoned_client(bench: &Bench, server: &Machine) -> Node {
    let client = bench.client(1, &["osc writeback_delay=1"]);
    let warmed = client.run(|it| async move {
        it.write(OTHER, 0, &pages(9, 16 * FULL)).await?;
        it.sync(OTHER).await
    });
    assert_eq!((warmed, events(server, "write.applied").len()), (Ok(()), 16));
    client
}

#[test]
fn four_writes_are_in_flight_and_a_page_that_changes_meanwhile_waits_for_them() {
    let bench = Bench::new();
    let server = bench.durable_server(LAZY);
    let client = seasoned_client(&bench, &server);
    drop_rule(&server, "add 0 opcode=OST_WRITE message=reply count=4");
    client.write(0, 6 * FULL, 1);
    bench.pass(2);
    client.write(0, 1, 2);
    bench.pass(2);
    assert_eq!(events(&server, "write.applied").len(), 4);
    assert_eq!((client.sync(), events(&server, "write.applied").len()), (Ok(()), 3));
    assert_eq!(bench.client(2, &[]).read(0, 6 * FULL), [vec![2], vec![1; 6 * FULL - 1]].concat());
}

#[test]
fn writes_are_replayed_although_a_crash_has_swallowed_earlier_ones_with_their_answers() {
    for swallowed in 1..=3 {
        let bench = Bench::new();
        let server = bench.durable_server(LAZY);
        let client = seasoned_client(&bench, &server);
        client.send(OBJECT, 0, 2);
        drop_rule(&server, &format!("add 0 opcode=OST_WRITE message=reply count={swallowed}"));
        client.write(1, 4 * FULL, 1);
        bench.pass(2);
        assert_eq!(events(&server, "write.applied").len(), 5);
        restart(&server);
        assert_eq!((client.sync(), events(&client.0, "import.evicted")), (Ok(()), vec![]));
        assert!(status(&server).contains(&format!("replayed_requests: {}\n", 5 - swallowed)));
        let stored = bench.client(2, &[]).read(0, 4 * FULL + 1);
        assert_eq!(stored, [vec![2], vec![1; 4 * FULL]].concat());
    }
}

#[test]
fn a_replay_does_not_pass_over_another_clients_missing_write() {
    let bench = Bench::new();
    let (server, [client, absent]) =
        (bench.durable_server(LAZY), [1, 2].map(|number| bench.client(number, &[])));
    tune(&server, "commit_on_sharing", "0");
    client.send(OBJECT, 0, 1);
    absent.send(OBJECT, 1, 2);
    client.send(OBJECT, 2, 3);
    absent.0.set_isolated(true);
    restart(&server);
    assert_eq!(client.sync(), Err(EIO));
}
