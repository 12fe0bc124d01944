// SPDX-License-Identifier: GPL-2.0

//! Who has which file locks on one target, and who waits for one.
//!
//! A lock that had to wait is first only offered: it keeps others out, and becomes its owner's when
//! the client has taken the completion AST. Lustre's clients give a wait up without a word.

use crate::{file_lock::Ranges, FileLock, FileLockKind, ResourceName};
use libcfs::{collections::Map, prelude::*};
use obdclass::Handle;

const MAX_PER_CLIENT: usize = 1 << 14;
/// A longer circle of waiters goes unnoticed, as it does in Linux.
const MAX_CIRCLE: usize = 10;

/// An export, and an owner on that client.
type Owner = (Handle, u64);

/// What a client asks for.
#[derive(Clone, Copy)]
pub(super) struct Wish {
    pub(super) export: Handle,
    pub(super) file: ResourceName,
    pub(super) lock: FileLock,
}

impl Wish {
    fn owner(&self) -> Owner {
        (self.export, self.lock.owner)
    }

    fn key(&self) -> (ResourceName, Owner) {
        (self.file, self.owner())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    Waiting,
    Offered,
    /// Its owner has unlocked the same bytes, and is to hear that the wait is over.
    Withdrawn,
    Gone,
}

pub(super) struct Waiter {
    pub(super) wish: Wish,
    /// The client's name for it, and ours.
    pub(super) handles: [Handle; 2],
    /// Changes only under the table's lock.
    pub(super) fate: Monitor<Fate>,
}

impl Waiter {
    fn is(&self, fate: Fate) -> bool {
        *self.fate.lock() == fate
    }
}

#[derive(Default)]
pub(super) struct FileTable {
    held: Map<(ResourceName, Owner), Ranges>,
    /// In the order of their arrival.
    waiting: Vec<Arc<Waiter>>,
    offered: Vec<Arc<Waiter>>,
    /// These count until their client has heard so, as each keeps a task.
    withdrawn: Vec<Arc<Waiter>>,
    /// The locks and waiters of each export.
    counts: Map<Handle, usize>,
    /// Until then, locks that are yet to be replayed may be in a waiter's way.
    has_recovered: bool,
}

impl FileTable {
    pub(super) fn len(&self) -> usize {
        self.counts.values().sum()
    }

    fn holders(&self, file: ResourceName) -> impl Iterator<Item = (Owner, &Ranges)> {
        let first = self.held.first_key_from(&(file, (Handle(0), 0)));
        let next = |&(file, (export, owner)): &(ResourceName, Owner)| {
            let after = match owner.checked_add(1) {
                Some(owner) => (export, owner),
                None => (Handle(export.0.checked_add(1)?), 0),
            };
            self.held.first_key_from(&(file, after))
        };
        let keys = core::iter::successors(first, next).take_while(move |key| key.0 == file);
        keys.filter_map(|key| Some((key.1, self.held.get(&key)?)))
    }

    /// A lock that is in the way of `wish`, and its owner.
    pub(super) fn obstacle(&self, wish: &Wish) -> Option<(Owner, FileLock)> {
        let offered = self.offered.iter().map(|waiter| &waiter.wish);
        let offered = offered.filter(|it| it.file == wish.file).map(|it| (it.owner(), &it.lock));
        let held = self.holders(wish.file).flat_map(|(owner, ranges)| {
            ranges.within(wish.lock.extent).map(move |lock| (owner, lock))
        });
        let mut all = offered.chain(held).map(|(owner, lock)| (owner, *lock));
        all.find(|(owner, lock)| *owner != wish.owner() && lock.excludes(&wish.lock))
    }

    /// Whether `wish` would wait for somebody who waits for its owner.
    pub(super) fn would_deadlock(&self, wish: &Wish) -> bool {
        let awaited = |wish: &Wish| self.obstacle(wish).map(|(owner, _)| owner);
        let next = |&owner: &Owner| {
            awaited(&self.waiting.iter().find(|waiter| waiter.wish.owner() == owner)?.wish)
        };
        core::iter::successors(awaited(wish), next).take(MAX_CIRCLE).any(|it| it == wish.owner())
    }

