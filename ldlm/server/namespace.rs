// SPDX-License-Identifier: GPL-2.0

//! The locks of one target.

use super::{
    callback,
    holder::{Holder, Holdings, Phase, ServerLock},
    resource::{Notice, Resource},
};
use crate::{
    wire::{self, Description, LockReply, LockRequest},
    Extent, Ldlm, ResourceName,
};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use libcfs::{collections::Map, files::Files, prelude::*, task::Scope, time::sleep};
use obdclass::{Handle, Uuid};
use ptlrpc::{wire::Segments, Export, Incoming, Response};

/// Resources are spread over this many locks, so that unrelated requests rarely meet.
const SHARDS: usize = 32;
const MAX_LOCKS_PER_CLIENT: usize = 1 << 18;
/// The locks of a resource are searched one by one, under a lock that others share.
const MAX_LOCKS_PER_CLIENT_AND_RESOURCE: usize = 4096;
const PAUSE_WITHOUT_MEMORY: Duration = Duration::from_millis(100);

type Shard = Mutex<Map<ResourceName, Resource<Arc<ServerLock>>>>;

/// The locks that one target grants.
pub struct Namespace {
    ldlm: Arc<Ldlm>,
    target: Uuid,
    shards: Vec<Shard>,
    /// By the handle of their export. A client that takes no lock has none.
    holders: Mutex<Map<Handle, Arc<Holder>>>,
    lock_count: AtomicUsize,
    /// Callback timers that have run out.
    pub(super) timeouts: AtomicUsize,
    /// Some lock lacks its task, for want of memory.
    needs_sweep: Monitor<bool>,
    files: Mutex<Option<Files>>,
    tasks: Scope,
}

impl Namespace {
    /// Grants locks for `target` until [`Self::stop`], which the owner must call.
    pub fn start(ldlm: &Arc<Ldlm>, target: Uuid) -> Result<Arc<Self>> {
        let this = new_arc(Self {
            ldlm: ldlm.clone(),
            target,
            shards: (0..SHARDS).map(|_| new_mutex!(Map::new())).try_vec_of_results()?,
            holders: new_mutex!(Map::new())?,
            lock_count: AtomicUsize::new(0),
            timeouts: AtomicUsize::new(0),
            needs_sweep: new_monitor!(false)?,
            files: new_mutex!(None)?,
            tasks: Scope::new()?,
        })?;
        let mut files = Files::new(ldlm.directory.child(&text!("filter-{target}")?)?);
        let (first, second) = (this.clone(), this.clone());
        files.show("lock_count", move |out| writeln!(out, "{}", first.lock_count.load(Relaxed)))?;
        files
            .show("lock_timeouts", move |out| writeln!(out, "{}", second.timeouts.load(Relaxed)))?;
        this.tasks.spawn(Self::sweep(this.clone()))?;
        let listed = ldlm.namespaces.lock().insert(target, this.clone());
        listed.inspect_err(|_| this.tasks.cancel())?;
        *this.files.lock() = Some(files);
        Ok(this)
    }

    /// Ends the namespace. Its target has dropped all clients, and with them their locks.
    pub fn stop(&self) {
        self.ldlm.namespaces.lock().remove(&self.target);
        self.tasks.cancel();
        *self.files.lock() = None;
        let resources: usize = self.shards.iter().map(|shard| shard.lock().len()).sum();
        event!("left locks={} resources={resources}", self.lock_count.load(Relaxed));
    }

    /// Serves an enqueue. The reply goes out at once, whether the lock is granted or has to wait.
    pub fn enqueue(this: &Arc<Self>, incoming: &Incoming) -> Result<Response> {
        let (export, request) = (incoming.export()?, incoming.message.field::<LockRequest>(0)?);
        let (wanted, flags) = (Description::decode(&request.description)?, request.flags.get());
        if flags & wire::HAS_INTENT != 0 {
            return Err(EOPNOTSUPP);
        }
        // Lustre's clients add cancels to the list, behind their handle for the new lock.
        Self::cancel_listed(this, export, LockRequest::listed_handles(&incoming.message)?.skip(1));

        let (holder, [client_handle, _]) = (this.holder(export)?, request.handles());
        let mut holdings = holder.holdings.lock();
        let earlier = holdings.by_client_handle.get(&client_handle);
        let lock = match earlier.and_then(|handle| holdings.locks.get(handle)) {
            Some(lock) => lock.clone(),
            None => {
                let lock = ServerLock::new(&holder, client_handle, &wanted)?;
                let added = Self::add(this, &mut holdings, &lock, flags & wire::NO_WAIT != 0);
                added.inspect_err(|_| drop(holdings.forget(lock.handle)))?;
                lock
            }
        };
        let (flags, description) = lock.describe(&lock.state.lock());
        let reply = LockReply::new(flags, &description, lock.handle);
        // The second segment is for a value block.
        Ok(Response::new(Segments::of(&reply)?.and(b"")?))
    }

    /// Extends the callback timers of the locks under which `export` is reading or writing.
    pub fn note_io(&self, export: &Export, resource: ResourceName, extent: Extent) {
        let shard = self.shard(resource).lock();
        for (lock, claim) in shard.get(&resource).into_iter().flat_map(Resource::locks) {
            if lock.holder.export.handle() == export.handle() && claim.extent.overlaps(extent) {
                lock.state.lock().timer.iter_mut().for_each(|timer| timer.note_io(now()));
            }
        }
    }

