// SPDX-License-Identifier: GPL-2.0

//! Reading, and filling the page cache. The bytes of one call fit one request.

use super::{pages_touching, Cover, Object, ALL_PAGES};
use crate::{cache::Open, file::Attachment, placement::PAGE};
use core::{
    ops::{Range, RangeInclusive},
    sync::atomic::Ordering::Relaxed,
};
use ldlm::{LockUse, RevocableLock};
use libcfs::{
    future::boxed_with,
    page_cache::{Folio, Pages},
    payload::{Page, Payload},
    prelude::*,
};
use ptlrpc::wire::ost::IoFlags;

/// Whether the page cache is used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caching {
    /// It is.
    Buffered,
    /// It is only kept true, and a write waits for the target's commit.
    Direct,
}

/// A page of a file.
pub enum Frame {
    /// From the page cache.
    Cached(Folio),
    /// From a target.
    Fetched(Page),
    /// One that has never been written.
    Hole,
}

/// The pages that some bytes touch, and how many of those bytes the object has.
type Found = (Vec<Frame>, u64);

/// The pages that are on their way into the cache, and whether they have changed since they left.
#[derive(Default)]
pub(super) struct Fetches(Vec<(RangeInclusive<u64>, bool)>);

fn overlap(first: &RangeInclusive<u64>, second: &RangeInclusive<u64>) -> bool {
    first.start() <= second.end() && second.start() <= first.end()
}

impl Fetches {
    pub(super) fn spoil(&mut self, changed: &RangeInclusive<u64>) {
        self.0.iter_mut().for_each(|(pages, is_spoiled)| *is_spoiled |= overlap(pages, changed));
    }
}

/// Keeps others from fetching the same pages.
struct Fetch<'a>(&'a Open, RangeInclusive<u64>);

impl<'a> Fetch<'a> {
    async fn start(object: &'a Open, pages: RangeInclusive<u64>) -> Result<Self> {
        let started = object.wait_for(|contents| {
            let all = &mut contents.fetches.0;
            let is_clear = !all.iter().any(|(other, _)| overlap(other, &pages));
            is_clear.then(|| all.push((pages.clone(), false)))
        });
        started.await?;
        Ok(Self(object, pages))
    }

    /// Whether what has been fetched may enter the cache of `attachment`, which has to be locked.
    fn is_fresh(&self, attachment: &Attachment) -> bool {
        let contents = self.0.lock();
        let is_ours = |(pages, is_spoiled): &(_, bool)| *pages == self.1 && !is_spoiled;
        contents.fetches.0.iter().any(is_ours) && !attachment.is_retired.load(Relaxed)
    }
}

impl Drop for Fetch<'_> {
    fn drop(&mut self) {
        self.0.update(|contents| contents.fetches.0.take_first(|(pages, _)| *pages == self.1));
    }
}

/// The first and the last of `frames` that is not there, among the first `count`.
fn missing(frames: &[Frame], count: usize) -> Option<(usize, usize)> {
    let (frames, is_missing) = (frames.get(..count)?, |it: &Frame| matches!(it, Frame::Hole));
    frames.iter().position(is_missing).zip(frames.iter().rposition(is_missing))
}

/// How many of `bytes` an object of `size` has.
fn share_of(bytes: &Range<u64>, size: u64) -> u64 {
    size.clamp(bytes.start, bytes.end) - bytes.start
}

/// The number of pages that the first `len` of `bytes` touch.
fn pages_within(bytes: &Range<u64>, len: u64) -> usize {
    if len == 0 {
        return 0;
    }
    pages_touching(&(bytes.start..bytes.start + len)).count()
}

/// `data`, and behind it zeros, in `count` pages.
fn padded(data: &Payload, count: usize) -> Result<Vec<Page>> {
    let mut pages = data.to_pages()?;
    while pages.len() < count {
        pages.push(Page::zeroed()?)?;
    }
    Ok(pages)
}

/// How many of the `len` bytes in `pages` an object has at least, if the last page may be padded.
fn len_without_padding(pages: &[Page], len: usize) -> usize {
    let Some((last, whole)) = pages.split_last() else { return 0 };
    let start = whole.len() * PAGE as usize;
    let mut tail = last.bytes().iter().take(len - start);
    start + tail.rposition(|&byte| byte != 0).map_or(1, |at| at + 1)
}

