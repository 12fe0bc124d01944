// SPDX-License-Identifier: GPL-2.0

//! Leaving a failed router within seconds, long before the router pinger finds it dead.
//!
//! An answer goes back through the router that its question came by, so whoever waits for one
//! knows which router it depends on. When it is overdue, the [`prober`] compares that router with
//! another. A router watches its own interfaces in [`far_side`], and shows in [`backlog`] that it is
//! merely busy.

pub(crate) mod backlog;
pub(crate) mod far_side;
pub(crate) mod prober;

mod slowness;

use crate::{Lnet, Nid};
use core::future::pending;
use libcfs::{
    future::boxed,
    prelude::*,
    time::{sleep_until, within},
};

/// An answer that takes longer is a reason to look at its route.
const OVERDUE: Duration = Duration::from_millis(500);

/// A request may wait for minutes with nothing wrong, so the looks grow as rare as this.
const MAX_PAUSE: Duration = seconds(2);

/// The path that a message took.
#[derive(Clone, Copy)]
pub struct Way {
    pub(crate) destination: Nid,
    pub(crate) crossing: Option<Crossing>,
    pub(crate) sent: Instant,
}

/// The router that took a message.
#[derive(Clone, Copy)]
pub(crate) struct Crossing {
    pub(crate) gateway: Nid,
    /// How often the connection to it had been lost by then.
    pub(crate) losses: u32,
}

impl Lnet {
    /// For one who waits for the answer to a message: has its `way` checked for as long as that is
    /// overdue, and completes when sending the message again promises more than waiting.
    ///
    /// The first copy may still arrive, however much later.
    pub async fn until_diverted(&self, way: Way) {
        if let Some(crossing) = way.crossing.filter(|_| self.params.fast_failover.is_on()) {
            sleep_until(way.sent + OVERDUE).await;
            // Without memory it is left to the caller's timeout.
            if let Ok(watch) = boxed(self.watch_overdue(way, crossing)) {
                return watch.await;
            }
        }
        pending().await
    }

    async fn watch_overdue(&self, way: Way, crossing: Crossing) {
        let net = way.destination.net();
        let is_diverted = || self.routes.lock().has_better_way(net, crossing);
        while !is_diverted() {
            self.routes.lock().report_overdue(crossing.gateway, way.destination);
            let pause = ((now() - way.sent) / 2).clamp(OVERDUE, MAX_PAUSE);
            let _ = within(pause, self.route_changes.wait_until(|_| is_diverted())).await;
        }
    }
}
