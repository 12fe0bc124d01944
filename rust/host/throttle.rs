// SPDX-License-Identifier: GPL-2.0

//! An interface of limited bandwidth, which its connections share in turns.

use crate::time::{Duration, Instant};

#[derive(Clone, Copy)]
pub(super) struct Throttle {
    bytes_per_second: u64,
    /// When all that has crossed, in either direction, will have been paid for.
    free_at: Instant,
}

impl Throttle {
    /// The most that one connection sends in its turn.
    pub(super) const QUANTUM: usize = 16 << 10;

    pub(super) fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second: bytes_per_second.max(1), free_at: Instant::default() }
    }

    pub(super) fn free_at(&self) -> Instant {
        self.free_at
    }

    pub(super) fn charge(&mut self, bytes: usize, now: Instant) {
        let nanos = bytes as u64 * 1_000_000_000 / self.bytes_per_second;
        self.free_at = self.free_at.max(now) + Duration::from_nanos(nanos);
    }
}
