// SPDX-License-Identifier: GPL-2.0

//! Reading, and filling the page cache.

use super::{Caching, FileData, Piece, PAGE};
use core::ops::Range;
use ldlm::{LockUse, Mode};
use libcfs::{
    future::{all, boxed_with},
    payload::Page,
    prelude::*,
};
use vfs::{Folio, Pages};

/// A page of a file.
pub enum Frame {
    /// From the page cache.
    Cached(Folio),
    /// From a target.
    Fetched(Page),
    /// One that has never been written.
    Hole,
}

/// Bytes that have been read. They stay as they are if the lock goes, so none is needed to copy them.
pub struct Passage {
    frames: Vec<Frame>,
    /// Where they start in the first frame.
    skip: u64,
    len: u64,
    /// Whether the file ends before what was asked for.
    pub is_last: bool,
}

impl Passage {
    fn new(piece: Piece, frames: Vec<Frame>, len: u64) -> Self {
        Self { frames, skip: piece.position % PAGE, len, is_last: len < piece.len }
    }

    /// Each page, with its bytes that count.
    pub fn parts(&self) -> impl Iterator<Item = (&Frame, Range<usize>)> {
        let (start, end) = (self.skip, self.skip + self.len);
        let parts = (0..).step_by(PAGE as usize).zip(&self.frames).map(move |(at, frame)| {
            let within = |byte: u64| byte.saturating_sub(at).min(PAGE) as usize;
            (frame, within(start)..within(end))
        });
        parts.filter(|part| !part.1.is_empty())
    }
}

/// Keeps others from fetching the same pages.
struct Fetch<'a>(&'a FileData, Range<u64>);

impl Drop for Fetch<'_> {
    fn drop(&mut self) {
        self.0.fetching.update(|all| all.take_first(|pages| *pages == self.1));
    }
}

/// The first and the last of `frames` that is not there, among the first `count`.
fn missing(frames: &[Frame], count: usize) -> Option<(usize, usize)> {
    let (frames, is_missing) = (frames.get(..count)?, |it: &Frame| matches!(it, Frame::Hole));
    frames.iter().position(is_missing).zip(frames.iter().rposition(is_missing))
}

