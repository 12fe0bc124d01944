// SPDX-License-Identifier: GPL-2.0

//! The side that is asked for a connection.

use super::{
    check,
    connector::parameters,
    id::{ipv4_address, private_data, Events, Id, Phase},
    verbs, QueuePair,
};
use crate::Options;
use kernel::ffi::c_int;
use libcfs::{
    collections::Deque,
    net::{Ipv4Addr, SocketAddrV4},
    prelude::*,
};

struct Backlog {
    requests: Deque<Request>,
    limit: usize,
}

/// Listens on every RDMA device, including those that are added later.
pub struct Listener(Id<Monitor<Backlog>>);

impl Listener {
    /// Listens on `port`. Requests beyond `backlog` that wait to be taken are rejected.
    pub fn bind(port: u16, backlog: u16) -> Result<Self> {
        let waiting = new_monitor!(Backlog { requests: Deque::new(), limit: backlog.into() })?;
        // SAFETY: The handler expects this context, and returns 0 for the listener's own events.
        let id = unsafe { Id::with_handler(queue_request, new_arc(waiting)?) }?;
        id.bind(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, port))?;
        // SAFETY: The identifier is alive.
        check(unsafe { verbs::rdma_listen(id.as_ptr(), backlog.into()) })?;
        Ok(Self(id))
    }

    /// Waits for a request.
    pub async fn next_request(&self) -> Request {
        self.0.context().wait_for(|backlog| backlog.requests.pop_front()).await
    }
}

/// # Safety
///
/// The connection manager is delivering `event` for a [`Listener`].
unsafe extern "C" fn queue_request(
    id: *mut verbs::rdma_cm_id,
    event: *mut verbs::rdma_cm_event,
) -> c_int {
    // SAFETY: The caller promises it. A request's identifier starts with its listener's context.
    let (backlog, event) = unsafe { (&*(*id).context.cast::<Monitor<Backlog>>(), &*event) };
    if event.event != verbs::rdma_cm_event_type_RDMA_CM_EVENT_CONNECT_REQUEST {
        return 0;
    }
    let queue = || {
        // SAFETY: The identifier is new, and nothing changes it while its request is delivered.
        let (addresses, private_data) = unsafe { (&(*id).route.addr, private_data(event)?) };
        let (local, peer) =
            (ipv4_address(&addresses.src_addr)?, ipv4_address(&addresses.dst_addr)?);
        let (events, mut backlog) = (Events::new()?, backlog.lock());
        if backlog.requests.len() >= backlog.limit {
            return Err(ENOBUFS);
        }
        backlog.requests.reserve()?;
        backlog.notify();
        // SAFETY: The queue has room, so the push neither fails nor drops the identifier.
        let id = unsafe { Id::adopt(id, events) };
        backlog.requests.push_back(Request { id, local: *local.ip(), peer, private_data })
    };
    // On an error the core rejects the request and destroys its identifier.
    queue().map_or_else(Error::status, |()| 0)
}

/// A request for a connection. Dropping it rejects it.
pub struct Request {
    id: Id,
    /// The address that it was sent to.
    pub local: Ipv4Addr,
    /// Where it came from.
    pub peer: SocketAddrV4,
    /// What it brought, perhaps padded with zeros.
    pub private_data: Vec<u8>,
}

impl Request {
    /// Accepts it, and waits until the other end has confirmed that.
    pub async fn accept(self, options: Options, private_data: &[u8]) -> Result<QueuePair> {
        let queue_pair = QueuePair::new(self.id, options)?;
        let id = queue_pair.id();
        // SAFETY: The identifier is alive, and the call copies the data. Outside the handler,
        // accepting takes the handler's lock.
        check(unsafe {
            let mut parameters = parameters(options, private_data)?;
            verbs::rdma_lock_handler(id.as_ptr());
            let status = verbs::rdma_accept(id.as_ptr(), &mut parameters);
            verbs::rdma_unlock_handler(id.as_ptr());
            status
        })?;
        match id.until(Phase::Established).await? {
            Phase::Established => Ok(queue_pair),
            _ => Err(ECONNREFUSED),
        }
    }

    /// Rejects it, and tells the other end why if that can still be done.
    pub async fn reject(self, private_data: &[u8]) {
        let Ok(len) = private_data.len().try_into() else { return };
        let reason = verbs::ib_cm_rej_reason_IB_CM_REJ_CONSUMER_DEFINED as u8;
        // SAFETY: The identifier is alive, and the call copies the data.
        unsafe { verbs::rdma_reject(self.id.as_ptr(), private_data.as_ptr().cast(), len, reason) };
    }
}
