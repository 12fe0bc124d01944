// SPDX-License-Identifier: GPL-2.0

//! Adaptive timeouts: estimates of how long things take, and the timeouts that follow from them.

use crate::{params::Params, wire::Body, Ptlrpc};
use libcfs::{
    prelude::*,
    time::{wall_clock, whole_seconds},
};

/// The parameters that bound every estimate, read at one moment.
#[derive(Clone, Copy)]
pub struct Bounds {
    min: u32,
    max: u32,
    history: u32,
    /// The floor and the ceiling of network latency, or 0 for the two above.
    network: [u32; 2],
}

impl Bounds {
    /// The bounds that are in force.
    pub fn of(params: &Params) -> Self {
        Self {
            min: params.at_min.get(),
            max: params.at_max.get(),
            history: params.at_history.get(),
            network: [params.at_net_min.get(), params.at_net_max.get()],
        }
    }

    /// Whether timeouts adapt at all.
    pub fn is_adaptive(self) -> bool {
        self.max > 0
    }

    /// The same without `at_min`, for an estimate that has a floor of its own.
    pub fn without_floor(self) -> Self {
        Self { min: 0, ..self }
    }

    fn for_network(self) -> Self {
        let or = |own: u32, shared| if own == 0 { shared } else { own };
        let [min, max] = self.network;
        Self { min: or(min, self.min), max: or(max, self.max).min(self.max), ..self }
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
    /// The longest sample ever, and when it was taken.
    worst: (u32, Instant),
}

impl Estimate {
    /// An estimate that is `initial` until the first sample.
    pub const fn new(initial: u32) -> Self {
        Self { initial, bins: [0; BINS], bin_start: None, worst: (0, Instant::from_nanos(0)) }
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
        if self.bins[0] > self.worst.0 {
            self.worst = (self.bins[0], now);
        }
    }

    /// Ends a line of a `timeouts` file, given the `current` value that is used.
    pub(crate) fn show(&self, out: &mut Text, current: u32) -> Result {
        let (worst, since) = (self.worst.0.max(current), self.bin_start.map(|_| self.worst.1));
        let (at, ago) = in_wall_time(since.unwrap_or(now()));
        write!(out, " : cur {current:3}  worst {worst:3} (at {at}, {ago}s ago) ")?;
        self.bins.iter().try_for_each(|bin| write!(out, "{bin:3} "))?;
        writeln!(out)
    }
}

/// `moment` in seconds since 1970, and in seconds before now.
pub(crate) fn in_wall_time(moment: Instant) -> (u64, u64) {
    let ago = now() - moment;
    (wall_clock().saturating_sub(ago).as_secs(), ago.as_secs())
}

/// The time to allow a service whose estimate is `estimate`: a quarter and five seconds more.
pub(crate) fn with_margin(estimate: u32) -> u32 {
    estimate.saturating_add(estimate / 4 + 5)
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

    /// Keeps each part within its ceiling, unless timeouts are fixed.
    pub(crate) fn capped(self, bounds: Bounds) -> Self {
        let capped =
            |seconds: u32, max| if bounds.is_adaptive() { seconds.min(max) } else { seconds };
        let network = capped(self.network, bounds.for_network().max);
        Self { service: capped(self.service, bounds.max), network }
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

/// What one of a peer's portals has reported of itself.
struct ServiceEstimate {
    portal: u32,
    /// The server keeps the history, so this is used as it is.
    latest: u32,
    reports: Estimate,
}

/// What a sender has learnt about one peer.
pub(crate) struct PeerEstimates {
    network: Estimate,
    services: Vec<ServiceEstimate>,
}

impl PeerEstimates {
    pub(crate) const fn new() -> Self {
        Self { network: Estimate::new(0), services: Vec::new() }
    }

    pub(crate) fn network(&self, bounds: Bounds) -> u32 {
        self.network.get(bounds.for_network())
    }

    /// The estimate of the slowest service.
    pub(crate) fn longest(&self, bounds: Bounds) -> u32 {
        let reported = self.services.iter().map(|service| service.latest);
        bounds.clamp(reported.max().unwrap_or(FIRST_SERVICE_ESTIMATE))
    }

    /// A new connection may take another path.
    pub(crate) fn forget_network(&mut self) {
        self.network = Estimate::new(0);
    }

    /// The timeout of a request to `portal`, unless timeouts are fixed.
    pub(crate) fn timeout(&self, portal: u32, bounds: Bounds) -> Option<Timeout> {
        let reported = self.services.iter().find(|service| service.portal == portal);
        let estimate = reported.map_or(FIRST_SERVICE_ESTIMATE, |service| service.latest);
        let service = with_margin(bounds.clamp(estimate)).min(bounds.max);
        bounds.is_adaptive().then(|| Timeout { service, network: self.network(bounds) })
    }

    pub(crate) fn learn(
        &mut self,
        portal: u32,
        reply: &Body,
        round_trip: Duration,
        bounds: Bounds,
    ) {
        let latency = round_trip.saturating_sub(seconds(reply.service_time.get()));
        self.network.record(Duration::from_secs(latency.as_secs() + 1), now(), bounds);
        let latest @ 1.. = reply.timeout.get() else { return };
        if !self.services.iter().any(|service| service.portal == portal) {
            // Without memory, early replies make up for the estimate.
            let _ =
                self.services.push(ServiceEstimate { portal, latest, reports: Estimate::new(0) });
        }
        for service in self.services.iter_mut().filter(|service| service.portal == portal) {
            service.latest = latest;
            service.reports.record(seconds(latest), now(), bounds);
        }
    }

    /// The estimates, a line each.
    pub(crate) fn show(&self, out: &mut Text, bounds: Bounds) -> Result {
        write!(out, "{:<10}", "network")?;
        self.network.show(out, self.network(bounds))?;
        self.services.iter().try_for_each(|service| {
            write!(out, "portal {:<3}", service.portal)?;
            service.reports.show(out, bounds.clamp(service.latest))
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

    const DEFAULTS: Bounds = Bounds { min: 5, max: 600, history: 600, network: [0; 2] };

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
            let timeout = PeerEstimates::new().timeout(28, Bounds { min, max, ..DEFAULTS });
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
    fn latency_has_bounds_of_its_own_but_none_above_at_max() {
        let latency = |network, round_trip| {
            let (mut estimates, bounds) = (PeerEstimates::new(), Bounds { network, ..DEFAULTS });
            estimates.learn(28, &Body::default(), seconds(round_trip), bounds);
            let timeout = estimates.timeout(28, bounds).unwrap();
            assert_eq!(timeout.service, 11);
            timeout.network
        };
        assert_eq!([latency([0, 0], 0), latency([1, 0], 0), latency([40, 0], 0)], [5, 1, 40]);
        assert_eq!([latency([0, 20], 900), latency([0, 700], 900)], [20, 600]);
    }

    #[test]
    fn a_limit_is_shared_between_service_and_network() {
        let long = Timeout { service: 55, network: 40 };
        assert_eq!(long.within(Some(seconds(65))), Timeout { service: 33, network: 32 });
        assert_eq!(long.within(Some(seconds(1))), Timeout { service: 1, network: 0 });
        assert_eq!(long.within(None), long);
    }
}
