// SPDX-License-Identifier: GPL-2.0

//! The objects of one target that are in use or have unwritten data, and what they share.

use crate::{
    contention::Contention,
    file::Attachment,
    grant::Grant,
    object::{pages_of, Contents},
    params::{in_pages, Params},
    quota::Quotas,
    settings::{PreferredChecksum, Tunables},
    uncommitted::Uncommitted,
};
use core::{ops, sync::atomic::AtomicUsize};
use ldlm::{wire::ValueBlock, CacheOwner, Claim, ResourceName};
use libcfs::{
    checksum::Checksum,
    collections::Map,
    future::{boxed, BoxFuture},
    param::Handle,
    prelude::*,
    task::Spawner,
};
use ptlrpc::{wire::ost::ObjectId, Epoch, Import, Reply, Request};

/// The least time between two counts of the clean pages, each of which visits every object.
const RECOUNT_SPACING: Duration = seconds(1);

/// Each object, with the number of its [`Open`]s.
type Listing = Map<ObjectId, (Arc<Monitor<Contents>>, usize)>;

/// Reclaim takes pages without a word, so this is what was counted and what has been added since.
#[derive(Default)]
struct CachedPages {
    at_most: usize,
    counted: Option<Instant>,
}

/// What all objects of one target share.
pub(crate) struct Shared {
    pub(crate) params: Handle<Params>,
    pub(crate) tunables: Arc<Tunables>,
    pub(crate) preferred_checksum: Arc<PreferredChecksum>,
    pub(crate) import: Arc<Import>,
    pub(crate) tasks: Spawner,
    pub(crate) grant: Grant,
    pub(crate) uncommitted: Uncommitted,
    pub(crate) quotas: Quotas,
    pub(crate) contention: Contention,
    cached: Mutex<CachedPages>,
    objects: Mutex<Listing>,
}

impl Shared {
    /// As [`Import::call`].
    #[inline(never)]
    pub(crate) fn call(
        &self,
        epoch: Epoch,
        request: Request,
    ) -> Result<BoxFuture<'_, Result<Reply>>> {
        boxed(async move { self.import.call(epoch, &request).await })
    }

    pub(crate) fn checksum(&self) -> Option<Checksum> {
        self.tunables.checksums.is_on().then(|| self.preferred_checksum.towards(&self.import))?
    }
}

#[derive(Clone)]
pub(crate) struct Cache(pub(crate) Arc<Shared>);

impl Cache {
    /// `clients` counts those of the node.
    pub(crate) fn new(
        import: Arc<Import>,
        tasks: Spawner,
        clients: Arc<AtomicUsize>,
    ) -> Result<Self> {
        new_arc(Shared {
            params: Params::get(),
            tunables: new_arc(Tunables::new())?,
            preferred_checksum: new_arc(PreferredChecksum::new())?,
            grant: Grant::new(import.clone())?,
            import,
            tasks,
            uncommitted: Uncommitted::new(clients)?,
            quotas: Quotas::new()?,
            cached: new_mutex!(CachedPages::default())?,
            objects: new_mutex!(Map::new())?,
            contention: Contention::new()?,
        })
        .map(Self)
    }

    pub(crate) fn import(&self) -> &Import {
        &self.0.import
    }

    /// Whether `pages` more clean pages are within `max_cached_mb`. No page cache may be locked.
    pub(crate) fn admits_clean(&self, pages: usize) -> bool {
        let limit = in_pages(&self.0.params.max_cached_mb);
        let mut cached = self.0.cached.lock();
        let may_recount = cached.counted.is_none_or(|at| now() - at >= RECOUNT_SPACING);
        if cached.at_most + pages > limit && may_recount {
            cached.counted = Some(now());
            drop(cached);
            let counted = self.objects().map(|object| object.attachment().cached_pages()).sum();
            cached = self.0.cached.lock();
            cached.at_most = counted;
        }
        let fits = cached.at_most + pages <= limit;
        cached.at_most += if fits { pages } else { 0 };
        fits
    }

