// SPDX-License-Identifier: GPL-2.0

//! Refuses a transaction for which there is no room, so that a commit never runs out of it.

use crate::{
    contents::{Contents, State},
    space,
    staging::Staged,
    BLOCK,
};
use libcfs::{disk::Disk, prelude::*, sync::MonitorGuard};

/// More than one request writes.
const MARGIN: u64 = 4 << 20;
const MAX_GROWTH: u64 = 256 << 20;

/// The capacity that a transaction calls for.
#[derive(Clone, Copy)]
struct Demand {
    /// With this much the reserve stays whole.
    wanted: u64,
    /// With less it is refused.
    needed: u64,
}

impl Demand {
    fn of(staged: &Staged, state: &State) -> Self {
        let used = state.used_with(state.active.usage_with(&staged.layer));
        if used <= state.used() || staged.layer.usage().is_only_deletions() {
            return Self { wanted: 0, needed: 0 };
        }
        let wanted = used + space::reserve(used);
        Self { wanted, needed: if staged.may_use_reserve { used } else { wanted } }
    }
}

/// The locked state, with room for `staged`. The file grows if it has to and can.
pub(crate) fn admit<'a>(
    contents: &'a Contents,
    staged: &Staged,
) -> Result<MonitorGuard<'a, State>> {
    let (mut state, mut tried) = (contents.state()?, 0);
    loop {
        // A commit that begins while the lock is dropped can raise the demand.
        let (demand, size) = (Demand::of(staged, &state), state.capacity);
        let tree = state.below.tree.as_ref().filter(|_| demand.wanted > size.max(tried));
        let Some(volume) = tree.map(|tree| tree.volume.clone()) else {
            return if demand.needed <= size { Ok(state) } else { Err(ENOSPC) };
        };
        drop(state);
        let growth = grow(&volume.disk, size, demand)
            .inspect_err(|error| error!("{}: cannot extend the store: {error}", volume.target))?;
        (state, tried) = (contents.state()?, demand.wanted);
        (state.capacity, state.is_disk_full) = (growth.size, growth.is_disk_full);
    }
}

/// Whether a request might be refused for space that the next commit will free.
pub(crate) fn is_nearly_full(state: &State) -> bool {
    state.is_disk_full && state.used() + space::reserve(state.used()) + MARGIN > state.capacity
}

struct Growth {
    size: u64,
    is_disk_full: bool,
}

/// Extends a file of `size` bytes as near to `demand` as the file system allows, and if it has
/// plenty then further, so that this is rare.
fn grow(disk: &Disk, size: u64, demand: Demand) -> Result<Growth> {
    let limit = size.saturating_add(disk.room()?);
    let spare = limit.saturating_sub(demand.wanted);
    let ample = demand.wanted + (size / 8).clamp(MARGIN, MAX_GROWTH).min(spare / 2);
    for goal in [ample, demand.wanted, demand.needed].map(|goal| goal.next_multiple_of(BLOCK)) {
        if size < goal && goal <= limit {
            match disk.allocate(size, goal - size) {
                Ok(()) => return Ok(Growth { size: goal, is_disk_full: spare < 2 * MARGIN }),
                Err(ENOSPC | EFBIG) => {}
                Err(error) => return Err(error),
            }
        }
    }
    Ok(Growth { size, is_disk_full: true })
}
