// SPDX-License-Identifier: GPL-2.0

//! The clients, routers and servers of one file system.

use crate::{
    input::Result,
    node::{Node, Role},
    parameter::{AT_MIN, AT_NET_MIN},
};
use std::path::PathBuf;

pub(crate) struct Site {
    pub(crate) client: Node,
    pub(crate) router: Option<Node>,
    pub(crate) server: Node,
}

impl Site {
    pub(crate) fn read(client: &[PathBuf], router: &[PathBuf], server: &[PathBuf]) -> Result<Self> {
        let mut site = Self {
            client: Node::read(Role::Client, client)?,
            router: (!router.is_empty()).then(|| Node::read(Role::Router, router)).transpose()?,
            server: Node::read(Role::Server, server)?,
        };
        site.infer_drivers();
        Ok(site)
    }

    /// A file that lacks all lines for a driver must not escape that driver's rules.
    fn infer_drivers(&mut self) {
        let (near, far) = (self.client.drivers.clone(), self.server.drivers.clone());
        for (end, other) in [(&mut self.client, &far), (&mut self.server, &near)] {
            if end.drivers.is_empty() && end.lnet_text("networks").is_none() {
                end.drivers = self.router.as_ref().map_or(other.clone(), |it| &it.drivers - other);
            }
        }
        if let Some(router) = self.router.as_mut().filter(|it| it.lnet_text("networks").is_none()) {
            router.drivers.extend(&near | &far);
        }
    }

    pub(crate) fn ends(&self) -> [&Node; 2] {
        [&self.client, &self.server]
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Node> {
        [&self.client].into_iter().chain(&self.router).chain([&self.server])
    }

    /// The floors of network latency and of service time. Requests go both ways, so the higher
    /// end counts.
    pub(crate) fn floors(&self) -> (u64, u64) {
        let latency = |end: &Node| match end.get(AT_NET_MIN) {
            0 => end.get(AT_MIN),
            floor => floor,
        };
        let Self { client, server, .. } = self;
        (latency(client).max(latency(server)), client.get(AT_MIN).max(server.get(AT_MIN)))
    }

    /// The least `ldlm_enqueue_min` that outlasts a quiesce and one lost RPC.
    pub(crate) fn least_enqueue_min(&self, quiescent: u64) -> u64 {
        let (latency, service) = self.floors();
        (2 * latency).max(latency + quiescent) + 2 * service
    }
}
