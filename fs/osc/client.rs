// SPDX-License-Identifier: GPL-2.0

//! What concerns a target as a whole.

use crate::{cache::Cache, transfer::Remote};
use ldlm::LockCache;
use libcfs::{future::join_all, prelude::*};
use ptlrpc::{
    wire::{
        mds::query::Statfs,
        ost::{self, ObjectId},
        Opcode, Segments,
    },
    Import, Request,
};

/// A node's access to one object target. A clone shares it.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<LockCache<Cache>>);

impl Client {
    /// Writes all objects back, and waits until the target has committed that.
    pub async fn sync_all(&self) -> Result {
        self.0.owner.flush_all().await;
        self.0.owner.0.commit_all().await
    }

    /// How full the target is.
    pub async fn statfs(&self) -> Result<Statfs> {
        let request = Request::new(Opcode::OST_STATFS, ost::REQUESTS, Segments::default());
        self.import().call_in_any_epoch(&request).await?.message.field(0)
    }

    /// Makes an empty object. A write or a truncate does so too if there is none.
    pub async fn create(&self, object: ObjectId) -> Result {
        Remote::new(&self.0.owner.0, self.import().epoch(), object).change(Opcode::OST_CREATE).await
    }

    /// Removes those of `objects` that exist, and waits until that is durable.
    pub async fn destroy(&self, objects: &[ObjectId]) -> Result {
        let (epoch, Some(&last)) = (self.import().epoch(), objects.last()) else { return Ok(()) };
        let remote = |object| Remote::new(&self.0.owner.0, epoch, object);
        let destroys = objects.iter().map(|&object| remote(object).change(Opcode::OST_DESTROY));
        let outcomes = join_all(destroys)?.await;
        // Lustre minds if an object is gone already.
        outcomes.into_iter().filter(|outcome| *outcome != Err(ENOENT)).collect::<Result>()?;
        remote(last).sync().await
    }

    /// Its connection.
    pub fn import(&self) -> &Import {
        self.0.owner.import()
    }
}
