// SPDX-License-Identifier: GPL-2.0

//! The course of a recovery: its window, the clients that miss it, and its end.

use super::{
    ledger::persist,
    replay::{Progress, Stage},
    Remembered, Target,
};
use crate::{adaptive::with_margin, Reason};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
use libcfs::{
    future::{first_of, yield_now},
    param::{self, Number, Spec, DAY},
    prelude::*,
    time::wall_clock,
};
use obdclass::Uuid;

/// How long a client that has come back may hold the others up, once the window has closed.
const STALL: Duration = seconds(60);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    /// No client has connected yet, so no time runs.
    Waiting,
    Requests,
    Locks,
    /// All has been replayed, and is being committed.
    Finishing,
    Over,
}

pub(super) struct Recovery {
    /// Spares every request the locks once it is over.
    is_over: AtomicBool,
    /// Locked before `phase`.
    pub(super) progress: Mutex<Progress>,
    pub(super) phase: Monitor<Phase>,
    /// In seconds. For these two, 0 means a multiple of `timeout`.
    pub(super) soft: Number,
    pub(super) hard: Number,
    pub(super) late_client_seconds: Number,
}

impl Recovery {
    pub(super) fn new(clients: &[Remembered], committed: u64) -> Result<Self> {
        const TIME: Spec = Spec::number(0, 0, DAY);
        let expected = clients.iter().filter(|it| it.record.absence.is_none()).count();
        Ok(Self {
            is_over: AtomicBool::new(expected == 0),
            progress: new_mutex!(Progress::new(expected, committed))?,
            phase: new_monitor!(if expected == 0 { Phase::Over } else { Phase::Waiting })?,
            soft: Number::new(const { &TIME.describe("recovery_time_soft", "") }),
            hard: Number::new(const { &TIME.describe("recovery_time_hard", "") }),
            late_client_seconds: Number::new(
                const { &Spec::number(DAY, 0, 30 * DAY).describe("late_client_seconds", "") },
            ),
        })
    }
}

impl Target {
    /// Whether it still waits for replays.
    pub fn is_recovering(&self) -> bool {
        !self.recovery.is_over.load(SeqCst)
    }

    /// Completes when ordinary requests are served.
    pub async fn until_recovered(&self) {
        self.until_phase(Phase::Over).await;
    }

    pub(super) async fn until_phase(&self, wanted: Phase) {
        self.recovery.phase.wait_until(move |&phase| phase >= wanted).await;
    }

    pub(super) fn keeps_absent_clients(&self) -> bool {
        self.recovery.late_client_seconds.is_on()
    }

    /// The least and the most time that a recovery allows.
    pub(super) fn recovery_limits(&self) -> [Duration; 2] {
        [(&self.recovery.soft, 3), (&self.recovery.hard, 9)].map(|(own, times)| match own.get() {
            0 => self.rpc.obd_params.timeout.seconds() * times,
            _ => own.seconds(),
        })
    }

    /// Notes a connect from a client whose longest service estimate is `estimate`.
    pub(super) fn open_window(&self, estimate: u32) {
        if !self.is_recovering() {
            return;
        }
        let mut progress = self.recovery.progress.lock();
        let timeout = with_margin(estimate.min(self.rpc.params.at_max.get()));
        progress.longest_timeout = progress.longest_timeout.max(seconds(timeout));
        if progress.opened.is_none() {
            (progress.opened, progress.last_step) = (Some(now()), now());
            let (window, count) = (self.window(&progress).as_secs(), progress.expected);
            info!(
                "{}: Will be in recovery for at least {}:{:02}, or until {count} clients reconnect",
                self.name(),
                window / 60,
                window % 60
            );
            self.step(&mut progress);
        }
    }

    /// Another client may need two such timeouts and two pings to find us. Some of the hard limit
    /// is kept for the replays that have had to wait for the absent.
    pub(super) fn window(&self, progress: &Progress) -> Duration {
        let [soft, hard] = self.recovery_limits();
        let needed = (progress.longest_timeout + self.rpc.obd_params.ping_interval()) * 2;
        soft.max(needed).min(hard - STALL.min(hard / 4))
    }

    /// When the clients that hold the recovery up are given up, and whether that is for all.
    pub(super) fn deadline(&self) -> (Instant, bool) {
        let progress = self.recovery.progress.lock();
        let Some(opened) = progress.opened else { return (Instant::NEVER, false) };
        let (window_end, limit) =
            (opened + self.window(&progress), opened + self.recovery_limits()[1]);
        let stalled = progress.last_step + STALL.max(progress.longest_timeout * 2);
        let deadline = if progress.awaited > 0 { window_end } else { window_end.max(stalled) };
        (deadline.min(limit), limit <= deadline)
    }

