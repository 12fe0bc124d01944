// SPDX-License-Identifier: GPL-2.0

//! Serving a connect: from a new client, a known one, or one from before a restart.

use super::{clients::Clients, ClientRecord, Fate, Remembered, Stage, Target};
use crate::{
    export::Link,
    wire::{
        connect::{ConnectRequest, LATE, RECONNECT, RECOVERING, REPLAYABLE},
        Segments,
    },
    Export, Incoming, Ptlrpc, Reason, Response, MAX_CHANGES,
};
use libcfs::prelude::*;
use lnet::{Lnet, Nid};
use obdclass::Handle;

/// Twice the largest cluster that we know of.
const MAX_EXPORTS: usize = 1 << 18;

impl Target {
    /// Answers only when the client's record is durable, so no crash can make it a stranger.
    pub(crate) async fn connect(rpc: &Ptlrpc, incoming: &Incoming) -> Result<Response> {
        let (export, mut response) = Self::take_connect(rpc, incoming)?;
        if !export.session.lock().is_recorded {
            export.target.commit().await?;
            export.session.lock().is_recorded = true;
        }
        response.last_committed = export.last_committed();
        Ok(response)
    }

    fn take_connect(rpc: &Ptlrpc, incoming: &Incoming) -> Result<(Arc<Export>, Response)> {
        let (request, nid) = (ConnectRequest::decode(&incoming.message)?, incoming.source);
        let Some(target) = rpc.targets.lock().get(&request.target).cloned() else {
            error!(
                "{}: not available for connect from {nid} (no target). If you are running an HA \
                 pair check that the target is mounted on the other server.",
                request.target
            );
            return Err(ENODEV);
        };
        let max_changes = target.observer().ok_or(ENODEV)?.max_changes().clamp(1, MAX_CHANGES);
        // Only a record that survives a crash lets us tell the client of one.
        let is_pingless = rpc.params.suppress_pings.is_on()
            && target.is_durable
            && rpc.lnet().hears_of_deaths_on(nid.net());
        let link = Link {
            number: incoming.message.body.connection.get(),
            client_nid: nid,
            own_nid: incoming.destination,
            agreed: request.data.answer(target.instance, max_changes, is_pingless),
        };
        let mut response = Response::new(Segments::of(&link.agreed)?);
        target.open_window(incoming.message.body.service_time.get());
        if request.client.is_of_server() {
            // A metadata target has restarted, and nothing of its former self is worth waiting for.
            target.remove_named(request.client, Fate::Left, |old| old.import != request.import);
        }

        if link.agreed.has_extensions() {
            target.evict_earlier_boots(nid, request.data.incarnation.get());
        } else {
            // Lustre's client tells of its NIDs only once, which may have been before our restart.
            Lnet::discover(rpc.lnet(), nid);
        }
        let mut clients = target.clients.lock();
        let export = match clients.connected.get(&request.client).cloned() {
            _ if clients.observer.is_none() => return Err(ENODEV),
            Some(export) => {
                response.operation_flags = RECONNECT;
                target.reconnect(&mut clients, &export, &request, link).map(|()| export)?
            }
            None => Self::admit(&target, &mut clients, &request, link)?,
        };
        let session = export.session.lock();
        response.export = export.handle;
        response.operation_flags |= match session.record.absence {
            Some(_) => REPLAYABLE | RECOVERING | LATE,
            None if target.is_recovering() => REPLAYABLE | RECOVERING,
            None => REPLAYABLE,
        };
        drop(session);
        drop(clients);
        let asked = target.observer().zip(request.data.grant());
        if let Some(bytes) = asked.and_then(|(observer, wanted)| observer.grant(&export, wanted)) {
            response.set_segments(Segments::of(&link.agreed.with_grant(bytes))?);
        }
        Ok((export, response))
    }

    /// Only earlier ones, because a connect can arrive long after its sender has died.
    fn evict_earlier_boots(&self, nid: Nid, incarnation: u64) {
        self.evict_boots(nid, 1..=incarnation.saturating_sub(1));
    }

    pub(crate) fn evict_boots(&self, nid: Nid, incarnations: core::ops::RangeInclusive<u64>) {
        let is_over = |record: &ClientRecord| incarnations.contains(&record.incarnation);
        let evict = |nid| self.evict_node(nid, Reason::NodeDown, is_over);
        let primary = Some(self.rpc.lnet().primary_nid(nid)).filter(|&primary| primary != nid);
        if evict(nid) + primary.map_or(0, evict) > 0 {
            warn!("{}: {nid} has died or rebooted: evicting it", self.name());
        }
    }

