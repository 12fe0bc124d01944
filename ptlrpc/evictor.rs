// SPDX-License-Identifier: GPL-2.0

//! The ping evictor, which removes clients that have fallen silent.
//!
//! Each net's clients are listed in the order in which they were last heard. An RPC moves its client
//! to the back, and one timer is set for the clients at the front.

use crate::{export::Session, target::Fate, Export, Reason, Target};
use libcfs::{
    collections::{List, Map, Position},
    future::{first_of, yield_now},
    param,
    prelude::*,
    time::whole_seconds,
};
use lnet::Net;

/// How often clients are to be heard.
#[derive(Clone, Copy)]
pub(crate) struct Pace {
    interval: Duration,
    window: Duration,
    /// The most that an outage of one net adds to the window.
    grace: Duration,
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

/// When something was last heard from some clients, and when their latest outage ended.
#[derive(Default)]
struct Traffic {
    last: Instant,
    /// Silence before this counts against nobody.
    resumed: Instant,
}

impl Traffic {
    /// Returns whether this ends an outage.
    fn note(&mut self, now: Instant, pace: Pace) -> bool {
        let was_outage = self.is_outage(now, pace);
        if was_outage {
            self.resumed = now;
        }
        self.last = now;
        was_outage
    }

    fn is_outage(&self, now: Instant, pace: Pace) -> bool {
        now - self.last > pace.outage()
    }
}

/// The clients on one net, each with when it was last heard.
struct NetRoster<T> {
    clients: List<(T, Instant)>,
    traffic: Traffic,
}

impl<T> NetRoster<T> {
    /// The latest moment at which they were all cut off. The silence of one proves nothing.
    fn last_outage(&self, now: Instant, pace: Pace) -> Instant {
        let is_outage = self.clients.len() > 1 && self.traffic.is_outage(now, pace);
        if is_outage {
            now
        } else {
            self.traffic.resumed
        }
    }
}

/// Where a client is listed.
pub(crate) struct Place {
    pub(crate) net: Net,
    position: Position,
}

pub(crate) struct Roster<T> {
    nets: Map<Net, NetRoster<T>>,
    traffic: Traffic,
}

impl<T: Clone> Roster<T> {
    pub(crate) fn new() -> Self {
        Self { nets: Map::new(), traffic: Traffic::default() }
    }

    pub(crate) fn add(&mut self, client: T, net: Net, now: Instant, pace: Pace) -> Result<Place> {
        let traffic = Traffic { last: now, ..Traffic::default() };
        let roster =
            self.nets.get_or_insert_with(net, || NetRoster { clients: List::new(), traffic })?;
        let position = roster.clients.push_back((client, now))?;
        let place = Place { net, position };
        self.hear(&place, now, pace);
        Ok(place)
    }

    pub(crate) fn remove(&mut self, place: Place) {
        let Some(roster) = self.nets.get_mut(&place.net) else { return };
        roster.clients.remove(place.position);
        if roster.clients.is_empty() {
            self.nets.remove(&place.net);
        }
    }

    /// Gives every client a whole window from `now` on.
    fn start_afresh(&mut self, now: Instant) {
        self.traffic = Traffic { last: now, resumed: now };
    }

    /// Returns whether this ends an outage of all nets.
    fn hear(&mut self, place: &Place, now: Instant, pace: Pace) -> bool {
        if let Some(roster) = self.nets.get_mut(&place.net) {
            if let Some((_, last_heard)) = roster.clients.move_to_back(&place.position) {
                *last_heard = now;
            }
            roster.traffic.note(now, pace);
        }
        self.traffic.note(now, pace)
    }

