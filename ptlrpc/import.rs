// SPDX-License-Identifier: GPL-2.0

//! A client's end of its connection to a target.

mod call;
mod connect;
mod disconnect;
mod files;
mod pinger;
mod replay;
mod status;
mod tags;

pub use replay::Recovery;
pub use status::Epoch;
pub use tags::MAX_CHANGES;

use crate::{
    wire::{connect::ConnectData, Opcode},
    Channel, Ptlrpc, Reply,
};
use core::{
    future::Future,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};
use libcfs::{prelude::*, task::Spawner};
use lnet::{
    config::{Mistake, NodeList},
    Nid,
};
use obdclass::{Handle, Uuid};
use status::{State, Status};
use tags::Tags;

/// As many as Lustre allows.
const MAX_NIDS: usize = 32;

/// Whom an import connects to, and how.
pub struct ImportSpec {
    /// The name of the client's device, for the log.
    pub name: Text,
    /// The client.
    pub client: Uuid,
    /// The target.
    pub target: Uuid,
    /// The NIDs of the nodes that may have the target, in the order in which they are tried.
    pub nids: Vec<Nid>,
    /// The service that takes connects, pings and disconnects.
    pub channel: Channel,
    /// The target's kind of connect.
    pub connect: Opcode,
    /// Its kind of disconnect.
    pub disconnect: Opcode,
}

impl ImportSpec {
    /// The nodes of a list such as `10.0.0.1@tcp,10.1.0.1@tcp1:10.0.0.2@tcp`.
    pub fn parse_nodes(list: &str) -> Result<NodeList> {
        match NodeList::parse(list) {
            Ok(nodes) if nodes.in_turns().count() > MAX_NIDS => {
                Err(refuse!(EINVAL, "{list:?} is refused: it has over {MAX_NIDS} NIDs"))
            }
            Ok(nodes) => Ok(nodes),
            Err(Mistake::In(nid, why)) => Err(refuse!(EINVAL, "{nid:?} is refused: {why}")),
            Err(Mistake::Failed(error)) => Err(error),
        }
    }

    /// Their NIDs, in the order in which they are tried.
    pub fn parse_nids(list: &str) -> Result<Vec<Nid>> {
        Self::parse_nodes(list)?.in_turns().try_vec()
    }
}

/// The layer that caches things on the strength of an import.
pub trait ImportObserver: Send + Sync + 'static {
    /// The target has forgotten this client. When this returns, nothing cached may be left.
    fn evicted(&self);

    /// The target has restarted, the requests have been replayed, and now it is the locks' turn.
    fn replay_locks(&self, _recovery: &Recovery<'_>) -> impl Future<Output = Result> + Send {
        async { Ok(()) }
    }
}

/// A client's connection to one target, which outlives any number of failures.
pub struct Import {
    rpc: Arc<Ptlrpc>,
    spec: ImportSpec,
    /// Tells the target that a connect comes from the same import as the last.
    pub(crate) identity: Handle,
    status: Monitor<Status>,
    tags: Tags,
    wanted_grant: AtomicU32,
}

impl Import {
    /// An import that is not connected yet. Requests wait until it is.
    pub fn new(rpc: Arc<Ptlrpc>, spec: ImportSpec) -> Result<Arc<Self>> {
        let status = new_monitor!(Status::new(&spec.nids)?)?;
        new_arc(Self {
            rpc,
            spec,
            identity: Handle::random(),
            status,
            tags: Tags::new()?,
            wanted_grant: 0.into(),
        })
    }

