// SPDX-License-Identifier: GPL-2.0

//! The locks that a client holds on one target.

use super::{
    cancels::Cancels,
    file_locks::FileLocks,
    lock::{ClientLock, Home, LockUse, Phase, ServerName, ValueSource},
    tenure::Tenure,
};
use crate::{
    wire::{self, LockRequest, ValueBlock},
    Claim, Ldlm, ResourceName,
};
use core::future::Future;
use libcfs::{
    collections::{List, Map, Position},
    files::Files,
    prelude::*,
    task::Spawner,
    time::sleep,
};
use obdclass::Handle;
use ptlrpc::{adaptive::Estimate, Import};

/// Long enough for an eviction to be dealt with, or for memory to come free.
pub(super) const PAUSE: Duration = Duration::from_millis(10);

const DEFAULT_LRU_SIZE: usize = 4000;
/// Half of what a target allows a client.
const MAX_LRU_SIZE: usize = 1 << 17;

/// The layer that caches things under the locks.
pub trait CacheOwner: Send + Sync + 'static {
    /// Writes back and forgets what is cached under `claim`, which is about to be given back.
    fn surrender(&self, resource: ResourceName, claim: Claim) -> impl Future<Output = ()> + Send;

    /// Forgets what is cached under `claim` and needs no writing back, as it may be out of date.
    /// Returns whether anything is left.
    fn forget_clean(&self, resource: ResourceName, claim: Claim) -> bool;

    /// What the cache adds to the attributes of `resource`, for a glimpse.
    fn value_block(&self, _resource: ResourceName) -> ValueBlock {
        ValueBlock::default()
    }
}

struct Listing {
    lock: Arc<ClientLock>,
    /// Its place in the LRU list, until it is picked for giving back.
    place: Option<Position>,
}

pub(super) struct Locks {
    by_resource: Map<ResourceName, Vec<Listing>>,
    /// The least recently used comes first.
    lru: List<(ResourceName, Handle)>,
    lru_size: usize,
    pub(super) is_closed: bool,
    /// How long locks have been waited for.
    pub(super) wait: Estimate,
}

impl Locks {
    pub(super) fn all(&self) -> impl Iterator<Item = &Arc<ClientLock>> {
        self.by_resource.values().flatten().map(|listing| &listing.lock)
    }

    fn join(&mut self, resource: ResourceName, claim: Claim) -> Option<LockUse> {
        self.by_resource.get(&resource)?.iter().find_map(|listing| {
            let using = LockUse::join(&listing.lock, claim)?;
            listing.place.as_ref().and_then(|place| self.lru.move_to_back(place));
            Some(using)
        })
    }

    pub(super) fn list(&mut self, lock: &Arc<ClientLock>, resource: ResourceName) -> Result {
        if self.is_closed {
            return Err(ESHUTDOWN);
        }
        let listings = self.by_resource.get_or_insert_with(resource, Vec::new)?;
        listings.reserve(1)?;
        let place = Some(self.lru.push_back((resource, lock.handle))?);
        listings.push(Listing { lock: lock.clone(), place })?;
        self.trim(self.lru_size);
        Ok(())
    }

    pub(super) fn unlist(&mut self, handle: Handle, resource: ResourceName) {
        let Some(listings) = self.by_resource.get_mut(&resource) else { return };
        let listing = listings.take_first(|listing| listing.lock.handle == handle);
        listing.and_then(|listing| self.lru.remove(listing.place?));
        if listings.is_empty() {
            self.by_resource.remove(&resource);
        }
    }

    /// Has all but the `count` most recently used given back.
    fn trim(&mut self, count: usize) {
        while self.lru.len() > count && self.dismiss_oldest().is_some() {}
    }

    fn dismiss_oldest(&mut self) -> Option<()> {
        let (resource, handle) = *self.lru.front()?;
        let listings = self.by_resource.get_mut(&resource)?;
        let listing = listings.iter_mut().find(|listing| listing.lock.handle == handle)?;
        listing.lock.dismiss();
        self.lru.remove(listing.place.take()?).map(drop)
    }
}

