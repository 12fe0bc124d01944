// SPDX-License-Identifier: GPL-2.0

//! The rules. How values must relate is an error; a figure that suited one site is a warning.

use crate::{
    finding::{
        Finding,
        Severity::{self, Error, Warning},
    },
    node::{Driver, Node, Role},
    parameter::*,
    site::Site,
};

const ADVISED_AT_MIN: u64 = 40;
const ADVISED_AT_MAX: u64 = 400;
const ADVISED_O2IB_TIMEOUT: u64 = 10;
const ADVISED_O2IB_KEEPALIVE: u64 = 30;
/// The router pinger's parameters, with the advice for clients and for servers.
const PINGER: [(Parameter, u64, u64); 3] =
    [(LIVE_INTERVAL, 60, 35), (DEAD_INTERVAL, 60, 35), (PING_TIMEOUT, 50, 10)];

type Rule = (Severity, &'static str);

struct Checker<'a> {
    site: &'a Site,
    findings: Vec<Finding>,
}

/// What is wrong with the values of `site`, whose clients need `quiescent` seconds for a quiesce.
pub(crate) fn check(site: &Site, quiescent: u64) -> Vec<Finding> {
    let mut checker = Checker { site, findings: Vec::new() };
    checker.adaptive_timeouts();
    checker.lock_callback_timer(quiescent);
    site.nodes().for_each(|node| checker.o2ib_timers(node));
    site.ends().into_iter().for_each(|end| checker.peer_health_off(end));
    if let Some(router) = &site.router {
        site.ends().into_iter().for_each(|end| checker.pinger(end));
        checker.router_expects_pings(router);
        checker.peer_health_on(router);
    }
    checker.findings
}

