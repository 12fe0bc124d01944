// SPDX-License-Identifier: GPL-2.0

//! An object target through crashes.

mod late;
mod overlapping;
mod replies;
mod window;

use super::{
    bench::{
        delay, drop_rule, events, get, has_logged, hold, pages, restart, set, start_durable_target,
        Bench, Node, Objects, OBJECT, TARGET,
    },
    lab::{assert_between, Cluster},
};
use libcfs::{
    error::code::*,
    host::Machine,
    time::{now, seconds},
};
use lustre_lab::event::What;
use osc::Caching;
use ptlrpc::wire::ost::ObjectId;

/// Nothing is committed unless somebody waits for it.
const LAZY: &[&str] = &["osd commit_interval_ms=3600000"];
const OTHER: ObjectId = ObjectId::numbered(2);

fn status(server: &Machine) -> String {
    get(server, "obdfilter.lustre-OST0000.recovery_status")
}

fn tune(server: &Machine, name: &str, value: &str) {
    set(server, &format!("obdfilter.{TARGET}.{name}"), value).unwrap();
}

impl Node {
    /// Gets a write to the target, which answers it and need not commit it.
    fn send(&self, object: ObjectId, page: u64, byte: u8) {
        self.run(move |client| async move {
            client.write(object, page, &pages(byte, 1)).await.unwrap();
            client.read(object, page, 1, Caching::Direct).await.map(drop).unwrap();
        });
    }
}

/// LU-1573: the replay has the bytes of the write, whatever has become of its pages.
#[test]
fn uncommitted_writes_and_locks_come_back_within_seconds() {
    let bench = Bench::new();
    let (server, writer, reader) = (
        bench.durable_server(LAZY),
        bench.client(1, &["osc writeback_delay=600"]),
        bench.client(2, &[]),
    );
    (0..3).for_each(|page| writer.send(OBJECT, page, 1));
    writer.write(2, 1, 2);
    assert_eq!(status(&server), "status: INACTIVE");
    restart(&server);
    assert_eq!(status(&server), "status: WAITING_FOR_CLIENTS");
    bench.pass(3);
    let status = status(&server);
    assert!(
        status.starts_with("status: COMPLETE")
            && status.contains("completed_clients: 2/2\nreplayed_requests: 3\n"),
        "{status}"
    );
    assert!(events(&server, "write.applied")
        .iter()
        .all(|it| it.1.contains("head=0x101010101010101 ")));
    assert_eq!(reader.read(0, 3), [1, 1, 2]);
    assert_eq!(writer.sync(), Ok(()));
    let states = get(&writer.0, "osc.a-osc.state");
    assert!(["REPLAY ", "REPLAY_LOCKS", "REPLAY_WAIT"].iter().all(|state| states.contains(state)));
}

#[test]
fn replays_of_different_clients_keep_their_order_whoever_comes_back_first() {
    let bench = Bench::new();
    let (server, clients) =
        (bench.durable_server(LAZY), [1, 2].map(|number| bench.client(number, &[])));
    tune(&server, "commit_on_sharing", "0");
    (1..=4).for_each(|byte| clients[usize::from(byte % 2)].send(OBJECT, 0, byte));
    clients[1].0.set_isolated(true);
    restart(&server);
    bench.pass(20);
    assert!(status(&server)
        .contains("connected_clients: 1/2\ncompleted_clients: 0\nreplayed_requests: 0"));
    clients[1].0.set_isolated(false);
    assert_eq!(bench.client(3, &[]).read(0, 1), [4]);
    assert_eq!(clients.each_ref().map(Node::sync), [Ok(()), Ok(())]);
}

#[test]
fn a_repeated_lock_replay_is_finished_although_the_recovery_has_ended() {
    let bench = Bench::new();
    let server = bench.durable_server(LAZY);
    let (laggard, holder) = (bench.client(1, &[]), bench.client(2, &["ptlrpc at_max=20"]));
    laggard.send(OTHER, 0, 1);
    holder.write(0, 1, 1);
    drop_rule(&laggard.0, "add 0 opcode=LDLM_ENQUEUE message=reply");
    restart(&server);
    // The holder finishes, tires of waiting for the laggard, and starts again in vain.
    bench.pass(5);
    drop_rule(&holder.0, "add 0 opcode=LDLM_ENQUEUE");
    bench.pass(30);
    assert!(
        status(&server).contains("completed_clients: 1\n") && has_logged(&holder.0, "timed out")
    );
    tune(&server, "evict_client", "nid:10.16.2.1@tcp");
    bench.pass(1);
    drop_rule(&holder.0, "del 0");
    assert_eq!(bench.client(3, &[]).read(0, 1), [1]);
    assert_eq!(events(&server, "export.evicted").len(), 1);
}