/// Takes locks on one target, and keeps them until the target wants them back or they grow old.
pub struct LockCache<O> {
    pub(super) ldlm: Arc<Ldlm>,
    pub(super) import: Arc<Import>,
    pub(super) home: Arc<Home>,
    pub(super) tasks: Spawner,
    pub(super) locks: Mutex<Locks>,
    pub(super) cancels: Cancels,
    /// The locks that applications hold on the same target.
    pub file_locks: Arc<FileLocks>,
    /// The layer that caches things under the locks.
    pub owner: O,
}

impl<O: CacheOwner> ValueSource for LockCache<O> {
    fn value_block(&self, resource: ResourceName) -> ValueBlock {
        self.owner.value_block(resource)
    }
}

impl<O: CacheOwner> LockCache<O> {
    /// A cache without locks, whose tasks run in `tasks`.
    pub fn new(
        ldlm: Arc<Ldlm>,
        import: Arc<Import>,
        tasks: Spawner,
        owner: O,
    ) -> Result<Arc<Self>> {
        let locks = new_mutex!(Locks {
            by_resource: Map::new(),
            lru: List::new(),
            lru_size: DEFAULT_LRU_SIZE,
            is_closed: false,
            wait: Estimate::new(0),
        })?;
        let home = new_arc(Home { import: import.clone(), source: new_mutex!((None, 0))? })?;
        let file_locks = FileLocks::new(ldlm.clone(), import.clone(), tasks.clone())?;
        new_arc(Self {
            ldlm,
            import,
            home,
            tasks,
            locks,
            cancels: Cancels::new()?,
            file_locks,
            owner,
        })
    }

    /// Creates its directory in `ldlm/namespaces`.
    pub fn files(this: &Arc<Self>) -> Result<Files> {
        let mut files = Files::new(this.ldlm.directory.child(&this.import.spec().name)?);
        let (counted, reader, writer) = (this.clone(), this.clone(), this.clone());
        files.show("lock_count", move |out| {
            writeln!(out, "{}", counted.locks.lock().all().count())
        })?;
        let show = move |out: &mut Text| writeln!(out, "{}", reader.locks.lock().lru_size);
        files.setting("lru_size", show, move |text| writer.resize(text))?;
        Ok(files)
    }

    fn resize(&self, text: &str) -> Result {
        let mut locks = self.locks.lock();
        let size = match text.parse() {
            _ if text.eq_ignore_ascii_case("clear") => 0,
            Ok(size @ 0..=MAX_LRU_SIZE) => {
                locks.lru_size = if size == 0 { DEFAULT_LRU_SIZE } else { size };
                locks.lru_size
            }
            _ => {
                let usage = "expected `clear`, or 0 to 131072";
                return Err(refuse!(EINVAL, "lru_size: {text:?} is refused: {usage}"));
            }
        };
        locks.trim(size);
        Ok(())
    }

    /// Waits for a lock that gives `claim`: a cached one if there is any. An eviction meanwhile
    /// has cost the caller nothing, and only makes this ask again.
    pub async fn lock(this: &Arc<Self>, resource: ResourceName, claim: Claim) -> Result<LockUse> {
        Self::lock_with(this, resource, claim, 0).await
    }

    /// A lock that gives `claim` and that the client already has or has asked for.
    pub async fn cached(&self, resource: ResourceName, claim: Claim) -> Option<LockUse> {
        let using = self.locks.lock().join(resource, claim)?;
        self.until_usable(&using.0).await.is_ok().then_some(using)
    }

    /// What a granted lock that covers `claim` gives, if one is here to stay for now.
    pub fn granted(&self, resource: ResourceName, claim: Claim) -> Option<Claim> {
        let using = self.locks.lock().join(resource, claim)?;
        using.is_valid().then(|| using.description().1)
    }

