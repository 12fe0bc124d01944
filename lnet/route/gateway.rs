// SPDX-License-Identifier: GPL-2.0

//! What is known of a router.

use crate::{
    config::RouteSpec,
    wire::{InterfaceStatus, PingInfo},
    Net, Nid,
};
use libcfs::prelude::*;

/// What the tasks of a gateway are asked to do.
#[derive(Default)]
pub(crate) struct Errands {
    /// The router pinger is to look at it before its time.
    pub(crate) wants_check: bool,
    /// The answer of this node to something that went through it is overdue.
    pub(crate) overdue: Option<Nid>,
    /// A node that has answered on no route, and so tells less about this one than any other would.
    pub(crate) unresponsive: Option<Nid>,
}

impl Errands {
    pub(super) fn note_overdue(&mut self, destination: Nid) {
        if self.overdue.is_none() || self.unresponsive != Some(destination) {
            self.overdue = Some(destination);
        }
    }
}

pub(crate) struct Gateway {
    pub(crate) is_alive: bool,
    /// What it last said of itself.
    pub(super) description: Option<PingInfo>,
    /// How often that has been replaced.
    pub(super) revision: u64,
    /// How often its last connection has ended, or it has told of a loss beyond it.
    pub(super) losses: u32,
    pub(super) errands: Arc<Monitor<Errands>>,
}

impl Gateway {
    pub(super) fn new(is_alive: bool) -> Result<Self> {
        let errands = new_arc(new_monitor!(Errands::default())?)?;
        Ok(Self { is_alive, description: None, revision: 0, losses: 0, errands })
    }

    pub(crate) fn relays_deaths(&self) -> bool {
        self.description.as_ref().is_some_and(|it| it.features & PingInfo::RELAYS_DEATHS != 0)
    }

    pub(crate) fn check_now(&self) {
        self.errands.update(|errands| errands.wants_check = true);
    }

    /// Takes a new description, and returns its stamp if that tells of a new loss.
    pub(super) fn describe(&mut self, info: PingInfo) -> Option<u16> {
        let stamps =
            self.description.as_ref().and_then(PingInfo::loss_stamp).zip(info.loss_stamp());
        (self.is_alive, self.description) = (true, Some(info));
        self.revision += 1;
        let (_, stamp) = stamps.filter(|(old, new)| old != new)?;
        self.losses = self.losses.wrapping_add(1);
        Some(stamp)
    }

    /// Whether it has said `flag` of all its interfaces on `net` that are up, or of all if none is.
    pub(super) fn says(&self, net: Net, flag: u32) -> bool {
        let info = self.description.iter().filter(|it| it.features & PingInfo::HAS_DOUBTS != 0);
        let on_net = info.flat_map(|info| &info.interfaces).filter(|it| it.nid.net() == net);
        let best =
            on_net.max_by_key(|it| (it.status == InterfaceStatus::UP, it.message_size & flag == 0));
        best.is_some_and(|it| it.message_size & flag != 0)
    }

    pub(super) fn can_carry(&self, route: &RouteSpec, avoid_asymmetry: bool) -> bool {
        let Some(info) = self.description.as_ref().filter(|_| self.is_alive) else {
            return self.is_alive;
        };
        if info.features & PingInfo::NOT_A_ROUTER != 0 {
            return false;
        }
        if !avoid_asymmetry || info.features & PingInfo::HAS_STATUS == 0 {
            return true;
        }
        let is_up = |net: Net| {
            info.interfaces.iter().any(|it| it.nid.net() == net && it.status == InterfaceStatus::UP)
        };
        match info.nids().any(|nid| nid.net() == route.net) {
            true => is_up(route.net),
            // The net lies beyond further routers, and any of its nets might be the way there.
            false => route.hops != Some(1) && info.nids().all(|nid| is_up(nid.net())),
        }
    }
}
