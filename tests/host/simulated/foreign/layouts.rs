// SPDX-License-Identifier: GPL-2.0

//! A file that is migrated while it is open. Its objects are on a target of ours.

use super::*;
use crate::simulated::bench::{pages, payload, Node, Objects, PAGE, TARGET};
use lov::{Source, Targets};
use osc::Caching;
use ptlrpc::wire::{
    mds::{Layout, Stripe},
    ost::ObjectId,
};

const OLD: ObjectId = ObjectId::numbered(1);
const NEW: ObjectId = ObjectId::numbered(2);

struct Migration {
    file: Option<lustre_workload::OpenFile>,
    migrator: Node,
    oss: Machine,
    story: Story,
}

impl Migration {
    fn new() -> Self {
        let story = Story::new();
        let bench = &story.target.bench;
        let oss = bench.machine(&["10.16.0.3"], &[], "ost");
        set(&oss, "obdfilter.start", TARGET).unwrap();
        let migrator = Node(bench.machine(&["10.16.2.2"], &[], "lustre_workload"));
        for machine in [&story.client, &migrator.0] {
            set(machine, "osc.start", &format!("a-osc {TARGET} 10.16.0.3@tcp")).unwrap();
        }
        let file = story.client.enter(|| {
            let targets = Targets::new()?;
            targets.add(0, module::find::<osc::Clients>()?.find("a-osc")?)?;
            let metadata = module::find::<Clients>()?.find("a-mdc")?;
            let tasks = story.tasks.as_ref().unwrap().spawner();
            lustre_workload::OpenFile::of_target(Source { metadata, fid: FILE, targets }, tasks)
        });
        Self { file: Some(file.unwrap()), migrator, oss, story }
    }

    fn start_write(&self, page: u64, byte: u8) -> Pending<()> {
        let file = self.file.clone().unwrap();
        self.story.start(|_| async move {
            file.write(page * PAGE, payload(&pages(byte, 1)), Caching::Buffered).await
        })
    }

    /// Answers a request for the layout, which it returns.
    fn name(&self, object: ObjectId) -> Received {
        let enqueue = self.story.target.expect(Opcode::LDLM_ENQUEUE);
        let claim = Claim::on_bits(Mode::ConcurrentRead, bits::LAYOUT);
        let granted = Description { resource: FILE.into(), claim, is_granted: true };
        let layout = Layout { stripe_size: 1 << 20, stripes: &[Stripe::new(0, object)] };
        let lock = Segments::of(&LockReply::new(0, &granted, Handle(99))).unwrap();
        let reply = lock.and(&layout.encode(FILE).unwrap()[..]).unwrap();
        self.story.target.answer(&enqueue, reply, |_| {});
        enqueue
    }

    /// Calls back the lock of `enqueue`.
    fn revoke(&self, enqueue: &Received) {
        let target = &self.story.target;
        target.call_back(None, enqueue);
        // The answer to the AST, and the cancel.
        let arrivals = [(); 2].map(|()| target.next_within(1).unwrap());
        let cancel = arrivals.iter().find(|it| it.message.body.opcode() == Opcode::LDLM_CANCEL);
        target.answer(cancel.unwrap(), Segments::default(), |_| {});
    }

    fn contents(&self, object: ObjectId) -> Vec<u8> {
        let read = |it: osc::Client| async move { it.read(object, 0, 3, Caching::Direct).await };
        self.migrator.run(read).unwrap().iter().map(|page| page.bytes()[0]).collect()
    }

    fn copy(&self) {
        let copied = self.migrator.run(|client| async move {
            client.write(NEW, 0, &client.read(OLD, 0, 1, Caching::Direct).await?).await?;
            client.sync(NEW).await
        });
        copied.unwrap();
    }

    /// The first page is written, to the old object. Returns the enqueue of the layout lock.
    fn begin(&self) -> Received {
        let writing = self.start_write(0, 1);
        let enqueue = self.name(OLD);
        self.story.finish(writing).unwrap();
        enqueue
    }
}

impl Drop for Migration {
    fn drop(&mut self) {
        self.story.client.enter(|| self.file = None);
    }
}

#[test]
fn writes_follow_a_file_to_its_new_objects() {
    let migration = Migration::new();
    let enqueue = migration.begin();
    migration.copy();
    migration.revoke(&enqueue);
    let writing = migration.start_write(1, 2);
    // One request shows that the layout has changed, and its lock serves the new one.
    migration.name(NEW);
    migration.story.finish(writing).unwrap();
    assert_eq!([OLD, NEW].map(|it| migration.contents(it)), [[1, 0, 0], [1, 2, 0]]);
}

#[test]
fn a_write_that_has_waited_for_the_migrators_lock_goes_to_the_new_object() {
    let migration = Migration::new();
    let enqueue = migration.begin();
    migration.copy();
    migration.oss.set_isolated(true);
    let writing = migration.start_write(1, 2);
    assert!(migration.story.target.next_within(1).is_none());
    migration.revoke(&enqueue);
    migration.oss.set_isolated(false);
    migration.name(NEW);
    migration.story.finish(writing).unwrap();
    assert_eq!([OLD, NEW].map(|it| migration.contents(it)), [[1, 0, 0], [1, 2, 0]]);
}

#[test]
fn pages_of_the_former_objects_leave_the_cache() {
    let migration = Migration::new();
    let enqueue = migration.begin();
    migration.migrator.run(|it| async move { it.write(NEW, 0, &pages(7, 1)).await }).unwrap();
    migration.revoke(&enqueue);
    let file = migration.file.clone().unwrap();
    let reading = migration.story.start(|_| async move {
        Ok(file.read(0..PAGE, Caching::Buffered).await?.to_pages()?[0].bytes()[0])
    });
    migration.name(NEW);
    assert_eq!(migration.story.finish(reading), Ok(7));
}

#[test]
fn a_layout_lock_that_comes_back_with_the_same_layout_costs_no_cached_page() {
    let migration = Migration::new();
    migration.revoke(&migration.begin());
    let writing = migration.start_write(1, 2);
    migration.name(OLD);
    migration.story.finish(writing).unwrap();
    assert_eq!(events(&migration.oss, "write.applied"), []);
    assert_eq!(migration.contents(OLD), [1, 2, 0]);
}
