// SPDX-License-Identifier: GPL-2.0

//! Connecting, and failing over.

use super::{
    status::{Standing, State, Status, Welcome},
    Import, ImportObserver,
};
use crate::{
    adaptive::{patience_within, Timeout},
    exchange::{Attempt, Failover},
    wire::{
        connect::{ConnectData, ConnectRequest, INITIAL},
        presence::Notice,
        Opcode,
    },
    Request,
};
use core::sync::atomic::Ordering::Relaxed;
use libcfs::{
    future::{boxed, boxed_with, first_of, BoxFuture},
    prelude::*,
    time::{before, whole_seconds, within},
};
use lnet::{Lnet, Nid};

/// A round of the NIDs that fails at once must not be repeated at once.
const MIN_SPACING: Duration = seconds(1);
/// Each failed round allows the network this many seconds more, up to `MAX_CONNECT_LATENCY`.
const LATENCY_STEP: u32 = 5;
const MAX_CONNECT_LATENCY: u32 = 50;

impl Import {
    /// The steps are on the heap only while they run, as an import is mostly idle.
    pub(super) async fn maintain(this: &Arc<Self>, observer: impl ImportObserver) {
        let mut next_attempt = now();
        while !this.is_closed() {
            let Ok(connecting) = boxed_with(|| this.establish(&observer, &mut next_attempt)) else {
                libcfs::time::sleep(MIN_SPACING).await;
                continue;
            };
            connecting.await;
            let lost = this.status.wait_until(|status| status.state != State::Full);
            first_of(lost, first_of(Self::ping_while_idle(this), this.until_idle())).await;
            if this.status.lock().has_left {
                this.rest().await;
            }
        }
    }

    /// Returns when the import is full, or closed.
    async fn establish(&self, observer: &impl ImportObserver, next_attempt: &mut Instant) {
        let (count, mut failures) = (self.spec.nids.len() as u32, 0u32);
        while !self.is_closed() {
            let announced = self.status.lock().announced;
            let news = || self.status.wait_until(move |status| status.announced != announced);
            if failures % count == 0 {
                let _ = before(*next_attempt, news()).await;
                *next_attempt = now() + MIN_SPACING;
            }
            let announced = self.status.lock().announced;
            let interrupted = async {
                self.status.wait_until(|status| status.announced != announced).await;
                Err(EINTR)
            };
            let connected = async { self.start_connect(failures / count)?.await };
            match first_of(connected, interrupted).await {
                Ok(welcome) if self.settle_in(welcome, observer).await.is_ok() => return,
                Ok(_) | Err(EINTR) => failures = 0,
                // The target is there, and busy with its recovery.
                Err(EBUSY | EAGAIN) => failures = 0,
                // That was the fault of a router or a rail, and the same NID deserves another try.
                Err(ENETRESET) => {}
                Err(error) => {
                    let mut status = self.status.lock();
                    if failures < count && error != ETIMEDOUT && status.state != State::Closed {
                        let (name, target) = (&self.spec.name, self.spec.target.short());
                        error!("{name}: Cannot connect to {target} at {}: {error}", status.nid());
                    }
                    if status.announced == announced {
                        status.current = (status.current + 1) % count as usize;
                    }
                    failures = failures.checked_add(1).unwrap_or(count);
                }
            }
        }
    }

