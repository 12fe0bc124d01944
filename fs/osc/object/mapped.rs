// SPDX-License-Identifier: GPL-2.0

//! Pages that processes make dirty through a mapping. They stay in the page cache until collected.

use super::Object;
use crate::{cache::Open, placement::PAGE, Modified};
use core::{ops::RangeInclusive, sync::atomic::Ordering::Relaxed};
use ldlm::LockUse;
use libcfs::{payload::Page, prelude::*, time::sleep};
use ptlrpc::adaptive::patience_within;

/// Nothing tells when a device lets go of a page.
const PIN_CHECK_SPACING: Duration = Duration::from_millis(5);

impl Object {
    /// Caches zeros as page `index`, which is behind its end, unless that is cached.
    pub fn fill_hole(&self, lock: &LockUse, index: u64) -> Result {
        let attachment = self.open.attachment();
        let index = attachment.placement.file_page(index);
        let mut cache = attachment.file.pages.lock();
        if lock.is_valid() && !attachment.is_retired.load(Relaxed) && cache.get(index).is_none() {
            cache.put(index, &Page::zeroed()?)?;
        }
        Ok(())
    }

    /// Whether a mapping may make a page dirty under `lock`. Its folio has to be locked meanwhile.
    pub fn may_dirty(&self, lock: &LockUse) -> bool {
        let Ok(writer) = new_arc(self.open.clone()) else { return false };
        let mut contents = self.open.lock();
        if !lock.is_valid() || Open::start_writer(&writer, &mut contents).is_err() {
            return false;
        }
        let now = Modified::now();
        (contents.mapped_epoch, contents.modified) = (Some(lock.epoch()), now);
        contents.size.note_write(0, 0, now);
        contents.mapped += 1;
        self.open.shared.grant.add_dirty(1);
        true
    }

    /// Takes the first `len` bytes of such a page, or reports them as lost.
    pub fn take_back(&self, index: u64, page: Result<Page>, len: usize) {
        let epoch = self.open.lock().mapped_epoch;
        let right = || epoch.filter(|&epoch| self.import().admits(epoch));
        let end = index * PAGE + len as u64;
        if let Err(cause) = page.and_then(|page| self.open.store(index, &[page], end, None, &right))
        {
            self.open.report_loss(&self.attachment.file, 1, cause);
        }
    }
}

impl Open {
    /// Has them handed to [`Object::take_back`], which finds each a room of its own.
    pub(super) fn collect_mapped(&self) {
        let count = core::mem::take(&mut self.lock().mapped);
        if count > 0 {
            self.attachment().file.hand_back();
            self.shared.grant.remove_dirty(count);
        }
    }

    /// Waits for devices that write to `pages`, as that is lost once those have left the cache. The
    /// wait is short enough for the lock callback timer.
    pub(crate) async fn until_unpinned(&self, pages: RangeInclusive<u64>) {
        let attachment = self.attachment();
        let timer = self.shared.import.rpc().params.ldlm_enqueue_min.seconds();
        let deadline = now() + patience_within(timer);
        // Once they are write-protected, no device gets another.
        attachment.hand_back(pages.clone());
        while attachment.has_pinned(pages.clone()) {
            if now() >= deadline {
                let (name, file) = (&self.shared.import.spec().name, &attachment.file.name);
                warn!(
                    "{name}: a device keeps pages of {file} pinned; what it writes to them is lost"
                );
                return attachment.file.losses.note(EIO);
            }
            sleep(PIN_CHECK_SPACING).await;
        }
    }
}
