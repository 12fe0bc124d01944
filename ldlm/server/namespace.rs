// SPDX-License-Identifier: GPL-2.0

//! The locks of one target.

use super::{
    callback,
    contention::{Contention, Thresholds},
    file_table::FileTable,
    holder::Holder,
    lock::{Dispute, Phase, ServerLock},
    resource::{Notice, Resource, Ticket},
};
use crate::{
    wire::{LockRequest, ValueBlock},
    Claim, Extent, Ldlm, Mode, ResourceName,
};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use libcfs::{
    collections::Map,
    files::Files,
    prelude::*,
    task::Scope,
    time::{sleep, PAUSE_WITHOUT_MEMORY},
};
use obdclass::{Handle, Uuid};
use ptlrpc::{Export, Incoming, Reason};

/// Resources are spread over this many locks, so that unrelated requests rarely meet.
const SHARDS: usize = 32;

/// The target, which knows what the resources stand for.
pub trait ResourceOwner: Send + Sync {
    /// The attributes that go with an extent lock on `resource`.
    fn value_block(&self, resource: ResourceName) -> Result<ValueBlock>;

    /// The transno of the latest change to `resource`.
    fn version(&self, resource: ResourceName) -> Result<u64>;
}

#[derive(Default)]
pub(super) struct Shard {
    pub(super) resources: Map<ResourceName, Resource<Arc<ServerLock>>>,
    pub(super) contention: Contention,
    arrivals: u64,
}

/// The locks that one target grants.
pub struct Namespace {
    ldlm: Arc<Ldlm>,
    pub(super) target: Uuid,
    /// Taken at the stop: a cancel may keep the namespace for longer than the owner's module stays.
    owner: Mutex<Option<Arc<dyn ResourceOwner>>>,
    pub(super) thresholds: Arc<Thresholds>,
    shards: Vec<Mutex<Shard>>,
    /// By the handle of their export. A client that takes no lock has none.
    holders: Mutex<Map<Handle, Arc<Holder>>>,
    /// Locks that were waiting before a restart. They join their queues after the granted ones.
    pub(super) deferred: Mutex<Vec<Arc<ServerLock>>>,
    lock_count: AtomicUsize,
    pub(super) file_locks: Monitor<FileTable>,
    /// Callback timers that have run out.
    pub(super) timeouts: AtomicUsize,
    /// Some lock lacks its task, for want of memory.
    needs_sweep: Monitor<bool>,
    files: Mutex<Option<Files>>,
    pub(super) tasks: Scope,
}

impl Namespace {
    /// Grants locks for `target` until [`Self::stop`], which the caller must call. Its directory is
    /// called `kind`-`target`.
    pub fn start(
        ldlm: &Arc<Ldlm>,
        kind: &str,
        target: Uuid,
        owner: Arc<dyn ResourceOwner>,
    ) -> Result<Arc<Self>> {
        let this = new_arc(Self {
            ldlm: ldlm.clone(),
            target,
            owner: new_mutex!(Some(owner))?,
            thresholds: new_arc(Thresholds::new())?,
            shards: (0..SHARDS).map(|_| new_mutex!(Shard::default())).try_vec_of_results()?,
            holders: new_mutex!(Map::new())?,
            deferred: new_mutex!(Vec::new())?,
            lock_count: AtomicUsize::new(0),
            file_locks: new_monitor!(FileTable::default())?,
            timeouts: AtomicUsize::new(0),
            needs_sweep: new_monitor!(false)?,
            files: new_mutex!(None)?,
            tasks: Scope::new()?,
        })?;
        let mut files = Files::new(ldlm.directory.child(&text!("{kind}-{target}")?)?);
        let (first, second) = (this.clone(), this.clone());
        files.show("lock_count", move |out| writeln!(out, "{}", first.lock_count.load(Relaxed)))?;
        files
            .show("lock_timeouts", move |out| writeln!(out, "{}", second.timeouts.load(Relaxed)))?;
        let third = this.clone();
        files.show("file_lock_count", move |out| {
            writeln!(out, "{}", third.file_locks.lock().len())
        })?;
        Thresholds::expose(&this.thresholds, &mut files)?;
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
        *self.owner.lock() = None;
        *self.deferred.lock() = Vec::new();
        let resources: usize = self.shards.iter().map(|shard| shard.lock().resources.len()).sum();
        let locks = self.lock_count.load(Relaxed) + self.file_locks.lock().len();
        event!("left locks={locks} resources={resources}");
    }

    /// Whether `export` has a lock on `extent` that another client waits for. If so, reading or
    /// writing there counts as progress towards giving it back.
    pub fn note_io(&self, export: &Export, resource: ResourceName, extent: Extent) -> bool {
        let (shard, mut is_awaited) = (self.shard(resource).lock(), false);
        let Some(resource) = shard.resources.get(&resource) else { return false };
        resource.visit_blocked(extent, |lock| {
            let mut state = lock.state.lock();
            if state.belongs_to(export.handle()) {
                state.timer().into_iter().for_each(|timer| timer.note_progress(now()));
                is_awaited = true;
            }
        });
        is_awaited
    }

    /// Releases all that the export with this handle holds or waits for.
    pub fn client_gone(this: &Arc<Self>, export: Handle) {
        let Some(holder) = this.holders.lock().remove(&export) else { return };
        this.file_locks.update(|table| table.remove_client(export));
        holder.holdings.lock().close().for_each(|lock| _ = Self::release(this, &lock));
    }