    /// Opens object `id`, which is part of the file of `attachment` from now on.
    pub(crate) fn open(&self, id: ObjectId, attachment: &Arc<Attachment>) -> Result<Open> {
        let mut objects = self.0.objects.lock();
        let is_new = objects.get(&id).is_none();
        if is_new {
            objects.insert(id, (new_arc(new_monitor!(Contents::new(attachment.clone()))?)?, 0))?;
        }
        let object = self.open_listed(&mut objects, id).ok_or(ENOENT)?;
        drop(objects);
        if !is_new {
            object.reattach(attachment.clone());
        }
        Ok(object)
    }

    /// Waits until all that has been written so far has reached the target, or has been lost.
    pub(crate) async fn flush_all(&self) {
        for object in self.objects() {
            object.attachment().file.hand_back();
            object.start_flush();
        }
        for object in self.objects() {
            object.flush().await;
        }
    }

    /// Empties the cache. Data that was not committed is reported as lost.
    pub(crate) fn discard_all(&self) {
        self.objects().for_each(|object| object.discard());
        self.0.uncommitted.clear();
    }

    /// Opens the objects one after another, which needs no memory.
    fn objects(&self) -> impl Iterator<Item = Open> + '_ {
        let mut next = Some(ObjectId([0, 0]));
        core::iter::from_fn(move || {
            let mut objects = self.0.objects.lock();
            let id = objects.first_key_from(&next?)?;
            next = id.successor();
            self.open_listed(&mut objects, id)
        })
    }

    fn behind(&self, resource: ResourceName) -> Option<Open> {
        self.open_listed(&mut self.0.objects.lock(), ObjectId([resource.0[0], resource.0[1]]))
    }

    fn open_listed(&self, objects: &mut Listing, id: ObjectId) -> Option<Open> {
        let (contents, opens) = objects.get_mut(&id)?;
        *opens += 1;
        Some(Open { shared: self.0.clone(), id, contents: contents.clone() })
    }
}

impl CacheOwner for Cache {
    async fn surrender(&self, resource: ResourceName, claim: Claim) {
        if let Some(object) = self.behind(resource).filter(|_| claim.mode.is_write()) {
            object.until_unpinned(pages_of(claim.extent())).await;
            // So that the pages that mappings have made dirty are among those that are flushed.
            object.forget(pages_of(claim.extent()));
            object.flush().await;
        }
        self.forget_clean(resource, claim);
    }

    fn forget_clean(&self, resource: ResourceName, claim: Claim) -> bool {
        self.behind(resource).is_some_and(|object| object.forget(pages_of(claim.extent())))
    }

    fn value_block(&self, resource: ResourceName) -> ValueBlock {
        let unwritten = self.behind(resource).map(|object| object.unwritten()).unwrap_or_default();
        let mut value = ValueBlock::new(unwritten.size, unwritten.sectors);
        (value.mtime, value.ctime) =
            (unwritten.modified.mtime.into(), unwritten.modified.ctime.into());
        value
    }
}

/// Keeps an object listed. The last one to go unlists it if nothing about it is left.
pub(crate) struct Open {
    pub(crate) shared: Arc<Shared>,
    pub(crate) id: ObjectId,
    contents: Arc<Monitor<Contents>>,
}

impl ops::Deref for Open {
    type Target = Monitor<Contents>;

    fn deref(&self) -> &Self::Target {
        &self.contents
    }
}

impl Clone for Open {
    fn clone(&self) -> Self {
        if let Some((_, opens)) = self.shared.objects.lock().get_mut(&self.id) {
            *opens += 1;
        }
        Self { shared: self.shared.clone(), id: self.id, contents: self.contents.clone() }
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        let mut objects = self.shared.objects.lock();
        let Some((contents, opens)) = objects.get_mut(&self.id) else { return };
        *opens -= 1;
        if *opens == 0 && contents.lock().is_settled() {
            objects.remove(&self.id);
        }
    }
}
