// SPDX-License-Identifier: GPL-2.0

//! Finding out whether a router is to blame for an overdue answer.
//!
//! The destination is pinged through that router and through another at the same moment. The route
//! is suspect only if the other then makes many more round trips before it has made its one. So a
//! dead destination, a paused fabric, congestion everywhere and a starved CPU of our own all lead to
//! nothing, and the router need not be ours. One that is ours is spared besides for as long as it
//! is heard and vouches for its far side, as then it only has a long queue.

use super::{slowness::Slowness, OVERDUE};
use crate::{peer_ni::PeerNi, route::Errands, Descriptor, Event, Lnet, Nid};
use core::future::pending;
use libcfs::{
    future::{boxed, first_of, race, Either},
    prelude::*,
    time::{before, sleep, sleep_until},
};

/// A router is suspect only after this long, and after so many round trips through the other.
const MIN_PATIENCE: Duration = seconds(1);
const ROUND_TRIPS: u32 = 16;

/// How long a round waits for either answer. It doubles while neither comes.
const FIRST_ROUND: Duration = seconds(2);
const LONGEST_ROUND: Duration = seconds(16);

/// How long a suspect route rests. It doubles each time, until a quiet spell.
const FIRST_REST: Duration = seconds(10);
const LONGEST_REST: Duration = seconds(160);
const QUIET_SPELL: Duration = seconds(600);

enum Finding {
    Works,
    /// The route through this other gateway works, and ours does not.
    Fails(Nid),
    /// Neither works, or there is no other.
    Nothing,
}

struct Prober {
    lnet: Arc<Lnet>,
    gateway: Nid,
    errands: Arc<Monitor<Errands>>,
    slowness: Slowness,
    round: Duration,
    rest: Duration,
    /// When the routes through it last became suspect, or stayed so.
    last_failure: Instant,
}

/// Runs for as long as `gateway` is one.
pub(crate) async fn run(lnet: Arc<Lnet>, gateway: Nid, errands: Arc<Monitor<Errands>>) {
    let (slowness, last_failure) = Default::default();
    let (round, rest) = (FIRST_ROUND, Duration::ZERO);
    let mut prober = Prober { lnet, gateway, errands, slowness, round, rest, last_failure };
    loop {
        let (destination, is_review) = prober.next_errand().await;
        // On the heap, as nearly all probers are idle.
        match boxed(prober.look_into(destination, is_review)) {
            Ok(looking) => looking.await,
            Err(_) => sleep(FIRST_ROUND).await,
        }
    }
}

/// Completes if the ping is answered.
async fn answer(ping: &Result<Descriptor>) {
    match ping {
        Ok(ping) if matches!(ping.next_event().await, Event::Replied(_)) => {}
        _ => pending().await,
    }
}

impl Prober {
    /// A destination to probe, and whether that is because a suspect route has rested.
    async fn next_errand(&self) -> (Nid, bool) {
        loop {
            let suspect = self.lnet.routes.lock().suspect_destination(self.gateway);
            let due = suspect.map_or(Instant::NEVER, |_| self.last_failure + self.rest);
            if let Some(destination) = suspect.filter(|_| now() >= due) {
                return (destination, true);
            }
            if let Ok(overdue) = before(due, self.errands.wait_for(|it| it.overdue.take())).await {
                return (overdue, false);
            }
        }
    }

    async fn look_into(&mut self, destination: Nid, is_review: bool) {
        let (started, net) = (now(), destination.net());
        if !is_review && self.has_relayed_lately(destination) {
            return sleep(OVERDUE).await;
        }
        let ping = Lnet::start_ping_via(&self.lnet, destination, self.gateway);
        match self.compare(&ping, destination).await {
            Finding::Fails(other) => {
                self.lnet.change_routes(|table| table.suspect(self.gateway, destination, other));
                self.lnet.note_loss();
                self.note_failure();
                // How late the answer comes tells what to put up with next time.
                if before(now() + LONGEST_ROUND, answer(&ping)).await.is_ok() {
                    self.slowness.record(now() - started, now());
                }
            }
            // Without evidence against it, a route that has rested is as good as any.
            _ if is_review => self.lnet.change_routes(|table| table.trust(net, self.gateway)),
            // On a congested net the probes must not add much.
            Finding::Works => sleep(((now() - started) * 2).clamp(OVERDUE, FIRST_REST)).await,
            Finding::Nothing => sleep_until(started + OVERDUE).await,
        }
    }

