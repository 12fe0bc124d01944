// SPDX-License-Identifier: GPL-2.0

//! Finding a peer by one of its NIDs.
//!
//! A peer is filed under a NID only when that NID has itself said so, or an administrator has. So a
//! node can have its own traffic go elsewhere, but by listing another's NID it gains none of that.

use super::{pairs, Ends, Peer};
use crate::{
    route::Report,
    wire::{InterfaceStatus, PingInfo},
    Lnet, Nid,
};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use libcfs::{collections::Map, control::Refusal, prelude::*, refusal, sync::Semaphore};

/// The NIDs of twice the largest cluster that we know of.
const MAX_FILED: usize = 1 << 19;
/// The NIDs of one peer, as `lnet_interfaces_max`.
const MAX_NIDS: usize = 200;
/// When the table is full, it loses the peers that have been unused for this long.
const STALE_AFTER: Duration = seconds(900);
const SWEEP_SPACING: Duration = seconds(60);
/// Discoveries that nobody waits for.
const MAX_DISCOVERIES: u32 = 4096;

/// A peer as an administrator gives it.
pub(crate) struct PeerSpec {
    pub(crate) primary: Nid,
    pub(crate) nids: Vec<Nid>,
    pub(crate) is_multi_rail: bool,
}

#[derive(Default)]
struct Table {
    by_nid: Map<Nid, Arc<Peer>>,
    next_sweep: Instant,
}

pub(crate) struct Peers {
    table: Mutex<Table>,
    /// Spares messages the lock on a node that has no such peers.
    has_any: AtomicBool,
    pub(super) discoveries: Semaphore,
}

fn is_same(one: &Arc<Peer>, other: &Arc<Peer>) -> bool {
    core::ptr::eq::<Peer>(&**one, &**other)
}

impl Table {
    /// Gives `peer` these NIDs, and unfiles it from those that it had besides.
    fn set_nids(&mut self, peer: &Arc<Peer>, nids: Vec<Nid>) {
        let mut state = peer.state.lock();
        for nid in state.nids.iter().filter(|nid| !nids.contains(nid)) {
            if self.by_nid.get(nid).is_some_and(|filed| is_same(filed, peer)) {
                self.by_nid.remove(nid);
            }
        }
        state.rails.retain(|rail| nids.contains(&rail.ends.remote));
        state.nids = nids;
        state.notify();
    }

    fn remove(&mut self, peer: &Arc<Peer>) {
        self.set_nids(peer, Vec::new());
    }

    fn configured(&self, nid: Nid) -> Option<Arc<Peer>> {
        self.by_nid.get(&nid).filter(|peer| peer.state.lock().is_configured).cloned()
    }

    fn make_room(&mut self) -> Result {
        if self.by_nid.len() >= MAX_FILED && now() >= self.next_sweep {
            self.next_sweep = now() + SWEEP_SPACING;
            let is_stale = |peer: &&Arc<Peer>| {
                let state = peer.state.lock();
                !state.is_configured
                    && !state.has_proven_rail()
                    && now() - state.last_used > STALE_AFTER
            };
            let stale = self.by_nid.values().filter(is_stale).cloned().try_vec()?;
            stale.iter().for_each(|peer| self.remove(peer));
        }
        (self.by_nid.len() < MAX_FILED).then_some(()).ok_or(ENOSPC)
    }
}

impl Peers {
    pub(crate) fn new() -> Result<Self> {
        let discoveries = Semaphore::new(MAX_DISCOVERIES)?;
        Ok(Self { table: new_mutex!(Table::default())?, has_any: false.into(), discoveries })
    }

    pub(crate) fn find(&self, nid: Nid) -> Option<Arc<Peer>> {
        self.has_any.load(Relaxed).then(|| self.table.lock().by_nid.get(&nid).cloned())?
    }

    pub(super) fn is_filed_under(&self, peer: &Arc<Peer>, nid: Nid) -> bool {
        self.find(nid).is_some_and(|filed| is_same(&filed, peer))
    }

