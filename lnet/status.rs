// SPDX-License-Identifier: GPL-2.0

//! Whether an interface is up, as this node tells those who ping it.
//!
//! It is down while its device has no carrier. All of a router's peers ping it, so there it is
//! also down when a whole round of pings has gone by in silence.

use crate::{interface::Interface, Lnet};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use libcfs::{future::first_of, net, param, prelude::*};

pub(crate) struct Status {
    last_heard: AtomicU64,
    is_silent: AtomicBool,
    has_carrier: AtomicBool,
    /// Wakes the watcher when a silence ends.
    traffic: Monitor<()>,
}

impl Status {
    pub(crate) fn new() -> Result<Self> {
        let (last_heard, traffic) = (now().as_nanos().into(), new_monitor!(())?);
        Ok(Self { last_heard, is_silent: false.into(), has_carrier: true.into(), traffic })
    }

    pub(crate) fn is_up(&self) -> bool {
        self.has_carrier.load(SeqCst) && !self.is_silent.load(SeqCst)
    }

    /// The message that ends a silence may be a ping, whose answer has to say so already.
    pub(crate) fn note_traffic(&self) {
        self.last_heard.store(now().as_nanos(), SeqCst);
        if self.is_silent.load(SeqCst) {
            self.traffic.update(|()| self.is_silent.store(false, SeqCst));
        }
    }

    /// When the silence will have lasted too long.
    fn expiry(&self, lnet: &Lnet) -> Instant {
        let [live, dead] =
            [true, false].map(|is_alive| lnet.params.router_check_interval(is_alive));
        if !lnet.is_router() || live.is_zero() {
            return Instant::NEVER;
        }
        Instant::from_nanos(self.last_heard.load(SeqCst))
            + live.max(dead)
            + lnet.params.router_ping_timeout.seconds()
    }
}

pub(crate) async fn watch(interface: Arc<Interface>) {
    let (lnet, status, nid) = (&interface.lnet, &interface.status, interface.nid());
    let (mut was_up, mut device_change) = (true, net::until_interfaces_change());
    check_carrier(&interface);
    loop {
        let is_up = status.is_up();
        if core::mem::replace(&mut was_up, is_up) != is_up {
            let state = if is_up { "up" } else { "down" };
            warn!("Interface {nid} is {state}");
            event!("interface.{state} nid={nid}");
            Lnet::announce_change(lnet);
        }
        let was_silent = status.is_silent.load(SeqCst);
        let silence_change = async {
            if status.is_up() != is_up {
                // It has changed since we looked.
            } else if was_silent {
                status.traffic.wait_until(|()| !status.is_silent.load(SeqCst)).await;
            } else {
                param::sleep_until(|| status.expiry(lnet)).await;
                // Set before the check, so that traffic in between either is seen or clears it.
                status.is_silent.store(true, SeqCst);
                if now() < status.expiry(lnet) {
                    status.is_silent.store(false, SeqCst);
                }
            }
        };
        first_of(device_change, silence_change).await;
        device_change = net::until_interfaces_change();
        check_carrier(&interface);
    }
}

fn check_carrier(interface: &Interface) {
    // Without memory for the list, the last finding stands.
    let Ok(devices) = net::interfaces() else { return };
    let has_carrier =
        devices.iter().any(|it| *it.name == *interface.settings.device && it.has_carrier);
    if !interface.status.has_carrier.swap(has_carrier, SeqCst) && has_carrier {
        // Neither the silence nor the failed connects were anybody's fault.
        interface.status.note_traffic();
        interface.pardon_all();
    }
}
