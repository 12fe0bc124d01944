// SPDX-License-Identifier: GPL-2.0

//! What a client knows of an object's size and times on the strength of its locks.

use ldlm::Extent;
use libcfs::{payload::PAGE_SIZE, time::wall_clock};
use ptlrpc::wire::ost::Times;

const SECTOR: u64 = 512;

/// When an object was last changed, in seconds since 1970. The greater of two is the later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Modified {
    /// When that was, or 0 if never.
    pub ctime: i64,
    /// What programs are to be told, which they can set.
    pub mtime: i64,
}

impl Modified {
    pub(crate) fn now() -> Self {
        let now = wall_clock().as_secs() as i64;
        Self { ctime: now, mtime: now }
    }

    pub(crate) fn times(self) -> Times {
        let known = Some(self).filter(|it| it.ctime != 0);
        Times { mtime: known.map(|it| it.mtime), atime: None, ctime: known.map(|it| it.ctime) }
    }
}

/// What `stat` wants to know of an object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Its length in bytes.
    pub size: u64,
    /// The sectors that it takes, which is a guess while there is unwritten data.
    pub sectors: u64,
    /// Its times.
    pub modified: Modified,
}

impl Usage {
    /// What follows from this and what is `unwritten`.
    pub(crate) fn with(self, unwritten: Self) -> Self {
        let (size, sectors) = (self.size.max(unwritten.size), self.sectors.max(unwritten.sectors));
        Self { size, sectors, modified: self.modified.max(unwritten.modified) }
    }
}

/// Counts how often the size has been forgotten. An answer from an earlier one is not kept.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Generation(u64);

#[derive(Default)]
pub(crate) struct KnownSize {
    pub(crate) generation: Generation,
    /// Whoever cuts the object shorter has to call a lock of ours back.
    at_least: u64,
    /// So has whoever makes it longer.
    is_exact: bool,
    sectors: u64,
    modified: Modified,
}

impl KnownSize {
    /// A lock is going, or the object is being cut.
    pub(crate) fn forget(&mut self) {
        *self = Self { generation: Generation(self.generation.0 + 1), ..Self::default() };
    }

    pub(crate) fn note_times(&mut self, modified: Modified) {
        self.generation.0 += 1;
        self.modified = modified;
    }

    pub(crate) fn note_write(&mut self, end: u64, new_pages: usize, modified: Modified) {
        (self.at_least, self.modified) = (self.at_least.max(end), modified);
        let grown = self.sectors.saturating_add((new_pages * PAGE_SIZE) as u64 / SECTOR);
        self.sectors = grown.min(self.at_least.div_ceil(SECTOR)).max(self.sectors);
    }

    /// Takes what was `seen` while a lock on `locked` was held.
    pub(crate) fn learn(&mut self, seen: Usage, locked: Extent) {
        // Below the lock, others can do as they like.
        if seen.size > locked.start || locked.start == 0 {
            self.at_least = self.at_least.max(seen.size.min(locked.end.saturating_add(1)));
            self.is_exact |= locked.end == u64::MAX;
            self.sectors = self.sectors.max(seen.sectors);
            self.modified = self.modified.max(seen.modified);
        }
    }

    pub(crate) fn at_least(&self) -> Usage {
        Usage { size: self.at_least, sectors: self.sectors, modified: self.modified }
    }

    pub(crate) fn exact(&self) -> Option<Usage> {
        self.is_exact.then(|| self.at_least())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_seeing(size: u64, start: u64, end: u64) -> (u64, bool) {
        let mut known = KnownSize::default();
        known.learn(Usage { size, ..Usage::default() }, Extent { start, end });
        (known.at_least().size, known.exact().is_some())
    }

    #[test]
    fn a_size_is_kept_only_as_far_as_a_lock_protects_it() {
        assert_eq!(after_seeing(0, 0, u64::MAX), (0, true));
        assert_eq!(after_seeing(5000, 4096, u64::MAX), (5000, true));
        assert_eq!(after_seeing(4096, 4096, u64::MAX), (0, false));
        assert_eq!(after_seeing(9000, 0, 4095), (4096, false));
    }
}