impl Checker<'_> {
    /// Notes a finding unless the parameter has the wanted value already.
    fn want(&mut self, rule: Rule, node: &Node, change: (Parameter, u64), reason: &str) {
        if node.get(change.0) != change.1 {
            self.findings.push(Finding::of_value(rule, node, change, reason));
        }
    }

    fn adaptive_timeouts(&mut self) {
        let Site { client, server, .. } = self.site;
        for end in [client, server] {
            let (floor, ceiling) = (end.get(AT_MIN), end.get(AT_MAX));
            let advised = (AT_MAX, ADVISED_AT_MAX.max(floor));
            if ceiling == 0 {
                let reason = "that turns off adaptive timeouts, on which these rules rest";
                self.want((Warning, "at-max"), end, advised, reason);
            } else if ceiling < floor {
                let reason = format!("it must not be below its at_min of {floor}");
                self.want((Error, "at-order"), end, advised, &reason);
            } else if ceiling > ADVISED_AT_MAX {
                let reason = "only servers that are often overloaded need so long a delay";
                self.want((Warning, "at-max"), end, advised, reason);
            }
            if floor < ADVISED_AT_MIN && client.uses(Driver::Gni) {
                let reason = "on a gni fabric even a brief quiesce then makes RPCs time out";
                self.want((Warning, "at-min"), end, (AT_MIN, ADVISED_AT_MIN), reason);
            }
        }
        for parameter in [AT_MIN, AT_MAX] {
            // Advice to copy a value would contradict a finding about that value.
            if !self.findings.iter().any(|it| it.change.is_some_and(|it| it.0 == parameter)) {
                let wanted = server.get(parameter);
                let reason = format!("the server's is {wanted}");
                self.want((Warning, "at-match"), client, (parameter, wanted), &reason);
            }
        }
    }

    fn lock_callback_timer(&mut self, quiescent: u64) {
        let Site { client, server, .. } = self.site;
        let least = self.site.least_enqueue_min(quiescent);
        let mut present = [server, client].into_iter().map(|end| end.get(ENQUEUE_MIN));
        let wanted = (ENQUEUE_MIN, present.find(|&value| value >= least).unwrap_or(least));
        for end in [client, server] {
            if end.get(ENQUEUE_MIN) < least {
                let reason = format!(
                    "it must be at least {least} to outlast {quiescent} s of quiesce and a lost RPC"
                );
                self.want((Error, "enqueue-min"), end, wanted, &reason);
            } else {
                let place = server.origin(ENQUEUE_MIN).map(|origin| origin.location().to_string());
                let place = place.unwrap_or("the default".into());
                let reason = format!("it must equal the server's, which is {} ({place})", wanted.1);
                self.want((Error, "enqueue-min-match"), end, wanted, &reason);
            }
        }
    }

    fn pinger(&mut self, end: &Node) {
        for (parameter, for_client, for_server) in PINGER {
            let value = end.get(parameter);
            let advised =
                (parameter, if end.role == Role::Client { for_client } else { for_server });
            if value == 0 {
                self.want((Error, "pinger-on"), end, advised, "the router pinger needs it above 0");
            } else if end.role == Role::Server && value > for_server {
                let reason = "servers are few, and have only pings to notice a dead router by";
                self.want((Warning, "server-pings"), end, advised, reason);
            } else if end.role == Role::Client && value < for_client {
                let reason = "many clients that ping so eagerly can swamp the routers";
                self.want((Warning, "client-pings"), end, advised, reason);
            }
        }
        let timeouts = end.drivers.iter().map(|driver| driver.timeout());
        let slowest = timeouts.max_by_key(|&timeout| end.get(timeout));
        if let Some(timeout) = slowest.filter(|&it| end.get(it) > end.get(PING_TIMEOUT)) {
            let wanted = end.get(timeout);
            let reason = format!("it should in general be no lower than its {timeout} of {wanted}");
            self.want((Warning, "ping-timeout"), end, (PING_TIMEOUT, wanted), &reason);
        }
        if end.get(AVOID_ASYM) == 0 {
            let reason = "it must be on, or a router whose far side has failed stays in use";
            self.want((Error, "asymmetric-routes"), end, (AVOID_ASYM, 1), reason);
        }
    }

    /// A router takes an interface for dead when the pings that it expects on it stay away.
    fn router_expects_pings(&mut self, router: &Node) {
        for (parameter, for_client, for_server) in PINGER {
            let mended = |end: &Node, advised| match end.get(parameter) {
                0 => advised,
                value => value,
            };
            let client = mended(&self.site.client, for_client);
            let server = mended(&self.site.server, for_server);
            let reason =
                format!("it must be the larger of the client's {client} and the server's {server}");
            self.want((Error, "router-pings"), router, (parameter, client.max(server)), &reason);
        }
    }

    fn o2ib_timers(&mut self, node: &Node) {
        if !node.uses(Driver::O2ib) {
            return;
        }
        let reason = "the driver then takes long to notice a broken connection";
        if node.get(O2IB_TIMEOUT) > ADVISED_O2IB_TIMEOUT {
            self.want((Warning, "o2ib-timers"), node, (O2IB_TIMEOUT, ADVISED_O2IB_TIMEOUT), reason);
        }
        let is_prompt = (1..=ADVISED_O2IB_KEEPALIVE).contains(&node.get(O2IB_KEEPALIVE));
        if node.role != Role::Router && !is_prompt {
            let advised = (O2IB_KEEPALIVE, ADVISED_O2IB_KEEPALIVE);
            self.want((Warning, "o2ib-timers"), node, advised, reason);
        }
    }

    fn peer_health_off(&mut self, end: &Node) {
        for driver in &end.drivers {
            let (severity, parameter) = match driver {
                Driver::Gni => (Error, GNI_PEER_HEALTH),
                Driver::O2ib => (Error, O2IB_PEER_TIMEOUT),
                // The paper has no settings for TCP.
                Driver::Tcp => (Warning, TCP_PEER_TIMEOUT),
            };
            let reason = "peer health is for routers alone, as elsewhere it can drop router pings";
            self.want((severity, "peer-health-off"), end, (parameter, 0), reason);
        }
    }

    fn peer_health_on(&mut self, router: &Node) {
        let reason = "without peer health, messages for dead peers use up a router's buffers";
        for (driver, severity, change) in [
            (Driver::Gni, Error, (GNI_PEER_HEALTH, 1)),
            (Driver::Tcp, Warning, (TCP_PEER_TIMEOUT, TCP_PEER_TIMEOUT.default)),
        ] {
            if router.uses(driver) && router.get(change.0) == 0 {
                self.want((severity, "peer-health-on"), router, change, reason);
            }
        }
        if router.uses(Driver::O2ib) {
            let Site { client, server, .. } = self.site;
            let is_client_side = client.uses(Driver::O2ib) && !server.uses(Driver::O2ib);
            let peer = if is_client_side { client } else { server };
            let (timeout, keepalive) = (peer.get(O2IB_TIMEOUT), peer.get(O2IB_KEEPALIVE));
            let reason = format!(
                "it must be the sum of the {}'s timeout of {timeout} and keepalive of {keepalive}",
                peer.role
            );
            let wanted = (O2IB_PEER_TIMEOUT, timeout + keepalive);
            self.want((Error, "router-peer-timeout"), router, wanted, &reason);
        }
    }
}
