// SPDX-License-Identifier: GPL-2.0

//! Fitting a request into a recovery: replays in the order of their transnos, then locks, then
//! everything else.
//!
//! Each client sends one replay at a time, in order. So the lowest that is queued is the next once
//! every client has queued one or has finished, or if it follows the last without a gap.

use super::{recovery::Phase, ClientRecord, Target};
use crate::{
    export::Session,
    wire::{Body, Opcode},
    Export, Incoming, Reason, Response,
};
use libcfs::{
    collections::Map,
    future::{race, Either},
    prelude::*,
};
use obdclass::Handle;

/// What a client has still to replay. It never goes back, however often it reconnects.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Requests,
    Locks,
    /// Nothing.
    Settled,
}

pub(super) struct Progress {
    /// The clients that the target had.
    pub(super) expected: usize,
    /// Those of them that have not come back, that are in each stage, and that have finished.
    pub(super) awaited: usize,
    replaying: usize,
    locking: usize,
    pub(super) completed: usize,
    /// The waiting replays and the running one, each with the signal for its turn.
    queue: Map<(u64, Handle), Arc<Monitor<bool>>>,
    running: Option<(u64, Handle)>,
    /// The target is dropping its clients one by one, which must not let any replay go ahead.
    pub(super) is_halted: bool,
    pub(super) last_transno: u64,
    pub(super) replayed: u64,
    pub(super) opened: Option<Instant>,
    pub(super) last_step: Instant,
    /// The longest RPC timeout that a returning client has reported.
    pub(super) longest_timeout: Duration,
    pub(super) took: Option<Duration>,
}

impl Progress {
    pub(super) fn new(expected: usize, last_transno: u64) -> Self {
        Self {
            expected,
            awaited: expected,
            replaying: 0,
            locking: 0,
            completed: 0,
            queue: Map::new(),
            running: None,
            is_halted: false,
            last_transno,
            replayed: 0,
            opened: None,
            last_step: now(),
            longest_timeout: Duration::ZERO,
            took: None,
        }
    }

    pub(super) fn connected(&self) -> usize {
        self.replaying + self.locking + self.completed
    }

    pub(super) fn is_queued(&self, session: &Session) -> bool {
        self.queue.get(&(session.queued, session.record.export)).is_some()
    }

    /// The queue has no more than one replay for each client that is still replaying.
    fn withdraw(&mut self, session: &Session) {
        let key = (session.queued, session.record.export);
        if self.running != Some(key) {
            self.queue.remove(&key);
        }
    }

    fn phase(&self) -> Phase {
        match (self.awaited + self.replaying + self.queue.len(), self.locking) {
            (0, 0) => Phase::Finishing,
            _ if self.opened.is_none() => Phase::Waiting,
            (0, _) => Phase::Locks,
            _ => Phase::Requests,
        }
    }

    fn start_next_replay(&mut self) {
        let Some((&key, turn)) = self.queue.iter().next().filter(|_| self.running.is_none()) else {
            return;
        };
        let has_all = self.awaited == 0 && self.queue.len() >= self.replaying;
        if has_all || key.0.checked_sub(1) == Some(self.last_transno) {
            self.running = Some(key);
            turn.update(|is_due| *is_due = true);
        }
    }
}

/// A replay's place in the queue.
pub(crate) struct Turn<'a> {
    target: &'a Target,
    key: (u64, Handle),
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut progress = self.target.recovery.progress.lock();
        progress.queue.remove(&self.key);
        progress.running.take_if(|running| *running == self.key);
        self.target.step(&mut progress);
    }
}

impl Target {
    /// Does whatever a change of `progress` has made possible.
    pub(super) fn step(&self, progress: &mut Progress) {
        if progress.is_halted {
            return;
        }
        progress.start_next_replay();
        let mut phase = self.recovery.phase.lock();
        if progress.phase() > *phase {
            *phase = progress.phase();
            phase.notify();
        }
    }

    /// An expected client will not take part.
    pub(super) fn stop_awaiting(&self) {
        let mut progress = self.recovery.progress.lock();
        progress.awaited -= 1;
        self.step(&mut progress);
    }

    /// Moves a client on to `stage`. For one that has just come back, that is `Requests`.
    pub(super) fn advance(&self, session: &mut Session, stage: Stage) {
        if session.stage == stage || (session.stage, stage) == (Stage::Settled, Stage::Locks) {
            return;
        }
        let mut progress = self.recovery.progress.lock();
        progress.withdraw(session);
        match core::mem::replace(&mut session.stage, stage) {
            Stage::Settled => progress.awaited -= 1,
            Stage::Requests => progress.replaying -= 1,
            Stage::Locks => progress.locking -= 1,
        }
        match stage {
            Stage::Requests => progress.replaying += 1,
            Stage::Locks => progress.locking += 1,
            Stage::Settled => progress.completed += usize::from(!session.is_closed),
        }
        progress.last_step = now();
        self.step(&mut progress);
    }

