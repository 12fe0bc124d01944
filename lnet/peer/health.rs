// SPDX-License-Identifier: GPL-2.0

//! The task that tests one rail, finds out when it has failed, and brings it back.
//!
//! A rail fails by silence only while another to the same node makes many round trips. So a dead
//! node, a paused fabric and a starved CPU at either end blame no rail.

use super::{rail::Standing, Ends, Peer, Rail, State, FULL_HEALTH};
use crate::{
    failover::{slowness::Slowness, OVERDUE},
    interface::Interface,
    peer_ni::PeerNi,
    send::Address,
    Event, Lnet,
};
use core::{future::pending, sync::atomic::AtomicUsize};
use libcfs::{
    future::{boxed_with, first_of, race, Either},
    prelude::*,
    time::{sleep, sleep_until, within, PAUSE_WITHOUT_MEMORY},
};

/// A rail has failed only after this long, and after so many round trips on another.
const MIN_PATIENCE: Duration = Duration::from_millis(750);
const ROUND_TRIPS: u32 = 16;
/// A ping that takes longer is a reason to look at the other rails, which may share the fault.
const PROMPT: Duration = Duration::from_millis(100);
/// How long a test may take. While its peer is in use, a failed rail is tested that often.
const TEST_WINDOW: Duration = seconds(4);

struct Keeper {
    interface: Arc<Interface>,
    peer: Arc<Peer>,
    ends: Ends,
    /// Tells the rail from a later one between the same ends.
    identity: Arc<AtomicUsize>,
    slowness: Slowness,
    is_reported_down: bool,
}

pub(super) fn start(interface: &Arc<Interface>, peer: &Arc<Peer>, rail: &Rail) -> Result {
    let keeper = Keeper {
        interface: interface.clone(),
        peer: peer.clone(),
        ends: rail.ends,
        identity: rail.load.clone(),
        slowness: Slowness::default(),
        is_reported_down: false,
    };
    interface.tasks().spawn(keeper.run())
}

fn is_rail(rail: &Rail, identity: &AtomicUsize) -> bool {
    core::ptr::eq(&*rail.load, identity)
}

impl Keeper {
    async fn run(mut self) {
        let (peer, identity) = (self.peer.clone(), self.identity.clone());
        let gone =
            peer.state.wait_until(|it| !it.rails.iter().any(|rail| is_rail(rail, &identity)));
        first_of(gone, async {
            loop {
                let is_at_rest = |it: &Rail| {
                    it.standing == Standing::Good && it.asked.is_none() && it.health == FULL_HEALTH
                };
                self.until(|rail| !is_at_rest(rail)).await;
                // On the heap, as nearly all rails are at rest.
                let keeper = &mut self;
                match boxed_with(move || keeper.attend()) {
                    Ok(attending) => attending.await,
                    Err(_) => sleep(PAUSE_WITHOUT_MEMORY).await,
                }
            }
        })
        .await;
    }

    fn lnet(&self) -> &Arc<Lnet> {
        &self.interface.lnet
    }

    fn peer_ni(&self) -> Option<Arc<PeerNi>> {
        self.interface.find_peer_ni(self.ends.remote)
    }

    fn last_heard(&self) -> Instant {
        self.peer_ni().map_or(Instant::default(), |it| it.last_heard())
    }

    fn read<R>(&self, read: impl FnOnce(&Rail) -> R) -> Option<R> {
        self.peer.state.lock().rails.iter().find(|rail| is_rail(rail, &self.identity)).map(read)
    }

    fn change(&self, change: impl FnOnce(&mut Rail)) {
        let is_ours = |rail: &&mut Rail| is_rail(rail, &self.identity);
        self.peer.state.update(|state| state.rails.iter_mut().find(is_ours).map(change));
    }

    async fn until(&self, holds: impl Fn(&Rail) -> bool + Send + Sync) {
        let holds =
            |it: &State| it.rails.iter().any(|rail| is_rail(rail, &self.identity) && holds(rail));
        self.peer.state.wait_until(holds).await;
    }

    fn sensitivity(&self) -> u32 {
        self.lnet().params.lnet_health_sensitivity.get().min(FULL_HEALTH)
    }

