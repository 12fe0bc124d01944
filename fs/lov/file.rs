// SPDX-License-Identifier: GPL-2.0

//! A file, and following its layout when that changes.
//!
//! Whoever migrates a file first locks its objects, and then has the layout lock called back. So a
//! layout that is still certain once we have a lock on an object stays good for as long as that is in
//! use. Its own lock is never held on to, and is taken again when it is next needed.

use crate::layout::{Layout, Piece, Standing, Stripe, Targets, MAX_SIZE};
use core::future::Future;
use ldlm::{LockUse, Mode};
use libcfs::{
    future::{all, boxed, boxed_with, BoxFuture},
    prelude::*,
    sync::Semaphore,
    task::Spawner,
};
use osc::{Cover, FileCache, Object, Turns};
use ptlrpc::wire::mds::Fid;

/// The file has an object on a target that is not among its [`Targets`].
pub const UNKNOWN_TARGET: Error = ENXIO;
/// The file has no objects to keep data in. An open for writing gives it some.
pub const NO_LAYOUT: Error = ENODATA;

/// Where a file's layout comes from.
pub struct Source {
    /// The client of its metadata target.
    pub metadata: mdc::Client,
    /// Its name there.
    pub fid: Fid,
    /// The targets that its objects may be on.
    pub targets: Arc<Targets>,
}

/// The data of a regular file.
pub struct File {
    /// Its pages, its losses and its owners.
    pub cache: Arc<FileCache>,
    source: Option<Source>,
    /// The last that it was known to have. This is locked within a folio.
    layout: Mutex<Option<Arc<Layout>>>,
    /// Held while the layout is asked for, so that one lock does for all who need it.
    asking: Semaphore,
    /// Where it reads ahead.
    pub(crate) tasks: Spawner,
}

impl File {
    /// A file of a metadata target, whose layout is fetched when it is first needed.
    pub fn new(cache: Arc<FileCache>, source: Source, tasks: Spawner) -> Result<Arc<Self>> {
        Self::with(cache, Some(source), None, tasks)
    }

    /// A file that is nothing but `stripes`, which get `pages_per_turn` pages each in turn.
    pub fn of_objects(
        cache: Arc<FileCache>,
        stripes: &[Stripe],
        pages_per_turn: u32,
        tasks: Spawner,
    ) -> Result<Arc<Self>> {
        let mut layout = Layout::new(Vec::new(), Standing::Fixed)?;
        layout.extend(MAX_SIZE + 1, stripes, pages_per_turn, &cache)?;
        Self::with(cache, None, Some(new_arc(layout)?), tasks)
    }

    fn with(
        cache: Arc<FileCache>,
        source: Option<Source>,
        layout: Option<Arc<Layout>>,
        tasks: Spawner,
    ) -> Result<Arc<Self>> {
        new_arc(Self {
            cache,
            source,
            layout: new_mutex!(layout)?,
            asking: Semaphore::new(1)?,
            tasks,
        })
    }

    /// Fails, and logs why, if it could not be used with the layout in `description`.
    pub fn check_layout(&self, description: &[u8]) -> Result {
        if description.is_empty() {
            return Ok(());
        }
        Layout::decode(description, &self.cache.name).map(drop)
    }

    /// Waits until what has been written has reached the targets, or is among the losses.
    pub async fn flush(&self) -> Result {
        self.cache.hand_back();
        let Some(layout) = self.last_layout() else { return Ok(()) };
        libcfs::future::join_all(layout.objects.iter().map(Object::flush))?.await;
        Ok(())
    }

