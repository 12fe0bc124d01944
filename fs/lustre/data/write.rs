// SPDX-License-Identifier: GPL-2.0

//! Writing, appending, truncating and syncing.

use super::{Caching, FileData, Piece, PAGE};
use core::{ops::Range, sync::atomic::Ordering::Relaxed};
use ldlm::{LockUse, Mode};
use libcfs::{
    future::{all, boxed, boxed_with},
    payload::{Page, Payload, PAGE_SIZE},
    prelude::*,
};
use osc::{HeldObject, MirroredObject, Modified};

/// What the first and the last page of a piece have had, where a write leaves some of that.
type Edges = [Option<Page>; 2];

fn span(position: u64, data: &Payload) -> Result<Range<u64>> {
    let end = position.checked_add(data.len() as u64).filter(|&end| end <= i64::MAX as u64);
    Ok(position..end.ok_or(EFBIG)?)
}

/// The pages of `piece` once `data` is written to it. Whole ones are shared and not copied.
fn merge(piece: Piece, data: &Payload, [mut head, mut tail]: Edges) -> Result<Vec<Page>> {
    let merged = piece.pages().map(|index| {
        let (from, to) = (piece.position.max(index * PAGE), piece.end().min((index + 1) * PAGE));
        let part = data.slice((from - piece.position) as usize, (to - from) as usize);
        if let Some(page) = part.as_page() {
            return Ok(page.clone());
        }
        let old = match index {
            _ if index == piece.pages().start => head.take(),
            _ if index + 1 == piece.pages().end => tail.take(),
            _ => None,
        };
        let mut page = old.map_or_else(Page::zeroed, Ok)?;
        part.copy_to(&mut page.bytes_mut()?[(from % PAGE) as usize..]);
        Ok(page)
    });
    merged.try_vec_of_results()
}

impl FileData {
    /// Writes `data` from `position` on.
    pub async fn write(&self, position: u64, data: Payload, caching: Caching) -> Result {
        let pieces = self.pieces(span(position, &data)?).try_vec()?;
        let (mut told, mut must_wait) = (self.shared.losses.from_now(), caching == Caching::Direct);
        for piece in &pieces {
            must_wait |= !self.make_room(piece.stripe, piece.pages().count()).await?;
        }
        let turn = self.turn.acquire().await;
        let writes = pieces.iter().map(|&piece| {
            let part = data.slice((piece.position - position) as usize, piece.len as usize);
            self.write_piece(piece, part, caching)
        });
        all(writes.try_vec()?).await?;
        drop(turn);
        if must_wait {
            self.flush(pieces.iter().map(|piece| piece.stripe)).await?;
            self.shared.losses.report(&mut told)?;
        }
        Ok(())
    }

    /// Writes `data` at the end of the file, and returns where that was.
    pub async fn append(this: &Arc<Self>, data: Payload, caching: Caching) -> Result<u64> {
        let (mut told, mut must_wait) = (this.shared.losses.from_now(), caching == Caching::Direct);
        for stripe in 0..this.objects.len() {
            must_wait |= !this.make_room(stripe, data.len().div_ceil(PAGE_SIZE)).await?;
        }
        let position = boxed_with(|| Self::put_at_end(this, &data, caching))?.await?;
        if must_wait {
            this.flush(0..this.objects.len()).await?;
            this.shared.losses.report(&mut told)?;
        }
        Ok(position)
    }

    /// Cuts the file to `size` bytes, or extends it with a hole.
    pub async fn truncate(&self, size: u64) -> Result {
        let _turn = self.turn.acquire().await;
        self.shared.cache.lock().write_back(0..=u64::MAX);
        self.file.truncate(size).await
    }

    /// Sets the times that its objects have, whatever has been written before.
    pub async fn set_modified(&self, modified: Modified) -> Result {
        let _turn = self.turn.acquire().await;
        self.shared.cache.lock().write_back(0..=u64::MAX);
        all(self.objects.iter().map(|it| it.set_modified(modified)).try_vec()?).await.map(drop)
    }

    /// Waits until the targets have committed what has been written. What they have not is a loss.
    pub async fn sync(&self) -> Result {
        self.shared.cache.lock().write_back(0..=u64::MAX);
        all(self.objects.iter().map(MirroredObject::sync).try_vec()?).await.map(drop)
    }