    fn admit(
        this: &Arc<Self>,
        clients: &mut Clients,
        request: &ConnectRequest,
        link: Link,
    ) -> Result<Arc<Export>> {
        let (name, client, nid) =
            (this.name(), request.client, this.rpc.lnet().primary_nid(link.client_nid));
        let earlier = clients.awaited.get(&client).map(|it| it.record);
        let is_expected = earlier.is_some_and(|record| record.absence.is_none());
        if earlier.is_some_and(|record| record.import != request.import) {
            return Err(EALREADY);
        }
        if !is_expected && this.is_recovering() {
            warn!("{name}: Denying connection for new client {client} (at {nid}), waiting for known clients to recover");
            return Err(EBUSY);
        }
        if earlier.is_none() && clients.len() >= MAX_EXPORTS {
            return Err(EBUSY);
        }
        let extensions = Some(request.data).filter(|_| link.agreed.has_extensions());
        let record = earlier.unwrap_or(ClientRecord {
            client,
            export: Handle::random(),
            import: request.import,
            nid,
            incarnation: extensions.map_or(0, |data| data.incarnation.get()),
            is_pingless: link.agreed.is_pingless(),
            absence: None,
        });
        let new = Remembered { record, replies: Vec::new() };
        let export = Export::new(this.clone(), clients.awaited.get(&client).unwrap_or(&new), link)?;
        if let Err(error) = this.enrol(clients, &export, earlier.is_none()) {
            this.strike_off(clients, &export);
            if earlier.is_none() {
                clients.unindex(&record);
            }
            return Err(error);
        }
        clients.awaited.remove(&client);
        if is_expected {
            this.advance(&mut export.session.lock(), Stage::Requests);
        }
        event!("export.connected target={name} client={client} nid={nid}");
        Ok(export)
    }

    fn enrol(&self, clients: &mut Clients, export: &Arc<Export>, is_new: bool) -> Result {
        clients.connected.insert(export.client, export.clone())?;
        self.rpc.exports.insert(export.handle, export.clone())?;
        let link = export.session.lock().link;
        self.take_link(clients, export, link, is_new)
    }

    fn reconnect(
        &self,
        clients: &mut Clients,
        export: &Arc<Export>,
        request: &ConnectRequest,
        link: Link,
    ) -> Result {
        let session = export.session.lock();
        // Either another client claims this name, or the request was overtaken by a later one.
        if request.import != session.record.import || link.number <= session.link.number {
            return Err(EALREADY);
        }
        drop(session);
        self.take_link(clients, export, link, false)?;
        info!("{}: Client {} (at {}) reconnecting", self.name(), export.client, link.client_nid);
        Ok(())
    }

    /// Brings the client's record, the index and the ping evictor up to date with `link`.
    fn take_link(
        &self,
        clients: &mut Clients,
        export: &Arc<Export>,
        link: Link,
        is_new: bool,
    ) -> Result {
        let mut session = export.session.lock();
        let (old, is_pingless) = (session.record, link.agreed.is_pingless());
        let nid = self.rpc.lnet().primary_nid(link.client_nid);
        let record = ClientRecord { nid, is_pingless, ..old };
        let net = link.client_nid.net();
        if session.place.as_ref().is_none_or(|place| place.net != net) && !is_pingless {
            self.roster.update(|roster| {
                let place = roster.add(export.clone(), net, now(), self.pace())?;
                session.place.replace(place).into_iter().for_each(|old| roster.remove(old));
                Result::<()>::Ok(())
            })?;
        }
        if is_new || record != old {
            clients.index(&record)?;
            let saved = self.save(&record);
            if record.nid != old.nid {
                clients.unindex(if saved.is_ok() { &old } else { &record });
            }
            saved?;
            (session.record, session.is_recorded) = (record, false);
        } else if session.link.number == link.number {
            session.is_recorded = true;
        }
        if let Some(place) = session.place.take_if(|_| is_pingless) {
            self.roster.lock().remove(place);
        }
        if session.link.client_nid != link.client_nid {
            self.rpc.outages.forget(session.link.client_nid);
        }
        session.link = link;
        session.notify();
        session.hear(self);
        Ok(())
    }
}
