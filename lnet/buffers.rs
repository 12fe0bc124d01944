// SPDX-License-Identifier: GPL-2.0

//! How many messages a router holds at once.
//!
//! A pool is a count of credits. Memory is allocated only while a message is passing through.

use crate::{params::Params, MAX_PAYLOAD};
use libcfs::{
    param::Number,
    prelude::*,
    sync::{Permit, Semaphore},
};

const SMALL_PAYLOAD: usize = 4096;

pub(crate) struct Pool {
    pub(crate) max_payload: usize,
    pub(crate) credits: Semaphore,
}

/// The pools, smallest first.
pub(crate) struct RouterBuffers(pub(crate) [Pool; 3]);

impl RouterBuffers {
    pub(crate) fn new(params: &Params) -> Result<Self> {
        // By default Lustre's count, but no more than fits the given fraction of memory.
        let pool = |setting: &Number, max_payload: usize, usual: u64, fraction: u64| {
            let fitting = libcfs::total_memory() / fraction / max_payload.max(1) as u64;
            let count =
                if setting.is_on() { setting.get() } else { fitting.clamp(8, usual) as u32 };
            Semaphore::new(count).map(|credits| Pool { max_payload, credits })
        };
        Ok(Self([
            pool(&params.tiny_router_buffers, 0, 2048, 1)?,
            pool(&params.small_router_buffers, SMALL_PAYLOAD, 16384, 32)?,
            pool(&params.large_router_buffers, MAX_PAYLOAD, 1024, 8)?,
        ]))
    }

    pub(crate) async fn acquire(&self, payload_len: usize) -> Permit {
        let pool = self.0.iter().find(|pool| payload_len <= pool.max_payload);
        pool.unwrap_or(&self.0[2]).credits.acquire().await
    }

    pub(crate) fn in_use(&self) -> u32 {
        self.0.iter().map(|pool| pool.credits.in_use()).sum()
    }
}