    #[inline(never)]
    fn start_connect(&self, failed_rounds: u32) -> Result<BoxFuture<'_, Result<Welcome>>> {
        boxed(self.connect(failed_rounds))
    }

    async fn connect(&self, failed_rounds: u32) -> Result<Welcome> {
        if let [only] = self.spec.nids[..] {
            // Trying without a route is of no use, but only time tells of some changes.
            let _ =
                within(self.rpc.obd_params.ping_interval(), self.rpc.lnet().until_routable(only))
                    .await;
        }
        let (request, attempt) = self.plan_connect(failed_rounds)?;
        // At each connect, as the node may have restarted with other interfaces.
        Lnet::discover(self.rpc.lnet(), attempt.to);
        let (reply, sent) = self.exchange(&request, &attempt).await?;
        let agreed = reply.status().and_then(|_| reply.message.field::<ConnectData>(0));
        let (body, portal) = (&reply.message.body, request.channel.request_portal);
        self.status.update(|status| {
            let index = self.spec.nids.iter().position(|&nid| nid == attempt.to).ok_or(EINVAL)?;
            status.addresses[index].replies += 1;
            let agreed = agreed?.in_common();
            (status.current, status.last_reply) = (index, now());
            status.last_used = now();
            status.estimates.forget_network();
            status.estimates.learn(portal, body, now() - sent, self.rpc.bounds());
            Ok(status.welcome(body, agreed, sent))
        })
    }

    fn plan_connect(&self, failed_rounds: u32) -> Result<(Request, Attempt)> {
        let (spec, params, bounds) = (&self.spec, &self.rpc.obd_params, self.rpc.bounds());
        let mut data = ConnectData::ours();
        if spec.connect == Opcode::OST_CONNECT {
            data = data.for_objects(self.wanted_grant.load(Relaxed));
        }
        data.incarnation.set(self.rpc.lnet().incarnation());
        let segments = ConnectRequest {
            target: spec.target,
            client: spec.client,
            import: self.identity,
            data,
        };
        // Several attempts have to fit into the time that the ping evictor allows. Until a connect
        // has succeeded, nothing is known about the peer.
        let mut request = Request::new(spec.connect, spec.channel, segments.encode()?)
            .with_patience(patience_within(params.ping_window()))
            .without_early_replies();

        let status = &mut *self.status.lock();
        status.enter(State::Connecting);
        status.connection = status.connection.checked_add(1).ok_or(ENOSPC)?;
        let address = &mut status.addresses[status.current];
        (address.connects, address.last_tried) = (address.connects + 1, Some(now()));
        request.operation_flags = if status.is_newcomer() { INITIAL } else { 0 };
        request.longest_estimate = status.estimates.longest(bounds);
        let allowance = failed_rounds.saturating_mul(LATENCY_STEP).min(MAX_CONNECT_LATENCY);
        let network = status.estimates.network(bounds).max(allowance);
        let service = whole_seconds(params.timeout.seconds() / 20).max(5);
        let timeout = Timeout { service, network }.capped(bounds).within(request.patience);
        let attempt = Attempt {
            export: status.export,
            connection: status.connection,
            // Of two connects, a target takes the one with the higher number.
            failover: Failover::Retry,
            ..Attempt::first(status.nid(), self.rpc.new_xid(), timeout)
        };
        Ok((request, attempt))
    }

    async fn settle_in(&self, welcome: Welcome, observer: &impl ImportObserver) -> Result {
        let (name, target) = (&self.spec.name, self.spec.target.short());
        self.apply_change_limit();
        if welcome.standing == Standing::Stranger {
            error!(
                "{name}: This client was evicted by {target}; in progress operations using this \
                 service will fail."
            );
            observer.evicted();
            event!("import.evicted target={target}");
            self.status.update(|status| status.settle(welcome));
        }
        if welcome.must_replay {
            let outcome =
                async { boxed_with(|| self.recover(welcome.is_late, observer))?.await }.await;
            outcome.inspect_err(|_| _ = self.status.update(|it| it.lose(it.established)))?;
        }
        let mut status = self.status.lock();
        let is_routine = core::mem::take(&mut status.is_renewing) && !welcome.must_replay;
        if welcome.standing != Standing::First && !is_routine {
            info!("{name}: Connection restored to {target} (at {})", status.nid());
        }
        event!("import.connected target={target} client={}", self.spec.client);
        Ok(())
    }

    /// Takes a target's word that our connection is no more. It may have come from a partner.
    pub(crate) fn take_notice(&self, notice: &Notice, source: Nid) {
        let instance = notice.instance.get();
        self.status.update(|status: &mut Status| {
            if instance == Notice::EVICTED {
                status.wants_ping |= notice.export == status.export.0;
            } else if instance != status.announced && instance != status.agreed.instance.get() {
                status.announced = instance;
                let is_source = |&nid: &Nid| self.rpc.lnet().is_same_peer(nid, source);
                let index = self.spec.nids.iter().position(is_source);
                if status.lose(status.established) {
                    event!("import.lost target={} cause=restart", self.spec.target.short());
                }
                // It has not learnt for good that we have left, and waits for us.
                status.wake();
                status.current = index.unwrap_or(status.current);
            }
        });
    }
}
