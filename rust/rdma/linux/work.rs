// SPDX-License-Identifier: GPL-2.0

//! Requests for the send queue, each with the memory that it needs until it completes.

use super::{
    check,
    memory::{Exposed, MappedPage},
    queues::{work_callback, MAX_ELEMENTS},
    verbs,
};
use crate::Window;
use core::ptr;
use kernel::ffi::c_int;
use libcfs::prelude::*;

pub(super) enum Work {
    Send(MappedPage),
    Write(Vec<MappedPage>, Window),
    /// The region is in an [`Exposed`], which stays until the invalidation that comes later.
    Register(*mut verbs::ib_mr, u32),
    /// Of the oldest [`Exposed`] that is being revoked.
    Invalidate(u32),
}

impl Work {
    pub(super) fn register(exposed: &Exposed) -> Self {
        Self::Register(exposed.region(), exposed.window.key)
    }

    /// # Safety
    ///
    /// `pair` is alive and its send queue has room. If this succeeds, the caller keeps `self` and
    /// any region that it names until it has completed or the queue pair is destroyed.
    pub(super) unsafe fn post(&self, pair: *mut verbs::ib_qp) -> Result {
        let mut elements = [verbs::ib_sge::default(); MAX_ELEMENTS];
        let mut request = |opcode, pages: &[MappedPage]| {
            elements.iter_mut().zip(pages).for_each(|(element, page)| *element = page.element());
            let mut request = verbs::ib_send_wr {
                opcode,
                sg_list: elements.as_mut_ptr(),
                num_sge: pages.len().min(MAX_ELEMENTS) as c_int,
                send_flags: verbs::ib_send_flags_IB_SEND_SIGNALED as c_int,
                ..Default::default()
            };
            request.__bindgen_anon_1.wr_cqe = work_callback();
            request
        };
        // SAFETY: Each request below is the first field of the structure that its opcode calls for,
        // and the driver copies it. The caller promises the rest.
        let post = |request| check(unsafe { verbs::ib_post_send(pair, request, ptr::null_mut()) });
        match *self {
            Self::Send(ref page) => {
                post(&request(verbs::ib_wr_opcode_IB_WR_SEND, core::slice::from_ref(page)))
            }
            Self::Write(ref pages, Window { key, address }) => {
                let wr = request(verbs::ib_wr_opcode_IB_WR_RDMA_WRITE, pages);
                post(
                    ptr::from_ref(&verbs::ib_rdma_wr { wr, remote_addr: address, rkey: key })
                        .cast(),
                )
            }
            Self::Register(mr, key) => {
                let wr = request(verbs::ib_wr_opcode_IB_WR_REG_MR, &[]);
                let access = verbs::ib_access_flags_IB_ACCESS_LOCAL_WRITE
                    | verbs::ib_access_flags_IB_ACCESS_REMOTE_WRITE;
                post(
                    ptr::from_ref(&verbs::ib_reg_wr { wr, mr, key, access: access as c_int })
                        .cast(),
                )
            }
            Self::Invalidate(key) => {
                let mut wr = request(verbs::ib_wr_opcode_IB_WR_LOCAL_INV, &[]);
                wr.ex.invalidate_rkey = key;
                post(&wr)
            }
        }
    }
}
