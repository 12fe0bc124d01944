// SPDX-License-Identifier: GPL-2.0

//! Parameters of `mdt`.

libcfs::parameters! {
    /// Modifying requests that a client may have in flight; applies to later connections.
    max_mod_rpcs_per_client: Number = Spec::number(8, 1, ptlrpc::MAX_CHANGES as u32).writable();
}
