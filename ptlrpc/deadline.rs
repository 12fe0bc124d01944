// SPDX-License-Identifier: GPL-2.0

//! The two ends' views of when a request is overdue, and how early replies move it.
//!
//! Both count from the start of the request, so no number of early replies passes `at_max`.

use crate::{adaptive::Timeout, params::Params};
use libcfs::{prelude::*, time::whole_seconds};

/// When the sender gives up on one attempt.
#[derive(Clone, Copy)]
pub(crate) struct ClientDeadline {
    pub(crate) sent: Instant,
    timeout: Timeout,
    last_heard: Instant,
}

impl ClientDeadline {
    pub(crate) fn new(now: Instant, timeout: Timeout) -> Self {
        Self { sent: now, timeout, last_heard: now }
    }

    /// Takes an early reply that asks for `service` seconds in all.
    pub(crate) fn extend(&mut self, now: Instant, service: u32, at_max: u32) {
        self.timeout.service = self.timeout.service.max(service.min(at_max));
        self.last_heard = now;
    }

    /// The deadline, for a sender that since some moment cannot bear silence for longer than so much.
    pub(crate) fn expiry(&self, patience: Option<(Instant, Duration)>) -> Instant {
        let expiry = self.sent + seconds(self.timeout.service) + seconds(self.timeout.network);
        patience.map_or(expiry, |(since, limit)| expiry.min(self.last_heard.max(since) + limit))
    }
}

/// The parameters of early replies, read at one moment.
#[derive(Clone, Copy)]
pub(crate) struct EarlyReplyPolicy {
    margin: Duration,
    extra: Duration,
    at_max: u32,
}

impl EarlyReplyPolicy {
    pub(crate) fn of(params: &Params) -> Self {
        let (margin, extra) = (params.at_early_margin.seconds(), params.at_extra.seconds());
        Self { margin, extra, at_max: params.at_max.get() }
    }
}

/// When the server has to tell the sender to wait longer.
pub(crate) struct ServerDeadline {
    arrived: Instant,
    /// Seconds from arrival that the sender is known to wait.
    service: u32,
    last_told: Instant,
}

impl ServerDeadline {
    pub(crate) fn new(arrived: Instant, service: u32) -> Self {
        Self { arrived, service, last_told: arrived }
    }

    /// When the next early reply is due, if one could still gain anything.
    pub(crate) fn early_reply_due(&self, estimate: u32, policy: EarlyReplyPolicy) -> Instant {
        if self.service >= policy.at_max {
            return Instant::NEVER;
        }
        if self.service < estimate && self.last_told == self.arrived {
            return self.arrived;
        }
        // A margin as long as the wait itself would make every request ask at once, and again.
        let left = (self.arrived + seconds(self.service)) - self.last_told;
        self.last_told + (left - policy.margin.min(left / 2))
    }

    /// When a sender that has had only `patience` since `since` has to hear from us again.
    pub(crate) fn reassurance_due(
        &self,
        since: Instant,
        patience: Duration,
        policy: EarlyReplyPolicy,
    ) -> Instant {
        let due = self.last_told.max(since) + patience / 2;
        Some(due)
            .filter(|&due| due < self.arrived + seconds(policy.at_max))
            .unwrap_or(Instant::NEVER)
    }

    /// Moves the deadline, and returns the seconds from arrival that the early reply asks for.
    pub(crate) fn extend(&mut self, now: Instant, estimate: u32, policy: EarlyReplyPolicy) -> u32 {
        let wanted = whole_seconds(now - self.arrived + policy.extra).max(estimate);
        self.service = wanted.max(self.service.saturating_add(1)).min(policy.at_max);
        self.last_told = now.max(self.arrived + Duration::from_nanos(1));
        self.service
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POLICY: EarlyReplyPolicy =
        EarlyReplyPolicy { margin: seconds(5), extra: seconds(30), at_max: 100 };

    fn at(second: u32) -> Instant {
        Instant::default() + seconds(second)
    }

    #[test]
    fn early_replies_keep_ahead_of_the_client_up_to_at_max() {
        let mut server = ServerDeadline::new(at(0), 11);
        let mut client = ClientDeadline::new(at(0), Timeout { service: 11, network: 5 });
        let mut history = std::vec::Vec::new();
        loop {
            let due = server.early_reply_due(5, POLICY);
            if due == Instant::NEVER {
                break;
            }
            assert!(due < client.expiry(None));
            let service = server.extend(due, 5, POLICY);
            client.extend(due, service, POLICY.at_max);
            history.push(((due - at(0)).as_secs(), service));
        }
        assert_eq!(history, [(6, 36), (31, 61), (56, 86), (81, 100)]);
        assert_eq!(client.expiry(None), at(105));
    }

    #[test]
    fn a_timeout_below_the_estimate_is_answered_on_arrival_and_only_once() {
        let mut server = ServerDeadline::new(at(7), 11);
        assert_eq!(server.early_reply_due(60, POLICY), at(7));
        assert_eq!(server.extend(at(7), 60, POLICY), 60);
        assert_eq!(server.early_reply_due(70, POLICY), at(62));
    }

    #[test]
    fn an_early_reply_never_shortens_a_wait_nor_outlasts_a_hurried_sender() {
        let mut client = ClientDeadline::new(at(0), Timeout { service: 50, network: 5 });
        client.extend(at(10), 20, 600);
        assert_eq!(client.expiry(None), at(55));
        assert_eq!(client.expiry(Some((at(0), seconds(25)))), at(35));
        assert_eq!(client.expiry(Some((at(20), seconds(25)))), at(45));
    }
}
