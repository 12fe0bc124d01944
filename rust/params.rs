// SPDX-License-Identifier: GPL-2.0

//! Parameters of `libcfs`.

crate::parameters! {
    /// Room for unread events, in KiB; 0 records none.
    event_buffer_kb: Number = Spec::number(0, 0, 1 << 20).writable();
    /// With less than this share of its stack left, a thread has a worker go on for it.
    stack_reserve_percent: Number = Spec::number(55, 40, 90).writable();
}
