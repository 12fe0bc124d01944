// SPDX-License-Identifier: GPL-2.0

//! I/O for which the target does the locking: on a contended object, or for a client that takes no
//! callbacks.

use crate::{
    object::Object,
    transfer::{Locker, MAX_PAGES},
    Client, Modified, ReadPolicy,
};
use ldlm::RevocableLock;
use libcfs::{payload::Page, prelude::*};
use ptlrpc::wire::ost::ObjectId;

impl Client {
    /// The target commits each request before it answers.
    pub(crate) async fn write_through(
        &self,
        object: ObjectId,
        first: u64,
        pages: &[Page],
    ) -> Result {
        let remote = self.remote(object, self.import().epoch());
        for (start, some) in (first..).step_by(MAX_PAGES).zip(pages.chunks(MAX_PAGES)) {
            let numbered = (start..).zip(some.iter().cloned()).try_vec()?;
            remote.write(&numbered, u64::MAX, Modified::default(), Locker::Target).await?;
        }
        Ok(())
    }

    pub(crate) async fn read_through(
        &self,
        object: &Object,
        first: u64,
        count: usize,
        policy: ReadPolicy,
    ) -> Result<Vec<Page>> {
        let (import, cache) = (self.import(), &self.0.owner);
        let may_cache = policy != ReadPolicy::Direct && !cache.takes_callbacks();
        let mut lock = None;
        if may_cache && cache.has_room_for(count) && import.agreed().await?.has_extensions() {
            let taken =
                RevocableLock::take(import, object.id().into(), object.revocable_lock()).await?;
            if let Some(pages) = object.revalidate(*lock.insert(taken), first, count)? {
                return Ok(pages);
            }
        }
        loop {
            let epoch = import.epoch();
            match self.remote(object.id(), epoch).read(first, count, Locker::Target).await {
                Err(EIO) if !import.admits(epoch) => import.until_epoch_after(epoch).await?,
                Err(error) => return Err(error),
                Ok(pages) => {
                    lock.iter().try_for_each(|&lock| object.keep_under(lock, first, &pages))?;
                    return Ok(pages);
                }
            }
        }
    }
}
