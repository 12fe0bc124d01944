// SPDX-License-Identifier: GPL-2.0

//! The locks of `flock(2)` and `fcntl(2)`.

use super::{super::bench::drop_rule, *};
use ldlm::Extent;
use libcfs::{error::code::*, time::sleep};
use mdc::{FileLock, FileLockKind, FileLockKind::*};
use std::sync::{Arc, Mutex};

const FILE: Fid = Fid::ROOT;

fn bytes(kind: FileLockKind, start: u64, end: u64) -> FileLock {
    FileLock { kind, extent: Extent { start, end }, owner: 1, pid: 7 }
}

fn whole(kind: FileLockKind) -> FileLock {
    FileLock { extent: FileLock::WHOLE_FILE, ..bytes(kind, 0, 0) }
}

/// A request that may wait. Dropping it is what a signal does.
struct Wait<'a> {
    node: &'a Node,
    task: Option<Scope>,
    outcome: Arc<Mutex<Option<Result>>>,
}

impl Wait<'_> {
    fn outcome(&self) -> Option<Result> {
        *self.outcome.lock().unwrap()
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        self.node.0.enter(|| drop(self.task.take()));
    }
}

impl Node {
    fn try_lock(&self, lock: FileLock) -> Result {
        self.try_run(|it| async move { it.set_file_lock(FILE, lock, false).await })
    }

    fn obstacle(&self, lock: FileLock) -> Option<FileLock> {
        let found = self.run(|it| async move { it.test_file_lock(FILE, lock).await });
        found.map(|lock| FileLock { owner: 1, ..lock })
    }

    fn wait_for(&self, fs: &FileSystem, lock: FileLock) -> Wait<'_> {
        let outcome = Arc::new(Mutex::new(None));
        let result = outcome.clone();
        let task = self.start(|client| async move {
            let outcome = client.set_file_lock(FILE, lock, true).await;
            *result.lock().unwrap() = Some(outcome);
            Ok(())
        });
        fs.bench.pass(1);
        Wait { node: self, task: Some(task), outcome }
    }
}

impl FileSystem {
    fn file_locks(&self) -> u32 {
        self.bench.pass(1);
        let path = format!("/sys/fs/lustre/ldlm/namespaces/mdt-{MDT}_UUID/file_lock_count");
        self.mds.read(&path).unwrap().trim().parse().unwrap()
    }

    fn with_clients<const COUNT: usize>() -> (Self, [Node; COUNT]) {
        let this = Self::new();
        let nodes = std::array::from_fn(|index| this.client(index as u8 + 1));
        (this, nodes)
    }
}

#[test]
fn ranges_split_join_and_keep_other_owners_out() {
    let (fs, [first, second]) = FileSystem::with_clients();
    first.try_lock(bytes(Write, 0, 99)).unwrap();
    first.try_lock(bytes(Read, 10, 19)).unwrap();
    first.try_lock(bytes(Unlock, 50, 59)).unwrap();
    assert_eq!((fs.file_locks(), first.obstacle(whole(Write))), (4, None));
    assert_eq!(second.obstacle(bytes(Read, 10, 55)), Some(bytes(Write, 20, 49)));
    assert_eq!(second.try_lock(bytes(Write, 19, 19)), Err(EAGAIN));
    assert_eq!(first.try_lock(FileLock { owner: 2, ..bytes(Read, 0, 0) }), Err(EAGAIN));
    assert_eq!(second.try_lock(bytes(Read, 10, 19)), Ok(()));
    assert_eq!(second.try_lock(bytes(Write, 50, 59)), Ok(()));
    assert_eq!(second.try_lock(bytes(Write, 9, 8)), Err(EINVAL));
    second.try_lock(whole(Unlock)).unwrap();
    first.try_lock(bytes(Write, 5, 100)).unwrap();
    assert_eq!((fs.file_locks(), second.obstacle(whole(Read))), (1, Some(bytes(Write, 0, 100))));

    let before = second.rpcs();
    assert_eq!((second.try_lock(whole(Unlock)), second.rpcs()), (Ok(()), before));
}

#[test]
fn a_wait_lasts_as_long_as_it_takes_and_ends_with_a_downgrade() {
    let (fs, [holder, reader, writer]) = FileSystem::with_clients();
    holder.try_lock(whole(Write)).unwrap();
    let (writing, reading) =
        (writer.wait_for(&fs, whole(Write)), reader.wait_for(&fs, whole(Read)));
    fs.bench.pass(2000);
    assert_eq!((writing.outcome(), reading.outcome()), (None, None));
    holder.try_lock(whole(Read)).unwrap();
    holder.try_lock(bytes(Unlock, 0, 5)).unwrap();
    fs.bench.pass(1);
    assert_eq!((writing.outcome(), reading.outcome()), (None, Some(Ok(()))));
    [&holder, &reader].iter().for_each(|node| node.try_lock(whole(Unlock)).unwrap());
    assert_eq!((fs.file_locks(), writing.outcome()), (1, Some(Ok(()))));
}

#[test]
fn a_wait_that_would_never_end_is_refused() {
    let (fs, nodes) = FileSystem::with_clients::<3>();
    let byte = |index: usize| bytes(Write, index as u64, index as u64);
    (0..3).for_each(|index| nodes[index].try_lock(byte(index)).unwrap());
    let waits = [0, 1, 2].map(|index| nodes[index].wait_for(&fs, byte((index + 1) % 3)));
    assert_eq!(waits.each_ref().map(Wait::outcome), [None, None, Some(Err(EDEADLK))]);
}

