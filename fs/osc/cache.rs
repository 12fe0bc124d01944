// SPDX-License-Identifier: GPL-2.0

//! The objects of one target that have something in the cache.

use crate::{
    allowance::Allowance,
    object::{Contents, Object},
    params::{in_pages, Params},
};
use core::{
    ops,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};
use ldlm::{wire::ValueBlock, CacheOwner, Claim, ResourceName};
use libcfs::{
    collections::Map,
    future::{boxed, BoxFuture},
    param::Handle,
    payload::PAGE_SIZE,
    prelude::*,
    task::Spawner,
};
use ptlrpc::{wire::ost::ObjectId, Epoch, Import, Reply, Request};

/// The objects that are remembered as contended. For others, the target just says so again.
const MAX_CONTENDED: usize = 64;

/// Each object, with the number of its [`Open`]s.
type Listing = Map<ObjectId, (Arc<Monitor<Contents>>, usize)>;

/// What all objects of one target share.
pub(crate) struct Shared {
    pub(crate) params: Handle<Params>,
    pub(crate) import: Arc<Import>,
    pub(crate) tasks: Spawner,
    /// Then the clean pages are in the page cache, and not here.
    serves_mount: bool,
    pub(crate) allowance: Allowance,
    pub(crate) cached_pages: AtomicUsize,
    pub(crate) dirty_pages: AtomicUsize,
    /// Locked before an object's contents.
    objects: Mutex<Listing>,
    /// The objects for which a lock was denied, and when, earliest first.
    contended: Mutex<Vec<(ObjectId, Instant)>>,
}

impl Shared {
    pub(crate) fn has_room_for(&self, pages: usize) -> bool {
        !self.serves_mount
            && self.cached_pages.load(Relaxed) + pages <= in_pages(&self.params.max_cached_mb)
    }

    /// Whether a small write goes without a bulk transfer, and a short wait for a lock without a
    /// completion AST. A client that no mount has started sends Lustre's messages, for scenarios to drop.
    pub(crate) fn takes_shortcuts(&self) -> bool {
        self.serves_mount && self.import.has_extensions()
    }

    /// As [`Import::call`], or without an `epoch` as [`Import::call_in_any_epoch`].
    #[inline(never)]
    pub(crate) fn call(
        &self,
        epoch: Option<Epoch>,
        request: Request,
    ) -> Result<BoxFuture<'static, Result<Reply>>> {
        let import = self.import.clone();
        boxed(async move {
            match epoch {
                Some(epoch) => import.call(epoch, &request).await,
                None => import.call_in_any_epoch(&request).await,
            }
        })
    }
}

#[derive(Clone)]
pub(crate) struct Cache(pub(crate) Arc<Shared>);

impl Cache {
    pub(crate) fn new(import: Arc<Import>, tasks: Spawner, serves_mount: bool) -> Result<Self> {
        let (params, objects) = (Params::get(), new_mutex!(Map::new())?);
        let (cached_pages, dirty_pages) = (0.into(), 0.into());
        let (contended, allowance) = (new_mutex!(Vec::new())?, Allowance::new()?);
        new_arc(Shared {
            params,
            import,
            tasks,
            serves_mount,
            allowance,
            cached_pages,
            dirty_pages,
            objects,
            contended,
        })
        .map(Self)
    }

    pub(crate) fn takes_callbacks(&self) -> bool {
        self.0.params.callbacks.is_on()
    }

    pub(crate) fn may_do_without_locks(&self) -> bool {
        self.0.params.contention_seconds.is_on()
    }

    pub(crate) fn is_contended(&self, id: ObjectId) -> bool {
        let mut contended = self.0.contended.lock();
        contended.retain(|&(_, since)| now() - since < self.0.params.contention_seconds.seconds());
        contended.iter().any(|&(other, _)| other == id)
    }

    pub(crate) fn note_contention(&self, id: ObjectId) {
        event!("lock.denied target={} object={id}", self.0.import.spec().target.short());
        let mut contended = self.0.contended.lock();
        if contended.len() < MAX_CONTENDED {
            let _ = contended.push((id, now()));
        }
    }

    pub(crate) fn has_room_for(&self, pages: usize) -> bool {
        self.0.has_room_for(pages)
    }

    pub(crate) fn import(&self) -> &Import {
        &self.0.import
    }

    pub(crate) fn dirty_bytes(&self) -> usize {
        self.0.dirty_pages.load(Relaxed) * PAGE_SIZE
    }

    pub(crate) fn is_too_dirty(&self) -> bool {
        self.0.dirty_pages.load(Relaxed) > in_pages(&self.0.params.max_dirty_mb)
    }

    pub(crate) fn open(&self, id: ObjectId) -> Result<Object> {
        let mut objects = self.0.objects.lock();
        if objects.get(&id).is_none() {
            objects.insert(id, (new_arc(new_monitor!(Contents::default())?)?, 0))?;
        }
        self.open_listed(&mut objects, id).ok_or(ENOENT)
    }

    /// Waits until all that has been written so far has reached the target, or has been lost.
    pub(crate) async fn flush_all(&self) {
        for object in self.objects() {
            object.mirror().inspect(|mirror| mirror.write_back());
            object.start_flush();
        }
        for object in self.objects() {
            object.flush().await;
        }
    }

    /// Empties the cache. Data that was not committed is reported as lost.
    pub(crate) fn discard_all(&self) {
        self.objects().for_each(|object| object.discard());
    }

    /// Opens the objects one after another, which needs no memory.
    fn objects(&self) -> impl Iterator<Item = Object> + '_ {
        let mut next = Some(ObjectId([0, 0]));
        core::iter::from_fn(move || {
            let mut objects = self.0.objects.lock();
            let id = objects.first_key_from(&next?)?;
            next = id.successor();
            self.open_listed(&mut objects, id)
        })
    }

    fn behind(&self, resource: ResourceName) -> Option<Object> {
        self.open_listed(&mut self.0.objects.lock(), ObjectId([resource.0[0], resource.0[1]]))
    }

    fn open_listed(&self, objects: &mut Listing, id: ObjectId) -> Option<Object> {
        let (contents, opens) = objects.get_mut(&id)?;
        *opens += 1;
        Some(Object(Open { shared: self.0.clone(), id, contents: contents.clone() }))
    }
}

impl CacheOwner for Cache {
    async fn surrender(&self, resource: ResourceName, claim: Claim) {
        if let Some(object) = self.behind(resource).filter(|_| claim.mode.is_write()) {
            // So that the dirty pages of a mirror are among those that are flushed.
            self.forget_clean(resource, claim);
            object.flush().await;
        }
        self.forget_clean(resource, claim);
    }

    fn forget_clean(&self, resource: ResourceName, claim: Claim) -> bool {
        let [first, last] =
            [claim.extent().start, claim.extent().end].map(|it| it / PAGE_SIZE as u64);
        self.behind(resource).is_some_and(|object| object.forget(first..=last))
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
        if *opens == 0 && contents.lock().is_empty() {
            objects.remove(&self.id);
        }
    }
}