    /// Whether something has just come from the destination's net through this router.
    fn has_relayed_lately(&self, destination: Nid) -> bool {
        now() - self.latest(|peer| peer.last_relayed(destination.net())) < OVERDUE
    }

    /// The latest `moment` on any rail to the router.
    fn latest(&self, moment: impl Fn(&PeerNi) -> Instant) -> Instant {
        let mut latest = Instant::default();
        self.lnet.each_peer_ni(self.gateway, |peer| latest = latest.max(moment(peer)));
        latest
    }

    fn note_failure(&mut self) {
        let is_repeat = now() - self.last_failure < QUIET_SPELL;
        let rest = if is_repeat { self.rest * 2 } else { FIRST_REST };
        (self.rest, self.last_failure) = (rest.clamp(FIRST_REST, LONGEST_REST), now());
    }

    async fn compare(&mut self, ping: &Result<Descriptor>, destination: Nid) -> Finding {
        let started = now();
        let other = self.lnet.routes.lock().alternative(destination.net(), self.gateway);
        let Some(other) = other else { return Finding::Nothing };
        let control = Lnet::start_ping_via(&self.lnet, destination, other);
        let answered =
            race(race(answer(ping), answer(&control)), self.until_round_ends(destination));
        let Either::First(first) = answered.await else {
            self.round = (self.round * 2).min(LONGEST_ROUND);
            self.errands.lock().unresponsive = Some(destination);
            return Finding::Nothing;
        };
        let round_trip = now() - started;
        self.errands.lock().unresponsive.take_if(|nid| *nid == destination);
        self.round = (round_trip * 2).clamp(FIRST_ROUND, LONGEST_ROUND);
        if let Either::First(()) = first {
            return Finding::Works;
        }
        match race(answer(ping), self.outrun(destination, other)).await {
            Either::First(()) => {
                self.slowness.record(now() - started - round_trip, now());
                Finding::Works
            }
            Either::Second(finding) => finding,
        }
    }

    /// Runs while our gateway's ping is unanswered, and the one through `other` has come back.
    async fn outrun(&self, destination: Nid, other: Nid) -> Finding {
        let (net, end) = (destination.net(), now() + LONGEST_ROUND);
        let vouches = || self.lnet.routes.lock().vouches_for(self.gateway, net);
        let mut is_first = true;
        while now() < end {
            let (started, _nudge) = (now(), Lnet::start_ping(&self.lnet, None, self.gateway));
            let is_heard = || self.latest(PeerNi::last_alive) > started;
            let spacing = self.slowness.patience(MIN_PATIENCE, now()) / ROUND_TRIPS;
            for trip in 1..=ROUND_TRIPS {
                sleep_until(started + spacing * trip).await;
                if self.has_relayed_lately(destination) {
                    return Finding::Works;
                }
                if is_heard() && vouches() {
                    continue;
                }
                if !self.is_reached_via(other, destination).await {
                    return Finding::Nothing;
                }
                let is_over = trip == ROUND_TRIPS && !is_heard();
                if is_over || (!vouches() && (trip == ROUND_TRIPS || !is_first)) {
                    return Finding::Fails(other);
                }
            }
            is_first = false;
        }
        Finding::Nothing
    }

    async fn is_reached_via(&self, gateway: Nid, destination: Nid) -> bool {
        let ping = Lnet::start_ping_via(&self.lnet, destination, gateway);
        before(now() + self.round, answer(&ping)).await.is_ok()
    }

    /// A destination that is dead must not keep the others waiting for long.
    async fn until_round_ends(&self, destination: Nid) {
        first_of(sleep(self.round), async {
            sleep(FIRST_ROUND).await;
            self.errands.wait_until(|it| it.overdue.is_some_and(|next| next != destination)).await;
        })
        .await;
    }
}
