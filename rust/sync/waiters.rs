// SPDX-License-Identifier: GPL-2.0

//! A queue of waiting tasks.

use crate::{
    collections::{List, Position},
    platform,
    prelude::*,
};
use core::task::Waker;

/// How soon a task that could not join a queue looks again.
const OUT_OF_MEMORY_RETRY: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Waiters(List<Waker>);

impl Waiters {
    /// Queues the task behind `waker`, unless `place` shows that it is queued.
    pub(super) fn join(&mut self, place: &mut Option<Position>, waker: &Waker) {
        if place.is_none() {
            match self.0.push_back(waker.clone()) {
                Ok(position) => *place = Some(position),
                // Waiting must not fail, so fall back on the task's timer.
                Err(_) => platform::task::wake_at(waker, now() + OUT_OF_MEMORY_RETRY),
            }
        }
    }

    pub(super) fn leave(&mut self, place: &mut Option<Position>) {
        if let Some(position) = place.take() {
            self.0.remove(position);
        }
    }

    /// Whether nobody is ahead of `place`.
    pub(super) fn is_turn_of(&self, place: &Option<Position>) -> bool {
        place.as_ref().map_or(self.0.is_empty(), |position| self.0.is_front(position))
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn wake_first(&self) {
        self.0.front().inspect(|waker| waker.wake_by_ref());
    }

    pub(super) fn wake_all(&self) {
        self.0.iter().for_each(Waker::wake_by_ref);
    }
}
