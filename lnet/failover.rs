// SPDX-License-Identifier: GPL-2.0

//! Leaving a failed router or rail within seconds, long before the router pinger finds it dead.
//!
//! An answer goes back through the router that its question came by, so whoever waits for one
//! knows which router it depends on. When it is overdue, the [`prober`] compares that router with
//! another. A router watches its own interfaces in [`far_side`], and shows in [`backlog`] that it is
//! merely busy. [`losses`] brings word of a failure in the middle of a path to its ends.

pub(crate) mod backlog;
pub(crate) mod far_side;
pub(crate) mod losses;
pub(crate) mod prober;
pub(crate) mod slowness;

use crate::{peer::Ticket, Lnet, Nid};
use core::future::pending;
use libcfs::{
    future::{boxed_with, first_of},
    prelude::*,
    time::{sleep, sleep_until, within},
};

/// An answer that takes longer is a reason to look at its route.
pub(crate) const OVERDUE: Duration = Duration::from_millis(500);

/// A request may wait for minutes with nothing wrong, so the looks grow as rare as this.
const MAX_PAUSE: Duration = seconds(2);

/// The path that a message took.
#[derive(Clone, Copy)]
pub struct Way {
    pub(crate) destination: Nid,
    pub(crate) crossing: Option<Crossing>,
    pub(crate) ticket: Option<Ticket>,
    pub(crate) sent: Instant,
}

impl Way {
    /// The time until the next look.
    fn pause(&self) -> Duration {
        ((now() - self.sent) / 2).clamp(OVERDUE, MAX_PAUSE)
    }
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
        if (way.crossing.is_some() || way.ticket.is_some()) && self.params.fast_failover.is_on() {
            sleep_until(way.sent + OVERDUE).await;
            // Without memory it is left to the caller's timeout.
            if let Ok(watch) =
                boxed_with(|| first_of(self.watch_route(&way), self.watch_rail(&way)))
            {
                return watch.await;
            }
        }
        pending().await
    }

    async fn watch_route(&self, way: &Way) {
        let Some(crossing) = way.crossing else { return pending().await };
        let net = way.destination.net();
        let is_diverted = || self.routes.lock().has_better_way(net, crossing);
        while !is_diverted() {
            self.routes.lock().report_overdue(crossing.gateway, way.destination);
            let _ = within(way.pause(), self.route_changes.wait_until(|_| is_diverted())).await;
        }
    }

    async fn watch_rail(&self, way: &Way) {
        let Some(ticket) = way.ticket else { return pending().await };
        loop {
            let Some(peer) = self.peers.find(ticket.ends.remote) else {
                sleep(way.pause()).await;
                continue;
            };
            let overdue_since = now().as_nanos().saturating_sub(OVERDUE.as_nanos() as u64);
            peer.note_overdue(ticket.ends, Instant::from_nanos(overdue_since));
            if within(way.pause(), peer.until_better_rail(ticket)).await.is_ok() {
                return;
            }
        }
    }
}
