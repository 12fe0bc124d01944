// SPDX-License-Identifier: GPL-2.0

//! Parameters of `ptlrpc`. Lustre links its lock manager into that module, so two of them are its.

libcfs::parameters! {
    /// The floor of every estimate of service time and network latency, in seconds.
    at_min: Number = Spec::number(5, 0, DAY).writable();
    /// The ceiling of every estimate, in seconds; 0 fixes all RPC timeouts at `timeout`.
    at_max: Number = Spec::number(600, 0, DAY).writable();
    /// Seconds for which an estimate remembers a slow RPC.
    at_history: Number = Spec::number(600, 1, DAY).writable();
    /// Seconds that an early reply asks for.
    at_extra: Number = Spec::number(30, 1, DAY).writable();
    /// Seconds before a deadline at which an early reply is sent.
    at_early_margin: Number = Spec::number(5, 0, DAY).writable();
    /// The floor of the lock callback timer, in seconds. Set it alike on clients and servers.
    ldlm_enqueue_min: Number = Spec::number(100, 1, DAY).writable();
    /// Resend an unanswered AST for as long as the lock callback timer runs.
    ldlm_resend: Number = Spec::number(1, 0, 1).writable();
}
