// SPDX-License-Identifier: GPL-2.0

//! What a connection takes of a device: a protection domain, a completion queue and a queue pair.

use super::{
    check, check_pointer,
    id::{Events, Id, Phase},
    memory::{Domain, MAX_REGION_PAGES},
    verbs, OWNER,
};
use core::ptr;
use kernel::ffi::c_int;
use libcfs::prelude::*;

/// Enough to keep a link busy. Further work waits in software.
const SEND_DEPTH: u32 = 128;
/// The most pages that one write gathers. Devices size every entry of the send queue for this.
pub(super) const MAX_ELEMENTS: usize = 8;
/// Draining posts a request of its own on each queue.
const DRAIN: u32 = 1;

/// What we will ask of a device.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) sends: usize,
    pub(super) elements: usize,
    receives: u32,
}

impl Limits {
    pub(super) fn of(id: &Id) -> Result<Self> {
        // SAFETY: The identifier keeps its device, whose attributes do not change.
        let device = unsafe { &(*id.device()?).attrs };
        let registers = verbs::ib_device_cap_flags_IB_DEVICE_MEM_MGT_EXTENSIONS as u64;
        // They are signed in Linux 7.2.
        let [requests, completions, elements] =
            [device.max_qp_wr, device.max_cqe, device.max_send_sge]
                .map(|it| i64::from(it).max(0) as u32);
        // The two queues share the completion queue.
        let depth = requests.min(completions / 2).saturating_sub(DRAIN);
        if device.device_cap_flags & registers == 0
            || device.max_fast_reg_page_list_len < MAX_REGION_PAGES
            || elements == 0
            || depth == 0
        {
            return Err(EOPNOTSUPP);
        }
        let elements = MAX_ELEMENTS.min(elements as usize);
        Ok(Self { sends: SEND_DEPTH.min(depth) as usize, elements, receives: depth })
    }
}

/// # Invariants
///
/// `domain` is ours. So is `completions` unless it is null, and its context is that of `id`.
pub(super) struct Queues {
    pub(super) domain: Domain,
    pub(super) limits: Limits,
    completions: *mut verbs::ib_cq,
    pub(super) id: Id,
}

impl Queues {
    /// Gives `id` a queue pair, which the owner has to [`Self::stop`] before it frees any memory.
    pub(super) fn new(id: Id, receives: u32) -> Result<Self> {
        let (device, limits) = (id.device()?, Limits::of(&id)?);
        if !(1..=limits.receives).contains(&receives) {
            return Err(EOPNOTSUPP);
        }
        let received = Vec::filled(None, receives as usize)?;
        id.context().lock().received = received;
        // SAFETY: The identifier keeps its device.
        let raw = check_pointer(unsafe { verbs::__ib_alloc_pd(device, 0, OWNER) })?;
        let mut this =
            Self { domain: Domain { device, raw }, limits, completions: ptr::null_mut(), id };

        let cap = verbs::ib_qp_cap {
            max_send_wr: limits.sends as u32 + DRAIN,
            max_recv_wr: receives + DRAIN,
            max_send_sge: limits.elements as u32,
            max_recv_sge: 1,
            ..Default::default()
        };
        let entries = (cap.max_send_wr + cap.max_recv_wr) as c_int;
        // Callbacks take a sleeping lock.
        let polling = verbs::ib_poll_context_IB_POLL_WORKQUEUE;
        // SAFETY: The device and the context outlive the queue.
        this.completions = check_pointer(unsafe {
            verbs::__ib_alloc_cq_any(device, this.id.context_ptr(), entries, polling, OWNER)
        })?;
        let mut attributes = verbs::ib_qp_init_attr {
            send_cq: this.completions,
            recv_cq: this.completions,
            cap,
            sq_sig_type: verbs::ib_sig_type_IB_SIGNAL_ALL_WR,
            qp_type: verbs::ib_qp_type_IB_QPT_RC,
            ..Default::default()
        };
        // SAFETY: All three are on one device, and `drop` destroys the queue pair first.
        check(unsafe { verbs::rdma_create_qp(this.id.as_ptr(), raw, &mut attributes) })?;
        Ok(this)
    }

