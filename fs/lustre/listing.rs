// SPDX-License-Identifier: GPL-2.0

//! A reader's place in a directory, which is the hash of the next name.

use libcfs::prelude::*;
use ptlrpc::wire::mds::directory::{Entry, Listing};

/// The position behind the last entry.
pub const END: u64 = i64::MAX as u64;

/// Most directories fit a small request.
const FIRST_PAGES: usize = 4;
const LATER_PAGES: usize = 64;

/// The entries that have been fetched for a reader, and how many it has had.
#[derive(Default)]
pub struct Cursor {
    entries: Vec<Entry>,
    taken: usize,
    /// Where the entries after these start.
    next: u64,
}

impl Cursor {
    /// At `position`, with nothing fetched.
    pub fn at(position: u64) -> Self {
        Self { next: position, ..Self::default() }
    }

    /// Where it is.
    pub fn position(&self) -> u64 {
        self.peek().map_or(self.next, |entry| entry.hash)
    }

    /// The next entry, if that has been fetched.
    pub fn peek(&self) -> Option<&Entry> {
        self.entries.get(self.taken)
    }

    /// Goes past that entry.
    pub fn advance(&mut self) {
        self.taken += 1;
    }

    /// How many pages to ask for next.
    pub fn appetite(&self) -> usize {
        if self.entries.is_empty() {
            FIRST_PAGES
        } else {
            LATER_PAGES
        }
    }

    /// Takes the answer to a read from its position, once it has no entries left.
    pub fn refill(&mut self, Listing { mut entries, next }: Listing) -> Result {
        let (from, next) = (self.next, next.unwrap_or(END));
        // Names with the same hash may straddle two answers.
        let had = |entry: &Entry| {
            let mut same_hash = self.entries.iter().rev().take_while(|it| it.hash == entry.hash);
            same_hash.any(|it| it.name == entry.name)
        };
        entries.retain(|entry| entry.hash >= from && !had(entry));
        if next > END || entries.iter().any(|entry| entry.hash >= END) {
            return Err(EOVERFLOW);
        }
        if next <= from {
            return Err(EIO);
        }
        *self = Self { entries, taken: 0, next };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listing(entries: &[(u64, u8)], next: Option<u64>) -> Listing {
        let entry = |&(hash, name): &(u64, u8)| Entry {
            hash,
            fid: Default::default(),
            kind: 0,
            name: Vec::from_slice(&[name]).unwrap(),
        };
        Listing { entries: entries.iter().map(entry).try_vec().unwrap(), next }
    }

    #[test]
    fn names_whose_hashes_collide_across_answers_come_once_each() {
        let (mut cursor, mut names) = (Cursor::at(0), std::vec::Vec::new());
        let first = listing(&[(1, b'a'), (5, b'b')], Some(5));
        for answer in [first, listing(&[(1, b'a'), (5, b'b'), (5, b'c'), (9, b'd')], None)] {
            cursor.refill(answer).unwrap();
            while let Some(entry) = cursor.peek() {
                names.push(entry.name[0]);
                cursor.advance();
            }
        }
        assert_eq!((&names[..], cursor.position()), (&b"abcd"[..], END));
    }

    #[test]
    fn an_answer_that_leads_nowhere_is_an_error() {
        assert_eq!(Cursor::at(5).refill(listing(&[(5, b'a')], Some(5))), Err(EIO));
        assert_eq!(Cursor::at(5).refill(listing(&[(1 << 63, b'a')], None)), Err(EOVERFLOW));
    }
}
