// SPDX-License-Identifier: GPL-2.0

//! The bytes of a regular file.
//!
//! The page cache has a page only while a lock on its object covers it. A write goes both there and
//! to the object's client, which writes it back. So only a mapping makes a folio dirty.
//!
//! A lock is in use only while its own target is worked with, and never while a process is.

mod mapped;
mod mirror;
mod read;
mod write;

pub use mapped::Hold;
pub use read::{Frame, Passage};

use crate::losses::Losses;
use core::{ops::Range, sync::atomic::AtomicU64};
use ldlm::LockUse;
use libcfs::{future::all, payload::PAGE_SIZE, prelude::*, sync::Semaphore, task::Spawner};
use mirror::{Shared, StripeMirror};
use osc::{MirroredObject, Stripe, StripedFile, Usage};
use vfs::PageCache;

const PAGE: u64 = PAGE_SIZE as u64;
/// The most bytes in one request.
pub const TRANSFER: u64 = lnet::MAX_PAYLOAD as u64;

/// Whether the page cache is used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caching {
    /// It is.
    Buffered,
    /// It is only kept true, and a write waits for the target.
    Direct,
}

/// What a [`FileData`] is made of.
pub struct Parts {
    /// Its objects.
    pub stripes: Vec<Stripe>,
    /// The bytes that each takes before it is the next one's turn.
    pub stripe_size: u32,
    /// Its pages.
    pub cache: PageCache,
    /// Where losses of its data are noted.
    pub losses: Arc<Losses>,
    /// What the log calls it.
    pub name: Text,
    /// The pages that may wait for a commit on each target.
    pub budget: usize,
    /// Where it reads ahead.
    pub tasks: Spawner,
}

/// A file that has a layout.
pub struct FileData {
    file: StripedFile,
    objects: Vec<MirroredObject>,
    shared: Arc<Shared>,
    /// Orders this client's writes, truncates and faults. It is taken before any lock.
    turn: Semaphore,
    /// The pages that are on their way into the cache.
    fetching: Monitor<Vec<Range<u64>>>,
    /// Where the file ends, as far as that matters to a page that a mapping has made dirty.
    mapped_end: AtomicU64,
    budget: usize,
    tasks: Spawner,
}

/// Bytes that lie in a row in one object, and fit one request.
#[derive(Clone, Copy)]
struct Piece {
    stripe: usize,
    /// Where they start in the file.
    position: u64,
    /// And in the object.
    offset: u64,
    len: u64,
}

impl Piece {
    fn in_object(self) -> Range<u64> {
        self.offset..self.offset + self.len
    }

    fn end(self) -> u64 {
        self.position + self.len
    }

    /// The pages of the file that it touches.
    fn pages(self) -> Range<u64> {
        self.position / PAGE..self.end().div_ceil(PAGE)
    }

    /// Where the file's page `index`, which is one of those, is in the object.
    fn object_page(self, index: u64) -> u64 {
        self.offset / PAGE + (index - self.position / PAGE)
    }

    /// How many of its bytes an object of `size` has.
    fn share_of(self, size: u64) -> u64 {
        size.saturating_sub(self.offset).min(self.len)
    }
}

impl FileData {
    /// Fails with `EOPNOTSUPP` if the stripes are not whole pages.
    pub fn new(parts: Parts) -> Result<Arc<Self>> {
        let Parts { stripes, stripe_size, cache, losses, name, budget, tasks } = parts;
        (u64::from(stripe_size) % PAGE == 0).then_some(()).ok_or(EOPNOTSUPP)?;
        let file = StripedFile::new(Vec::from_slice(&stripes)?, stripe_size / PAGE as u32)?;
        let shared = new_arc(Shared { cache, losses, name, geometry: file.geometry() })?;
        let objects = stripes.iter().enumerate().map(|(index, Stripe { client, object })| {
            client.mirror(*object, new_arc(StripeMirror { shared: shared.clone(), index })?)
        });
        let objects = objects.try_vec_of_results()?;
        let (turn, fetching) = (Semaphore::new(1)?, new_monitor!(Vec::new())?);
        new_arc(Self { file, objects, shared, turn, fetching, mapped_end: 0.into(), budget, tasks })
    }

    /// Its size, with what any client has written into its cache.
    pub async fn usage(&self) -> Result<Usage> {
        let usages = all(self.objects.iter().map(MirroredObject::usage).try_vec()?).await?;
        let mut usages = (0..).zip(usages);
        usages.try_fold(Usage::default(), |sum, (index, more)| self.add(sum, index, more))
    }

    /// The same, if our locks keep others from changing that.
    pub async fn known_usage(&self) -> Option<Usage> {
        let mut sum = Usage::default();
        for (index, object) in (0..).zip(&self.objects) {
            sum = self.add(sum, index, object.known_usage().await?).ok()?;
        }
        Some(sum)
    }

    fn add(&self, sum: Usage, index: u64, object: Usage) -> Result<Usage> {
        let size = self.shared.geometry.file_size(index, object.size).ok_or(EFBIG)?;
        let (sectors, modified) =
            (sum.sectors.saturating_add(object.sectors), sum.modified.max(object.modified));
        Ok(Usage { size: size.max(sum.size), sectors, modified })
    }

    /// Cuts `bytes` of the file into pieces.
    fn pieces(&self, bytes: Range<u64>) -> impl Iterator<Item = Piece> + Send {
        let (geometry, mut position) = (self.shared.geometry, bytes.start);
        let end = bytes.end.min(i64::MAX as u64);
        core::iter::from_fn(move || {
            let (stripe, offset, in_a_row) = geometry.locate(position);
            let len =
                end.saturating_sub(position).min(in_a_row).min(TRANSFER - position % TRANSFER);
            let piece = Piece { stripe, position, offset, len };
            position += len;
            (len > 0).then_some(piece)
        })
    }

    /// False if an eviction has voided `lock` on `piece`, and what was done under it has to be redone.
    fn has_held(&self, piece: Piece, lock: &LockUse) -> bool {
        lock.is_valid() && self.objects[piece.stripe].client().import().admits(lock.epoch())
    }
}
