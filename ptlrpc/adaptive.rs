// SPDX-License-Identifier: GPL-2.0

//! Adaptive timeouts: estimates of how long things take, and the timeouts that follow from them.

use crate::{params::Params, wire::Body, Ptlrpc};
use libcfs::{prelude::*, time::whole_seconds};

/// The parameters that bound every estimate, read at one moment.
#[derive(Clone, Copy)]
pub struct Bounds {
    min: u32,
    max: u32,
    history: u32,
}

impl Bounds {
    /// The bounds that are in force.
    pub fn of(params: &Params) -> Self {
        Self {
            min: params.at_min.get(),
            max: params.at_max.get(),
            history: params.at_history.get(),
        }
    }

    /// Whether timeouts adapt at all.
    pub fn is_adaptive(self) -> bool {
        self.max > 0
    }

    /// The ceiling wins over the floor, so that it holds whatever else is set.
    fn clamp(self, seconds: u32) -> u32 {
        seconds.max(self.min).min(self.max)
    }
}

const BINS: usize = 4;

/// The longest of the recent samples of something, in seconds.
#[derive(Clone, Copy)]
pub struct Estimate {
    initial: u32,
    /// The longest sample in each quarter of `at_history`, newest first.
    bins: [u32; BINS],
    /// When the newest bin began, if there has been a sample.
    bin_start: Option<Instant>,
}

impl Estimate {
    /// An estimate that is `initial` until the first sample.
    pub const fn new(initial: u32) -> Self {
        Self { initial, bins: [0; BINS], bin_start: None }
    }

    /// The estimate in seconds.
    pub fn get(&self, bounds: Bounds) -> u32 {
        let longest = self.bins.into_iter().max().filter(|_| self.bin_start.is_some());
        bounds.clamp(longest.unwrap_or(self.initial))
    }

    /// Takes a sample, which counts as at least a second.
    pub fn record(&mut self, sample: Duration, now: Instant, bounds: Bounds) {
        let width = u64::from(bounds.history / BINS as u32).max(1);
        let start = self.bin_start.unwrap_or(now);
        let passed = (now - start).as_secs() / width;
        let expired = passed.min(BINS as u64) as usize;
        self.bins.rotate_right(expired);
        self.bins[..expired].fill(0);
        self.bin_start = Some(start + Duration::from_secs(passed * width));
        self.bins[0] = self.bins[0].max(whole_seconds(sample).max(1));
    }
}

/// How long to wait for one attempt at an RPC, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Timeout {
    /// For the server. The request tells it so.
    pub(crate) service: u32,
    /// For the network, on top of that.
    pub(crate) network: u32,
}

impl Timeout {
    pub(crate) fn fixed(seconds: u32) -> Self {
        Self { service: seconds, network: 0 }
    }

    /// Shortens the timeout to `limit` in all.
    pub(crate) fn within(self, limit: Option<Duration>) -> Self {
        let Some(limit) = limit.map(whole_seconds) else { return self };
        let network = self.network.min(limit / 2);
        Self { service: self.service.min(limit - network).max(1), network }
    }
}

/// How long to wait for one attempt at something that has to succeed within `timer`.
pub fn patience_within(timer: Duration) -> Duration {
    (timer / 6).max(seconds(2))
}

/// What a client assumes of a service that has not answered yet.
const FIRST_SERVICE_ESTIMATE: u32 = 5;
/// As many portals as any client uses on one target.
const MAX_PORTALS: usize = 8;

/// What a sender has learnt about one peer.
pub(crate) struct PeerEstimates {
    network: Estimate,
    /// The latest estimate that each of the peer's portals has reported.
    services: [Option<(u32, u32)>; MAX_PORTALS],
}

impl PeerEstimates {
    pub(crate) const fn new() -> Self {
        Self { network: Estimate::new(0), services: [None; MAX_PORTALS] }
    }

    pub(crate) fn network(&self, bounds: Bounds) -> u32 {
        self.network.get(bounds)
    }

