// SPDX-License-Identifier: GPL-2.0

//! A target's end of its connection to one client.

use crate::{
    adaptive::PeerEstimates, import::MAX_TAGS, wire::connect::ConnectData, Response, Target,
};
use core::fmt;
use libcfs::{collections::Position, prelude::*};
use lnet::Nid;
use obdclass::{Handle, Uuid};

/// Requests of one client that are being served. Lustre's clients send at most 512 to a target.
const MAX_RUNNING: usize = 1024;

/// Why a client was evicted.
#[derive(Clone, Copy)]
pub enum Reason {
    /// It was silent for the whole ping window.
    PingTimeout,
    /// It did not give a lock back, or confirm one, before the lock callback timer ran out.
    LockCallbackTimeout,
    /// It answered an AST with an error, or the AST could not be made.
    LockCallbackError,
    /// An administrator asked for it.
    Administrator,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::PingTimeout => "ping-timeout",
            Self::LockCallbackTimeout => "lock-callback-timeout",
            Self::LockCallbackError => "lock-callback-error",
            Self::Administrator => "administrator",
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

/// The reply to the latest modifying request with some tag.
struct Slot {
    tag: u16,
    xid: u64,
    response: Arc<Response>,
}

pub(crate) struct Session {
    pub(crate) link: Link,
    pub(crate) is_closed: bool,
    /// Its place in the ping evictor's list.
    pub(crate) place: Option<Position>,
    /// For requests to the client.
    pub(crate) estimates: PeerEstimates,
    running: Vec<u64>,
    /// Copies of running requests that wait for the outcome.
    waiting: usize,
    slots: Vec<Slot>,
}

/// What is to become of a request.
pub(crate) enum Admission<'a> {
    Run(Running<'a>),
    /// It has been run, and this was the outcome.
    Repeat(Arc<Response>),
    /// The client no longer waits for it.
    Stale,
}

/// What a target knows of one client.
pub struct Export {
    pub(crate) handle: Handle,
    pub(crate) client: Uuid,
    /// The client's name for its import.
    pub(crate) import: Handle,
    pub(crate) target: Arc<Target>,
    pub(crate) session: Monitor<Session>,
}

impl Export {
    pub(crate) fn new(
        target: Arc<Target>,
        client: Uuid,
        import: Handle,
        link: Link,
    ) -> Result<Arc<Self>> {
        let session = new_monitor!(Session {
            link,
            is_closed: false,
            place: None,
            estimates: PeerEstimates::new(),
            running: Vec::new(),
            waiting: 0,
            slots: Vec::new(),
        })?;
        new_arc(Self { handle: Handle::random(), client, import, target, session })
    }

    /// The handle that the client's requests carry. A client that returns after an eviction gets
    /// another.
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

    /// The target.
    pub fn target(&self) -> &Target {
        &self.target
    }

    /// Whether the client has left or was evicted. This is set before the target's observer hears.
    pub fn is_closed(&self) -> bool {
        self.session.lock().is_closed
    }

    /// Makes the target forget the client, and all that it holds.
    pub fn evict(&self, reason: Reason) {
        self.target.remove(self, Some(reason));
    }

    /// Runs `change` unless `connection` is over, and keeps it from ending meanwhile.
    pub(crate) fn while_connected<R>(
        &self,
        connection: u32,
        change: impl FnOnce() -> R,
    ) -> Result<R> {
        let session = self.session.lock();
        session.is_on(connection).then(change).ok_or(ESTALE)
    }

    pub(crate) async fn until_disconnected(&self, connection: u32) {
        self.session.wait_until(move |session| !session.is_on(connection)).await;
    }

    /// Decides about a request. While another copy of it runs, this waits for that one's outcome.
    pub(crate) async fn admit(&self, connection: u32, xid: u64, tag: u16) -> Result<Admission<'_>> {
        if tag > MAX_TAGS {
            return Err(EPROTO);
        }
        let _waiting = Waiting::new(self)?;
        let decide = |session: &mut Session| {
            let slot = session.slots.iter().find(|slot| slot.tag == tag);
            Some(Ok(match slot {
                _ if !session.is_on(connection) => Admission::Stale,
                Some(slot) if slot.xid == xid => Admission::Repeat(slot.response.clone()),
                Some(slot) if slot.xid > xid => Admission::Stale,
                _ if session.running.contains(&xid) => return None,
                _ => return Some(self.run(session, xid, tag).map(Admission::Run)),
            }))
        };
        self.session.wait_for(decide).await
    }

    fn run(&self, session: &mut Session, xid: u64, tag: u16) -> Result<Running<'_>> {
        if tag > 0 {
            // Once the request has taken effect, keeping its reply must not fail.
            session.slots.reserve(usize::from(MAX_TAGS) - session.slots.len())?;
        }
        session.running.push(xid)?;
        Ok(Running { export: self, xid, tag })
    }
}

impl Session {
    fn is_on(&self, connection: u32) -> bool {
        !self.is_closed && self.link.number == connection
    }
}

struct Waiting<'a>(&'a Export);

impl<'a> Waiting<'a> {
    fn new(export: &'a Export) -> Result<Self> {
        let mut session = export.session.lock();
        if session.waiting + session.running.len() >= MAX_RUNNING {
            return Err(EINPROGRESS);
        }
        session.waiting += 1;
        Ok(Self(export))
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.session.lock().waiting -= 1;
    }
}

/// Marks a request as being served.
pub(crate) struct Running<'a> {
    export: &'a Export,
    xid: u64,
    tag: u16,
}

impl Running<'_> {
    /// Keeps the outcome for a resend, if the request has a tag.
    pub(crate) fn finish(self, response: &Arc<Response>) {
        let slots = &mut self.export.session.lock().slots;
        if self.tag > 0 && !slots.iter().any(|slot| slot.tag == self.tag && slot.xid > self.xid) {
            slots.retain(|slot| slot.tag != self.tag);
            // There is room: `run` reserved a slot for every tag.
            let _ = slots.push(Slot { tag: self.tag, xid: self.xid, response: response.clone() });
        }
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let mut session = self.export.session.lock();
        session.running.retain(|&xid| xid != self.xid);
        if session.waiting > 0 {
            session.notify();
        }
    }
}
