// SPDX-License-Identifier: GPL-2.0

//! The files that are made of given objects. They stay open, as an inode stays in a mount's cache.

use crate::OpenFile;
use libcfs::{prelude::*, task::Spawner};
use lov::Stripe;

/// Beyond this many, the one that was used longest ago is closed.
const MAX_FILES: usize = 64;

struct Entry {
    stripes: Vec<Stripe>,
    pages_per_turn: u32,
    file: OpenFile,
}

/// Those of one node.
pub struct ObjectFiles {
    entries: Mutex<Vec<Entry>>,
    tasks: Spawner,
}

fn is_same(first: &Stripe, second: &Stripe) -> bool {
    first.object == second.object && core::ptr::eq(first.client.import(), second.client.import())
}

impl ObjectFiles {
    pub(crate) fn new(tasks: Spawner) -> Result<Self> {
        Ok(Self { entries: new_mutex!(Vec::new())?, tasks })
    }

    /// The file whose `stripes` get `pages_per_turn` pages each in turn.
    pub fn open(&self, stripes: &[Stripe], pages_per_turn: u32) -> Result<OpenFile> {
        let mut entries = self.entries.lock();
        let known = entries.take_first(|entry| {
            entry.stripes.len() == stripes.len()
                && entry.stripes.iter().zip(stripes).all(|(ours, wanted)| is_same(ours, wanted))
                && (entry.pages_per_turn == pages_per_turn || stripes.len() == 1)
        });
        let entry = match known {
            Some(entry) => entry,
            None => {
                // An object is part of one file at a time.
                let is_wanted = |stripe: &Stripe| stripes.iter().any(|it| is_same(it, stripe));
                entries.retain(|entry| !entry.stripes.iter().any(is_wanted));
                let file = OpenFile::of_objects(stripes, pages_per_turn, self.tasks.clone())?;
                Entry { stripes: Vec::from_slice(stripes)?, pages_per_turn, file }
            }
        };
        if entries.len() >= MAX_FILES {
            entries.take_first(|_| true);
        }
        let file = entry.file.clone();
        entries.push(entry).map(|()| file)
    }
}