    /// Null once it has been stopped.
    pub(super) fn pair(&self) -> *mut verbs::ib_qp {
        // SAFETY: The identifier is alive, and only `self` changes this field.
        unsafe { (*self.id.as_ptr()).qp }
    }

    /// Ends the connection. Afterwards the device touches no memory on its behalf.
    pub(super) fn stop(&mut self) {
        if !self.pair().is_null() {
            // SAFETY: The queue pair is ours, nothing else posts to it, and each queue has room for
            // the drain. Disconnecting what is not connected only fails.
            unsafe {
                verbs::rdma_disconnect(self.id.as_ptr());
                verbs::ib_drain_qp(self.pair());
                verbs::rdma_destroy_qp(self.id.as_ptr());
            }
        }
    }
}

impl Drop for Queues {
    fn drop(&mut self) {
        self.stop();
        // SAFETY: Both are ours, and all that used them is gone.
        unsafe {
            if !self.completions.is_null() {
                verbs::ib_free_cq(self.completions);
            }
            verbs::ib_dealloc_pd_user(self.domain.raw, ptr::null_mut());
        }
    }
}

// Each queue of a reliable connection completes in order, so a completion needs no identity.
static WORK_DONE: verbs::ib_cqe = verbs::ib_cqe { done: Some(work_done) };
static RECEIVE_DONE: verbs::ib_cqe = verbs::ib_cqe { done: Some(receive_done) };

/// For a request on the send queue. The core only reads it.
pub(super) fn work_callback() -> *mut verbs::ib_cqe {
    (&raw const WORK_DONE).cast_mut()
}

/// For a request on the receive queue. The core only reads it.
pub(super) fn receive_callback() -> *mut verbs::ib_cqe {
    (&raw const RECEIVE_DONE).cast_mut()
}

/// # Safety
///
/// As for [`record`].
unsafe extern "C" fn work_done(queue: *mut verbs::ib_cq, completion: *mut verbs::ib_wc) {
    // SAFETY: The caller promises it.
    unsafe { record(queue, completion, |events, _| events.finished_work += 1) };
}

/// # Safety
///
/// As for [`record`].
unsafe extern "C" fn receive_done(queue: *mut verbs::ib_cq, completion: *mut verbs::ib_wc) {
    let fill = |events: &mut Events, len| {
        events.received[events.next_filled] = Some(len);
        events.next_filled = (events.next_filled + 1) % events.received.len();
    };
    // SAFETY: The caller promises it.
    unsafe { record(queue, completion, fill) };
}

/// # Safety
///
/// `completion` was polled from `queue`, which is that of a [`Queues`].
unsafe fn record(
    queue: *mut verbs::ib_cq,
    completion: *mut verbs::ib_wc,
    success: impl FnOnce(&mut Events, u32),
) {
    // SAFETY: The caller promises it.
    let (events, completion) =
        unsafe { (&*(*queue).cq_context.cast::<Monitor<Events>>(), &*completion) };
    events.update(|events| {
        // After one failure on a queue, all that follows it there is flushed.
        let error = match completion.status {
            verbs::ib_wc_status_IB_WC_SUCCESS => return success(events, completion.byte_len),
            // A rejection flushes the receives before its event, which says more, is delivered.
            verbs::ib_wc_status_IB_WC_WR_FLUSH_ERR if events.phase < Phase::Established => return,
            verbs::ib_wc_status_IB_WC_WR_FLUSH_ERR => ECONNABORTED,
            verbs::ib_wc_status_IB_WC_RETRY_EXC_ERR => ETIMEDOUT,
            verbs::ib_wc_status_IB_WC_RNR_RETRY_EXC_ERR => ENOBUFS,
            verbs::ib_wc_status_IB_WC_REM_ACCESS_ERR => EACCES,
            _ => EIO,
        };
        events.failure.get_or_insert(error);
    });
}
