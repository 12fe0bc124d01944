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
}

impl CallbackTimer {
    /// Starts a timer that I/O can extend by `allowance` in all.
    pub(super) fn start(now: Instant, period: Duration, allowance: Duration) -> Self {
        let expiry = now + period;
        Self { period, expiry, limit: expiry + allowance, is_acknowledged: false }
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
