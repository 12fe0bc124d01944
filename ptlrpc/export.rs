// SPDX-License-Identifier: GPL-2.0

//! A target's end of its connection to one client.

mod callback;
mod committed;
mod slots;

pub(crate) use slots::Admission;
pub use slots::{SavedReply, SlotChange};

use crate::{
    adaptive::PeerEstimates,
    evictor::Place,
    target::{Fate, Stage},
    wire::connect::ConnectData,
    ClientRecord, Remembered, Target,
};
use core::fmt;
use libcfs::prelude::*;
use lnet::Nid;
use obdclass::{Handle, Uuid};
use slots::Slots;

/// Why a client was evicted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    /// It was silent for the whole ping window.
    PingTimeout,
    /// It did not give a lock back, or confirm one, before the lock callback timer ran out.
    LockCallbackTimeout,
    /// It answered an AST with an error, or the AST could not be made.
    LockCallbackError,
    /// An administrator asked for it.
    Administrator,
    /// Its node is known to have died.
    NodeDown,
    /// It did not come back after a restart.
    RecoveryTimeout,
    /// What it had from before a restart could not be restored.
    ReplayFailed,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::PingTimeout => "ping-timeout",
            Self::LockCallbackTimeout => "lock-callback-timeout",
            Self::LockCallbackError => "lock-callback-error",
            Self::Administrator => "administrator",
            Self::NodeDown => "node-down",
            Self::RecoveryTimeout => "recovery-timeout",
            Self::ReplayFailed => "replay-failed",
        })
    }
}

/// The client's present connection.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub(crate) number: u32,
    pub(crate) client_nid: Nid,
    pub(crate) own_nid: Nid,
    pub(crate) agreed: ConnectData,
}

pub(crate) struct Session {
    pub(crate) link: Link,
    pub(crate) record: ClientRecord,
    /// The record is known to be committed.
    pub(crate) is_recorded: bool,
    pub(crate) is_closed: bool,
    pub(crate) stage: Stage,
    /// The transno of the replay that it has queued last.
    pub(crate) queued: u64,
    /// Its place in the ping evictor's list.
    pub(crate) place: Option<Place>,
    /// When its latest request came.
    pub(crate) last_heard: Instant,
    /// For requests to the client.
    estimates: PeerEstimates,
    /// Its requests that wait for nothing but this server.
    pub(crate) being_served: usize,
    /// Its locks that are wanted back.
    hurries: usize,
    pub(crate) haste: Haste,
    pub(crate) slots: Slots,
}

/// Whether a client is short of time, because it has been asked for a lock.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Haste {
    pub(crate) since: Option<Instant>,
    /// Counts the requests for its locks.
    callbacks: u64,
}

impl Session {
    /// Notes a request that has come straight from the client.
    pub(crate) fn hear(&mut self, target: &Target) {
        self.last_heard = now();
        target.hear(self);
        if !self.is_closed {
            target.rpc.outages.hear(self.link.client_nid);
        }
    }

    pub(crate) fn is_on(&self, connection: u32) -> bool {
        !self.is_closed && self.link.number == connection
    }
}

/// What a target knows of one client.
pub struct Export {
    pub(crate) handle: Handle,
    pub(crate) client: Uuid,
    pub(crate) target: Arc<Target>,
    pub(crate) session: Monitor<Session>,
}

impl Export {
    pub(crate) fn new(target: Arc<Target>, from: &Remembered, link: Link) -> Result<Arc<Self>> {
        let session = new_monitor!(Session {
            link,
            record: from.record,
            is_recorded: false,
            is_closed: false,
            stage: Stage::Settled,
            queued: 0,
            place: None,
            last_heard: now(),
            estimates: PeerEstimates::new(),
            being_served: 0,
            hurries: 0,
            haste: Haste::default(),
            slots: Slots::restore(&from.replies)?,
        })?;
        new_arc(Self { handle: from.record.export, client: from.record.client, target, session })
    }

    /// The handle that the client's requests carry. It lasts through the target's restarts, but a
    /// client that returns after an eviction gets another.
    pub fn handle(&self) -> Handle {
        self.handle
    }

    /// The client.
    pub fn client(&self) -> Uuid {
        self.client
    }

    /// Where the client last connected from.
    pub fn nid(&self) -> Nid {
        self.session.lock().link.client_nid
    }

    /// Whether the client is one of ours, and not Lustre's.
    pub fn has_extensions(&self) -> bool {
        self.session.lock().link.agreed.has_extensions()
    }

    /// The target.
    pub fn target(&self) -> &Target {
        &self.target
    }

    /// Whether the client has left or was evicted. This is set before the target's observer hears.
    pub fn is_closed(&self) -> bool {
        self.session.lock().is_closed
    }

    /// Completes once it is closed.
    pub async fn until_closed(&self) {
        self.session.wait_until(|session| session.is_closed).await;
    }

    /// For a client that is replaying after it has missed a recovery: the lowest transno that the
    /// target may have given out without it.
    pub fn absent_from(&self) -> Option<u64> {
        self.session.lock().record.absence.map(|absence| absence.first_missed)
    }

    /// Whether some request of the client is waiting for nothing but this server.
    pub fn is_being_served(&self) -> bool {
        self.session.lock().being_served > 0
    }

    /// Makes the target forget the client, and all that it holds.
    pub fn evict(&self, reason: Reason) {
        self.target.remove_if(self, Fate::Evicted(reason), || true);
    }

    /// The client has been asked for a lock. Until the result is dropped, its waiting requests get
    /// the frequent early replies that it then expects; and they are checked again for urgency.
    pub fn hurry(&self) -> ExportHurry<'_> {
        self.session.update(|session| {
            session.hurries += 1;
            session.haste.callbacks += 1;
            session.haste.since.get_or_insert(now());
        });
        ExportHurry(self)
    }

    pub(crate) async fn until_haste_differs(&self, seen: Haste) -> Haste {
        self.session.wait_for(move |session| Some(session.haste).filter(|&it| it != seen)).await
    }

    pub(crate) async fn until_disconnected(&self, connection: u32) {
        self.session.wait_until(move |session| !session.is_on(connection)).await;
    }

    /// Up to which transno this client's changes are durable.
    pub(crate) fn last_committed(&self) -> u64 {
        let committed = self.target.committed_transno();
        self.session.lock().slots.transnos.last_committed(committed)
    }
}

/// Keeps an export hurried.
pub struct ExportHurry<'a>(&'a Export);

impl Drop for ExportHurry<'_> {
    fn drop(&mut self) {
        let mut session = self.0.session.lock();
        session.hurries -= 1;
        if session.hurries == 0 {
            session.haste.since = None;
        }
    }
}
