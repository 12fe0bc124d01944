// SPDX-License-Identifier: GPL-2.0

//! Starting targets on their servers, or on a partner, as an HA manager would.

use super::{node::Power, Run};
use crate::topology::NodeId;
use anyhow::Result;

impl Run<'_> {
    /// The servers whose targets `host` is to run.
    pub(super) fn hosted_by(&self, host: NodeId) -> Vec<NodeId> {
        self.hosts.iter().filter(|entry| *entry.1 == host).map(|entry| *entry.0).collect()
    }

    /// Has `host` start the targets that are on the drive of `owner`.
    pub(super) fn start_targets(&mut self, host: NodeId, owner: NodeId) -> Result<()> {
        let topology = &self.scenario.topology;
        let (target, directory) =
            (topology.target(owner), format!("/srv/{}", topology.name(owner)));
        let mut text = target.clone();
        if topology.is_durable {
            self.cluster.mount(host, &directory, owner)?;
            text += &format!(" {directory}/{target}");
        }
        self.write(host, "/sys/fs/lustre/obdfilter/start", &text)
    }

    /// Moves the targets of `server` to its partner, if the one is still down and the other is up.
    pub(super) fn fail_over(&mut self, server: NodeId) -> Result<()> {
        let partner = self.scenario.topology.partner(server);
        let partner =
            partner.filter(|&it| self.power[it] == Power::On && self.power[server] == Power::Off);
        let Some(partner) = partner else { return Ok(()) };
        for owner in self.hosted_by(server) {
            self.hosts.insert(owner, partner);
            self.start_targets(partner, owner)?;
        }
        self.apply_settings(partner)
    }
}