#[test]
fn the_eviction_of_a_client_whose_replay_is_queued_lets_no_other_go_ahead() {
    let bench = Bench::new();
    let (server, clients) = (bench.durable_server(LAZY), [1, 2, 3].map(|it| bench.client(it, &[])));
    tune(&server, "commit_on_sharing", "0");
    (1..).zip(&clients).for_each(|(byte, client)| client.send(OBJECT, 0, byte));
    drop_rule(&clients[0].0, "add 0 opcode=OST_WRITE count=1");
    restart(&server);
    bench.pass(5);
    tune(&server, "evict_client", "nid:10.16.2.3@tcp");
    assert_eq!((clients[1].sync(), clients[0].read(0, 1)), (Ok(()), vec![2]));
}

#[test]
fn an_orderly_stop_grants_nobody_a_lock_that_another_will_replay() {
    for order in [[1, 2], [2, 1]] {
        let bench = Bench::new();
        let (server, clients) =
            (bench.durable_server(&[]), [1, 2].map(|number| bench.client(number, &[])));
        let [holder, waiter] = order.map(|number| &clients[number - 1]);
        let holding = holder.start(|it| async move {
            let _held = hold(&it, OBJECT).await;
            libcfs::time::sleep(seconds(10)).await;
        });
        bench.pass(1);
        let waiting =
            waiter.start(|it| async move { it.write(OBJECT, 0, &pages(1, 1)).await.unwrap() });
        bench.pass(1);
        set(&server, "obdfilter.stop", TARGET).unwrap();
        start_durable_target(&server);
        bench.pass(5);
        assert_eq!(events(&waiter.0, "lock.granted"), []);
        bench.pass(5);
        assert_eq!((holder.read(0, 1), events(&server, "export.evicted")), (vec![1], vec![]));
        holder.0.enter(|| drop(holding));
        waiter.0.enter(|| drop(waiting));
    }
}

/// LU-2371.
#[test]
fn a_request_that_is_answered_with_einprogress_comes_again_and_succeeds() {
    let bench = Bench::new();
    let (server, client) = (
        bench.durable_server(&["obdclass bulk_timeout=2"]),
        bench.client(1, &["osc writeback_delay=0"]),
    );
    delay(&server, "ost.OSS.ost_io", "1");
    client.write(0, 3, 1);
    bench.0.run_for(seconds(1) / 2);
    client.0.set_isolated(true);
    bench.pass(3);
    client.0.set_isolated(false);
    assert!(has_logged(&server, "client will retry"));
    assert_eq!((client.sync(), events(&client.0, "rpc.timeout")), (Ok(()), vec![]));
}

/// LU-5116, LU-6655, LU-5651 and LU-18154: a reconnect at each stage, while an old copy of what
/// was lost may still be waiting in the target.
#[test]
fn a_recovery_gets_past_the_loss_of_each_of_its_messages() {
    for opcode in ["OST_CONNECT", "OST_WRITE", "LDLM_ENQUEUE", "OBD_PING"] {
        for (message, is_alone) in
            [("request", true), ("reply", true), ("request", false), ("reply", false)]
        {
            let bench = Bench::new();
            let (server, absent, client) =
                (bench.durable_server(LAZY), bench.client(1, &[]), bench.client(2, &[]));
            absent.send(OTHER, 0, 1);
            (0..3).for_each(|page| client.send(OBJECT, page, 2));
            absent.0.set_isolated(!is_alone);
            restart(&server);
            drop_rule(&client.0, &format!("add 0 opcode={opcode} message={message} count=3"));
            assert_eq!(client.sync(), Ok(()), "{opcode} {message}");
            let applied = events(&server, "write.applied")
                .into_iter()
                .filter(|it| it.1.contains("object=1:"));
            assert_eq!(applied.count(), 3);
            client.write(3, 1, 3);
            assert_eq!(bench.client(3, &[]).read(0, 4), [2, 2, 2, 3]);
            assert_eq!(events(&client.0, "import.evicted"), []);
        }
    }
}

