// SPDX-License-Identifier: GPL-2.0

//! The application of the two write workloads.

use crate::{pace::Pace, pattern, plan::Plan, ObjectFiles, OpenFile};
use libcfs::{prelude::*, random_u64, task::Spawner};
use lov::Stripe;
use osc::{Caching, Client};
use ptlrpc::wire::ost::ObjectId;

struct Writer {
    file: OpenFile,
    object: ObjectId,
    len: usize,
    glimpses: bool,
}

pub(crate) fn start(
    tasks: &Spawner,
    files: &ObjectFiles,
    pace: Pace,
    client: Client,
    plan: &Plan<'_>,
) -> Result {
    // Staying connected is all that an idle client does, and its device sees to that.
    let Some(object) = plan.kind.object(plan.client, plan.sharers).map(ObjectId::numbered) else {
        return Ok(());
    };
    let file = files.open(&[Stripe { client, object }], 1)?;
    let len = plan.kib as usize * 1024;
    tasks.spawn(Writer { file, object, len, glimpses: plan.glimpses }.run(pace))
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
            self.file.data.usage().await?;
        }
        self.read(Caching::Buffered).await?;
        let data = pattern::fill(stamp, self.len)?;
        event!("write.begin object={object} stamp={stamp:#x}");
        self.file.write(0, data, Caching::Buffered).await?;
        event!("write.end");
        let synced = self.file.sync().await;
        event!("sync.end status={}", synced.map_or_else(Error::status, |()| 0));
        synced?;
        self.read(Caching::Direct).await
    }

    async fn read(&self, caching: Caching) -> Result {
        event!("read.begin object={}", self.object);
        let data = self.file.read(0..self.len as u64, caching).await?;
        let (stamp, is_intact) = pattern::recognise(&data, self.len);
        event!("read.end stamp={stamp:#x} intact={}", u8::from(is_intact));
        Ok(())
    }
}
