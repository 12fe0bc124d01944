// SPDX-License-Identifier: GPL-2.0

//! What will happen when: a hierarchical timer wheel, which feeds a short sorted queue.

use super::slab::Key;
use crate::time::Instant;
use std::{
    cmp::Reverse,
    collections::{BinaryHeap, VecDeque},
    mem,
};

/// A tick lasts 2 to this many nanoseconds, which is less than any transmission takes.
const TICK_BITS: u32 = 16;
const SLOT_BITS: u32 = 6;
const SLOTS: usize = 1 << SLOT_BITS;
const LEVELS: usize = ((u64::BITS - TICK_BITS) / SLOT_BITS) as usize;
/// How many events [`Agenda::look_ahead`] sees, if they are within so many ticks.
const SIGHT: usize = 8;
const SIGHT_TICKS: u64 = 16;
/// The most entries that are moved to make room for one in the sorted queue.
const MAX_SHIFT: usize = 64;
/// The most entries that an empty slot keeps room for.
const SPARE_ROOM: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Event {
    /// A task's timer may have run out.
    Timer(Key),
    /// A socket has its turn to send.
    Transmission(Key),
}

type Entry = (Instant, Event);

/// Events come out in the order of their [`Entry`].
pub(super) struct Agenda {
    /// Later ticks are in the wheel, and the rest in `near` or `crowded_out`.
    tick: u64,
    /// Sorted. Each has the number of steps that its preparation has left.
    near: VecDeque<(Entry, u8)>,
    crowded_out: BinaryHeap<Reverse<Entry>>,
    /// An entry is on the level of the highest digit in which its tick differs from `tick`.
    wheel: Vec<Vec<Entry>>,
    /// For each level, a bit for each slot that has entries.
    occupied: [u64; LEVELS],
}

fn tick_of(at: Instant) -> u64 {
    at.as_nanos() >> TICK_BITS
}

fn unprepared(entry: Entry) -> (Entry, u8) {
    match entry.1 {
        Event::Timer(_) => (entry, 3),
        Event::Transmission(_) => (entry, 5),
    }
}

impl Default for Agenda {
    fn default() -> Self {
        let (near, crowded_out, occupied) = Default::default();
        Self { tick: 0, near, crowded_out, wheel: vec![Vec::new(); LEVELS * SLOTS], occupied }
    }
}

impl Agenda {
    pub(super) fn plan(&mut self, at: Instant, event: Event) {
        let entry = (at, event);
        if tick_of(at) > self.tick {
            return self.file(entry);
        }
        match self.near.iter().take(MAX_SHIFT).position(|other| other.0 > entry) {
            Some(index) => self.near.insert(index, unprepared(entry)),
            None if self.near.len() < MAX_SHIFT => self.near.push_back(unprepared(entry)),
            None => self.crowded_out.push(Reverse(entry)),
        }
    }

    /// Takes the next event, unless that is after `limit`.
    pub(super) fn take_next(&mut self, limit: Instant) -> Option<Entry> {
        while self.near.is_empty() && self.turn(tick_of(limit)) {}
        let sorted = self.near.front().map(|next| next.0);
        let next = match self.crowded_out.peek() {
            Some(&Reverse(next)) if sorted.is_none_or(|sorted| next < sorted) => {
                (next.0 <= limit).then(|| self.crowded_out.pop())?;
                next
            }
            _ => {
                sorted.filter(|next| next.0 <= limit)?;
                self.near.pop_front()?.0
            }
        };
        while self.near.len() < SIGHT && self.turn(tick_of(next.0) + SIGHT_TICKS) {}
        Some(next)
    }

    /// Takes the preparation of each of the next events a step further. `prepare` is told how many
    /// steps come after this one.
    #[inline]
    pub(super) fn look_ahead(&mut self, mut prepare: impl FnMut(Event, u8)) {
        for ((_, event), steps) in self.near.iter_mut().take(SIGHT).filter(|next| next.1 > 0) {
            *steps -= 1;
            prepare(*event, *steps);
        }
    }

    fn file(&mut self, entry: Entry) {
        let tick = tick_of(entry.0);
        let level = (tick ^ self.tick).ilog2() / SLOT_BITS;
        let slot = (tick >> (level * SLOT_BITS)) as usize % SLOTS;
        self.occupied[level as usize] |= 1 << slot;
        self.wheel[level as usize * SLOTS + slot].push(entry);
    }

    /// Empties the earliest slot into the levels below, unless it starts after the tick `limit`.
    fn turn(&mut self, limit: u64) -> bool {
        let Some(level) = self.occupied.iter().position(|&slots| slots != 0) else { return false };
        let (slot, shift) = (self.occupied[level].trailing_zeros(), level as u32 * SLOT_BITS);
        let start = ((self.tick >> shift >> SLOT_BITS << SLOT_BITS) | u64::from(slot)) << shift;
        if start > limit {
            return false;
        }
        self.tick = start;
        self.occupied[level] &= !(1 << slot);
        let index = level * SLOTS + slot as usize;
        let mut entries = mem::take(&mut self.wheel[index]);
        entries.retain(|&entry| {
            let is_due = tick_of(entry.0) == start;
            if !is_due {
                self.file(entry);
            }
            is_due
        });
        entries.sort_unstable();
        self.near.extend(entries.drain(..).map(unprepared));
        if entries.capacity() <= SPARE_ROOM {
            self.wheel[index] = entries;
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn events_come_out_as_from_a_heap() {
        let mut random = fastrand::Rng::with_seed(3);
        let (mut agenda, mut model) = (Agenda::default(), BinaryHeap::new());
        let mut now = Instant::default();
        let span = |random: &mut fastrand::Rng| {
            let bits = random.u32(..44);
            Duration::from_nanos(random.u64(..1 << bits))
        };
        for _ in 0..2_000 {
            for _ in 0..random.usize(..400) {
                let key = Key::new(random.u64(1..)).unwrap();
                let entry = (now + span(&mut random), Event::Timer(key));
                agenda.plan(entry.0, entry.1);
                model.push(Reverse(entry));
            }
            let limit = now + span(&mut random);
            for _ in 0..random.usize(..600) {
                let is_due = model.peek().is_some_and(|next| next.0 .0 <= limit);
                let expected = is_due.then(|| model.pop().unwrap().0);
                assert_eq!(agenda.take_next(limit), expected);
                now = expected.map_or(limit, |entry| entry.0);
            }
        }
    }
}
