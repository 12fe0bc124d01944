// SPDX-License-Identifier: GPL-2.0

//! The side that asks for a connection.

use super::{
    check,
    id::{raw_address, Id, Phase},
    queues::Limits,
    verbs, QueuePair,
};
use crate::{Answer, Options};
use core::ptr;
use libcfs::{
    net::{Ipv4Addr, SocketAddrV4, PRIVILEGED_PORTS},
    prelude::*,
};

/// For each step of resolving an address. Callers set their own limit on the whole.
const RESOLVE_MILLIS: usize = 10_000;

/// Checks that an RDMA device has `address`. One that lacks what we need gives `EOPNOTSUPP`.
pub fn check_device(address: Ipv4Addr) -> Result {
    let id = Id::new()?;
    id.bind(SocketAddrV4::new(address, 0))?;
    Limits::of(&id).map(drop)
}

/// Connects from a privileged port of `local`. Dropping the future calls the attempt off.
///
/// `ESTALE` says that the other end still had a connection from before this node restarted.
pub async fn connect(
    local: Ipv4Addr,
    remote: SocketAddrV4,
    options: Options,
    private_data: &[u8],
) -> Result<Answer> {
    let id = bound_to_privileged_port(local)?;
    let mut address = raw_address(remote);
    // SAFETY: The identifier is alive and bound, and the address is as long as its family says.
    check(unsafe {
        let address = (&raw mut address).cast();
        verbs::rdma_resolve_addr(id.as_ptr(), ptr::null_mut(), address, RESOLVE_MILLIS)
    })?;
    id.until(Phase::AddressResolved).await?;
    // SAFETY: The identifier is alive.
    check(unsafe { verbs::rdma_resolve_route(id.as_ptr(), RESOLVE_MILLIS) })?;
    id.until(Phase::RouteResolved).await?;

    let queue_pair = QueuePair::new(id, options)?;
    let id = queue_pair.id();
    // SAFETY: The identifier is alive, this is not its handler, and the call copies the data.
    check(unsafe { verbs::rdma_connect(id.as_ptr(), &mut parameters(options, private_data)?) })?;
    let phase = id.until(Phase::Established).await?;
    let answer = id.take_private_data();
    Ok(match phase {
        Phase::Established => Answer::Accepted(queue_pair, answer),
        _ => Answer::Rejected(answer),
    })
}

fn bound_to_privileged_port(local: Ipv4Addr) -> Result<Id> {
    let id = Id::new()?;
    // There are fewer such ports than peers, and connections can share one.
    // SAFETY: The identifier is alive.
    check(unsafe { verbs::rdma_set_reuseaddr(id.as_ptr(), 1) })?;
    for port in PRIVILEGED_PORTS.rev() {
        match id.bind(SocketAddrV4::new(local, port)) {
            Err(EADDRINUSE) => {}
            outcome => return outcome.map(|()| id),
        }
    }
    Err(EADDRINUSE)
}

/// The result points into `private_data`. It leaves no room for RDMA reads or atomics.
pub(super) fn parameters(options: Options, private_data: &[u8]) -> Result<verbs::rdma_conn_param> {
    Ok(verbs::rdma_conn_param {
        private_data: private_data.as_ptr().cast(),
        private_data_len: private_data.len().try_into().or(Err(EMSGSIZE))?,
        flow_control: 1,
        retry_count: options.retries,
        rnr_retry_count: options.not_ready_retries,
        ..Default::default()
    })
}