/// The number of pages that the first `len` bytes of `piece` touch.
fn pages_within(piece: Piece, len: u64) -> usize {
    if len == 0 {
        return 0;
    }
    Piece { len, ..piece }.pages().count()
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

impl FileData {
    /// `bytes` of the file, from all targets at once. Nothing after the first last passage counts.
    pub async fn read(&self, bytes: Range<u64>, caching: Caching) -> Result<Vec<Passage>> {
        all(self.pieces(bytes).map(|piece| self.read_piece(piece, caching))).await
    }

    /// The first of those passages, if that takes no request.
    pub async fn read_cached(&self, bytes: Range<u64>) -> Option<Passage> {
        let piece = self.pieces(bytes).next()?;
        let object = &self.objects[piece.stripe];
        let lock = object.cached_lock(piece.in_object()).await?;
        let len = piece.share_of(object.known_end(piece.in_object().end)?);
        if len < piece.len && self.known_usage().await?.size > piece.position + len {
            return None;
        }
        let frames = self.cached_frames(Piece { len, ..piece }).ok()?;
        let is_whole = missing(&frames, pages_within(piece, len)).is_none();
        (is_whole && lock.is_valid()).then(|| Passage::new(piece, frames, len))
    }

    /// Starts to fill the page cache with `bytes`, as far as locks cover them that we have anyway.
    pub fn read_ahead(this: &Arc<Self>, bytes: Range<u64>) {
        for piece in this.pieces(bytes) {
            let end = this.objects[piece.stripe].known_end(piece.offset + 1);
            if end.is_some_and(|end| end <= piece.offset) {
                continue;
            }
            let data = this.clone();
            // If this fails, the reader fetches the pages itself.
            let _ = this.tasks.spawn(async move {
                if let Some(lock) = data.objects[piece.stripe].cached_lock(piece.in_object()).await
                {
                    let _ = data.gather(piece, &lock, Caching::Buffered).await;
                }
            });
        }
    }

    async fn read_piece(&self, piece: Piece, caching: Caching) -> Result<Passage> {
        // An object that ends early does not tell a hole from the end of the file. The zeros are
        // the file's only if that was longer both before and after they were read.
        let mut earlier_size = None;
        loop {
            let lock =
                self.objects[piece.stripe].lock(Mode::ProtectedRead, piece.in_object()).await?;
            let gathered = self.gather(piece, &lock, caching).await;
            if !self.has_held(piece, &lock) {
                continue;
            }
            let (frames, stored) = gathered?;
            drop(lock);
            if stored == piece.len {
                return Ok(Passage::new(piece, frames, stored));
            }
            let size = boxed_with(|| self.usage())?.await?.size;
            let within = |size: u64| size.saturating_sub(piece.position).clamp(stored, piece.len);
            match earlier_size.replace(size) {
                None if within(size) > stored => {}
                earlier => {
                    let len = within(earlier.map_or(size, |earlier| size.min(earlier)));
                    return Ok(Passage::new(piece, frames, len));
                }
            }
        }
    }

    /// The pages of `piece`, and how many of its bytes its object has.
    pub(super) async fn gather(
        &self,
        piece: Piece,
        lock: &LockUse,
        caching: Caching,
    ) -> Result<(Vec<Frame>, u64)> {
        let (object, wanted) = (&self.objects[piece.stripe], piece.in_object().end);
        if caching == Caching::Direct {
            self.write_back(piece);
        }
        let stored = piece.share_of(object.end(lock, wanted).await?);
        let frames =
            boxed_with(|| self.load(piece, pages_within(piece, stored), lock, caching))?.await?;
        // This client may have cut the file meanwhile.
        Ok((frames, stored.min(piece.share_of(object.end(lock, wanted).await?))))
    }

    /// The pages of `piece`, of which only the first `count` can be on the target.
    async fn load(
        &self,
        piece: Piece,
        count: usize,
        lock: &LockUse,
        caching: Caching,
    ) -> Result<Vec<Frame>> {
        let (object, first) = (&self.objects[piece.stripe], piece.pages().start);
        let is_buffered = caching == Caching::Buffered;
        let _fetch = if is_buffered { Some(self.start_fetch(piece.pages()).await?) } else { None };
        let version = object.version();
        let mut frames = match caching {
            Caching::Buffered => self.cached_frames(piece)?,
            Caching::Direct => piece.pages().map(|_| Frame::Hole).try_vec()?,
        };
        let Some((low, high)) = missing(&frames, count) else { return Ok(frames) };
        let start = first + low as u64;
        let fetched = object.fetch(lock, piece.object_page(start), high - low + 1).await?;

        let mut cache = self.shared.cache.lock();
        let may_keep = is_buffered && lock.is_valid() && object.version() == version;
        for ((index, frame), page) in (start..).zip(&mut frames[low..]).zip(fetched) {
            if let Frame::Hole = frame {
                *frame =
                    if may_keep { keep(&mut cache, index, page) } else { Frame::Fetched(page) };
            }
        }
        Ok(frames)
    }

    fn cached_frames(&self, piece: Piece) -> Result<Vec<Frame>> {
        let cache = self.shared.cache.lock();
        piece.pages().map(|index| cache.get(index).map_or(Frame::Hole, Frame::Cached)).try_vec()
    }

    async fn start_fetch(&self, pages: Range<u64>) -> Result<Fetch<'_>> {
        let started = self.fetching.wait_for(|all| {
            let is_clear = all.iter().all(|it| it.end <= pages.start || pages.end <= it.start);
            is_clear.then(|| all.push(pages.clone()))
        });
        started.await?;
        Ok(Fetch(self, pages))
    }
}
