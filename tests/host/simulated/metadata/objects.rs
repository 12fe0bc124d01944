// SPDX-License-Identifier: GPL-2.0

//! Layouts, orphans, and when objects are destroyed.

use super::{super::bench::pages, *};
use crate::simulated::bench::Objects;
use libcfs::error::code::*;
use mdc::OpenFile;
use ptlrpc::wire::{mds::Layout, ost::ObjectId};

/// Makes a file and writes to its object.
async fn write_file(client: &Client, place: Place<'_>) -> Result<(OpenFile, ObjectId)> {
    let file = client.open(ROOT, place, NEW_FILE, 0o644).await?;
    let (object, data) = (Layout::decode(&file.inode.layout)?.stripes[0].object(), pages(1, 1));
    object_client().write(object, 0, &data).await?;
    object_client().sync(object).await.map(|()| (file, object))
}

impl FileSystem {
    /// Whether `object` has data after a commit, and some time to act on it.
    fn keeps(&self, node: &Node, object: ObjectId) -> bool {
        // An eviction is acted on after a commit of its own.
        for _ in 0..2 {
            node.run(|it| async move { it.sync(Fid::ROOT, it.epoch()).await });
            self.bench.pass(2);
        }
        has_data(node, object)
    }
}

fn has_data(node: &Node, object: ObjectId) -> bool {
    node.run(|_| async move { object_client().size(object).await }) > 0
}

/// A file that `holder` has open, and that `remover` has unlinked.
fn orphan(holder: &Node, remover: &Node) -> (OpenFile, ObjectId) {
    let made = holder.run(|it| async move { write_file(&it, top("file")).await });
    remover.run(|it| async move { it.unlink(ROOT, top("file"), None).await });
    made
}

#[test]
fn an_object_is_destroyed_only_once_its_unlink_is_committed_even_if_the_target_then_crashes() {
    let fs = FileSystem::new();
    let node = fs.client(1);
    let object = node.run(|client| async move {
        let (file, object) = write_file(&client, top("file")).await?;
        file.close().await?;
        make(&client, top("other")).await?;
        client.rename(ROOT, top("other"), top("file")).await.map(|()| object)
    });
    fs.bench.pass(30);
    assert!(has_data(&node, object));
    fs.oss.set_isolated(true);
    node.run(|it| async move { it.sync(Fid::ROOT, it.epoch()).await });
    fs.crash();
    fs.oss.set_isolated(false);
    fs.bench.pass(100);
    assert!(!has_data(&node, object));
}

#[test]
fn an_orphan_outlives_a_crash_and_goes_at_its_last_close() {
    let fs = FileSystem::new();
    let (holder, other) = (fs.client(1), fs.client(2));
    let (first, object) = orphan(&holder, &other);
    let fid = first.inode.attributes.fid;
    let links =
        || other.try_run(|it| async move { Ok(it.getattr(ROOT, fid).await?.attributes.links) });
    let second = other.run(|it| async move { it.open_by_fid(ROOT, fid, flags::READ).await });
    fs.crash();
    holder.run(|_| first.close());
    assert_eq!((fs.keeps(&other, object), links()), (true, Ok(0)));
    other.run(|_| second.close());
    assert_eq!((fs.keeps(&other, object), links()), (false, Err(ENOENT)));
}

#[test]
fn an_eviction_closes_the_clients_files_even_if_a_crash_interrupts_that() {
    for crashes in [false, true] {
        let fs = FileSystem::new();
        let (holder, other) = (fs.client(1), fs.client(2));
        let (file, object) = orphan(&holder, &other);
        assert!(fs.keeps(&other, object));
        fs.evict(&holder);
        fs.bench.pass(1);
        if crashes {
            fs.crash();
        }
        assert!(!fs.keeps(&other, object));
        assert_eq!(holder.try_run(|_| file.close()), Err(EIO));
    }
}

#[test]
fn a_replay_restores_a_long_layout_although_the_defaults_have_changed() {
    let fs = FileSystem::new();
    let node = fs.client(1);
    (1..8).for_each(|index| fs.set("add_ost", &format!("{index} {TARGET}-osc-MDT0000")));
    fs.set("stripe_count", "6");
    let opened = node.run(|client| async move {
        make(&client, top("plain")).await?;
        assert!(client.lookup(ROOT, top("plain")).await?.layout.is_empty());
        client.sync(Fid::ROOT, client.epoch()).await?;
        let plain = client.open(ROOT, top("plain"), flags::WRITE, 0).await?;
        assert_eq!(client.lookup(ROOT, top("plain")).await?.layout, plain.inode.layout);
        Ok([("plain", plain), ("new", client.open(ROOT, top("new"), NEW_FILE, 0o644).await?)])
    });
    fs.crash();
    fs.bench.pass(5);
    assert!(events(&fs.mds, "recovery.over")[0].1.contains("replayed=2"));
    for (name, file) in opened {
        let targets =
            Layout::decode(&file.inode.layout).unwrap().stripes.iter().map(|it| it.target());
        assert_eq!(targets.collect::<std::collections::BTreeSet<_>>().len(), 6);
        assert_eq!(node.run(|it| async move { it.lookup(ROOT, top(name)).await }), file.inode);
        node.run(|_| file.close());
    }
}