    /// Whether `request` can be served without regard to any recovery.
    pub(crate) fn is_undisturbed(&self, request: &Incoming) -> bool {
        !request.is_part_of_recovery()
            && (!self.is_recovering() || request.opcode() == Opcode::OBD_PING)
    }

    /// Waits until `request` may be served. A replay keeps the others waiting with the result.
    pub(crate) async fn fit_into_recovery(request: &Incoming) -> Result<Option<Turn<'_>>> {
        let export = request.export()?;
        match race(request.until_abandoned(), export.target.wait_in_line(request, export)).await {
            Either::First(()) => Err(ESTALE),
            Either::Second(turn) => turn,
        }
    }

    async fn wait_in_line(&self, request: &Incoming, export: &Export) -> Result<Option<Turn<'_>>> {
        let is_last = request.has_flags(Body::LOCKS_REPLAYED);
        if export.absent_from().is_some() {
            if is_last {
                self.take_back(export).await?;
            }
        } else if request.is_replay() {
            return self.queue_replay(request, export).await.map(Some);
        } else if request.is_part_of_recovery() && !is_last {
            self.advance(&mut export.session.lock(), Stage::Locks);
            self.until_phase(Phase::Locks).await;
            self.recovery.progress.lock().last_step = now();
        } else {
            if is_last {
                self.advance(&mut export.session.lock(), Stage::Settled);
            }
            self.until_recovered().await;
        }
        Ok(None)
    }

    async fn queue_replay(&self, request: &Incoming, export: &Export) -> Result<Turn<'_>> {
        let (key, signal) =
            ((request.message.body.transno.get(), export.handle), new_arc(new_monitor!(false)?)?);
        let turn = {
            let (mut session, mut progress) =
                (export.session.lock(), self.recovery.progress.lock());
            if session.stage != Stage::Requests || progress.is_queued(&session) {
                return Err(ESTALE);
            }
            progress.queue.insert(key, signal.clone())?;
            session.queued = key.0;
            self.step(&mut progress);
            Turn { target: self, key }
        };
        signal.wait_until(|&is_due| is_due).await;
        Ok(turn)
    }

    /// A late client has replayed all that it had, and is a member again.
    async fn take_back(&self, export: &Export) -> Result {
        {
            let mut session = export.session.lock();
            let record = ClientRecord { absence: None, ..session.record };
            (!session.is_closed).then_some(()).ok_or(ENOTCONN)?;
            self.save(&record)?;
            (session.record, session.is_recorded) = (record, false);
        }
        info!("{}: Client {} has rejoined after missing the recovery", self.name(), export.client);
        event!("export.rejoined target={} client={}", self.name(), export.client);
        self.commit().await
    }

    /// Checks that a replay has made its change again.
    pub(crate) fn conclude_replay(
        request: &Incoming,
        turn: Option<Turn<'_>>,
        outcome: Result<Response>,
    ) -> Result<Response> {
        if !request.is_replay() {
            return outcome;
        }
        let made_change = |it: Response| if it.transno == 0 { Err(EPROTO) } else { Ok(it) };
        let response = outcome.and_then(made_change).map_err(|error| request.fail_replay(error))?;
        if let Some(turn) = turn {
            let mut progress = turn.target.recovery.progress.lock();
            (progress.last_transno, progress.last_step) = (response.transno, now());
            progress.replayed += 1;
        }
        Ok(response)
    }
}

impl Incoming {
    /// Completes when its client has reconnected or is gone, and so waits for it no longer.
    pub async fn until_abandoned(&self) {
        if let Ok(export) = self.export() {
            export.until_disconnected(self.message.body.connection.get()).await;
        }
    }

    /// Deals with a replay that has failed with `error`, and returns what to answer. Unless trying
    /// again may help, the client has lost something, which only an eviction tells it.
    pub fn fail_replay(&self, error: Error) -> Error {
        match (error, self.export()) {
            (ENOMEM, _) => EINPROGRESS,
            (ESTALE | EINPROGRESS | ENOTCONN, _) | (_, Err(_)) => error,
            (_, Ok(export)) => {
                let (name, client, opcode) = (export.target.name(), export.client, self.opcode());
                match error {
                    EOVERFLOW => warn!("{name}: Version mismatch during replay: evicting {client}"),
                    _ => error!("{name}: cannot replay {opcode}: {error}: evicting {client}"),
                }
                export.evict(Reason::ReplayFailed);
                ENOTCONN
            }
        }
    }
}
