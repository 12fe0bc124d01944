// SPDX-License-Identifier: GPL-2.0

//! What a target has to remember of its clients across a restart.

use crate::{SavedReply, Target};
use libcfs::{
    future::BoxFuture,
    prelude::*,
    time::{sleep, PAUSE_WITHOUT_MEMORY},
};
use lnet::Nid;
use obdclass::{Handle, Uuid};

/// That a client has missed a recovery.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Absence {
    /// No transno below this was given out without it.
    pub first_missed: u64,
    /// When it was given up, in seconds since 1970.
    pub since: u64,
}

/// One client.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ClientRecord {
    /// Its name.
    pub client: Uuid,
    /// Our name for it.
    pub export: Handle,
    /// Its name for us.
    pub import: Handle,
    /// Where it last connected from.
    pub nid: Nid,
    /// Tells that boot of its node from others; 0 unless it has our extensions.
    pub incarnation: u64,
    /// It sends no pings, so it has to be told of a restart or an eviction.
    pub is_pingless: bool,
    /// Whether it has yet to make up for a recovery.
    pub absence: Option<Absence>,
}

impl ClientRecord {
    pub(super) fn has_extensions(&self) -> bool {
        self.incarnation != 0
    }
}

/// A client from before a restart.
pub struct Remembered {
    /// Who it is.
    pub record: ClientRecord,
    /// The replies that it may ask for again.
    pub replies: Vec<SavedReply>,
}

/// Where a target's records are kept, in one order with its changes.
pub trait Ledger: Send + Sync {
    /// Adds or replaces a record.
    fn save(&self, record: &ClientRecord) -> Result;

    /// Removes a record and its replies.
    fn erase(&self, record: &ClientRecord) -> Result;

    /// The replies that are stored for a client.
    fn replies(&self, record: &ClientRecord) -> Result<Vec<SavedReply>>;

    /// Makes all that has been done so far durable.
    fn commit(&self) -> Result<BoxFuture<'_, Result>>;

    /// The highest transno that is durable.
    fn committed_transno(&self) -> u64;

    /// Whether it can still commit.
    fn is_healthy(&self) -> bool;
}

/// What a target starts from.
pub struct History {
    /// How often it has been started, this time included. Its transnos start at this times 2^32.
    pub instance: u32,
    /// Where its records go.
    pub ledger: Arc<dyn Ledger>,
    /// The clients that it had.
    pub clients: Vec<Remembered>,
}

impl Target {
    /// For the target's own tasks and services, and for whoever holds the list of its clients.
    pub(super) fn ledger(&self) -> Option<Arc<dyn Ledger>> {
        self.ledger.lock().clone()
    }

    /// Without a ledger nothing will be replayed, so all counts as committed.
    pub(crate) fn committed_transno(&self) -> u64 {
        let all = if self.is_durable { 0 } else { u64::MAX };
        self.ledger.lock().as_ref().map_or(all, |ledger| ledger.committed_transno())
    }

    pub(super) fn save(&self, record: &ClientRecord) -> Result {
        self.ledger().map_or(Ok(()), |ledger| ledger.save(record))
    }

    pub(super) async fn commit(&self) -> Result {
        let Some(ledger) = self.ledger() else {
            return if self.is_durable { Err(ENODEV) } else { Ok(()) };
        };
        persist(|| ledger.commit()).await?.await?;
        Ok(())
    }
}

/// Repeats `step` for as long as it lacks memory.
pub(super) async fn persist<R>(mut step: impl FnMut() -> Result<R>) -> Result<R> {
    loop {
        match step() {
            Err(ENOMEM) => {}
            outcome => return outcome,
        }
        sleep(PAUSE_WITHOUT_MEMORY).await;
    }
}
