// SPDX-License-Identifier: GPL-2.0

//! The locks that a client holds on one target, each with a task that lives as long as it does.

use super::lock::{ClientLock, LockUse, Phase};
use crate::{
    wire::{self, Description, LockReply, LockRequest},
    Claim, Extent, Ldlm, ResourceName,
};
use core::future::{pending, Future};
use libcfs::{collections::Map, future::first_of, prelude::*, task::Spawner, time::sleep};
use obdclass::Handle;
use ptlrpc::{
    wire::{Opcode, Segments},
    Import, Request,
};

/// Long enough for an eviction to be dealt with, or for memory to come free.
const PAUSE: Duration = Duration::from_millis(10);

/// Beyond this many locks on a target, the oldest is given back unasked. Below its limits.
const MAX_CACHED: usize = 4000;

/// The layer that caches data under the locks.
pub trait CacheOwner: Send + Sync + 'static {
    /// Writes back and forgets what is cached in `extent`, whose lock is about to be given back.
    fn surrender(&self, resource: ResourceName, extent: Extent) -> impl Future<Output = ()> + Send;
}

#[derive(Default)]
struct Locks {
    by_resource: Map<ResourceName, Vec<Arc<ClientLock>>>,
    /// Those that have not been picked for giving back, by the order of their requests.
    by_age: Map<u64, Arc<ClientLock>>,
    requests: u64,
    is_closed: bool,
}

/// Takes locks on one target, and keeps them until the target wants them back.
pub struct LockCache<O> {
    ldlm: Arc<Ldlm>,
    import: Arc<Import>,
    tasks: Spawner,
    locks: Mutex<Locks>,
    /// The layer that caches data under the locks.
    pub owner: O,
}

impl<O: CacheOwner> LockCache<O> {
    /// A cache without locks, whose tasks run in `tasks`.
    pub fn new(
        ldlm: Arc<Ldlm>,
        import: Arc<Import>,
        tasks: Spawner,
        owner: O,
    ) -> Result<Arc<Self>> {
        new_arc(Self { ldlm, import, tasks, locks: new_mutex!(Locks::default())?, owner })
    }

    /// Waits for a lock that gives `claim`: a cached one if there is any. An eviction meanwhile
    /// has cost the caller nothing, and only makes this ask again.
    pub async fn lock(this: &Arc<Self>, resource: ResourceName, claim: Claim) -> Result<LockUse> {
        loop {
            let using = Self::join_or_request(this, resource, claim)?;
            match this.until_usable(&using.0).await {
                Ok(()) => return Ok(using),
                Err(EIO) if !this.import.admits(using.epoch()) => sleep(PAUSE).await,
                Err(error) => return Err(error),
            }
        }
    }

    /// Voids all locks without a word to the target, which has evicted this client.
    pub fn revoke_all(&self) {
        self.end_all(EIO);
    }

    /// Voids all locks, and takes no more. The disconnect tells the target.
    pub fn close(&self) {
        self.locks.lock().is_closed = true;
        self.end_all(ESHUTDOWN);
    }

    fn end_all(&self, reason: Error) {
        self.locks.lock().by_resource.values().flatten().for_each(|lock| lock.end(reason));
    }

    async fn until_usable(&self, lock: &ClientLock) -> Result {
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

    fn join_or_request(this: &Arc<Self>, resource: ResourceName, claim: Claim) -> Result<LockUse> {
        let mut locks = this.locks.lock();
        if locks.is_closed {
            return Err(ESHUTDOWN);
        }
        let mut cached = locks.by_resource.get(&resource).into_iter().flatten();
        if let Some(using) = cached.find_map(|lock| LockUse::join(lock, claim)) {
            return Ok(using);
        }
        let lock = ClientLock::new(&this.import, resource, claim)?;
        let using = LockUse::join(&lock, claim).ok_or(EINVAL)?;
        if locks.by_resource.get(&resource).is_none() {
            locks.by_resource.insert(resource, Vec::new())?;
        }
        let listed = locks.by_resource.get_mut(&resource).ok_or(ENOENT)?.push(lock.clone());
        locks.requests += 1;
        let age = locks.requests;
        let listed = listed.and_then(|()| locks.by_age.insert(age, lock.clone()));
        if locks.by_age.len() > MAX_CACHED {
            locks.by_age.pop_first().inspect(|(_, oldest)| oldest.block());
        }
        drop(locks);
        let tenure = Tenure { cache: this.clone(), lock, age };
        listed?;
        this.ldlm.client_locks.insert(tenure.lock.handle, tenure.lock.clone())?;
        this.tasks.spawn(tenure.run())?;
        Ok(using)
    }
}

/// Keeps a lock listed, from before its enqueue until after its cancel.
struct Tenure<O> {
    cache: Arc<LockCache<O>>,
    lock: Arc<ClientLock>,
    age: u64,
}

impl<O: CacheOwner> Tenure<O> {
    async fn run(self) {
        // From the blocking AST on, the server's timer runs against whatever is still to be done.
        let hurrying = async {
            self.lock.state.wait_until(|state| state.is_blocked).await;
            let _hurry = self.cache.import.hurry();
            pending().await
        };
        if let Err(error) = first_of(self.hold(), hurrying).await {
            self.lock.end(error);
        }
    }

    async fn hold(&self) -> Result {
        self.enqueue().await?;
        let unused = self.lock.state.wait_for(|state| match state.phase {
            Phase::Gone(reason) => Some(Err(reason)),
            Phase::Granted if state.is_blocked && state.users == 0 => Some(Ok(state.claim.extent)),
            _ => None,
        });
        self.cache.owner.surrender(self.lock.resource, unused.await?).await;
        self.lock.end(ECANCELED);
        while self.cancel().await == Err(ENOMEM) {
            sleep(PAUSE).await;
        }
        Ok(())
    }

    async fn enqueue(&self) -> Result {
        let (import, lock) = (&self.cache.import, &self.lock);
        let claim = lock.state.lock().claim;
        let wanted = Description { resource: lock.resource, claim, is_granted: false };
        let segments =
            Segments::of(&LockRequest::new(0, &wanted, [lock.handle, Handle::default()]))?;
        let request = Request::new(Opcode::LDLM_ENQUEUE, import.spec().channel, segments);
        let outcome = import.call(lock.epoch, &request).await.and_then(|reply| {
            let reply: LockReply = reply.message.field(0)?;
            let description = Description::decode(&reply.description)?;
            lock.hear(reply.flags.get(), &description, Handle(reply.handle.get()))
        });
        // If a completion AST came first, the lock is in use and has to be given back properly.
        outcome.or_else(|error| lock.fail_unless_granted(error))
    }

    async fn cancel(&self) -> Result {
        let server_handle = self.lock.state.lock().server_handle;
        let segments = Segments::of(&LockRequest::cancel(server_handle))?;
        let request = Request::new(Opcode::LDLM_CANCEL, wire::CANCELS, segments);
        self.cache.import.call(self.lock.epoch, &request).await.map(drop)
    }
}

impl<O> Drop for Tenure<O> {
    fn drop(&mut self) {
        let ClientLock { handle, resource, .. } = *self.lock;
        self.lock.end(ECANCELED);
        self.cache.ldlm.client_locks.remove(handle);
        let Locks { by_resource, by_age, .. } = &mut *self.cache.locks.lock();
        by_age.remove(&self.age);
        let Some(locks) = by_resource.get_mut(&resource) else { return };
        locks.retain(|lock| lock.handle != handle);
        if locks.is_empty() {
            by_resource.remove(&resource);
        }
    }
}
