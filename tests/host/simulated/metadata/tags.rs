// SPDX-License-Identifier: GPL-2.0

//! How many changes are in flight, and that a resent one takes effect once.

use super::{
    super::bench::{drop_rule, set},
    *,
};
use libcfs::{error::code::*, future::join_all, time::sleep};
use ptlrpc::{
    wire::{
        connect::ConnectData,
        mds::{self, InodeBody},
        Opcode, Segments,
    },
    Handler, Incoming, Response, Service, ServiceSpec,
};
use std::sync::{
    atomic::{AtomicUsize, Ordering::Relaxed},
    Arc,
};

fn in_flight(node: &Node) -> String {
    let stats = node.table("rpc_stats");
    stats.lines().find_map(|it| it.strip_prefix("modify_RPCs_in_flight:")).unwrap().trim().into()
}

async fn make_ten(client: Client) -> Result {
    let names: Vec<_> = (0..10).map(|number| number.to_string()).collect();
    let running: Vec<_> = names.iter().map(|name| make(&client, top(name))).collect();
    let outcomes = join_all(running)?.await;
    outcomes.into_iter().try_for_each(|it| it.map(drop))
}

#[test]
fn seven_changes_are_in_flight_and_a_close_passes_them() {
    let fs = FileSystem::new();
    let node = fs.client(1);
    let file = node.run(|it| async move { it.open(ROOT, top("file"), NEW_FILE, 0o644).await });
    fs.stall();
    let creates = node.start(make_ten);
    fs.bench.pass(1);
    node.run(|_| file.close());
    assert_eq!(in_flight(&node), "7");
    node.finish(creates);
    let stats = node.table("rpc_stats");
    assert!(stats.lines().last().unwrap().split_whitespace().take(2).eq(["8:", "1"]), "{stats}");
}

#[test]
fn changes_of_one_file_go_one_at_a_time() {
    let fs = FileSystem::new();
    let node = fs.client(1);
    let fid = node.run(|it| async move { make(&it, top("file")).await });
    fs.stall();
    let running = [1, 2].map(|mode| {
        node.start(|it| async move { it.setattr(ROOT, fid, chmod(mode)).await.map(drop) })
    });
    fs.bench.pass(1);
    assert_eq!(in_flight(&node), "1");
    running.into_iter().for_each(|it| node.finish(it));
}

#[test]
fn the_limit_stays_below_max_rpcs_in_flight_and_within_what_the_target_said_at_the_connect() {
    let (fs, limit) = (FileSystem::new(), "max_mod_rpcs_in_flight");
    let early = fs.client(1);
    fs.mds.write("/sys/module/mdt/parameters/max_mod_rpcs_per_client", "3").unwrap();
    assert_eq!([&early, &fs.client(2)].map(|node| node.get(limit)), ["7", "3"]);
    assert_eq!(
        ["8", "0", "x"].map(|it| early.set(limit, it)),
        [Err(ERANGE), Err(ERANGE), Err(EINVAL)]
    );
    early.set("max_rpcs_in_flight", "16").unwrap();
    assert_eq!(["9", "8"].map(|it| early.set(limit, it)), [Err(ERANGE), Ok(())]);
    early.set("max_rpcs_in_flight", "5").unwrap();
    assert_eq!(early.get(limit), "4");

    let unconnected = Node::new(&fs.bench, 3);
    unconnected.set(limit, "2").unwrap();
    fs.bench.pass(1);
    assert_eq!(unconnected.get(limit), "2");
}

/// A target from before parallel changes. It takes a second for each, and counts them.
struct OldTarget(Arc<AtomicUsize>);

impl Handler for OldTarget {
    async fn handle(&self, request: &Incoming) -> Result<Response> {
        let segments = match request.opcode() {
            Opcode::MDS_CONNECT => Segments::of(&ConnectData::default()),
            Opcode::MDS_REINT => {
                assert_eq!(request.message.body.tag, 0);
                self.0.fetch_add(1, Relaxed);
                sleep(seconds(1)).await;
                Segments::of(&InodeBody::default())
            }
            _ => Err(EOPNOTSUPP),
        };
        segments.map(Response::new)
    }
}

#[test]
fn a_target_without_the_flag_gets_one_change_at_a_time() {
    let (bench, count) = (Bench::new(), Arc::new(AtomicUsize::new(0)));
    let server = bench.machine(&["10.16.0.2"], &[], "ptlrpc");
    let (name, channel) = ("old", mds::REQUESTS);
    let spec =
        ServiceSpec { name, channel, max_request: 4096, needs_export: false, sessions: None };
    let service = server.enter(|| Service::start(&module::find()?, spec, OldTarget(count.clone())));
    let node = Node::new(&bench, 1);
    bench.pass(1);
    let running = [1, 2, 3].map(|object| {
        node.start(
            |it| async move { it.setattr(ROOT, Fid::new(1, object), chmod(0)).await.map(drop) },
        )
    });
    bench.0.run_for(seconds(3) / 2);
    assert_eq!(count.load(Relaxed), 2);
    running.into_iter().for_each(|it| node.finish(it));
    server.enter(|| drop(service));
}

#[test]
fn a_copy_that_arrives_after_its_tag_was_used_again_does_not_undo_the_newer_change() {
    let fs = FileSystem::new();
    let node = fs.client(1);
    let fid = node.run(|it| async move { make(&it, top("file")).await });
    fs.stall();
    // Without early replies the client gives the first copy up.
    drop_rule(&fs.mds, "add 0 opcode=MDS_REINT message=reply");
    let older = node.start(|it| async move { it.setattr(ROOT, fid, chmod(0o100)).await.map(drop) });
    fs.bench.pass(10);
    set(&fs.mds, "mds.MDS.mdt.nrs_delay_pct", "0").unwrap();
    drop_rule(&fs.mds, "del 0");
    node.finish(older);
    node.run(|it| async move { it.setattr(ROOT, fid, chmod(0o200)).await });
    let changes = events(&fs.mds, "inode.changed");
    assert!(changes.len() == 3 && changes[2].0 < changes[0].0 + 60.0, "{changes:?}");
    fs.bench.pass(60);
    assert_eq!(
        node.run(|it| async move { stat(&it, top("file")).await }).mode,
        mode::REGULAR | 0o200
    );
}

#[test]
fn a_reply_that_is_lost_just_before_a_failover_is_repeated_after_it() {
    let fs = FileSystem::new();
    let (remover, other) = (fs.client(1), fs.client(2));
    remover.run(|it| async move { make(&it, top("file")).await });
    drop_rule(&fs.mds, "add 0 opcode=MDS_REINT message=reply count=1");
    let unlink = remover.start(|it| async move { it.unlink(ROOT, top("file"), None).await });
    fs.bench.pass(1);
    other.run(|it| async move { make(&it, top("file")).await });
    fs.mds.write("/sys/fs/lustre/mdt/stop", MDT).unwrap();
    fs.start();
    remover.finish(unlink);
    assert_eq!(other.run(|it| async move { names(&it, Fid::ROOT).await }), ["file"]);
}
