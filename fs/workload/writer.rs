// SPDX-License-Identifier: GPL-2.0

//! The application of the two write workloads.

use crate::{pattern, plan::Plan, Control};
use libcfs::{future::yield_now, prelude::*, random_u64, task::Spawner, time::within};
use osc::{Client, ReadPolicy};
use ptlrpc::wire::ost::ObjectId;

/// Keeps a client that fails at once from doing so flat out.
const PAUSE_AFTER_ERROR: Duration = seconds(1);

struct Writer {
    control: Arc<Monitor<Control>>,
    client: Client,
    object: ObjectId,
    glimpses: bool,
}

pub(crate) fn start(
    tasks: &Spawner,
    control: Arc<Monitor<Control>>,
    client: Client,
    plan: &Plan<'_>,
) -> Result {
    // Staying connected is all that an idle client does, and its device sees to that.
    let Some(object) = plan.kind.object(plan.client, plan.sharers).map(ObjectId::numbered) else {
        return Ok(());
    };
    let stops = control.update(|control| {
        control.running += 1;
        control.stops
    });
    tasks.spawn(Writer { control, client, object, glimpses: plan.glimpses }.run(
        stops,
        plan.delay,
        plan.interval,
    ))
}

impl Writer {
    async fn run(self, stops: u64, delay: Duration, interval: Duration) {
        let mut pause = delay;
        while within(pause, self.control.wait_until(|it| it.stops != stops)).await.is_err() {
            event!("op.begin");
            let outcome = self.operate().await;
            event!("op.end status={}", outcome.map_or_else(Error::status, |()| 0));
            pause = if outcome.is_ok() { interval } else { interval.max(PAUSE_AFTER_ERROR) };
            yield_now().await;
        }
    }

    /// The first read shows whether the cache is coherent, and the last what the target has.
    async fn operate(&self) -> Result {
        let (object, stamp) = (self.object, random_u64() | 1);
        if self.glimpses {
            self.client.size(object).await?;
        }
        self.read(ReadPolicy::ForUpdate).await?;
        let pages = pattern::fill(stamp)?;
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
        let pages = self.client.read(self.object, 0, pattern::PAGES, policy).await?;
        let (stamp, is_intact) = pattern::recognise(&pages);
        event!("read.end stamp={stamp:#x} intact={}", u8::from(is_intact));
        Ok(())
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.control.lock().running -= 1;
    }
}
