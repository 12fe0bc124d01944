// SPDX-License-Identifier: GPL-2.0

//! How an arriving message finds its descriptor.

use crate::{
    descriptor::{Descriptor, Mailbox, Memory},
    wire::{Aim, Handle},
    Lnet, Nid,
};
use libcfs::{collections::Map, prelude::*};

/// Which PUTs and GETs reach a descriptor.
#[derive(Clone, Copy)]
pub struct MatchEntry {
    /// Their portal.
    pub portal: u32,
    /// Their match bits, or any.
    pub match_bits: Option<u64>,
    /// Their sender, or any.
    pub peer: Option<Nid>,
}

/// Where a descriptor is filed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Link {
    Matching { portal: u32, match_bits: Option<u64> },
    Bound { cookie: u64 },
}

struct Entry {
    peer: Option<Nid>,
    mailbox: Arc<Mailbox>,
}

#[derive(Default)]
struct Table {
    entries: Map<Link, Entry>,
    last_cookie: u64,
}

pub(crate) struct Portals {
    incarnation: u64,
    table: Mutex<Table>,
}

impl Portals {
    pub(crate) fn new(incarnation: u64) -> Result<Self> {
        Ok(Self { incarnation, table: new_mutex!(Table::default())? })
    }

    pub(crate) fn len(&self) -> usize {
        self.table.lock().entries.len()
    }

    pub(crate) fn unlink(&self, link: Link) {
        self.table.lock().entries.remove(&link);
    }

    /// An entry for exactly these match bits comes before one for any.
    pub(crate) fn matching(&self, aim: Aim, source: Nid) -> Option<Arc<Mailbox>> {
        let table = self.table.lock();
        [Some(aim.match_bits), None].into_iter().find_map(|match_bits| {
            let entry = table.entries.get(&Link::Matching { portal: aim.portal, match_bits })?;
            entry.peer.is_none_or(|peer| peer == source).then(|| entry.mailbox.clone())
        })
    }

    pub(crate) fn bound(&self, handle: Handle, source: Nid) -> Option<Arc<Mailbox>> {
        let table = self.table.lock();
        let entry = table.entries.get(&Link::Bound { cookie: handle.cookie })?;
        (handle.incarnation == self.incarnation && entry.peer == Some(source))
            .then(|| entry.mailbox.clone())
    }
}

impl Lnet {
    /// Offers `memory` to the PUTs and GETs that `entry` describes.
    pub fn attach(this: &Arc<Self>, entry: MatchEntry, memory: Memory) -> Result<Descriptor> {
        let link = Link::Matching { portal: entry.portal, match_bits: entry.match_bits };
        let mailbox = Mailbox::new(memory)?;
        let mut table = this.portals.table.lock();
        if table.entries.get(&link).is_some() {
            return Err(EEXIST);
        }
        table.entries.insert(link, Entry { peer: entry.peer, mailbox: mailbox.clone() })?;
        Ok(Descriptor { lnet: this.clone(), mailbox, link, way: None })
    }

    /// Offers `memory` to the ACK or REPLY from `peer` that quotes the handle.
    pub(crate) fn bind(
        this: &Arc<Self>,
        peer: Nid,
        memory: Memory,
    ) -> Result<(Descriptor, Handle)> {
        let mailbox = Mailbox::new(memory)?;
        let mut table = this.portals.table.lock();
        table.last_cookie += 1;
        let (cookie, incarnation) = (table.last_cookie, this.portals.incarnation);
        let link = Link::Bound { cookie };
        table.entries.insert(link, Entry { peer: Some(peer), mailbox: mailbox.clone() })?;
        Ok((
            Descriptor { lnet: this.clone(), mailbox, link, way: None },
            Handle { incarnation, cookie },
        ))
    }
}
