// SPDX-License-Identifier: GPL-2.0

//! The object targets that a metadata target knows, and the layouts that it makes of them.
//!
//! A file's objects are named after its FID, so nothing has to be allocated or asked for.

use crate::{destroyer, tables::OBJECT_TARGETS};
use libcfs::{collections::Map, files::Files, module, param::Spec, prelude::*, task::Scope};
use osc::Clients;
use osd::Transaction;
use ptlrpc::wire::{
    mds::{Fid, Layout, LayoutWish, Stripe},
    ost::ObjectId,
};
use tgt::Storage;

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
    pub(crate) fn choose(&self, file: Fid, wish: LayoutWish) -> Result<Vec<u8>> {
        let (targets, [sequence, object]) = (self.targets.lock(), file.words());
        // Each client's files go round the targets, and different clients start at different ones.
        let Some(next) = sequence.wrapping_add(object).checked_rem(targets.len() as u64) else {
            return Ok(Vec::new());
        };
        let wanted = wish.first_target.map(|index| targets.binary_search(&index.into()));
        let (before, after) =
            targets.split_at(wanted.unwrap_or(Ok(next as usize)).or(Err(EINVAL))?);
        let count =
            wish.stripe_count.map_or(self.defaults.stripe_count.get() as usize, usize::from);
        let chosen = after.iter().chain(before).take(count.min(Layout::MAX_STRIPES)).enumerate();
        let stripes =
            chosen.map(|(place, &target)| Stripe::new(target, object_of(file, place))).try_vec()?;
        let usual = self.defaults.stripe_size_kb.get() << 10;
        let stripe_size =
            wish.stripe_size.unwrap_or(usual.next_multiple_of(LayoutWish::STRIPE_UNIT));
        Layout { stripe_size, stripes: &stripes }.encode(file)
    }
}

/// The object at `place` in the layout of `file`. Lustre's clients keep files and objects in one table,
/// by their FIDs, so each has its own. No client's sequence reaches the bits that tell them apart.
fn object_of(file: Fid, place: usize) -> ObjectId {
    let [sequence, object] = file.words();
    ObjectId([sequence | ((place as u64 + 1) << 48), object])
}

/// The layout that a replay brings along. Its objects can only be the file's own.
pub(crate) fn restore(file: Fid, replayed: &[u8]) -> Result<Vec<u8>> {
    let layout = Layout::decode(replayed)?;
    // Older stores have objects with the very FID of their file.
    let is_own = |(place, stripe): (usize, &Stripe)| {
        [object_of(file, place), ObjectId(file.words())].contains(&stripe.object())
    };
    if layout.stripes.len() > Layout::MAX_STRIPES || !layout.stripes.iter().enumerate().all(is_own)
    {
        return Err(EPROTO);
    }
    let stripes =
        layout.stripes.iter().map(|it| Stripe::new(it.target(), it.object())).try_vec()?;
    Layout { stripes: &stripes, ..layout }.encode(file)
}
