// SPDX-License-Identifier: GPL-2.0

//! What is known of one rail.

use super::Peer;
use crate::Nid;
use core::{
    cmp::Reverse,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};
use libcfs::prelude::*;

/// Lustre's `LNET_MAX_HEALTH_VALUE`.
pub(crate) const FULL_HEALTH: u32 = 1000;
/// Rails whose loads differ by less take turns.
const LOAD_GRAIN: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Ends {
    pub(crate) local: Nid,
    pub(crate) remote: Nid,
}

/// The worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    Failed,
    /// It is new, or has a new connection, and the other end may not know whose it is.
    Untested,
    /// It has been good, and an answer is overdue.
    Doubtful,
    Good,
}

pub(crate) struct Rail {
    pub(crate) ends: Ends,
    pub(super) standing: Standing,
    pub(crate) health: u32,
    pub(super) has_carrier: bool,
    /// How often messages on it may have been lost.
    pub(crate) losses: u32,
    /// Since when something should have come by it.
    pub(super) asked: Option<Instant>,
    pub(super) last_sent: Instant,
    /// The bytes that wait for it or are with its driver.
    pub(super) load: Arc<AtomicUsize>,
}

/// The rail that took a message, and its losses by then.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Ticket {
    pub(crate) ends: Ends,
    pub(crate) losses: u32,
}

impl Rail {
    pub(super) fn new(ends: Ends) -> Result<Self> {
        Ok(Self {
            ends,
            standing: Standing::Untested,
            health: FULL_HEALTH,
            has_carrier: true,
            losses: 0,
            asked: None,
            last_sent: Instant::default(),
            load: new_arc(AtomicUsize::new(0))?,
        })
    }

    pub(crate) fn is_proven(&self) -> bool {
        self.standing >= Standing::Doubtful
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.standing == Standing::Failed
    }

    /// The highest wins.
    pub(super) fn rank(&self) -> (Standing, u32, Reverse<usize>) {
        (self.standing, self.health, Reverse(self.load.load(Relaxed) / LOAD_GRAIN))
    }

    pub(super) fn ticket(&self) -> Ticket {
        Ticket { ends: self.ends, losses: self.losses }
    }

    /// Returns whether that starts a wait.
    pub(super) fn note_sent(&mut self, when: Instant) -> bool {
        self.last_sent = self.last_sent.max(when);
        let is_first = self.asked.is_none();
        self.asked.get_or_insert(when);
        is_first
    }

    /// What is on it may be lost.
    pub(super) fn fail(&mut self) {
        if core::mem::replace(&mut self.standing, Standing::Failed) != Standing::Failed {
            self.losses = self.losses.wrapping_add(1);
        }
    }

    /// It has a connection, and no older one.
    pub(super) fn note_connected(&mut self) {
        if self.is_proven() {
            self.fail();
        }
        self.standing = Standing::Untested;
    }

    pub(super) fn doubt(&mut self) {
        self.standing = self.standing.min(Standing::Doubtful);
    }

    pub(super) fn set_carrier(&mut self, has_carrier: bool) {
        self.has_carrier = has_carrier;
        if !has_carrier {
            self.fail();
        }
    }
}

/// A message's place on a rail, where it counts as load.
pub(crate) struct Booking {
    pub(crate) peer: Arc<Peer>,
    pub(crate) ticket: Ticket,
    pub(crate) is_proven: bool,
    /// When the message was first booked, and how often it has changed rails.
    pub(crate) since: Instant,
    pub(crate) resends: u32,
    load: Arc<AtomicUsize>,
    len: usize,
}

impl Booking {
    pub(super) fn new(peer: Arc<Peer>, rail: &Rail, len: usize) -> Self {
        rail.load.fetch_add(len, Relaxed);
        Self {
            peer,
            ticket: rail.ticket(),
            is_proven: rail.is_proven(),
            since: now(),
            resends: 0,
            load: rail.load.clone(),
            len,
        }
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        self.load.fetch_sub(self.len, Relaxed);
    }
}
