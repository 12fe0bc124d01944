// SPDX-License-Identifier: GPL-2.0

//! Pages that processes have mapped.

use crate::{
    hold::{have_held, unless_overdue},
    layout::{Layout, Piece},
    File, PAGE,
};
use ldlm::{LockUse, Mode};
use libcfs::{
    future::boxed_with,
    payload::{Page, Payload},
    prelude::*,
    task::Spawner,
    time::sleep,
};
use osc::{Cover, FileCache, Room, Turn};

/// The bytes around a fault that are fetched with it, as the kernel maps that many.
const CLUSTER: u64 = 64 << 10;
/// How long a lock that another client waits for outlasts a fault. Without this, each could lose
/// the page to the other before its process has got back to the instruction.
const GRACE: Duration = Duration::from_millis(2);

/// A page in the cache, and the locks that say how much of it is within the file.
struct Filled {
    len: u64,
    /// How much of it its own object has.
    stored: u64,
    /// The first is on the page itself.
    locks: Vec<LockUse>,
}

/// Keeps a page from being invalidated, written or cut off.
pub struct Hold {
    cache: Arc<FileCache>,
    layout: Arc<Layout>,
    tasks: Spawner,
    piece: Piece,
    filled: Filled,
    _room: Option<Room>,
    _turn: Turn,
}

impl Hold {
    /// Behind the last byte of the page that is within the file.
    pub fn end(&self) -> u64 {
        self.piece.position + self.filled.len
    }

    /// Whether the page may become dirty, if it was asked for so. Its folio has to be locked.
    pub fn may_dirty(&self) -> bool {
        self.cache.note_mapped_write(self.piece.position / PAGE, self.filled.len);
        self.layout.objects[self.piece.object].may_dirty(&self.filled.locks[0])
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if self.filled.locks.iter().any(LockUse::is_called_back) {
            let locks = core::mem::take(&mut self.filled.locks);
            let _ = self.tasks.spawn(async move {
                sleep(GRACE).await;
                drop(locks);
            });
        }
    }
}

impl File {
    /// Puts page `index` into the page cache, unless there is no memory for that. Fails with
    /// `ENODATA` if it is behind the end of the file.
    pub async fn fault(&self, index: u64, writes: bool, may_exceed_quota: bool) -> Result<Hold> {
        let position = index.checked_mul(PAGE).ok_or(ENODATA)?;
        self.follow(|layout| async move {
            let piece =
                layout.pieces(position..position.saturating_add(PAGE)).next().ok_or(ENODATA)?;
            let object = &layout.objects[piece.object];
            // The file must not grow between finding its end and making its last page dirty.
            let turn =
                self.cache.turns.take(index..if writes { u64::MAX } else { index + 1 }).await?;
            let room = if writes { object.reserve(1).await? } else { None };
            if writes && room.is_none() {
                boxed_with(|| self.allocate(&layout, piece, &turn, may_exceed_quota))?.await?;
            }
            let filled = boxed_with(|| self.fill(&layout, piece, writes))?.await?;
            if filled.stored == 0 {
                object.fill_hole(&filled.locks[0], piece.offset / PAGE)?;
            }
            let (cache, tasks) = (self.cache.clone(), self.tasks.clone());
            Ok(Hold { cache, layout, tasks, piece, filled, _room: room, _turn: turn })
        })
        .await
    }

    /// Takes over the first `len` bytes of the dirty page `index`, or the reporting of their loss.
    pub fn take_back(&self, index: u64, page: Result<Page>, len: usize) {
        // A layout is replaced only after its pages have left the cache.
        let Some(layout) = self.last_layout() else { return };
        if let Some(piece) = layout.pieces(index * PAGE..index * PAGE + len as u64).next() {
            layout.objects[piece.object].take_back(piece.offset / PAGE, page, len);
        };
    }

    /// Writes the page as it is. Nothing has been promised for it, and only a fault can be refused.
    async fn allocate(
        &self,
        layout: &Layout,
        piece: Piece,
        turn: &Turn,
        may_exceed_quota: bool,
    ) -> Result {
        let object = &layout.objects[piece.object];
        let Filled { len, mut locks, .. } = self.fill(layout, piece, true).await?;
        locks.truncate(1);
        let lock = locks.pop().ok_or(EINVAL)?;
        // A store by another thread must not come between the copy and the write.
        self.cache.hand_back();
        let page =
            object.old_page(&lock, piece.offset / PAGE).await?.map_or_else(Page::zeroed, Ok)?;
        let data = Payload::from_pages(Vec::from_slice(&[page])?)?.slice(0, len as usize);
        object.write_through(Cover::Lock(lock), turn, piece.offset, data, may_exceed_quota).await
    }

    async fn fill(&self, layout: &Layout, piece: Piece, writes: bool) -> Result<Filled> {
        let mode = if writes { Mode::ProtectedWrite } else { Mode::ProtectedRead };
        let mut size = None;
        let filled = loop {
            let lock = self.lock(layout, piece, mode).await?;
            let stored = boxed_with(|| fill_around(layout, piece, &lock))?.await;
            if !layout.objects[piece.object].has_held(&lock) {
                continue;
            }
            let stored = stored?;
            let has_the_end =
                layout.objects.len() == 1 && lock.description().1.extent().end == u64::MAX;
            let len = match size {
                _ if stored == PAGE || has_the_end => stored,
                Some(size) => within(piece, stored, size),
                None => {
                    // Whether the rest is a hole is up to other objects, which may be slow to say.
                    drop(lock);
                    if writes {
                        break boxed_with(|| self.fill_near_end(layout, piece))?.await?;
                    }
                    size = Some(boxed_with(|| self.usage_in(layout))?.await?.size);
                    continue;
                }
            };
            break Filled { len, stored, locks: Vec::from_slice(&[lock])? };
        };
        (filled.len > 0).then_some(filled).ok_or(ENODATA)
    }

    /// A store behind the end of the file is dropped, so whoever moves the end has to call a lock of
    /// ours back, on whichever object. The page is then write-protected, and the next store looks again.
    async fn fill_near_end(&self, layout: &Layout, piece: Piece) -> Result<Filled> {
        let mode =
            |place| if place == piece.object { Mode::ProtectedWrite } else { Mode::ProtectedRead };
        loop {
            let (mut locks, size) = self.hold_end(layout, piece.position, mode).await?;
            let filling = boxed_with(|| fill_around(layout, piece, &locks[piece.object]))?;
            let stored = unless_overdue(layout, &locks, filling).await;
            if have_held(layout, &locks) {
                if let Some(stored) = stored? {
                    locks.swap(0, piece.object);
                    return Ok(Filled { len: within(piece, stored, size), stored, locks });
                }
            }
        }
    }
}

/// How many bytes of the page that `piece` is are within a file of `size`.
fn within(piece: Piece, stored: u64, size: u64) -> u64 {
    size.saturating_sub(piece.position).clamp(stored, PAGE)
}

/// Fetches the page that `piece` is, and returns how many of its bytes its object has.
async fn fill_around(layout: &Layout, piece: Piece, lock: &LockUse) -> Result<u64> {
    let start = piece.position - piece.position % CLUSTER;
    let locked = lock.description().1.extent();
    let cluster =
        layout.pieces(start..start.saturating_add(CLUSTER)).find(|it| it.end() > piece.position);
    let is_locked = |it: &Piece| locked.start <= it.offset && it.in_object().end - 1 <= locked.end;
    let cluster = cluster.filter(is_locked).unwrap_or(piece);
    let stored = layout.objects[piece.object].fill(lock, cluster.in_object()).await?;
    Ok(piece.share_of(cluster.offset + stored))
}
