// SPDX-License-Identifier: GPL-2.0

//! The objects of one target that have something in the cache.

use crate::{
    object::{Contents, Object},
    params::{in_pages, Params},
};
use core::{
    ops,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};
use ldlm::{CacheOwner, Extent, ResourceName};
use libcfs::{collections::Map, param::Handle, payload::PAGE_SIZE, prelude::*, task::Spawner};
use ptlrpc::{wire::ost::ObjectId, Import};

/// Each object, with the number of its [`Open`]s.
type Listing = Map<ObjectId, (Arc<Monitor<Contents>>, usize)>;

/// What all objects of one target share.
pub(crate) struct Shared {
    pub(crate) params: Handle<Params>,
    pub(crate) import: Arc<Import>,
    pub(crate) tasks: Spawner,
    pub(crate) cached_pages: AtomicUsize,
    pub(crate) dirty_pages: AtomicUsize,
    /// Locked before an object's contents.
    objects: Mutex<Listing>,
}

impl Shared {
    pub(crate) fn has_room_for(&self, pages: usize) -> bool {
        self.cached_pages.load(Relaxed) + pages <= in_pages(&self.params.max_cached_mb)
    }
}

#[derive(Clone)]
pub(crate) struct Cache(Arc<Shared>);

impl Cache {
    pub(crate) fn new(import: Arc<Import>, tasks: Spawner) -> Result<Self> {
        let (params, objects) = (Params::get(), new_mutex!(Map::new())?);
        let (cached_pages, dirty_pages) = (0.into(), 0.into());
        new_arc(Shared { params, import, tasks, cached_pages, dirty_pages, objects }).map(Self)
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

    fn open_listed(&self, objects: &mut Listing, id: ObjectId) -> Option<Object> {
        let (contents, opens) = objects.get_mut(&id)?;
        *opens += 1;
        Some(Object(Open { shared: self.0.clone(), id, contents: contents.clone() }))
    }
}

impl CacheOwner for Cache {
    async fn surrender(&self, resource: ResourceName, extent: Extent) {
        let id = ObjectId([resource.0[0], resource.0[1]]);
        let Some(object) = self.open_listed(&mut self.0.objects.lock(), id) else { return };
        object.flush().await;
        object.forget(extent.start / PAGE_SIZE as u64..=extent.end / PAGE_SIZE as u64);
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
