// SPDX-License-Identifier: GPL-2.0

//! The task that sees one lock through, from its enqueue to its cancel.

use super::{
    cache::{CacheOwner, LockCache},
    lock::{ClientLock, LockState, Phase, ServerName},
};
use crate::wire::{Description, LockRequest};
use core::future::pending;
use libcfs::{future::first_of, prelude::*, time::within};
use obdclass::Handle;
use ptlrpc::{
    wire::{Opcode, Segments},
    Request,
};

/// Keeps a lock listed and known to ASTs.
pub(super) struct Tenure<O> {
    cache: Arc<LockCache<O>>,
    lock: Arc<ClientLock>,
}

impl<O: CacheOwner> Tenure<O> {
    pub(super) fn new(cache: &Arc<LockCache<O>>, lock: &Arc<ClientLock>) -> Self {
        let (source, count) = &mut *cache.home.source.lock();
        source.get_or_insert_with(|| cache.clone());
        *count += 1;
        if *count == 1 {
            cache.import.set_has_locks(true);
        }
        Self { cache: cache.clone(), lock: lock.clone() }
    }

    /// Starts the task, which sends an enqueue with `flags` unless the caller sends its own.
    pub(super) fn start(self, flags: Option<u32>) -> Result {
        self.cache.ldlm.client_locks.insert(self.lock.handle, self.lock.clone())?;
        self.cache.tasks.clone().spawn(async move {
            // From the blocking AST on, the server's timer runs against whatever is still to do.
            let hurrying = async {
                self.lock.state.wait_until(|state| state.is_called_back).await;
                let _hurry = self.cache.import.hurry();
                pending().await
            };
            first_of(self.run(flags), hurrying).await;
        })
    }

    async fn run(&self, flags: Option<u32>) {
        if let Some(flags) = flags {
            match self.enqueue(flags).await {
                Ok(()) => self.await_grant().await,
                Err(error) => self.lock.fail_unless_granted(error),
            }
        }
        let unused = self.lock.state.wait_for(|state| match state.phase {
            Phase::Gone(_) => Some(None),
            Phase::Granted if state.is_due() => Some(Some((state.resource, state.claim))),
            _ => None,
        });
        if let Some((resource, claim)) = unused.await {
            self.cache.owner.surrender(resource, claim).await;
        }
        self.lock.end(ECANCELED);
        if self.cache.locks.lock().is_closed {
            // The disconnect gives all locks back.
            return;
        }
        // Without its present name the server learns from its next AST that the lock is gone.
        let name = self.lock.state.lock().name;
        if let ServerName::Known(name) = name {
            self.cache.cancels.send(&self.cache.import, self.lock.epoch, name).await;
        }
    }

    async fn enqueue(&self, flags: u32) -> Result {
        let (import, lock) = (&self.cache.import, &self.lock);
        let LockState { resource, claim, .. } = *lock.state.lock();
        let wanted = Description { resource, claim, is_granted: false };
        let raw = LockRequest::new(flags, &wanted, [lock.handle, Handle::default()]);
        let request =
            Request::new(Opcode::LDLM_ENQUEUE, import.spec().channel, Segments::of(&raw)?);
        lock.take_reply(&import.call(lock.epoch, &request).await?, false)
    }

    /// Waits for the completion AST. If that is unusually late, checks that the target is there.
    async fn await_grant(&self) {
        let (import, started) = (&self.cache.import, now());
        let rpc = import.rpc();
        loop {
            let usual = seconds(self.cache.locks.lock().wait.get(rpc.bounds()));
            let limit = (usual * 3).max(rpc.params.ldlm_enqueue_min.seconds());
            let settled = self.lock.state.wait_until(|state| state.phase != Phase::Waiting);
            if within(limit, settled).await.is_ok() {
                return self.cache.locks.lock().wait.record(now() - started, now(), rpc.bounds());
            }
            let (name, waited) = (&import.spec().name, (now() - started).as_secs());
            let resource = self.lock.state.lock().resource;
            warn!(
                "{name}: lock timed out (enqueued {waited}s ago), still waiting; res: {resource}"
            );
            import.ask_for_confirmation();
        }
    }
}

impl<O> Drop for Tenure<O> {
    fn drop(&mut self) {
        self.lock.end(ECANCELED);
        self.cache.ldlm.client_locks.remove(self.lock.handle);
        let mut locks = self.cache.locks.lock();
        let resource = self.lock.state.lock().resource;
        locks.unlist(self.lock.handle, resource);
        drop(locks);
        let (source, count) = &mut *self.cache.home.source.lock();
        *count -= 1;
        if *count == 0 {
            *source = None;
            self.cache.import.set_has_locks(false);
        }
    }
}
