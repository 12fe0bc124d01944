// SPDX-License-Identifier: GPL-2.0

//! A wire that joins just two guests, with no switch to slow their frames down.

use super::{guest::Nic, switch::mac_of};
use anyhow::{ensure, Result};
use std::{cell::RefCell, collections::BTreeSet, thread, time::Duration};
use tempfile::TempDir;

pub(super) struct Cables {
    sockets: TempDir,
    /// The wires that have a guest at one end, whose QEMU listens for the other.
    laid: RefCell<BTreeSet<usize>>,
}

impl Cables {
    pub(super) fn new() -> Result<Self> {
        let sockets = tempfile::Builder::new().prefix("lustre-lab-").tempdir()?;
        Ok(Self { sockets, laid: RefCell::default() })
    }

    /// An end of `wire` for NIC number `index` of `node`.
    pub(super) fn plug(&self, node: usize, index: u8, wire: usize) -> Result<Nic> {
        let socket = self.sockets.path().join(wire.to_string());
        let listens = self.laid.borrow_mut().insert(wire);
        let is_ready = |_| {
            thread::sleep(Duration::from_millis(100));
            socket.exists()
        };
        ensure!(
            listens || (0..100).any(is_ready),
            "the other guest on wire {wire} has not started"
        );
        Ok(Nic { mac: mac_of(node, index), socket, listens })
    }
}
