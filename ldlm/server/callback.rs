// SPDX-License-Identifier: GPL-2.0

//! Sending a lock's ASTs, and evicting its holder if they are not heeded in time.

use super::{
    lock::{LockState, Phase, Remote, ServerLock},
    timer::CallbackTimer,
    Namespace,
};
use crate::{
    wire::{self, Description, FileDescription, LockRequest},
    Part,
};
use core::{future::pending, sync::atomic::Ordering::Relaxed};
use libcfs::{
    future::{boxed_with, first_of, race, Either},
    prelude::*,
    time::sleep_until,
};
use ptlrpc::{
    wire::{Opcode, Segments},
    Export, Reason, Reply, Request,
};

/// To a dead client every send may fail at once.
const MIN_SPACING: Duration = seconds(1);

/// Most ASTs are dealt with sooner, and are not worth a watch over the client's net.
const UNREMARKABLE: Duration = Duration::from_millis(500);

pub(super) enum Failure {
    /// The timer that was started at this moment has run out.
    TimedOut(Opcode, Instant),
    /// The client answered with this error.
    Refused(Opcode, Error),
}

/// The task of a lock that has been granted after a wait, or is wanted back.
pub(super) async fn run(namespace: Arc<Namespace>, lock: Arc<ServerLock>, remote: Remote) {
    let messenger =
        Messenger { namespace: &namespace, lock: &lock, remote: &remote, file_lock: None };
    if remote.is_revocable {
        return messenger.revoke();
    }
    if let Either::Second(Err(failure)) =
        race(lock.until_cancelled(), messenger.see_through()).await
    {
        messenger.give_up(failure);
    }
}

pub(super) struct Messenger<'a> {
    pub(super) namespace: &'a Arc<Namespace>,
    pub(super) lock: &'a ServerLock,
    pub(super) remote: &'a Remote,
    /// The file lock that `lock` stands in for, if any.
    pub(super) file_lock: Option<&'a FileDescription>,
}