/// Caches `page`, or a copy of it, unless there is one at `index`.
fn keep(cache: &mut Pages<'_>, index: u64, page: Page) -> Frame {
    cache.adopt(index, page).map(Frame::Cached).unwrap_or_else(|page| {
        if cache.get(index).is_none() {
            // Without memory it is only not cached.
            let _ = cache.put(index, &page);
        }
        Frame::Fetched(page)
    })
}

impl Attachment {
    fn cached_frames(&self, pages: RangeInclusive<u64>) -> Result<Vec<Frame>> {
        let cache = self.file.pages.lock();
        let frame = |index| cache.get(self.placement.file_page(index));
        pages.map(|index| frame(index).map_or(Frame::Hole, Frame::Cached)).try_vec()
    }
}

impl Object {
    /// The pages that `bytes` touch, and how many of those bytes it has.
    pub async fn read(&self, cover: &Cover, bytes: Range<u64>, caching: Caching) -> Result<Found> {
        match (cover, caching) {
            (Cover::Lock(lock), Caching::Buffered) => self.gather(lock, bytes, false).await,
            (Cover::Target, Caching::Buffered) if !crate::takes_callbacks() => {
                boxed_with(|| self.read_revocably(bytes))?.await
            }
            _ => boxed_with(|| self.read_through(cover, bytes))?.await,
        }
    }

    /// The pages of `bytes`, if all are cached. The caller has a lock, and knows that it has them.
    pub fn read_cached(&self, bytes: Range<u64>) -> Option<Vec<Frame>> {
        if bytes.is_empty() {
            return Some(Vec::new());
        }
        let frames = self.open.attachment().cached_frames(pages_touching(&bytes)).ok()?;
        missing(&frames, frames.len()).is_none().then_some(frames)
    }

    /// Caches `bytes` for a mapping, which `max_cached_mb` cannot refuse. Returns how many it has.
    pub async fn fill(&self, lock: &LockUse, bytes: Range<u64>) -> Result<u64> {
        Ok(self.gather(lock, bytes, true).await?.1)
    }

    async fn gather(&self, lock: &LockUse, bytes: Range<u64>, must_keep: bool) -> Result<Found> {
        let stored = share_of(&bytes, self.end(lock, bytes.end).await?);
        let (pages, count) = (pages_touching(&bytes), pages_within(&bytes, stored));
        let frames = boxed_with(|| self.load(lock, pages, count, must_keep))?.await?;
        // This client may have cut the file meanwhile.
        Ok((frames, stored.min(share_of(&bytes, self.end(lock, bytes.end).await?))))
    }

    /// `pages`, of which only the first `count` can be on the target.
    async fn load(
        &self,
        lock: &LockUse,
        pages: RangeInclusive<u64>,
        count: usize,
        must_keep: bool,
    ) -> Result<Vec<Frame>> {
        let fetch = Fetch::start(&self.open, pages.clone()).await?;
        let attachment = self.open.attachment();
        let mut frames = attachment.cached_frames(pages.clone())?;
        let Some((low, high)) = missing(&frames, count) else { return Ok(frames) };
        let first = pages.start() + low as u64;
        let fetched = self.fetch(lock, first, high - low + 1).await?;

        let has_room = must_keep || self.client.0.owner.admits_clean(fetched.len());
        let mut cache = attachment.file.pages.lock();
        let may_keep = has_room && lock.is_valid() && fetch.is_fresh(&attachment);
        for ((index, frame), page) in (first..).zip(&mut frames[low..]).zip(fetched) {
            *frame = match frame {
                Frame::Hole if may_keep => {
                    keep(&mut cache, attachment.placement.file_page(index), page)
                }
                Frame::Hole => Frame::Fetched(page),
                _ => continue,
            };
        }
        Ok(frames)
    }

