// SPDX-License-Identifier: GPL-2.0

//! The task that makes transactions durable.

use crate::{
    contents::{Below, Contents, Phase},
    layer::Layer,
    superblock::Superblock,
    tree::{allocator::Allocator, merge::merge, Tree},
    Sequence, BLOCK,
};
use core::mem;
use libcfs::{
    alloc::new_arc_with,
    prelude::*,
    sync::Semaphore,
    time::{before, sleep, PAUSE_WITHOUT_MEMORY},
};

/// What the users of a store wait for.
pub(crate) struct Progress {
    pub(crate) committed: Sequence,
    /// Why nothing more will be committed, if so.
    pub(crate) health: Result,
}

/// What a store shares with its committer. Whoever holds both locks takes `progress` first.
pub(crate) struct Shared {
    pub(crate) progress: Monitor<Progress>,
    pub(crate) contents: Contents,
}

pub(crate) struct Committer {
    pub(crate) shared: Arc<Shared>,
    pub(crate) superblock: Box<Superblock>,
    pub(crate) allocator: Allocator,
    /// The last that was committed.
    pub(crate) tree: Arc<Tree>,
    /// Two credits, of which each tree holds one. So the next tree is begun only when the last
    /// but one has no more readers, and may take its blocks.
    pub(crate) versions: Semaphore,
}

/// The transactions of one commit.
struct Batch {
    layer: Arc<Layer>,
    last: Sequence,
    /// Enough to hold them.
    file_size: u64,
}

impl Committer {
    /// Returns when the store is closing and all is committed, or after a failure.
    pub(crate) async fn run(mut self) {
        while self.until_due().await {
            if let Err(error) = self.commit().await {
                let target = &self.tree.volume.target;
                error!("{target}: a commit failed with {error}; the store takes no more changes");
                // A second sync could succeed although the kernel has dropped what it failed on.
                self.shared.progress.update(|progress| progress.health = Err(EIO));
                return;
            }
        }
    }

    /// False if no commit will ever be due.
    async fn until_due(&self) -> bool {
        let state = &self.shared.contents.0;
        loop {
            let (due, phase) = {
                let state = state.lock();
                (state.commit_at, state.phase)
            };
            if phase != Phase::Open || due <= now() {
                return due != Instant::NEVER;
            }
            let changed = state.wait_until(|state| (state.commit_at, state.phase) != (due, phase));
            let _ = before(due, changed).await;
        }
    }

    async fn commit(&mut self) -> Result {
        let batch = loop {
            match self.take_batch() {
                Ok(batch) => break batch,
                Err(_) => sleep(PAUSE_WITHOUT_MEMORY).await,
            }
        };
        let tree = loop {
            match self.write_tree(&batch).await {
                Err(ENOMEM) => self.allocator.abandon_new_tree(),
                outcome => break outcome?,
            }
            sleep(PAUSE_WITHOUT_MEMORY).await;
        };
        let disk = &tree.volume.disk;
        disk.sync().await?;
        self.superblock.advance(batch.last, tree.root, batch.file_size);
        self.superblock.write(disk)?;
        disk.sync().await?;

        self.tree = tree.clone();
        self.shared.contents.0.lock().below = Below { committing: None, tree: Some(tree) };
        self.shared.progress.update(|progress| progress.committed = batch.last);
        Ok(())
    }

    fn take_batch(&self) -> Result<Batch> {
        let mut state = self.shared.contents.0.lock();
        let layer = new_arc_with(|| mem::take(&mut state.active))?;
        (state.below.committing, state.commit_at) = (Some(layer.clone()), Instant::NEVER);
        Ok(Batch { layer, last: state.applied, file_size: state.capacity })
    }

    async fn write_tree(&mut self, batch: &Batch) -> Result<Arc<Tree>> {
        let permit = self.versions.acquire().await;
        self.allocator.retire_old_tree();
        self.allocator.grow(batch.file_size / BLOCK)?;
        let (root, usage) = merge(&self.tree, &batch.layer, &mut self.allocator)?;
        new_arc(Tree { volume: self.tree.volume.clone(), root, usage, _in_use: Some(permit) })
    }
}