    /// `reported` tells the latest moment at which LNet knew a net to be unreachable.
    fn verdict(
        &self,
        now: Instant,
        pace: Pace,
        reported: impl Fn(Net) -> Option<Instant>,
    ) -> Verdict<T> {
        let longest_silent = self.nets.iter().filter_map(|(&net, roster)| {
            let (client, last_heard) = roster.clients.front()?;
            let outage = roster.last_outage(now, pace).max(reported(net).unwrap_or_default());
            let excused = outage.clamp(*last_heard, *last_heard + pace.grace);
            Some((excused.max(self.traffic.resumed) + pace.window, client, *last_heard))
        });
        let Some((expiry, client, last_heard)) = longest_silent.min_by_key(|it| it.0) else {
            return Verdict::WaitForTraffic;
        };
        if now < expiry {
            // On a whole second, so that clients which fell silent together share one firing.
            let start = Instant::default();
            Verdict::WaitUntil(start + seconds(whole_seconds(expiry - start)))
        } else if self.traffic.is_outage(now, pace) {
            Verdict::WaitForTraffic
        } else {
            Verdict::Evict(client.clone(), now - last_heard)
        }
    }
}

impl Target {
    pub(crate) fn pace(&self) -> Pace {
        let params = &self.rpc.obd_params;
        let grace = self.rpc.params.outage_grace.seconds();
        Pace { interval: params.ping_interval(), window: params.ping_window(), grace }
    }

    fn judge(&self, roster: &Roster<Arc<Export>>) -> Verdict<Arc<Export>> {
        roster.verdict(now(), self.pace(), |net| self.rpc.lnet().last_outage(net))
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
    let verdict = || target.judge(&target.roster.lock());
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
                let has_work =
                    |roster: &Roster<_>| !matches!(target.judge(roster), Verdict::WaitForTraffic);
                // A new `timeout` can end an outage too, by changing what counts as one.
                first_of(target.roster.wait_until(has_work), param::until_written()).await;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PACE: Pace = Pace { interval: seconds(25), window: seconds(150), grace: seconds(900) };

    fn at(second: u32) -> Instant {
        Instant::default() + seconds(second)
    }

    fn add(roster: &mut Roster<&'static str>, name: &'static str, net: &str) -> Place {
        roster.add(name, net.parse().unwrap(), at(0), PACE).unwrap()
    }

    fn verdict(roster: &Roster<&'static str>, second: u32) -> Verdict<&'static str> {
        roster.verdict(at(second), PACE, |_| None)
    }

    #[test]
    fn the_client_that_was_silent_longest_goes_first_and_on_time() {
        let mut roster = Roster::new();
        let [live, _dead] = ["live", "dead"].map(|name| add(&mut roster, name, "tcp"));
        for second in (25..=150).step_by(25) {
            assert_eq!(verdict(&roster, second - 1), Verdict::WaitUntil(at(150)));
            roster.hear(&live, at(second), PACE);
        }
        assert_eq!(verdict(&roster, 150), Verdict::Evict("dead", seconds(150)));
    }

    #[test]
    fn an_outage_evicts_nobody_and_all_get_a_whole_window_after_it() {
        let mut roster = Roster::new();
        let [first, _second] = ["one", "two"].map(|name| add(&mut roster, name, "tcp"));
        let without_grace = Pace { grace: Duration::ZERO, ..PACE };
        assert_eq!(roster.verdict(at(150), without_grace, |_| None), Verdict::WaitForTraffic);
        assert_eq!(verdict(&roster, 1999), Verdict::WaitForTraffic);
        assert!(roster.hear(&first, at(2000), PACE));
        assert_eq!(verdict(&roster, 2000), Verdict::WaitUntil(at(2150)));
    }

    #[test]
    fn a_silent_net_is_spared_for_the_grace_and_no_other_is() {
        let mut roster = Roster::new();
        let _cut_off = ["one", "two"].map(|name| add(&mut roster, name, "gni"));
        let [live, dead] = ["live", "dead"].map(|name| add(&mut roster, name, "tcp"));
        (25..=150).step_by(25).for_each(|second| _ = roster.hear(&live, at(second), PACE));
        assert_eq!(verdict(&roster, 150), Verdict::Evict("dead", seconds(150)));
        roster.remove(dead);
        (175..=1025).step_by(25).for_each(|second| _ = roster.hear(&live, at(second), PACE));
        assert_eq!(verdict(&roster, 1049), Verdict::WaitUntil(at(1050)));
        assert_eq!(verdict(&roster, 1050), Verdict::Evict("one", seconds(1050)));
    }
}