    /// Evicts all who have not finished their replay.
    pub(super) fn abort_recovery(&self) -> Result {
        if self.is_recovering() {
            warn!("{}: Aborting recovery", self.name());
            self.open_window(0);
            for client in self.laggards(true)? {
                self.evict_named(client, Reason::Administrator, |_| true);
            }
        }
        Ok(())
    }

    /// The clients that the others are waiting for or, with `all`, that have not finished.
    fn laggards(&self, all: bool) -> Result<Vec<Uuid>> {
        let (clients, phase) = (self.clients.lock(), *self.recovery.phase.lock());
        let missing = clients.awaited.values().filter(|it| it.record.absence.is_none());
        let mut laggards = missing.map(|it| it.record.client).try_vec()?;
        if all || laggards.is_empty() {
            for export in clients.connected.values() {
                let session = export.session.lock();
                let is_laggard = match session.stage {
                    Stage::Requests => all || !self.recovery.progress.lock().is_queued(&session),
                    Stage::Locks => all || phase == Phase::Locks,
                    Stage::Settled => false,
                };
                if is_laggard {
                    laggards.push(export.client)?;
                }
            }
        }
        Ok(laggards)
    }

    async fn give_laggards_up<T>(&self) -> T {
        self.until_phase(Phase::Requests).await;
        loop {
            param::sleep_until(|| self.deadline().0).await;
            let (deadline, is_final) = self.deadline();
            if now() < deadline {
                continue;
            }
            warn!("{}: recovery is timed out, going on without the missing clients", self.name());
            self.recovery.progress.lock().last_step = now();
            for client in persist(|| self.laggards(is_final)).await.unwrap_or_default() {
                if persist(|| self.declare_absent(client)).await.is_err() {
                    self.evict_named(client, Reason::RecoveryTimeout, |_| true);
                }
            }
            match is_final {
                // The deadline stays in the past, while a replay may still wait for the disk.
                true => libcfs::time::sleep(seconds(1)).await,
                false => yield_now().await,
            }
        }
    }

    fn end_recovery(&self) {
        let mut progress = self.recovery.progress.lock();
        let took = progress.opened.map_or(Duration::ZERO, |opened| now() - opened);
        progress.took = Some(took);
        let (name, expected, completed) = (self.name(), progress.expected, progress.completed);
        info!(
            "{name}: Recovery over after {}:{:02}, of {expected} clients {completed} recovered and \
             {} did not.",
            took.as_secs() / 60,
            took.as_secs() % 60,
            expected - completed
        );
        event!("recovery.over target={name} replayed={} completed={completed}", progress.replayed);
        self.recovery.is_over.store(true, SeqCst);
        self.recovery.phase.update(|phase| *phase = Phase::Over);
    }

    /// Evicts the absent clients whose time is up, and returns when the next one's is.
    fn expire_absent_clients(&self) -> Result<Option<Instant>> {
        let (kept, today) =
            (self.recovery.late_client_seconds.get().into(), wall_clock().as_secs());
        let absent = |it: &Remembered| Some((it.record.client, it.record.absence?.since));
        let absent = self.clients.lock().awaited.values().filter_map(absent).try_vec()?;
        let mut next = None::<u64>;
        for (client, since) in absent {
            match since.saturating_add(kept).saturating_sub(today) {
                0 => {
                    _ = self.evict_named(client, Reason::RecoveryTimeout, |it| it.absence.is_some())
                }
                left => next = Some(next.map_or(left, |next| next.min(left))),
            }
        }
        Ok(next.map(|left| now() + Duration::from_secs(left)))
    }
}

pub(super) async fn run(target: Arc<Target>) {
    if target.is_recovering() {
        first_of(target.until_phase(Phase::Finishing), target.give_laggards_up()).await;
        // Who is absent has to be durable before anybody is granted what they had.
        let _ = target.commit().await;
        target.observer().inspect(|observer| observer.recovery_over(&target));
        target.end_recovery();
    }
    loop {
        let written = param::until_written();
        let Ok(Some(next)) = persist(|| target.expire_absent_clients()).await else { return };
        let _ = libcfs::time::before(next, written).await;
    }
}