    pub(super) async fn make_room(&self, stripe: usize, pages: usize) -> Result<bool> {
        boxed_with(|| self.objects[stripe].client().make_room(pages, self.budget))?.await
    }

    /// Hands the pages of `piece` that mappings have made dirty to its object. With the turn, they
    /// stay clean.
    pub(super) fn write_back(&self, piece: Piece) {
        self.shared.cache.lock().write_back(piece.pages().start..=piece.pages().end - 1);
    }

    async fn flush(&self, stripes: impl Iterator<Item = usize>) -> Result {
        let flushes = stripes.map(|stripe| self.objects[stripe].flush()).try_vec()?;
        libcfs::future::join_all(flushes)?.await;
        Ok(())
    }

    async fn write_piece(&self, piece: Piece, data: Payload, caching: Caching) -> Result {
        loop {
            let lock =
                self.objects[piece.stripe].lock(Mode::ProtectedWrite, piece.in_object()).await?;
            let edges = boxed_with(|| self.edges(piece, &lock))?.await;
            match edges
                .and_then(|edges| self.store(piece, &lock, merge(piece, &data, edges)?, caching))
            {
                Err(_) if !self.has_held(piece, &lock) => {}
                outcome => return outcome,
            }
        }
    }

    async fn edges(&self, piece: Piece, lock: &LockUse) -> Result<Edges> {
        self.write_back(piece);
        let (pages, mut edges) = (piece.pages(), [None, None]);
        let (is_single, ends_within) = (pages.start + 1 == pages.end, piece.end() % PAGE != 0);
        if piece.position % PAGE != 0 || (is_single && ends_within) {
            edges[0] = self.old_page(piece, pages.start, lock).await?;
        }
        if ends_within && !is_single {
            edges[1] = self.old_page(piece, pages.end - 1, lock).await?;
        }
        Ok(edges)
    }

    /// The file's page `index`, which `piece` touches, unless it has never been written.
    async fn old_page(&self, piece: Piece, index: u64, lock: &LockUse) -> Result<Option<Page>> {
        let cached = self.shared.cache.lock().get(index);
        if let Some(folio) = cached {
            return folio.to_page().map(Some);
        }
        let (object, index) = (&self.objects[piece.stripe], piece.object_page(index));
        if object.end(lock, index * PAGE + 1).await? <= index * PAGE {
            return Ok(None);
        }
        Ok(object.fetch(lock, index, 1).await?.pop())
    }

    /// Changes the object and the page cache in one step.
    fn store(&self, piece: Piece, lock: &LockUse, pages: Vec<Page>, caching: Caching) -> Result {
        let mut cache = self.shared.cache.lock();
        self.objects[piece.stripe].store(
            lock,
            piece.offset / PAGE,
            &pages,
            piece.in_object().end,
        )?;
        self.mapped_end.fetch_max(piece.end(), Relaxed);
        for (index, page) in piece.pages().zip(&pages) {
            if caching == Caching::Buffered || cache.get(index).is_some() {
                // It fails only for a page that is not cached, which then stays so.
                let _ = cache.put(index, page);
            }
        }
        Ok(())
    }

    async fn put_at_end(this: &Arc<Self>, data: &Payload, caching: Caching) -> Result<u64> {
        let _turn = this.turn.acquire().await;
        let (held, (size, mut head)) =
            this.file.hold_all(|held| boxed(Self::find_end(this.clone(), held))).await?;
        for piece in this.pieces(span(size, data)?) {
            let part = data.slice((piece.position - size) as usize, piece.len as usize);
            let pages = merge(piece, &part, [head.take(), None])?;
            let stored = this.store(piece, held[piece.stripe].lock(), pages, caching);
            stored.map_err(|error| if error == ESTALE { EIO } else { error })?;
        }
        Ok(size)
    }

    /// The size of the file, and the page that it ends in.
    async fn find_end(this: Arc<Self>, held: &[HeldObject<'_>]) -> Result<(u64, Option<Page>)> {
        let ends =
            this.objects.iter().zip(held).map(|(object, held)| object.end(held.lock(), u64::MAX));
        let size = this.file.size_from(&all(ends.try_vec()?).await?)?;
        let piece = this.pieces(size..size.saturating_add(1)).next().ok_or(EFBIG)?;
        if size % PAGE == 0 {
            return Ok((size, None));
        }
        this.write_back(piece);
        Ok((size, this.old_page(piece, size / PAGE, held[piece.stripe].lock()).await?))
    }
}
