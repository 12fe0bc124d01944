// SPDX-License-Identifier: GPL-2.0

//! Holding an interface to its bandwidth.

use std::{
    sync::Mutex,
    thread,
    time::{Duration, Instant},
};

/// The time that may be made up for, as a thread sleeps longer than it asks to.
const BURST: Duration = Duration::from_millis(20);

/// Shared by both directions.
pub(super) struct Pace {
    /// In bytes per second.
    bandwidth: Option<u64>,
    busy_until: Mutex<Instant>,
}

impl Pace {
    pub(super) fn new(bandwidth: Option<u64>) -> Self {
        Self { bandwidth, busy_until: Instant::now().into() }
    }

    /// Returns when `len` bytes have had their turn.
    pub(super) fn pass(&self, len: usize) {
        let Some(bandwidth) = self.bandwidth else { return };
        let now = Instant::now();
        let mut busy_until = self.busy_until.lock().expect("pacing does not panic");
        let end =
            (*busy_until).max(now - BURST) + Duration::from_secs_f64(len as f64 / bandwidth as f64);
        *busy_until = end;
        drop(busy_until);
        thread::sleep(end.saturating_duration_since(now));
    }
}
