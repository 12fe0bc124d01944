// SPDX-License-Identifier: GPL-2.0

//! What clients cache, and when they have to give it up.

use super::{super::bench::drop_rule, *};
use libcfs::{error::code::ENOENT, future::join_all};

fn mode_seen_by(node: &Node) -> Result<u32> {
    node.try_run(|it| async move { Ok(stat(&it, top("file")).await?.mode & mode::PERMISSIONS) })
}

#[test]
fn a_lookup_is_answered_from_the_cache_until_another_client_changes_the_file() {
    let fs = FileSystem::new();
    let (reader, writer) = (fs.client(1), fs.client(2));
    let fid = writer.run(|it| async move { make(&it, top("file")).await });
    // The second fetches the directory's permissions.
    assert_eq!([mode_seen_by(&reader), mode_seen_by(&reader)], [Ok(0o644); 2]);
    let rpcs = reader.rpcs();
    writer.run(|it| async move { make(&it, top("neighbour")).await });
    assert_eq!((mode_seen_by(&reader), reader.rpcs()), (Ok(0o644), rpcs));
    writer.run(|it| async move { it.setattr(ROOT, fid, chmod(0o600)).await });
    assert_eq!(mode_seen_by(&reader), Ok(0o600));
    writer.run(|it| async move { it.rename(ROOT, top("file"), top("moved")).await });
    assert_eq!(mode_seen_by(&reader), Err(ENOENT));
}

#[test]
fn a_create_is_one_rpc_that_leaves_no_lock_and_needs_no_commit_after_anothers() {
    let fs = FileSystem::new();
    let nodes = [fs.client(1), fs.client(2)];
    let disk_operations = fs.mds.drive().operations();
    for (node, name) in nodes.iter().zip(["first", "second"]) {
        let rpcs = node.rpcs();
        assert!(node
            .run(|it| async move { Ok(it.open(ROOT, top(name), NEW_FILE, 0o644).await?.is_new) }));
        assert_eq!((node.rpcs() - rpcs, &*fs.lock_count()), (1, "0\n"));
    }
    assert_eq!(fs.mds.drive().operations(), disk_operations);
}

#[test]
fn a_new_file_can_be_cached_from_its_open_whatever_becomes_of_the_reply() {
    for trouble in ["none", "lost reply", "lost reply and crash", "crash"] {
        let fs = FileSystem::new();
        let (maker, other) = (fs.client(1), fs.client(2));
        maker.run(|it| async move { it.getattr(ROOT, Fid::ROOT).await });
        if trouble.starts_with("lost reply") {
            drop_rule(&fs.mds, "add 0 opcode=LDLM_ENQUEUE message=reply count=1");
        }
        let making = maker.start(|it| async move {
            let file = it.open_and_cache(ROOT, top("file"), NEW_FILE, 0o644).await?;
            assert!(file.is_new);
            file.close().await
        });
        fs.bench.pass(1);
        if trouble.ends_with("crash") {
            fs.crash();
        }
        maker.finish(making);
        maker.run(|it| async move { it.getattr(ROOT, Fid::ROOT).await });
        let rpcs = maker.rpcs();
        assert_eq!(mode_seen_by(&maker), Ok(0o644));
        // A restart empties the cache.
        assert_eq!(maker.rpcs() - rpcs, u32::from(trouble == "crash"), "{trouble}");
        other.run(|it| async move {
            it.setattr(ROOT, stat(&it, top("file")).await?.fid, chmod(0o600)).await
        });
        assert_eq!((mode_seen_by(&maker), maker.was_evicted()), (Ok(0o600), false), "{trouble}");
    }
}

