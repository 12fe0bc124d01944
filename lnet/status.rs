// SPDX-License-Identifier: GPL-2.0

//! Whether an interface is up, as this node tells those who ping it.
//!
//! It is down while its device has no carrier. All of a router's peers ping it, so there it is
//! also down when a whole round of pings has gone by in silence on its net, or when it is silent and
//! another router reaches that net.

use crate::{interface::Interface, wire::InterfaceStatus, Lnet};
use core::{
    future::pending,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};
use libcfs::{future::first_of, net, param, prelude::*};

pub(crate) struct Status {
    last_heard: AtomicU64,
    is_silent: AtomicBool,
    has_carrier: AtomicBool,
    is_paused: AtomicBool,
    is_doubtful: AtomicBool,
    /// A task waits for the next message.
    is_awaited: AtomicBool,
    /// When a question was forwarded here, until its fate is known; or 0.
    asked: AtomicU64,
    /// When a pause or a loss of carrier last ended; or 0.
    restored: AtomicU64,
    /// Wakes the tasks that wait for any of this.
    traffic: Monitor<()>,
}

impl Status {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            last_heard: now().as_nanos().into(),
            is_silent: false.into(),
            has_carrier: true.into(),
            is_paused: false.into(),
            is_doubtful: false.into(),
            is_awaited: false.into(),
            asked: 0.into(),
            restored: 0.into(),
            traffic: new_monitor!(())?,
        })
    }

    /// What our own kind is told besides up or down.
    pub(crate) fn flags(&self) -> u32 {
        let flag = |state: &AtomicBool, flag| if state.load(SeqCst) { flag } else { 0 };
        flag(&self.is_doubtful, InterfaceStatus::DOUBTFUL)
            | flag(&self.is_paused, InterfaceStatus::PAUSED)
    }

    pub(crate) fn set_doubtful(&self, is_doubtful: bool) {
        self.is_doubtful.store(is_doubtful, SeqCst);
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.is_paused.load(SeqCst)
    }

    pub(crate) fn set_paused(&self, is_paused: bool) {
        self.restored.store(now().as_nanos(), SeqCst);
        self.is_paused.store(is_paused, SeqCst);
    }

    /// The latest moment at which it was paused or had no carrier.
    pub(crate) fn last_outage(&self) -> Option<Instant> {
        match self.restored.load(SeqCst) {
            _ if self.is_paused() || !self.has_carrier.load(SeqCst) => Some(now()),
            0 => None,
            nanos => Some(Instant::from_nanos(nanos)),
        }
    }

    pub(crate) fn last_heard(&self) -> Instant {
        Instant::from_nanos(self.last_heard.load(SeqCst))
    }

    pub(crate) async fn until_heard_after(&self, moment: Instant) {
        let is_heard = |&(): &()| {
            // Set before the check, so that a message in between either is seen or wakes us.
            self.is_awaited.store(true, SeqCst);
            self.last_heard() >= moment
        };
        self.traffic.wait_until(is_heard).await;
    }

    /// Notes that a message was forwarded here which calls for an answer at once.
    pub(crate) fn note_question(&self) {
        if self.asked.compare_exchange(0, now().as_nanos(), SeqCst, SeqCst).is_ok() {
            self.traffic.lock().notify();
        }
    }

    /// Returns when that was. Further ones go unnoted until [`Self::forget_question`].
    pub(crate) async fn until_asked(&self) -> Instant {
        self.traffic.wait_until(|()| self.asked.load(SeqCst) != 0).await;
        Instant::from_nanos(self.asked.load(SeqCst))
    }

    pub(crate) fn forget_question(&self) {
        self.asked.store(0, SeqCst);
    }

    pub(crate) fn has_carrier(&self) -> bool {
        self.has_carrier.load(SeqCst)
    }

    /// Takes it for down until something is heard, unless something has been since `moment`.
    pub(crate) fn declare_silent(&self, moment: Instant) {
        // Set before the check, so that traffic in between either is seen or clears it.
        self.is_silent.store(true, SeqCst);
        self.traffic.update(|()| self.is_silent.fetch_and(self.last_heard() < moment, SeqCst));
    }

    pub(crate) fn is_up(&self) -> bool {
        self.has_carrier.load(SeqCst) && !self.is_silent.load(SeqCst)
    }

    /// The message that ends a silence may be a ping, whose answer has to say so already.
    pub(crate) fn note_traffic(&self) {
        self.last_heard.store(now().as_nanos(), SeqCst);
        if self.is_silent.load(SeqCst) || self.is_awaited.load(SeqCst) {
            self.traffic.update(|()| {
                self.is_silent.store(false, SeqCst);
                self.is_awaited.store(false, SeqCst);
            });
        }
    }
}

/// When the silence will have lasted too long. A neighbour pings by only one of its rails.
fn expiry(interface: &Interface) -> Instant {
    let (lnet, net) = (&interface.lnet, interface.nid().net());
    let [live, dead] = [true, false].map(|is_alive| lnet.params.router_check_interval(is_alive));
    if !lnet.is_router() || live.is_zero() {
        return Instant::NEVER;
    }
    let interfaces = lnet.interfaces.lock();
    let on_net = interfaces.iter().filter(|it| it.nid().net() == net);
    let heard =
        on_net.map(|it| it.status.last_heard()).fold(interface.status.last_heard(), Ord::max);
    heard + live.max(dead) + lnet.params.router_ping_timeout.seconds()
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
        let silence_change = status.traffic.wait_until(|()| {
            status.is_silent.load(SeqCst) != was_silent || status.is_up() != is_up
        });
        let silence_change = first_of(silence_change, async {
            if was_silent {
                return pending().await;
            }
            param::sleep_until(|| expiry(&interface)).await;
            let moment = now();
            if moment >= expiry(&interface) {
                status.declare_silent(moment);
            }
        });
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
        interface.status.restored.store(now().as_nanos(), SeqCst);
        // Neither the silence nor the failed connects were anybody's fault.
        interface.status.note_traffic();
        interface.pardon_all();
    }
}
