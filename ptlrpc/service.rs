// SPDX-License-Identifier: GPL-2.0

//! A service: takes the requests on one portal, and answers each in time.

mod incoming;

pub use incoming::{Incoming, Response};

use crate::{
    adaptive::Estimate,
    deadline::{EarlyReplyPolicy, ServerDeadline},
    export::Admission,
    wire::{Envelope, Kind, Message, Opcode},
    Channel, Ptlrpc, Target,
};
use core::{future::Future, pin::pin};
use libcfs::{
    future::yield_now,
    prelude::*,
    sync::Semaphore,
    task::{Scope, Spawner},
    time::before,
};
use lnet::{Descriptor, Event, Lnet, MatchEntry, Memory, Sink};

/// Requests that are being served, and as many again that wait. Beyond that they are dropped.
const MAX_REQUESTS: u32 = 16384;
/// What a service assumes of itself until it has served a request.
const FIRST_ESTIMATE: u32 = 10;
/// Requests taken in a row before other tasks get a turn.
const BATCH: usize = 32;

/// What a service listens for.
pub struct ServiceSpec {
    /// Its portals.
    pub channel: Channel,
    /// The length of its longest request.
    pub max_request: usize,
    /// Whether its requests come from connected clients. Those of a target to its client do not.
    pub needs_export: bool,
    /// The connect and disconnect that it serves, if any.
    pub sessions: Option<(Opcode, Opcode)>,
}

impl ServiceSpec {
    fn is_connect(&self, opcode: Opcode) -> bool {
        self.sessions.is_some_and(|(connect, _)| connect == opcode)
    }
}

/// Serves the requests of a service. Each has a task of its own, and may wait.
pub trait Handler: Send + Sync + 'static {
    /// Serves `request`. An error means that nothing was changed; `ESTALE` sends no reply.
    fn handle(&self, request: &Incoming) -> impl Future<Output = Result<Response>> + Send;
}

/// Serves requests until it is dropped.
pub struct Service {
    _tasks: Scope,
}

struct Server<H> {
    rpc: Arc<Ptlrpc>,
    spec: ServiceSpec,
    handler: H,
    estimate: Mutex<Estimate>,
}

impl Service {
    /// Starts serving.
    pub fn start(rpc: &Arc<Ptlrpc>, spec: ServiceSpec, handler: impl Handler) -> Result<Self> {
        let entry =
            MatchEntry { portal: spec.channel.request_portal, match_bits: None, peer: None };
        let memory = Memory::sink(Sink::Bytes(spec.max_request));
        let memory = Memory { backlog: MAX_REQUESTS as usize, ..memory };
        let portal = Lnet::attach(rpc.lnet(), entry, memory)?;
        let estimate = new_mutex!(Estimate::new(FIRST_ESTIMATE))?;
        let server = new_arc(Server { rpc: rpc.clone(), spec, handler, estimate })?;
        let (tasks, room) = (Scope::new()?, Semaphore::new(MAX_REQUESTS)?);
        tasks.spawn(dispatch(server, portal, room, tasks.spawner()))?;
        Ok(Self { _tasks: tasks })
    }
}

async fn dispatch<H: Handler>(
    server: Arc<Server<H>>,
    portal: Descriptor,
    room: Semaphore,
    tasks: Spawner,
) {
    loop {
        for _ in 0..BATCH {
            let permit = room.acquire().await;
            let Event::Put(arrival) = portal.next_event().await else { continue };
            let server = server.clone();
            // Without memory the request is lost, and its sender will try again.
            let _ = tasks.spawn(async move {
                let _permit = permit;
                if let Some(request) = Incoming::accept(&server.rpc, &server.spec, arrival) {
                    server.serve(&request).await;
                }
            });
        }
        yield_now().await;
    }
}

impl<H: Handler> Server<H> {
    fn estimate(&self) -> u32 {
        self.estimate.lock().get(self.rpc.bounds())
    }

    async fn serve(&self, request: &Incoming) {
        let Message { envelope, body, .. } = &request.message;
        let takes_early_replies = envelope.flags.get() & Envelope::ADAPTIVE != 0;
        let mut deadline = ServerDeadline::new(request.arrived, body.timeout.get());
        let mut work = pin!(self.process(request));
        let outcome = loop {
            let policy = EarlyReplyPolicy::of(&self.rpc.params);
            let due = deadline.early_reply_due(self.estimate(), policy);
            match before(if takes_early_replies { due } else { Instant::NEVER }, &mut work).await {
                Ok(outcome) => break outcome,
                Err(_) => request.reply_early(deadline.extend(now(), self.estimate(), policy)),
            }
        };
        match outcome {
            Ok(response) => request.reply(Kind::Reply, &response, self.estimate()),
            Err(ESTALE) => {}
            Err(error) => request.reply(Kind::Error, &Response::failure(error), self.estimate()),
        }
    }

    async fn process(&self, request: &Incoming) -> Result<Arc<Response>> {
        let (opcode, body) = (request.opcode(), &request.message.body);
        let disconnect = self.spec.sessions.map(|(_, disconnect)| disconnect);
        if self.spec.is_connect(opcode) || !self.spec.needs_export {
            return self.run(request).await;
        }
        let export = request.export()?;
        match export.admit(body.connection.get(), request.xid, body.tag.get()).await? {
            Admission::Stale => Err(ESTALE),
            Admission::Repeat(response) => Ok(response),
            Admission::Run(_) if Some(opcode) == disconnect => {
                export.target.remove(export, None);
                new_arc(Response::default())
            }
            Admission::Run(running) => self.run(request).await.inspect(|it| running.finish(it)),
        }
    }

    async fn run(&self, request: &Incoming) -> Result<Arc<Response>> {
        let started = now();
        let outcome = match request.opcode() {
            Opcode::OBD_PING => Ok(Response::default()),
            opcode if self.spec.is_connect(opcode) => Target::connect(&self.rpc, request),
            _ => self.handler.handle(request).await,
        };
        // A transfer that ran out of time counts too, so that the next gets more.
        if matches!(outcome, Ok(_) | Err(EINPROGRESS)) {
            self.estimate.lock().record(now() - started, now(), self.rpc.bounds());
        }
        new_arc(outcome?)
    }
}