/// LU-14708.
#[test]
fn a_crash_at_any_moment_of_a_first_connect_evicts_nobody() {
    for step in 0..60 {
        let bench = Bench::new();
        let (server, client) = (
            bench.durable_server(LAZY),
            Node(bench.machine(&["10.16.2.1"], &[], "lustre_workload")),
        );
        set(&client.0, "osc.start", &format!("a-osc {TARGET} 10.16.0.1@tcp")).unwrap();
        bench.0.run_for(seconds(step) / 3000);
        restart(&server);
        assert_eq!((client.sync(), events(&client.0, "import.evicted")), (Ok(()), vec![]));
    }
}

#[test]
fn an_evicted_client_cannot_replay_its_locks_after_a_crash() {
    let bench = Bench::new();
    let (server, evicted, other) = (
        bench.durable_server(LAZY),
        bench.client(1, &["osc writeback_delay=3600"]),
        bench.client(2, &[]),
    );
    evicted.write(0, 1, 1);
    tune(&server, "evict_client", "nid:10.16.2.1@tcp");
    other.write(0, 1, 2);
    restart(&server);
    assert_eq!((evicted.sync(), other.sync(), evicted.read(0, 1)), (Err(EIO), Ok(()), vec![2]));
}

#[test]
fn a_full_disk_gives_enospc_and_loses_nothing() {
    let bench = Bench::new();
    let (server, client) = (bench.durable_server(&[]), bench.client(1, &[]));
    server.drive().set_capacity(8 << 20);
    let fits = |turn: &u64| {
        let first = turn * 64;
        let written = client.run(|it| async move { it.write(OBJECT, first, &pages(1, 64)).await });
        assert_eq!(client.sync(), Ok(()));
        written.inspect_err(|&error| assert_eq!(error, ENOSPC)).is_ok()
    };
    let stored = (0..40).take_while(fits).count();
    assert!((5..32).contains(&stored), "{stored}");
    restart(&server);
    assert_eq!(
        bench.client(2, &[]).read(0, stored * 64 + 1),
        [vec![1; stored * 64], vec![0]].concat()
    );
    client.run(|it| async move { it.destroy(&[OBJECT]).await }).unwrap();
    assert!(fits(&0));
}

#[test]
fn a_partner_takes_over_and_nobody_notices_more_than_a_pause() {
    let cluster = Cluster {
        clients: 4,
        servers: "count = 2",
        pace: "interval = 0.1",
        duration: 60,
        ..Cluster::USUAL
    };
    let outcome =
        cluster.run(&["at = 10, for = 20, kind = 'crash', node = 'server0', failover = 5"]);
    assert_eq!((outcome.evictions(), outcome.report.app_errors), (vec![], 0));
    assert_between(4.9, outcome.report.longest_stall, 7.0);
}

/// The steps are 0.4 ms apart, which is about one message. The second crash falls into the recovery.
#[test]
fn a_crash_at_any_step_of_the_work_and_of_its_recovery_loses_nothing() {
    let cluster =
        Cluster { clients: 4, pace: "interval = 0, glimpse = true", duration: 1, ..Cluster::USUAL };
    let mut replays = 0;
    for step in 0..120 {
        let (first, again) = (0.1 + f64::from(step) * 0.0004, 0.3 + f64::from(step % 40) * 0.0004);
        let crash = |at: f64, length: f64| {
            format!("at = {at}, for = {length}, kind = 'crash', node = 'server0'")
        };
        let mut faults = vec![crash(first, 0.3 - first - 1e-6), crash(again, 0.69 - again + 0.3)];
        if step % 2 == 1 {
            faults.push(format!("at = {first}, kind = 'crash', node = 'client{}'", step / 2 % 4));
        }
        let outcome = cluster.run(&faults.iter().map(|it| &**it).collect::<Vec<_>>());
        let is_live = |node| outcome.scenario.faults.iter().all(|fault| fault.nodes() != [node]);
        let is_trouble = |what: &What| {
            matches!(what, What::ImportEvicted { .. } | What::OperationEnd { status: ..0 })
        };
        assert!(
            !outcome.history.iter().any(|it| is_live(it.at.node) && is_trouble(&it.what)),
            "step {step}"
        );
        replays +=
            outcome.times(|what| matches!(what, What::RecoveryOver { replayed: 1.., .. })).len();
    }
    assert!(replays > 10, "{replays}");
}