    /// The same, and until they have committed it.
    pub async fn sync(&self) -> Result {
        self.cache.hand_back();
        // All that this client has written has gone there, or has been moved by now.
        let Some(layout) = self.last_layout() else { return Ok(()) };
        match all(layout.objects.iter().map(Object::sync)).await {
            Err(ENOENT) if !self.confirm(&layout).await? => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    pub(crate) fn last_layout(&self) -> Option<Arc<Layout>> {
        self.layout.lock().clone()
    }

    pub(crate) fn certain_layout(&self) -> Option<Arc<Layout>> {
        self.last_layout().filter(|layout| layout.is_certain())
    }

    /// Runs `work` with the layout, and again if it fails and the file has another by then.
    pub(crate) async fn follow<T: Send, F: Future<Output = Result<T>> + Send>(
        &self,
        work: impl Fn(Arc<Layout>) -> F,
    ) -> Result<T> {
        loop {
            let layout = match self.certain_layout() {
                Some(layout) => layout,
                None => self.refresh()?.await?,
            };
            let outcome = boxed_with(|| work(layout.clone()))?.await;
            if outcome.is_ok() || self.confirm(&layout).await? {
                return outcome;
            }
        }
    }

    /// Fails if `layout` is no longer the file's. The caller has no lock, and may have a turn.
    pub(crate) async fn check(&self, layout: &Layout) -> Result {
        self.confirm(layout).await?.then_some(()).ok_or(ESTALE)
    }

    /// As [`Object::cover`], with a layout that is certain afterwards.
    pub(crate) async fn cover(&self, layout: &Layout, piece: Piece, mode: Mode) -> Result<Cover> {
        loop {
            let cover = layout.objects[piece.object].cover(mode, piece.in_object())?.await?;
            if layout.is_certain() {
                return Ok(cover);
            }
            drop(cover);
            self.check(layout).await?;
        }
    }

    /// The same for [`Object::lock`].
    pub(crate) async fn lock(&self, layout: &Layout, piece: Piece, mode: Mode) -> Result<LockUse> {
        loop {
            let lock = layout.objects[piece.object].lock(mode, piece.in_object())?.await?;
            if layout.is_certain() {
                return Ok(lock);
            }
            drop(lock);
            self.check(layout).await?;
        }
    }

    /// Whether `layout` is still the file's. If so, it has a lock again.
    async fn confirm(&self, layout: &Layout) -> Result<bool> {
        if layout.is_certain() {
            return Ok(true);
        }
        boxed_with(|| async {
            if matches!(*layout.standing.lock(), Standing::Outdated) {
                return Ok(false);
            }
            let found = match self.ask().await {
                Ok(found) if layout.matches(&found.bytes) => Standing::Locked(found.lock),
                Ok(_) => Standing::Outdated,
                Err(ENOENT) => Standing::Fixed,
                Err(error) => return Err(error),
            };
            let mut standing = layout.standing.lock();
            if !matches!(*standing, Standing::Outdated) {
                *standing = found;
            }
            Ok(!matches!(*standing, Standing::Outdated))
        })?
        .await
    }

    async fn ask(&self) -> Result<mdc::LockedLayout> {
        let Source { metadata, fid, .. } = self.source.as_ref().ok_or(EINVAL)?;
        let _alone = self.asking.acquire().await;
        metadata.layout(*fid)?.await
    }

    /// The present layout. The caller has no turn.
    #[inline(never)]
    fn refresh(&self) -> Result<BoxFuture<'_, Result<Arc<Layout>>>> {
        boxed(async move {
            if let Some(layout) = self.last_layout() {
                if self.confirm(&layout).await? {
                    return Ok(layout);
                }
            }
            let _turn = self.cache.turns.take(Turns::ALL).await?;
            // Another may have had the turn first.
            if let Some(layout) = self.last_layout() {
                if self.confirm(&layout).await? {
                    return Ok(layout);
                }
                layout.objects.iter().for_each(Object::retire);
                *self.layout.lock() = None;
            }
            let found = self.ask().await.map_err(|it| if it == ENOENT { ESTALE } else { it })?;
            let targets = &self.source.as_ref().ok_or(EINVAL)?.targets;
            let layout = new_arc(Layout::open(found, targets, &self.cache)?)?;
            *self.layout.lock() = Some(layout.clone());
            Ok(layout)
        })
    }
}