#[test]
fn an_interrupted_upgrade_leaves_what_the_owner_had_even_if_it_crosses_the_grant() {
    for crosses in [false, true] {
        let (fs, [holder, waiter]) = FileSystem::with_clients();
        holder.try_lock(whole(Read)).unwrap();
        waiter.try_lock(bytes(Read, 10, 19)).unwrap();
        let wait = waiter.wait_for(&fs, bytes(Write, 0, 99));
        if crosses {
            drop_rule(&fs.mds, "add 1 opcode=LDLM_CP_CALLBACK message=request count=1");
            holder.try_lock(whole(Unlock)).unwrap();
        }
        drop(wait);
        fs.bench.pass(1);
        holder.try_lock(whole(Unlock)).unwrap();
        fs.bench.pass(200);
        assert_eq!(
            (fs.file_locks(), holder.obstacle(whole(Write))),
            (1, Some(bytes(Read, 10, 19)))
        );
    }
}

#[test]
fn a_request_that_is_given_up_before_its_reply_is_undone() {
    let (fs, [node]) = FileSystem::with_clients();
    drop_rule(&fs.mds, "add 1 opcode=LDLM_ENQUEUE message=reply count=1");
    let wait = node.wait_for(&fs, whole(Write));
    assert_eq!((fs.file_locks(), wait.outcome()), (1, None));
    drop(wait);
    fs.bench.pass(100);
    assert_eq!(fs.file_locks(), 0);
}

#[test]
fn an_eviction_releases_the_locks_and_ends_the_waits() {
    let (fs, [first, second]) = FileSystem::with_clients();
    first.try_lock(bytes(Write, 0, 0)).unwrap();
    second.try_lock(FileLock { owner: 2, ..bytes(Write, 1, 1) }).unwrap();
    let (lost, won) =
        (first.wait_for(&fs, bytes(Read, 1, 1)), second.wait_for(&fs, bytes(Read, 0, 0)));
    fs.evict(&first);
    fs.bench.pass(60);
    assert_eq!((lost.outcome(), won.outcome()), (Some(Err(EIO)), Some(Ok(()))));
    assert_eq!((first.try_lock(whole(Unlock)), fs.file_locks()), (Ok(()), 2));
}

#[test]
fn locks_and_waits_outlast_a_crash() {
    let (fs, [holder, waiter]) = FileSystem::with_clients();
    holder.try_lock(bytes(Write, 0, 99)).unwrap();
    holder.try_lock(bytes(Unlock, 10, 19)).unwrap();
    let wait = waiter.wait_for(&fs, whole(Read));
    fs.crash();
    fs.bench.pass(60);
    assert_eq!((fs.file_locks(), wait.outcome()), (3, None));
    assert_eq!(waiter.obstacle(bytes(Read, 10, 20)), Some(bytes(Write, 20, 99)));
    holder.try_lock(whole(Unlock)).unwrap();
    assert_eq!((fs.file_locks(), wait.outcome()), (1, Some(Ok(()))));
    assert!(!holder.was_evicted() && !waiter.was_evicted());
}

#[test]
fn a_holder_that_misses_the_recovery_is_evicted() {
    let (fs, [late, other]) = FileSystem::with_clients();
    late.try_lock(whole(Write)).unwrap();
    late.0.set_isolated(true);
    fs.crash();
    fs.bench.pass(RECOVERY_WINDOW);
    other.try_lock(whole(Write)).unwrap();
    late.0.set_isolated(false);
    fs.bench.pass(200);
    assert!(late.was_evicted());
    assert_eq!((late.try_lock(whole(Read)), fs.file_locks()), (Err(EAGAIN), 1));
}

#[test]
fn only_one_owner_is_ever_inside_despite_losses_signals_and_crashes() {
    let (fs, nodes) = FileSystem::with_clients::<3>();
    for (id, opcode) in ["LDLM_ENQUEUE", "LDLM_CP_CALLBACK", "LDLM_CANCEL"].iter().enumerate() {
        let rule = format!("add {id} opcode={opcode} ppm=30000");
        nodes.iter().for_each(|node| drop_rule(&node.0, &rule));
    }
    let inside = Arc::new(Mutex::new(false));
    let contend = |node: &Node, owner| {
        let inside = inside.clone();
        node.start(|client| async move {
            let (lock, mut entries) = (|kind| FileLock { owner, ..whole(kind) }, 0);
            while entries < 15 {
                let patience = seconds(1 + (entries + owner as u32) % 4);
                let Ok(taken) =
                    within(patience, client.set_file_lock(FILE, lock(Write), true)).await
                else {
                    continue;
                };
                taken?;
                assert!(!std::mem::replace(&mut *inside.lock().unwrap(), true));
                sleep(seconds(1)).await;
                (*inside.lock().unwrap(), entries) = (false, entries + 1);
                client.set_file_lock(FILE, lock(Unlock), false).await?;
            }
            Ok(())
        })
    };
    let running = nodes.each_ref().map(|node| [1, 2].map(|owner| (node, contend(node, owner))));
    for _ in 0..3 {
        fs.bench.pass(40);
        fs.crash();
    }
    running.into_iter().flatten().for_each(|(node, application)| node.finish(application));
    assert_eq!(fs.file_locks(), 0);
    assert!(!nodes.iter().any(Node::was_evicted));
}