    /// Gives back idle read locks on `resource` by putting them on `list`, which goes with a request
    /// that would call them back. If that never arrives, the target's next AST finds them gone.
    pub fn cancel_early(&self, resource: ResourceName, list: &mut LockRequest) {
        // Nothing is cached under a new lock before the owner has forgotten what the old ones had.
        let locks = self.locks.lock();
        let held = locks.by_resource.get(&resource).into_iter().flatten();
        let ended = held.filter_map(|Listing { lock, .. }| {
            lock.state.update(|state| {
                let ServerName::Known(name) = state.name else { return None };
                // The cancel of one that is called back must not wait for the request's turn.
                let is_idle =
                    state.phase == Phase::Granted && state.users == 0 && !state.is_leaving;
                (is_idle && !state.claim.mode.is_write()).then(|| {
                    state.name = ServerName::Unknown;
                    lock.end_locked(state, ECANCELED);
                    (name, state.claim)
                })
            })
        });
        for (slot, (name, claim)) in list.handles.iter_mut().zip(ended) {
            self.owner.forget_clean(resource, claim);
            (*slot, list.count) = (name.0.into(), list.count + 1);
        }
    }

    /// Voids all locks without a word to the target, which has evicted this client.
    pub fn revoke_all(&self) {
        self.locks.lock().all().for_each(|lock| lock.end(EIO));
        self.file_locks.end_all(EIO);
    }

    /// Voids all locks, and takes no more. The disconnect tells the target.
    pub fn close(&self) {
        let mut locks = self.locks.lock();
        locks.is_closed = true;
        locks.all().for_each(|lock| lock.end(ESHUTDOWN));
        self.file_locks.end_all(ESHUTDOWN);
    }

    /// As [`Self::lock`], with `flags` in the enqueue if one is needed. With
    /// [`wire::DENY_ON_CONTENTION`], the target answers `EUSERS` if many clients want the resource.
    pub async fn lock_with(
        this: &Arc<Self>,
        resource: ResourceName,
        claim: Claim,
        flags: u32,
    ) -> Result<LockUse> {
        loop {
            let using = Self::join_or_request(this, resource, claim, flags)?;
            match this.until_usable(&using.0).await {
                Ok(()) => return Ok(using),
                Err(EIO) if !this.import.admits(using.epoch()) => sleep(PAUSE).await,
                // The target has restarted and lost the lock.
                Err(EAGAIN) => sleep(PAUSE).await,
                // The request that we had joined could do without.
                Err(EUSERS) if flags & wire::DENY_ON_CONTENTION == 0 => sleep(PAUSE).await,
                Err(error) => return Err(error),
            }
        }
    }

    pub(super) async fn until_usable(&self, lock: &ClientLock) -> Result {
        let granted = lock.state.wait_for(|state| match state.phase {
            Phase::Waiting => None,
            Phase::Granted => Some(Ok(())),
            Phase::Gone(reason) => Some(Err(reason)),
        });
        granted.await?;
        self.import.until_trusted(lock.epoch).await?;
        let state = lock.state.lock();
        if let Phase::Gone(reason) = state.phase {
            return Err(reason);
        }
        event!("lock.used lock={}", lock.handle);
        Ok(())
    }

    fn join_or_request(
        this: &Arc<Self>,
        resource: ResourceName,
        claim: Claim,
        flags: u32,
    ) -> Result<LockUse> {
        let mut locks = this.locks.lock();
        if let Some(using) = locks.join(resource, claim) {
            return Ok(using);
        }
        let using = ClientLock::create(this.home.clone(), resource, claim)?;
        let listed = locks.list(&using.0, resource);
        drop(locks);
        let tenure = Tenure::new(this, &using.0);
        listed.and_then(|()| tenure.start(Some(flags))).map(|()| using)
    }
}
