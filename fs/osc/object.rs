// SPDX-License-Identifier: GPL-2.0

//! One object: its dirty pages, and what becomes of its cached ones when a lock goes.
//!
//! All offsets and page numbers are the object's own. The caller takes the locks, as it has to check
//! the file's layout between taking one and using it.

mod attributes;
mod locking;
mod mapped;
mod read;
mod through;
mod write;
mod write_back;

pub use locking::Cover;
pub use read::{Caching, Frame};

use crate::{
    cache::Open,
    file::Attachment,
    placement::PAGE,
    size::{KnownSize, Modified, Usage},
    transfer::Remote,
    Client, FileCache, Placement,
};
use core::{
    ops::{Range, RangeInclusive},
    sync::atomic::Ordering::Relaxed,
};
use ldlm::{Extent, RevocableLock};
use libcfs::{collections::Map, payload::Page, prelude::*};
use ptlrpc::{wire::ost::ObjectId, Epoch, Import};
use read::Fetches;

const ALL_PAGES: RangeInclusive<u64> = 0..=u64::MAX / PAGE;

pub(crate) fn pages_of(extent: Extent) -> RangeInclusive<u64> {
    extent.start / PAGE..=extent.end / PAGE
}

/// The pages that `bytes` touch, of which there is at least one.
fn pages_touching(bytes: &Range<u64>) -> RangeInclusive<u64> {
    bytes.start / PAGE..=bytes.end.saturating_sub(1).max(bytes.start) / PAGE
}

/// A page that the target lacks.
struct DirtyPage {
    page: Page,
    /// The number of its latest write.
    written: u64,
}

/// Changes are numbered, and `committed <= flushed <= written`.
pub(crate) struct Contents {
    attachment: Arc<Attachment>,
    dirty: Map<u64, DirtyPage>,
    /// The epoch of the locks that the dirty pages were written under.
    epoch: Option<Epoch>,
    /// Behind the last dirty byte, or further if the object reaches that far.
    dirty_end: u64,
    /// How many pages mappings have made dirty since they were last collected. Each has its room.
    mapped: usize,
    /// The epoch of the locks that they have done so under.
    mapped_epoch: Option<Epoch>,
    /// What the pages are cached under, if the client takes no callbacks.
    revocable: Option<RevocableLock>,
    fetches: Fetches,
    written: u64,
    /// Somebody waits for the writes up to this one.
    wanted: u64,
    flushed: u64,
    committed: u64,
    /// That of the latest change that the target has answered.
    transno: u64,
    has_writer: bool,
    size: KnownSize,
    /// When the last dirty page was written.
    modified: Modified,
}

impl Contents {
    pub(crate) fn new(attachment: Arc<Attachment>) -> Self {
        Self {
            attachment,
            dirty: Map::new(),
            epoch: None,
            dirty_end: 0,
            mapped: 0,
            mapped_epoch: None,
            revocable: None,
            fetches: Fetches::default(),
            written: 0,
            wanted: 0,
            flushed: 0,
            committed: 0,
            transno: 0,
            has_writer: false,
            size: KnownSize::default(),
            modified: Modified::default(),
        }
    }

    /// Whether the target has all that was written.
    pub(crate) fn is_settled(&self) -> bool {
        self.flushed == self.written && self.mapped == 0
    }

    fn has_dirty(&self, pages: &RangeInclusive<u64>) -> bool {
        self.dirty.first_key_from(pages.start()).is_some_and(|index| pages.contains(&index))
    }
}

/// One of a file's objects.
pub struct Object {
    client: Client,
    open: Open,
    attachment: Arc<Attachment>,
}

impl Client {
    /// Makes object `id` part of `file`, in place of any other.
    pub fn attach(
        &self,
        id: ObjectId,
        file: Arc<FileCache>,
        placement: Placement,
    ) -> Result<Object> {
        let attachment = new_arc(Attachment { file, placement, is_retired: false.into() })?;
        Ok(Object { client: self.clone(), open: self.0.owner.open(id, &attachment)?, attachment })
    }
}

impl Object {
    /// Where its bytes are in its file.
    pub fn placement(&self) -> &Placement {
        &self.attachment.placement
    }

    /// The connection to its target.
    pub fn import(&self) -> &Import {
        self.client.import()
    }

    /// Takes its pages out of the file's cache for good, as the file has another layout.
    pub fn retire(&self) {
        self.attachment.is_retired.store(true, Relaxed);
        self.attachment.invalidate(ALL_PAGES);
    }

    /// Waits until what has been written has reached the target, or the file has been told why not.
    pub async fn flush(&self) {
        self.open.flush().await;
    }

