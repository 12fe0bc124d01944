// SPDX-License-Identifier: GPL-2.0

//! What our client says to an object target, read at the offsets that Lustre's `obdo` has.

use super::*;
use crate::simulated::bench::{pages, payload, Objects, OBJECT, PAGE, TARGET};
use ldlm::{wire::ValueBlock, Extent};
use lov::Manner;
use osc::Caching;
use ptlrpc::wire::{
    connect::ConnectData,
    ost::{self, IoFlags, IoRequest, ObjectId, Owners},
};
use zerocopy::IntoBytes;

const OWNERS: Owners = Owners([500, 600, 700]);
const CACHED: IoFlags = IoFlags::ASYNC.and(IoFlags::FROM_GRANT);

fn word(request: &Received, offset: usize) -> u32 {
    u32::from_le_bytes(request.message.segment(0).unwrap()[offset..][..4].try_into().unwrap())
}

fn has(write: &Received, flags: IoFlags) -> bool {
    IoRequest::decode(&write.message).unwrap().extents.iter().all(|extent| extent.has(flags))
}

fn client() -> osc::Client {
    module::find::<osc::Clients>().unwrap().find("a-osc").unwrap()
}

async fn write(object: ObjectId, page: u64) -> Result {
    let file = client().file(object);
    file.data.cache.identify(FILE, OWNERS);
    let manner = Manner { caching: Caching::Buffered, may_exceed_quota: false };
    file.data.write(page * PAGE, payload(&pages(1, 1)), manner).await.map(drop)
}

impl Story {
    /// The client has a dirty page in each of `objects`, and a grant of `granted` pages.
    fn with_dirty(objects: &[ObjectId], granted: u32) -> Self {
        let story = Self::new();
        set(&story.client, "osc.start", &format!("a-osc {TARGET} {SERVER}")).unwrap();
        let mut data = ConnectData::default();
        // `OBD_CONNECT_GRANT`, and `ocd_grant`.
        data.flags.set(0x8);
        data.as_mut_bytes()[12..16].copy_from_slice(&(granted * PAGE as u32).to_le_bytes());
        story.target.accept_as(Opcode::OST_CONNECT, data, EXPORTS[0], 0, 0);
        for &object in objects {
            let writing = story.start(|_| write(object, 0));
            let claim = Claim::on_bytes(Mode::ProtectedWrite, Extent::ALL);
            let granted = Description { resource: object.into(), claim, is_granted: true };
            let lock = LockReply::new(ldlm::wire::CHANGED, &granted, Handle(99));
            let reply = Segments::of(&lock).unwrap().and(&ValueBlock::default()).unwrap();
            story.target.answer(&story.target.expect(Opcode::LDLM_ENQUEUE), reply, |_| {});
            story.finish(writing).unwrap();
        }
        story
    }

    fn answer_write(&self, write: &Received, transno: u64, is_over_quota: bool) {
        let mut attributes = ost::Attributes::naming(OBJECT);
        // `OBD_MD_FLFLAGS` and `OBD_MD_FLALLQUOTA`, and `OBD_FL_NO_USRQUOTA`.
        attributes.as_mut_bytes()[1..4].copy_from_slice(&[0x08, 0x40, 0x61]);
        attributes.as_mut_bytes()[97] = is_over_quota.into();
        let reply = Segments::of(&attributes).unwrap().and(&[0u8; 4]).unwrap();
        self.target.answer(write, reply, |body| body.transno.set(transno));
    }
}

#[test]
fn a_write_back_names_its_file_and_owners_and_need_not_be_committed() {
    let story = Story::with_dirty(&[OBJECT], 100);
    let write = story.target.expect(Opcode::OST_WRITE);
    assert!(has(&write, CACHED));
    assert_eq!([88, 92, 184].map(|offset| word(&write, offset)), OWNERS.0);
    assert_eq!([24, 28, 104].map(|offset| word(&write, offset)), [0x400, 2, 1]);
}

