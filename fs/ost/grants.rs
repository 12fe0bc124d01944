// SPDX-License-Identifier: GPL-2.0

//! The space that is promised to clients. They cache no more writes than that, so none fails
//! for want of space after its system call has returned.

use libcfs::{collections::Map, payload::PAGE_SIZE, prelude::*};
use obdclass::Handle;
use ptlrpc::wire::ost::{GrantReport, IoExtent, IoFlags};

/// The most that one request adds to a grant: two transfers of the largest size.
const STEP: u64 = 2 << 20;
const MAX_PER_CLIENT: u64 = 256 << 20;

/// The space in whole pages that those of `extents` take which `count`.
fn space_of(extents: &[IoExtent], counts: impl Fn(&IoExtent) -> bool) -> u64 {
    let page = PAGE_SIZE as u64;
    let pages = |it: &IoExtent| (it.offset.get() % page + u64::from(it.len.get())).div_ceil(page);
    extents.iter().filter(|it| counts(it)).map(pages).sum::<u64>() * page
}

#[derive(Default)]
pub(crate) struct Grants {
    by_export: Map<Handle, u64>,
    total: u64,
}

impl Grants {
    /// Whether `export` has a grant, or has to heed those of others.
    pub(crate) fn concern(&self, export: Handle) -> bool {
        self.total > 0 || self.by_export.get(&export).is_some()
    }

    /// What is `available` less what is promised, and an eighth on top for the store's own records.
    fn unpromised(&self, available: u64) -> u64 {
        available.saturating_sub(self.total + self.total / 8)
    }

    /// The whole grant of a client that connects or reconnects. After a restart it has `wanted` what
    /// it had before, for the data in its cache.
    pub(crate) fn connect(&mut self, export: Handle, wanted: u32, available: u64) -> Result<u32> {
        let held = self.by_export.get(&export).copied().unwrap_or(0);
        self.by_export.insert(export, held)?;
        Ok((held + self.add(export, u64::from(wanted).saturating_sub(held), available)) as u32)
    }

    pub(crate) fn forget(&mut self, export: Handle) {
        self.total -= self.by_export.remove(&export).unwrap_or(0);
    }

    /// Accounts for a request that writes `extents`, and returns by how much its client's grant grows,
    /// and whether that had covered it. `ENOSPC` if it needs space that is promised to others.
    pub(crate) fn settle(
        &mut self,
        export: Handle,
        report: GrantReport,
        extents: &[IoExtent],
        available: u64,
    ) -> Result<(u64, bool)> {
        let needed = space_of(extents, |_| true);
        let covered = self.take(export, space_of(extents, |it| it.has(IoFlags::FROM_GRANT)));
        self.take(export, report.dropped.into());
        if needed > covered && self.total > 0 && needed > self.unpromised(available) {
            return Err(ENOSPC);
        }
        let lacking = u64::from(report.wanted).saturating_sub(report.unused);
        Ok((
            self.add(export, lacking.min(STEP), available.saturating_sub(needed)),
            needed == covered,
        ))
    }

    fn take(&mut self, export: Handle, bytes: u64) -> u64 {
        let Some(held) = self.by_export.get_mut(&export) else { return 0 };
        let taken = bytes.min(*held);
        (*held, self.total) = (*held - taken, self.total - taken);
        taken
    }

    /// Half of the space stays free of promises, for the writes that are under way and for newcomers.
    fn add(&mut self, export: Handle, bytes: u64, available: u64) -> u64 {
        let Some(held) = self.by_export.get_mut(&export) else { return 0 };
        let room = (available / 2).saturating_sub(self.total).min(MAX_PER_CLIENT - *held);
        let added = bytes.min(room) / PAGE_SIZE as u64 * PAGE_SIZE as u64;
        (*held, self.total) = (*held + added, self.total + added);
        added
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn what_is_promised_to_one_client_is_denied_to_others_until_it_is_given_back() {
        let (mut grants, [first, second, other]) = (Grants::default(), [1, 2, 3].map(Handle));
        assert_eq!(grants.connect(first, 2 << 20, 6 * MIB), Ok(2 << 20));
        assert_eq!(grants.connect(second, 2 << 20, 6 * MIB), Ok(1 << 20));
        assert_eq!(grants.connect(first, 2 << 20, 6 * MIB), Ok(2 << 20));
        let (write, none) = ([IoExtent::new(0, 1 << 20, IoFlags::SYNC)], GrantReport::default());
        assert_eq!(grants.settle(other, none, &write, 6 * MIB), Ok((0, false)));
        assert_eq!(grants.settle(other, none, &write, 4 * MIB), Err(ENOSPC));
        let report = GrantReport { unused: MIB, wanted: 1 << 30, dropped: 1 << 20, dirty: 0 };
        assert_eq!(grants.settle(first, report, &[], 4 * MIB), Ok((0, true)));
        assert_eq!(grants.settle(other, none, &write, 4 * MIB), Ok((0, false)));
        grants.forget(second);
        assert_eq!(
            grants.settle(first, GrantReport { dropped: 0, ..report }, &[], 4 * MIB),
            Ok((MIB, true))
        );
        grants.forget(first);
        assert!(!grants.concern(other));
    }
}
