// SPDX-License-Identifier: GPL-2.0

//! A target: something on a server that clients connect to.

use crate::{
    evictor::{self, Roster},
    export::Link,
    wire::{
        connect::{ConnectRequest, RECONNECT},
        Segments,
    },
    Export, Incoming, Ptlrpc, Reason, Response,
};
use libcfs::{collections::Map, prelude::*, task::Scope};
use obdclass::Uuid;

/// Twice the largest cluster that we know of.
const MAX_EXPORTS: usize = 1 << 18;

/// The layer that keeps things on behalf of a target's clients.
pub trait TargetObserver: Send + Sync {
    /// The client has left or was evicted, and all that it held is to be released.
    fn client_gone(&self, export: &Export);
}

struct Clients {
    by_name: Map<Uuid, Arc<Export>>,
    /// `None` once the target has stopped.
    observer: Option<Arc<dyn TargetObserver>>,
}

/// The connections of one target.
pub struct Target {
    pub(crate) rpc: Arc<Ptlrpc>,
    uuid: Uuid,
    /// Locked before an export's session, which is locked before `roster`.
    clients: Mutex<Clients>,
    pub(crate) roster: Monitor<Roster<Arc<Export>>>,
    evictor: Scope,
}

impl Target {
    /// Accepts connects to `uuid` until [`Self::stop`], which the owner must call.
    pub fn start(
        rpc: &Arc<Ptlrpc>,
        uuid: Uuid,
        observer: Arc<dyn TargetObserver>,
    ) -> Result<Arc<Self>> {
        let target = new_arc(Self {
            rpc: rpc.clone(),
            uuid,
            clients: new_mutex!(Clients { by_name: Map::new(), observer: Some(observer) })?,
            roster: new_monitor!(Roster::new())?,
            evictor: Scope::new()?,
        })?;
        let mut targets = rpc.targets.lock();
        if targets.get(&uuid).is_some() {
            return Err(EEXIST);
        }
        targets.insert(uuid, target.clone())?;
        let started = target.evictor.spawn(evictor::run(target.clone()));
        started.inspect_err(|_| drop(targets.remove(&uuid)))?;
        Ok(target)
    }

    /// Drops all clients, and refuses further ones.
    pub fn stop(&self) {
        self.rpc.targets.lock().remove(&self.uuid);
        self.evictor.cancel();
        loop {
            let mut clients = self.clients.lock();
            let Some(export) = clients.by_name.values().next().cloned() else {
                clients.observer = None;
                return;
            };
            drop(clients);
            self.remove(&export, None);
        }
    }

    /// Its UUID.
    pub fn uuid(&self) -> Uuid {
        self.uuid
    }

    /// Its name, as log lines have it.
    pub fn name(&self) -> &str {
        self.uuid.short()
    }

    /// The node's RPC layer.
    pub fn rpc(&self) -> &Ptlrpc {
        &self.rpc
    }

    /// The number of its clients.
    pub fn client_count(&self) -> usize {
        self.clients.lock().by_name.len()
    }

    /// The export of `client`.
    pub fn export_of(&self, client: Uuid) -> Option<Arc<Export>> {
        self.clients.lock().by_name.get(&client).cloned()
    }

    /// Serves a connect request.
    pub(crate) fn connect(rpc: &Ptlrpc, incoming: &Incoming) -> Result<Response> {
        let request = ConnectRequest::decode(&incoming.message)?;
        let Some(target) = rpc.targets.lock().get(&request.target).cloned() else {
            let (name, nid) = (request.target, incoming.source);
            error!("{name}: not available for connect from {nid} (no target)");
            return Err(ENODEV);
        };
        let link = Link {
            number: incoming.message.body.connection.get(),
            client_nid: incoming.source,
            own_nid: incoming.destination,
            agreed: request.data.in_common(),
        };
        let mut response = Response::new(Segments::of(&link.agreed)?);
        let mut clients = target.clients.lock();
        response.export = match clients.by_name.get(&request.client) {
            Some(export) => {
                response.operation_flags = RECONNECT;
                target.reconnect(export, &request, link).map(|()| export.handle)?
            }
            None => Self::admit(&target, &mut clients, &request, link)?.handle,
        };
        Ok(response)
    }

    fn admit(
        this: &Arc<Self>,
        clients: &mut Clients,
        request: &ConnectRequest,
        link: Link,
    ) -> Result<Arc<Export>> {
        if clients.observer.is_none() {
            return Err(ENODEV);
        }
        if clients.by_name.len() >= MAX_EXPORTS {
            return Err(EBUSY);
        }
        let export = Export::new(this.clone(), request.client, request.import, link)?;
        this.enrol(clients, &export).inspect_err(|_| this.strike_off(clients, &export))?;
        let (name, client, nid) = (this.name(), export.client, link.client_nid);
        event!("export.connected target={name} client={client} nid={nid}");
        Ok(export)
    }

    fn reconnect(&self, export: &Export, request: &ConnectRequest, link: Link) -> Result {
        let mut session = export.session.lock();
        // Either another client claims this name, or the request was overtaken by a later one.
        if request.import != export.import || link.number <= session.link.number {
            return Err(EALREADY);
        }
        session.link = link;
        session.notify();
        self.hear(&session);
        info!("{}: Client {} (at {}) reconnecting", self.name(), export.client, link.client_nid);
        Ok(())
    }

    /// Forgets a client that has left, or that is evicted for `reason`.
    pub(crate) fn remove(&self, export: &Export, reason: Option<Reason>) {
        self.remove_if(export, reason, || true);
    }

    /// The same if `is_due` holds. No request of the client is heard between that and its end.
    pub(crate) fn remove_if(
        &self,
        export: &Export,
        reason: Option<Reason>,
        is_due: impl FnOnce() -> bool,
    ) {
        let mut clients = self.clients.lock();
        let mut session = export.session.lock();
        if session.is_closed || !is_due() {
            return;
        }
        session.is_closed = true;
        drop(session);
        self.strike_off(&mut clients, export);
        let (name, client, nid) = (self.name(), export.client, export.nid());
        match reason {
            Some(reason) => {
                event!("export.evicted target={name} client={client} nid={nid} reason={reason}");
            }
            None => event!("export.closed target={name} client={client}"),
        }
        let observer = clients.observer.clone();
        drop(clients);
        observer.inspect(|observer| observer.client_gone(export));
    }

    fn enrol(&self, clients: &mut Clients, export: &Arc<Export>) -> Result {
        clients.by_name.insert(export.client, export.clone())?;
        self.rpc.exports.insert(export.handle, export.clone())?;
        let mut session = export.session.lock();
        let place = self.roster.update(|roster| roster.add(export.clone(), now(), self.pace()))?;
        session.place = Some(place);
        Ok(())
    }

    fn strike_off(&self, clients: &mut Clients, export: &Export) {
        clients.by_name.remove(&export.client);
        self.rpc.exports.remove(export.handle);
        export.session.update(|session| {
            session.is_closed = true;
            if let Some(place) = session.place.take() {
                self.roster.lock().remove(place);
            }
        });
    }
}
