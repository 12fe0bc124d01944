// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers around the kernel's RDMA core.
//!
//! Each connection owns all that it needs of a device, from the protection domain up, and frees it
//! before its identifier. The core holds a device's removal back until the identifiers on it are
//! gone, so nothing outlives its device. A key is of use to one peer only, too.

mod connector;
mod id;
mod listener;
mod memory;
mod queue_pair;
mod queues;
mod work;

/// The bindings that `bindings.flags` lists.
#[allow(warnings, clippy::all, clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
#[allow(clippy::ptr_as_ptr, clippy::ref_as_ptr, clippy::cast_lossless, unreachable_pub)]
mod verbs {
    use kernel::bindings::{device, file, module, net, page, sock, task_struct};
    include!(env!("GENERATED_BINDINGS"));
}

pub use connector::{check_device, connect};
pub use listener::{Listener, Request};
pub use queue_pair::QueuePair;

use kernel::ffi::{c_char, c_int};
use libcfs::prelude::*;

/// Whom `rdma resource` shows as the owner.
const OWNER: *const c_char = kernel::str::as_char_ptr_in_const_context(c"ko2iblnd");

fn check(status: c_int) -> Result {
    Error::check(status).map(drop)
}

fn check_pointer<T>(pointer: *mut T) -> Result<*mut T> {
    Ok(kernel::error::from_err_ptr(pointer)?)
}
