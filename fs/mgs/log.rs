// SPDX-License-Identifier: GPL-2.0

//! A log in memory, which only grows.

use libcfs::prelude::*;
use mgc::llog::{self, Cursor, Entry, CHUNK, FRAMING, LAST_INDEX};

#[derive(Default)]
pub(crate) struct Log {
    /// The chunks, without the header.
    bytes: Vec<u8>,
    last: u32,
}

impl Log {
    pub(crate) fn append(&mut self, contents: &[u8]) -> Result {
        let room = CHUNK - self.bytes.len() % CHUNK;
        // What a record leaves of its chunk has to be enough for the padding.
        if 2 * FRAMING + contents.len() > room {
            self.push(llog::PADDING, &Vec::filled(0, room - FRAMING)?)?;
        }
        self.push(llog::CONFIGURATION, contents)
    }

    fn push(&mut self, kind: u32, contents: &[u8]) -> Result {
        if self.last == LAST_INDEX {
            return Err(refuse!(ENOSPC, "mgs: a log holds no more than {LAST_INDEX} records"));
        }
        self.last += 1;
        Entry { index: self.last, kind, contents }.encode(&mut self.bytes)
    }

    /// The number of the last record.
    pub(crate) fn last(&self) -> u32 {
        self.last
    }

    /// Appends all that `write` does, or nothing.
    pub(crate) fn extend(&mut self, write: impl FnOnce(&mut Self) -> Result) -> Result {
        let (len, last) = (self.bytes.len(), self.last);
        write(self).inspect_err(|_| {
            self.bytes.truncate(len);
            self.last = last;
        })
    }

    pub(crate) fn header(&self) -> Result<Vec<u8>> {
        let in_force = Entry::all_in(&self.bytes).filter(|entry| entry.kind != llog::PADDING);
        llog::encode_header(self.last, in_force.map(|entry| entry.index))
    }

    /// The chunk with the record that `cursor` wants. Moves the cursor behind it.
    pub(crate) fn read(&self, cursor: &mut Cursor) -> Result<Vec<u8>> {
        let wanted = Some(cursor.wanted.get()).filter(|&it| it <= self.last).ok_or(EIO)?;
        let starts_in_time =
            |chunk: &&[u8]| Entry::all_in(chunk).next().is_some_and(|it| it.index <= wanted);
        let chunks = self.bytes.chunks(CHUNK).take_while(starts_in_time);
        let (place, chunk) = chunks.enumerate().last().ok_or(EIO)?;
        cursor.reached.set(Entry::all_in(chunk).last().map_or(0, |entry| entry.index));
        cursor.offset.set(((1 + place) * CHUNK + chunk.len()) as u64);
        let mut whole = Vec::from_slice(chunk)?;
        whole.resize(CHUNK, 0)?;
        Ok(whole)
    }
}