    pub(super) fn has(&self, wish: &Wish) -> bool {
        self.held.get(&wish.key()).is_some_and(|ranges| ranges.has(&wish.lock))
    }

    pub(super) fn would_join(&self, wish: &Wish) -> bool {
        self.held.get(&wish.key()).is_some_and(|ranges| ranges.would_join(&wish.lock))
    }

    /// Whether the owner of `wish` has an offer on the same file that is not settled.
    pub(super) fn has_offer_for(&self, wish: &Wish) -> bool {
        self.offered.iter().any(|waiter| waiter.wish.key() == wish.key())
    }

    /// The first waiter of `export` whose handles `match`.
    pub(super) fn find(
        &self,
        export: Handle,
        matches: impl Fn([Handle; 2]) -> bool,
    ) -> Option<Arc<Waiter>> {
        self.counts.get(&export)?;
        let mut all = self.waiting.iter().chain(&self.offered);
        all.find(|waiter| waiter.wish.export == export && matches(waiter.handles)).cloned()
    }

    /// Notes that `export` has `new` entries in place of `old` ones. A decrease cannot fail.
    fn recount(&mut self, export: Handle, old: usize, new: usize) -> Result {
        match self.counts.get(&export).map_or(0, |count| count - old) + new {
            0 => drop(self.counts.remove(&export)),
            count => drop(self.counts.insert(export, count)?),
        }
        Ok(())
    }

    fn check_room(&self, export: Handle) -> Result {
        let count = self.counts.get(&export).copied().unwrap_or(0);
        (count < MAX_PER_CLIENT).then_some(()).ok_or(ENOLCK)
    }

    /// Grants `wish` whatever is in its way, or changes nothing.
    pub(super) fn grant(&mut self, wish: &Wish) -> Result {
        self.replace(wish, true)?;
        if wish.lock.kind == FileLockKind::Unlock {
            // This is how Lustre's clients end a wait on behalf of an NFS client.
            let is_same = |it: &Wish| it.key() == wish.key() && it.lock.extent == wish.lock.extent;
            if let Some(waiter) = self.waiting.take_first(|waiter| is_same(&waiter.wish)) {
                waiter.fate.update(|fate| *fate = Fate::Withdrawn);
                // Room was reserved when it began to wait.
                let _ = self.withdrawn.push(waiter);
            }
        }
        self.make_offers(Some(wish.file));
        Ok(())
    }

    fn replace(&mut self, wish: &Wish, is_limited: bool) -> Result {
        let none = Ranges::default();
        let old = self.held.get(&wish.key()).unwrap_or(&none);
        let new = old.after(&wish.lock)?;
        let (old_len, new_len) = (old.all().len(), new.all().len());
        if is_limited && new_len > old_len {
            self.check_room(wish.export)?;
        }
        self.recount(wish.export, old_len, new_len)?;
        if new_len == 0 {
            self.held.remove(&wish.key());
            return Ok(());
        }
        // This can fail only for an owner that had none.
        let inserted = self.held.insert(wish.key(), new).map(drop);
        inserted.inspect_err(|_| _ = self.recount(wish.export, new_len, 0))
    }

    pub(super) fn enqueue(&mut self, waiter: &Arc<Waiter>) -> Result {
        self.check_room(waiter.wish.export)?;
        self.waiting.reserve(1)?;
        self.offered.reserve(self.waiting.len() + 1)?;
        self.withdrawn.reserve(self.waiting.len() + 1)?;
        self.recount(waiter.wish.export, 0, 1)?;
        self.waiting.push(waiter.clone())
    }