    /// `count` pages from page `first` on, with our unwritten ones among them.
    pub(super) async fn fetch(
        &self,
        lock: &LockUse,
        first: u64,
        count: usize,
    ) -> Result<Vec<Page>> {
        let unwritten = {
            let dirty = &self.open.lock().dirty;
            (first..).take(count).map(|index| Some(dirty.get(&index)?.page.clone())).try_vec()?
        };
        if unwritten.iter().all(Option::is_some) {
            return unwritten.into_iter().flatten().try_vec();
        }
        let data = self.open.remote(lock.epoch()).read(first, count, IoFlags::default()).await?;
        let stored = padded(&data, count)?;
        unwritten.into_iter().zip(stored).map(|(ours, theirs)| ours.unwrap_or(theirs)).try_vec()
    }

    async fn read_through(&self, cover: &Cover, bytes: Range<u64>) -> Result<Found> {
        let (import, pages) = (self.import(), pages_touching(&bytes));
        let (first, count) = (*pages.start(), pages.clone().count());
        self.open.flush_overlap(pages).await;
        let earlier_end = self.end_if_padded(cover, bytes.end).await?;
        let data = loop {
            let epoch = cover.epoch(import);
            match (self.open.remote(epoch).read(first, count, cover.flags()).await, cover) {
                // Without a lock, an eviction has taken nothing away.
                (Err(EIO), Cover::Target) if !import.admits(epoch) => {
                    import.until_epoch_after(epoch).await?
                }
                (outcome, _) => break outcome?,
            }
        };
        if let Cover::Target = cover {
            self.open.shared.contention.bytes.read.fetch_add(data.len() as u64, Relaxed);
        }
        let fetched = data.to_pages()?;
        let mut end = first * PAGE + data.len() as u64;
        if let Some((earlier, later)) = earlier_end.zip(self.end_if_padded(cover, bytes.end).await?)
        {
            let filled = first * PAGE + len_without_padding(&fetched, data.len()) as u64;
            end = end.min(filled.max(earlier.min(later)));
        }
        let fetched = fetched.into_iter().map(Frame::Fetched);
        let frames =
            fetched.chain(core::iter::repeat_with(|| Frame::Hole)).take(count).try_vec()?;
        Ok((frames, share_of(&bytes, end)))
    }

    /// How far towards `wanted` the object is known to reach, if a read does not tell: Lustre's
    /// targets fill the last page up with zeros.
    async fn end_if_padded(&self, cover: &Cover, wanted: u64) -> Result<Option<u64>> {
        match cover {
            _ if self.import().agreed().await?.has_extensions() => Ok(None),
            Cover::Lock(lock) => self.end(lock, wanted).await.map(Some),
            Cover::Target => Ok(Some(0)),
        }
    }

    /// Caches under a lock that the target takes away without a word. As that says nothing of the
    /// size, only pages that the object has whole are kept.
    async fn read_revocably(&self, bytes: Range<u64>) -> Result<Found> {
        if !self.import().agreed().await?.has_extensions() {
            return self.read_through(&Cover::Target, bytes).await;
        }
        let earlier = self.open.lock().revocable;
        let lock = RevocableLock::take(self.import(), self.open.id.into(), earlier).await?;
        if self.open.lock().revocable != Some(lock) {
            // In this order, no other reader takes the old pages for those of the new lock.
            self.open.lock().revocable = None;
            self.open.invalidate(ALL_PAGES);
            self.open.lock().revocable = Some(lock);
        }
        let pages = pages_touching(&bytes);
        let fetch = Fetch::start(&self.open, pages.clone()).await?;
        if let Some(frames) = self.read_cached(bytes.clone()) {
            return Ok((frames, bytes.end - bytes.start));
        }
        let whole = pages.start() * PAGE..(pages.end() + 1) * PAGE;
        let (frames, stored) = self.read_through(&Cover::Target, whole.clone()).await?;
        let attachment = self.open.attachment();
        let has_room = self.client.0.owner.admits_clean(frames.len());
        let mut cache = attachment.file.pages.lock();
        if has_room && fetch.is_fresh(&attachment) && self.open.lock().revocable == Some(lock) {
            for (index, frame) in pages.zip(&frames).take((stored / PAGE) as usize) {
                if let Frame::Fetched(page) = frame {
                    keep(&mut cache, attachment.placement.file_page(index), page.clone());
                }
            }
        }
        Ok((frames, share_of(&bytes, whole.start + stored)))
    }
}