impl Messenger<'_> {
    fn export(&self) -> &Export {
        &self.remote.holder.export
    }

    fn revoke(&self) {
        Namespace::cancel_listed(self.namespace, self.export(), [self.remote.name()]);
    }

    pub(super) fn give_up(&self, failure: Failure) {
        let export = self.export();
        let (target, nid, resource) = (export.target().name(), export.nid(), self.lock.resource);
        match failure {
            // Its locks are about to be released.
            _ if export.is_closed() => {}
            // The client has no such lock, so there is nothing to wait for.
            Failure::Refused(_, EINVAL) => self.revoke(),
            // It may still be using the lock, so only an eviction makes it safe to grant again.
            Failure::Refused(opcode, error) => {
                error!(
                    "{target}: A client on nid {nid} was evicted: it answered {opcode} with {error}"
                );
                export.evict(Reason::LockCallbackError);
            }
            Failure::TimedOut(opcode, started) => {
                self.namespace.timeouts.fetch_add(1, Relaxed);
                error!(
                    "{target}: lock callback timer expired after {}s: evicting client at {nid} \
                     ({opcode}, res: {resource})",
                    (now() - started).as_secs()
                );
                export.evict(Reason::LockCallbackTimeout);
            }
        }
    }

    /// Returns when there is nothing more to do; for a lock that is wanted back, only by failing.
    async fn see_through(&self) -> Result<(), Failure> {
        let heeded =
            |opcode, reply: Reply| reply.status().map_err(|it| Failure::Refused(opcode, it));
        let mut knows_it_is_blocked = false;
        if self.lock.state.lock().phase == Phase::Completing {
            let (flags, reply) = self.deliver_in_time(Opcode::LDLM_CP_CALLBACK).await?;
            heeded(Opcode::LDLM_CP_CALLBACK, reply)?;
            knows_it_is_blocked = flags & wire::BLOCKED != 0;
        }

        let (started, timer) = (now(), self.remote.holder.start_timer());
        if !arm_if_wanted(&mut self.lock.state.lock(), timer) {
            return Ok(());
        }
        let _hurry = self.export().hurry();
        let opcode = Opcode::LDLM_BL_CALLBACK;
        let change = |change: &dyn Fn(&mut CallbackTimer)| {
            self.lock.state.lock().timer().into_iter().for_each(change);
        };
        let asking = async {
            if !knows_it_is_blocked {
                let promised = |until| change(&|timer| timer.note_promise(until));
                heeded(opcode, self.deliver(opcode, timer.patience(), &promised).await.1)?;
            }
            change(&CallbackTimer::acknowledge);
            pending().await
        };
        let expiring = async {
            let expiry = || self.lock.state.lock().timer().map_or(timer, |it| *it).expiry();
            let reprieve = |excuse: Option<Instant>| {
                excuse.inspect(|&until| change(&|timer| timer.hold(until)));
                // The client may be waiting for us.
                if self.export().is_being_served() {
                    change(&|timer| timer.note_progress(now()));
                }
            };
            self.until_expired(started, &expiry, &reprieve).await;
            Err(Failure::TimedOut(opcode, started))
        };
        first_of(asking, expiring).await
    }

    /// Waits for a timer to run out. Each time that it is about to, `reprieve` may move it, and hears
    /// up to when an outage excuses the client.
    async fn until_expired(
        &self,
        started: Instant,
        expiry: &(dyn Fn() -> Instant + Sync),
        reprieve: &(dyn Fn(Option<Instant>) + Sync),
    ) {
        sleep_until(started + UNREMARKABLE).await;
        let net = self.export().watch_net();
        loop {
            sleep_until(expiry()).await;
            if now() >= expiry() {
                reprieve(net.excuse(started).await);
            }
            if now() >= expiry() {
                return;
            }
        }
    }

    /// Delivers an AST that only has to be answered, under a timer of its own.
    pub(super) async fn deliver_in_time(&self, opcode: Opcode) -> Result<(u32, Reply), Failure> {
        let (started, first) = (now(), self.remote.holder.start_timer());
        let expiry = core::sync::atomic::AtomicU64::new(first.expiry().as_nanos());
        let change = |change: fn(&mut CallbackTimer, Instant), until| {
            let mut timer = first;
            change(&mut timer, until);
            expiry.fetch_max(timer.expiry().as_nanos(), Relaxed);
        };
        let promised = |until| change(CallbackTimer::note_promise, until);
        let reprieve = |excuse: Option<_>| _ = excuse.map(|it| change(CallbackTimer::hold, it));
        let current = || Instant::from_nanos(expiry.load(Relaxed));
        let expiring = self.until_expired(started, &current, &reprieve);
        match race(self.deliver(opcode, first.patience(), &promised), expiring).await {
            Either::First(answer) => Ok(answer),
            Either::Second(()) => Err(Failure::TimedOut(opcode, started)),
        }
    }

    /// Sends an AST until it is answered, and returns the flags that it carried and the answer.
    /// `promised` hears by when each early reply says that the answer will come.
    async fn deliver(
        &self,
        opcode: Opcode,
        patience: Duration,
        promised: &(dyn Fn(Instant) + Sync),
    ) -> (u32, Reply) {
        let (export, mut is_resent) = (self.export(), false);
        let (target, client) = (export.target(), export.client());
        loop {
            let mut next_attempt = now() + MIN_SPACING;
            if let Ok((flags, request)) = self.compose(opcode) {
                let (name, resent) = (target.name(), u8::from(is_resent));
                event!("ast.sent target={name} client={client} opcode={opcode} resent={resent}");
                let request = request.with_patience(patience);
                let attempt = boxed_with(|| export.call_back(&request, is_resent, promised));
                match async { attempt?.await }.await {
                    Ok(reply) => return (flags, reply),
                    // Another route is ready, and the wait for this verdict has set the pace.
                    Err(ENETRESET) => next_attempt = now(),
                    Err(_) => {}
                }
                if !target.rpc().params.ldlm_resend.is_on() {
                    return pending().await;
                }
                is_resent = true;
            }
            sleep_until(next_attempt).await;
        }
    }

    fn compose(&self, opcode: Opcode) -> Result<(u32, Request)> {
        if let Some(lock) = self.file_lock {
            let segments = lock.request(0, [self.remote.handle, self.lock.handle])?.and(b"")?;
            return Ok((0, Request::new(opcode, wire::CALLBACKS, segments)));
        }
        let (flags, lock) = self.lock.describe();
        let ast = |flags, about: &Description| {
            Segments::of(&LockRequest::new(flags, about, [self.remote.handle, self.remote.name()]))
        };
        let wanted = self.lock.state.lock().dispute.as_ref().map(|it| it.wanted);
        let segments = match (opcode, wanted, lock.claim.part) {
            (Opcode::LDLM_BL_CALLBACK, Some(claim), _) => {
                ast(0, &Description { claim, is_granted: false, ..lock })?
            }
            (Opcode::LDLM_CP_CALLBACK, _, Part::Bytes(_)) => {
                let value = self.namespace.value_block(lock.resource);
                ast(flags & wire::BLOCKED, &lock)?.and(&value)?
            }
            (Opcode::LDLM_CP_CALLBACK, ..) => ast(flags & wire::BLOCKED, &lock)?.and(b"")?,
            _ => ast(0, &lock)?,
        };
        Ok((flags, Request::new(opcode, wire::CALLBACKS, segments)))
    }
}

/// Decides in one step whether the task goes on, so that a later conflict starts a new one.
fn arm_if_wanted(state: &mut LockState, timer: CallbackTimer) -> bool {
    if state.phase == Phase::Completing {
        state.phase = Phase::Granted;
    }
    state.has_task = state.dispute.as_mut().map(|it| it.timer = Some(timer)).is_some();
    state.has_task
}
