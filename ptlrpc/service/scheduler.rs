// SPDX-License-Identifier: GPL-2.0

//! The request scheduler: two first-come, first-served queues, each with handlers of its own.

use super::{delay::DelayPolicy, Incoming};
use libcfs::{
    prelude::*,
    random_u64,
    sync::{Permit, Semaphore},
    time::sleep_until,
};

/// A handler is only a credit: a request that waits for the disk or the network holds no thread.
const DEFAULT_HANDLERS: u32 = 512;

pub(super) struct Scheduler {
    pub(super) regular: Semaphore,
    pub(super) urgent: Semaphore,
    pub(super) delay: Mutex<DelayPolicy>,
}

impl Scheduler {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            regular: Semaphore::new(DEFAULT_HANDLERS)?,
            urgent: Semaphore::new(DEFAULT_HANDLERS)?,
            delay: new_mutex!(DelayPolicy::DEFAULT)?,
        })
    }

    pub(super) async fn regular_turn(&self, request: &Incoming) -> Permit {
        let delay = self.delay.lock().draw(random_u64);
        if let Some(delay) = delay {
            event!("request.delayed opcode={} peer={}", request.opcode(), request.source);
            sleep_until(request.arrived + delay).await;
        }
        self.regular.acquire().await
    }

    pub(super) async fn urgent_turn(&self) -> Permit {
        self.urgent.acquire().await
    }
}

pub(super) fn report_overload(name: &str) {
    warn!("{name}: This server is not able to keep up with request traffic (cpu-bound).");
}
