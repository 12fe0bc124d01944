// SPDX-License-Identifier: GPL-2.0

//! The replies that a target keeps for resends.

use super::*;
use crate::simulated::admin;
use std::{cell::Cell, rc::Rc};

/// LU-11131, with a crash and with a failover's orderly stop.
#[test]
fn a_committed_write_whose_reply_was_lost_is_not_run_again_after_a_restart() {
    for is_orderly in [false, true] {
        let bench = Bench::new();
        let (server, client) = (
            bench.durable_server(&["osd commit_interval_ms=0"]),
            bench.client(1, &["osc writeback_delay=0"]),
        );
        drop_rule(&server, "add 0 opcode=OST_WRITE message=reply count=1");
        client.write(0, 1, 1);
        bench.pass(1);
        assert_eq!(events(&server, "write.applied").len(), 1);
        if is_orderly {
            set(&server, "obdfilter.stop", TARGET).unwrap();
            start_durable_target(&server);
        } else {
            restart(&server);
        }
        assert_eq!((client.sync(), events(&server, "write.applied").len()), (Ok(()), 0));
    }
}

/// LU-11444.
#[test]
fn a_delayed_resend_does_not_run_after_its_tag_has_been_used_again() {
    let (bench, options) = (Bench::new(), ["ptlrpc at_max=20"]);
    let (server, client) = (bench.durable_server(&options), bench.client(1, &options));
    drop_rule(&server, "add 0 opcode=OST_WRITE message=reply count=1");
    client.write(0, 1, 1);
    bench.pass(10);
    delay(&server, "ost.OSS.ost_io", "100");
    bench.pass(15);
    set(&server, "ost.OSS.ost_io.nrs_policies", "fifo").unwrap();
    client.sync().unwrap();
    client.send(OBJECT, 0, 2);
    bench.pass(100);
    assert_eq!(
        (events(&server, "write.applied").len(), bench.client(2, &[]).read(0, 1)),
        (2, vec![2])
    );
}

#[test]
fn replies_are_freed_by_tag_and_by_xid_but_the_latest_stays() {
    let bench = Bench::new();
    let (server, client) = (bench.durable_server(&[]), bench.client(1, &[]));
    client.run(|it| async move {
        let creates = (1..=5).map(|number| it.create(ObjectId::numbered(number)));
        assert!(libcfs::future::join_all(creates).unwrap().await.iter().all(Result::is_ok));
    });
    let counts = || {
        get(&server, "obdfilter.lustre-OST0000.clients")
            .lines()
            .filter_map(|it| it.split_once("reply_")?.1.rsplit(' ').next()?.parse().ok())
            .collect::<Vec<u8>>()
    };
    assert_eq!(counts(), [5, 0, 0]);
    client.sync().unwrap();
    assert_eq!(counts(), [1, 4, 0]);
    (0..2).for_each(|page| client.send(OBJECT, page, 1));
    assert_eq!(counts(), [1, 5, 1]);
}

/// Lustre's clients take no reply to a write before its data has been fetched.
#[test]
fn a_resent_write_has_its_data_fetched_although_it_is_not_run_again() {
    let bench = Bench::new();
    let (server, client) = (bench.durable_server(&[]), bench.client(1, &[]));
    drop_rule(&server, "add 0 opcode=OST_WRITE message=reply count=1");
    client.write(0, 64, 1);
    client.sync().unwrap();
    let stats = client.0.read("/sys/kernel/debug/lnet/stats").unwrap();
    let bytes_sent: usize = stats.split(' ').nth(7).unwrap().parse().unwrap();
    assert_eq!((events(&server, "write.applied").len(), bytes_sent / (64 * 4096)), (1, 2));
}

/// Lustre's client logs that a target "went back in time" if it hears a lower one after a restart.
#[test]
fn the_last_committed_transno_that_a_client_is_told_is_its_own_and_outlives_a_crash() {
    let bench = Bench::new();
    let server = bench.durable_server(&["osd commit_interval_ms=3600000"]);
    let [first, second] = [1, 2].map(|number| bench.client(number, &[]));
    let told = |node: &Node| node.run(|client| async move { client.import().last_committed() });
    first.write(0, 1, 1);
    first.sync().unwrap();
    let own = told(&first);
    second.write(1, 1, 2);
    second.sync().unwrap();
    assert!(own > 0 && told(&second) > own);
    first.send(OBJECT, 2, 3);
    assert_eq!(told(&first), own);
    restart(&server);
    first.sync().unwrap();
    assert!(told(&first) > told(&second));
}

/// Lustre's client would go on to its next replay, and this write would be lost without a word.
#[test]
fn a_replay_whose_transfer_fails_is_answered_only_if_its_client_is_ours() {
    /// The further flags of our connects, the last of which is that of our extensions.
    const OUR_FLAGS: [u8; 8] = ((1u64 << 20) | (1 << 63)).to_le_bytes();
    for is_ours in [true, false] {
        let bench = Bench::new();
        let refusals = Rc::new(Cell::new(0));
        let counted = refusals.clone();
        bench.0.set_tamperer(Some(Box::new(move |bytes| {
            if let Some(at) = bytes.windows(8).position(|it| it == OUR_FLAGS && !is_ours) {
                bytes[at + 7] = 0;
            }
            let refuses = bytes.windows(4).any(|it| it == EINPROGRESS.status().to_le_bytes());
            counted.set(counted.get() + usize::from(refuses));
        })));
        let server = bench.durable_server(&["osd commit_interval_ms=3600000"]);
        let client = bench.client(1, &[]);
        client.write(0, 64, 1);
        bench.pass(6);
        admin::run(&client.0, "fault drop add -s * -d * -m GET -p 8 -r 1");
        restart(&server);
        bench.pass(70);
        assert!(has_logged(&server, "Bulk IO of OST_WRITE"));
        assert_eq!(refusals.get() > 0, is_ours);
        admin::run(&client.0, "fault drop del -a");
        assert_eq!((client.sync(), bench.client(2, &[]).read(63, 1)), (Ok(()), vec![1]));
    }
}
