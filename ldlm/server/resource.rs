// SPDX-License-Identifier: GPL-2.0

//! The locks on one resource: who is granted, who waits, and who is in the way.
//!
//! Locks with the same mode and bits form a class, which a conflict check skips as a whole if it is
//! compatible. Within a class they are kept in interval trees.

use super::intervals::{Intervals, Node};
use crate::{Claim, Extent, Mode, Part};
use libcfs::{collections::Map, prelude::*};

/// More than all modes with all sets of bits. Only numbered groups could make further ones.
const MAX_CLASSES: usize = 1024;

const WAITING: usize = 0;
const GRANTED: usize = 1;
/// Granted, and asked to give way.
const BLOCKED: usize = 2;

struct Class<T> {
    mode: Mode,
    bits: u64,
    /// By standing.
    locks: [Intervals<T>; 3],
}

impl<T> Class<T> {
    fn includes(&self, claim: Claim) -> bool {
        (self.mode, self.bits) == (claim.mode, claim.bits())
    }

    fn opposes(&self, claim: Claim) -> bool {
        self.mode.excludes(claim.mode) && self.bits & claim.bits() != 0
    }

    fn first_in_the_way(&self, standing: usize, claim: Claim, before: u64) -> Option<&Node<T>> {
        let locks = Some(&self.locks[standing]).filter(|_| self.opposes(claim))?;
        locks.find(claim.extent(), before, &mut |_| true)
    }
}

/// What a lock is to be told.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Notice {
    /// It has this.
    Granted(Claim),
    /// A lock that wants this waits for it.
    Blocking(Claim),
}

/// A lock that is asked for.
#[derive(Clone, Copy)]
pub(super) struct Ticket {
    pub(super) claim: Claim,
    /// Rises with each arrival.
    pub(super) order: u64,
    pub(super) may_grow: bool,
}

pub(super) struct Resource<T> {
    classes: Vec<Class<T>>,
    /// The waiting locks, by their order.
    queue: Map<u64, Ticket>,
}

