// SPDX-License-Identifier: GPL-2.0

//! Pages that processes have mapped.

use super::{Caching, FileData, Piece, PAGE};
use core::sync::atomic::Ordering::Relaxed;
use ldlm::{LockUse, Mode};
use libcfs::{future::boxed_with, payload::Page, prelude::*, sync::Permit, time::sleep};

/// The bytes around a fault that are fetched with it, as the kernel maps that many.
const CLUSTER: u64 = 64 << 10;
/// How long a lock that another client waits for outlasts a fault. Without this, each could lose
/// the page to the other before its process has got back to the instruction.
const GRACE: Duration = Duration::from_millis(2);

/// Keeps a page from being invalidated, written or cut off.
pub struct Hold {
    data: Arc<FileData>,
    piece: Piece,
    /// The bytes of the page that are within the file.
    len: u64,
    lock: Option<LockUse>,
    _turn: Permit,
}

impl Hold {
    /// Behind the last byte of the page that is within the file.
    pub fn end(&self) -> u64 {
        self.piece.position + self.len
    }

    /// Whether the page may become dirty, if it was asked for so. Its folio has to be locked.
    pub fn may_dirty(&self) -> bool {
        let (object, mapped_end) = (&self.data.objects[self.piece.stripe], &self.data.mapped_end);
        if self.len < PAGE {
            mapped_end.store(self.end(), Relaxed);
        } else {
            mapped_end.fetch_max(self.end(), Relaxed);
        }
        self.lock.as_ref().is_some_and(|lock| object.may_dirty(lock))
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Some(lock) = self.lock.take_if(|it| vfs::at_once(it.until_called_back()).is_some()) {
            let _ = self.data.tasks.spawn(async move {
                sleep(GRACE).await;
                drop(lock);
            });
        }
    }
}

impl FileData {
    /// Puts page `index` into the page cache, unless there is no memory for that. Fails with
    /// `ENODATA` if it is behind the end of the file.
    pub async fn fault(this: Arc<Self>, index: u64, writes: bool) -> Result<Hold> {
        let position = index.checked_mul(PAGE).ok_or(ENODATA)?;
        let piece = this.pieces(position..position.saturating_add(PAGE)).next().ok_or(ENODATA)?;
        let mode = if writes { Mode::ProtectedWrite } else { Mode::ProtectedRead };
        if writes {
            this.make_room(piece.stripe, 1).await?;
        }
        let (_turn, mut size) = (this.turn.acquire().await, None);
        loop {
            let lock = this.objects[piece.stripe].lock(mode, piece.in_object()).await?;
            let stored = boxed_with(|| this.fill_around(piece, &lock))?.await;
            if !this.has_held(piece, &lock) {
                continue;
            }
            let stored = stored?;
            let is_settled =
                this.objects.len() == 1 && lock.description().1.extent().end == u64::MAX;
            let len = match size {
                _ if stored == PAGE || is_settled => stored,
                Some(size) => u64::saturating_sub(size, position).clamp(stored, PAGE),
                None => {
                    // Whether the rest is a hole is up to other objects, which may be slow to say.
                    drop(lock);
                    size = Some(boxed_with(|| this.usage())?.await?.size);
                    continue;
                }
            };
            match (len, stored) {
                (0, _) => return Err(ENODATA),
                (_, 0) => this.fill_hole(index, &lock)?,
                _ => {}
            }
            return Ok(Hold { data: this.clone(), piece, len, lock: Some(lock), _turn });
        }
    }

    /// A process is about to learn that the file has at least `size` bytes. If another client has
    /// extended it on another stripe, a store behind the former end has to fault to find that out.
    pub fn note_size(&self, size: u64) {
        let end = self.mapped_end.load(Relaxed);
        if size > end && end % PAGE != 0 {
            self.shared.cache.lock().write_back(end / PAGE..=end / PAGE);
        }
    }

    /// How many bytes of the dirty page `index` are within the file.
    pub fn dirty_len(&self, index: u64) -> usize {
        let end = self.mapped_end.load(Relaxed);
        (if end / PAGE == index { end % PAGE } else { PAGE }) as usize
    }

    /// Has those bytes of `page` written back.
    pub fn take_back(&self, index: u64, page: Result<Page>, len: usize) {
        let (stripe, offset, _) = self.shared.geometry.locate(index * PAGE);
        if len > 0 {
            self.objects[stripe].take_back(offset / PAGE, page, len);
        }
    }

    /// Fetches the page that `piece` is, and returns how many of its bytes its object has.
    async fn fill_around(&self, piece: Piece, lock: &LockUse) -> Result<u64> {
        let (start, locked) =
            (piece.position - piece.position % CLUSTER, lock.description().1.extent());
        let cluster =
            self.pieces(start..start.saturating_add(CLUSTER)).find(|it| it.end() > piece.position);
        let is_locked =
            |it: &Piece| locked.start <= it.offset && it.in_object().end - 1 <= locked.end;
        let cluster = cluster.filter(is_locked).unwrap_or(piece);
        let (_, stored) = self.gather(cluster, lock, Caching::Buffered).await?;
        Ok(piece.share_of(cluster.offset + stored))
    }

    fn fill_hole(&self, index: u64, lock: &LockUse) -> Result {
        let mut cache = self.shared.cache.lock();
        if lock.is_valid() && cache.get(index).is_none() {
            cache.put(index, &Page::zeroed()?)?;
        }
        Ok(())
    }
}
