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

/// Most queues never have a second waiter, and so need no memory of their own.
#[derive(Default)]
pub(super) struct Waiters {
    /// Taken only by a task that finds the queue empty, so it is ahead of the rest.
    first: Option<Waker>,
    rest: Option<Box<List<Waker>>>,
}

/// Where a task is in a queue.
pub(super) enum Place {
    First,
    Later(Position),
}

impl Waiters {
    /// Queues the task behind `waker`, unless `place` shows that it is queued.
    #[inline]
    pub(super) fn join(&mut self, place: &mut Option<Place>, waker: &Waker) {
        match place {
            Some(_) => {}
            None if self.len() == 0 => {
                (self.first, *place) = (Some(waker.clone()), Some(Place::First))
            }
            None => self.join_rest(place, waker),
        }
    }

    fn join_rest(&mut self, place: &mut Option<Place>, waker: &Waker) {
        match self.push(waker.clone()) {
            Ok(taken) => *place = Some(taken),
            // Waiting must not fail, so fall back on the task's timer.
            Err(_) => platform::task::wake_at(waker, now() + OUT_OF_MEMORY_RETRY),
        }
    }

    fn push(&mut self, waker: Waker) -> Result<Place> {
        let rest = match &mut self.rest {
            Some(rest) => rest,
            None => self.rest.insert(new_box(List::new())?),
        };
        rest.push_back(waker).map(Place::Later)
    }

    #[inline]
    pub(super) fn leave(&mut self, place: &mut Option<Place>) {
        match (place.take(), &mut self.rest) {
            (Some(Place::First), _) => self.first = None,
            (Some(Place::Later(position)), Some(rest)) => drop(rest.remove(position)),
            _ => {}
        }
    }

    /// Whether nobody is ahead of `place`.
    #[inline]
    pub(super) fn is_turn_of(&self, place: &Option<Place>) -> bool {
        match place {
            None => self.len() == 0,
            Some(Place::First) => true,
            Some(Place::Later(position)) => {
                self.first.is_none()
                    && self.rest.as_ref().is_some_and(|rest| rest.is_front(position))
            }
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        usize::from(self.first.is_some()) + self.rest.as_ref().map_or(0, |rest| rest.len())
    }

    #[inline]
    pub(super) fn wake_first(&self) {
        self.first.as_ref().or_else(|| self.rest.as_ref()?.front()).inspect(|it| it.wake_by_ref());
    }

    #[inline]
    pub(super) fn wake_all(&self) {
        self.first.as_ref().inspect(|waker| waker.wake_by_ref());
        self.rest.as_ref().inspect(|rest| rest.iter().for_each(Waker::wake_by_ref));
    }
}
