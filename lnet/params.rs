// SPDX-License-Identifier: GPL-2.0

//! Parameters of `lnet`.

libcfs::parameters! {
    /// Local nets and their interfaces, such as `tcp0(eth0,eth1),o2ib0(ib0)`. Empty means `tcp`.
    networks: FreeText = Spec::text();
    /// Local nets chosen by IP address, such as `o2ib(ib0) 10.10.[0-3].*; tcp 192.168.*.*`.
    ip2nets: FreeText = Spec::text();
    /// Gateways to remote nets, such as `tcp1 10.0.0.[1-4]@tcp; tcp2 2 10.0.0.9@tcp:1`.
    routes: FreeText = Spec::text();
    /// Whether this node is a router.
    forwarding: Choice = Spec::choice(&["disabled", "enabled"]);
    /// Bring the nets up when the module is loaded, as `lctl network up` would.
    config_on_load: Number = Spec::number(0, 0, 1);
    /// Seconds between pings to a live router; 0 sends none.
    live_router_check_interval: Number = Spec::number(60, 0, DAY).writable();
    /// Seconds between pings to a dead router; 0 sends none.
    dead_router_check_interval: Number = Spec::number(60, 0, DAY).writable();
    /// The newer spelling for both intervals. Whichever was written last counts.
    alive_router_check_interval: Number = Spec::number(60, 0, DAY).writable();
    /// Seconds without an answer to a ping, after which a router is dead.
    router_ping_timeout: Number = Spec::number(50, 1, DAY).writable();
    /// Stop using a router for a net on which it reports its interface down.
    avoid_asym_router_failure: Number = Spec::number(1, 0, 1).writable();
    /// Probe a router or a rail while traffic through it is overdue, and move that traffic if it fails.
    fast_failover: Number = Spec::number(1, 0, 1).writable();
    /// Treat routers as dead until they have answered a ping.
    check_routers_before_use: Number = Spec::number(0, 0, 1);
    /// Treat a router as dead as soon as its driver cannot reach it.
    auto_down: Number = Spec::number(1, 0, 1);
    /// Messages without payload that a router holds at once; 0 means 2048.
    tiny_router_buffers: Number = Spec::number(0, 0, crate::buffers::MAX_BUFFERS);
    /// Messages of up to 4 KiB that a router holds at once; 0 fits the node's memory.
    small_router_buffers: Number = Spec::number(0, 0, crate::buffers::MAX_BUFFERS);
    /// Messages of up to 1 MiB that a router holds at once; 0 fits the node's memory.
    large_router_buffers: Number = Spec::number(0, 0, crate::buffers::MAX_BUFFERS);
    /// Router buffers that one peer may fill, unless its driver says; 0 means its `peer_credits`.
    peer_buffer_credits: Number = Spec::number(0, 0, 65536);
    /// Who may connect over TCP: only privileged source ports, anyone, or nobody.
    accept: Choice = Spec::choice(&["secure", "all", "none"]);
    /// The TCP port on which every node listens.
    accept_port: Number = Spec::number(988, 1, 65535);
    /// The length of the TCP listen queue.
    accept_backlog: Number = Spec::number(127, 1, 65535);
    /// Seconds within which a new connection must introduce itself.
    accept_timeout: Number = Spec::number(5, 1, DAY).writable();
    /// Fixed: the most interfaces that a node can have.
    lnet_interfaces_max: Fixed = Spec::fixed(200);
    /// Learn no NIDs from other nodes, and have them learn none of ours.
    lnet_peer_discovery_disabled: Number = Spec::number(0, 0, u32::MAX).writable();
    /// Fixed: a message is taken whichever router it came through.
    lnet_drop_asym_route: Fixed = Spec::fixed(0);
    /// How often a message that has not left yet may move from a failed rail to another.
    lnet_retry_count: Number = Spec::number(2, 0, u32::MAX).writable();
    /// Seconds after which a message no longer moves to another rail; 0 sets no limit.
    lnet_transaction_timeout: Number = Spec::number(150, 0, u32::MAX).writable();
    /// Fixed: senders wait for their own ACKs and REPLYs.
    lnet_response_tracking: Fixed = Spec::fixed(0);
    /// What a failure takes from a rail's health of 1000, and a success gives back. With 0, only its driver can fail a rail.
    lnet_health_sensitivity: Number = Spec::number(100, 0, u32::MAX).writable();
    /// Seconds between the first pings on a failed rail, and at least 1. They double, up to 4 while the peer is in use.
    lnet_recovery_interval: Number = Spec::number(1, 0, u32::MAX).writable();
    /// Seconds after which a failed rail is no longer pinged; 0 sets no limit.
    lnet_recovery_limit: Number = Spec::number(0, 0, u32::MAX).writable();
    /// The most seconds between pings on a failed rail to a peer that is idle.
    lnet_max_recovery_ping_interval: Number = Spec::number(900, 0, u32::MAX).writable();
    /// Fixed: a router is either used in full or not at all.
    router_sensitivity_percentage: Fixed = Spec::fixed(100);
}

impl Params {
    /// The sizes of the pools, smallest first.
    pub(crate) fn router_buffers(&self) -> [&libcfs::param::Number; 3] {
        [&self.tiny_router_buffers, &self.small_router_buffers, &self.large_router_buffers]
    }

    /// The time between pings to a router; zero for none.
    pub(crate) fn router_check_interval(&self, is_alive: bool) -> libcfs::time::Duration {
        let own = if is_alive {
            &self.live_router_check_interval
        } else {
            &self.dead_router_check_interval
        };
        own.or_later(&self.alive_router_check_interval).seconds()
    }
}