    /// The same, and until the target has committed it.
    pub async fn sync(&self) -> Result {
        let import = self.import();
        loop {
            let epoch = import.epoch();
            let flushed = self.open.flush().await;
            match self.open.shared.commit(epoch, self.open.id).await {
                Ok(()) => {
                    let mut contents = self.open.lock();
                    contents.committed = contents.committed.max(flushed);
                    return Ok(());
                }
                // Whether the eviction has cost anything shows once the cache has been emptied.
                Err(EIO) if !import.admits(epoch) => import.until_epoch_after(epoch).await?,
                Err(error) => return Err(error),
            }
        }
    }
}

impl Open {
    pub(crate) fn attachment(&self) -> Arc<Attachment> {
        self.lock().attachment.clone()
    }

    /// No lock would take the pages out of the former file's cache any more, so they go now.
    pub(crate) fn reattach(&self, attachment: Arc<Attachment>) {
        let former = core::mem::replace(&mut self.lock().attachment, attachment);
        if !former.is_retired.swap(true, Relaxed) {
            former.invalidate(ALL_PAGES);
        }
    }

    fn remote(&self, epoch: Epoch) -> Remote<'_> {
        Remote::new(&self.shared, epoch, self.id)
    }

    /// What it has at least, by what the target lacks.
    pub(crate) fn unwritten(&self) -> Usage {
        let Contents { dirty, dirty_end, mapped, modified, .. } = &*self.lock();
        let sectors = dirty.len() as u64 * (PAGE / 512);
        match (sectors, mapped) {
            (0, 0) => Usage::default(),
            (0, _) => Usage { modified: *modified, ..Usage::default() },
            _ => Usage { size: *dirty_end, sectors, modified: *modified },
        }
    }

    /// Has the writes so far sent without delay, and returns their number.
    pub(crate) fn start_flush(&self) -> u64 {
        self.update(|contents| {
            contents.wanted = contents.written;
            contents.wanted
        })
    }

    /// Waits until the writes so far have reached the target or been lost, and returns their number.
    pub(crate) async fn flush(&self) -> u64 {
        let wanted = self.start_flush();
        self.wait_until(move |contents| contents.flushed >= wanted).await;
        wanted
    }

    /// Before a request that goes past the cache, sends what is unwritten of its `pages`.
    async fn flush_overlap(&self, pages: RangeInclusive<u64>) {
        self.attachment().hand_back(pages.clone());
        if self.lock().has_dirty(&pages) {
            self.flush().await;
        }
    }

    /// Takes `pages` out of the file's cache, and keeps those that are on their way from entering.
    fn invalidate(&self, pages: RangeInclusive<u64>) {
        self.lock().fetches.spoil(&pages);
        self.attachment().invalidate(pages);
    }

    /// The same if others may change the object. Returns whether some of them are still unwritten.
    pub(crate) fn forget(&self, pages: RangeInclusive<u64>) -> bool {
        self.attachment().file.hand_back_last_page();
        self.invalidate(pages.clone());
        let mut contents = self.lock();
        contents.size.forget();
        // Another client may be about to cut off what has been written back.
        let behind_dirty = contents.dirty.iter().last().map_or(0, |(index, _)| index + 1);
        contents.dirty_end = contents.dirty_end.min(behind_dirty * PAGE);
        contents.has_dirty(&pages)
    }

    /// The target has forgotten this client.
    pub(crate) fn discard(&self) {
        self.forget(ALL_PAGES);
        self.update(|contents| {
            let import = &self.shared.import;
            let transno = core::mem::take(&mut contents.transno);
            let dirty = core::mem::take(&mut contents.dirty).len();
            let file = &contents.attachment.file;
            // What the target had but had not committed may be gone as well.
            let is_doubtful = contents.committed < contents.written && !import.has_spared(transno);
            if dirty > 0 {
                self.report_loss(file, dirty, EIO);
            } else if is_doubtful && !import.is_closed() {
                let (name, file) = (&import.spec().name, &file.name);
                warn!("{name}: {file} may have lost writes that were not committed");
                contents.attachment.file.losses.note(EIO);
            }
            self.shared.grant.remove_dirty(dirty + core::mem::take(&mut contents.mapped));
            contents.size.forget();
            (contents.flushed, contents.committed) = (contents.written, contents.written);
        });
    }

    fn report_loss(&self, file: &FileCache, pages: usize, cause: Error) {
        let (name, target) = (&self.shared.import.spec().name, self.shared.import.spec().target);
        file.losses.note(if cause == ESHUTDOWN { EIO } else { cause });
        let file = &file.name;
        error!("{name}: dirty page discard: {pages} pages of {file} are lost: {cause}");
        event!("data.discarded target={} object={} pages={pages}", target.short(), self.id);
    }
}
