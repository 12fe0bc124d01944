// SPDX-License-Identifier: GPL-2.0

//! Holding a change back while another that it could build on is in flight.
//!
//! If the reply to the first were lost in a crash, only the second would be replayed, and would
//! not find its objects as it had.

use libcfs::{crc32_le, prelude::*};
use ptlrpc::wire::mds::{Fid, Place};

/// What a change concerns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    /// It rests on this file as that is.
    Reads(Fid),
    Changes(Fid),
    /// It makes or removes the name with this hash in this directory.
    Name(Fid, u32),
    /// Only the target can tell which files it changes.
    Everything,
}

impl Need {
    fn conflicts_with(self, other: Self) -> bool {
        use Need::*;
        match (self, other) {
            (Everything, _) | (_, Everything) => true,
            (Changes(ours), Changes(theirs) | Reads(theirs)) | (Reads(ours), Changes(theirs)) => {
                ours == theirs
            }
            (Name(..), _) => self == other,
            _ => false,
        }
    }
}

pub(crate) type Needs = [Need; 3];

/// For giving `file` the name `place`, or taking it away.
pub(crate) fn naming(place: Place<'_>, file: Fid) -> Needs {
    let name = Need::Name(place.directory, crc32_le(0, place.name));
    [Need::Reads(place.directory), name, Need::Changes(file)]
}

#[derive(Default)]
struct Queue {
    tickets: u64,
    /// The changes in flight and those that wait, in the order of their tickets.
    changes: Vec<(u64, Needs)>,
}

pub(crate) struct Gate(Monitor<Queue>);

/// Holds later changes back until it is dropped.
pub(crate) struct Passage<'a> {
    gate: &'a Gate,
    ticket: u64,
}

impl Gate {
    pub(crate) fn new() -> Result<Self> {
        new_monitor!(Queue::default()).map(Self)
    }

    /// Waits for the earlier changes that conflict with `needs`.
    pub(crate) async fn pass(&self, needs: Needs) -> Result<Passage<'_>> {
        let ticket = {
            let queue = &mut *self.0.lock();
            queue.tickets += 1;
            queue.changes.push((queue.tickets, needs)).map(|()| queue.tickets)?
        };
        let passage = Passage { gate: self, ticket };
        let is_clear = move |queue: &Queue| {
            let mut earlier =
                queue.changes.iter().take_while(|it| it.0 < ticket).flat_map(|it| it.1);
            !earlier.any(|theirs| needs.iter().any(|ours| ours.conflicts_with(theirs)))
        };
        self.0.wait_until(is_clear).await;
        Ok(passage)
    }
}

impl Drop for Passage<'_> {
    fn drop(&mut self) {
        self.gate.0.update(|queue| queue.changes.take_first(|change| change.0 == self.ticket));
    }
}
