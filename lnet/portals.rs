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
    /// Their sender, by whichever of its NIDs; or any.
    pub peer: Option<Nid>,
}

/// Where a descriptor is filed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Link {
    Matching { portal: u32, match_bits: Option<u64> },
    Bound { cookie: u64 },
}

#[derive(Clone)]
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
}

impl Lnet {
    fn mailbox_for(&self, link: Link, source: Nid) -> Option<Arc<Mailbox>> {
        let Entry { peer, mailbox } = self.portals.table.lock().entries.get(&link)?.clone();
        peer.is_none_or(|peer| self.is_same_peer(peer, source)).then_some(mailbox)
    }

    /// An entry for exactly these match bits comes before one for any.
    pub(crate) fn matching(&self, aim: Aim, source: Nid) -> Option<Arc<Mailbox>> {
        let find = |match_bits| {
            self.mailbox_for(Link::Matching { portal: aim.portal, match_bits }, source)
        };
        find(Some(aim.match_bits)).or_else(|| find(None))
    }

    pub(crate) fn bound(&self, handle: Handle, source: Nid) -> Option<Arc<Mailbox>> {
        let is_current = handle.incarnation == self.portals.incarnation;
        is_current.then(|| self.mailbox_for(Link::Bound { cookie: handle.cookie }, source))?
    }

    /// Offers `memory` to the PUTs and GETs that `entry` describes.
    pub fn attach(this: &Arc<Self>, entry: MatchEntry, memory: Memory) -> Result<Descriptor> {
        let link = Link::Matching { portal: entry.portal, match_bits: entry.match_bits };
        let mailbox = Mailbox::new(memory, None)?;
        let mut table = this.portals.table.lock();
        if table.entries.get(&link).is_some() {
            return Err(EEXIST);
        }
        table.entries.insert(link, Entry { peer: entry.peer, mailbox: mailbox.clone() })?;
        Ok(Descriptor { lnet: this.clone(), mailbox, link, way: None })
    }

    /// Offers `mailbox` to the ACK or REPLY from `peer`, or from anybody, that quotes the handle.
    pub(crate) fn bind(
        this: &Arc<Self>,
        peer: Option<Nid>,
        mailbox: Arc<Mailbox>,
    ) -> Result<(Descriptor, Handle)> {
        let mut table = this.portals.table.lock();
        table.last_cookie += 1;
        let (cookie, incarnation) = (table.last_cookie, this.portals.incarnation);
        let link = Link::Bound { cookie };
        table.entries.insert(link, Entry { peer, mailbox: mailbox.clone() })?;
        Ok((
            Descriptor { lnet: this.clone(), mailbox, link, way: None },
            Handle { incarnation, cookie },
        ))
    }
}
