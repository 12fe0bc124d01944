// SPDX-License-Identifier: GPL-2.0

//! A busy router's sign of life to the neighbours that it keeps waiting.
//!
//! While it waits for a buffer or takes in a long message, a ping from the same neighbour is stuck
//! behind that. Without a word from the router, congestion would look like its death.

use super::OVERDUE;
use crate::{interface::Interface, send::Address, Lnet, Nid};
use libcfs::{collections::Map, prelude::*, time::sleep};

/// For each such neighbour, since when it has waited, and on how many connections.
pub(crate) struct Backlog(Arc<Monitor<Map<Nid, (Instant, u32)>>>);

/// Keeps a neighbour in the backlog.
pub(crate) struct Waiting(Backlog, Nid);

impl Backlog {
    pub(crate) fn new() -> Result<Self> {
        new_arc(new_monitor!(Map::new())?).map(Self)
    }

    /// Without memory the neighbour may suspect us, which is harmless.
    pub(crate) fn add(&self, nid: Nid) -> Option<Waiting> {
        let mut waiting = self.0.lock();
        let (since, count) = waiting.get(&nid).copied().unwrap_or((now(), 0));
        waiting.insert(nid, (since, count + 1)).ok()?;
        waiting.notify();
        Some(Waiting(Self(self.0.clone()), nid))
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        let mut waiting = self.0 .0.lock();
        match waiting.get_mut(&self.1) {
            Some((_, count @ 2..)) => *count -= 1,
            _ => drop(waiting.remove(&self.1)),
        }
    }
}

pub(crate) async fn reassure(interface: Arc<Interface>) {
    let backlog = &interface.backlog.0;
    loop {
        backlog.wait_until(|waiting| !waiting.is_empty()).await;
        sleep(OVERDUE).await;
        let is_due =
            |(&nid, &(since, _)): (&Nid, &(_, _))| (now() - since >= OVERDUE / 2).then_some(nid);
        let due = backlog.lock().iter().filter_map(is_due).try_vec().unwrap_or_default();
        let Ok(description) = interface.lnet.description(true) else { continue };
        for nid in due {
            Lnet::push_one(&interface.lnet, Address::pinned(interface.nid(), nid), &description);
        }
    }
}