    fn compares(&self) -> bool {
        self.sensitivity() > 0 && self.lnet().params.fast_failover.is_on()
    }

    fn recovery_interval(&self) -> Duration {
        self.lnet().params.lnet_recovery_interval.seconds().max(seconds(1))
    }

    async fn attend(&mut self) {
        let Some((standing, asked)) = self.read(|rail| (rail.standing, rail.asked)) else {
            return pending().await;
        };
        match (standing, asked) {
            (Standing::Failed | Standing::Untested, _) => self.bring_up().await,
            (Standing::Doubtful, _) => self.check(false).await,
            (Standing::Good, _) if self.read(|rail| rail.health < FULL_HEALTH) == Some(true) => {
                sleep(self.recovery_interval() / 20).await;
                self.check(false).await;
            }
            (Standing::Good, Some(asked)) => self.await_answer(asked).await,
            (Standing::Good, None) => {}
        }
    }

    /// Anything that comes by the rail shows that it works.
    async fn await_answer(&mut self, asked: Instant) {
        let changed = self.until(|rail| rail.standing != Standing::Good);
        if let Either::First(()) = race(changed, sleep_until(asked + OVERDUE)).await {
            return;
        }
        let heard = self.last_heard();
        if !self.compares() {
            return self.change(|rail| rail.asked = None);
        }
        if heard < asked {
            return self.check(true).await;
        }
        let just_after = heard + Duration::from_nanos(1);
        self.change(|rail| rail.asked = Some(just_after).filter(|&it| rail.last_sent >= it));
    }

    /// Pings on a rail that has worked, and fails it if another outruns that.
    async fn check(&mut self, doubts_others: bool) {
        let started = now();
        self.change(|rail| {
            rail.doubt();
            rail.asked = None;
        });
        let mut outrun_since = None;
        let heard = async {
            let mut pause = PROMPT;
            let ping = Lnet::start_ping_on(self.lnet(), self.ends);
            while self.last_heard() < started {
                match &ping {
                    Ok(ping) => drop(within(pause, ping.next_event()).await),
                    Err(_) => sleep(pause).await,
                }
                pause = (pause + PROMPT).min(TEST_WINDOW);
            }
        };
        let outrun = async {
            sleep(PROMPT).await;
            if doubts_others {
                self.peer.state.update(|state| state.rails.iter_mut().for_each(Rail::doubt));
            }
            self.until_outrun(&mut outrun_since).await;
        };
        first_of(first_of(heard, self.until(|rail| !rail.is_proven())), outrun).await;
        if self.last_heard() >= started {
            outrun_since.inspect(|&since| self.slowness.record(now() - since, now()));
            self.pass(Standing::Doubtful);
        } else if self.read(Rail::is_proven) == Some(true) {
            self.lnet().stats.timeouts.count(0);
            self.change(Rail::fail);
        }
    }

    /// Makes the rail good, unless it has fallen below `expected` meanwhile.
    fn pass(&self, expected: Standing) {
        let gain = if self.sensitivity() > 0 { self.sensitivity() } else { FULL_HEALTH };
        self.change(|rail| {
            if rail.standing >= expected && rail.has_carrier {
                (rail.standing, rail.health) =
                    (Standing::Good, FULL_HEALTH.min(rail.health + gain));
            }
        });
    }

