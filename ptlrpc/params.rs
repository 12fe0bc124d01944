// SPDX-License-Identifier: GPL-2.0

//! Parameters of `ptlrpc`. Lustre links its lock manager into that module, so two of them are its.

libcfs::parameters! {
    /// The floor of every estimate of service time and network latency, in seconds.
    at_min: Number = Spec::number(5, 0, DAY).writable();
    /// The ceiling of every estimate, in seconds; 0 fixes all RPC timeouts at `timeout`.
    at_max: Number = Spec::number(600, 0, DAY).writable();
    /// The floor of the estimate of network latency, in seconds; 0 means `at_min`.
    at_net_min: Number = Spec::number(0, 0, DAY).writable();
    /// Its ceiling, which `at_max` caps in turn; 0 means `at_max`.
    at_net_max: Number = Spec::number(0, 0, DAY).writable();
    /// Seconds for which an estimate remembers a slow RPC.
    at_history: Number = Spec::number(600, 1, DAY).writable();
    /// Seconds that an early reply asks for.
    at_extra: Number = Spec::number(30, 1, DAY).writable();
    /// Seconds before a deadline at which an early reply is sent.
    at_early_margin: Number = Spec::number(5, 0, DAY).writable();
    /// A request that is unanswered for this many times `at_max` fails `health_check`; 0 is off.
    at_unhealthy_factor: Number = Spec::number(3, 0, 1000).writable();
    /// On a client: send one ping for all servers, which pass it on. With 0, one for each server.
    ping_service: Number = Spec::number(1, 0, 1).writable();
    /// On a server: let clients that connect from a gni fabric do without pings.
    suppress_pings: Number = Spec::number(0, 0, 1).writable();
    /// Seconds for which clients are not evicted while their whole net is unreachable; 0 is off.
    outage_grace: Number = Spec::number(900, 0, DAY).writable();
    /// The floor of the lock callback timer, in seconds. Set it alike on clients and servers.
    ldlm_enqueue_min: Number = Spec::number(100, 1, DAY).writable();
    /// Resend an unanswered AST for as long as the lock callback timer runs.
    ldlm_resend: Number = Spec::number(1, 0, 1).writable();
}
