// SPDX-License-Identifier: GPL-2.0

//! Changes in memory, which hide what lies beneath them.

use crate::{
    key::{self, Key},
    space::Usage,
    BLOCK_SIZE,
};
use core::ops::{Deref, Range};
use libcfs::{collections::Map, payload::Page, prelude::*};

/// The longest value of a record, in bytes.
pub const MAX_VALUE: usize = 2 * BLOCK_SIZE;

/// What a key maps to. A clone shares the bytes.
#[derive(Clone)]
pub(crate) enum Value {
    Bytes(Arc<Vec<u8>>),
    Page(Page),
}

impl Value {
    pub(crate) fn copy(bytes: &[u8]) -> Result<Self> {
        new_arc(Vec::from_slice(bytes)?).map(Self::Bytes)
    }

    pub(crate) fn into_page(self) -> Result<Page> {
        match self {
            Self::Page(page) => Ok(page),
            Self::Bytes(_) => Err(EIO),
        }
    }
}

impl Deref for Value {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Page(page) => page.bytes(),
        }
    }
}

/// A key's new value, or `None` if it is deleted.
pub(crate) type Change = Option<Value>;

/// A cut that hides no page.
const NO_CUT: u64 = u64::MAX;

#[derive(Default)]
pub(crate) struct Layer {
    changes: Map<Key, Change>,
    /// For an object, the index from which its pages in lower layers are gone. So removing an
    /// object takes the same memory whatever its size.
    cuts: Map<u128, u64>,
    usage: Usage,
}

impl Layer {
    pub(crate) fn usage(&self) -> Usage {
        self.usage
    }

    /// What this layer says about `key`, if anything.
    pub(crate) fn get(&self, key: &Key) -> Option<Change> {
        self.changes.get(key).cloned().or_else(|| self.is_cut(key).then_some(None))
    }

    pub(crate) fn is_cut(&self, key: &[u8]) -> bool {
        key::page_of(key)
            .is_some_and(|(id, index)| self.cuts.get(&id).is_some_and(|first| index >= *first))
    }

    /// The changed keys, in order.
    pub(crate) fn changes(&self) -> impl Iterator<Item = (&Key, &Change)> {
        self.changes.iter()
    }

    /// The keys that [`Self::is_cut`] is true of, in order.
    pub(crate) fn cuts(&self) -> impl Iterator<Item = Range<Key>> + '_ {
        self.cuts.iter().map(|(&id, &first)| Key::page(id, first)..Key::page(id, NO_CUT))
    }

    /// The lowest changed key that is not below `from`.
    pub(crate) fn first_key_from(&self, from: &Key) -> Option<Key> {
        self.changes.first_key_from(from)
    }

    /// Cannot fail if the key has been set before.
    pub(crate) fn set(&mut self, key: Key, change: Change) -> Result {
        let added = Usage::of(&key, &change);
        let old = self.changes.insert(key.clone(), change)?;
        self.usage = self.usage + added - old.map_or(Usage::NONE, |old| Usage::of(&key, &old));
        Ok(())
    }

    /// Deletes the pages of an object from index `first` on.
    pub(crate) fn cut(&mut self, id: u128, first: u64) -> Result {
        self.lower_cut(id, first)?;
        self.forget_pages(id, first, |_| false);
        Ok(())
    }

    /// The usage after absorbing `upper`, or more.
    pub(crate) fn usage_with(&self, upper: &Self) -> Usage {
        let replaced = |(key, _): (&Key, _)| Some(Usage::of(key, self.changes.get(key)?));
        upper.changes.iter().filter_map(replaced).fold(self.usage + upper.usage, |sum, it| sum - it)
    }

    /// Takes over all of `upper`, or none. The bottom layer has nothing to hide, and so keeps no
    /// trace of what is deleted.
    pub(crate) fn absorb(&mut self, upper: &Self, is_bottom: bool) -> Result {
        if !is_bottom {
            upper.cuts.iter().try_for_each(|(id, _)| self.lower_cut(*id, NO_CUT))?;
        }
        self.make_entries_for(upper)?;

        // Every entry exists now, so nothing below allocates.
        for (&id, &first) in upper.cuts.iter() {
            self.forget_pages(id, first, |key| upper.changes.get(key).is_some());
            if !is_bottom {
                self.lower_cut(id, first)?;
            }
        }
        for (key, change) in upper.changes.iter() {
            match change {
                None if is_bottom => self.forget(key),
                _ => self.set(key.clone(), change.clone())?,
            }
        }
        Ok(())
    }

    fn make_entries_for(&mut self, upper: &Self) -> Result {
        let keys = upper.changes.iter().map(|(key, _)| key);
        let missing = keys.filter(|key| self.changes.get(key).is_none()).try_vec()?;
        let outcome = missing.iter().try_for_each(|&key| self.set(key.clone(), None));
        outcome.inspect_err(|_| missing.iter().for_each(|key| self.forget(key)))
    }

    fn lower_cut(&mut self, id: u128, first: u64) -> Result {
        let old = self.cuts.get(&id).copied();
        self.cuts.insert(id, first.min(old.unwrap_or(NO_CUT)))?;
        if old.is_none() {
            self.usage = self.usage + Usage::DELETION;
        }
        Ok(())
    }

    fn forget_pages(&mut self, id: u128, mut first: u64, keep: impl Fn(&Key) -> bool) {
        while let Some(key) = self.first_key_from(&Key::page(id, first)) {
            let Some((_, index)) = key::page_of(&key).filter(|page| page.0 == id) else { return };
            if !keep(&key) {
                self.forget(&key);
            }
            first = index + 1;
        }
    }

    fn forget(&mut self, key: &Key) {
        if let Some(old) = self.changes.remove(key) {
            self.usage = self.usage - Usage::of(key, &old);
        }
    }
}
