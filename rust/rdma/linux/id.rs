// SPDX-License-Identifier: GPL-2.0

//! The connection manager's identifiers, and what their callbacks leave for a task.

use super::{check, check_pointer, verbs, OWNER};
use core::{ptr, slice};
use kernel::ffi::{c_int, c_void};
use libcfs::{
    net::{Ipv4Addr, SocketAddrV4},
    prelude::*,
};

/// How far a connection has come.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Phase {
    New,
    AddressResolved,
    RouteResolved,
    Established,
    /// By the listener itself.
    Rejected,
}

/// Callbacks run in process context, and only ever write here.
pub(super) struct Events {
    pub(super) phase: Phase,
    /// The first thing that went wrong.
    pub(super) failure: Option<Error>,
    pub(super) private_data: Vec<u8>,
    /// Requests on the send queue that have succeeded since the task last looked.
    pub(super) finished_work: usize,
    /// The length of the message in each receive buffer that has one.
    pub(super) received: Vec<Option<u32>>,
    /// The buffer that the device fills next.
    pub(super) next_filled: usize,
}

impl Events {
    pub(super) fn new() -> Result<Arc<Monitor<Self>>> {
        new_arc(new_monitor!(Self {
            phase: Phase::New,
            failure: None,
            private_data: Vec::new(),
            finished_work: 0,
            received: Vec::new(),
            next_filled: 0,
        })?)
    }
}

pub(super) type Handler =
    unsafe extern "C" fn(*mut verbs::rdma_cm_id, *mut verbs::rdma_cm_event) -> c_int;

/// # Invariants
///
/// `self` owns `raw`, whose context points to `*context`. Its handler never has the core destroy
/// it, and never drops it.
pub(super) struct Id<T = Monitor<Events>> {
    raw: *mut verbs::rdma_cm_id,
    context: Arc<T>,
}

// SAFETY: The connection manager does its own locking, and an identifier belongs to no thread.
unsafe impl<T: Send + Sync> Send for Id<T> {}
// SAFETY: As above.
unsafe impl<T: Send + Sync> Sync for Id<T> {}

impl<T> Id<T> {
    /// # Safety
    ///
    /// `handler` takes the identifier's context for a `T`, and keeps the invariants.
    pub(super) unsafe fn with_handler(handler: Handler, context: Arc<T>) -> Result<Self> {
        let (space, kind) = (verbs::rdma_ucm_port_space_RDMA_PS_TCP, verbs::ib_qp_type_IB_QPT_RC);
        let pointer = ptr::from_ref::<T>(&context).cast_mut().cast();
        // SAFETY: The initial namespace lives for ever, and the context outlives the identifier.
        let raw = check_pointer(unsafe {
            let net = &raw mut verbs::init_net;
            verbs::__rdma_create_kernel_id(net, Some(handler), pointer, space, kind, OWNER)
        })?;
        Ok(Self { raw, context })
    }

    pub(super) fn as_ptr(&self) -> *mut verbs::rdma_cm_id {
        self.raw
    }

    pub(super) fn context(&self) -> &T {
        &self.context
    }

    pub(super) fn context_ptr(&self) -> *mut c_void {
        ptr::from_ref(self.context()).cast_mut().cast()
    }

    pub(super) fn bind(&self, address: SocketAddrV4) -> Result {
        let mut address = raw_address(address);
        // SAFETY: The identifier is alive, and the address is as long as its family says.
        check(unsafe { verbs::rdma_bind_addr(self.raw, (&raw mut address).cast()) })
    }
}

impl Id {
    pub(super) fn new() -> Result<Self> {
        // SAFETY: The handler expects this context, and returns 0.
        unsafe { Self::with_handler(record_event, Events::new()?) }
    }

    /// # Safety
    ///
    /// The caller is the handler of the request that made `raw`. It will return 0, and does not drop
    /// the result.
    pub(super) unsafe fn adopt(raw: *mut verbs::rdma_cm_id, context: Arc<Monitor<Events>>) -> Self {
        let this = Self { raw, context };
        // SAFETY: No other event is delivered for the identifier until the caller returns.
        unsafe {
            (*raw).context = this.context_ptr();
            (*raw).event_handler = Some(record_event);
        }
        this
    }

    /// The device that the identifier is bound to. It stays for as long as the identifier does.
    pub(super) fn device(&self) -> Result<*mut verbs::ib_device> {
        // SAFETY: The identifier is alive, and no caller has an address being resolved.
        Some(unsafe { (*self.raw).device }).filter(|device| !device.is_null()).ok_or(ENODEV)
    }

    /// Waits for `phase` or a later one.
    pub(super) async fn until(&self, phase: Phase) -> Result<Phase> {
        let outcome = |events: &mut Events| match events.phase >= phase {
            true => Some(Ok(events.phase)),
            false => events.failure.map(Err),
        };
        self.context.wait_for(outcome).await
    }

