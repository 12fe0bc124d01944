// SPDX-License-Identifier: GPL-2.0

//! Requests from a target to its client.

use crate::{
    adaptive::Timeout,
    exchange::{report_timeout, Attempt, Exchange},
    Export, Reply, Request,
};
use libcfs::{
    future::{race, Either},
    prelude::*,
    time::before,
};

impl Export {
    /// Sends `request` to the client once, and returns its reply whatever the status.
    ///
    /// A reconnect ends the attempt with `ESTALE`: the request was probably lost with the old
    /// connection, and the client may have moved.
    pub async fn call_back(&self, request: &Request, is_resent: bool) -> Result<Reply> {
        let (rpc, portal) = (&*self.target.rpc, request.channel.request_portal);
        let (link, timeout) = {
            let session = self.session.lock();
            (session.link, session.estimates.timeout(portal, rpc.bounds()))
        };
        let timeout = timeout.unwrap_or(Timeout::fixed(rpc.obd_params.ldlm_timeout.get()));
        let attempt = Attempt {
            from: Some(link.own_nid),
            export: self.import,
            is_resent,
            ..Attempt::first(link.client_nid, rpc.new_xid(), timeout.within(request.patience))
        };
        let mut exchange = Exchange::start(rpc, request, &attempt)?;
        let sent = exchange.deadline.sent;
        loop {
            let expiry = exchange.deadline.expiry(request.patience);
            match before(expiry, race(exchange.step(), self.until_disconnected(link.number))).await
            {
                Ok(Either::First(step)) => {
                    let Some(reply) = step? else { continue };
                    let estimates = &mut self.session.lock().estimates;
                    estimates.learn(portal, &reply.message.body, now() - sent, rpc.bounds());
                    return Ok(reply);
                }
                Ok(Either::Second(())) => return Err(ESTALE),
                Err(timed_out) => {
                    report_timeout(self.target.name(), request.opcode, &attempt, sent);
                    return Err(timed_out);
                }
            }
        }
    }
}
