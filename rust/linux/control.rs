// SPDX-License-Identifier: GPL-2.0

//! Generic netlink families and miscellaneous devices.

mod device;
mod netlink;

pub(crate) use device::Device;
pub(crate) use netlink::Family;

use crate::{control::Caller, linux::bindings};

const CAP_SYS_ADMIN: i32 = bindings::CAP_SYS_ADMIN as i32;

fn caller(is_capable: bool) -> Caller {
    if is_capable {
        Caller::Administrator
    } else {
        Caller::Ordinary
    }
}
