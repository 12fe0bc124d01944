// SPDX-License-Identifier: GPL-2.0

//! What the fabric manager has said of the fabric and its nodes.

use core::future::Future;
use libcfs::{collections::Map, prelude::*};

/// Twice the largest machine that we know of.
const MAX_DOWN: usize = 1 << 18;

pub(crate) struct Health {
    is_quiesced: Monitor<bool>,
    /// Nodes that are not to be dialled.
    down: Mutex<Map<u32, ()>>,
}

impl Health {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self { is_quiesced: new_monitor!(false)?, down: new_mutex!(Map::new())? })
    }

    pub(crate) fn is_quiesced(&self) -> bool {
        *self.is_quiesced.lock()
    }

    /// Returns whether that is a change.
    pub(crate) fn set_quiesced(&self, quiesced: bool) -> bool {
        self.is_quiesced.update(|current| core::mem::replace(current, quiesced) != quiesced)
    }

    pub(crate) fn until_running(&self) -> impl Future<Output = ()> + '_ {
        self.is_quiesced.wait_until(|&quiesced| !quiesced)
    }

    pub(crate) fn is_down(&self, node: u32) -> bool {
        self.down.lock().get(&node).is_some()
    }

    /// Without room for the note, the node is dialled in vain, which is all that is lost.
    pub(crate) fn mark_down(&self, node: u32) {
        let mut down = self.down.lock();
        if down.len() < MAX_DOWN {
            let _ = down.insert(node, ());
        }
    }

    pub(crate) fn mark_up(&self, node: u32) {
        self.down.lock().remove(&node);
    }

    pub(crate) fn show(&self, out: &mut Text) -> Result {
        let state = if self.is_quiesced() { "quiesced" } else { "running" };
        writeln!(out, "{state} nodes_down={}", self.down.lock().len())
    }
}
