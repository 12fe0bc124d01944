// SPDX-License-Identifier: GPL-2.0

//! Commit on sharing: whose uncommitted changes a new one would build on.

use libcfs::{collections::Map, prelude::*};
use obdclass::Handle;

/// Stands for several clients, or for a change that its own client has not been told of yet.
pub(crate) const SEVERAL: Handle = Handle(0);
const FIRST_SWEEP: usize = 1024;

/// Something that one change can leave for another to build on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Trace {
    /// An object was changed.
    Changed(u128),
    /// Something was done in a directory.
    Used(u128),
    /// The name with this hash was made or removed in a directory.
    Name(u128, u32),
}

#[derive(Default)]
pub(crate) struct Sharing {
    /// Who has left each, and the transno with which it is committed.
    traces: Map<Trace, (Handle, u64)>,
    next_sweep: usize,
}

impl Sharing {
    /// Whether a client other than `export` has left `trace`, and that is not committed.
    pub(crate) fn is_foreign(&self, trace: Trace, export: Handle, committed: u64) -> bool {
        self.traces
            .get(&trace)
            .is_some_and(|&(owner, transno)| transno > committed && owner != export)
    }

    pub(crate) fn leave(
        &mut self,
        trace: Trace,
        export: Handle,
        transno: u64,
        committed: u64,
    ) -> Result {
        if self.traces.len() >= self.next_sweep {
            let spent = self.traces.iter().filter(|(_, left)| left.1 <= committed);
            let spent = spent.map(|(&trace, _)| trace).try_vec()?;
            spent.iter().for_each(|trace| _ = self.traces.remove(trace));
            self.next_sweep = FIRST_SWEEP + self.traces.len() * 2;
        }
        let owner = if self.is_foreign(trace, export, committed) { SEVERAL } else { export };
        self.traces.insert(trace, (owner, transno)).map(drop)
    }
}
