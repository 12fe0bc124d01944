// SPDX-License-Identifier: GPL-2.0

//! Works out what a transaction changes, in a layer that nobody else sees yet.

use crate::{
    contents::Contents,
    key::{self, Key},
    layer::{Layer, Value},
    object::{ObjectInfo, Span},
    transaction::{Operation, Transaction},
    BLOCK,
};
use libcfs::{
    payload::{Page, Payload},
    prelude::*,
};

/// A transaction that is ready to be applied.
pub(crate) struct Staged {
    pub(crate) layer: Layer,
    pub(crate) may_use_reserve: bool,
}

/// What `transaction` lays over `contents`, to which nothing else must be applied meanwhile.
pub(crate) fn stage(contents: &Contents, transaction: Transaction) -> Result<Staged> {
    let (mut staging, mut adds) = (Staging { contents, layer: Layer::default() }, false);
    for operation in transaction.operations {
        adds |= staging.adds(&operation)?;
        match operation {
            Operation::Set(key, change) => staging.layer.set(key, change)?,
            Operation::Write { id, offset, data } => staging.write(id, offset, &data)?,
            Operation::Truncate { id, size } => staging.truncate(id, size)?,
            Operation::Destroy { id } => staging.destroy(id)?,
        }
    }
    Ok(Staged { layer: staging.layer, may_use_reserve: transaction.is_essential || !adds })
}

struct Staging<'a> {
    contents: &'a Contents,
    layer: Layer,
}

impl Staging<'_> {
    /// Whether `operation` may leave the store fuller once it is committed.
    fn adds(&self, operation: &Operation) -> Result<bool> {
        Ok(match operation {
            Operation::Set(_, change) => change.is_some(),
            Operation::Write { .. } => true,
            Operation::Truncate { id, .. } => !self.contains(&Key::object(*id))?,
            Operation::Destroy { .. } => false,
        })
    }

    fn write(&mut self, id: u128, offset: u64, data: &Payload) -> Result {
        let (mut info, mut position) = (self.info(id)?, 0);
        for piece in (Span { offset, len: data.len() }).pieces(u64::MAX) {
            let (key, bytes) = (Key::page(id, piece.page), data.slice(position, piece.len));
            let exists = piece.page * BLOCK < info.size && self.contains(&key)?;
            let page = match bytes.as_page() {
                Some(page) => page.clone(),
                None => {
                    // A page that is replaced whole is not read, so a write can mend a damaged one.
                    let old =
                        if exists && piece.len < BLOCK as usize { self.get(&key)? } else { None };
                    let mut page = old.map_or_else(Page::zeroed, Value::into_page)?;
                    bytes.copy_to(&mut page.bytes_mut()?[piece.in_page..][..piece.len]);
                    page
                }
            };
            self.layer.set(key, Some(Value::Page(page)))?;
            position += piece.len;
            info.blocks += u64::from(!exists);
            info.size = info.size.max(offset + position as u64);
        }
        self.layer.set(Key::object(id), Some(info.encode()?))
    }

    fn truncate(&mut self, id: u128, size: u64) -> Result {
        let mut info = self.info(id)?;
        if size < info.size {
            let first = size.div_ceil(BLOCK);
            // Counting holds up all other changes, so it is done on the shorter side.
            info.blocks = match size < info.size / 2 {
                true => self.count_pages(id, 0..first)?,
                false => info.blocks.saturating_sub(self.count_pages(id, first..u64::MAX)?),
            };
            self.layer.cut(id, first)?;
            self.clear_tail(id, size)?;
        }
        self.layer.set(Key::object(id), Some(ObjectInfo { size, ..info }.encode()?))
    }

    fn destroy(&mut self, id: u128) -> Result {
        self.layer.cut(id, 0)?;
        self.layer.set(Key::object(id), None)
    }

    /// The bytes past the end must read as zeros if the object grows again.
    fn clear_tail(&mut self, id: u128, size: u64) -> Result {
        let key = Key::page(id, size / BLOCK);
        let Some(last) = self.get(&key)? else { return Ok(()) };
        let mut page = last.into_page()?;
        page.bytes_mut()?[(size % BLOCK) as usize..].fill(0);
        self.layer.set(key, Some(Value::Page(page)))
    }

    fn count_pages(&self, id: u128, indices: core::ops::Range<u64>) -> Result<u64> {
        let (mut from, mut count) = (Key::page(id, indices.start), 0);
        let is_counted = |(object, index)| object == id && index < indices.end;
        loop {
            let candidates = [self.layer.first_key_from(&from), self.contents.candidate(&from)?];
            let next = candidates.into_iter().flatten().min();
            let Some(key) = next.filter(|key| key::page_of(key).is_some_and(is_counted)) else {
                return Ok(count);
            };
            count += u64::from(self.contains(&key)?);
            from = key.successor()?;
        }
    }

    fn info(&self, id: u128) -> Result<ObjectInfo> {
        Ok(ObjectInfo::decode(self.get(&Key::object(id))?)?.unwrap_or_default())
    }

    fn get(&self, key: &Key) -> Result<Option<Value>> {
        self.layer.get(key).map_or_else(|| self.contents.get(key), Ok)
    }

    fn contains(&self, key: &Key) -> Result<bool> {
        self.layer.get(key).map_or_else(|| self.contents.contains(key), |it| Ok(it.is_some()))
    }
}
