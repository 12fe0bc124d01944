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

/// Writes of one client to one object, with no other change between them.
struct Run {
    export: Handle,
    /// The object's versions before the first and after the last.
    base: u64,
    latest: u64,
}

#[derive(Default)]
pub(crate) struct Sharing {
    /// Who has left each, and the transno with which it is committed.
    traces: Map<Trace, (Handle, u64)>,
    /// By object. Each has a trace too, so they are swept together.
    runs: Map<u128, Run>,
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
            for trace in &spent {
                self.traces.remove(trace);
                if let Trace::Changed(object) = trace {
                    self.runs.remove(object);
                }
            }
            self.next_sweep = FIRST_SWEEP + self.traces.len() * 2;
        }
        let owner = if self.is_foreign(trace, export, committed) { SEVERAL } else { export };
        self.traces.insert(trace, (owner, transno)).map(drop)
    }

    /// The version that `object` had before the writes of `export` that have led to `version`.
    pub(crate) fn base_of_run(&self, object: u128, export: Handle, version: u64) -> u64 {
        let run = self.runs.get(&object).filter(|it| (it.export, it.latest) == (export, version));
        run.map_or(version, |run| run.base)
    }

    /// Without memory the run ends here, which only makes a replay's check stricter.
    pub(crate) fn extend_run(&mut self, object: u128, export: Handle, base: u64, latest: u64) {
        let _ = self.runs.insert(object, Run { export, base, latest });
    }
}
