// SPDX-License-Identifier: GPL-2.0

//! The lock callback timer: how long a client has to give a lock back.

use libcfs::prelude::*;

#[derive(Clone, Copy)]
pub(super) struct CallbackTimer {
    period: Duration,
    expiry: Instant,
    /// No amount of I/O moves the expiry past this.
    limit: Instant,
    is_acknowledged: bool,
    was_held: bool,
}

impl CallbackTimer {
    /// Starts a timer that I/O can extend by `allowance` in all.
    pub(super) fn start(now: Instant, period: Duration, allowance: Duration) -> Self {
        let expiry = now + period;
        Self { period, expiry, limit: expiry + allowance, is_acknowledged: false, was_held: false }
    }

    pub(super) fn expiry(&self) -> Instant {
        self.expiry
    }

    /// How long to wait for one attempt at an AST, so that several fit.
    pub(super) fn patience(&self) -> Duration {
        ptlrpc::adaptive::patience_within(self.period)
    }

    pub(super) fn acknowledge(&mut self) {
        self.is_acknowledged = true;
    }

    /// An early reply has promised the answer by `until`. If that is lost, resends need time too.
    pub(super) fn note_promise(&mut self, until: Instant) {
        self.expiry = (until + self.period).clamp(self.expiry, self.limit);
    }

    /// An outage has excused the client up to `until`, which uses up none of the allowance.
    pub(super) fn hold(&mut self, until: Instant) {
        let gain = (until + self.period) - self.expiry;
        (self.expiry, self.limit) = (self.expiry + gain, self.limit + gain);
        self.was_held |= !gain.is_zero();
    }

    /// If so, the time that the client took says nothing about the client.
    pub(super) fn was_held(&self) -> bool {
        self.was_held
    }

    /// I/O is a sign of flushing only from a client that is known to have been asked.
    pub(super) fn note_progress(&mut self, now: Instant) {
        if self.is_acknowledged {
            self.note_promise(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn io_extends_the_timer_only_after_the_acknowledgement_and_only_so_far() {
        let at = |second| Instant::default() + seconds(second);
        let mut timer = CallbackTimer::start(at(0), seconds(100), seconds(600));
        timer.note_progress(at(50));
        assert_eq!(timer.expiry(), at(100));
        timer.acknowledge();
        timer.note_progress(at(60));
        assert_eq!(timer.expiry(), at(160));
        (100..1000).for_each(|second| timer.note_progress(at(second)));
        assert_eq!(timer.expiry(), at(700));
    }
}
