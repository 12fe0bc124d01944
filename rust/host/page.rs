// SPDX-License-Identifier: GPL-2.0

//! Pages, on the heap.

use crate::{
    census::{self, Resource},
    prelude::*,
};

/// The size of a page in bytes.
pub const PAGE_SIZE: usize = 4096;

/// A reference to a page. A clone shares the page until either changes it.
pub struct Page(Arc<[u8; PAGE_SIZE]>);

impl Page {
    fn counted(bytes: Arc<[u8; PAGE_SIZE]>) -> Self {
        census::add(Resource::Page, 1);
        Self(bytes)
    }

    /// A new page of zeros.
    pub fn zeroed() -> Result<Self> {
        let mut bytes = Arc::<[u8; PAGE_SIZE]>::new_uninit();
        // SAFETY: Nothing else refers to the new page, and zeros make it initialised.
        Ok(Self::counted(unsafe {
            Arc::get_mut(&mut bytes).unwrap_unchecked().as_mut_ptr().write_bytes(0, 1);
            bytes.assume_init()
        }))
    }

    /// The contents.
    #[inline]
    pub fn bytes(&self) -> &[u8; PAGE_SIZE] {
        &self.0
    }

    /// The contents, for changing. A page that is shared is copied first.
    pub fn bytes_mut(&mut self) -> Result<&mut [u8; PAGE_SIZE]> {
        Ok(Arc::make_mut(&mut self.0))
    }
}

impl Clone for Page {
    fn clone(&self) -> Self {
        Self::counted(self.0.clone())
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        census::add(Resource::Page, -1);
    }
}
