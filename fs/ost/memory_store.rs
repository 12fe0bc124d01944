// SPDX-License-Identifier: GPL-2.0

//! Objects in memory. They are lost when their target stops.
//!
//! An object comes into being with its first write. The pages that a write arrives in become the
//! object's pages, and a read sends those, so aligned data is never copied.

use crate::params::Params;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use libcfs::{
    collections::Map,
    param::Handle,
    payload::{Buffer, Page, Payload, PAGE_SIZE},
    prelude::*,
};
use ptlrpc::wire::ost::{IoExtent, ObjectId};

const PAGE: u64 = PAGE_SIZE as u64;

#[derive(Default)]
struct Object {
    pages: Map<u64, Page>,
    size: u64,
}

pub(crate) struct MemoryStore {
    params: Handle<Params>,
    objects: Mutex<Map<ObjectId, Arc<Mutex<Object>>>>,
    /// An object counts as a page, so that empty ones cannot fill the memory either.
    used_pages: AtomicUsize,
}

/// The part of a transfer that falls into one page of an object.
#[derive(Clone, Copy)]
struct Piece {
    page: u64,
    in_page: usize,
    in_transfer: usize,
    len: usize,
}

/// The pieces of `extents` that lie before byte `end` of the object.
fn pieces(extents: &[IoExtent], end: u64) -> impl Iterator<Item = Piece> + '_ {
    let spans = extents.iter().flat_map(move |extent| {
        let start = extent.offset.get();
        let end = end.min(start + u64::from(extent.len.get()));
        let pages = (start / PAGE..end.div_ceil(PAGE)).filter(move |_| start < end);
        pages.map(move |page| (start.max(page * PAGE), end.min((page + 1) * PAGE)))
    });
    spans.scan(0, |position, (start, end)| {
        let (in_transfer, len) = (*position, (end - start) as usize);
        *position += len;
        Some(Piece { page: start / PAGE, in_page: (start % PAGE) as usize, in_transfer, len })
    })
}

