// SPDX-License-Identifier: GPL-2.0

//! The owners that are near their quota on one target.
//!
//! A target takes cached data whatever the quota, as refusing it would lose it. So their writes must
//! not be cached.

use libcfs::{collections::Map, prelude::*};
use ptlrpc::wire::ost::Owners;

/// Each by its kind, which is its place in [`Owners`], and its number.
pub(crate) struct Quotas(Mutex<Map<(usize, u32), ()>>);

impl Quotas {
    pub(crate) fn new() -> Result<Self> {
        new_mutex!(Map::new()).map(Self)
    }

    pub(crate) fn restrict(&self, owners: Owners) -> bool {
        let restricted = self.0.lock();
        owners.0.into_iter().enumerate().any(|owner| restricted.get(&owner).is_some())
    }

    /// Takes what a reply has said of each of `owners`.
    pub(crate) fn note(&self, owners: Owners, are_over: [Option<bool>; 3]) {
        let mut restricted = self.0.lock();
        for (owner, is_over) in owners.0.into_iter().enumerate().zip(are_over) {
            match is_over {
                // Without memory, the next reply says so again.
                Some(true) => _ = restricted.insert(owner, ()),
                Some(false) => _ = restricted.remove(&owner),
                None => {}
            }
        }
    }
}
