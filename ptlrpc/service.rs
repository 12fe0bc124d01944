// SPDX-License-Identifier: GPL-2.0

//! A service: takes the requests on one portal, and answers each in time.

mod delay;
mod files;
mod incoming;
mod response;
mod scheduler;
mod serve;

pub use incoming::Incoming;
pub use response::Response;

use crate::{adaptive::Estimate, stats::Stats, wire::Opcode, Channel, Ptlrpc};
use core::future::Future;
use libcfs::{
    files::Files,
    future::yield_now,
    prelude::*,
    sync::Semaphore,
    task::{Scope, Spawner},
};
use lnet::{Descriptor, Event, Lnet, MatchEntry, Memory, Sink};
use scheduler::Scheduler;

/// Bounds of a service's capacity. The lower leaves room beside all that one client can have.
const MIN_REQUESTS: u32 = 2048;
const MAX_REQUESTS: u32 = 16384;
/// Between those bounds, a service's requests take at most this fraction of the node's memory.
const SHARE_OF_MEMORY: u64 = 16;
/// What a service assumes of itself until it has served a request.
const FIRST_ESTIMATE: u32 = 10;
/// Requests taken in a row before other tasks get a turn.
const BATCH: usize = 32;

/// What a service listens for.
pub struct ServiceSpec {
    /// Its name, for its directory and the log.
    pub name: &'static str,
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
    /// How many requests it takes at once. As many again wait unread, and further ones are dropped.
    fn capacity(&self, memory: u64) -> u32 {
        let fitting =
            (memory / SHARE_OF_MEMORY / 2).checked_div(self.max_request as u64).unwrap_or(0);
        (fitting.min(MAX_REQUESTS.into()) as u32).max(MIN_REQUESTS)
    }

    fn is_connect(&self, opcode: Opcode) -> bool {
        self.sessions.is_some_and(|(connect, _)| connect == opcode)
    }

    fn is_disconnect(&self, opcode: Opcode) -> bool {
        self.sessions.is_some_and(|(_, disconnect)| disconnect == opcode)
    }
}

/// Serves the requests of a service. Each has a task of its own, and may wait.
pub trait Handler: Send + Sync + 'static {
    /// Serves `request`. An error means that nothing was changed; `ESTALE` sends no reply.
    fn handle(&self, request: &Incoming) -> impl Future<Output = Result<Response>> + Send;

    /// Does what the sender still expects of a request that is answered without being run again.
    fn before_repeat(&self, _request: &Incoming) -> impl Future<Output = Result> + Send {
        async { Ok(()) }
    }

    /// Answers a replay whose change has survived the restart, and so is not made again.
    fn acknowledge_replay(&self, _request: &Incoming) -> Result<Response> {
        Ok(Response::default())
    }

    /// Whether others wait for `request`, which then goes in the high-priority queue.
    fn is_urgent(&self, _request: &Incoming) -> bool {
        false
    }
}

/// Serves requests until it is dropped.
pub struct Service {
    files: Option<Files>,
    _tasks: Scope,
    shared: Arc<Shared>,
}

struct Measurements {
    estimate: Estimate,
    stats: Stats,
}

/// What does not depend on the handler.
struct Shared {
    rpc: Arc<Ptlrpc>,
    spec: ServiceSpec,
    scheduler: Scheduler,
    capacity: u32,
    room: Semaphore,
    measurements: Mutex<Measurements>,
}

impl Shared {
    fn estimate(&self) -> u32 {
        self.measurements.lock().estimate.get(self.rpc.bounds())
    }
}

struct Server<H> {
    shared: Arc<Shared>,
    handler: H,
}

impl Service {
    /// Starts serving.
    pub fn start(rpc: &Arc<Ptlrpc>, spec: ServiceSpec, handler: impl Handler) -> Result<Self> {
        let entry =
            MatchEntry { portal: spec.channel.request_portal, match_bits: None, peer: None };
        let memory = Memory::sink(Sink::Bytes(spec.max_request));
        let capacity = spec.capacity(libcfs::total_memory());
        let memory = Memory { backlog: capacity as usize, ..memory };
        let portal = Lnet::attach(rpc.lnet(), entry, memory)?;
        let measurements =
            Measurements { estimate: Estimate::new(FIRST_ESTIMATE), stats: Stats::new() };
        let shared = new_arc(Shared {
            rpc: rpc.clone(),
            spec,
            scheduler: Scheduler::new()?,
            capacity,
            room: Semaphore::new(capacity)?,
            measurements: new_mutex!(measurements)?,
        })?;
        let (server, tasks) = (new_arc(Server { shared: shared.clone(), handler })?, Scope::new()?);
        tasks.spawn(dispatch(server, portal, tasks.spawner()))?;
        Ok(Self { files: None, _tasks: tasks, shared })
    }
}

async fn dispatch<H: Handler>(server: Arc<Server<H>>, portal: Descriptor, tasks: Spawner) {
    loop {
        for _ in 0..BATCH {
            let permit = server.shared.room.acquire().await;
            let Event::Put(arrival) = portal.next_event().await else { continue };
            let server = server.clone();
            // Without memory the request is lost, and its sender will try again.
            let _ = tasks.spawn(async move {
                let (_permit, Shared { rpc, spec, .. }) = (permit, &*server.shared);
                if let Some(request) = Incoming::accept(rpc, spec, arrival) {
                    server.serve(&request).await;
                }
            });
        }
        yield_now().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_services_capacity_follows_the_nodes_memory() {
        let spec = ServiceSpec {
            name: "test",
            channel: crate::wire::ost::REQUESTS,
            max_request: 16 << 10,
            needs_export: true,
            sessions: None,
        };
        let capacities = [256, 1024, 3072, 8192, 1 << 20].map(|mib| spec.capacity(mib << 20));
        assert_eq!(capacities, [2048, 2048, 6144, 16384, 16384]);
    }
}