impl MemoryStore {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self { params: Params::get(), objects: new_mutex!(Map::new())?, used_pages: 0.into() })
    }

    /// The bytes of `extents`, up to the end of the object. Holes read as zeros.
    pub(crate) fn read(&self, id: ObjectId, extents: &[IoExtent]) -> Result<Payload> {
        let Some(object) = self.objects.lock().get(&id).cloned() else {
            return Ok(Payload::default());
        };
        let object = object.lock();
        let pieces = || pieces(extents, object.size);
        if pieces().all(|piece| piece.len == PAGE_SIZE) {
            let page =
                |piece: Piece| object.pages.get(&piece.page).cloned().map_or_else(Page::zeroed, Ok);
            return Payload::from_pages(pieces().map(page).try_vec_of_results()?);
        }
        let mut buffer = Buffer::pages(pieces().map(|piece| piece.len).sum())?;
        for piece in pieces() {
            if let Some(page) = object.pages.get(&piece.page) {
                buffer.write(piece.in_transfer, &page.bytes()[piece.in_page..][..piece.len])?;
            }
        }
        buffer.freeze()
    }

    /// Prepares a write, and hands `commit` the step that makes it, whole or not at all.
    pub(crate) fn write(
        &self,
        id: ObjectId,
        extents: &[IoExtent],
        data: &Payload,
        commit: impl FnOnce(&mut dyn FnMut() -> Result) -> Result,
    ) -> Result {
        let object = self.object(id)?;
        let mut object = object.lock();
        let (mut pages, mut size) = (Vec::<(u64, Page)>::new(), object.size);
        for piece in pieces(extents, u64::MAX) {
            let bytes = data.slice(piece.in_transfer, piece.len);
            size = size.max(piece.page * PAGE + (piece.in_page + piece.len) as u64);
            if let Some(page) = bytes.as_page() {
                pages.push((piece.page, page.clone()))?;
                continue;
            }
            if pages.last().is_none_or(|(index, _)| *index != piece.page) {
                let old = object.pages.get(&piece.page).cloned();
                pages.push((piece.page, old.map_or_else(Page::zeroed, Ok)?))?;
            }
            let (_, page) = pages.last_mut().ok_or(EINVAL)?;
            bytes.copy_to(&mut page.bytes_mut()?[piece.in_page..][..piece.len]);
        }
        commit(&mut || {
            self.install(&mut object, &pages)?;
            object.size = size;
            Ok(())
        })
    }

    /// Adds the new pages first, as only that can fail and can be undone.
    fn install(&self, object: &mut Object, pages: &[(u64, Page)]) -> Result {
        let added =
            pages.iter().filter(|(index, _)| object.pages.get(index).is_none()).try_vec()?;
        self.reserve(added.len())?;
        let mut insert =
            |(index, page): &(u64, Page)| object.pages.insert(*index, page.clone()).map(drop);
        if let Err(error) = added.iter().copied().try_for_each(&mut insert) {
            added.iter().for_each(|(index, _)| drop(object.pages.remove(index)));
            self.used_pages.fetch_sub(added.len(), Relaxed);
            return Err(error);
        }
        pages.iter().try_for_each(insert)
    }

    fn object(&self, id: ObjectId) -> Result<Arc<Mutex<Object>>> {
        let mut objects = self.objects.lock();
        if let Some(object) = objects.get(&id) {
            return Ok(object.clone());
        }
        let object = new_arc(new_mutex!(Object::default())?)?;
        objects.insert(id, object.clone())?;
        self.reserve(1).inspect_err(|_| drop(objects.remove(&id)))?;
        Ok(object)
    }

    fn reserve(&self, pages: usize) -> Result {
        let capacity = self.params.capacity_in_pages();
        let take = |used: usize| (pages == 0 || used + pages <= capacity).then_some(used + pages);
        self.used_pages.fetch_update(Relaxed, Relaxed, take).map(drop).or(Err(ENOSPC))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use libcfs::param::Parameter;

    const OBJECT: ObjectId = ObjectId::numbered(1);

    fn write(store: &MemoryStore, extents: &[(u64, u32)], fill: u8) -> Result {
        let len = extents.iter().map(|extent| extent.1 as usize).sum();
        let mut data = Buffer::pages(len)?;
        data.write(0, &vec![fill; len])?;
        let extents = extents.iter().map(|&(offset, len)| IoExtent::new(offset, len)).try_vec()?;
        store.write(OBJECT, &extents, &data.freeze()?, |apply| apply())
    }

    fn read(store: &MemoryStore, offset: u64, len: u32) -> std::vec::Vec<u8> {
        let data = store.read(OBJECT, &[IoExtent::new(offset, len)]).unwrap();
        data.contiguous().unwrap().as_bytes().unwrap().to_vec()
    }

    #[test]
    fn unaligned_writes_holes_and_the_end_read_like_a_file() {
        let (store, mut model) = (MemoryStore::new().unwrap(), vec![0; 20_010]);
        let writes: [&[(u64, u32)]; 3] = [&[(0, 8192)], &[(4090, 10), (4200, 7)], &[(20_000, 10)]];
        for (fill, extents) in (1..).zip(writes) {
            write(&store, extents, fill).unwrap();
            for &(offset, len) in extents {
                model[offset as usize..][..len as usize].fill(fill);
            }
        }
        assert_eq!(read(&store, 0, 1 << 20), model);
        assert_eq!(read(&store, 4096, 12_288), model[4096..16_384]);
        assert_eq!(read(&store, 20_015, 100), []);
    }

    #[test]
    fn a_write_that_does_not_fit_changes_nothing() {
        let store = MemoryStore::new().unwrap();
        store.params.memory_store_mb.set("1").unwrap();
        write(&store, &[(0, 4096)], 1).unwrap();
        assert_eq!(write(&store, &[(0, 1 << 20)], 2), Err(ENOSPC));
        assert_eq!(read(&store, 0, 1 << 20), [1; 4096]);
    }
}
