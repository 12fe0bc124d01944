// SPDX-License-Identifier: GPL-2.0

//! Keeping an import confirmed. Any answered request counts as a ping, and so does a shared one.

use super::{
    status::{State, Status},
    Import,
};
use crate::{
    adaptive::patience_within,
    wire::{presence::Ping, Opcode, Segments},
    Request,
};
use libcfs::{
    future::{boxed, boxed_with, first_of, BoxFuture},
    param,
    prelude::*,
};

/// While requests await their commit, pings fetch the news that lets us free them.
const INTERVAL_WHILE_UNCOMMITTED: Duration = seconds(7);

impl Import {
    pub(super) async fn ping_while_idle(this: &Arc<Self>) {
        let (has_extensions, is_pingless) = {
            let agreed = &this.status.lock().agreed;
            (agreed.has_extensions(), agreed.is_pingless())
        };
        // A shared ping has no room for a large NID.
        let can_share = has_extensions && !this.status.lock().nid().is_large();
        let membership = (can_share && !is_pingless).then(|| this.rpc.pinger.join(this).ok());
        let (is_member, mut last_ping) = (matches!(membership, Some(Some(_))), Instant::default());
        loop {
            let is_shared = || is_member && this.rpc.pinger.is_active();
            let due = || this.ping_due(last_ping, is_shared());
            let had_uncommitted = this.status.lock().retained.has_uncommitted();
            let is_sooner = move |it: &Status| it.retained.has_uncommitted() && !had_uncommitted;
            first_of(
                param::sleep_until(due),
                this.status.wait_until(|it| it.wants_ping || is_sooner(it)),
            )
            .await;
            let is_wanted = core::mem::take(&mut this.status.lock().wants_ping);
            if is_wanted || now() >= due() {
                last_ping = now();
                if let Ok(ping) = boxed_with(|| this.ping()) {
                    // Without memory, the next ping has to do.
                    let _ = ping.await;
                }
            }
        }
    }

    fn ping_due(&self, last_ping: Instant, is_shared: bool) -> Instant {
        let (status, interval) = (self.status.lock(), self.rpc.obd_params.ping_interval());
        let interval = match is_shared {
            _ if status.retained.has_uncommitted() => interval.min(INTERVAL_WHILE_UNCOMMITTED),
            _ if status.agreed.is_pingless() => return Instant::NEVER,
            // The shared ping has time to come back first.
            true => interval * 3 / 2,
            false => interval,
        };
        status.confirmed.unwrap_or_default().max(last_ping) + interval
    }

    async fn ping(&self) -> Result {
        let window = self.rpc.obd_params.ping_window();
        let has_run_out = |it: &mut Status| {
            !it.agreed.is_pingless() && !it.is_trusted(now(), window) && it.renew_connection()
        };
        if !self.status.update(has_run_out) {
            self.rpc.pinger.count_ping();
            let request = Request::new(Opcode::OBD_PING, self.spec.channel, Segments::default());
            self.start_once(&request.with_patience(patience_within(window)))?.await;
        }
        Ok(())
    }

    /// Sends a request that is not worth resending, if the import is full.
    #[inline(never)]
    fn start_once<'a>(&'a self, request: &'a Request) -> Result<BoxFuture<'a, ()>> {
        boxed(self.send_once(request))
    }

    async fn send_once(&self, request: &Request) {
        let Ok(unanswered) = self.draw_xid() else { return };
        let attempt = {
            let status = self.status.lock();
            (status.state == State::Full).then(|| self.plan(&status, request, unanswered.xid, 0, 0))
        };
        if let Some(attempt) = attempt {
            // A failure has already set off a reconnect.
            let _ = self.attempt(request, &attempt, &mut None).await;
        }
    }

    /// Has the import ping its target now, and reconnect if that fails.
    pub fn ask_for_confirmation(&self) {
        self.status.update(|status| status.wants_ping |= status.state == State::Full);
    }

    pub(crate) fn confirmed(&self) -> Option<Instant> {
        self.status.lock().confirmed
    }

    /// Its part of a shared ping, if it is full.
    pub(crate) fn shared_ping(&self) -> Option<Ping> {
        let status = self.status.lock();
        (status.state == State::Full).then(|| Ping {
            server: status.nid().raw().into(),
            export: status.export.0.into(),
            connection: status.established.into(),
            padding: 0.into(),
        })
    }

    /// The target has heard the shared ping that was sent at `sent` for `connection`.
    pub(crate) fn take_confirmation(&self, connection: u32, sent: Instant) {
        let mut status = self.status.lock();
        if status.established == connection {
            status.confirm(sent, self.rpc.obd_params.ping_window());
        }
    }
}