    /// Each peer once, with the first NID that it is filed under.
    pub(crate) fn all(&self) -> Result<Vec<(Nid, Arc<Peer>)>> {
        let table = self.table.lock();
        let is_first = |&(nid, peer): &(&Nid, &Arc<Peer>)| {
            let is_filed =
                |it: &&Nid| table.by_nid.get(it).is_some_and(|filed| is_same(filed, peer));
            peer.state.lock().nids.iter().find(is_filed) == Some(nid)
        };
        table.by_nid.iter().filter(is_first).map(|(&nid, peer)| (nid, peer.clone())).try_vec()
    }

    pub(crate) fn clear(&self) {
        self.table.lock().by_nid = Map::new();
        self.has_any.store(false, Relaxed);
    }
}

impl Lnet {
    /// Whether a message from `source` counts as one from `nid`, which has listed it as its own.
    pub fn is_same_peer(&self, nid: Nid, source: Nid) -> bool {
        nid == source || self.peers.find(nid).is_some_and(|peer| peer.lists(source))
    }

    /// The one NID that stands for the node with `nid`, as far as that is known.
    pub fn primary_nid(&self, nid: Nid) -> Nid {
        let Some(peer) = self.peers.find(nid) else { return nid };
        let primary = peer.state.lock().nids.first().copied();
        primary.filter(|&primary| self.peers.is_filed_under(&peer, primary)).unwrap_or(nid)
    }

    /// Takes what `nid` says of its node. Without memory, that stays a node of one NID.
    pub(crate) fn learn(&self, nid: Nid, info: &PingInfo) {
        let Ok(Some(peer)) = self.file(nid, info) else { return };
        let down = info.interfaces.iter().filter(|it| it.status == InterfaceStatus::DOWN);
        let mut state = peer.state.lock();
        for remote in down.map(|it| it.nid) {
            state
                .rails
                .iter_mut()
                .filter(|rail| rail.ends.remote == remote)
                .for_each(|it| it.fail());
            state.notify();
        }
    }

    fn file(&self, nid: Nid, info: &PingInfo) -> Result<Option<Arc<Peer>>> {
        let mut table = self.peers.table.lock();
        let known = table.by_nid.get(&nid).cloned();
        if table.configured(nid).is_some() {
            return Ok(known);
        }
        if !self.discovers() || !info.is_multi_rail() || info.nids().all(|it| it != nid) {
            known.inspect(|peer| table.remove(peer));
            return Ok(None);
        }
        if known.as_ref().is_some_and(|peer| info.nids().eq(peer.state.lock().nids.iter().copied()))
        {
            return Ok(known);
        }
        let mut nids = Vec::new();
        for listed in info.nids().take(MAX_NIDS) {
            if !nids.contains(&listed) && !self.is_own(listed) {
                nids.push(listed)?;
            }
        }
        let locals = self.interfaces.lock().iter().map(|it| it.nid()).try_vec()?;
        // A router's NIDs on other nets never show in a message to us.
        let is_router = info.features & PingInfo::NOT_A_ROUTER == 0;
        let has_choice = pairs(&locals, &nids).count() > 1 || (nids.len() > 1 && !is_router);
        let filed =
            nids.iter().filter(|&&other| other != nid).filter_map(|it| table.by_nid.get(it));
        let mutual = filed.into_iter().find(|peer| peer.lists(nid)).cloned();
        let peer = match (mutual, known) {
            _ if !nids.contains(&nid) => return Ok(None),
            (Some(mutual), Some(known)) if !is_same(&mutual, &known) => {
                table.remove(&known);
                mutual
            }
            (Some(peer), _) | (_, Some(peer)) => peer,
            (None, None) if has_choice => Peer::new(false)?,
            (None, None) => return Ok(None),
        };
        table.make_room()?;
        table.by_nid.insert(nid, peer.clone())?;
        self.peers.has_any.store(true, Relaxed);
        table.set_nids(&peer, nids);
        Peer::lay_rails(&peer, self).map(|()| Some(peer))
    }

    /// Makes all rails fit this node's interfaces, which have changed.
    pub(crate) fn refit_rails(&self) -> Result {
        self.peers.all()?.iter().try_for_each(|(_, peer)| Peer::lay_rails(peer, self))
    }

