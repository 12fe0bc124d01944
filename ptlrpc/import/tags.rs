// SPDX-License-Identifier: GPL-2.0

//! The tags of modifying requests. The server keeps a reply until its tag comes again.

use super::Import;
use crate::{wire::Opcode, Request};
use libcfs::{
    future::first_of,
    prelude::*,
    sync::{Permit, Semaphore},
};

/// The most modifying requests that any client may have in flight, besides one spare.
pub const MAX_CHANGES: u16 = 512;
const DEFAULT_LIMIT: u16 = 7;

struct Book {
    /// What the administrator allows.
    limit: u16,
    /// Whether tag `n + 1` is taken.
    taken: Vec<bool>,
    /// How often each number of them has been in flight, from 1 on.
    histogram: Vec<u64>,
}

pub(super) struct Tags {
    ordinary: Semaphore,
    spare: Semaphore,
    book: Mutex<Book>,
}

pub(super) struct Tag<'a> {
    tags: &'a Tags,
    pub(super) number: u16,
    _permit: Permit,
}

impl Drop for Tag<'_> {
    fn drop(&mut self) {
        self.tags.book.lock().taken[usize::from(self.number - 1)] = false;
    }
}

impl Tags {
    /// Until the target has said otherwise, it takes one at a time.
    pub(super) fn new() -> Result<Self> {
        let book = Book { limit: DEFAULT_LIMIT, taken: Vec::new(), histogram: Vec::new() };
        Ok(Self {
            ordinary: Semaphore::new(1)?,
            spare: Semaphore::new(1)?,
            book: new_mutex!(book)?,
        })
    }

    pub(super) async fn take(&self, request: &Request) -> Result<Tag<'_>> {
        let permit = match request.may_take_spare_tag {
            true => first_of(self.ordinary.acquire(), self.spare.acquire()).await,
            false => self.ordinary.acquire().await,
        };
        let Book { taken, histogram, .. } = &mut *self.book.lock();
        let index = taken.iter().take_while(|&&is_taken| is_taken).count();
        histogram.resize(histogram.len().max(index + 1), 0)?;
        taken.resize(taken.len().max(index + 1), false)?;
        histogram[taken.iter().filter(|&&is_taken| is_taken).count()] += 1;
        taken[index] = true;
        Ok(Tag { tags: self, number: index as u16 + 1, _permit: permit })
    }
}

impl Import {
    /// How many modifying requests the target takes at once, as far as is known.
    fn changes_allowed(&self) -> u16 {
        // Lustre's object targets have no tags, and run a resent write again.
        let without_tags = if self.spec.connect == Opcode::MDS_CONNECT { 1 } else { MAX_CHANGES };
        self.status.lock().agreed.max_changes().unwrap_or(without_tags).min(MAX_CHANGES)
    }

    pub(super) fn apply_change_limit(&self) {
        let book = self.tags.book.lock();
        self.tags.ordinary.set_total(book.limit.min(self.changes_allowed()).into());
    }

    /// How many modifying requests may be in flight.
    pub fn change_limit(&self) -> u32 {
        self.tags.ordinary.total()
    }

    /// Sets that. `ERANGE` if the target has not agreed to so many.
    pub fn set_change_limit(&self, limit: u16) -> Result {
        // The first connect lowers it if need be.
        let is_new = self.status.lock().established == 0;
        let (name, allowed) =
            (&self.spec.name, if is_new { MAX_CHANGES } else { self.changes_allowed() });
        if !(1..=allowed).contains(&limit) {
            return Err(refuse!(
                ERANGE,
                "{name}: {limit} modify RPCs are refused: the target allows 1 to {allowed}"
            ));
        }
        self.tags.book.lock().limit = limit;
        self.apply_change_limit();
        Ok(())
    }

    /// Lowers that to `most`, which is at least 1, if it is above or could come to be.
    pub fn cap_change_limit(&self, most: u16) {
        let mut book = self.tags.book.lock();
        book.limit = book.limit.min(most);
        drop(book);
        self.apply_change_limit();
    }

    /// Writes the `rpc_stats` file.
    pub fn show_change_stats(&self, out: &mut Text) -> Result {
        self.status.lock().stats.show_times_with(out, ":")?;
        let Book { taken, histogram, .. } = &*self.tags.book.lock();
        writeln!(out, "modify_RPCs_in_flight:  {}", taken.iter().filter(|&&it| it).count())?;
        writeln!(out, "\n\t\t\tmodify\nrpcs in flight        rpcs   % cum %")?;
        let (total, mut so_far) = (histogram.iter().sum::<u64>().max(1), 0);
        [0].iter().chain(histogram.iter()).enumerate().try_for_each(|(in_flight, count)| {
            so_far += count;
            let [share, cumulative] = [*count, so_far].map(|part| part * 100 / total);
            writeln!(out, "{in_flight}:\t\t{count:10} {share:3} {cumulative:3}")
        })
    }

    /// Starts the histogram afresh.
    pub fn clear_change_stats(&self) {
        self.tags.book.lock().histogram.fill(0);
    }
}
