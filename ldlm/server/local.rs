// SPDX-License-Identifier: GPL-2.0

//! Locks that a target takes for itself, while it serves a request.

use super::{lock::ServerLock, Namespace};
use crate::{Claim, ResourceName};
use libcfs::{
    future::{race, Either},
    prelude::*,
};
use ptlrpc::Incoming;

/// A lock that the target holds until this is dropped.
pub struct LocalLock {
    namespace: Arc<Namespace>,
    pub(super) lock: Arc<ServerLock>,
    is_in_journal: bool,
}

impl Namespace {
    /// Waits for a lock on behalf of `request`, which meanwhile occupies no handler and inflates
    /// no estimate. Fails if the client leaves.
    pub async fn lock(
        this: &Arc<Self>,
        request: &Incoming,
        resource: ResourceName,
        claim: Claim,
    ) -> Result<LocalLock> {
        let local = LocalLock::ask(this, resource, claim)?;
        if !local.lock.state.lock().is_granted() {
            let ended = race(local.lock.until_granted(), request.export()?.until_closed());
            if let Either::Second(()) = request.while_parked(ended).await {
                return Err(ENOTCONN);
            }
        }
        // A replay in a recovery does what was done before the locks that clients now have.
        let is_of_the_past = request.is_replay() && request.export()?.absent_from().is_none();
        Ok(if is_of_the_past { local } else { local.held() })
    }

    /// Calls back the locks on `resource` that conflict with `claim`, and waits until they are gone.
    pub async fn call_back(this: &Arc<Self>, resource: ResourceName, claim: Claim) -> Result {
        LocalLock::ask(this, resource, claim)?.lock.until_granted().await;
        Ok(())
    }

    /// Takes a lock that needs no wait, and otherwise disturbs nobody and fails with `EAGAIN`.
    pub fn try_lock(this: &Arc<Self>, resource: ResourceName, claim: Claim) -> Result<LocalLock> {
        let lock = ServerLock::new(resource, claim, None)?;
        let mut shard = this.shard(resource).lock();
        if shard.resources.get(&resource).is_some_and(|resource| resource.would_wait(claim)) {
            return Err(EAGAIN);
        }
        Self::add(this, &mut shard, &lock, false)?;
        Ok(LocalLock { namespace: this.clone(), lock, is_in_journal: false }.held())
    }

    /// As [`Self::lock`], for a client that reads or writes without a lock of its own. While many
    /// do so, the resource stays contended.
    pub async fn lock_instead_of_client(
        this: &Arc<Self>,
        request: &Incoming,
        resource: ResourceName,
        claim: Claim,
    ) -> Result<LocalLock> {
        let export = request.export()?.handle();
        this.shard(resource).lock().contention.note(resource, export, now(), &this.thresholds);
        Self::lock(this, request, resource, claim).await
    }
}

impl LocalLock {
    fn ask(namespace: &Arc<Namespace>, resource: ResourceName, claim: Claim) -> Result<Self> {
        let lock = ServerLock::new(resource, claim, None)?;
        Namespace::add(namespace, &mut namespace.shard(resource).lock(), &lock, false)?;
        Ok(Self { namespace: namespace.clone(), lock, is_in_journal: false })
    }

    fn held(mut self) -> Self {
        let (target, resource, lock) =
            (self.namespace.target.short(), self.lock.resource, self.lock.handle);
        let claim = self.lock.state.lock().claim;
        event!("lock.granted target={target} resource={resource} lock={lock} {claim}");
        event!("lock.used lock={lock}");
        self.is_in_journal = true;
        self
    }
}

impl Drop for LocalLock {
    fn drop(&mut self) {
        if self.is_in_journal {
            event!("lock.released lock={}", self.lock.handle);
        }
        let is_handed_over = self.lock.state.lock().remote.is_some();
        if is_handed_over {
            Namespace::attend(&self.namespace, &self.lock);
        } else {
            Namespace::release(&self.namespace, &self.lock);
        }
    }
}
