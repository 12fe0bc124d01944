// SPDX-License-Identifier: GPL-2.0

//! Making each request take effect once: which are running, and the replies kept for resends.

use super::{committed::OwnTransnos, Export, Session};
use crate::{wire::Body, Incoming, Response, MAX_CHANGES};
use libcfs::prelude::*;

/// Requests of one client that are being served. Lustre's clients send at most 512 to a target.
const MAX_RUNNING: usize = 1024;

/// The reply to the latest modifying request with some tag.
pub struct SavedReply {
    /// The tag, or 0 for a client that uses none.
    pub tag: u16,
    /// The request.
    pub xid: u64,
    /// Its outcome.
    pub response: Response,
}

/// What a change does to the replies that are stored for its client.
pub struct SlotChange<'a> {
    /// The slot that its own reply replaces.
    pub tag: u16,
    /// Its request.
    pub xid: u64,
    /// The slots whose replies the client is known to have.
    pub freed: &'a [u16],
}

struct Slot {
    tag: u16,
    xid: u64,
    /// `None` once the client has it. The slot goes with the next change, as does its stored copy.
    response: Option<Response>,
}

#[derive(Default)]
pub(crate) struct Slots {
    slots: Vec<Slot>,
    running: Vec<u64>,
    /// Copies of running requests that wait for the outcome.
    waiting: usize,
    /// The client has the replies up to this xid.
    acknowledged: u64,
    /// The highest of its changes that has been answered.
    pub(crate) last_transno: u64,
    pub(super) transnos: OwnTransnos,
    pub(crate) released_by_xid: u64,
    pub(crate) released_by_tag: u64,
}

impl Slots {
    pub(super) fn restore(replies: &[SavedReply]) -> Result<Self> {
        let slot = |&SavedReply { tag, xid, ref response }| {
            Ok(Slot { tag, xid, response: Some(response.try_clone()?) })
        };
        let last_transno = replies.iter().map(|it| it.response.transno).max().unwrap_or(0);
        Ok(Self {
            slots: replies.iter().map(slot).try_vec_of_results()?,
            last_transno,
            transnos: OwnTransnos::restore(last_transno),
            ..Self::default()
        })
    }

    pub(crate) fn count(&self) -> usize {
        self.slots.iter().filter(|slot| slot.response.is_some()).count()
    }

    /// The reply with the highest transno stays, as it tells a restarted target how far it had got.
    fn acknowledge(&mut self, xid: u64) {
        self.acknowledged = self.acknowledged.max(xid);
        for slot in self.slots.iter_mut().filter(|slot| slot.xid <= self.acknowledged) {
            let is_spent = |it: &mut Response| it.transno == 0 || it.transno < self.last_transno;
            self.released_by_xid += u64::from(slot.response.take_if(is_spent).is_some());
        }
    }

    fn release(&mut self, tag: u16) {
        let old = self.slots.take_first(|slot| slot.tag == tag);
        self.released_by_tag += u64::from(old.is_some_and(|slot| slot.response.is_some()));
    }

    fn is_overtaken(&self, xid: u64, tag: u16) -> bool {
        self.slots.iter().any(|slot| slot.tag == tag && slot.xid > xid)
    }

    /// What becomes of a request that has been seen or overtaken, if this is one.
    fn precedent(&self, xid: u64, tag: u16) -> Option<Result<Response>> {
        match self.slots.iter().find(|slot| slot.tag == tag) {
            _ if xid <= self.acknowledged => Some(Err(ESTALE)),
            Some(slot) if slot.xid == xid => {
                // A resend that finds no memory must not be told that it has failed.
                Some(slot.response.as_ref().and_then(|it| it.try_clone().ok()).ok_or(ESTALE))
            }
            Some(slot) if slot.xid > xid && tag > 0 => Some(Err(ESTALE)),
            _ => None,
        }
    }
}

/// What is to become of a request.
pub(crate) enum Admission<'a> {
    Run(Running<'a>),
    /// It has been run, and this was the outcome.
    Repeat(Response),
}

