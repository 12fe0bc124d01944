// SPDX-License-Identifier: GPL-2.0

//! Our client before a target that answers as Lustre's do, and as ours never would.

mod layouts;
mod objects;
mod target;

use super::bench::{events, set, SERVER};
use ldlm::{
    bits,
    wire::{Description, LockReply, LockRequest, NO_LOCK},
    Claim, Mode,
};
use libcfs::{
    error::{code::*, Result},
    host::Machine,
    module,
    task::Scope,
    time::{now, Duration},
};
use mdc::{Client, Clients, OpenFile};
use obdclass::Handle;
use ptlrpc::wire::{
    connect::{RECONNECT, RECOVERING},
    mds::{
        intent::{flags, Lookup, Open, Outcome},
        mode,
        query::Statfs,
        AttributeChanges, Attributes, Close, Credentials, Fid,
    },
    Body, Opcode, Segments,
};
use std::{
    future::Future,
    sync::{Arc, Mutex},
};
use target::{Received, ScriptedTarget};

const FILE: Fid = Fid::new(0x2_0000_0400, 1);
/// The export before and after a restart.
const EXPORTS: [u64; 2] = [7, 8];

struct Story {
    tasks: Option<Scope>,
    client: Machine,
    target: ScriptedTarget,
}

/// The outcome of an application, once it has ended.
type Pending<T> = Arc<Mutex<Option<Result<T>>>>;

fn file() -> Attributes {
    Attributes { fid: FILE, mode: mode::REGULAR, links: 1, ..Attributes::default() }
}

fn intent_reply(outcome: Outcome) -> LockReply {
    let mut reply = LockReply::default();
    reply.intent_results = outcome.0.map(Into::into);
    reply
}

impl Story {
    fn new() -> Self {
        let target = ScriptedTarget::new();
        let client = target.bench.machine(&["10.16.2.1"], &[], "lustre_workload");
        set(&client, "mdc.start", &format!("a-mdc lustre-MDT0000 {SERVER}")).unwrap();
        target.accept(EXPORTS[0], 0, 0);
        assert!(target.next_within(1).is_none());
        Self { tasks: Some(client.enter(|| Scope::new().unwrap())), client, target }
    }

    fn start<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        application: impl FnOnce(Client) -> F,
    ) -> Pending<T> {
        let pending = Pending::default();
        let outcome = pending.clone();
        self.client.enter(|| {
            let running = application(module::find::<Clients>().unwrap().find("a-mdc").unwrap());
            let task = async move {
                let ended = running.await;
                *outcome.lock().unwrap() = Some(ended);
            };
            self.tasks.as_ref().unwrap().spawn(task).unwrap();
        });
        pending
    }

    /// Checks that the client has nothing more to ask.
    #[track_caller]
    fn finish<T>(&self, pending: Pending<T>) -> Result<T> {
        assert!(self.target.next_within(1).is_none());
        let outcome = pending.lock().unwrap().take();
        outcome.expect("it has not ended")
    }

    fn statfs(&self) -> Pending<()> {
        self.start(|it| async move { it.statfs().await.map(drop) })
    }

    fn answer_statfs(&self, request: &Received) {
        self.target.answer(request, Segments::of(&Statfs::default()).unwrap(), |_| {});
    }

    fn grant(&self, enqueue: &Received) {
        let claim = Claim::on_bits(Mode::ProtectedRead, bits::UPDATE | bits::PERMISSIONS);
        let granted = Description { resource: FILE.into(), claim, is_granted: true };
        let mut lock = intent_reply(Outcome::FOUND);
        lock.description = LockRequest::new(0, &granted, [Handle(0); 2]).description;
        lock.handle.set(99);
        let reply = Lookup::reply(Segments::of(&lock).unwrap(), Some(&file()), b"");
        self.target.answer(enqueue, reply.unwrap(), |_| {});
    }

    /// Leaves the client with a lock, and returns its enqueue.
    fn cache_a_lock(&self) -> Received {
        let stat = self.start(|it| async move { it.getattr(&Credentials::ROOT, FILE).await });
        let enqueue = self.target.expect(Opcode::LDLM_ENQUEUE);
        self.grant(&enqueue);
        self.finish(stat).unwrap();
        enqueue
    }

    fn answer_open(&self, request: &Received, outcome: Outcome, handle: u64, transno: u64) {
        let lock = Segments::of(&intent_reply(outcome)).unwrap();
        let reply = Open::reply(lock, Some((&file(), handle)), b"").unwrap();
        self.target.answer(request, reply, |body| {
            body.status.set(NO_LOCK as i32);
            body.transno.set(transno);
        });
    }

    fn start_open(&self) -> Pending<OpenFile> {
        self.start(|it| async move { it.open_by_fid(&Credentials::ROOT, FILE, flags::WRITE).await })
    }

    fn open(&self, handle: u64, transno: u64) -> OpenFile {
        let opening = self.start_open();
        let request = self.target.expect(Opcode::LDLM_ENQUEUE);
        self.answer_open(&request, Outcome::OPENED, handle, transno);
        self.finish(opening).unwrap()
    }

    /// Has a request find that the target has restarted, with its changes up to `committed`.
    fn restart_under(&self, opcode: Opcode, committed: u64) {
        self.target.refuse(&self.target.expect(opcode), ENOTCONN);
        self.target.accept(EXPORTS[1], RECOVERING, committed);
    }

    fn end_recovery(&self) {
        self.target.answer(&self.target.expect(Opcode::OBD_PING), Segments::default(), |_| {});
    }
}