    /// Lets the locks that were waiting before the target's restart wait again.
    pub fn end_recovery(this: &Arc<Self>) {
        this.file_locks.lock().resume();
        let deferred = core::mem::take(&mut *this.deferred.lock());
        for lock in deferred {
            let added = Self::add(this, &mut this.shard(lock.resource).lock(), &lock, true);
            let remote = lock.state.lock().remote.clone();
            if let (Err(_), Some(remote)) = (added, remote) {
                remote.holder.export.evict(Reason::ReplayFailed);
            }
        }
    }

    /// Cancels the locks that `request` gives back on the way, if it has a list in `segment`.
    pub fn cancel_early(this: &Arc<Self>, request: &Incoming, segment: usize) {
        let listed = LockRequest::handles_in(&request.message, segment);
        if let (Ok(export), Ok(handles)) = (request.export(), listed) {
            Self::cancel_listed(this, export, handles);
        }
    }

    /// Cancels those of `handles` that `export` holds. The others have been cancelled before.
    pub(super) fn cancel_listed(
        this: &Arc<Self>,
        export: &Export,
        handles: impl IntoIterator<Item = Handle>,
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

    pub(super) fn owner(&self) -> Result<Arc<dyn ResourceOwner>> {
        self.owner.lock().clone().ok_or(ENOTCONN)
    }

    /// For a lock that is granted, which stands whether or not its object can be read.
    pub(super) fn value_block(&self, resource: ResourceName) -> ValueBlock {
        self.owner().and_then(|owner| owner.value_block(resource)).unwrap_or_default()
    }

    pub(super) fn shard(&self, resource: ResourceName) -> &Mutex<Shard> {
        &self.shards[resource.0.iter().fold(0, |mixed, word| mixed ^ word) as usize % SHARDS]
    }

    pub(super) fn holder(&self, export: &Arc<Export>) -> Result<Arc<Holder>> {
        let mut holders = self.holders.lock();
        if let Some(holder) = holders.get(&export.handle()) {
            return Ok(holder.clone());
        }
        // An export that closes after this check is cleaned up after we have released `holders`.
        // That of another target would never be.
        if export.is_closed() || export.target().uuid() != self.target {
            return Err(ENOTCONN);
        }
        let holder = Holder::new(export.clone())?;
        holders.insert(export.handle(), holder.clone())?;
        Ok(holder)
    }

    /// Puts `lock` on its resource, which is in `shard`.
    pub(super) fn add(
        this: &Arc<Self>,
        shard: &mut Shard,
        lock: &Arc<ServerLock>,
        may_grow: bool,
    ) -> Result {
        shard.arrivals += 1;
        let ticket = match &*lock.state.lock() {
            state if state.phase == Phase::Cancelled => return Ok(()),
            state => Ticket { claim: state.claim, order: shard.arrivals, may_grow },
        };
        let resource = shard.resources.get_or_insert_with(lock.resource, Resource::new)?;
        let added = resource.add(lock.clone(), ticket, |lock, news| Self::tell(this, lock, news));
        if resource.is_empty() {
            shard.resources.remove(&lock.resource);
        }
        added?;
        this.lock_count.fetch_add(1, Relaxed);
        let mut state = lock.state.lock();
        lock.order.store(ticket.order, Relaxed);
        if state.phase == Phase::New && state.remote.is_some() {
            state.phase = Phase::Waiting;
        }
        Ok(())
    }

    /// Takes `lock` off its resource. Returns since when it had been wanted back, if it was.
    pub(super) fn release(this: &Arc<Self>, lock: &ServerLock) -> Option<Instant> {
        let shard = &mut this.shard(lock.resource).lock().resources;
        let (claim, since) = lock.state.update(|state| {
            state.phase = Phase::Cancelled;
            let was_held = state.timer().is_some_and(|timer| timer.was_held());
            (state.claim, state.dispute.as_ref().filter(|_| !was_held).map(|it| it.since))
        });
        let (resource, order) = (shard.get_mut(&lock.resource)?, lock.order.load(Relaxed));
        if resource.remove(claim, order, |lock, notice| Self::tell(this, lock, notice)) {
            this.lock_count.fetch_sub(1, Relaxed);
        }
        if resource.is_empty() {
            shard.remove(&lock.resource);
        }
        since
    }

    fn tell(this: &Arc<Self>, lock: &Arc<ServerLock>, notice: Notice) {
        lock.state.update(|state| match notice {
            Notice::Granted(claim) if state.phase == Phase::New => {
                (state.phase, state.claim) = (Phase::Granted, claim);
            }
            Notice::Granted(claim) => (state.phase, state.claim) = (Phase::Completing, claim),
            // A group ends when its members say so.
            Notice::Blocking(_) if state.claim.mode.is_group() => {}
            Notice::Blocking(_) if state.is_wanted => {}
            Notice::Blocking(wanted) => {
                (state.is_wanted, state.dispute) = (true, Dispute::start(wanted));
            }
        });
        Self::attend(this, lock);
    }

    /// Starts the task that sends the lock's ASTs, if it needs one.
    pub(super) fn attend(this: &Arc<Self>, lock: &Arc<ServerLock>) {
        let mut state = lock.state.lock();
        if state.is_wanted && state.dispute.is_none() {
            // There was no memory to note what wants it, so the holder is told the worst.
            state.dispute = Dispute::start(Claim { mode: Mode::Exclusive, ..state.claim });
            this.needs_sweep.update(|needed| *needed |= state.dispute.is_none());
        }
        if let Some(remote) =
            state.remote.as_ref().filter(|_| state.needs_task() && !state.has_task)
        {
            match this.tasks.spawn(callback::run(this.clone(), lock.clone(), remote.clone())) {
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
                for resource in shard.lock().resources.values() {
                    resource.visit_granted(Extent::ALL, |_| true, |lock| Self::attend(&this, lock));
                }
            }
        }
    }
}