    /// Takes a driver's news of one rail. Returns whether its remote end is a gateway that has no
    /// other.
    pub(crate) fn report_link(&self, ends: Ends, report: Report) -> bool {
        if let Some(peer) = self.peers.find(ends.remote) {
            let mut state = peer.state.lock();
            match (state.rail(ends), &report) {
                (Some(rail), Report::Connected) => rail.note_connected(),
                (Some(rail), _) => rail.fail(),
                (None, _) => {}
            }
            state.notify();
            if state.has_proven_rail() {
                return false;
            }
        }
        self.report(ends.remote, report)
    }

    /// Adds peers, or NIDs to those that are configured.
    pub(crate) fn add_peers(&self, specs: &[PeerSpec]) -> Result<(), Refusal> {
        let mut table = self.peers.table.lock();
        let mut owners = Map::new();
        for spec in specs {
            let known = table.configured(spec.primary).map_or(0, |it| it.state.lock().nids.len());
            if known.max(1) + spec.nids.len() > MAX_NIDS + 1 {
                return Err(refusal!(ENOSPC, "a peer can have only {MAX_NIDS} NIDs"));
            }
            for &nid in spec.nids.iter().chain([&spec.primary]) {
                let configured =
                    table.configured(nid).and_then(|it| it.state.lock().nids.first().copied());
                match owners.insert(nid, spec.primary)?.or(configured) {
                    Some(owner) if owner != spec.primary => {
                        return Err(refusal!(EEXIST, "{nid} belongs to the peer {owner}"));
                    }
                    _ => {}
                }
            }
        }
        // Sites give all their nodes one list, and Lustre's export has the node itself.
        let mut others = specs.iter().filter(|spec| !self.is_own(spec.primary));
        Ok(others.try_for_each(|spec| self.configure_peer(&mut table, spec))?)
    }

    fn configure_peer(&self, table: &mut Table, spec: &PeerSpec) -> Result {
        let peer = table.configured(spec.primary).map_or_else(|| Peer::new(true), Ok)?;
        let mut nids = Vec::from_slice(&peer.state.lock().nids)?;
        for &nid in [&spec.primary].into_iter().chain(&spec.nids) {
            if !nids.contains(&nid) && !self.is_own(nid) {
                nids.push(nid)?;
            }
        }
        table.set_nids(&peer, Vec::from_slice(&nids)?);
        self.peers.has_any.store(true, Relaxed);
        for nid in nids {
            table.make_room()?;
            let discovered =
                table.by_nid.insert(nid, peer.clone())?.filter(|it| !is_same(it, &peer));
            discovered.inspect(|it| table.remove(it));
        }
        peer.state.lock().is_multi_rail = spec.is_multi_rail;
        Peer::lay_rails(&peer, self)
    }

    /// Deletes the NIDs of each spec, or its whole peer if it lists none or the primary.
    pub(crate) fn delete_peers(&self, specs: &[PeerSpec]) -> Result<(), Refusal> {
        let mut table = self.peers.table.lock();
        let find = |&PeerSpec { primary, ref nids, .. }| {
            let peer = table.by_nid.get(&primary);
            let peer = peer.ok_or_else(|| refusal!(ENOENT, "there is no peer {primary}"))?;
            match nids.iter().find(|&&nid| !peer.lists(nid)) {
                Some(nid) => Err(refusal!(ENOENT, "{nid} is not a NID of {primary}")),
                None => Ok(peer.clone()),
            }
        };
        let mut peers = Vec::new();
        specs.iter().try_for_each(|spec| Ok::<_, Refusal>(peers.push(find(spec)?)?))?;
        for (spec, peer) in specs.iter().zip(&peers) {
            let is_whole = spec.nids.is_empty() || spec.nids.contains(&spec.primary);
            let mut nids = Vec::from_slice(&peer.state.lock().nids)?;
            nids.retain(|nid| !is_whole && !spec.nids.contains(nid));
            table.set_nids(peer, nids);
            Peer::lay_rails(peer, self)?;
        }
        Ok(())
    }
}
