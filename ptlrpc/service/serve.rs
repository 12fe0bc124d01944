// SPDX-License-Identifier: GPL-2.0

//! One request's way through a service: the queue, the checks, the handler and the replies.

use super::{scheduler::report_overload, Handler, Incoming, Response, Server, Shared};
use crate::{
    adaptive::patience_within,
    deadline::{EarlyReplyPolicy, ServerDeadline},
    export::Admission,
    wire::{Envelope, Kind, Opcode},
    Ptlrpc, Target,
};
use core::{
    future::{pending, poll_fn, Future},
    pin::pin,
    sync::atomic::Ordering::Relaxed,
};
use libcfs::{
    future::{boxed, first_of, race, Either},
    prelude::*,
    sync::Permit,
    time::{before, sleep_until},
};

/// Ordinary requests leave this fraction of a service's room to pings, connects and urgent requests.
const RESERVED_SHARE: u32 = 8;
/// How many requests of one client may wait for a service, so that it cannot take all the room.
/// Lustre's clients send no more than this to a target.
const MAX_QUEUED_PER_CLIENT: usize = 512;

/// Lustre's clients log each reply of the kind `Error`, so that is kept for a request that could not
/// be served. One that was served and has failed, like the `mkdir` of a name in use, is no news.
fn kind_of(error: Error) -> Kind {
    match error {
        ENOTCONN | ENODEV | EBUSY | EALREADY | EINPROGRESS | EPROTO | ENOMEM => Kind::Error,
        _ => Kind::Reply,
    }
}

impl<H: Handler> Server<H> {
    pub(super) async fn serve(&self, request: &Incoming) {
        let shared = &*self.shared;
        let outcome = first_of(self.process(request), shared.keep_sender_waiting(request)).await;
        match outcome {
            Ok(response) => request.reply(Kind::Reply, &response, shared.estimate()),
            Err(ESTALE) => {}
            // The client would go on without what it is replaying. Unanswered, it tries again.
            Err(ENOMEM) if request.is_part_of_recovery() => {}
            // So would Lustre's client, which takes any answer to a replayed write as its end.
            Err(EINPROGRESS) if request.is_replay() && !request.has_extensions() => {}
            Err(error) => {
                request.reply(kind_of(error), &Response::failure(error), shared.estimate())
            }
        }
    }

    async fn process(&self, request: &Incoming) -> Result<Response> {
        let shared = &*self.shared;
        let mut turn = self.wait_for_turn(request).await?;
        let started = now();
        request.is_queued.store(false, Relaxed);
        let mut work = pin!(self.carry_out(request));
        let outcome = poll_fn(|context| {
            let outcome = work.as_mut().poll(context);
            turn.take_if(|_| request.is_parked());
            outcome
        });
        let outcome = outcome.await;
        shared.measure(request, started, &outcome);
        outcome
    }

    /// Connects and pings occupy no handler, so they go ahead of even the urgent requests.
    async fn wait_for_turn(&self, request: &Incoming) -> Result<Option<Permit>> {
        let Shared { spec, scheduler, room, capacity, .. } = &*self.shared;
        let opcode = request.opcode();
        if opcode == Opcode::OBD_PING || spec.is_connect(opcode) || spec.is_disconnect(opcode) {
            return Ok(None);
        }
        if spec.needs_export {
            request.export()?;
        }
        let is_urgent = || request.is_part_of_recovery() || self.handler.is_urgent(request);
        if !is_urgent() {
            let queued = request.export().map_or(0, |export| export.session.lock().being_served);
            if queued > MAX_QUEUED_PER_CLIENT {
                return Err(request.refusal());
            }
            if room.in_use() > capacity - capacity / RESERVED_SHARE {
                report_overload(spec.name);
                return Err(request.refusal());
            }
            let promoted = async {
                let mut seen = request.haste;
                loop {
                    seen = request.until_haste_differs(seen).await;
                    if is_urgent() {
                        break;
                    }
                }
            };
            if let Either::First(turn) = race(scheduler.regular_turn(request), promoted).await {
                return Ok(Some(turn));
            }
        }
        Ok(Some(scheduler.urgent_turn().await))
    }

