// SPDX-License-Identifier: GPL-2.0

//! Telling the ends of a path that messages may have been lost in its middle.
//!
//! A router that leaves a rail or a further router draws a stamp, and pushes it to its neighbours.
//! Routers among them pass it on, and a node that sees a new one sends again what is overdue.

use crate::Lnet;
use libcfs::{prelude::*, random_u64, time::sleep};

/// Losses that come closer together share a push.
const SPACING: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(crate) struct Stamps {
    /// The latest first. Knowing them again ends their round among the routers.
    recent: [u16; 16],
    is_untold: bool,
}

impl Lnet {
    /// 0 if there has been no loss.
    pub(crate) fn loss_stamp(&self) -> u16 {
        self.stamps.lock().recent[0]
    }

    pub(crate) fn note_loss(&self) {
        if self.is_router() {
            self.pass_on_loss((random_u64() as u16).max(1));
        }
    }

    pub(crate) fn pass_on_loss(&self, stamp: u16) {
        let mut stamps = self.stamps.lock();
        let is_told = self.is_router() && self.params.fast_failover.is_on();
        if is_told && stamp != 0 && !stamps.recent.contains(&stamp) {
            stamps.recent.rotate_right(1);
            (stamps.recent[0], stamps.is_untold) = (stamp, true);
            stamps.notify();
        }
    }
}

pub(crate) async fn announce(lnet: Arc<Lnet>) {
    loop {
        lnet.stamps.wait_for(|it| core::mem::take(&mut it.is_untold).then_some(())).await;
        Lnet::announce_flags(&lnet, None);
        sleep(SPACING).await;
    }
}
