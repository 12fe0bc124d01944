// SPDX-License-Identifier: GPL-2.0

//! Clients that have missed a recovery.

use super::*;

/// A client with one uncommitted write and one dirty page misses a recovery.
fn missed(bench: &Bench) -> (Machine, Node, Node) {
    let (server, late, other) = (
        bench.durable_server(LAZY),
        bench.client(1, &["osc writeback_delay=3600"]),
        bench.client(2, &[]),
    );
    late.send(OBJECT, 0, 1);
    late.write(1, 1, 2);
    late.run(|it| async move { it.read(OTHER, 0, 1, Caching::Buffered).await.map(drop) }).unwrap();
    late.0.set_isolated(true);
    restart(&server);
    bench.pass(310);
    assert!(
        status(&server).contains("completed_clients: 1/2")
            && status(&server).ends_with("late_clients: 1")
    );
    (server, late, other)
}

#[test]
fn a_late_client_rejoins_without_loss_and_sees_what_has_changed_elsewhere() {
    for restarts_again in [false, true] {
        let bench = Bench::new();
        let (server, late, other) = missed(&bench);
        assert_eq!(other.read(0, 2), [0, 0]);
        other.send(OTHER, 0, 7);
        if restarts_again {
            restart(&server);
            bench.pass(5);
            assert!(status(&server).contains("completed_clients: 1/1"));
        }
        late.0.set_isolated(false);
        let page = late.run(|it| async move {
            it.read(OTHER, 0, 1, Caching::Buffered).await.unwrap()[0].bytes()[0]
        });
        assert_eq!((page, other.read(0, 2), late.sync()), (7, vec![1, 2], Ok(())));
        assert_eq!(events(&server, "export.rejoined").len(), 1);
    }
}

#[test]
fn a_late_client_whose_object_has_changed_is_evicted_and_its_writer_is_told() {
    for has_uncommitted_write in [true, false] {
        let bench = Bench::new();
        let (server, late, other) = (
            bench.durable_server(LAZY),
            bench.client(1, &["osc writeback_delay=3600"]),
            bench.client(2, &[]),
        );
        match has_uncommitted_write {
            true => late.send(OBJECT, 0, 1),
            false => late.write(0, 1, 1),
        }
        late.0.set_isolated(true);
        restart(&server);
        // Only in its cache, so the late client's replay has to fetch it before it can tell.
        other.0.write("/sys/module/osc/parameters/writeback_delay", "3600").unwrap();
        other.write(0, 1, 9);
        late.0.set_isolated(false);
        assert_eq!((late.sync(), late.read(0, 1), other.sync()), (Err(EIO), vec![9], Ok(())));
        assert!(has_logged(&server, "Version mismatch during replay"));
    }
}

#[test]
fn a_late_client_may_reconnect_while_it_waits_for_its_lock() {
    let (bench, options) = (Bench::new(), ["osc writeback_delay=3600", "ptlrpc at_max=20"]);
    let (server, late, reader) =
        (bench.durable_server(LAZY), bench.client(1, &options), bench.client(2, &[]));
    late.write(0, 1, 1);
    late.0.set_isolated(true);
    restart(&server);
    reader.read(0, 1);
    bench.pass(1);
    reader.0.crash();
    late.0.set_isolated(false);
    assert_eq!(late.sync(), Ok(()));
    assert!(events(&late.0, "rpc.timeout opcode=LDLM_ENQUEUE").len() > 1);
}

#[test]
fn a_late_client_is_not_waited_for_for_ever() {
    let bench = Bench::new();
    let (server, late, _other) = missed(&bench);
    tune(&server, "late_client_seconds", "1000");
    bench.pass(980);
    assert_eq!(get(&server, "obdfilter.lustre-OST0000.num_exports"), "2");
    bench.pass(20);
    assert!(events(&server, "export.evicted")[0].1.ends_with("reason=recovery-timeout"));
    late.0.set_isolated(false);
    assert_eq!(late.sync(), Err(EIO));
}
