// SPDX-License-Identifier: GPL-2.0

//! The VFS, for a file system whose data and names are on other machines.
//!
//! It is a crate of its own, linked into the module that uses it. The simulator has no system calls,
//! and so no twin of this.
//!
//! The file system fills the page cache itself, with pages that it has already fetched. A folio is
//! therefore locked only while bytes are copied, and emptying the cache never waits for the network.
//! The locks nest in this order: `mmap_lock`, the file system's own, the `PageCache`'s, a folio's.

#![cfg(kernel)]

mod linux;

pub use linux::*;

use core::{
    future::Future,
    pin::pin,
    task::{Context, Poll, Waker},
};

/// The output of `future` if that needs no wait. Otherwise it is dropped.
pub fn at_once<F: Future>(future: F) -> Option<F::Output> {
    match without_reclaim(|| pin!(future).poll(&mut Context::from_waker(Waker::noop()))) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}
