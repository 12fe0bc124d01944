// SPDX-License-Identifier: GPL-2.0

//! Sending a request until it is answered.

use super::{
    status::{State, Status},
    Epoch, Import,
};
use crate::{
    adaptive::{patience_within, Timeout},
    deadline::ClientDeadline,
    exchange::{report_timeout, Attempt, Exchange},
    Reply, Request,
};
use libcfs::{
    future::{race, Either},
    prelude::*,
    sync::Permit,
    time::{before, sleep},
};

const PAUSE_WITHOUT_MEMORY: Duration = Duration::from_millis(100);

/// One of the import's tags. The server keeps a reply until its tag comes again.
struct Tag<'a> {
    import: &'a Import,
    number: u16,
    _permit: Permit,
}

impl Drop for Tag<'_> {
    fn drop(&mut self) {
        self.import.status.lock().tags &= !(1 << (self.number - 1));
    }
}

impl Import {
    /// Sends `request` until it is answered, and reconnects as often as that takes.
    ///
    /// Fails with the reply's error, with `EIO` once an eviction has ended `epoch`, and with
    /// `ESHUTDOWN` once the import is closed.
    pub async fn call(&self, epoch: Epoch, request: &Request) -> Result<Reply> {
        let tag = if request.is_modifying { Some(self.take_tag().await) } else { None };
        loop {
            let tag = tag.as_ref().map_or(0, |tag| tag.number);
            let reply = self.until_answered(epoch, request, tag).await?;
            match reply.status() {
                // The server did nothing and wants the request again, under a new xid.
                Err(EINPROGRESS) => sleep(seconds(1)).await,
                status => return status.map(|_| reply),
            }
        }
    }

    async fn take_tag(&self) -> Tag<'_> {
        let permit = self.free_tags.acquire().await;
        let mut status = self.status.lock();
        let bit = status.tags.trailing_ones() as u16;
        status.tags |= 1 << bit;
        Tag { import: self, number: bit + 1, _permit: permit }
    }

    async fn until_answered(&self, epoch: Epoch, request: &Request, tag: u16) -> Result<Reply> {
        // The xid is drawn after the tag, so xids rise within each tag.
        let (xid, mut is_resent) = (self.rpc.new_xid(), false);
        loop {
            let plan = |status: &mut Status| match status.admits(epoch) {
                Ok(()) if status.state != State::Full => None,
                admitted => Some(admitted.map(|()| self.plan(status, request, xid, is_resent))),
            };
            let attempt = Attempt { tag, ..self.status.wait_for(plan).await? };
            match self.attempt(request, &attempt).await {
                Ok(reply) => return Ok(reply),
                Err(ENOMEM) => sleep(PAUSE_WITHOUT_MEMORY).await,
                Err(_) => is_resent = true,
            }
        }
    }

    /// An attempt on the present connection.
    pub(super) fn plan(
        &self,
        status: &Status,
        request: &Request,
        xid: u64,
        is_resent: bool,
    ) -> Attempt {
        let timeout = status.estimates.timeout(request.channel.request_portal, self.rpc.bounds());
        let timeout = timeout.unwrap_or(Timeout::fixed(self.rpc.obd_params.timeout.get()));
        let fresh = is_resent && status.agreed.has_bulk_match_bits();
        let bulk_bits = if fresh { self.rpc.new_xid() } else { xid };
        Attempt {
            export: status.export,
            connection: status.connection,
            reply_bits: if status.agreed.has_reply_match_bits() { bulk_bits } else { xid },
            bulk_bits,
            is_resent,
            ..Attempt::first(self.spec.nid, xid, timeout.within(self.patience(status, request)))
        }
    }

    fn patience(&self, status: &Status, request: &Request) -> Option<Duration> {
        let shortest_timer = self.rpc.params.ldlm_enqueue_min.seconds();
        let hurried = (status.hurries > 0).then(|| patience_within(shortest_timer));
        hurried.into_iter().chain(request.patience).min()
    }

    /// Sends `request` once on a full connection, which any failure of the network ends.
    pub(super) async fn attempt(&self, request: &Request, attempt: &Attempt) -> Result<Reply> {
        let outcome = self.exchange(request, attempt).await.and_then(|(reply, sent)| {
            if reply.status() == Err(ENOTCONN) {
                return Err(ENOTCONN);
            }
            self.confirm(request, attempt, &reply, sent);
            Ok(reply)
        });
        outcome.inspect_err(|&error| {
            if error != ENOMEM && self.status.update(|status| status.lose(attempt.connection)) {
                self.report_loss(error);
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

    /// Completes at the deadline, or when a later connection has made the attempt stale.
    async fn until_given_up(
        &self,
        request: &Request,
        attempt: &Attempt,
        deadline: ClientDeadline,
    ) -> Error {
        let is_stale = |status: &Status| match status.state {
            // The reply may yet come, and would save a resend.
            State::Connecting => false,
            State::Full => status.connection != attempt.connection,
            State::Evicted | State::Closed => true,
        };
        loop {
            let patience = self.patience(&self.status.lock(), request);
            let change = self.status.wait_for(|status| {
                let is_stale = is_stale(status);
                (is_stale || self.patience(status, request) != patience).then_some(is_stale)
            });
            match before(deadline.expiry(patience), change).await {
                Ok(true) => return ESTALE,
                Ok(false) => {}
                Err(timed_out) => {
                    report_timeout(&self.spec.name, request.opcode, attempt, deadline.sent);
                    return timed_out;
                }
            }
        }
    }

    fn confirm(&self, request: &Request, attempt: &Attempt, reply: &Reply, sent: Instant) {
        let (mut status, now) = (self.status.lock(), now());
        let portal = request.channel.request_portal;
        status.estimates.learn(portal, &reply.message.body, now - sent, self.rpc.bounds());
        if status.export == attempt.export && reply.status().is_ok() {
            if !status.is_trusted(now, self.rpc.obd_params.ping_window()) {
                status.notify();
            }
            status.confirmed = status.confirmed.max(Some(sent));
        }
    }

    fn report_loss(&self, cause: Error) {
        let (name, target, nid) = (&self.spec.name, self.spec.target.short(), self.spec.nid);
        warn!(
            "{name}: Connection to {target} (at {nid}) was lost; in progress operations using \
             this service will wait for recovery to complete"
        );
        event!("import.lost target={target} cause={cause}");
    }
}
