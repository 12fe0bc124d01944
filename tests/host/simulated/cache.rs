// SPDX-License-Identifier: GPL-2.0

//! The write-back cache and its locks.

use super::{
    bench::{drop_rule, events, has_logged, set, Bench, Node, Objects, OBJECT, SERVER, TARGET},
    checksums::{damage, BYTE},
};
use libcfs::{
    error::code::*,
    time::{now, seconds, within},
};
use osc::Caching;
use ptlrpc::wire::ost::ObjectId;

#[test]
fn dirty_data_stays_in_the_cache_until_another_client_wants_it() {
    let bench = Bench::new();
    let (server, writer, reader) = (bench.server(&[]), bench.client(1, &[]), bench.client(2, &[]));
    writer.write(1, 2, 7);
    assert_eq!(writer.read(0, 4), [0, 7, 7, 0]);
    assert_eq!(events(&server, "write.applied").len(), 0);
    assert_eq!(reader.read(0, 4), [0, 7, 7, 0]);
    assert_eq!(events(&server, "write.applied").len(), 1);
}

#[test]
fn readers_share_a_lock_and_a_writer_empties_all_their_caches() {
    let bench = Bench::new();
    let (server, clients) = (bench.server(&[]), [1, 2, 3].map(|number| bench.client(number, &[])));
    clients[..2].iter().for_each(|reader| assert_eq!(reader.read(0, 1), [0]));
    assert_eq!(events(&server, "ast.sent").len(), 0);
    clients[2].write(0, 1, 9);
    clients.iter().for_each(|reader| assert_eq!(reader.read(0, 1), [9]));
}

#[test]
fn data_that_nobody_waits_for_is_written_back_after_a_while_or_at_a_stop() {
    let bench = Bench::new();
    let (server, client) = (bench.server(&[]), bench.client(1, &[]));
    client.write(0, 1, 1);
    bench.pass(6);
    assert_eq!(events(&server, "write.applied").len(), 1);
    client.write(0, 1, 2);
    client.unload();
    assert_eq!(bench.client(2, &[]).read(0, 1), [2]);
}

#[test]
fn many_dead_targets_delay_an_unload_no_more_than_one() {
    let bench = Bench::new();
    let (server, client) = (bench.server(&[]), bench.client(1, &[]));
    for number in 0..20 {
        client
            .0
            .write("/sys/fs/lustre/osc/start", &format!("osc-{number} {TARGET} {SERVER}"))
            .unwrap();
    }
    client.write(0, 1, 1);
    bench.pass(1);
    server.crash();
    let started = now();
    client.unload();
    assert_eq!(now() - started, seconds(5));
}

#[test]
fn a_large_write_goes_in_requests_of_a_mebibyte_and_the_cache_keeps_to_its_limits() {
    let bench = Bench::new();
    let (server, client) =
        (bench.server(&[]), bench.client(1, &["osc max_dirty_mb=1", "osc max_cached_mb=1"]));
    client.write(3, 1000, 5);
    client.sync().unwrap();
    assert_eq!(events(&server, "write.applied").len(), 4);
    assert_eq!(client.read(2, 1002), [&[0][..], &[5; 1000], &[0]].concat());
    // Of its first mebibyte, what has been touched. The next one no longer fits.
    assert_eq!(
        client.0.read("/sys/kernel/debug/libcfs/census").unwrap().split(' ').nth(1),
        Some("pages=254")
    );
}

/// Leaves `client` with dirty pages that the target will refuse.
fn write_in_vain(bench: &Bench, client: &Node, count: usize) {
    set(&client.0, "osc.a-osc.resend_count", "0").unwrap();
    damage(bench, 1);
    client.write(0, count, BYTE);
}

#[test]
fn a_failed_write_back_fails_the_sync_once_and_the_cache_does_not_hide_it() {
    let bench = Bench::new();
    let (_server, client) = (bench.server(&[]), bench.client(1, &[]));
    write_in_vain(&bench, &client, 256);
    assert_eq!((client.sync(), client.sync()), (Err(EIO), Ok(())));
    assert_eq!(client.read(0, 1), [0]);
}