impl<T> Resource<T> {
    pub(super) fn new() -> Self {
        Self { classes: Vec::new(), queue: Map::new() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.classes.is_empty()
    }

    /// The conflict check.
    #[inline(never)] // The benchmark counts its instructions.
    pub(super) fn would_wait(&self, claim: Claim) -> bool {
        self.is_held_up(claim, u64::MAX)
    }

    /// Shows `visit` the granted locks that overlap `extent` and whose mode `matters`.
    pub(super) fn visit_granted(
        &self,
        extent: Extent,
        matters: impl Fn(Mode) -> bool,
        mut visit: impl FnMut(&T),
    ) {
        self.visit(&[GRANTED, BLOCKED], extent, matters, &mut visit);
    }

    /// Shows `visit` the locks that overlap `extent` and have been asked to give way.
    pub(super) fn visit_blocked(&self, extent: Extent, mut visit: impl FnMut(&T)) {
        self.visit(&[BLOCKED], extent, |_| true, &mut visit);
    }

    fn visit(
        &self,
        standings: &[usize],
        extent: Extent,
        matters: impl Fn(Mode) -> bool,
        visit: &mut impl FnMut(&T),
    ) {
        for class in self.classes.iter().filter(|class| matters(class.mode)) {
            for &standing in standings {
                class.locks[standing].find(extent, u64::MAX, &mut |node| {
                    visit(&node.item);
                    false
                });
            }
        }
    }

    /// Grants `lock`, or queues it and calls back what is in its way.
    pub(super) fn add(
        &mut self,
        lock: T,
        ticket: Ticket,
        mut tell: impl FnMut(&T, Notice),
    ) -> Result {
        let (claim, waits) = (ticket.claim, self.would_wait(ticket.claim));
        let node = Node::new(lock, claim.extent(), ticket.order)?;
        if waits {
            self.queue.insert(ticket.order, ticket)?;
        }
        let class = self.class_for(claim).inspect_err(|_| _ = self.queue.remove(&ticket.order))?;
        if waits {
            self.classes[class].locks[WAITING].insert(node);
            self.call_back(claim, &mut tell);
        } else {
            self.grant(class, node, ticket, &mut tell);
        }
        Ok(())
    }

    /// Removes the lock that has or wants `claim`, and returns whether it was there.
    pub(super) fn remove(
        &mut self,
        claim: Claim,
        order: u64,
        tell: impl FnMut(&T, Notice),
    ) -> bool {
        let Some(class) = self.classes.iter_mut().find(|class| class.includes(claim)) else {
            return false;
        };
        let key = (claim.extent().start, order);
        let was_there = class.locks.iter_mut().any(|locks| locks.remove(key).is_some());
        self.classes.retain(|class| !class.locks.iter().all(Intervals::is_empty));
        self.queue.remove(&order);
        self.serve_queue(tell);
        was_there
    }

    fn class_for(&mut self, claim: Claim) -> Result<usize> {
        if let Some(index) = self.classes.iter().position(|class| class.includes(claim)) {
            return Ok(index);
        }
        if self.classes.len() >= MAX_CLASSES {
            return Err(ENOLCK);
        }
        let locks = [const { Intervals::new() }; 3];
        self.classes.push(Class { mode: claim.mode, bits: claim.bits(), locks })?;
        Ok(self.classes.len() - 1)
    }

    /// Nobody overtakes a waiter that it conflicts with, so readers cannot starve a writer. Only a
    /// group's members may, as the waiter could be waiting for all of them to finish.
    fn is_held_up(&self, claim: Claim, order: u64) -> bool {
        let is_member = claim.mode.is_group()
            && self.classes.iter().any(|class| {
                class.includes(claim) && !class.locks[GRANTED..].iter().all(Intervals::is_empty)
            });
        let ahead = if is_member { 0 } else { order };
        self.classes.iter().any(|class| {
            let mut places =
                [(GRANTED, u64::MAX), (BLOCKED, u64::MAX), (WAITING, ahead)].into_iter();
            places
                .any(|(standing, before)| class.first_in_the_way(standing, claim, before).is_some())
        })
    }

    fn serve_queue(&mut self, mut tell: impl FnMut(&T, Notice)) {
        let mut next = 0;
        while let Some(&ticket) =
            self.queue.first_key_from(&next).and_then(|it| self.queue.get(&it))
        {
            let Ticket { claim, order, .. } = ticket;
            let class = self.classes.iter().position(|class| class.includes(claim));
            if let Some(class) = class.filter(|_| !self.is_held_up(claim, order)) {
                self.queue.remove(&order);
                let waiting = &mut self.classes[class].locks[WAITING];
                if let Some(node) = waiting.remove((claim.extent().start, order)) {
                    self.grant(class, node, ticket, &mut tell);
                }
            }
            if self.holds_up_every_waiter(claim) {
                return;
            }
            next = order + 1;
        }
    }

    /// Spares a long queue for the same thing from being searched at each cancel. A group's member
    /// may overtake, so it is always looked at.
    fn holds_up_every_waiter(&self, claim: Claim) -> bool {
        self.classes.iter().all(|class| {
            let hull = class.locks[WAITING].hull();
            let is_behind = !class.mode.is_group() && class.opposes(claim);
            hull.is_none_or(|hull| is_behind && claim.extent().contains(hull))
        })
    }

    fn grant(
        &mut self,
        class: usize,
        mut node: Box<Node<T>>,
        ticket: Ticket,
        tell: &mut impl FnMut(&T, Notice),
    ) {
        let claim = if ticket.may_grow { self.grown(ticket.claim) } else { ticket.claim };
        node.extent = claim.extent();
        tell(&node.item, Notice::Granted(claim));
        let waiter = self.classes.iter().find_map(|other| {
            self.queue.get(&other.first_in_the_way(WAITING, claim, u64::MAX)?.key().1)
        });
        waiter.inspect(|waiter| tell(&node.item, Notice::Blocking(waiter.claim)));
        self.classes[class].locks[if waiter.is_some() { BLOCKED } else { GRANTED }].insert(node);
    }

    fn call_back(&mut self, wanted: Claim, tell: &mut impl FnMut(&T, Notice)) {
        for class in self.classes.iter_mut() {
            while let Some(node) = class
                .first_in_the_way(GRANTED, wanted, u64::MAX)
                .map(Node::key)
                .and_then(|key| class.locks[GRANTED].remove(key))
            {
                tell(&node.item, Notice::Blocking(wanted));
                class.locks[BLOCKED].insert(node);
            }
        }
    }

    /// The widest claim around `claim` that comes no closer to any other lock, granted or not.
    fn grown(&self, claim: Claim) -> Claim {
        let Part::Bytes(extent) = claim.part else { return claim };
        let opposed = self.classes.iter().filter(|class| class.opposes(claim));
        let widest =
            opposed.flat_map(|class| &class.locks).try_fold(Extent::ALL, |so_far, locks| {
                let gap = locks.gap_around(extent)?;
                Some(Extent { start: so_far.start.max(gap.start), end: so_far.end.min(gap.end) })
            });
        Claim { part: Part::Bytes(widest.unwrap_or(extent)), ..claim }
    }
}

#[cfg(test)]
mod tests;