#[test]
fn a_setattr_and_a_link_give_the_clients_own_lock_back_on_the_way() {
    let fs = FileSystem::new();
    let node = fs.client(1);
    let fid = node.run(|it| async move { make(&it, top("file")).await });
    assert_eq!(mode_seen_by(&node), Ok(0o644));
    node.run(|it| async move { it.setattr(ROOT, fid, chmod(0o600)).await });
    assert_eq!(mode_seen_by(&node), Ok(0o600));
    node.run(|it| async move { it.link(ROOT, fid, top("second")).await });
    assert_eq!(node.run(|it| async move { stat(&it, top("file")).await }).links, 2);
    assert_eq!(events(&fs.mds, "ast.sent"), []);
}

#[test]
fn an_unlink_gives_the_clients_own_lock_back_on_the_way() {
    let fs = FileSystem::new();
    let node = fs.client(1);
    let fid = node.run(|it| async move { make(&it, top("file")).await });
    assert_eq!((mode_seen_by(&node), &*fs.lock_count()), (Ok(0o644), "1\n"));
    let rpcs = node.rpcs();
    node.run(|it| async move { it.unlink(ROOT, top("file"), Some(fid)).await });
    fs.bench.pass(1);
    assert_eq!((node.rpcs() - rpcs, &*fs.lock_count()), (1, "0\n"));
    assert_eq!(events(&fs.mds, "ast.sent"), []);
    assert_eq!(mode_seen_by(&node), Err(ENOENT));
}

#[test]
fn creates_in_a_directory_call_its_cached_attributes_back_and_all_count() {
    let fs = FileSystem::new();
    let (reader, writer) = (fs.client(1), fs.client(2));
    let links =
        || reader.run(|it| async move { Ok(it.getattr(ROOT, Fid::ROOT).await?.attributes.links) });
    assert_eq!(links(), 2);
    writer.run(|client| async move {
        let made = ["a", "b", "c", "d", "e"].map(|name| client.mkdir(ROOT, top(name), 0o755));
        let outcomes = join_all(made)?.await;
        outcomes.into_iter().try_for_each(|it| it.map(drop))
    });
    assert_eq!(links(), 7);
}

#[test]
fn renames_in_opposite_directions_do_not_deadlock_while_both_files_are_cached() {
    let fs = FileSystem::new();
    let nodes = [fs.client(1), fs.client(2)];
    let [left, right] = ["left", "right"].map(|name| {
        nodes[0].run(|it| async move { Ok(it.mkdir(ROOT, top(name), 0o755).await?.fid) })
    });
    let running = [(&nodes[0], left, right), (&nodes[1], right, left)].map(|(node, from, to)| {
        node.start(|client| async move {
            for _ in 0..50 {
                let _ = (make(&client, at(from, "x")).await, stat(&client, at(to, "x")).await);
                client.getattr(ROOT, to).await?;
                let moved = client.rename(ROOT, at(from, "x"), at(to, "x")).await;
                assert!(matches!(moved, Ok(()) | Err(ENOENT)));
            }
            Ok(())
        })
    });
    nodes.iter().zip(running).for_each(|(node, running)| node.finish(running));
}

#[test]
fn a_lookup_whose_reply_is_lost_leaves_no_second_lock_even_if_the_first_was_called_back() {
    for is_contested in [false, true] {
        let fs = FileSystem::new();
        let (reader, writer) = (fs.client(1), fs.client(2));
        let fid = writer.run(|it| async move { make(&it, top("file")).await });
        drop_rule(&fs.mds, "add 0 opcode=LDLM_ENQUEUE message=reply count=1");
        let lookup = reader.start(|it| async move { stat(&it, top("file")).await.map(drop) });
        fs.bench.pass(1);
        assert_eq!(fs.lock_count(), "1\n");
        if is_contested {
            writer.run(|it| async move { it.setattr(ROOT, fid, chmod(0o600)).await });
        }
        reader.finish(lookup);
        fs.bench.pass(1);
        // The client cannot tell which copy's lock was called back, so it gives up what it gets.
        assert_eq!(fs.lock_count(), if is_contested { "0\n" } else { "1\n" });
        assert_eq!(mode_seen_by(&reader), Ok(if is_contested { 0o600 } else { 0o644 }));
        assert!(!reader.was_evicted());
    }
}
