// SPDX-License-Identifier: GPL-2.0

//! The ping evictor, which removes clients that have fallen silent.
//!
//! Clients are listed in the order in which they were last heard. An RPC moves its client to the
//! back, and one timer is set for the client at the front.

use crate::{export::Session, target::Fate, Reason, Target};
use libcfs::{
    collections::{List, Position},
    future::{first_of, yield_now},
    param,
    prelude::*,
    time::whole_seconds,
};

/// How often clients are to be heard.
#[derive(Clone, Copy)]
pub(crate) struct Pace {
    interval: Duration,
    window: Duration,
}

impl Pace {
    /// With any client alive, the target is never left alone for this long.
    fn outage(self) -> Duration {
        self.interval * 2
    }
}

#[derive(Debug, PartialEq, Eq)]
enum Verdict<T> {
    /// This client has been silent for this long.
    Evict(T, Duration),
    WaitUntil(Instant),
    /// There is no client, or none is heard, which says more about the network than about them.
    WaitForTraffic,
}

pub(crate) struct Roster<T> {
    clients: List<(T, Instant)>,
    last_traffic: Instant,
    /// When the latest outage ended. Silence before that counts against nobody.
    resumed: Instant,
}

impl<T: Clone> Roster<T> {
    pub(crate) fn new() -> Self {
        Self { clients: List::new(), last_traffic: Instant::default(), resumed: Instant::default() }
    }

    pub(crate) fn add(&mut self, client: T, now: Instant, pace: Pace) -> Result<Position> {
        self.note_traffic(now, pace);
        self.clients.push_back((client, now))
    }

    pub(crate) fn remove(&mut self, place: Position) {
        self.clients.remove(place);
    }

    /// Gives every client a whole window from `now` on.
    fn start_afresh(&mut self, now: Instant) {
        (self.last_traffic, self.resumed) = (now, now);
    }

    /// Returns whether this ends an outage.
    fn hear(&mut self, place: &Position, now: Instant, pace: Pace) -> bool {
        if let Some((_, last_heard)) = self.clients.move_to_back(place) {
            *last_heard = now;
        }
        self.note_traffic(now, pace)
    }

    fn note_traffic(&mut self, now: Instant, pace: Pace) -> bool {
        let was_outage = self.is_outage(now, pace);
        if was_outage {
            self.resumed = now;
        }
        self.last_traffic = now;
        was_outage
    }

    fn is_outage(&self, now: Instant, pace: Pace) -> bool {
        now - self.last_traffic > pace.outage()
    }

    fn verdict(&self, now: Instant, pace: Pace) -> Verdict<T> {
        let Some((client, last_heard)) = self.clients.front() else {
            return Verdict::WaitForTraffic;
        };
        let expiry = (*last_heard).max(self.resumed) + pace.window;
        if now < expiry {
            // On a whole second, so that clients which fell silent together share one firing.
            let start = Instant::default();
            Verdict::WaitUntil(start + seconds(whole_seconds(expiry - start)))
        } else if self.is_outage(now, pace) {
            Verdict::WaitForTraffic
        } else {
            Verdict::Evict(client.clone(), now - *last_heard)
        }
    }
}

impl Target {
    pub(crate) fn pace(&self) -> Pace {
        let params = &self.rpc.obd_params;
        Pace { interval: params.ping_interval(), window: params.ping_window() }
    }

    /// Notes an RPC from the client of `session`, in constant time.
    #[inline(never)] // The benchmark counts its instructions.
    pub(crate) fn hear(&self, session: &Session) {
        let mut roster = self.roster.lock();
        if session.place.as_ref().is_some_and(|place| roster.hear(place, now(), self.pace())) {
            roster.notify();
        }
    }
}

pub(crate) async fn run(target: Arc<Target>) {
    // Clients that have finished their replay are silent until the recovery ends.
    target.until_recovered().await;
    target.roster.lock().start_afresh(now());
    let verdict = || target.roster.lock().verdict(now(), target.pace());
    loop {
        match verdict() {
            Verdict::Evict(export, silence) => {
                let (name, client, nid) = (target.name(), export.client(), export.nid());
                // A ping that has come since would be answered, and renew the client's trust.
                target.remove_if(&export, Fate::Evicted(Reason::PingTimeout), || {
                    let is_due = matches!(verdict(), Verdict::Evict(due, _) if due.handle() == export.handle());
                    if is_due {
                        warn!(
                            "{name}: haven't heard from client {client} (at {nid}) in {} seconds. \
                             I think it's dead, and I am evicting it.",
                            silence.as_secs()
                        );
                    }
                    is_due
                });
                yield_now().await;
            }
            Verdict::WaitUntil(_) => {
                let due = || match verdict() {
                    Verdict::WaitUntil(moment) => moment,
                    _ => now(),
                };
                param::sleep_until(due).await;
            }
            Verdict::WaitForTraffic => {
                let has_work = |roster: &Roster<_>| {
                    !matches!(roster.verdict(now(), target.pace()), Verdict::WaitForTraffic)
                };
                // A new `timeout` can end an outage too, by changing what counts as one.
                first_of(target.roster.wait_until(has_work), param::until_written()).await;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PACE: Pace = Pace { interval: seconds(25), window: seconds(150) };

    fn at(second: u32) -> Instant {
        Instant::default() + seconds(second)
    }

    #[test]
    fn the_client_that_was_silent_longest_goes_first_and_on_time() {
        let mut roster = Roster::new();
        let [live, _dead] = ["live", "dead"].map(|name| roster.add(name, at(0), PACE).unwrap());
        for second in (25..=150).step_by(25) {
            assert_eq!(roster.verdict(at(second - 1), PACE), Verdict::WaitUntil(at(150)));
            roster.hear(&live, at(second), PACE);
        }
        assert_eq!(roster.verdict(at(150), PACE), Verdict::Evict("dead", seconds(150)));
    }

    #[test]
    fn an_outage_evicts_nobody_and_all_get_a_whole_window_after_it() {
        let mut roster = Roster::new();
        let [first, _second] = [1, 2].map(|name| roster.add(name, at(0), PACE).unwrap());
        assert_eq!(roster.verdict(at(150), PACE), Verdict::WaitForTraffic);
        assert!(roster.hear(&first, at(1000), PACE));
        assert_eq!(roster.verdict(at(1000), PACE), Verdict::WaitUntil(at(1150)));
    }
}
