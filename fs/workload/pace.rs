// SPDX-License-Identifier: GPL-2.0

//! When a workload's operations begin, and when it stops.

use crate::{plan::Plan, Control};
use libcfs::{future::yield_now, prelude::*, time::within};

/// Keeps a client that fails at once from doing so flat out.
const PAUSE_AFTER_ERROR: Duration = seconds(1);

/// Counts as a running workload until it is dropped.
pub(crate) struct Pace {
    control: Arc<Monitor<Control>>,
    stops: u64,
    pause: Duration,
    interval: Duration,
}

impl Pace {
    pub(crate) fn new(control: Arc<Monitor<Control>>, plan: &Plan<'_>) -> Self {
        let stops = control.update(|control| {
            control.running += 1;
            control.stops
        });
        Self { control, stops, pause: plan.delay, interval: plan.interval }
    }

    /// Waits until the next operation is due. False if the workload is to stop instead.
    pub(crate) async fn begin(&self) -> bool {
        let stopped = self.control.wait_until(|control| control.stops != self.stops);
        let is_due = within(self.pause, stopped).await.is_err();
        if is_due {
            event!("op.begin");
        }
        is_due
    }

    pub(crate) async fn end(&mut self, outcome: Result) {
        event!("op.end status={}", outcome.map_or_else(Error::status, |()| 0));
        self.pause = self.interval.max(outcome.map_or(PAUSE_AFTER_ERROR, |()| Duration::ZERO));
        yield_now().await;
    }
}

impl Drop for Pace {
    fn drop(&mut self) {
        self.control.lock().running -= 1;
    }
}
