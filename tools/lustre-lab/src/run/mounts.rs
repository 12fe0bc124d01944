// SPDX-License-Identifier: GPL-2.0

//! A cluster with real Lustre on its clients or servers, in which every client mounts the program's
//! file system and there are no other targets.

use super::{node::Power, program::MOUNT, Run};
use crate::{
    cluster::Order,
    event::What,
    topology::{NodeId, Role, PROGRAM_FILE_SYSTEM as NAME},
};
use anyhow::Result;

/// Appears with the mount, and on real Lustre has its UUID.
const MOUNTED: &str = "/tmp/mounted";

impl Run<'_> {
    /// Sets up a client or a server. A client goes on trying to mount, as its servers may be down.
    pub(super) fn set_up_for_mounts(&mut self, node: NodeId) -> Result<()> {
        let topology = &self.scenario.topology;
        let is_server = topology.role(node).0 == Role::Server;
        let module = if is_server && !topology.runs_lustre(node) { "ost" } else { "lustre" };
        self.command(node, Order::Modprobe(module.into()))?;
        self.power[node] = Power::On;
        if is_server {
            self.hosted_by(node).into_iter().try_for_each(|it| self.start_targets(node, it))?;
            return self.apply_settings(node);
        }
        let nids = topology.target_nids(self.servers().start);
        let uuid = if topology.runs_lustre(node) { "lctl get_param -n llite.*.uuid" } else { ":" };
        let script = format!(
            "mkdir -p {MOUNT}
            (until mount -t lustre {nids}:/{NAME} {MOUNT}; do sleep 1; done
            {uuid} >{MOUNTED}.new; mv {MOUNTED}.new {MOUNTED}
            ) </dev/null &>/dev/null &"
        );
        self.mounting.insert(node);
        self.command(node, Order::Shell(script)).map(drop)
    }

    /// Gives the clients whose mounts have come about their settings, which may name its devices.
    pub(super) fn finish_mounts(&mut self) -> Result<()> {
        for client in self.mounting.clone() {
            if self.power[client] != Power::On {
                continue;
            }
            let Ok(uuid) = self.cluster.order(client, Order::Read(MOUNTED.into()))? else {
                continue;
            };
            self.mounting.remove(&client);
            if self.scenario.topology.runs_lustre(client) {
                // Ours record this themselves. It tells whom an eviction strikes.
                let what =
                    What::ImportConnected { target: NAME.into(), client: uuid.trim().into() };
                self.note(client, what);
            }
            self.apply_settings(client)?;
        }
        Ok(())
    }

    /// The targets to which the mount of `client` is not connected, but for being idle.
    pub(super) fn unconnected_of_mount(&mut self, client: NodeId) -> Result<Vec<String>> {
        if self.mounting.contains(&client) {
            return Ok(vec![NAME.into()]);
        }
        let script = "lctl get_param -n 'mdc.*.mds_server_uuid' 'osc.*.ost_server_uuid'";
        let states = self.command(client, Order::Shell(script.into()))?;
        let states = states.lines().filter_map(|line| line.split_once('\t'));
        let unconnected = states.filter(|(_, state)| !["FULL", "IDLE"].contains(state));
        Ok(unconnected.map(|(target, _)| target.trim_end_matches("_UUID").into()).collect())
    }

    /// Unmounts the clients that run no program. One that cannot reach its servers gives up on them.
    pub(super) fn unmount_bystanders(&mut self) -> Result<()> {
        for client in self.clients() {
            let has_program = self.program().is_some_and(|program| program.client == client);
            if self.power[client] == Power::On && !has_program && !self.mounting.contains(&client) {
                let force = if self.is_reachable(self.servers().start) { "" } else { "-f" };
                self.command(client, Order::Shell(format!("umount {force} {MOUNT}")))?;
            }
        }
        Ok(())
    }
}
