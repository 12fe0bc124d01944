// SPDX-License-Identifier: GPL-2.0

//! Keeping one client's changes to the same pages of a file apart, as a lock only keeps others out.

use core::ops::Range;
use libcfs::prelude::*;

#[derive(Default)]
struct Queue {
    /// Those who have their turn and those who wait, in the order in which they came.
    entries: Vec<(u64, Range<u64>)>,
    last_ticket: u64,
}

/// The turns on one file.
pub struct Turns(Arc<Monitor<Queue>>);

struct Ticket(Arc<Monitor<Queue>>, u64);

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.update(|queue| queue.entries.take_first(|entry| entry.0 == self.1));
    }
}

/// The right to change some pages. A clone shares it.
#[derive(Clone)]
pub struct Turn {
    _ticket: Arc<Ticket>,
}

impl Turns {
    /// Every page of a file.
    pub const ALL: Range<u64> = 0..u64::MAX;

    pub(crate) fn new() -> Result<Self> {
        new_arc(new_monitor!(Queue::default())?).map(Self)
    }

    /// Waits for all who have asked for some of `pages` before.
    pub async fn take(&self, pages: Range<u64>) -> Result<Turn> {
        let number = {
            let mut queue = self.0.lock();
            let number = queue.last_ticket + 1;
            queue.entries.push((number, pages.clone()))?;
            queue.last_ticket = number;
            number
        };
        let ticket = new_arc(Ticket(self.0.clone(), number))?;
        let is_clear = |queue: &Queue| {
            let mut earlier = queue.entries.iter().take_while(|entry| entry.0 != number);
            earlier.all(|(_, other)| other.end <= pages.start || pages.end <= other.start)
        };
        self.0.wait_until(is_clear).await;
        Ok(Turn { _ticket: ticket })
    }
}
