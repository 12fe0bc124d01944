// SPDX-License-Identifier: GPL-2.0

//! Requests from a target to its client.

use crate::{
    adaptive::Timeout,
    exchange::{report_timeout, Attempt, Exchange, Failover},
    wire::Body,
    Export, Reply, Request,
};
use libcfs::{
    future::{boxed_with, race, Either},
    prelude::*,
};

impl Export {
    /// Sends `request` to the client once, and returns its reply whatever the status. `promised`
    /// hears by when each early reply says that it will come.
    ///
    /// A reconnect ends the attempt with `ESTALE`: the request was probably lost with the old
    /// connection, and the client may have moved. A failed route ends it with `ENETRESET`.
    pub async fn call_back(
        &self,
        request: &Request,
        is_resent: bool,
        promised: impl Fn(Instant) + Send,
    ) -> Result<Reply> {
        let (rpc, portal) = (&*self.target.rpc, request.channel.request_portal);
        let (attempt, connection) = {
            let session = self.session.lock();
            if session.is_closed {
                return Err(ESTALE);
            }
            let timeout = session.estimates.timeout(portal, rpc.bounds());
            let timeout = timeout.unwrap_or(Timeout::fixed(rpc.obd_params.ldlm_timeout.get()));
            let (link, timeout) = (&session.link, timeout.within(request.patience));
            let attempt = Attempt {
                from: Some(link.own_nid),
                export: session.record.import,
                failover: match rpc.params.ldlm_resend.is_on() {
                    true => Failover::towards(&link.agreed),
                    false => Failover::Probe,
                },
                flags: if is_resent { Body::RESENT } else { 0 },
                ..Attempt::first(link.client_nid, rpc.new_xid(), timeout)
            };
            (attempt, link.number)
        };
        let mut exchange = Exchange::start(rpc, request, &attempt)?;
        let sent = exchange.deadline.sent;
        let answer = boxed_with(|| exchange.finish(promised))?;
        match race(answer, self.until_moved(connection, attempt.to)).await {
            Either::First(Ok(reply)) => {
                let mut session = self.session.lock();
                session.estimates.learn(portal, &reply.message.body, now() - sent, rpc.bounds());
                session.last_heard = now();
                Ok(reply)
            }
            Either::First(Err(ETIMEDOUT)) => {
                report_timeout(self.target.name(), request.opcode, &attempt, sent);
                Err(ETIMEDOUT)
            }
            Either::First(Err(error)) => Err(error),
            Either::Second(()) => Err(ESTALE),
        }
    }

    /// Completes when `connection` has ended, or callbacks no longer go to `nid`.
    async fn until_moved(&self, connection: u32, nid: lnet::Nid) {
        self.session.wait_until(move |it| !it.is_on(connection) || it.link.client_nid != nid).await;
    }
}
