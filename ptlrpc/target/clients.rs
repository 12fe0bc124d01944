// SPDX-License-Identifier: GPL-2.0

//! The lists of a target's clients.

use super::{ClientRecord, Remembered, TargetObserver};
use crate::Export;
use libcfs::{collections::Map, prelude::*};
use lnet::Nid;
use obdclass::{Handle, Uuid};

pub(super) struct Clients {
    pub(super) connected: Map<Uuid, Arc<Export>>,
    /// Those from before the restart that have not come back.
    pub(super) awaited: Map<Uuid, Remembered>,
    /// Both kinds.
    by_nid: Map<(Nid, Handle), Uuid>,
    /// Those that are gone, until that is committed. It has room for all the others.
    pub(super) departed: Vec<ClientRecord>,

    /// `None` once the target has stopped.
    pub(super) observer: Option<Arc<dyn TargetObserver>>,
}

impl Clients {
    pub(super) fn new(observer: Arc<dyn TargetObserver>, awaited: Vec<Remembered>) -> Result<Self> {
        let mut this = Self {
            connected: Map::new(),
            awaited: Map::new(),
            by_nid: Map::new(),
            departed: Vec::new(),

            observer: Some(observer),
        };
        for client in awaited {
            this.index(&client.record)?;
            this.awaited.insert(client.record.client, client)?;
        }
        Ok(this)
    }

    pub(super) fn len(&self) -> usize {
        self.connected.len() + self.awaited.len()
    }

    pub(super) fn index(&mut self, record: &ClientRecord) -> Result {
        self.departed.reserve(self.len() + 1)?;
        self.by_nid.insert((record.nid, record.export), record.client).map(drop)
    }

    pub(super) fn unindex(&mut self, record: &ClientRecord) {
        self.by_nid.remove(&(record.nid, record.export));
    }

    /// The first client on `nid` whose export is not below `from`.
    pub(super) fn next_on(&self, nid: Nid, from: Handle) -> Option<(Handle, Uuid)> {
        let key = self.by_nid.first_key_from(&(nid, from)).filter(|key| key.0 == nid)?;
        Some((key.1, *self.by_nid.get(&key)?))
    }
}
