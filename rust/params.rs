// SPDX-License-Identifier: GPL-2.0

//! Parameters of `libcfs`.

crate::parameters! {
    /// Room for unread events, in KiB; 0 records none.
    event_buffer_kb: Number = Spec::number(0, 0, 1 << 20).writable();
}
