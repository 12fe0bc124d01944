// SPDX-License-Identifier: GPL-2.0

//! Keeping requests until they are committed, and replaying them when the target has restarted.

use super::{status::State, Import, ImportObserver};
use crate::{
    wire::{Body, Opcode, Segments},
    Reply, Request,
};
use libcfs::{
    future::{boxed, BoxFuture},
    prelude::*,
    time::{sleep, PAUSE_WITHOUT_MEMORY},
};

/// A request as it would be replayed.
pub(super) struct Kept {
    request: Request,
    xid: u64,
    tag: u16,
}

impl Kept {
    fn is_needed(&self, committed: u64) -> bool {
        let hooks = self.request.hooks.as_ref();
        self.request.transno > committed || hooks.is_some_and(|hooks| hooks.is_still_needed())
    }
}

#[derive(Default)]
pub(super) struct Retained {
    /// In the order of their transnos.
    requests: Vec<Box<Kept>>,
    pub(super) committed: u64,
    /// The last that the target has been given since it restarted.
    pub(super) replayed: u64,
    /// It may have been told since then that nothing more will be replayed.
    has_said_done: bool,
}

impl Retained {
    pub(super) fn has_uncommitted(&self) -> bool {
        self.requests.last().is_some_and(|last| last.request.transno > self.committed)
    }

    pub(super) fn note_committed(&mut self, transno: u64) {
        if transno > self.committed {
            self.committed = transno;
            self.requests.retain(|kept| kept.is_needed(transno));
        }
    }

    pub(super) fn restart(&mut self) {
        self.replayed = 0;
        self.has_said_done = false;
    }

    /// Keeps `copy` if `reply` calls for that. Returns whether it is the only uncommitted one.
    pub(super) fn keep(&mut self, mut copy: Box<Kept>, reply: &Reply) -> bool {
        let (body, had_uncommitted) = (&reply.message.body, self.has_uncommitted());
        let request = &mut copy.request;
        (request.transno, request.versions) =
            (body.transno.get(), body.versions.map(|it| it.get()));
        let transno = request.transno;
        request.hooks.iter().for_each(|hooks| hooks.prepare(&mut request.segments, reply));
        if transno > 0 && copy.is_needed(self.committed) {
            let place = self.requests.partition_point(|kept| kept.request.transno < transno);
            // Room was reserved before the request was sent.
            let _ = self.requests.push(copy);
            self.requests[place..].rotate_right(1);
        }
        self.has_uncommitted() && !had_uncommitted
    }

    fn next_to_replay(&self) -> Option<&Kept> {
        let done = self.requests.partition_point(|kept| kept.request.transno <= self.replayed);
        self.requests[done..].iter().map(|kept| &**kept).find(|kept| kept.is_needed(self.committed))
    }
}

/// An import's connection while it replays.
pub struct Recovery<'a> {
    import: &'a Import,
    is_late: bool,
}

impl Recovery<'_> {
    /// Whether the target has gone on without this client, and may have granted its locks to others.
    pub fn is_late(&self) -> bool {
        self.is_late
    }

    /// Replays a lock. After a failure the import reconnects, and all locks are replayed again.
    pub async fn call(&self, request: &Request) -> Result<Reply> {
        let unanswered = self.import.draw_xid()?;
        let reply = self.send(request, unanswered.xid, 0, Body::REQUESTS_REPLAYED)?.await?;
        reply.status().map(|_| reply)
    }

    #[inline(never)]
    fn send<'a>(
        &'a self,
        request: &'a Request,
        xid: u64,
        tag: u16,
        flags: u32,
    ) -> Result<BoxFuture<'a, Result<Reply>>> {
        boxed(self.until_taken(request, xid, tag, flags))
    }

    async fn until_taken(
        &self,
        request: &Request,
        xid: u64,
        tag: u16,
        mut flags: u32,
    ) -> Result<Reply> {
        let import = self.import;
        let mut refusals = 0;
        loop {
            let attempt = {
                let mut status = import.status.lock();
                let state = status.state;
                status.proceed(state)?;
                import.plan(&status, request, xid, tag, flags)
            };
            match import.attempt(request, &attempt, &mut None).await {
                Ok(reply) if reply.status() == Err(EINPROGRESS) => {
                    import.back_off(request.channel, &mut refusals).await
                }
                Err(ENOMEM) => sleep(PAUSE_WITHOUT_MEMORY).await,
                outcome => return outcome,
            }
            flags |= Body::RESENT;
        }
    }

    async fn replay_requests(&self) -> Result {
        let import = self.import;
        loop {
            let next =
                import.status.lock().retained.next_to_replay().map(|kept| {
                    kept.request.try_clone().map(|request| (request, kept.xid, kept.tag))
                });
            let Some((request, xid, tag)) = next.transpose()? else { return Ok(()) };
            let reply = self.send(&request, xid, tag, Body::REPLAY)?.await?;
            match reply.status() {
                Ok(_) => request.hooks.iter().for_each(|hooks| hooks.replayed(&reply)),
                // The target has given up on its data. It goes again on the next connection.
                Err(ETIMEDOUT) => return Err(ETIMEDOUT),
                // Its open was committed and so not replayed, which has closed the file too.
                Err(ESTALE) if request.opcode == Opcode::MDS_CLOSE => {}
                // Lustre evicts such a client when its recovery ends.
                Err(error) => {
                    error!("{}: the replay of {} failed: {error}", import.spec.name, request.opcode)
                }
            }
            import.status.lock().retained.replayed = request.transno;
        }
    }
}

impl Import {
    /// Sets aside all that keeping `request` would need, as that must not fail once it is answered.
    pub(super) fn prepare_to_keep(
        &self,
        request: &Request,
        xid: u64,
        tag: u16,
    ) -> Result<Box<Kept>> {
        let copy = new_box(Kept { request: request.try_clone()?, xid, tag })?;
        let status = &mut *self.status.lock();
        status.retained.requests.reserve(status.unanswered.len())?;
        Ok(copy)
    }

    pub(super) async fn recover(&self, is_late: bool, observer: &impl ImportObserver) -> Result {
        let recovery = Recovery { import: self, is_late };
        // A Lustre server crashes on a replay that follows the last ping. One of ours that has gone
        // on without us has dropped our locks, and needs them again.
        if is_late || !self.status.lock().retained.has_said_done {
            self.status.lock().retained.has_said_done = false;
            recovery.replay_requests().await?;
            self.status.lock().proceed(State::ReplayLocks)?;
            observer.replay_locks(&recovery).await?;
            self.status.lock().retained.has_said_done = true;
        }
        self.status.lock().proceed(State::ReplayWait)?;
        let last = Request::new(Opcode::OBD_PING, self.spec.channel, Segments::default());
        let (unanswered, flags) =
            (self.draw_xid()?, Body::REQUESTS_REPLAYED | Body::LOCKS_REPLAYED);
        let sent = now();
        let reply = recovery.send(&last, unanswered.xid, 0, flags)?.await?;
        reply.status()?;
        // The ping evictor starts afresh when a recovery ends, which is when this was answered.
        let held = seconds(reply.message.body.service_time.get().saturating_sub(1));
        self.status.update(|status| {
            status.proceed(State::Full)?;
            status.is_replaying = false;
            status.confirmed = Some((sent + held).min(now()));
            Ok(())
        })
    }
}
