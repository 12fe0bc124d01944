// SPDX-License-Identifier: GPL-2.0

//! The application of the two write workloads.

use crate::{pace::Pace, pattern, plan::Plan};
use libcfs::{payload::PAGE_SIZE, prelude::*, random_u64, task::Spawner};
use osc::{Client, ReadPolicy};
use ptlrpc::wire::ost::ObjectId;

struct Writer {
    client: Client,
    object: ObjectId,
    pages: usize,
    glimpses: bool,
}

pub(crate) fn start(tasks: &Spawner, pace: Pace, client: Client, plan: &Plan<'_>) -> Result {
    // Staying connected is all that an idle client does, and its device sees to that.
    let Some(object) = plan.kind.object(plan.client, plan.sharers).map(ObjectId::numbered) else {
        return Ok(());
    };
    let pages = plan.kib as usize * 1024 / PAGE_SIZE;
    tasks.spawn(Writer { client, object, pages, glimpses: plan.glimpses }.run(pace))
}

impl Writer {
    async fn run(self, mut pace: Pace) {
        while pace.begin().await {
            let outcome = self.operate().await;
            pace.end(outcome).await;
        }
    }

    /// The first read shows whether the cache is coherent, and the last what the target has.
    async fn operate(&self) -> Result {
        let (object, stamp) = (self.object, random_u64() | 1);
        if self.glimpses {
            self.client.size(object).await?;
        }
        self.read(ReadPolicy::ForUpdate).await?;
        let pages = pattern::fill(stamp, self.pages)?;
        event!("write.begin object={object} stamp={stamp:#x}");
        self.client.write(object, 0, &pages).await?;
        event!("write.end");
        let synced = self.client.sync(object).await;
        event!("sync.end status={}", synced.map_or_else(Error::status, |()| 0));
        synced?;
        self.read(ReadPolicy::Direct).await
    }

    async fn read(&self, policy: ReadPolicy) -> Result {
        event!("read.begin object={}", self.object);
        let pages = self.client.read(self.object, 0, self.pages, policy).await?;
        let (stamp, is_intact) = pattern::recognise(&pages, self.pages);
        event!("read.end stamp={stamp:#x} intact={}", u8::from(is_intact));
        Ok(())
    }
}