impl Drop for Story {
    fn drop(&mut self) {
        self.client.enter(|| self.tasks = None);
    }
}

#[test]
fn a_target_that_is_being_unmounted_is_waited_for() {
    let story = Story::new();
    let (target, statfs) = (&story.target, story.statfs());
    target.refuse(&target.expect(Opcode::MDS_STATFS), ENODEV);
    for refusal in [ENODEV, ENODEV, EAGAIN, EBUSY, EALREADY] {
        target.refuse(&target.expect(Opcode::MDS_CONNECT), refusal);
    }
    target.accept(EXPORTS[1], RECOVERING, 0);
    story.end_recovery();
    story.answer_statfs(&target.expect(Opcode::MDS_STATFS));
    assert_eq!(story.finish(statfs), Ok(()));
}

#[test]
fn a_replay_that_meets_an_unmount_or_loses_its_time_is_not_skipped() {
    for refusal in [ENODEV, ETIMEDOUT] {
        let story = Story::new();
        let (target, _file) = (&story.target, story.open(1, 10));
        story.statfs();
        story.restart_under(Opcode::MDS_STATFS, 0);
        target.refuse(&target.expect(Opcode::LDLM_ENQUEUE), refusal);
        target.accept(EXPORTS[1], RECOVERING | RECONNECT, 0);
        assert_eq!(target.expect(Opcode::LDLM_ENQUEUE).message.body.transno, 10);
    }
}

#[test]
fn a_target_that_is_not_ready_is_asked_ever_less_often_under_new_xids() {
    let story = Story::new();
    let (target, statfs) = (&story.target, story.statfs());
    let mut last = target.expect(Opcode::MDS_STATFS);
    let pauses = [(); 13].map(|()| {
        target.refuse(&last, EINPROGRESS);
        let next = target.expect(Opcode::MDS_STATFS);
        assert!(next.xid > last.xid);
        let earlier = std::mem::replace(&mut last, next);
        (last.at - earlier.at).as_secs()
    });
    assert_eq!(pauses, [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 11, 11]);
    story.answer_statfs(&last);
    assert_eq!(story.finish(statfs), Ok(()));
}

#[test]
fn a_reply_may_be_longer_than_was_foreseen() {
    let story = Story::new();
    let statfs = story.statfs();
    let long = Segments::of(&Statfs::default()).unwrap().and(&[0u8; 100_000]).unwrap();
    story.target.answer(&story.target.expect(Opcode::MDS_STATFS), long, |_| {});
    assert_eq!(story.finish(statfs), Ok(()));
}

#[test]
fn an_intent_that_is_not_ready_is_sent_again() {
    let story = Story::new();
    let opening = story.start_open();
    for outcome in [Outcome::failure(EINPROGRESS), Outcome::failure(EINPROGRESS), Outcome::OPENED] {
        story.answer_open(&story.target.expect(Opcode::LDLM_ENQUEUE), outcome, 1, 0);
    }
    assert!(story.finish(opening).is_ok());
}

#[test]
fn nothing_is_replayed_behind_the_last_ping_until_the_target_restarts_again() {
    let story = Story::new();
    let target = &story.target;
    story.cache_a_lock();
    story.statfs();
    story.restart_under(Opcode::MDS_STATFS, 0);
    story.grant(&target.expect(Opcode::LDLM_ENQUEUE));
    assert!(target.expect(Opcode::OBD_PING).has_flag(Body::LOCKS_REPLAYED));
    target.accept(EXPORTS[1], RECOVERING | RECONNECT, 0);
    assert!(target.expect(Opcode::OBD_PING).has_flag(Body::LOCKS_REPLAYED));
    target.accept(EXPORTS[1] + 1, RECOVERING, 0);
    assert!(target.expect(Opcode::LDLM_ENQUEUE).has_flag(Body::REQUESTS_REPLAYED));
}