    pub(super) fn take_private_data(&self) -> Vec<u8> {
        core::mem::take(&mut self.context.lock().private_data)
    }
}

impl<T> Drop for Id<T> {
    fn drop(&mut self) {
        // SAFETY: The identifier is ours, and this is not its handler. The call waits for a running
        // handler, and none runs afterwards.
        unsafe { verbs::rdma_destroy_id(self.raw) };
    }
}

pub(super) fn raw_address(address: SocketAddrV4) -> verbs::sockaddr_in {
    verbs::sockaddr_in {
        sin_family: kernel::bindings::AF_INET as u16,
        sin_port: address.port().to_be(),
        sin_addr: verbs::in_addr { s_addr: address.ip().to_bits().to_be() },
        ..Default::default()
    }
}

pub(super) fn ipv4_address(storage: &verbs::__kernel_sockaddr_storage) -> Result<SocketAddrV4> {
    // SAFETY: The storage is plain bytes, with the size and the alignment for any address.
    let address = unsafe { &*ptr::from_ref(storage).cast::<verbs::sockaddr_in>() };
    if address.sin_family != kernel::bindings::AF_INET as u16 {
        return Err(EOPNOTSUPP);
    }
    let ip = Ipv4Addr::from(u32::from_be(address.sin_addr.s_addr));
    Ok(SocketAddrV4::new(ip, u16::from_be(address.sin_port)))
}

/// # Safety
///
/// `event` is being delivered, and is a request, an establishment or a rejection.
pub(super) unsafe fn private_data(event: &verbs::rdma_cm_event) -> Result<Vec<u8>> {
    // SAFETY: Such an event on a reliable connection has these parameters.
    let parameters = unsafe { &event.param.conn };
    if parameters.private_data.is_null() {
        return Ok(Vec::new());
    }
    let (data, len) = (parameters.private_data.cast(), parameters.private_data_len.into());
    // SAFETY: The data stays until the handler returns.
    Vec::from_slice(unsafe { slice::from_raw_parts(data, len) })
}

/// # Safety
///
/// The connection manager is delivering `event` for an [`Id`] whose context is its [`Events`].
unsafe extern "C" fn record_event(
    id: *mut verbs::rdma_cm_id,
    event: *mut verbs::rdma_cm_event,
) -> c_int {
    // SAFETY: The caller promises it.
    let (events, kind, status) =
        unsafe { (&*(*id).context.cast::<Monitor<Events>>(), (*event).event, (*event).status) };
    // SAFETY: Only establishments and rejections use this.
    let answered = |phase| unsafe { private_data(&*event) }.map(|data| (phase, data));
    // SAFETY: Only rejections use this.
    let listeners_reason = || unsafe { verbs::rdma_consumer_reject_data(id, event, &mut 0) };
    let outcome = match kind {
        verbs::rdma_cm_event_type_RDMA_CM_EVENT_ADDR_RESOLVED => {
            Ok((Phase::AddressResolved, Vec::new()))
        }
        verbs::rdma_cm_event_type_RDMA_CM_EVENT_ROUTE_RESOLVED => {
            Ok((Phase::RouteResolved, Vec::new()))
        }
        verbs::rdma_cm_event_type_RDMA_CM_EVENT_ESTABLISHED => answered(Phase::Established),
        verbs::rdma_cm_event_type_RDMA_CM_EVENT_REJECTED => match status as u32 {
            _ if !listeners_reason().is_null() => answered(Phase::Rejected),
            verbs::ib_cm_rej_reason_IB_CM_REJ_STALE_CONN => Err(ESTALE),
            _ => Err(ECONNREFUSED),
        },
        verbs::rdma_cm_event_type_RDMA_CM_EVENT_ADDR_ERROR
        | verbs::rdma_cm_event_type_RDMA_CM_EVENT_ROUTE_ERROR
        | verbs::rdma_cm_event_type_RDMA_CM_EVENT_UNREACHABLE => Err(EHOSTUNREACH),
        verbs::rdma_cm_event_type_RDMA_CM_EVENT_CONNECT_ERROR => Err(ECONNABORTED),
        verbs::rdma_cm_event_type_RDMA_CM_EVENT_DISCONNECTED => Err(ECONNRESET),
        verbs::rdma_cm_event_type_RDMA_CM_EVENT_DEVICE_REMOVAL => Err(ENODEV),
        verbs::rdma_cm_event_type_RDMA_CM_EVENT_ADDR_CHANGE => Err(ENETDOWN),
        _ => return 0,
    };
    events.update(|events| match outcome {
        Ok((phase, data)) => {
            (events.phase, events.private_data) = (phase, data);
            if phase == Phase::Rejected {
                events.failure.get_or_insert(ECONNREFUSED);
            }
        }
        Err(error) => events.failure = events.failure.or(Some(error)),
    });
    0
}
