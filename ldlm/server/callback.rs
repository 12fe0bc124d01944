// SPDX-License-Identifier: GPL-2.0

//! The task that sends one lock's ASTs, and evicts its holder if they are not heeded in time.

use super::{
    holder::{LockState, Phase, ServerLock},
    timer::CallbackTimer,
    Namespace,
};
use crate::wire::{self, Description, LockRequest};
use core::sync::atomic::Ordering::Relaxed;
use libcfs::{
    future::{first_of, race, Either},
    prelude::*,
    time::{before, sleep_until},
};
use ptlrpc::{
    wire::{Opcode, Segments},
    Reason, Request,
};

/// To a dead client every send may fail at once.
const MIN_SPACING: Duration = seconds(1);

enum Failure {
    TimedOut(Opcode),
    /// The client answered with this error.
    Refused(Opcode, Error),
}

pub(super) async fn run(namespace: Arc<Namespace>, lock: Arc<ServerLock>) {
    let started = now();
    let cancelled = lock.state.wait_until(|state| state.phase == Phase::Cancelled);
    let Either::Second(Err(failure)) = race(cancelled, see_through(&lock)).await else { return };
    let export = &lock.holder.export;
    let (target, nid, resource) = (export.target().name(), export.nid(), lock.resource);
    match failure {
        // The client has no such lock, so there is nothing to wait for.
        Failure::Refused(_, EINVAL) => {
            Namespace::cancel_listed(&namespace, export, [lock.handle].into_iter());
        }
        // It may still be using the lock, so only an eviction makes it safe to grant again.
        Failure::Refused(opcode, error) => {
            error!(
                "{target}: A client on nid {nid} was evicted: it answered {opcode} with {error}"
            );
            export.evict(Reason::LockCallbackError);
        }
        Failure::TimedOut(opcode) => {
            namespace.timeouts.fetch_add(1, Relaxed);
            error!(
                "{target}: lock callback timer expired after {}s: evicting client at {nid} \
                 ({opcode}, res: {resource})",
                (now() - started).as_secs()
            );
            export.evict(Reason::LockCallbackTimeout);
        }
    }
}

/// Returns when there is nothing more to do; for a lock that is wanted back, only with a failure.
async fn see_through(lock: &ServerLock) -> Result<(), Failure> {
    let mut knows_it_is_blocked = false;
    if lock.state.lock().phase == Phase::Completing {
        let (opcode, timer) = (Opcode::LDLM_CP_CALLBACK, lock.holder.start_timer());
        let sent = before(timer.expiry(), deliver(lock, opcode, timer.patience())).await;
        knows_it_is_blocked = sent.or(Err(Failure::TimedOut(opcode)))?? & wire::BLOCKED != 0;
    }

    let mut timer = lock.holder.start_timer();
    if knows_it_is_blocked {
        timer.acknowledge();
    }
    if !arm_if_wanted(&mut lock.state.lock(), timer) {
        return Ok(());
    }
    let opcode = Opcode::LDLM_BL_CALLBACK;
    let asking = async {
        if !timer.is_acknowledged() {
            deliver(lock, opcode, timer.patience()).await?;
            lock.state.lock().timer.iter_mut().for_each(CallbackTimer::acknowledge);
        }
        core::future::pending().await
    };
    let expiring = async {
        let expiry = || lock.state.lock().timer.unwrap_or(timer).expiry();
        while now() < expiry() {
            sleep_until(expiry()).await;
        }
        Err(Failure::TimedOut(opcode))
    };
    first_of(asking, expiring).await
}

/// Decides in one step whether the task goes on, so that a later conflict starts a new one.
fn arm_if_wanted(state: &mut LockState, timer: CallbackTimer) -> bool {
    if state.phase == Phase::Completing {
        state.phase = Phase::Granted;
    }
    state.has_task = state.wanted.is_some();
    state.timer = state.has_task.then_some(timer);
    state.has_task
}

/// Sends an AST until it is answered, and returns the flags that it carried.
async fn deliver(lock: &ServerLock, opcode: Opcode, patience: Duration) -> Result<u32, Failure> {
    let export = &lock.holder.export;
    let (target, client) = (export.target(), export.client());
    let mut is_resent = false;
    loop {
        let next_attempt = now() + MIN_SPACING;
        if let Ok((flags, request)) = compose(lock, opcode) {
            let (name, resent) = (target.name(), u8::from(is_resent));
            event!("ast.sent target={name} client={client} opcode={opcode} resent={resent}");
            if let Ok(reply) = export.call_back(&request.with_patience(patience), is_resent).await {
                return reply
                    .status()
                    .map(|_| flags)
                    .map_err(|error| Failure::Refused(opcode, error));
            }
            if !target.rpc().params.ldlm_resend.is_on() {
                return core::future::pending().await;
            }
            is_resent = true;
        }
        sleep_until(next_attempt).await;
    }
}

fn compose(lock: &ServerLock, opcode: Opcode) -> Result<(u32, Request)> {
    let (state, handles) = (lock.state.lock(), [lock.client_handle, lock.handle]);
    let (flags, segments) = match state.wanted.filter(|_| opcode == Opcode::LDLM_BL_CALLBACK) {
        Some((claim, _)) => {
            let waiter = Description { resource: lock.resource, claim, is_granted: false };
            (0, Segments::of(&LockRequest::new(0, &waiter, handles))?)
        }
        None => {
            let (flags, granted) = lock.describe(&state);
            let request = LockRequest::new(flags & wire::BLOCKED, &granted, handles);
            // The second segment is for a value block.
            (flags, Segments::of(&request)?.and(b"")?)
        }
    };
    Ok((flags, Request::new(opcode, wire::CALLBACKS, segments)))
}
