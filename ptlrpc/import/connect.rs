// SPDX-License-Identifier: GPL-2.0

//! Connecting, pinging, reconnecting and disconnecting.

use super::{
    status::{State, Welcome},
    Import, ImportObserver,
};
use crate::{
    adaptive::{patience_within, Timeout},
    exchange::Attempt,
    wire::{
        connect::{ConnectData, ConnectRequest, INITIAL},
        Opcode, Segments,
    },
    Request,
};
use libcfs::{
    future::first_of,
    param,
    prelude::*,
    time::{sleep_until, whole_seconds, within},
};

/// A send that fails at once must not be tried again at once.
const MIN_SPACING: Duration = seconds(1);
/// Each failed connect allows the network this many seconds more, up to `MAX_CONNECT_LATENCY`.
const LATENCY_STEP: u32 = 5;
const MAX_CONNECT_LATENCY: u32 = 50;
/// Leaving politely is not worth a long wait, as the ping evictor would do the same.
const DISCONNECT_PATIENCE: Duration = seconds(2);

impl Import {
    pub(super) async fn maintain(&self, observer: impl ImportObserver) {
        let (mut failures, mut next_attempt) = (0u32, now());
        while !self.is_closed() {
            sleep_until(next_attempt).await;
            // Trying without a route is of no use, but only time tells of some changes.
            let patience = self.rpc.obd_params.ping_interval();
            let _ = within(patience, self.rpc.lnet().until_routable(self.spec.nid)).await;
            next_attempt = now() + MIN_SPACING;
            match self.connect(failures).await {
                Ok(welcome) => {
                    failures = 0;
                    self.settle_in(welcome, &observer);
                    let lost = self.status.wait_until(|status| status.state != State::Full);
                    first_of(lost, self.ping_while_idle()).await;
                }
                Err(error) => {
                    failures = failures.saturating_add(1);
                    if failures == 1 && error != ETIMEDOUT && !self.is_closed() {
                        let (name, target) = (&self.spec.name, self.spec.target.short());
                        error!("{name}: Cannot connect to {target} at {}: {error}", self.spec.nid);
                    }
                }
            }
        }
    }

    async fn connect(&self, failures: u32) -> Result<Welcome> {
        let (request, attempt) = self.plan_connect(failures)?;
        let (reply, sent) = self.exchange(&request, &attempt).await?;
        reply.status()?;
        let agreed = reply.message.field::<ConnectData>(0)?.in_common();
        let (body, portal) = (&reply.message.body, request.channel.request_portal);
        Ok(self.status.update(|status| {
            status.estimates.forget_network();
            status.estimates.learn(portal, body, now() - sent, self.rpc.bounds());
            status.welcome(body, agreed, sent)
        }))
    }

    fn plan_connect(&self, failures: u32) -> Result<(Request, Attempt)> {
        let (spec, params) = (&self.spec, &self.rpc.obd_params);
        let (import, data) = (self.identity, ConnectData::ours());
        let segments = ConnectRequest { target: spec.target, client: spec.client, import, data };
        // Several attempts have to fit into the time that the ping evictor allows.
        let mut request = Request::new(spec.connect, spec.channel, segments.encode()?)
            .with_patience(patience_within(params.ping_window()));

        let mut status = self.status.lock();
        status.connection = status.connection.checked_add(1).ok_or(ENOSPC)?;
        request.operation_flags = if status.confirmed.is_none() { INITIAL } else { 0 };
        let allowance = failures.saturating_mul(LATENCY_STEP).min(MAX_CONNECT_LATENCY);
        let network = status.estimates.network(self.rpc.bounds()).max(allowance);
        let timeout =
            Timeout { service: whole_seconds(params.timeout.seconds() / 20).max(5), network };
        let attempt = Attempt {
            export: status.export,
            connection: status.connection,
            ..Attempt::first(spec.nid, self.rpc.new_xid(), timeout.within(request.patience))
        };
        Ok((request, attempt))
    }

    fn settle_in(&self, welcome: Welcome, observer: &impl ImportObserver) {
        let (name, target, nid) = (&self.spec.name, self.spec.target.short(), self.spec.nid);
        if welcome == Welcome::AsStranger {
            error!(
                "{name}: This client was evicted by {target}; in progress operations using this \
                 service will fail."
            );
            observer.evicted();
            event!("import.evicted target={target}");
            self.status.update(|status| status.start_afresh());
        }
        if welcome != Welcome::First {
            info!("{name}: Connection restored to {target} (at {nid})");
        }
        event!("import.connected target={target} client={}", self.spec.client);
    }

    /// The pinger. Any answered request counts as a ping.
    async fn ping_while_idle(&self) {
        let interval = || self.rpc.obd_params.ping_interval();
        let mut last_ping = Instant::default();
        loop {
            let due =
                || self.status.lock().confirmed.unwrap_or_default().max(last_ping) + interval();
            param::sleep_until(due).await;
            if now() >= due() {
                last_ping = now();
                let patience = patience_within(self.rpc.obd_params.ping_window());
                self.send_once(Opcode::OBD_PING, patience).await;
            }
        }
    }

    /// Sends a request that has no segments and is not worth resending, if the import is full.
    async fn send_once(&self, opcode: Opcode, patience: Duration) {
        let request = Request::new(opcode, self.spec.channel, Segments::default());
        let request = request.with_patience(patience);
        let attempt = {
            let status = self.status.lock();
            let plan = || self.plan(&status, &request, self.rpc.new_xid(), false);
            (status.state == State::Full).then(plan)
        };
        if let Some(attempt) = attempt {
            // A failure has already set off a reconnect.
            let _ = self.attempt(&request, &attempt).await;
        }
    }

    /// Takes leave of the target, and fails all requests from then on. Takes a few seconds at most.
    pub async fn close(&self) {
        self.send_once(self.spec.disconnect, DISCONNECT_PATIENCE).await;
        self.abandon();
    }

    /// Fails all requests from now on, without a word to the target.
    pub fn abandon(&self) {
        self.status.update(|status| status.state = State::Closed);
    }
}
