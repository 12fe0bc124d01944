// SPDX-License-Identifier: GPL-2.0

//! Deciding how far to read ahead of one open file.

use core::ops::Range;

const FIRST_WINDOW: u64 = 128 << 10;

/// A window that doubles for as long as the reads follow each other.
#[derive(Default)]
pub struct ReadAhead {
    /// Behind the last read.
    reached: u64,
    /// Behind what has been asked for.
    requested: u64,
    window: u64,
}

impl ReadAhead {
    /// Takes note of a read of `bytes`, and returns what to fetch behind it.
    pub fn after(&mut self, bytes: Range<u64>, limit: u64) -> Option<Range<u64>> {
        // A mapping skips what is cached, as that causes no fault.
        let follows = (self.reached..=self.requested.max(self.reached)).contains(&bytes.start);
        self.reached = bytes.end;
        if !follows {
            (self.requested, self.window) = (bytes.end, 0);
            return None;
        }
        if self.requested > bytes.end.saturating_add(self.window / 2) {
            return None;
        }
        let wanted = self.window.max(bytes.end - bytes.start).saturating_mul(2);
        self.window = wanted.max(FIRST_WINDOW).min(limit);
        let ahead = self.requested.max(bytes.end)..bytes.end.saturating_add(self.window);
        self.requested = ahead.end.max(ahead.start);
        Some(ahead).filter(|it| !it.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: u64 = 1 << 20;

    #[test]
    fn a_sequential_reader_gets_each_byte_once_and_within_the_limit() {
        let (mut state, mut requested, mut requests) = (ReadAhead::default(), 4096, 0);
        for start in (0..8 * LIMIT).step_by(4096) {
            if let Some(ahead) = state.after(start..start + 4096, LIMIT) {
                assert_eq!(ahead.start, requested);
                (requested, requests) = (ahead.end, requests + 1);
            }
            assert!((start + 2 * 4096..=start + 4096 + LIMIT).contains(&requested));
        }
        assert!(requests < 25);
    }

    #[test]
    fn a_reader_that_jumps_gets_nothing() {
        let mut state = ReadAhead::default();
        for page in [7, 3, 900, 20, 22] {
            assert_eq!(state.after(page * 4096..(page + 1) * 4096, LIMIT), None);
        }
    }
}