impl Export {
    /// Decides about a request. While another copy of it runs, this waits for that one's outcome.
    /// `ESTALE` means that the client no longer waits for it.
    pub(crate) async fn admit(&self, request: &Incoming) -> Result<Admission<'_>> {
        let (body, xid, tag) = (&request.message.body, request.xid, request.tag);
        if tag > MAX_CHANGES + 1 {
            return Err(EPROTO);
        }
        let _waiting = Waiting::new(self).ok_or(request.refusal())?;
        let decide = |session: &mut Session| {
            if !session.is_on(body.connection.get()) {
                return Some(Err(ESTALE));
            }
            let slots = &mut session.slots;
            slots.acknowledge(body.last_xid.get().min(xid.saturating_sub(1)));
            if slots.running.contains(&xid) {
                return None;
            }
            let precedent = match body.flags.get() & Body::REPLAY {
                0 => slots.precedent(xid, tag),
                _ => (body.transno.get() <= slots.last_transno).then(|| Ok(Response::default())),
            };
            Some(precedent.map_or_else(
                || self.run(slots, xid, tag).map(Admission::Run),
                |precedent| precedent.map(Admission::Repeat),
            ))
        };
        self.session.wait_for(decide).await
    }

    fn run(&self, slots: &mut Slots, xid: u64, tag: u16) -> Result<Running<'_>> {
        slots.running.push(xid)?;
        Ok(Running { export: self, xid, tag })
    }
}

impl Incoming {
    /// Has `apply` make a change and store `response` with it, unless the client has reconnected or
    /// was evicted since it sent the request. Neither can happen meanwhile, so `apply` must not use
    /// the export's state.
    pub fn record<R>(
        &self,
        response: &mut Response,
        apply: impl FnOnce(&Response, SlotChange<'_>) -> Result<R>,
    ) -> Result<R> {
        let mut session = self.export()?.session.lock();
        if !session.is_on(self.message.body.connection.get()) {
            return Err(ESTALE);
        }
        let slots = &mut session.slots;
        // Its client gave it up while it waited, and may still need the later reply in its slot.
        if self.tag > 0 && !self.is_replay() && slots.is_overtaken(self.xid, self.tag) {
            return Err(ESTALE);
        }
        // Once the request has taken effect, keeping its reply must not fail.
        response.share()?;
        slots.slots.reserve(slots.running.len())?;
        slots.transnos.reserve(slots.running.len())?;
        let is_freed = |slot: &Slot| slot.response.is_none() && slot.tag != self.tag;
        let freed = slots.slots.iter().filter(|it| is_freed(it)).map(|it| it.tag).try_vec()?;
        let outcome = apply(response, SlotChange { tag: self.tag, xid: self.xid, freed: &freed })?;
        slots.slots.retain(|slot| !is_freed(slot));
        slots.release(self.tag);
        Ok(outcome)
    }
}

struct Waiting<'a>(&'a Export);

impl<'a> Waiting<'a> {
    fn new(export: &'a Export) -> Option<Self> {
        let slots = &mut export.session.lock().slots;
        (slots.waiting + slots.running.len() < MAX_RUNNING).then(|| {
            slots.waiting += 1;
            Self(export)
        })
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.session.lock().slots.waiting -= 1;
    }
}

/// Marks a request as being served.
pub(crate) struct Running<'a> {
    export: &'a Export,
    xid: u64,
    tag: u16,
}

impl Running<'_> {
    /// Keeps the outcome for a resend, if the request has a tag or has changed something.
    pub(crate) fn finish(self, response: &mut Response) {
        let (tag, xid) = (self.tag, self.xid);
        if tag == 0 && response.transno == 0 {
            return;
        }
        let slots = &mut self.export.session.lock().slots;
        slots.last_transno = slots.last_transno.max(response.transno);
        slots.transnos.add(response.transno);
        if !slots.is_overtaken(xid, tag) {
            slots.release(tag);
            // This can fail only for a request that has changed nothing, and may run again.
            if let Ok(copy) = response.share().and_then(|()| response.try_clone()) {
                let _ = slots.slots.push(Slot { tag, xid, response: Some(copy) });
            }
        }
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let mut session = self.export.session.lock();
        session.slots.running.retain(|&xid| xid != self.xid);
        if session.slots.waiting > 0 {
            session.notify();
        }
    }
}
