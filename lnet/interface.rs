// SPDX-License-Identifier: GPL-2.0

//! A network interface, and the table of its peers.

use crate::{
    config::NetSpec,
    dialer,
    driver::{Link, Settings},
    failover::{
        backlog::{self, Backlog},
        far_side,
    },
    message::Outgoing,
    peer::Ends,
    peer_ni::{Connection, PeerNi, Role},
    route::Report,
    stats::{Passage, Traffic},
    status::{self, Status},
    Death, Lnet, Nid,
};

use libcfs::{
    collections::Map,
    future::first_of,
    module::Pinned,
    prelude::*,
    sync::Semaphore,
    task::{Scope, Spawner},
};

/// Twice the largest cluster that we know of. A router meets a peer for any NID that it is sent.
const MAX_PEERS: usize = 1 << 18;

/// One of this node's interfaces: Lustre's local NI.
pub struct Interface {
    pub(crate) lnet: Arc<Lnet>,
    nid: Nid,
    pub(crate) credits: Semaphore,
    pub(crate) settings: Settings,
    pub(crate) status: Status,
    pub(crate) backlog: Backlog,
    pub(crate) traffic: Traffic,
    peers: Mutex<Map<Nid, Arc<PeerNi>>>,

    tasks: Scope,
    pub(crate) link: Box<dyn Link>,
    /// After `link`, whose code it keeps loaded.
    _driver: Pinned,
}

impl Interface {
    pub(crate) fn open(lnet: &Arc<Lnet>, spec: &NetSpec) -> Result<Arc<Self>> {
        let net = spec.net;
        let module = net
            .kind()
            .module()
            .ok_or_else(|| refuse!(ENODEV, "{net}: there is no driver for such a net"))?;
        let (driver, pinned) = lnet
            .driver(net.kind())
            .ok_or_else(|| refuse!(ENODEV, "{net}: its driver, {module}, cannot be loaded"))?;
        let (mut settings, link) = driver.open(spec)?;
        drop(driver);
        if lnet.is_own(settings.nid) {
            link.close();
            return Err(refuse!(EEXIST, "{net}: {} exists", settings.nid));
        }
        spec.tunables.apply(&mut settings);
        let buffer_credits = [settings.peer_buffer_credits, lnet.params.peer_buffer_credits.get()];
        let buffer_credits = buffer_credits.into_iter().find(|&credits| credits > 0);
        settings.peer_buffer_credits = buffer_credits.unwrap_or(settings.peer_credits);
        let this = new_arc(Self {
            lnet: lnet.clone(),
            nid: settings.nid,
            credits: Semaphore::new(settings.credits)?,
            settings,
            status: Status::new()?,
            backlog: Backlog::new()?,
            traffic: Traffic::default(),
            peers: new_mutex!(Map::new())?,

            tasks: Scope::new()?,
            link,
            _driver: pinned,
        })?;
        let as_router = first_of(far_side::watch(this.clone()), backlog::reassure(this.clone()));
        let started = this.tasks.spawn(first_of(status::watch(this.clone()), as_router));
        started.and_then(|()| this.link.start(&this)).inspect_err(|_| this.close())?;
        Ok(this)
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
        if !nid.is_neighbour_of(this.nid) || nid == this.nid {
            return Err(EPROTO);
        }
        let mut peers = this.peers.lock();
        let peer = Self::peer(this, &mut peers, nid)?;
        // Only an older one: the hello of a boot that is long gone may have waited in a queue.
        let former = peer.incarnation().filter(|&known| known < incarnation);
        let connection = Connection::new(this, peer, incarnation, role);
        drop(peers);
        former.inspect(|&incarnation| Lnet::note_death(&this.lnet, Death { nid, incarnation }));
        connection
    }

    /// Queues `message` for the neighbour `nid`.
    pub(crate) fn enqueue(this: &Arc<Self>, nid: Nid, message: Box<Outgoing>) -> Result {
        let mut peers = this.peers.lock();
        match peers.get(&nid) {
            Some(peer) => peer.enqueue(message),
            None => Self::peer(this, &mut peers, nid)?.enqueue(message),
        }
    }