    /// Completes when another rail has made its round trips. `since` is left with when those began.
    async fn until_outrun(&self, since: &mut Option<Instant>) {
        if !self.compares() {
            return pending().await;
        }
        'controls: loop {
            *since = None;
            let is_control =
                |rail: &&Rail| rail.standing == Standing::Good && rail.ends != self.ends;
            let control = |state: &mut State| state.rails.iter().find(is_control).map(|it| it.ends);
            let control = self.peer.state.wait_for(control).await;
            let spacing = self.slowness.patience(MIN_PATIENCE, now()) / ROUND_TRIPS;
            let started = *since.insert(now());
            for trip in 1..=ROUND_TRIPS {
                sleep_until(started + spacing * trip).await;
                if self.ping(control).await.is_err() {
                    self.peer.state.update(|state| state.rail(control).map(Rail::doubt));
                    continue 'controls;
                }
            }
            return;
        }
    }

    async fn ping(&self, ends: Ends) -> Result {
        let ping = Lnet::start_ping_on(self.lnet(), ends)?;
        Lnet::finish_ping(&ping, now() + self.window()).await.map(drop)
    }

    fn window(&self) -> Duration {
        self.slowness.patience(TEST_WINDOW, now())
    }

    /// Succeeds if the other end is the peer's, and now knows that this end is ours.
    async fn test(&self) -> Result {
        let (lnet, Ends { local, remote }) = (self.lnet(), self.ends);
        self.ping(self.ends).await?;
        if !lnet.peers.is_filed_under(&self.peer, remote) {
            return Err(EPROTO);
        }
        if !lnet.discovers() {
            return Ok(());
        }
        let push = Lnet::push_with_ack(lnet, Address::pinned(local, remote))?;
        match within(self.window(), push.next_event()).await? {
            Event::Acked => Ok(()),
            _ => Err(EIO),
        }
    }

    /// Returns when the rail is good.
    async fn bring_up(&mut self) {
        let (since, mut pause) = (now(), self.recovery_interval());
        let had_failed = self.read(Rail::has_failed) == Some(true);
        if had_failed {
            self.note_failure();
        }
        for attempt in 0u64.. {
            let started = now();
            let is_silent = started - self.last_heard().max(since) >= TEST_WINDOW;
            if is_silent && self.peer.has_proven_rail() {
                // A driver's own retries have become too rare by now.
                self.peer_ni().inspect(|it| it.redial());
            }
            let outrun = async {
                self.until(|rail| rail.asked.is_some() && !rail.has_failed() && attempt == 0).await;
                sleep(OVERDUE).await;
                self.until_outrun(&mut None).await;
                Err(ETIMEDOUT)
            };
            let was_connected = self.peer_ni().is_some_and(|it| it.can_send());
            if first_of(self.test(), outrun).await.is_ok() {
                if had_failed && attempt == 0 && was_connected {
                    // It was only slow.
                    self.slowness.record(now() - since + MIN_PATIENCE, now());
                }
                self.change(|rail| rail.asked = None);
                self.pass(Standing::Failed);
                if self.read(Rail::is_proven) == Some(true) {
                    return self.report(true);
                }
            }
            self.change(Rail::fail);
            self.note_failure();
            self.rest(since, started, pause).await;
            let longest = self.lnet().params.lnet_max_recovery_ping_interval.seconds();
            pause = (pause * 2).min(longest).max(self.recovery_interval());
        }
    }

    fn note_failure(&mut self) {
        let loss = self.sensitivity();
        self.change(|rail| rail.health = rail.health.saturating_sub(loss));
        if !self.peer.has_proven_rail() {
            return;
        }
        self.peer_ni().inspect(|it| it.evacuate(EHOSTUNREACH));
        // One that is idle may only have been closed, by a node that is about to close the rest.
        if self.read(|rail| now() - rail.last_sent < TEST_WINDOW) == Some(true) {
            if !self.is_reported_down {
                self.lnet().note_loss();
            }
            self.report(false);
        }
    }

    fn report(&mut self, is_up: bool) {
        if core::mem::replace(&mut self.is_reported_down, !is_up) == is_up {
            let Ends { local, remote } = self.ends;
            let state = if is_up { "up" } else { "down" };
            warn!("Rail from {local} to {remote} is {state}");
            event!("rail.{state} local={local} remote={remote}");
        }
    }

    /// Waits for the next test of a rail that has been down `since`. The last one began at `started`.
    async fn rest(&self, since: Instant, started: Instant, pause: Duration) {
        let state = &self.peer.state;
        let due = async {
            let limit = self.lnet().params.lnet_recovery_limit.seconds();
            if !limit.is_zero() && now() - since > limit {
                return pending().await;
            }
            let in_use = async {
                state.wait_until(|it| it.last_used >= started).await;
                sleep_until(started + pause.min(TEST_WINDOW)).await;
            };
            // A node that is gone and that nobody needs is left alone.
            let idle = async {
                state.wait_until(State::has_proven_rail).await;
                sleep_until(started + pause).await;
            };
            first_of(in_use, idle).await;
        };
        sleep_until(started + self.recovery_interval()).await;
        first_of(due, self.until(|rail| !rail.has_failed())).await;
    }
}
