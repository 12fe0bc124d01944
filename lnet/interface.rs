// SPDX-License-Identifier: GPL-2.0

//! A network interface, and the table of its peers.

use crate::{
    config::NetSpec,
    dialer,
    driver::Link,
    message::Outgoing,
    peer::{Connection, Peer, Role},
    Lnet, Nid,
};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use libcfs::{
    collections::Map,
    module::Pinned,
    prelude::*,
    sync::Semaphore,
    task::{Scope, Spawner},
};

/// Twice the largest cluster that we know of. A router meets a peer for any NID that it is sent.
const MAX_PEERS: usize = 1 << 18;

/// This node's presence on one net.
pub struct Interface {
    pub(crate) lnet: Arc<Lnet>,
    nid: Nid,
    pub(crate) credits: Semaphore,
    pub(crate) peer_credits: u32,
    pub(crate) peer_buffer_credits: u32,
    peers: Mutex<Map<Nid, Arc<Peer>>>,
    last_heard: AtomicU64,
    tasks: Scope,
    pub(crate) link: Box<dyn Link>,
    /// After `link`, whose code it keeps loaded.
    _driver: Pinned,
}

impl Interface {
    pub(crate) fn open(lnet: &Arc<Lnet>, spec: &NetSpec) -> Result<Arc<Self>> {
        let (net, module) = (spec.net, spec.net.kind().module().unwrap_or("?"));
        let (driver, pinned) = lnet
            .driver(net.kind())
            .ok_or_else(|| refuse!(ENODEV, "{net}: its driver, {module}, cannot be loaded"))?;
        let (settings, link) = driver.open(spec)?;
        drop(driver);
        let buffer_credits = [settings.peer_buffer_credits, lnet.params.peer_buffer_credits.get()];
        new_arc(Self {
            lnet: lnet.clone(),
            nid: Nid::new(net, settings.address),
            credits: Semaphore::new(settings.credits)?,
            peer_credits: settings.peer_credits,
            peer_buffer_credits: (buffer_credits.into_iter().find(|&credits| credits > 0))
                .unwrap_or(settings.peer_credits),
            peers: new_mutex!(Map::new())?,
            last_heard: AtomicU64::new(now().as_nanos()),
            tasks: Scope::new()?,
            link,
            _driver: pinned,
        })
    }

    /// Ends all connections and fails all that is queued.
    pub(crate) fn close(&self) {
        self.tasks.cancel();
        self.link.close();
        self.peers.lock().values().for_each(|peer| peer.refuse(ESHUTDOWN));
    }

    pub(crate) fn credits_in_use(&self) -> u32 {
        let peers = self.peers.lock();
        self.credits.in_use() + peers.values().map(|peer| peer.credits_in_use()).sum::<u32>()
    }

    /// Its NID.
    pub fn nid(&self) -> Nid {
        self.nid
    }

    /// Differs from what peers saw before this node last restarted.
    pub fn incarnation(&self) -> u64 {
        self.lnet.incarnation
    }

    /// For tasks that are to end with the interface.
    pub fn tasks(&self) -> &Spawner {
        &self.tasks
    }

    /// Announces a new connection to `nid`. One from a new `incarnation` ends all older ones.
    pub fn join(this: &Arc<Self>, nid: Nid, incarnation: u64, role: Role) -> Result<Connection> {
        if nid.net() != this.nid.net() || nid == this.nid {
            return Err(EPROTO);
        }
        let mut peers = this.peers.lock();
        Connection::new(this, Self::peer(this, &mut peers, nid)?, incarnation, role)
    }

    /// Queues `message` for the neighbour `nid`.
    pub(crate) fn enqueue(this: &Arc<Self>, nid: Nid, message: Outgoing) -> Result {
        let mut peers = this.peers.lock();
        Self::peer(this, &mut peers, nid)?.enqueue(message)
    }

    /// The table stays locked while the caller uses the peer, so that it cannot retire meanwhile.
    fn peer(this: &Arc<Self>, peers: &mut Map<Nid, Arc<Peer>>, nid: Nid) -> Result<Arc<Peer>> {
        if let Some(peer) = peers.get(&nid) {
            return Ok(peer.clone());
        }
        if peers.len() >= MAX_PEERS {
            return Err(ENOBUFS);
        }
        let peer = Peer::new(nid, this)?;
        peers.insert(nid, peer.clone())?;
        let dialer = this.tasks.spawn(dialer::attend(this.clone(), peer.clone()));
        dialer.inspect_err(|_| drop(peers.remove(&nid)))?;
        Ok(peer)
    }

    /// Forgets `peer`, provided that it has neither connections nor messages.
    pub(crate) fn retire(&self, peer: &Peer) -> bool {
        let mut peers = self.peers.lock();
        let is_idle = peer.is_idle();
        if is_idle {
            peers.remove(&peer.nid);
        }
        is_idle
    }

    pub(crate) fn find_peer(&self, nid: Nid) -> Option<Arc<Peer>> {
        self.peers.lock().get(&nid).cloned()
    }

    pub(crate) fn all_peers(&self) -> Result<Vec<Arc<Peer>>> {
        self.peers.lock().values().cloned().try_vec()
    }

    pub(crate) fn note_traffic(&self) {
        self.last_heard.store(now().as_nanos(), Relaxed);
    }

    /// A router's peers all ping it, so an interface that has missed a whole round is broken.
    pub(crate) fn is_up(&self, now: Instant) -> bool {
        let params = &self.lnet.params;
        let live = params.live_router_check_interval.seconds();
        let round = live.max(params.dead_router_check_interval.seconds());
        let silence = now - Instant::from_nanos(self.last_heard.load(Relaxed));
        !self.lnet.is_router()
            || live.is_zero()
            || silence <= round + params.router_ping_timeout.seconds()
    }
}
