// SPDX-License-Identifier: GPL-2.0

//! Sending a request until it is answered.

use super::{
    replay::Kept,
    status::{State, Status},
    Epoch, Import,
};
use crate::{
    adaptive::{patience_within, Timeout},
    deadline::ClientDeadline,
    exchange::{report_timeout, Attempt, Exchange, Failover},
    wire::{Body, Opcode},
    Channel, Reply, Request,
};
use core::future::Future;
use libcfs::{
    future::{boxed, race, BoxFuture, Either},
    prelude::*,
    time::{before, sleep, PAUSE_WITHOUT_MEMORY},
};

/// Whether a reply says that the target does not know us, or is stopping or absent.
fn calls_for_reconnect(error: Error) -> bool {
    matches!(error, ENOTCONN | ENODEV)
}

/// An xid that the target must not take for answered.
pub(super) struct Unanswered<'a> {
    import: &'a Import,
    pub(super) xid: u64,
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        let mut status = self.import.status.lock();
        status.unanswered.take_first(|&xid| xid == self.xid);
        if status.is_closing {
            status.notify();
        }
    }
}

impl Import {
    /// Sends `request` until it is answered, and reconnects as often as that takes.
    ///
    /// Fails with the reply's error, with `EIO` once an eviction has ended `epoch`, and with
    /// `ESHUTDOWN` once the import is closed.
    pub async fn call(&self, epoch: Epoch, request: &Request) -> Result<Reply> {
        self.start_call(epoch, request)?.await
    }

