// SPDX-License-Identifier: GPL-2.0

//! What a store holds: the changes since the last commit began, over those that it is writing,
//! over the committed tree. A store in memory has only the first.

use crate::{
    key::Key,
    layer::{Layer, Value},
    space::Usage,
    tree::Tree,
    Sequence,
};
use libcfs::{prelude::*, sync::MonitorGuard};

/// The committer is the only task that waits on it.
pub(crate) struct Contents(pub(crate) Monitor<State>);

pub(crate) struct State {
    pub(crate) active: Layer,
    pub(crate) below: Below,
    pub(crate) applied: Sequence,
    /// When the next commit is to begin; never, if nothing has been applied since the last did.
    pub(crate) commit_at: Instant,
    /// The bytes that the store can use without growing.
    pub(crate) capacity: u64,
    /// Whether the file system had little more to give when the file last had to grow.
    pub(crate) is_disk_full: bool,
    pub(crate) phase: Phase,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Phase {
    Open,
    ReadOnly,
    /// The last commit is under way.
    Closing,
    Closed,
}

/// What lies beneath the active layer. It never changes, so it is read with no lock held.
#[derive(Clone, Default)]
pub(crate) struct Below {
    pub(crate) committing: Option<Arc<Layer>>,
    pub(crate) tree: Option<Arc<Tree>>,
}

impl Below {
    fn get(&self, key: &Key) -> Result<Option<Value>> {
        match (self.committing.as_ref().and_then(|layer| layer.get(key)), &self.tree) {
            (None, Some(tree)) => tree.get(key),
            (change, _) => Ok(change.flatten()),
        }
    }

    fn contains(&self, key: &Key) -> Result<bool> {
        match (self.committing.as_ref().and_then(|layer| layer.get(key)), &self.tree) {
            (None, Some(tree)) => tree.contains(key),
            (change, _) => Ok(change.flatten().is_some()),
        }
    }

    fn committing_usage(&self) -> Usage {
        self.committing.as_ref().map_or(Usage::NONE, |layer| layer.usage())
    }
}

impl State {
    pub(crate) fn new(tree: Option<Arc<Tree>>, applied: Sequence, capacity: u64) -> Self {
        Self {
            active: Layer::default(),
            below: Below { committing: None, tree },
            applied,
            commit_at: Instant::NEVER,
            capacity,
            is_disk_full: false,
            phase: Phase::Open,
        }
    }

    /// The bytes of its capacity that the store needs.
    pub(crate) fn used(&self) -> u64 {
        self.used_with(self.active.usage())
    }

    /// The same, if its active layer were of another size. What a layer replaces or deletes in the
    /// tree counts until that is committed.
    pub(crate) fn used_with(&self, active: Usage) -> u64 {
        match &self.below.tree {
            Some(tree) => (tree.usage + self.below.committing_usage() + active).on_disk(),
            None => active.in_memory(),
        }
    }

    pub(crate) fn uncommitted_bytes(&self) -> u64 {
        match self.below.tree {
            Some(_) => (self.active.usage() + self.below.committing_usage()).in_memory(),
            None => 0,
        }
    }
}

impl Contents {
    /// `ESHUTDOWN` once the store is closed.
    pub(crate) fn state(&self) -> Result<MonitorGuard<'_, State>> {
        Some(self.0.lock()).filter(|state| state.phase != Phase::Closed).ok_or(ESHUTDOWN)
    }

    /// What `look` finds in the active layer, and what was below it at that moment.
    fn peek<R>(&self, look: impl FnOnce(&Layer) -> R) -> Result<(R, Below)> {
        self.state().map(|state| (look(&state.active), state.below.clone()))
    }

    pub(crate) fn get(&self, key: &Key) -> Result<Option<Value>> {
        let (change, below) = self.peek(|active| active.get(key))?;
        change.map_or_else(|| below.get(key), Ok)
    }

    /// The values of `keys` at one moment.
    pub(crate) fn get_all(&self, keys: &[Key]) -> Result<Vec<Option<Value>>> {
        let (changes, below) =
            self.peek(|active| keys.iter().map(|key| active.get(key)).try_vec())?;
        let changes = changes?.into_iter().zip(keys);
        changes.map(|(change, key)| change.map_or_else(|| below.get(key), Ok)).try_vec_of_results()
    }

    pub(crate) fn contains(&self, key: &Key) -> Result<bool> {
        let (change, below) = self.peek(|active| active.get(key))?;
        change.map_or_else(|| below.contains(key), |change| Ok(change.is_some()))
    }

    /// The lowest key from `from` on that may have a value.
    pub(crate) fn candidate(&self, from: &Key) -> Result<Option<Key>> {
        let (active, below) = self.peek(|active| active.first_key_from(from))?;
        let committing = below.committing.and_then(|layer| layer.first_key_from(from));
        let committed = below.tree.map(|tree| tree.first_key_from(from)).transpose()?.flatten();
        Ok([active, committing, committed].into_iter().flatten().min())
    }
}
