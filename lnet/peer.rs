// SPDX-License-Identifier: GPL-2.0

//! Multi-rail: a peer is a node with all its NIDs, and a rail joins one of them to one of ours.
//! - `table` finds a peer by a NID, and takes what nodes and administrators say of them.
//! - `rail` is the state of one rail, and `health` the task that tests and judges it.
//! - `discovery` asks a node for its NIDs.
//!
//! A node that offers no choice has no record, and is sent to from one interface.
//!
//! Lock order: the table, a peer's state, the list of interfaces.

mod discovery;
mod health;
mod rail;
mod table;

pub(crate) use discovery::Discovery;
pub(crate) use rail::{Booking, Ends, Rail, Ticket, FULL_HEALTH};
pub(crate) use table::{PeerSpec, Peers};

use crate::{Lnet, Nid};
use libcfs::prelude::*;
use rail::Standing;

/// Those between two nodes of eight interfaces on one net.
const MAX_RAILS: usize = 64;
/// How exactly a peer's last use is known.
const USE_GRAIN: Duration = seconds(1);

pub(crate) struct Peer {
    pub(crate) state: Monitor<State>,
}

pub(crate) struct State {
    /// The primary first. It has none once it has left the table.
    pub(crate) nids: Vec<Nid>,
    /// An administrator has given its NIDs, and discovery leaves them alone.
    pub(crate) is_configured: bool,
    pub(crate) is_multi_rail: bool,
    /// None, or several.
    pub(crate) rails: Vec<Rail>,
    /// By portal, so that writes do not all fall on one rail when they alternate with other requests.
    turns: [u8; 64],
    last_used: Instant,
}

/// What a message needs of a rail.
#[derive(Clone, Copy)]
pub(crate) struct Wish {
    /// The NID that it is addressed to, or the router's.
    pub(crate) remote: Nid,
    /// For an answer, the NID that was asked.
    pub(crate) local: Option<Nid>,
    pub(crate) portal: u32,
    pub(crate) len: usize,
}

impl State {
    fn rail(&mut self, ends: Ends) -> Option<&mut Rail> {
        self.rails.iter_mut().find(|rail| rail.ends == ends)
    }

    fn has_proven_rail(&self) -> bool {
        self.rails.iter().any(Rail::is_proven)
    }

    /// An answer takes the rail of its question, as that is the one that the asker watches.
    fn choose(&mut self, wish: Wish) -> Option<usize> {
        let rails = self.rails.iter().enumerate();
        let asked_by = wish.local.map(|local| Ends { local, remote: wish.remote });
        let is_asked_by =
            |rail: &Rail| Some(rail.ends) == asked_by && rail.standing != Standing::Failed;
        if let Some(index) = self.rails.iter().position(is_asked_by) {
            return Some(index);
        }
        // Loads change meanwhile, so each is read once.
        let (mut best, mut equals) = (None, 0u64);
        for (index, rail) in rails.clone().filter(|(_, rail)| rail.is_proven()) {
            let rank = Some(rail.rank());
            if rank > best {
                (best, equals) = (rank, 0);
            }
            equals |= u64::from(rank == best) << index;
        }
        if equals != 0 {
            let turn = &mut self.turns[wish.portal as usize % 64];
            *turn = turn.wrapping_add(1);
            let mut indices = (0..self.rails.len()).filter(|index| equals & (1 << index) != 0);
            return indices.nth(usize::from(*turn) % equals.count_ones() as usize);
        }
        // With none proven, it goes where it would if we knew no other NID.
        let direct = rails.filter(|(_, rail)| rail.ends.remote == wish.remote);
        direct
            .rev()
            .max_by_key(|(_, rail)| (rail.has_carrier, rail.standing))
            .map(|(index, _)| index)
    }
}

impl Peer {
    fn new(is_configured: bool) -> Result<Arc<Self>> {
        let state = State {
            nids: Vec::new(),
            is_configured,
            is_multi_rail: true,
            rails: Vec::new(),
            turns: [0; 64],
            last_used: now(),
        };
        new_arc(Self { state: new_monitor!(state)? })
    }

    pub(crate) fn lists(&self, nid: Nid) -> bool {
        self.state.lock().nids.contains(&nid)
    }

    pub(crate) fn has_proven_rail(&self) -> bool {
        self.state.lock().has_proven_rail()
    }

    pub(crate) fn fail_all_rails(&self) {
        self.state.update(|state| state.rails.iter_mut().for_each(Rail::fail));
    }

    /// Chooses a rail, if there is one for `wish`.
    pub(crate) fn book(this: &Arc<Self>, wish: Wish) -> Option<Booking> {
        let (mut state, now) = (this.state.lock(), now());
        if now - state.last_used >= USE_GRAIN {
            state.last_used = now;
            state.notify();
        }
        let index = state.choose(wish)?;
        if state.rails[index].note_sent(now) {
            state.notify();
        }
        Some(Booking::new(this.clone(), &state.rails[index], wish.len))
    }

    /// Has a rail looked at, unless something has just come by it.
    pub(crate) fn note_overdue(&self, ends: Ends, since: Instant) {
        self.state.update(|state| state.rail(ends).map(|rail| rail.note_sent(since)));
    }

    /// Completes when a message that went with `ticket` is probably lost, and a copy would not be.
    pub(crate) async fn until_better_rail(&self, ticket: Ticket) {
        let is_intact = |rail: &Rail| rail.ticket() == ticket && rail.standing != Standing::Failed;
        self.state.wait_until(|it| it.has_proven_rail() && !it.rails.iter().any(is_intact)).await;
    }

    /// Makes the rails fit its NIDs and our interfaces.
    fn lay_rails(this: &Arc<Self>, lnet: &Lnet) -> Result {
        let mut state = this.state.lock();
        let interfaces = lnet.all_interfaces()?;
        let locals = interfaces.iter().map(|it| it.nid()).try_vec()?;
        let mut wanted = pairs(&locals, &state.nids).try_vec()?;
        if wanted.len() < 2 || !state.is_multi_rail {
            wanted.truncate(0);
        }
        state.notify();
        state.rails.retain(|rail| wanted.contains(&rail.ends));
        for &ends in &wanted {
            let interface = interfaces.iter().find(|it| it.nid() == ends.local).ok_or(ENODEV)?;
            if state.rail(ends).is_none() {
                let rail = Rail::new(ends)?;
                state.rails.reserve(1)?;
                health::start(interface, this, &rail)?;
                state.rails.push(rail)?;
            }
            state.rail(ends).ok_or(ENOENT)?.set_carrier(interface.status.has_carrier());
        }
        Ok(())
    }
}

/// The rails that there can be. If they are too many, each NID is still in some.
fn pairs<'a>(locals: &'a [Nid], remotes: &'a [Nid]) -> impl Iterator<Item = Ends> + 'a {
    let pair = move |index: usize| {
        let (diagonal, local) = (index / locals.len(), index % locals.len());
        let ends =
            Ends { local: locals[local], remote: remotes[(diagonal + local) % remotes.len()] };
        ends.local.is_neighbour_of(ends.remote).then_some(ends)
    };
    (0..locals.len() * remotes.len()).filter_map(pair).take(MAX_RAILS)
}