#[test]
fn a_replay_does_not_claim_to_have_been_answered() {
    let story = Story::new();
    let _files = [story.open(1, 10), story.open(2, 11)];
    story.statfs();
    story.restart_under(Opcode::MDS_STATFS, 0);
    let mut acknowledged = 0;
    for transno in [10, 11] {
        let replay = story.target.expect(Opcode::LDLM_ENQUEUE);
        acknowledged = acknowledged.max(replay.message.body.last_xid.get());
        assert!(replay.xid > acknowledged);
        story.answer_open(&replay, Outcome::OPENED, transno, transno);
    }
}

#[test]
fn an_ast_counts_from_whichever_nid_it_comes() {
    let story = Story::new();
    let other_rail = story.target.bench.machine(&["10.16.0.9"], &[], "ptlrpc");
    story.target.call_back(Some(&other_rail), &story.cache_a_lock());
    story.target.expect(Opcode::LDLM_CANCEL);
    assert_eq!(events(&story.client, "lock.released").len(), 1);
}

#[test]
fn a_client_that_is_asked_for_a_lock_bears_early_replies_25_s_apart() {
    let story = Story::new();
    let target = &story.target;
    target.call_back(None, &story.cache_a_lock());
    // The answer to the AST, and the cancel.
    let mut arrivals = [(); 2].map(|()| target.next_within(1).unwrap());
    arrivals.sort_by_key(|it| it.message.body.opcode() == Opcode::LDLM_CANCEL);
    for (pause, service) in [(6, 36), (25, 61), (25, 86)] {
        assert!(target.next_within(pause).is_none());
        target.reply_early(&arrivals[1], service);
    }
    assert_eq!(events(&story.client, "rpc.timeout"), []);
}

#[test]
fn nothing_follows_a_disconnect() {
    let story = Story::new();
    story.cache_a_lock();
    set(&story.client, "mdc.stop", "a-mdc").unwrap();
    story.target.expect(Opcode::MDS_DISCONNECT);
    assert!(story.target.next_within(60).is_none());
}

#[test]
fn a_client_that_leaves_while_it_reconnects_still_says_so() {
    let story = Story::new();
    let target = &story.target;
    let statfs = story.statfs();
    target.refuse(&target.expect(Opcode::MDS_STATFS), ENOTCONN);
    target.bench.0.run_for(Duration::from_millis(100));
    let started = now();
    story.start(|it| async move {
        it.import().close().await;
        Ok(())
    });
    target.accept(EXPORTS[0], RECONNECT, 0);
    story.answer_statfs(&target.expect(Opcode::MDS_STATFS));
    target.refuse(&target.expect(Opcode::MDS_DISCONNECT), ENOTCONN);
    assert!((now() - started).as_secs() == 0 && target.next_within(60).is_none());
    assert_eq!(story.finish(statfs), Ok(()));
}

fn handle_in(close: &Received) -> u64 {
    Close::decode(&close.message).unwrap().handle
}

#[test]
fn a_close_follows_its_open_through_a_restart() {
    let story = Story::new();
    let (target, file) = (&story.target, story.open(1, 10));
    let closing = story.start(|_| file.close());
    story.restart_under(Opcode::MDS_CLOSE, 0);
    story.answer_open(&target.expect(Opcode::LDLM_ENQUEUE), Outcome::OPENED, 2, 10);
    story.end_recovery();
    let mut close = target.expect(Opcode::MDS_CLOSE);
    while handle_in(&close) != 2 {
        target.refuse(&close, ESTALE);
        close = target.expect(Opcode::MDS_CLOSE);
    }
    target.answer(&close, Close::reply().unwrap(), |_| {});
    assert_eq!(story.finish(closing), Ok(()));
}

#[test]
fn a_committed_open_is_not_replayed_once_its_close_has_begun() {
    let story = Story::new();
    let (target, file) = (&story.target, story.open(1, 10));
    let closing = story.start(|_| file.close());
    story.restart_under(Opcode::MDS_CLOSE, 10);
    story.end_recovery();
    target.refuse(&target.expect(Opcode::MDS_CLOSE), ESTALE);
    assert_eq!(story.finish(closing), Ok(()));
}

#[test]
fn a_close_and_a_truncate_say_whether_data_was_modified() {
    let story = Story::new();
    // `sa_bias` of Lustre's `mdt_rec_setattr`.
    let bias = |request: &Received, index| request.message.field::<[u32; 31]>(index).unwrap()[30];
    for (transno, expected) in [(10, 0), (11, 0x200)] {
        let file = story.open(transno, transno);
        if expected != 0 {
            file.note_modified();
        }
        story.start(|_| file.close());
        let close = story.target.expect(Opcode::MDS_CLOSE);
        assert_eq!(bias(&close, 1), expected);
        story.target.answer(&close, Close::reply().unwrap(), |_| {});
    }
    let truncate = AttributeChanges { size: Some(0), ..AttributeChanges::default() };
    story.start(|it| async move { it.setattr(&Credentials::ROOT, FILE, truncate).await });
    assert_eq!(bias(&story.target.expect(Opcode::MDS_REINT), 0), 0x200);
}
