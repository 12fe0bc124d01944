// SPDX-License-Identifier: GPL-2.0

//! Room for dirty pages: within `max_dirty_mb`, and within the space that the target has promised.
//!
//! A write that finds none goes straight to the target, so that its own caller hears of a full one.

use crate::{cache::Shared, params::in_pages, placement::PAGE};
use libcfs::prelude::*;
use ptlrpc::{wire::ost::GrantReport, Import};

/// What a client asks for before it has written: two transfers.
const FIRST_GRANT: u32 = 2 << 20;
/// Lustre complains of a client that wants much more.
const MAX_WANTED: u64 = 1 << 30;

/// The counts are of pages.
#[derive(Default)]
struct Account {
    /// The one that `granted` has been agreed on for. Each connect states the whole grant anew.
    connection: u32,
    /// It includes what is reserved and dirty.
    granted: usize,
    reserved: usize,
    dirty: usize,
    /// In bytes.
    max_object_size: u64,
}

enum Verdict {
    Fits,
    FitsAfterWriteBack,
    DoesNotFit,
}

impl Account {
    fn judge(&self, pages: usize, max_dirty: usize) -> Verdict {
        let needed = self.reserved + self.dirty + pages;
        match self.dirty {
            _ if pages > max_dirty => Verdict::DoesNotFit,
            _ if needed <= self.granted.min(max_dirty) => Verdict::Fits,
            // Those who have reserved the rest may be waiting for us.
            0 if needed <= self.granted => Verdict::Fits,
            0 => Verdict::DoesNotFit,
            _ => Verdict::FitsAfterWriteBack,
        }
    }
}

pub(crate) struct Grant {
    import: Arc<Import>,
    /// Locked after an object's contents.
    account: Monitor<Account>,
    /// The writers that wait for room. Meanwhile no write-back is delayed.
    waiters: Monitor<usize>,
}

struct Waiter<'a>(&'a Monitor<usize>);

impl<'a> Waiter<'a> {
    fn join(waiters: &'a Monitor<usize>) -> Self {
        waiters.update(|count| *count += 1);
        Self(waiters)
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        *self.0.lock() -= 1;
    }
}

/// Room for some pages, until they have become dirty.
pub struct Room {
    shared: Arc<Shared>,
    pages: usize,
    connection: u32,
}

impl Room {
    /// Waits for as long as write-back can make room. The caller has no lock.
    pub(crate) async fn reserve(shared: &Arc<Shared>, pages: usize) -> Result<Option<Self>> {
        let mut waiter = None;
        let grant = &shared.grant;
        loop {
            grant.import.agreed().await?;
            let connection = grant.follow_connection();
            let dirty = {
                let mut account = grant.account.lock();
                match account.judge(pages, in_pages(&shared.params.max_dirty_mb)) {
                    Verdict::DoesNotFit => return Ok(None),
                    Verdict::FitsAfterWriteBack => account.dirty,
                    Verdict::Fits => {
                        account.reserved += pages;
                        return Ok(Some(Self { shared: shared.clone(), pages, connection }));
                    }
                }
            };
            waiter.get_or_insert_with(|| Waiter::join(&grant.waiters));
            grant.account.wait_until(|account| account.dirty < dirty).await;
        }
    }

    /// Whether the target will take pages that reach to an object's byte `end`. It may have promised
    /// less on a later connection, such as after an eviction.
    pub fn holds_up_to(&self, end: u64) -> bool {
        let grant = &self.shared.grant;
        let is_same = grant.follow_connection() == self.connection;
        let account = grant.account.lock();
        let is_promised = is_same || account.reserved + account.dirty <= account.granted;
        is_promised && end <= account.max_object_size
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.shared.grant.account.lock().reserved -= self.pages;
    }
}

impl Grant {
    pub(crate) fn new(import: Arc<Import>) -> Result<Self> {
        import.ask_for_grant(FIRST_GRANT);
        Ok(Self { import, account: new_monitor!(Account::default())?, waiters: new_monitor!(0)? })
    }

    /// Returns the number of the present one.
    pub(crate) fn follow_connection(&self) -> u32 {
        let (connection, agreed) = self.import.connection();
        let mut account = self.account.lock();
        if connection > account.connection {
            account.connection = connection;
            account.max_object_size = agreed.max_object_size();
            // A target that makes no promises sets no limit either.
            account.granted = agreed.grant().map_or(usize::MAX, |it| it as usize / PAGE as usize);
        }
        account.connection
    }

    pub(crate) fn add_dirty(&self, pages: usize) {
        self.account.lock().dirty += pages;
    }

    pub(crate) fn remove_dirty(&self, pages: usize) {
        if pages > 0 {
            self.account.update(|account| account.dirty -= pages);
        }
    }

    pub(crate) async fn until_pressed(&self) {
        self.waiters.wait_until(|&count| count > 0).await;
    }

    /// The figures for a client that would like to have `max_dirty` pages promised.
    pub(crate) fn report(&self, max_dirty: usize) -> GrantReport {
        let bytes = |pages: usize| (pages as u64).saturating_mul(PAGE);
        let Account { granted, reserved, dirty, .. } = *self.account.lock();
        GrantReport {
            unused: bytes(granted.saturating_sub(reserved + dirty)).min(u32::MAX.into()),
            wanted: bytes(max_dirty).min(MAX_WANTED) as u32,
            dropped: 0,
            dirty: bytes(dirty),
        }
    }

    /// A write that was begun on `connection` has `used` pages, and its reply has `added` bytes.
    pub(crate) fn settle(&self, connection: u32, used: usize, added: u64) {
        // The grant that has come with a later connection may have those bytes in it.
        let added = if self.follow_connection() == connection { added / PAGE } else { 0 };
        let mut account = self.account.lock();
        account.granted = account.granted.saturating_sub(used).saturating_add(added as usize);
        // A target that restarts forgets its promises, which the dirty pages still need.
        let bytes = (account.granted as u64).saturating_mul(PAGE);
        self.import.ask_for_grant(bytes.clamp(FIRST_GRANT.into(), MAX_WANTED) as u32);
    }
}
