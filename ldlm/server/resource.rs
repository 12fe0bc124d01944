// SPDX-License-Identifier: GPL-2.0

//! The locks on one resource: who is granted, who waits, and who is in the way.

use crate::Claim;
use libcfs::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Waiting,
    Granted,
    /// Granted, and asked to give way.
    Blocked,
}

struct Entry<T> {
    lock: T,
    claim: Claim,
    standing: Standing,
}

/// What a lock is to be told.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Notice {
    /// It has this.
    Granted(Claim),
    /// A lock that wants this waits for it.
    Blocking(Claim),
}

/// The locks are kept in the order of their arrival.
pub(super) struct Resource<T>(Vec<Entry<T>>);

impl<T> Resource<T> {
    pub(super) fn new() -> Self {
        Self(Vec::new())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn locks(&self) -> impl Iterator<Item = (&T, Claim)> {
        self.0.iter().map(|entry| (&entry.lock, entry.claim))
    }

    pub(super) fn would_wait(&self, claim: Claim) -> bool {
        self.0.iter().any(|entry| entry.claim.conflicts_with(claim))
    }

    pub(super) fn add(&mut self, lock: T, claim: Claim, tell: impl FnMut(&T, Notice)) -> Result {
        self.0.push(Entry { lock, claim, standing: Standing::Waiting })?;
        self.settle(self.0.len() - 1, tell);
        Ok(())
    }

    pub(super) fn remove(&mut self, is_it: impl Fn(&T) -> bool, tell: impl FnMut(&T, Notice)) {
        self.0.take_first(|entry| is_it(&entry.lock));
        self.settle(0, tell);
    }

    /// Grants what can be granted from entry `first` on, and calls back what is in the way.
    fn settle(&mut self, first: usize, mut tell: impl FnMut(&T, Notice)) {
        for index in first..self.0.len() {
            if self.0[index].standing == Standing::Waiting && self.may_grant(index) {
                let others = self.0.iter().enumerate().filter(|(other, _)| *other != index);
                let claim = self.0[index].claim.grown_between(others.map(|(_, other)| other.claim));
                (self.0[index].claim, self.0[index].standing) = (claim, Standing::Granted);
                tell(&self.0[index].lock, Notice::Granted(claim));
            }
        }
        let is_waiting = |entry: &Entry<T>| entry.standing == Standing::Waiting;
        let Some(first) = self.0[first..].iter().position(is_waiting).map(|index| first + index)
        else {
            return;
        };
        for index in 0..self.0.len() {
            let Entry { claim, standing: Standing::Granted, .. } = self.0[index] else { continue };
            let mut waiting = self.0[first..].iter().filter(|it| is_waiting(it));
            if let Some(wanted) =
                waiting.find(|it| it.claim.conflicts_with(claim)).map(|it| it.claim)
            {
                self.0[index].standing = Standing::Blocked;
                tell(&self.0[index].lock, Notice::Blocking(wanted));
            }
        }
    }

    /// Nobody overtakes a waiter that it conflicts with, so readers cannot starve a writer.
    fn may_grant(&self, index: usize) -> bool {
        !self.0.iter().enumerate().any(|(other, entry)| {
            (other < index || entry.standing != Standing::Waiting)
                && entry.claim.conflicts_with(self.0[index].claim)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{Notice::*, *};
    use crate::{Extent, Mode};

    fn read(start: u64, end: u64) -> Claim {
        Claim { mode: Mode::ProtectedRead, extent: Extent { start, end } }
    }

    fn write(start: u64, end: u64) -> Claim {
        Claim { mode: Mode::ProtectedWrite, ..read(start, end) }
    }

    type Notices = std::vec::Vec<(char, Notice)>;

    fn add(resource: &mut Resource<char>, name: char, claim: Claim) -> Notices {
        let mut notices = Notices::new();
        resource.add(name, claim, |&lock, notice| notices.push((lock, notice))).unwrap();
        notices
    }

    fn remove(resource: &mut Resource<char>, name: char) -> Notices {
        let mut notices = Notices::new();
        resource.remove(|&lock| lock == name, |&lock, notice| notices.push((lock, notice)));
        notices
    }

    #[test]
    fn a_reader_does_not_overtake_a_waiting_writer() {
        let resource = &mut Resource::new();
        assert_eq!(add(resource, 'a', read(0, 9)), [('a', Granted(read(0, u64::MAX)))]);
        assert_eq!(add(resource, 'b', write(0, 9)), [('a', Blocking(write(0, 9)))]);
        assert_eq!(add(resource, 'c', read(5, 5)), []);
        assert_eq!(
            remove(resource, 'a'),
            [('b', Granted(write(0, 9))), ('b', Blocking(read(5, 5)))]
        );
        assert_eq!(remove(resource, 'b'), [('c', Granted(read(0, u64::MAX)))]);
    }

    #[test]
    fn locks_grow_up_to_their_neighbours_and_no_further() {
        let resource = &mut Resource::new();
        add(resource, 'a', write(0, 9));
        add(resource, 'b', write(100, 109));
        add(resource, 'c', write(200, 209));
        let expected = [('b', Granted(write(0, 199))), ('c', Granted(write(200, u64::MAX)))];
        assert_eq!(remove(resource, 'a'), expected);
    }
}