#[test]
fn a_sync_of_everything_names_objects_until_all_is_committed() {
    for (committed_by_first, syncs) in [(0, 2), (12, 1)] {
        let objects = [1, 2].map(ObjectId::numbered);
        let story = Story::with_dirty(&objects, 100);
        let syncing = story.start(|_| async { client().sync_all().await });
        for transno in [11, 12] {
            story.answer_write(&story.target.expect(Opcode::OST_WRITE), transno, false);
        }
        let mut unnamed = objects.to_vec();
        for _ in 0..syncs {
            let sync = story.target.expect(Opcode::OST_SYNC);
            let named = sync.message.field::<ost::Attributes>(0).unwrap();
            unnamed.retain(|&object| object != named.object());
            let reply = Segments::of(&named).unwrap();
            story.target.answer(&sync, reply, |body| body.last_committed.set(committed_by_first));
        }
        assert_eq!((story.finish(syncing), unnamed.len()), (Ok(()), 2 - syncs));
    }
}

#[test]
fn an_owner_over_quota_is_refused_at_the_write_and_cached_for_again_when_below() {
    let story = Story::with_dirty(&[OBJECT], 100);
    story.answer_write(&story.target.expect(Opcode::OST_WRITE), 11, true);
    story.target.bench.pass(1);
    let refused = story.start(|_| write(OBJECT, 1));
    let request = story.target.expect(Opcode::OST_WRITE);
    assert!(has(&request, IoFlags::SYNC) && !has(&request, IoFlags::PRIVILEGED));
    story.target.refuse(&request, EDQUOT);
    assert_eq!(story.finish(refused), Err(EDQUOT));

    let allowed = story.start(|_| write(OBJECT, 1));
    story.answer_write(&story.target.expect(Opcode::OST_WRITE), 12, false);
    assert_eq!(story.finish(allowed), Ok(()));
    assert_eq!(story.finish(story.start(|_| write(OBJECT, 2))), Ok(()));
}

#[test]
fn a_write_beyond_the_grant_waits_for_the_targets_word() {
    let story = Story::with_dirty(&[OBJECT], 1);
    let writing = story.start(|_| write(OBJECT, 1));
    story.answer_write(&story.target.expect(Opcode::OST_WRITE), 11, false);
    let request = story.target.expect(Opcode::OST_WRITE);
    assert!(!has(&request, IoFlags::FROM_GRANT));
    story.target.refuse(&request, ENOSPC);
    assert_eq!(story.finish(writing), Err(ENOSPC));
}

#[test]
fn a_write_back_outlasts_errors_that_may_pass_and_an_unmount() {
    let story = Story::with_dirty(&[OBJECT], 100);
    let target = &story.target;
    for error in [EIO, EROFS, ENOMEM, EAGAIN, EINPROGRESS, ENODEV] {
        target.refuse(&target.expect(Opcode::OST_WRITE), error);
    }
    target.accept_as(Opcode::OST_CONNECT, ConnectData::default(), EXPORTS[0], RECONNECT, 0);
    story.answer_write(&target.expect(Opcode::OST_WRITE), 11, false);
    assert!(target.next_within(20).is_none());
    assert_eq!(events(&story.client, "data.discarded"), []);
}

#[test]
fn a_direct_read_ends_with_the_object_and_not_with_its_padded_last_page() {
    const SIZE: u64 = PAGE + 100;
    let story = Story::with_dirty(&[OBJECT], 100);
    let target = &story.target;
    let reading = story.start(|_| async {
        let file = client().file(OBJECT);
        let manner = Manner { caching: Caching::Buffered, may_exceed_quota: false };
        file.data.write(PAGE, payload(&pages(0, 1)).slice(0, 100), manner).await?;
        Ok(file.read(0..3 * PAGE, Caching::Direct).await?.len() as u64)
    });
    let mut size = 0;
    while let Some(request) = target.next_within(1) {
        match request.message.body.opcode() {
            Opcode::OST_WRITE => {
                size = SIZE;
                story.answer_write(&request, 11, false);
            }
            Opcode::OST_GETATTR => {
                let mut attributes = ost::Attributes::naming(OBJECT);
                attributes.size.set(size);
                target.answer(&request, Segments::of(&attributes).unwrap(), |_| {});
            }
            Opcode::OST_READ => {
                let stored = || payload(&[pages(1, 1), pages(0, 1)].concat());
                target.answer_read(&request, stored);
            }
            other => panic!("{other} has come"),
        }
    }
    assert_eq!(story.finish(reading), Ok(SIZE));
}
