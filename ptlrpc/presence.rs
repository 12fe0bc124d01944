// SPDX-License-Identifier: GPL-2.0

//! The service through which nodes tell each other who is there, and the node's task that listens
//! to the fabric.

mod relay;
mod shared_pinger;

pub(crate) use shared_pinger::SharedPinger;

use crate::{
    adaptive::Timeout,
    exchange::{Attempt, Exchange},
    wire::{
        presence::{Notice, Ping, MAX_PINGS, NOTICE, PINGS, PRESENCE},
        Opcode, Segments,
    },
    Handler, Incoming, Ptlrpc, Reply, Request, Response, Service, ServiceSpec,
};
use libcfs::{future::first_of, prelude::*, task::Scope};
use lnet::Nid;
use obdclass::Handle;
use relay::Relay;
use zerocopy::{little_endian::U32, FromBytes};

/// Seconds for which a request between a server and another node waits for its answer.
const TIMEOUT: u32 = 5;

/// Runs until it is dropped.
pub(crate) struct Presence {
    _service: Service,
    _tasks: Scope,
}

impl Presence {
    pub(crate) fn start(rpc: &Arc<Ptlrpc>) -> Result<Self> {
        let tasks = Scope::new()?;
        let as_server = first_of(evict_the_dead(rpc.clone()), crate::outage::probe(rpc.clone()));
        tasks.spawn(first_of(shared_pinger::run(rpc.clone()), as_server))?;
        let max_request = 1024 + MAX_PINGS * size_of::<Ping>();
        let spec = ServiceSpec {
            name: "presence",
            channel: PRESENCE,
            max_request,
            needs_export: false,
            sessions: None,
        };
        let relay = Relay::new(rpc.clone(), tasks.spawner())?;
        Ok(Self { _service: Service::start(rpc, spec, PresenceHandler(relay))?, _tasks: tasks })
    }
}

struct PresenceHandler(Arc<Relay>);

impl Handler for PresenceHandler {
    async fn handle(&self, request: &Incoming) -> Result<Response> {
        let (kind, list) = (request.message.field::<U32>(0)?, request.message.segment(1)?);
        if PINGS == kind {
            let pings = <[Ping]>::ref_from_bytes(list).or(Err(EPROTO))?;
            return Segments::of(&Relay::answer(&self.0, request, pings).await?[..])
                .map(Response::new);
        }
        let notice: Notice =
            request.message.field(1).ok().filter(|_| NOTICE == kind).ok_or(EPROTO)?;
        let import = request.rpc.imports.get(Handle(notice.import.get())).ok_or(ENOENT)?;
        import.take_notice(&notice, request.source);
        Ok(Response::default())
    }
}

impl Ptlrpc {
    pub(crate) async fn send_notice(&self, to: Nid, notice: &Notice) -> Result<Reply> {
        let request = Request::new(Opcode::OBD_PING, PRESENCE, Segments::of(&NOTICE)?.and(notice)?);
        let attempt = Attempt::first(to, self.new_xid(), Timeout::fixed(TIMEOUT));
        Exchange::start(self, &request.without_early_replies(), &attempt)?.finish(drop).await
    }

    /// Sends `pings` to the server of the first, in its name if `is_own`. Returns a byte for each.
    async fn send_pings(&self, pings: &[Ping], is_own: bool, timeout: u32) -> Result<Vec<u8>> {
        let first = pings.first().ok_or(EINVAL)?;
        let request = Request::new(Opcode::OBD_PING, PRESENCE, Segments::of(&PINGS)?.and(pings)?);
        let request = request.with_reply_list(pings.len()).without_early_replies();
        let server = Nid::from_raw(first.server.get());
        let mut attempt = Attempt::first(server, self.new_xid(), Timeout::fixed(timeout));
        if is_own {
            (attempt.export, attempt.connection) =
                (Handle(first.export.get()), first.connection.get());
        }
        let reply = Exchange::start(self, &request, &attempt)?.finish(drop).await?;
        Vec::from_slice(reply.status().and_then(|_| reply.message.segment(0))?)
    }
}

async fn evict_the_dead(rpc: Arc<Ptlrpc>) {
    loop {
        let death = rpc.lnet().next_death().await;
        // Without memory, the lock callback timer is left to deal with it.
        let targets = rpc.targets.lock().values().cloned().try_vec().unwrap_or_default();
        for target in targets {
            target.evict_boots(death.nid, death.incarnation..=death.incarnation);
        }
    }
}
