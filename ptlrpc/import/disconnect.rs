// SPDX-License-Identifier: GPL-2.0

//! Leaving the target: for good, or until there is something to ask of it again.

use super::{
    status::{State, Status},
    Import,
};
use crate::{exchange::Exchange, wire::Segments, Request};
use libcfs::{
    future::{boxed, first_of, BoxFuture},
    prelude::*,
    time::{before, within},
};
use obdclass::{Device, Handle};

/// Leaving politely is not worth a long wait, as the ping evictor would do the same.
const CLOSE_PATIENCE: Duration = seconds(2);
/// As many seconds as Lustre allows.
const MAX_IDLE_TIMEOUT: u32 = 50;

impl Status {
    /// Whether no more than one connect has gone unanswered.
    fn may_reach_target(&self) -> bool {
        self.state != State::Closed && self.connection - self.established <= 1
    }

    /// When to see whether it has become idle.
    fn idle_due(&self) -> Option<Instant> {
        let may_idle = self.idle_timeout > 0 && !self.has_locks;
        may_idle.then(|| self.last_used + seconds(self.idle_timeout))
    }

    fn try_to_idle(&mut self) -> bool {
        if self.state != State::Full || self.idle_due().is_none_or(|due| now() < due) {
            return false;
        }
        // A client that has left takes no part in a recovery, and so could replay nothing.
        if !self.unanswered.is_empty() || self.retained.has_uncommitted() {
            self.last_used = now();
            return false;
        }
        self.enter(State::Idle);
        self.has_left = true;
        self.confirmed = None;
        true
    }
}

impl Import {
    /// Takes leave of the target, and fails all requests from then on. Takes two seconds at most.
    pub async fn close(&self) {
        let deadline = now() + CLOSE_PATIENCE;
        // A request that the disconnect overtakes is refused, and a connect leaves an export behind.
        self.status.lock().is_closing = true;
        let is_quiet = |status: &Status| match status.state {
            State::Full | State::Idle => status.unanswered.is_empty(),
            _ => !status.may_reach_target(),
        };
        let _ = within(CLOSE_PATIENCE / 2, self.status.wait_until(is_quiet)).await;
        let is_known = self.status.update(|status| {
            let is_known = status.may_reach_target() && status.export != Handle::default();
            // Before the disconnect, so that nothing can reconnect behind it.
            status.enter(State::Closed);
            is_known
        });
        if let Some(Ok(disconnect)) = is_known.then(|| self.start_disconnect()) {
            let _ = before(deadline, disconnect).await;
        }
        self.abandon();
    }

    /// Fails all requests from now on, without a word to the target.
    pub fn abandon(&self) {
        self.status.update(|status| {
            status.enter(State::Closed);
            status.retained = Default::default();
        });
    }

    #[inline(never)]
    fn start_disconnect(&self) -> Result<BoxFuture<'_, Result>> {
        boxed(async move {
            let request =
                Request::new(self.spec.disconnect, self.spec.channel, Segments::default());
            let attempt = {
                let status = self.status.lock();
                let mut attempt = self.plan(&status, &request, self.rpc.new_xid(), 0, 0);
                // The target may have taken a connect that it has not answered yet.
                attempt.connection = status.connection;
                attempt
            };
            let mut exchange = Exchange::start(&self.rpc, &request, &attempt)?;
            exchange.finish(drop).await?.status().map(drop)
        })
    }

    /// Completes when it has entered the state `Idle`.
    pub(super) async fn until_idle(&self) {
        loop {
            let (due, timeout) =
                self.status.wait_for(|it| Some((it.idle_due()?, it.idle_timeout))).await;
            let _ = before(due, self.status.wait_until(move |it| it.idle_timeout != timeout)).await;
            if self.status.lock().try_to_idle() {
                return;
            }
        }
    }

    /// Disconnects an import that has become idle, and returns when it is wanted again.
    pub(super) async fn rest(&self) {
        let closed = async {
            self.status.wait_until(|status| status.state == State::Closed).await;
            Err(ESHUTDOWN)
        };
        let left = first_of(async { self.start_disconnect()?.await }, closed).await;
        if left.is_err() {
            // The target may still count on us, and would wait for us in its next recovery.
            self.status.lock().wake();
            return;
        }
        self.status.lock().export = Handle::default();
        event!("import.idle target={}", self.spec.target.short());
        self.status.wait_until(|status| status.state != State::Idle).await;
    }

    /// Tells it whether the client holds or awaits any lock, which keeps it connected.
    pub fn set_has_locks(&self, has_locks: bool) {
        let mut status = self.status.lock();
        status.has_locks = has_locks;
        if status.idle_due().is_some() {
            status.notify();
        }
    }

    /// Has it disconnect after `timeout` seconds without use, or with 0 never, and adds the file
    /// `idle_timeout` to those of `device`.
    pub fn allow_idling(this: &Arc<Self>, device: &mut Device, timeout: u32) -> Result {
        this.set_idle_timeout(timeout);
        let reader = this.clone();
        let show = move |out: &mut Text| writeln!(out, "{}", reader.status.lock().idle_timeout);
        let writer = this.clone();
        device.files.setting("idle_timeout", show, move |text| {
            let refused = |error| {
                refuse!(
                    error,
                    "idle_timeout: {text:?} is refused: expected 0 to {MAX_IDLE_TIMEOUT}"
                )
            };
            match text.parse().map_err(|_| refused(EINVAL))? {
                timeout @ 0..=MAX_IDLE_TIMEOUT => writer.set_idle_timeout(timeout),
                _ => return Err(refused(ERANGE)),
            }
            Ok(())
        })
    }

    fn set_idle_timeout(&self, timeout: u32) {
        self.status.update(|status| {
            status.idle_timeout = timeout;
            if timeout == 0 {
                status.wake();
            }
        });
    }
}