    /// Releases all that `export` holds or waits for.
    pub fn client_gone(this: &Arc<Self>, export: &Export) {
        let Some(holder) = this.holders.lock().remove(&export.handle()) else { return };
        let mut holdings = holder.holdings.lock();
        holdings.is_gone = true;
        holdings.by_client_handle = Map::new();
        while let Some((_, lock)) = holdings.locks.pop_first() {
            Self::release(this, &lock);
        }
    }

    /// Cancels those of `handles` that `export` holds. The others have been cancelled before.
    pub(super) fn cancel_listed(
        this: &Arc<Self>,
        export: &Export,
        handles: impl Iterator<Item = Handle>,
    ) {
        let Some(holder) = this.holders.lock().get(&export.handle()).cloned() else { return };
        let mut holdings = holder.holdings.lock();
        for handle in handles {
            let Some(lock) = holdings.forget(handle) else { continue };
            if let Some(since) = Self::release(this, &lock) {
                holdings.cancel_time.record(now() - since, now(), export.target().rpc().bounds());
            }
        }
    }

    fn shard(&self, resource: ResourceName) -> &Shard {
        &self.shards[resource.0.iter().fold(0, |mixed, word| mixed ^ word) as usize % SHARDS]
    }

    fn holder(&self, export: &Arc<Export>) -> Result<Arc<Holder>> {
        let mut holders = self.holders.lock();
        if let Some(holder) = holders.get(&export.handle()) {
            return Ok(holder.clone());
        }
        // An export that closes after this check is cleaned up after we have released `holders`.
        if export.is_closed() {
            return Err(ENOTCONN);
        }
        let holder = Holder::new(export.clone())?;
        holders.insert(export.handle(), holder.clone())?;
        Ok(holder)
    }

    fn add(
        this: &Arc<Self>,
        holdings: &mut Holdings,
        lock: &Arc<ServerLock>,
        no_wait: bool,
    ) -> Result {
        if holdings.is_gone {
            return Err(ENOTCONN);
        }
        if holdings.locks.len() >= MAX_LOCKS_PER_CLIENT {
            return Err(ENOLCK);
        }
        holdings.locks.insert(lock.handle, lock.clone())?;
        holdings.by_client_handle.insert(lock.client_handle, lock.handle)?;

        let claim = lock.state.lock().claim;
        let mut shard = this.shard(lock.resource).lock();
        if shard.get(&lock.resource).is_none() {
            shard.insert(lock.resource, Resource::new())?;
        }
        let resource = shard.get_mut(&lock.resource).ok_or(ENOENT)?;
        let is_holders =
            |(other, _): &(&Arc<ServerLock>, _)| core::ptr::eq(&*other.holder, &*lock.holder);
        if resource.locks().filter(is_holders).count() >= MAX_LOCKS_PER_CLIENT_AND_RESOURCE {
            return Err(ENOLCK);
        }
        if no_wait && resource.would_wait(claim) {
            return Err(EAGAIN);
        }
        let added =
            resource.add(lock.clone(), claim, |lock, notice| Self::tell(this, lock, notice));
        if resource.is_empty() {
            shard.remove(&lock.resource);
        }
        added?;
        this.lock_count.fetch_add(1, Relaxed);
        let mut state = lock.state.lock();
        if state.phase == Phase::New {
            state.phase = Phase::Waiting;
        }
        Ok(())
    }

    /// Takes `lock` off its resource. Returns since when it had been wanted back, if it was.
    fn release(this: &Arc<Self>, lock: &ServerLock) -> Option<Instant> {
        let mut shard = this.shard(lock.resource).lock();
        let wanted = lock.state.update(|state| {
            state.phase = Phase::Cancelled;
            state.wanted
        });
        let resource = shard.get_mut(&lock.resource)?;
        let is_it = |other: &Arc<ServerLock>| core::ptr::eq(&**other, lock);
        resource.remove(is_it, |lock, notice| Self::tell(this, lock, notice));
        if resource.is_empty() {
            shard.remove(&lock.resource);
        }
        this.lock_count.fetch_sub(1, Relaxed);
        wanted.map(|(_, since)| since)
    }

    fn tell(this: &Arc<Self>, lock: &Arc<ServerLock>, notice: Notice) {
        lock.state.update(|state| match notice {
            Notice::Granted(claim) if state.phase == Phase::New => {
                (state.phase, state.claim) = (Phase::Granted, claim);
            }
            Notice::Granted(claim) => (state.phase, state.claim) = (Phase::Completing, claim),
            Notice::Blocking(wanted) => state.wanted = Some((wanted, now())),
        });
        Self::attend(this, lock);
    }

    /// Starts the task that sends the lock's ASTs, if it needs one.
    fn attend(this: &Arc<Self>, lock: &Arc<ServerLock>) {
        let mut state = lock.state.lock();
        if state.needs_task() && !state.has_task {
            match this.tasks.spawn(callback::run(this.clone(), lock.clone())) {
                Ok(()) => state.has_task = true,
                Err(_) => this.needs_sweep.update(|needed| *needed = true),
            }
        }
    }

    async fn sweep(this: Arc<Self>) {
        loop {
            this.needs_sweep.wait_for(|needed| core::mem::take(needed).then_some(())).await;
            sleep(PAUSE_WITHOUT_MEMORY).await;
            for shard in &this.shards {
                let shard = shard.lock();
                shard
                    .values()
                    .flat_map(Resource::locks)
                    .for_each(|(lock, _)| Self::attend(&this, lock));
            }
        }
    }
}

impl Holdings {
    fn forget(&mut self, handle: Handle) -> Option<Arc<ServerLock>> {
        let lock = self.locks.remove(&handle)?;
        self.by_client_handle.remove(&lock.client_handle);
        Some(lock)
    }
}
