// SPDX-License-Identifier: GPL-2.0

//! What will happen when.

use super::slab::Key;
use crate::time::Instant;
use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
};

/// Events are sorted only once their period, of 2 to this many nanoseconds, has come.
const PERIOD_BITS: u32 = 24;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Event {
    /// A task's timer may have run out.
    Timer(Key),
    /// A socket has its turn to send.
    Transmission(Key),
}

#[derive(Default)]
pub(super) struct Agenda {
    period: u64,
    soon: BinaryHeap<Reverse<(Instant, Event)>>,
    later: BTreeMap<u64, Vec<Reverse<(Instant, Event)>>>,
}

impl Agenda {
    pub(super) fn plan(&mut self, at: Instant, event: Event) {
        match at.as_nanos() >> PERIOD_BITS {
            period if period <= self.period => self.soon.push(Reverse((at, event))),
            period => self.later.entry(period).or_default().push(Reverse((at, event))),
        }
    }

    /// Takes the next event, unless that is after `limit`.
    pub(super) fn take_next(&mut self, limit: Instant) -> Option<(Instant, Event)> {
        if self.soon.is_empty() {
            let next = self
                .later
                .first_entry()
                .filter(|next| *next.key() <= limit.as_nanos() >> PERIOD_BITS)?;
            self.period = *next.key();
            self.soon.extend(next.remove());
        }
        self.soon.peek().filter(|next| next.0 .0 <= limit)?;
        self.soon.pop().map(|next| next.0)
    }
}