    /// Starts the task that connects, pings and reconnects.
    pub fn start(this: &Arc<Self>, tasks: &Spawner, observer: impl ImportObserver) -> Result {
        this.rpc.imports.insert(this.identity, this.clone())?;
        let listed = Listed(this.clone());
        tasks.spawn(async move {
            let listed = listed;
            Self::maintain(&listed.0, observer).await
        })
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

    /// What it has agreed on with the target, as soon as it has been connected once.
    pub async fn agreed(&self) -> Result<ConnectData> {
        let agreed = |status: &mut Status| match status.state {
            State::Closed => Some(Err(ESHUTDOWN)),
            _ => (status.established > 0).then_some(Ok(status.agreed)),
        };
        self.status.wait_for(agreed).await
    }

    /// The number of the latest connection, or 0, and what was agreed on for it.
    pub fn connection(&self) -> (u32, ConnectData) {
        let status = self.status.lock();
        (status.established, status.agreed)
    }

    /// Has the next connect to an object target ask it to promise space for `bytes`.
    pub fn ask_for_grant(&self, bytes: u32) {
        self.wanted_grant.store(bytes, Relaxed);
    }

    /// The last transno that the target is known to have committed.
    pub fn last_committed(&self) -> u64 {
        self.status.lock().retained.committed
    }

    /// Whether [`Self::until_trusted`] would succeed at once.
    pub fn is_trusted(&self, epoch: Epoch) -> bool {
        let status = self.status.lock();
        status.admits(epoch).is_ok() && status.is_trusted(now(), self.rpc.obd_params.ping_window())
    }

    /// Whether the target is known to be one of ours.
    pub fn has_extensions(&self) -> bool {
        let status = self.status.lock();
        status.established > 0 && status.agreed.has_extensions()
    }

    /// Whether `reply` is from the target as it is now, with no restart or eviction since.
    pub fn is_current(&self, reply: &Reply) -> bool {
        self.status.lock().run == reply.run
    }

    /// Waits until what was granted in `epoch` can be relied on: the target has confirmed this
    /// client so recently that the ping evictor cannot have struck. Fails if the epoch is over.
    pub async fn until_trusted(&self, epoch: Epoch) -> Result {
        let is_trusted =
            |status: &Status| status.is_trusted(now(), self.rpc.obd_params.ping_window());
        loop {
            {
                let mut status = self.status.lock();
                status.admits(epoch)?;
                if is_trusted(&status) {
                    return Ok(());
                }
                if status.renew_connection() || status.wake() {
                    status.notify();
                }
            }
            self.status.wait_until(|it| it.admits(epoch).is_err() || it.state == State::Full).await;
        }
    }

    /// Whether `epoch` has not ended.
    pub fn admits(&self, epoch: Epoch) -> bool {
        self.status.lock().admits(epoch).is_ok()
    }

    /// Whether the change with `transno`, from the epoch before, is sure to have outlasted the eviction.
    pub fn has_spared(&self, transno: u64) -> bool {
        transno <= self.status.lock().spared
    }

    /// Whether it keeps requests, and their pages, that the target has yet to commit.
    pub fn has_uncommitted(&self) -> bool {
        self.status.lock().retained.has_uncommitted()
    }

    /// Waits until the eviction that ends `epoch` has been dealt with.
    pub async fn until_epoch_after(&self, epoch: Epoch) -> Result {
        let outcome = |status: &mut Status| match status.state {
            State::Closed => Some(Err(ESHUTDOWN)),
            _ => (status.epoch != epoch).then_some(Ok(())),
        };
        self.status.wait_for(outcome).await
    }

    /// Until the result is dropped, requests to one of our targets are given up and resent soon
    /// enough for several attempts to fit into a lock callback timer.
    pub fn hurry(&self) -> Hurry<'_> {
        self.status.update(|status| {
            status.hurries += 1;
            status.hurried_since.get_or_insert(now());
        });
        Hurry(self)
    }

    /// Whether the target is there, for all that is known.
    pub fn is_connected(&self) -> bool {
        matches!(self.status.lock().state, State::Full | State::Idle)
    }

    /// Whether the target is there and has a request of ours, or has answered one within `lull`.
    pub fn is_busy(&self, lull: Duration) -> bool {
        let status = self.status.lock();
        status.state == State::Full
            && (!status.unanswered.is_empty() || now() < status.last_used + lull)
    }

    /// Whether it has been closed or abandoned.
    pub fn is_closed(&self) -> bool {
        self.status.lock().state == State::Closed
    }
}

/// Lets notices find an import.
struct Listed(Arc<Import>);

impl Drop for Listed {
    fn drop(&mut self) {
        self.0.rpc.imports.remove(self.0.identity);
    }
}

/// Keeps an import hurried.
pub struct Hurry<'a>(&'a Import);

impl Drop for Hurry<'_> {
    fn drop(&mut self) {
        self.0.status.update(|status| {
            status.hurries -= 1;
            status.hurried_since.take_if(|_| status.hurries == 0);
        });
    }
}
