// SPDX-License-Identifier: GPL-2.0

//! How long to wait for a neighbour that has been merely slow before.

use libcfs::prelude::*;

const HALF_LIFE: Duration = seconds(150);

/// By then an RPC times out of itself.
const MAX_PATIENCE: Duration = seconds(16);

/// The longest recent delay that ended well.
#[derive(Default)]
pub(crate) struct Slowness {
    peak: Duration,
    at: Instant,
}

impl Slowness {
    fn get(&self, now: Instant) -> Duration {
        self.peak / (1 << ((now - self.at).as_secs() / HALF_LIFE.as_secs()).min(31))
    }

    pub(crate) fn record(&mut self, delay: Duration, now: Instant) {
        if delay >= self.get(now) {
            *self = Self { peak: delay.min(MAX_PATIENCE), at: now };
        }
    }

    /// Twice that delay, but at least `floor`.
    pub(crate) fn patience(&self, floor: Duration, now: Instant) -> Duration {
        (self.get(now) * 2).min(MAX_PATIENCE).max(floor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patience_follows_the_worst_delay_and_wears_off() {
        let at = |second| Instant::default() + seconds(second);
        let mut slowness = Slowness::default();
        slowness.record(seconds(4), at(10));
        slowness.record(seconds(1), at(20));
        let patience = [20, 160, 310, 100_000].map(|it| slowness.patience(seconds(1), at(it)));
        assert_eq!(patience, [8, 4, 2, 1].map(seconds));
        slowness.record(seconds(600), at(400));
        assert_eq!(slowness.patience(seconds(1), at(400)), MAX_PATIENCE);
    }
}