    /// A new connection may take another path.
    pub(crate) fn forget_network(&mut self) {
        self.network = Estimate::new(0);
    }

    /// The timeout of a request to `portal`, unless timeouts are fixed.
    pub(crate) fn timeout(&self, portal: u32, bounds: Bounds) -> Option<Timeout> {
        let reported = self.services.iter().flatten().find(|service| service.0 == portal);
        let estimate = bounds.clamp(reported.map_or(FIRST_SERVICE_ESTIMATE, |service| service.1));
        // A quarter and five seconds to spare, as in Lustre.
        let service = (estimate + estimate / 4 + 5).min(bounds.max);
        bounds.is_adaptive().then(|| Timeout { service, network: self.network(bounds) })
    }

    pub(crate) fn learn(
        &mut self,
        portal: u32,
        reply: &Body,
        round_trip: Duration,
        bounds: Bounds,
    ) {
        let mut slots = self.services.iter_mut();
        let slot = slots.find(|slot| slot.is_none_or(|service| service.0 == portal));
        if let Some(slot) = slot.filter(|_| reply.timeout.get() > 0) {
            *slot = Some((portal, reply.timeout.get()));
        }
        let latency = round_trip.saturating_sub(seconds(reply.service_time.get()));
        self.network.record(Duration::from_secs(latency.as_secs() + 1), now(), bounds);
    }

    /// The estimates, a line each.
    pub(crate) fn show(&self, out: &mut Text, bounds: Bounds) -> Result {
        writeln!(out, "network    : cur {:3}", self.network(bounds))?;
        self.services.iter().flatten().try_for_each(|&(portal, estimate)| {
            writeln!(out, "portal {portal:<3} : cur {:3}", bounds.clamp(estimate))
        })
    }
}

impl Ptlrpc {
    /// The bounds that are in force.
    pub fn bounds(&self) -> Bounds {
        Bounds::of(&self.params)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEFAULTS: Bounds = Bounds { min: 5, max: 600, history: 600 };

    fn at(second: u32) -> Instant {
        Instant::default() + seconds(second)
    }

    #[test]
    fn a_peak_lasts_for_the_history_and_no_longer() {
        let mut estimate = Estimate::new(10);
        assert_eq!(estimate.get(DEFAULTS), 10);
        for (second, sample, expected) in [(0, 1, 5), (10, 80, 80), (599, 7, 80), (600, 1, 7)] {
            estimate.record(seconds(sample), at(second), DEFAULTS);
            assert_eq!(estimate.get(DEFAULTS), expected, "at {second}");
        }
        estimate.record(seconds(u32::MAX), at(100_000), DEFAULTS);
        assert_eq!(estimate.get(DEFAULTS), 600);
    }

    #[test]
    fn an_idle_system_has_lustres_timeouts() {
        let total = |min, max| {
            let timeout = PeerEstimates::new().timeout(28, Bounds { min, max, history: 600 });
            timeout.map(|timeout| timeout.service + timeout.network)
        };
        assert_eq!(total(5, 600), Some(16));
        assert_eq!(total(40, 400), Some(95));
        assert_eq!(total(5, 0), None);
    }

    #[test]
    fn no_reply_raises_a_timeout_past_twice_at_max() {
        let (mut estimates, mut reply) = (PeerEstimates::new(), Body::default());
        reply.timeout.set(u32::MAX);
        estimates.learn(28, &reply, seconds(100_000), DEFAULTS);
        assert_eq!(estimates.timeout(28, DEFAULTS), Some(Timeout { service: 600, network: 600 }));
        assert_eq!(estimates.timeout(6, DEFAULTS).unwrap().service, 11);
    }

    #[test]
    fn a_limit_is_shared_between_service_and_network() {
        let long = Timeout { service: 55, network: 40 };
        assert_eq!(long.within(Some(seconds(65))), Timeout { service: 33, network: 32 });
        assert_eq!(long.within(Some(seconds(1))), Timeout { service: 1, network: 0 });
        assert_eq!(long.within(None), long);
    }
}
