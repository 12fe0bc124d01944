// SPDX-License-Identifier: GPL-2.0

//! Pages from the page allocator, shared through their own reference count.

use super::{bindings, extra};
use crate::{
    census::{self, Resource},
    prelude::*,
};
use core::{
    ptr::NonNull,
    sync::atomic::{fence, Ordering},
};

pub use kernel::page::PAGE_SIZE;

/// A reference to a page. A clone shares the page until either changes it.
///
/// # Invariants
///
/// The page is initialised, is not in high memory, and `self` owns one count on it. Whoever else
/// holds a count, the network stack included, only reads.
pub struct Page(NonNull<bindings::page>);

// SAFETY: The reference count is atomic, and a page belongs to no thread.
unsafe impl Send for Page {}
// SAFETY: A shared reference can only read the page and count references.
unsafe impl Sync for Page {}

impl Page {
    /// A new page of zeros.
    pub fn zeroed() -> Result<Self> {
        // SAFETY: The flags are valid for a context that may sleep, as all of ours may.
        let page = unsafe { bindings::alloc_pages(bindings::GFP_KERNEL | bindings::__GFP_ZERO, 0) };
        let page = NonNull::new(page).ok_or(ENOMEM)?;
        census::add(Resource::Page, 1);
        // INVARIANT: The page is zeroed, `GFP_KERNEL` excludes high memory, and the count is ours.
        Ok(Self(page))
    }

    /// The contents.
    pub fn bytes(&self) -> &[u8; PAGE_SIZE] {
        // SAFETY: Our count keeps the page, and nobody writes to a page that has another holder.
        unsafe { &*self.address() }
    }

    /// The contents, for changing. A page that is shared is copied first.
    pub fn bytes_mut(&mut self) -> Result<&mut [u8; PAGE_SIZE]> {
        if self.is_shared() {
            let copy = Self::zeroed()?;
            // SAFETY: Nobody else has been given the new page.
            unsafe { &mut *copy.address() }.copy_from_slice(self.bytes());
            *self = copy;
        }
        // SAFETY: We are the only holder, and `&mut self` prevents a clone.
        Ok(unsafe { &mut *self.address() })
    }

    /// Whether anybody else holds it. If not, those who did have finished reading.
    pub fn is_shared(&self) -> bool {
        // SAFETY: Our count keeps the page.
        let count = unsafe { extra::page_ref_count(self.as_ptr()) };
        // Pairs with the barrier in the `put_page` of the last other reader.
        fence(Ordering::Acquire);
        count != 1
    }

    /// The page itself, for handing to a device or to the network stack.
    pub fn as_ptr(&self) -> *mut bindings::page {
        self.0.as_ptr()
    }

    fn address(&self) -> *mut [u8; PAGE_SIZE] {
        // SAFETY: The page is valid and not in high memory.
        unsafe { extra::lowmem_page_address(self.as_ptr()) }.cast()
    }
}

impl Clone for Page {
    fn clone(&self) -> Self {
        // SAFETY: Our count keeps the page.
        unsafe { extra::get_page(self.as_ptr()) };
        census::add(Resource::Page, 1);
        // INVARIANT: The count that was just taken goes to the clone.
        Self(self.0)
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        // SAFETY: This gives up the count that `self` owns.
        unsafe { extra::put_page(self.as_ptr()) };
        census::add(Resource::Page, -1);
    }
}
