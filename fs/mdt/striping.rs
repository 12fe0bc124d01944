// SPDX-License-Identifier: GPL-2.0

//! The object targets that a metadata target knows, and the layouts that it makes of them.
//!
//! A file's objects are named by its FID, so nothing has to be allocated or asked for.

use crate::{destroyer, tables::OBJECT_TARGETS};
use libcfs::{collections::Map, files::Files, module, param::Spec, prelude::*, task::Scope};
use osc::Clients;
use osd::Transaction;
use ptlrpc::wire::{
    mds::{Fid, Layout, Stripe},
    ost::ObjectId,
};
use tgt::Storage;

/// Lustre's stripes are multiples of this many KiB.
const STRIPE_UNIT: u32 = 64;

libcfs::tunables! {
    /// How new files are laid out.
    struct Defaults {
        /// Their number of objects, if there are so many targets.
        stripe_count = Spec::number(1, 1, Layout::MAX_STRIPES as u32);
        /// KiB that go to one object before the next, rounded up to a multiple of 64.
        stripe_size_kb = Spec::number(1024, 64, 1 << 21);
    }
}

pub(crate) struct Striping {
    storage: Arc<Storage>,
    defaults: Arc<Defaults>,
    /// The indices of the targets, in order. They are stored, so that a restart changes nothing.
    targets: Mutex<Vec<u32>>,
    /// For each target that has a client on this node, the task that destroys objects there.
    destroyers: Mutex<Map<u32, Scope>>,
}

impl Striping {
    pub(crate) fn start(storage: &Arc<Storage>, files: &mut Files) -> Result<Arc<Self>> {
        let stored = storage
            .store
            .scan(OBJECT_TARGETS, b"")
            .map(|record| record?.key[..].try_into().map(u32::from_be_bytes).or(Err(EIO)));
        let this = new_arc(Self {
            storage: storage.clone(),
            defaults: new_arc(Defaults::new())?,
            targets: new_mutex!(stored.try_vec_of_results()?)?,
            destroyers: new_mutex!(Map::new())?,
        })?;
        Defaults::expose(&this.defaults, files)?;
        let (clients, adder, lister) = (module::find::<Clients>()?, this.clone(), this.clone());
        files.command("add_ost", move |text, _| {
            let words = text.split_once(char::is_whitespace);
            let parsed =
                words.and_then(|(index, device)| Some((index.parse::<u16>().ok()?, device)));
            let (index, device) = parsed.ok_or_else(|| {
                refuse!(EINVAL, "add_ost: {text:?} is refused: expected INDEX OSC-DEVICE")
            })?;
            adder.add(index.into(), clients.find(device.trim_start())?)
        })?;
        files.show("numobd", move |out| writeln!(out, "{}", lister.targets.lock().len()))?;
        Ok(this)
    }

    fn add(&self, index: u32, client: osc::Client) -> Result {
        let mut destroyers = self.destroyers.lock();
        // The scope of an earlier client ends first, so that two never work on one list.
        destroyers.remove(&index);
        let (tasks, storage) = (Scope::new()?, self.storage.clone());
        tasks.spawn(destroyer::run(storage, index, client))?;
        destroyers.insert(index, tasks)?;

        let mut targets = self.targets.lock();
        if let Err(place) = targets.binary_search(&index) {
            let mut transaction = Transaction::new();
            transaction.mark_essential();
            transaction.put(OBJECT_TARGETS, &index.to_be_bytes(), b"")?;
            targets.reserve(1)?;
            self.storage.store.apply(transaction)?;
            targets.push(index)?;
            targets[place..].rotate_right(1);
        }
        Ok(())
    }

    pub(crate) fn stop(&self) {
        *self.destroyers.lock() = Map::new();
    }

    /// A layout for `file`, or nothing while there are no targets.
    pub(crate) fn choose(&self, file: Fid) -> Result<Vec<u8>> {
        let (targets, [sequence, object]) = (self.targets.lock(), file.words());
        // Each client's files go round the targets, and different clients start at different ones.
        let Some(first) = sequence.wrapping_add(object).checked_rem(targets.len() as u64) else {
            return Ok(Vec::new());
        };
        let (before, after) = targets.split_at(first as usize);
        let chosen = after.iter().chain(before).take(self.defaults.stripe_count.get() as usize);
        let stripe_size = self.defaults.stripe_size_kb.get().next_multiple_of(STRIPE_UNIT) << 10;
        encode(file, stripe_size, &mut chosen.copied())
    }
}

/// The layout that a replay brings along. Its objects can only be the file's own.
pub(crate) fn restore(file: Fid, replayed: &[u8]) -> Result<Vec<u8>> {
    let Layout { stripe_size, stripes } = Layout::decode(replayed)?;
    if stripes.len() > Layout::MAX_STRIPES {
        return Err(EPROTO);
    }
    encode(file, stripe_size, &mut stripes.iter().map(Stripe::target))
}

fn encode(file: Fid, stripe_size: u32, targets: &mut dyn Iterator<Item = u32>) -> Result<Vec<u8>> {
    let stripes = targets.map(|target| Stripe::new(target, ObjectId(file.words()))).try_vec()?;
    Layout { stripe_size, stripes: &stripes }.encode(file)
}
