// SPDX-License-Identifier: GPL-2.0

//! Reading.

use crate::{
    layout::{Layout, Piece},
    File, PAGE, TRANSFER,
};
use core::ops::Range;
use ldlm::Mode;
use libcfs::{
    future::{all, boxed_with},
    prelude::*,
};
use osc::{Caching, Cover, Frame};

/// The bytes that a prefetch has in flight at once.
const PREFETCH_BATCH: u64 = 4 * TRANSFER;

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

impl File {
    /// `bytes` of the file, from all targets at once, up to the passage in which it ends.
    pub async fn read(&self, bytes: Range<u64>, caching: Caching) -> Result<Vec<Passage>> {
        let bytes = &bytes;
        let reading = self.follow(|layout| async move {
            let pieces = layout.pieces(bytes.clone());
            all(pieces.map(|piece| self.read_piece(&layout, piece, caching)).try_vec()?).await
        });
        let mut passages = reading.await?;
        let last = passages.iter().position(|passage| passage.is_last);
        passages.truncate(last.map_or(usize::MAX, |last| last + 1));
        Ok(passages)
    }

    /// The first of those passages, if that takes no request.
    pub async fn read_cached(&self, bytes: Range<u64>) -> Option<Passage> {
        let layout = self.last_layout()?;
        let piece = layout.pieces(bytes).next()?;
        let object = &layout.objects[piece.object];
        let lock = object.cached_lock(piece.in_object()).await?;
        let len = piece.share_of(object.known_end(piece.in_object().end)?);
        if len < piece.len && layout.known_usage().await?.size > piece.position + len {
            return None;
        }
        let frames = object.read_cached(Piece { len, ..piece }.in_object())?;
        (lock.is_valid() && layout.is_certain()).then(|| Passage::new(piece, frames, len))
    }

    /// Starts to fill the page cache with `bytes`, as far as locks cover them that we have anyway.
    pub fn read_ahead(&self, bytes: Range<u64>) {
        let Some(layout) = self.certain_layout() else { return };
        for piece in layout.pieces(bytes) {
            let end = layout.objects[piece.object].known_end(piece.offset + 1);
            if end.is_some_and(|end| end <= piece.offset) {
                continue;
            }
            let layout = layout.clone();
            // If this fails, the reader fetches the pages itself.
            let _ = self.tasks.spawn(async move {
                let object = &layout.objects[piece.object];
                if let Some(lock) = object.cached_lock(piece.in_object()).await {
                    let _ =
                        object.read(&Cover::Lock(lock), piece.in_object(), Caching::Buffered).await;
                }
            });
        }
    }

    /// Fills the page cache with `bytes`, and takes the locks for that.
    pub async fn prefetch(&self, bytes: Range<u64>) -> Result {
        for start in bytes.clone().step_by(PREFETCH_BATCH as usize) {
            let batch = start..bytes.end.min(start.saturating_add(PREFETCH_BATCH));
            if self.read(batch, Caching::Buffered).await?.last().is_none_or(|last| last.is_last) {
                break;
            }
        }
        Ok(())
    }

    async fn read_piece(&self, layout: &Layout, piece: Piece, caching: Caching) -> Result<Passage> {
        let object = &layout.objects[piece.object];
        // An object that ends early does not tell a hole from the end of the file. The zeros are
        // the file's only if that was longer both before and after they were read.
        let mut earlier_size = None;
        loop {
            let cover = self.cover(layout, piece, Mode::ProtectedRead).await?;
            let found = object.read(&cover, piece.in_object(), caching).await;
            match cover {
                // Losing the lock takes nothing from a reader, who can simply start again.
                Cover::Lock(lock) if !object.has_held(&lock) => continue,
                Cover::Lock(lock) => drop(lock),
                Cover::Target => self.check(layout).await?,
            }
            let (frames, stored) = found?;
            if stored == piece.len {
                return Ok(Passage::new(piece, frames, stored));
            }
            let size = boxed_with(|| self.usage_in(layout))?.await?.size;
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
}
