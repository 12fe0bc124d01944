// SPDX-License-Identifier: GPL-2.0

//! The router pinger: one task for each gateway.

use crate::{
    deaths::Cursor,
    route::{Errands, Report},
    Lnet, Nid,
};
use libcfs::{
    future::{boxed, first_of},
    param,
    prelude::*,
    time::sleep_until,
};

/// However often a router's connections come and go, it is pinged no faster than this.
const MIN_SPACING: Duration = seconds(1);

pub(crate) async fn watch(lnet: Arc<Lnet>, gateway: Nid, errands: Arc<Monitor<Errands>>) {
    let mut cursor = Cursor::default();
    loop {
        let started = now();
        let is_in_doubt = check(&lnet, gateway).await;
        // Whatever happened to the connections during the ping, its outcome is the later news.
        errands.lock().wants_check = is_in_doubt;
        if lnet.wants_deaths_from(gateway) {
            // The next round makes up for a failure.
            let _ = async { boxed(Lnet::fetch_deaths(&lnet, gateway, &mut cursor))?.await }.await;
        }

        let due = || {
            let interval = lnet.params.router_check_interval(lnet.routes.lock().is_alive(gateway));
            if interval.is_zero() {
                Instant::NEVER
            } else {
                started + interval
            }
        };
        first_of(param::sleep_until(due), errands.wait_until(|errands| errands.wants_check)).await;
        sleep_until(started + MIN_SPACING).await;
    }
}

impl Lnet {
    fn reset_gateway(&self, gateway: Nid, error: Error) {
        // First, or the messages would move from one of its rails to the next.
        self.peers.find(gateway).inspect(|peer| peer.fail_all_rails());
        self.each_peer_ni(gateway, |peer| peer.reset(error));
    }
}

/// Returns whether the answer contradicts a push that came meanwhile, as either may be the later.
async fn check(lnet: &Arc<Lnet>, gateway: Nid) -> bool {
    let revision = || lnet.routes.lock().revision(gateway);
    let asked = revision();
    match Lnet::ping(lnet, gateway, lnet.params.router_ping_timeout.seconds()).await {
        Ok(info) => {
            let pushed = revision();
            lnet.report(gateway, Report::Described(info));
            return pushed != asked && revision() != pushed;
        }
        // That is our trouble, and says nothing about the router.
        Err(ENOMEM) => {}
        Err(error) => {
            lnet.report(gateway, Report::Silent);
            // What waits for this router is better sent again through another.
            lnet.reset_gateway(gateway, error);
        }
    }
    false
}
