// SPDX-License-Identifier: GPL-2.0

//! The traffic and the health of an interface, ours or a peer's.

use super::table::{Keys, Kind, Row};
use crate::peer::{Rail, FULL_HEALTH};
use libcfs::prelude::*;

pub(super) const STATISTICS: Keys = &[
    ("send_count", Kind::Unsigned),
    ("recv_count", Kind::Unsigned),
    ("drop_count", Kind::Unsigned),
];

pub(super) fn statistics(counts: [u64; 3]) -> Result<Row> {
    let mut row = Row::new(STATISTICS);
    STATISTICS.iter().zip(counts).try_for_each(|(key, count)| row.unsigned(key.0, count))?;
    Ok(row)
}

/// An interface is as healthy as the best of its rails, as the others may owe their state to their
/// far ends.
#[derive(Clone, Copy, Default)]
pub(super) struct Health {
    best: Option<u32>,
    /// How often its rails have failed.
    pub(super) failures: u64,
}

impl Health {
    pub(super) fn with(self, rail: &Rail) -> Self {
        let failures = self.failures + u64::from(rail.losses);
        Self { best: self.best.max(Some(rail.health)), failures }
    }

    pub(super) fn value(self) -> u64 {
        self.best.unwrap_or(FULL_HEALTH).into()
    }
}
