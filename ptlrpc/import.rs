// SPDX-License-Identifier: GPL-2.0

//! A client's end of its connection to a target.

mod call;
mod connect;
mod status;

pub use status::Epoch;

use crate::{wire::Opcode, Channel, Ptlrpc};
use libcfs::{prelude::*, sync::Semaphore, task::Spawner};
use lnet::Nid;
use obdclass::{Handle, Uuid};
use status::{State, Status};

/// Modifying requests in flight, each of which has a tag and a reply slot on the server.
pub(crate) const MAX_TAGS: u16 = 8;

/// Whom an import connects to, and how.
pub struct ImportSpec {
    /// The name of the client's device, for the log.
    pub name: Text,
    /// The client.
    pub client: Uuid,
    /// The target.
    pub target: Uuid,
    /// The node that has the target.
    pub nid: Nid,
    /// The service that takes connects, pings and disconnects.
    pub channel: Channel,
    /// The target's kind of connect.
    pub connect: Opcode,
    /// Its kind of disconnect.
    pub disconnect: Opcode,
}

/// The layer that caches things on the strength of an import.
pub trait ImportObserver: Send + Sync + 'static {
    /// The target has forgotten this client. When this returns, nothing cached may be left.
    fn evicted(&self);
}

/// A client's connection to one target, which outlives any number of network failures.
pub struct Import {
    rpc: Arc<Ptlrpc>,
    spec: ImportSpec,
    /// Tells the target that a connect comes from the same import as the last.
    identity: Handle,
    status: Monitor<Status>,
    free_tags: Semaphore,
}

impl Import {
    /// An import that is not connected yet. Requests wait until it is.
    pub fn new(rpc: Arc<Ptlrpc>, spec: ImportSpec) -> Result<Arc<Self>> {
        let (status, free_tags) = (new_monitor!(Status::new())?, Semaphore::new(MAX_TAGS.into())?);
        new_arc(Self { rpc, spec, identity: Handle::random(), status, free_tags })
    }

    /// Starts the task that connects, pings and reconnects.
    pub fn start(this: &Arc<Self>, tasks: &Spawner, observer: impl ImportObserver) -> Result {
        let this = this.clone();
        tasks.spawn(async move { this.maintain(observer).await })
    }

    /// Whom it connects to.
    pub fn spec(&self) -> &ImportSpec {
        &self.spec
    }

    /// The node's RPC layer.
    pub fn rpc(&self) -> &Ptlrpc {
        &self.rpc
    }

    /// The present epoch, which ends with the next eviction.
    pub fn epoch(&self) -> Epoch {
        self.status.lock().epoch
    }

    /// Lustre's name for the state that it is in.
    pub fn state_name(&self) -> &'static str {
        self.status.lock().state.name()
    }

    /// Writes its estimates of latency and service times.
    pub fn show_timeouts(&self, out: &mut Text) -> Result {
        self.status.lock().estimates.show(out, self.rpc.bounds())
    }

    /// Waits until what was granted in `epoch` can be relied on: the target has confirmed this
    /// client so recently that the ping evictor cannot have struck. Fails if the epoch is over.
    pub async fn until_trusted(&self, epoch: Epoch) -> Result {
        let window = || self.rpc.obd_params.ping_window();
        let verdict = |status: &mut Status| match status.admits(epoch) {
            Ok(()) => status.is_trusted(now(), window()).then_some(Ok(())),
            over => Some(over),
        };
        self.status.wait_for(verdict).await
    }

    /// Whether `epoch` has not ended.
    pub fn admits(&self, epoch: Epoch) -> bool {
        self.status.lock().admits(epoch).is_ok()
    }

    /// Waits until the eviction that ends `epoch` has been dealt with.
    pub async fn until_epoch_after(&self, epoch: Epoch) -> Result {
        let outcome = |status: &mut Status| match status.state {
            State::Closed => Some(Err(ESHUTDOWN)),
            _ => (status.epoch != epoch).then_some(Ok(())),
        };
        self.status.wait_for(outcome).await
    }

    /// Until the result is dropped, requests are given up and resent soon enough for several
    /// attempts to fit into a lock callback timer.
    pub fn hurry(&self) -> Hurry<'_> {
        self.status.update(|status| status.hurries += 1);
        Hurry(self)
    }

    fn is_closed(&self) -> bool {
        self.status.lock().state == State::Closed
    }
}

/// Keeps an import hurried.
pub struct Hurry<'a>(&'a Import);

impl Drop for Hurry<'_> {
    fn drop(&mut self) {
        self.0.status.update(|status| status.hurries -= 1);
    }
}
