// SPDX-License-Identifier: GPL-2.0

//! Counts of messages.

use crate::Lnet;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use libcfs::prelude::*;

#[derive(Default)]
pub(crate) struct Counter {
    messages: AtomicU64,
    bytes: AtomicU64,
}

impl Counter {
    pub(crate) fn count(&self, bytes: usize) {
        self.messages.fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes as u64, Relaxed);
    }

    /// Messages and bytes.
    pub(crate) fn read(&self) -> (u64, u64) {
        (self.messages.load(Relaxed), self.bytes.load(Relaxed))
    }
}

/// The messages that an interface has sent, received and dropped, in all or for one neighbour.
#[derive(Default)]
pub(crate) struct Traffic([AtomicU64; 3]);

#[derive(Clone, Copy)]
pub(crate) enum Passage {
    Sent,
    Received,
    Dropped,
}

impl Traffic {
    pub(crate) fn count(&self, passage: Passage) {
        self.0[passage as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn read(&self) -> [u64; 3] {
        self.0.each_ref().map(|count| count.load(Relaxed))
    }
}

#[derive(Default)]
pub(crate) struct Stats {
    pub(crate) sent: Counter,
    pub(crate) received: Counter,
    pub(crate) routed: Counter,
    pub(crate) dropped: Counter,
    /// Moved from a failed rail to another.
    pub(crate) resent: Counter,
    /// Rails that have failed by their silence.
    pub(crate) timeouts: Counter,
    in_flight: AtomicU64,
    most_in_flight: AtomicU64,
}

impl Stats {
    pub(crate) fn reset(&self) {
        let Self { sent, received, routed, dropped, resent, timeouts, .. } = self;
        for counter in [sent, received, routed, dropped, resent, timeouts] {
            counter.messages.store(0, Relaxed);
            counter.bytes.store(0, Relaxed);
        }
        self.most_in_flight.store(self.in_flight.load(Relaxed), Relaxed);
    }

    /// Messages that are queued or with a driver: now, and at the most.
    pub(crate) fn in_flight(&self) -> (u64, u64) {
        (self.in_flight.load(Relaxed), self.most_in_flight.load(Relaxed))
    }

    /// Those two, the messages that were sent, received, routed and dropped, and then their bytes.
    pub(crate) fn all(&self) -> [u64; 10] {
        let (in_flight, most) = self.in_flight();
        let [sent, received, routed, dropped] =
            [&self.sent, &self.received, &self.routed, &self.dropped].map(|it| it.read());
        [
            in_flight, most, sent.0, received.0, routed.0, dropped.0, sent.1, received.1, routed.1,
            dropped.1,
        ]
    }
}

/// Counts a message as in flight.
pub(crate) struct InFlight(Arc<Lnet>);

impl InFlight {
    pub(crate) fn new(lnet: &Arc<Lnet>) -> Self {
        let count = lnet.stats.in_flight.fetch_add(1, Relaxed) + 1;
        if count > lnet.stats.most_in_flight.load(Relaxed) {
            lnet.stats.most_in_flight.fetch_max(count, Relaxed);
        }
        Self(lnet.clone())
    }

    pub(crate) fn lnet(&self) -> &Arc<Lnet> {
        &self.0
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.stats.in_flight.fetch_sub(1, Relaxed);
    }
}
