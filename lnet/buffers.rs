// SPDX-License-Identifier: GPL-2.0

//! How many messages a router holds at once.
//!
//! A pool is a count of credits. Memory is allocated only while a message is passing through.

use crate::{params::Params, MAX_PAYLOAD};
use libcfs::{
    prelude::*,
    sync::{Permit, Semaphore},
};

/// The most buffers in one pool.
pub(crate) const MAX_BUFFERS: u32 = 1 << 20;
const SMALL_PAYLOAD: usize = 4096;

pub(crate) struct Pool {
    pub(crate) max_payload: usize,
    pub(crate) credits: Semaphore,
}

/// The pools, smallest first.
pub(crate) struct RouterBuffers(pub(crate) [Pool; 3]);

impl RouterBuffers {
    pub(crate) fn new(params: &Params) -> Result<Self> {
        let pool = |max_payload| Semaphore::new(0).map(|credits| Pool { max_payload, credits });
        let this = Self([pool(0)?, pool(SMALL_PAYLOAD)?, pool(MAX_PAYLOAD)?]);
        this.resize(params);
        Ok(this)
    }

    /// Gives the pools the sizes that `params` ask for.
    pub(crate) fn resize(&self, params: &Params) {
        // By default Lustre's count, but no more than fits the given fraction of memory.
        let defaults = [(2048, 1), (16384, 32), (1024, 8)];
        for (index, (usual, fraction)) in defaults.into_iter().enumerate() {
            let (pool, setting) = (&self.0[index], params.router_buffers()[index]);
            let fitting = libcfs::total_memory() / fraction / pool.max_payload.max(1) as u64;
            let count =
                if setting.is_on() { setting.get() } else { fitting.max(8).min(usual) as u32 };
            pool.credits.set_total(count);
        }
    }

    pub(crate) async fn acquire(&self, payload_len: usize) -> Permit {
        let pool = self.0.iter().find(|pool| payload_len <= pool.max_payload);
        pool.unwrap_or(&self.0[2]).credits.acquire().await
    }

    pub(crate) fn in_use(&self) -> u32 {
        self.0.iter().map(|pool| pool.credits.in_use()).sum()
    }
}