    /// The table stays locked while the caller uses the peer, so that it cannot retire meanwhile.
    fn peer(this: &Arc<Self>, peers: &mut Map<Nid, Arc<PeerNi>>, nid: Nid) -> Result<Arc<PeerNi>> {
        if let Some(peer) = peers.get(&nid) {
            return Ok(peer.clone());
        }
        if peers.len() >= MAX_PEERS {
            return Err(ENOBUFS);
        }
        let peer = PeerNi::new(nid, this)?;
        peers.insert(nid, peer.clone())?;
        let dialer = this.tasks.spawn(dialer::attend(this.clone(), peer.clone()));
        dialer.inspect_err(|_| drop(peers.remove(&nid)))?;
        Ok(peer)
    }

    /// Forgets `peer`, provided that it has neither connections nor messages.
    pub(crate) fn retire(&self, peer: &PeerNi) -> bool {
        let mut peers = self.peers.lock();
        let is_idle = peer.is_idle();
        if is_idle {
            peers.remove(&peer.nid);
        }
        is_idle
    }

    pub(crate) fn find_peer_ni(&self, nid: Nid) -> Option<Arc<PeerNi>> {
        self.peers.lock().get(&nid).cloned()
    }

    pub(crate) fn all_peer_nis(&self) -> Result<Vec<Arc<PeerNi>>> {
        self.peers.lock().values().cloned().try_vec()
    }

    pub(crate) fn has_connections(&self) -> bool {
        self.peers.lock().values().any(|peer| peer.can_send())
    }

    pub(crate) fn count(&self, peer: &PeerNi, passage: Passage) {
        self.traffic.count(passage);
        peer.traffic.count(passage);
    }

    pub(crate) fn is_up(&self) -> bool {
        self.status.is_up()
    }

    /// Whether a message for the neighbour `nid` would fail at once.
    pub(crate) fn refuses(&self, nid: Nid) -> bool {
        self.peers.lock().get(&nid).is_some_and(|peer| peer.check().is_err())
    }

    /// The silence after which a peer is dead, if peer health is on. It would keep any other
    /// node than a router from pinging its dead gateways.
    pub(crate) fn peer_timeout(&self) -> Option<Duration> {
        Some(self.settings.peer_timeout)
            .filter(|timeout| !timeout.is_zero() && self.lnet.is_router())
    }
}

/// What a driver can tell LNet beyond the coming and going of connections.
impl Interface {
    /// `nid` is known to be dead. Its connections end, and what waits for it fails.
    pub fn declare_dead(&self, nid: Nid) {
        self.lnet.report_link(Ends { local: self.nid, remote: nid }, Report::Unreachable);
        if let Some(peer) = self.find_peer_ni(nid) {
            if let Some(incarnation) = peer.incarnation() {
                Lnet::note_death(&self.lnet, Death { nid, incarnation });
            }
            // In this order, a connection that comes meanwhile is either ended or admits the peer.
            if self.peer_timeout().is_some() {
                peer.refuse(EHOSTUNREACH);
            }
            peer.reset(EHOSTUNREACH);
        }
    }

    /// `nid` is known to be alive. If it is a gateway, it is used again without waiting for a ping.
    pub fn declare_alive(&self, nid: Nid) {
        self.lnet.report(nid, Report::Alive);
    }

    /// The whole net has been paused, or has resumed. A router tells its other neighbours.
    pub fn set_paused(&self, is_paused: bool) {
        self.status.set_paused(is_paused);
        Lnet::announce_flags(&self.lnet, Some(self.nid.net()));
    }

    /// Whatever has failed lately was the fault of the net, and of no peer.
    pub fn pardon_all(&self) {
        self.peers.lock().values().for_each(|peer| peer.pardon());
    }

    /// Whether `nid` is one of this node's gateways.
    pub fn is_gateway(&self, nid: Nid) -> bool {
        self.lnet.routes.lock().gateways().any(|(&gateway, _)| gateway == nid)
    }

    /// Connects to the gateways on this net that have no connection, although nothing is queued.
    pub fn connect_to_gateways(this: &Arc<Self>) -> Result {
        let gateways = this.lnet.routes.lock().gateways().map(|(&nid, _)| nid).try_vec()?;
        for &nid in gateways.iter().filter(|nid| nid.is_neighbour_of(this.nid)) {
            let peer = Self::peer(this, &mut this.peers.lock(), nid)?;
            if !peer.can_send() {
                peer.request_connection();
            }
        }
        Ok(())
    }
}