#[test]
fn a_read_does_not_bring_back_a_page_whose_write_back_failed_meanwhile() {
    let bench = Bench::new();
    let (server, client) = (bench.server(&[]), bench.client(1, &["osc max_cached_mb=0"]));
    client.write(2, 1, 1);
    client.sync().unwrap();
    write_in_vain(&bench, &client, 1);
    client.0.write("/sys/module/osc/parameters/max_cached_mb", "1").unwrap();
    drop_rule(&server, "add 0 opcode=OST_READ message=reply count=1");
    assert_eq!(client.read(0, 2), [BYTE, 0]);
    assert_eq!((client.sync(), client.read(0, 1)), (Err(EIO), vec![0]));
}

#[test]
fn the_oldest_locks_are_given_back_unasked() {
    let bench = Bench::new();
    let (server, client) = (bench.server(&[]), bench.client(1, &[]));
    client.run(|client| async move {
        for number in 1..=4100 {
            client.read(ObjectId::numbered(number), 0, 1, Caching::Direct).await.unwrap();
        }
    });
    bench.pass(1);
    let count = server.read("/sys/fs/lustre/ldlm/namespaces/filter-lustre-OST0000_UUID/lock_count");
    assert_eq!(count.unwrap(), "4000\n");
}

/// Lustre's recovery-small 18c.
#[test]
fn an_eviction_is_noticed_and_reported_although_the_reply_that_tells_of_it_is_lost() {
    let bench = Bench::new();
    let (server, client) = (bench.server(&[]), bench.client(1, &[]));
    client.write(0, 1, 5);
    let uuid = client.0.read("/sys/fs/lustre/osc/a-osc/uuid").unwrap();
    server.write("/sys/fs/lustre/obdfilter/lustre-OST0000/evict_client", &uuid).unwrap();
    drop_rule(&server, "add 0 opcode=OST_CONNECT message=reply count=1");
    assert_eq!((client.sync(), client.sync()), (Err(EIO), Ok(())));
    assert!(has_logged(&client.0, "dirty page discard: 1 pages of object 1:0"));
    assert_eq!(client.read(0, 1), [0]);
}

#[test]
fn a_cached_lock_is_not_trusted_beyond_the_ping_window() {
    let bench = Bench::new();
    let (_server, client) = (bench.server(&[]), bench.client(1, &[]));
    client.read(0, 1);
    client.0.set_isolated(true);
    let can_read = || {
        client.run(|client| async move {
            within(seconds(1), client.read(OBJECT, 0, 1, Caching::Buffered)).await.is_ok()
        })
    };
    bench.pass(149);
    assert!(can_read());
    bench.pass(2);
    assert!(!can_read());
    client.0.set_isolated(false);
    assert_eq!(client.read(0, 1), [0]);
}

/// The seconds until a holder is evicted that is in the middle of a read which never ends: every
/// reply to it is lost, so it comes to the server again and again.
fn eviction_of_a_busy_holder(is_ast_acknowledged: bool) -> u64 {
    let (bench, options) = (Bench::new(), ["ptlrpc ldlm_enqueue_min=30", "ptlrpc at_max=100"]);
    let (server, holder, rival) =
        (bench.server(&options), bench.client(1, &options), bench.client(2, &options));
    rival.write(0, 1, 4);
    drop_rule(&holder.0, "add 0 opcode=OST_READ message=reply");
    if !is_ast_acknowledged {
        drop_rule(&server, "add 0 opcode=LDLM_BL_CALLBACK message=reply");
    }
    let reading = holder
        .start(|client| async move { drop(client.read(OBJECT, 0, 1, Caching::Buffered).await) });
    bench.pass(1);
    let started = now();
    rival.write(0, 1, 5);
    assert!(has_logged(&server, "lock callback timer expired"));
    holder.0.enter(|| drop(reading));
    (now() - started).as_secs()
}

#[test]
fn io_extends_the_callback_timer_only_after_the_ast_is_acknowledged_and_not_for_ever() {
    assert_eq!(eviction_of_a_busy_holder(false), 30);
    assert_eq!(eviction_of_a_busy_holder(true), 30 + 100);
}