    async fn carry_out(&self, request: &Incoming) -> Result<Response> {
        let (spec, opcode) = (&self.shared.spec, request.opcode());
        if spec.is_connect(opcode) {
            return boxed(Target::connect(&self.shared.rpc, request))?.await;
        }
        if !spec.needs_export {
            return self.handler.handle(request).await;
        }
        let export = request.export()?;
        let running = match request.while_parked(export.admit(request)).await? {
            Admission::Repeat(response) => {
                // The request has taken effect, so any error would tell its sender a lie.
                let prepared = async { boxed(self.handler.before_repeat(request))?.await };
                prepared.await.or(Err(ESTALE))?;
                return match request.is_replay() {
                    true => self.handler.acknowledge_replay(request),
                    false => Ok(response),
                };
            }
            Admission::Run(running) => running,
        };
        if spec.is_disconnect(opcode) {
            export.target.see_off(export);
            return Ok(Response::default());
        }
        let turn = match export.target.is_undisturbed(request) {
            true => None,
            false => request.while_parked(boxed(Target::fit_into_recovery(request))?).await?,
        };
        let outcome = match opcode {
            Opcode::OBD_PING => Ok(Response::default()),
            _ => self.handler.handle(request).await,
        };
        // A target that is stopping releases locks and closes its store under the handler's feet.
        let outcome = if export.is_closed() { Err(ENOTCONN) } else { outcome };
        let mut response = Target::conclude_replay(request, turn, outcome)?;
        running.finish(&mut response);
        Ok(response)
    }
}

impl Shared {
    /// Sends early replies for as long as it runs, which needs no handler.
    async fn keep_sender_waiting<T>(&self, request: &Incoming) -> T {
        let message = &request.message;
        if message.envelope.flags.get() & Envelope::ADAPTIVE == 0 {
            return self.watch_health(request).await;
        }
        let mut deadline = ServerDeadline::new(request.arrived, message.body.timeout.get());
        let mut haste = request.haste;
        let replying = async {
            loop {
                let (params, policy) = (&self.rpc.params, EarlyReplyPolicy::of(&self.rpc.params));
                let patience = patience_within(params.ldlm_enqueue_min.seconds());
                let reassurance =
                    haste.since.map(|it| deadline.reassurance_due(it, patience, policy));
                let due = deadline.early_reply_due(self.estimate(), policy);
                let due = due.min(reassurance.unwrap_or(Instant::NEVER));
                match before(due, request.until_haste_differs(haste)).await {
                    Ok(changed) => haste = changed,
                    Err(_) => {
                        request.reply_early(deadline.extend(now(), self.estimate(), policy));
                        if request.is_queued.load(Relaxed) && due > request.arrived {
                            report_overload(self.spec.name);
                        }
                    }
                }
            }
        };
        first_of(replying, self.watch_health(request)).await
    }

    async fn watch_health<T>(&self, request: &Incoming) -> T {
        let params = &self.rpc.params;
        let limit = params.at_max.seconds() * params.at_unhealthy_factor.get();
        if limit.is_zero() {
            return pending().await;
        }
        sleep_until(request.arrived + limit).await;
        let _stuck = (!request.is_parked()).then(|| Stuck::new(&self.rpc));
        pending().await
    }

    fn measure(&self, request: &Incoming, started: Instant, outcome: &Result<Response>) {
        let (now, active) = (now(), self.room.in_use() as usize);
        let mut measurements = self.measurements.lock();
        measurements.stats.add(request.opcode(), started - request.arrived, now - started, active);
        // A transfer that ran out of time counts too, so that the next gets more.
        if matches!(outcome, Ok(_) | Err(EINPROGRESS)) {
            let sample = (now - request.arrived).saturating_sub(request.time_parked());
            measurements.estimate.record(sample, now, self.rpc.bounds());
        }
    }
}

/// Fails the node's health check while it exists.
struct Stuck<'a>(&'a Ptlrpc);

impl<'a> Stuck<'a> {
    fn new(rpc: &'a Ptlrpc) -> Self {
        rpc.stuck_requests.fetch_add(1, Relaxed);
        Self(rpc)
    }
}

impl Drop for Stuck<'_> {
    fn drop(&mut self) {
        self.0.stuck_requests.fetch_sub(1, Relaxed);
    }
}
