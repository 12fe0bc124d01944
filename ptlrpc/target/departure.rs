// SPDX-License-Identifier: GPL-2.0

//! Forgetting clients.
//!
//! A client's locks are released only when its going is durable. Otherwise it could come back
//! after a crash, and replay locks that others have been granted since.

use super::{
    clients::Clients, ledger::persist, notice, Absence, ClientRecord, Departure, Remembered, Stage,
    Target,
};
use crate::{Export, Reason};
use libcfs::{future::yield_now, prelude::*, time::wall_clock};
use lnet::Nid;
use obdclass::{Handle, Uuid};

/// Why an export ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Left,
    Evicted(Reason),
}

impl Target {
    pub(crate) fn see_off(&self, export: &Export) {
        self.remove_if(export, Fate::Left, || true);
    }

    /// Ends `export` if `is_due` holds. No request of the client is heard between that and its end.
    pub(crate) fn remove_if(&self, export: &Export, fate: Fate, is_due: impl FnOnce() -> bool) {
        let mut clients = self.clients.lock();
        let mut session = export.session.lock();
        if session.is_closed || !is_due() {
            return;
        }
        session.is_closed = true;
        let record = session.record;
        drop(session);
        self.forget(&mut clients, &record, fate);
        clients.notify();
        self.strike_off(&mut clients, export);
        if record.is_pingless && matches!(fate, Fate::Evicted(reason) if reason != Reason::NodeDown)
        {
            notice::announce_eviction(&export.target, record);
        }
    }

    /// Evicts `client`, connected or not, if its record `matches`. Returns whether it did.
    pub(super) fn evict_named(
        &self,
        client: Uuid,
        reason: Reason,
        matches: impl Fn(&ClientRecord) -> bool,
    ) -> bool {
        self.remove_named(client, Fate::Evicted(reason), matches)
    }

    pub(super) fn remove_named(
        &self,
        client: Uuid,
        fate: Fate,
        matches: impl Fn(&ClientRecord) -> bool,
    ) -> bool {
        let mut clients = self.clients.lock();
        if let Some(export) = clients.connected.get(&client).cloned() {
            drop(clients);
            let is_match = matches(&export.session.lock().record);
            self.remove_if(&export, fate, || is_match);
            return is_match;
        }
        let Some(record) = clients.awaited.get(&client).map(|it| it.record).filter(matches) else {
            return false;
        };
        clients.awaited.remove(&client);
        self.forget(&mut clients, &record, fate);
        clients.notify();
        if record.absence.is_none() {
            self.stop_awaiting();
        }
        true
    }

    /// The same for each client on `nid`. Returns their number.
    pub(crate) fn evict_node(
        &self,
        nid: Nid,
        reason: Reason,
        matches: impl Fn(&ClientRecord) -> bool,
    ) -> usize {
        let next = |from| self.clients.lock().next_on(nid, from);
        let after = |(export, _): &(Handle, Uuid)| next(Handle(export.0.checked_add(1)?));
        let all = core::iter::successors(next(Handle::default()), after);
        all.filter(|&(_, client)| self.evict_named(client, reason, &matches)).count()
    }

    /// Gives up waiting for `client` in this recovery. It may come back later if it knows how.
    pub(super) fn declare_absent(&self, client: Uuid) -> Result {
        let mut clients = self.clients.lock();
        let export = clients.connected.get(&client).cloned();
        let connected = export.as_ref().map(|export| export.session.lock().record);
        let Some(old) = connected.or(clients.awaited.get(&client).map(|it| it.record)) else {
            return Ok(());
        };
        let ledger = self.ledger().filter(|_| old.has_extensions() && self.keeps_absent_clients());
        let Some(ledger) = ledger else {
            drop(clients);
            self.evict_named(client, Reason::RecoveryTimeout, |_| true);
            return Ok(());
        };
        let absence =
            Absence { first_missed: u64::from(self.instance) << 32, since: wall_clock().as_secs() };
        let record = ClientRecord { absence: Some(absence), ..old };
        // With its session locked, no replay of the client can slip in behind the stored replies.
        let session = export.as_ref().map(|export| export.session.lock());
        let replies = ledger.replies(&record)?;
        ledger.save(&record)?;
        clients.awaited.insert(client, Remembered { record, replies })?;
        session.into_iter().for_each(|mut session| session.is_closed = true);
        match &export {
            Some(export) => {
                self.strike_off(&mut clients, export);
                clients
                    .observer
                    .iter()
                    .for_each(|it| it.client_gone(export.handle, Departure::ForNow));
            }
            None => self.stop_awaiting(),
        }
        event!("export.absent target={} client={client}", self.name());
        Ok(())
    }

    /// The erasure goes ahead of any later record of the same client. If it fails, it is repeated.
    fn forget(&self, clients: &mut Clients, record: &ClientRecord, fate: Fate) {
        let (name, client, nid) = (self.name(), record.client, record.nid);
        match fate {
            Fate::Evicted(reason) => {
                event!("export.evicted target={name} client={client} nid={nid} reason={reason}");
            }
            Fate::Left => event!("export.closed target={name} client={client}"),
        }
        clients.unindex(record);
        let _ = self.erase(record);
        // Room was reserved when the client was indexed.
        let _ = clients.departed.push(*record);
    }

    fn erase(&self, record: &ClientRecord) -> Result {
        self.ledger().map_or(Ok(()), |ledger| ledger.erase(record))
    }

    pub(super) fn strike_off(&self, clients: &mut Clients, export: &Export) {
        clients.connected.remove(&export.client);
        self.rpc.exports.remove(export.handle);
        export.session.update(|session| {
            session.is_closed = true;
            self.advance(session, Stage::Settled);
            self.rpc.outages.forget(session.link.client_nid);
            if let Some(place) = session.place.take() {
                self.roster.lock().remove(place);
            }
        });
    }
}

/// The task that commits departures, and then has what the clients held released.
pub(super) async fn clear_up(target: Arc<Target>) {
    loop {
        let count = target.clients.wait_for(|it| Some(it.departed.len()).filter(|&n| n > 0)).await;
        let nth = |index: usize| target.clients.lock().departed[index];
        // A store that has failed changes no more, and so has nothing left to protect.
        for index in 0..count {
            let _ = persist(|| target.erase(&nth(index))).await;
        }
        let _ = target.commit().await;
        for index in 0..count {
            target.observer().inspect(|it| it.client_gone(nth(index).export, Departure::ForGood));
            yield_now().await;
        }
        let departed = &mut target.clients.lock().departed;
        departed.rotate_left(count);
        departed.truncate(departed.len() - count);
    }
}
