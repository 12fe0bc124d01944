// SPDX-License-Identifier: GPL-2.0

//! Starting targets on their servers, or on a partner, as an HA manager would.

use super::{node::Power, Run};
use crate::topology::{NodeId, METADATA_TARGET};
use anyhow::Result;
use ptlrpc::wire::mds::Layout;

impl Run<'_> {
    /// The servers whose targets `host` is to run.
    pub(super) fn hosted_by(&self, host: NodeId) -> Vec<NodeId> {
        self.hosts.iter().filter(|entry| *entry.1 == host).map(|entry| *entry.0).collect()
    }

    /// Has `host` start the targets that are on the drive of `owner`.
    pub(super) fn start_targets(&mut self, host: NodeId, owner: NodeId) -> Result<()> {
        let topology = &self.scenario.topology;
        if topology.runs_lustre(host) {
            return self.cluster.start_lustre_targets(host);
        }
        let directory = format!("/srv/{}", topology.name(owner));
        if topology.is_durable {
            self.cluster.mount(host, &directory, owner)?;
        }
        let with_store = |target: &str| match topology.is_durable {
            true => format!("{target} {directory}/{target}"),
            false => target.to_string(),
        };
        if !topology.has_lustre_ends() {
            self.write(
                host,
                "/sys/fs/lustre/obdfilter/start",
                &with_store(&topology.target(owner)),
            )?;
        }
        if self.scenario.workload.has_metadata() && owner == self.servers().start {
            self.write(host, "/sys/fs/lustre/mdt/start", &with_store(METADATA_TARGET))?;
            self.servers().try_for_each(|server| self.add_object_target(host, server))?;
            if self.scenario.workload.is_striped() {
                let directory = format!("/sys/fs/lustre/mdt/{METADATA_TARGET}");
                self.write(
                    host,
                    &format!("{directory}/stripe_count"),
                    &Layout::MAX_STRIPES.to_string(),
                )?;
                self.write(host, &format!("{directory}/stripe_size_kb"), "64")?;
            }
        }
        if self.program().is_some() && owner == self.servers().start {
            self.serve_program(host, &topology.target_nids(owner), &with_store)?;
        }
        Ok(())
    }

    /// Tells the metadata target on `host` of the object target of `server`.
    fn add_object_target(&mut self, host: NodeId, server: NodeId) -> Result<()> {
        let topology = &self.scenario.topology;
        let (target, nids) = (topology.target(server), topology.target_nids(server));
        let (device, index) = (format!("{target}-osc-MDT0000"), topology.role(server).1);
        self.write(host, "/sys/fs/lustre/osc/start", &format!("{device} {target} {nids}"))?;
        let path = format!("/sys/fs/lustre/mdt/{METADATA_TARGET}/add_ost");
        self.write(host, &path, &format!("{index} {device}"))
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
