// SPDX-License-Identifier: GPL-2.0

//! A router's planned stop: it says so, and forwards until its neighbours have moved.

use crate::Lnet;
use core::sync::atomic::Ordering::Relaxed;
use libcfs::{prelude::*, task::block_on, time::sleep};

/// The neighbours have moved when nothing has passed for this long.
const QUIET: Duration = seconds(1);
/// Messages that have not moved for this long are not waited for.
const STUCK: Duration = seconds(3);
/// A neighbour that takes no pushes would go on until its next ping.
const LONGEST: Duration = seconds(30);

impl Lnet {
    /// Runs `stop` once this node is no longer needed as a router. This sleeps.
    pub(crate) fn drain<R>(this: &Arc<Self>, stop: impl FnOnce() -> R) -> R {
        let has_neighbours = || this.interfaces.lock().iter().any(|it| it.has_connections());
        if this.is_router() && has_neighbours() {
            this.is_draining.store(true, Relaxed);
            Self::announce_change(this);
            // If the wait is cut short, the stop costs what a crash does.
            let _ = block_on(until_quiet(this.clone()));
        }
        let outcome = stop();
        this.is_draining.store(false, Relaxed);
        outcome
    }
}

async fn until_quiet(lnet: Arc<Lnet>) {
    let end = now() + LONGEST;
    let progress = || (lnet.stats.routed.read(), lnet.buffers.in_use());
    let mut quiet_for = Duration::ZERO;
    while now() < end {
        let before = progress();
        sleep(QUIET).await;
        quiet_for = if progress() == before { quiet_for + QUIET } else { Duration::ZERO };
        if quiet_for >= if lnet.buffers.in_use() == 0 { QUIET } else { STUCK } {
            return;
        }
    }
    warn!("Neighbours still use this router after {} s; stopping anyway", LONGEST.as_secs());
}