    /// The client has taken an offer, or heard of a withdrawal. This fails only for want of memory.
    pub(super) fn confirm(&mut self, waiter: &Arc<Waiter>) -> Result {
        if waiter.is(Fate::Offered) {
            self.replace(&waiter.wish, false)?;
        }
        self.remove(waiter);
        Ok(())
    }

    /// Ends a wait or an offer, unless that has happened.
    pub(super) fn remove(&mut self, waiter: &Arc<Waiter>) {
        let is_it = |other: &Arc<Waiter>| other.handles == waiter.handles;
        let was_offered = self.offered.take_first(is_it).is_some();
        let others = [&mut self.waiting, &mut self.withdrawn].map(|list| list.take_first(is_it));
        if was_offered || others.iter().any(Option::is_some) {
            waiter.fate.update(|fate| *fate = Fate::Gone);
            let _ = self.recount(waiter.wish.export, 1, 0);
        }
        if was_offered {
            self.make_offers(Some(waiter.wish.file));
        }
    }

    pub(super) fn remove_client(&mut self, export: Handle) {
        if self.counts.remove(&export).is_none() {
            return;
        }
        for list in [&mut self.waiting, &mut self.offered, &mut self.withdrawn] {
            let theirs = list.iter().filter(|waiter| waiter.wish.export == export);
            theirs.for_each(|waiter| waiter.fate.update(|fate| *fate = Fate::Gone));
            list.retain(|waiter| waiter.wish.export != export);
        }
        let mut next = self.held.iter().next().map(|(key, _)| *key);
        while let Some((file, _)) = next {
            let theirs = |key: &(ResourceName, Owner)| (key.0, key.1 .0) == (file, export);
            while let Some(key) = self.held.first_key_from(&(file, (export, 0))).filter(theirs) {
                self.held.remove(&key);
            }
            // The last word of a file's name is 0.
            let [first, second, third, _] = file.0;
            let after = ResourceName([first, second, third, 1]);
            next = self.held.first_key_from(&(after, (Handle(0), 0)));
        }
        self.make_offers(None);
    }

    /// All locks from before a restart are back.
    pub(super) fn resume(&mut self) {
        self.has_recovered = true;
        self.make_offers(None);
    }

    /// To those who wait for `file`, or for any, and have nothing in their way any more.
    fn make_offers(&mut self, file: Option<ResourceName>) {
        let mut index = 0;
        while let Some(waiter) = self.waiting.get(index).filter(|_| self.has_recovered).cloned() {
            let wish = &waiter.wish;
            if file.is_some_and(|file| file != wish.file) || self.obstacle(wish).is_some() {
                index += 1;
                continue;
            }
            self.waiting[index..].rotate_left(1);
            self.waiting.pop();
            waiter.fate.update(|fate| *fate = Fate::Offered);
            // Room was reserved when it began to wait.
            let _ = self.offered.push(waiter);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_withdrawn_waiter_counts_until_its_client_has_heard_or_gone() {
        let world = libcfs::host::World::new(0, &[]);
        world.add_machine(&[]).enter(|| {
            let (export, mut table) = (Handle(1), FileTable::default());
            let wish = |kind| Wish {
                export,
                file: ResourceName([1, 0, 0, 0]),
                lock: FileLock { kind, extent: FileLock::WHOLE_FILE, owner: 1, pid: 1 },
            };
            let waiters = [2, 3].map(|handle| {
                let (handles, fate) = ([Handle(handle); 2], new_monitor!(Fate::Waiting).unwrap());
                let waiter =
                    new_arc(Waiter { wish: wish(FileLockKind::Write), handles, fate }).unwrap();
                table.enqueue(&waiter).unwrap();
                table.grant(&wish(FileLockKind::Unlock)).unwrap();
                waiter
            });
            assert!(table.len() == 2 && waiters.iter().all(|it| it.is(Fate::Withdrawn)));
            table.confirm(&waiters[0]).unwrap();
            assert_eq!(table.len(), 1);
            table.remove_client(export);
            assert!(table.len() == 0 && waiters[1].is(Fate::Gone));
        });
    }
}