    /// A plain function, so that neither the call's code nor its state becomes part of each caller.
    #[inline(never)]
    fn start_call<'a>(
        &'a self,
        epoch: Epoch,
        request: &'a Request,
    ) -> Result<BoxFuture<'a, Result<Reply>>> {
        boxed(self.until_taken(epoch, request))
    }

    async fn until_taken(&self, epoch: Epoch, request: &Request) -> Result<Reply> {
        let tag = if request.is_modifying { Some(self.tags.take(request).await?) } else { None };
        let mut refusals = 0;
        loop {
            let tag = tag.as_ref().map_or(0, |tag| tag.number);
            let reply = self.until_answered(epoch, request, tag).await?;
            match reply.status() {
                // The server did nothing and wants the request again, under a new xid.
                Err(EINPROGRESS) => self.back_off(request.channel, &mut refusals).await,
                status => return status.map(|_| reply),
            }
        }
    }

    /// Counts an `EINPROGRESS` from the service on `channel`, and pauses: for a second more each
    /// time, up to the time that the service is allowed.
    pub fn back_off(&self, channel: Channel, refusals: &mut u32) -> impl Future<Output = ()> {
        *refusals = refusals.saturating_add(1);
        let longest = self.timeout(&self.status.lock(), channel, None).service;
        sleep(seconds(longest.min(*refusals)))
    }

    /// The same for a request that rests on nothing cached, and so loses nothing by an eviction.
    pub async fn call_in_any_epoch(&self, request: &Request) -> Result<Reply> {
        loop {
            let epoch = self.epoch();
            match self.call(epoch, request).await {
                Err(EIO) if !self.admits(epoch) => self.until_epoch_after(epoch).await?,
                outcome => return outcome,
            }
        }
    }

    /// Xids are drawn under the lock, so the list of the unanswered is in order.
    pub(super) fn draw_xid(&self) -> Result<Unanswered<'_>> {
        let (mut status, xid) = (self.status.lock(), self.rpc.new_xid());
        if status.wake() {
            status.notify();
        }
        status.unanswered.push(xid).map(|()| Unanswered { import: self, xid })
    }

    async fn until_answered(&self, epoch: Epoch, request: &Request, tag: u16) -> Result<Reply> {
        // The xid is drawn after the tag, so xids rise within each tag.
        let (unanswered, mut flags) = (self.draw_xid()?, 0);
        let xid = unanswered.xid;
        let mut copy =
            request.is_modifying.then(|| self.prepare_to_keep(request, xid, tag)).transpose()?;
        loop {
            let plan = |status: &mut Status| match status.admits(epoch) {
                Ok(()) if status.state != State::Full => None,
                admitted => Some(admitted.map(|()| self.plan(status, request, xid, tag, flags))),
            };
            let attempt = self.status.wait_for(plan).await?;
            if flags != 0 {
                event!("rpc.resent opcode={} peer={}", request.opcode, attempt.to);
            }
            match self.attempt(request, &attempt, &mut copy).await {
                Ok(reply) => return Ok(reply),
                Err(ENOMEM) => sleep(PAUSE_WITHOUT_MEMORY).await,
                Err(_) => flags = Body::RESENT,
            }
        }
    }

    /// An attempt on the present connection.
    pub(super) fn plan(
        &self,
        status: &Status,
        request: &Request,
        xid: u64,
        tag: u16,
        flags: u32,
    ) -> Attempt {
        let timeout = self.timeout(status, request.channel, request.patience);
        let is_repeat = flags & (Body::RESENT | Body::REPLAY) != 0;
        let fresh = is_repeat && status.agreed.has_bulk_match_bits();
        let bulk_bits = if fresh { self.rpc.new_xid() } else { xid };
        let has_tags = status.agreed.max_changes().is_some();
        // Replays have old xids, in the order of their transnos. None may be declared answered.
        let acknowledges = has_tags && flags & Body::REPLAY == 0;
        let first_unanswered = status.unanswered.first().filter(|_| acknowledges);
        Attempt {
            export: status.export,
            connection: status.established,
            reply_bits: if status.agreed.has_reply_match_bits() { bulk_bits } else { xid },
            bulk_bits,
            tag: if has_tags { tag } else { 0 },
            last_xid: first_unanswered.map_or(0, |first| first - 1),
            flags,
            failover: Failover::towards_target(&status.agreed),
            ..Attempt::first(status.nid(), xid, timeout)
        }
    }

    /// The timeout that a request with `patience` sets out with.
    fn timeout(&self, status: &Status, channel: Channel, patience: Option<Duration>) -> Timeout {
        let timeout = status.estimates.timeout(channel.request_portal, self.rpc.bounds());
        let timeout = timeout.unwrap_or(Timeout::fixed(self.rpc.obd_params.timeout.get()));
        timeout.within(self.patience(status, patience).map(|(_, limit)| limit).or(patience))
    }

    /// Since when a request with the patience `own` cannot bear silence, and for how long.
    fn patience(&self, status: &Status, own: Option<Duration>) -> Option<(Instant, Duration)> {
        // Only our targets know to speak up that often. Lustre's are silent until a deadline nears.
        if !status.agreed.has_extensions() {
            return None;
        }
        let shortest_timer = self.rpc.params.ldlm_enqueue_min.seconds();
        let hurried = status.hurried_since.map(|since| (since, patience_within(shortest_timer)));
        let own = own.map(|limit| (Instant::default(), limit));
        own.into_iter().chain(hurried).min_by_key(|(_, limit)| *limit)
    }

    /// Sends `request` once on a connection, which any failure of the network ends. If the reply
    /// calls for it, `copy` is kept for replay.
    pub(super) async fn attempt(
        &self,
        request: &Request,
        attempt: &Attempt,
        copy: &mut Option<Box<Kept>>,
    ) -> Result<Reply> {
        let outcome =
            self.exchange(request, attempt).await.and_then(|(reply, sent)| match reply.status() {
                Err(error) if calls_for_reconnect(error) => Err(error),
                _ => self.take_reply(request, attempt, reply, sent, copy),
            });
        outcome.inspect_err(|&error| {
            // Also for a failed route: a new connection is what makes the copies on that one stale.
            if error != ENOMEM && self.status.update(|status| status.lose(attempt.connection)) {
                self.report_loss(attempt, request.opcode, error);
            }
        })
    }

    /// Returns the reply, and when its request was sent.
    pub(super) async fn exchange(
        &self,
        request: &Request,
        attempt: &Attempt,
    ) -> Result<(Reply, Instant)> {
        let mut exchange = Exchange::start(&self.rpc, request, attempt)?;
        loop {
            let deadline = exchange.deadline;
            match race(exchange.step(), self.until_given_up(request, attempt, deadline)).await {
                Either::First(step) => {
                    if let Some(reply) = step? {
                        return Ok((reply, deadline.sent));
                    }
                }
                Either::Second(error) => return Err(error),
            }
        }
    }

    /// Completes at the deadline, or when a later connection has made the attempt stale. Until
    /// there is one, the reply may yet come and would save a resend.
    async fn until_given_up(
        &self,
        request: &Request,
        attempt: &Attempt,
        deadline: ClientDeadline,
    ) -> Error {
        loop {
            let patience = self.patience(&self.status.lock(), request.patience);
            let change = self.status.wait_for(|status| {
                let is_stale =
                    status.state == State::Closed || status.established > attempt.connection;
                (is_stale || self.patience(status, request.patience) != patience)
                    .then_some(is_stale)
            });
            match before(deadline.expiry(patience), change).await {
                Ok(true) => return ESTALE,
                Ok(false) => {}
                Err(timed_out) => {
                    self.status.lock().timeouts += 1;
                    report_timeout(&self.spec.name, request.opcode, attempt, deadline.sent);
                    return timed_out;
                }
            }
        }
    }

    /// One step decides whether a request is answered and replayed, or unanswered and resent.
    fn take_reply(
        &self,
        request: &Request,
        attempt: &Attempt,
        mut reply: Reply,
        sent: Instant,
        copy: &mut Option<Box<Kept>>,
    ) -> Result<Reply> {
        let (mut status, now) = (self.status.lock(), now());
        if status.established != attempt.connection || status.state == State::Closed {
            return Err(ESTALE);
        }
        (reply.run, status.last_reply) = (status.run, now);
        if request.opcode != Opcode::OBD_PING {
            status.last_used = now;
        }
        let (portal, body) = (request.channel.request_portal, &reply.message.body);
        status.estimates.learn(portal, body, now - sent, self.rpc.bounds());
        let active = status.unanswered.len();
        status.stats.add(request.opcode, now - sent, now - sent, active);
        if reply.status().is_ok() {
            status.confirm(sent, self.rpc.obd_params.ping_window());
            status.retained.note_committed(body.last_committed.get());
            if copy.take().is_some_and(|copy| status.retained.keep(copy, &reply)) {
                status.notify();
            }
        }
        Ok(reply)
    }

    fn report_loss(&self, attempt: &Attempt, opcode: Opcode, cause: Error) {
        let (name, target, nid) = (&self.spec.name, self.spec.target.short(), attempt.to);
        if calls_for_reconnect(cause) {
            error!("{name}: operation {opcode} to node {nid} failed: rc = {}", cause.status());
        }
        warn!(
            "{name}: Connection to {target} (at {nid}) was lost; in progress operations using \
             this service will wait for recovery to complete"
        );
        event!("import.lost target={target} cause={cause}");
    }
}
