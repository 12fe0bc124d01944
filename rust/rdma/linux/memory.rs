// SPDX-License-Identifier: GPL-2.0

//! Memory that a device can reach.

use super::{check_pointer, verbs};
use crate::{Window, MAX_EXPOSED};
use core::{mem, ops::Range, ptr};
use kernel::ffi::c_int;
use libcfs::{
    payload::{Buffer, Page, PAGE_SIZE},
    prelude::*,
};

pub(super) const MAX_REGION_PAGES: u32 = MAX_EXPOSED.div_ceil(PAGE_SIZE) as u32;

const TO_DEVICE: verbs::dma_data_direction = verbs::dma_data_direction_DMA_TO_DEVICE;
const FROM_DEVICE: verbs::dma_data_direction = verbs::dma_data_direction_DMA_FROM_DEVICE;

/// A protection domain, and the device that it is on.
///
/// # Invariants
///
/// Both outlive every copy of this and all that is made from one.
#[derive(Clone, Copy)]
pub(super) struct Domain {
    pub(super) device: *mut verbs::ib_device,
    pub(super) raw: *mut verbs::ib_pd,
}

/// Part of a page, mapped for DMA. It has to be kept while a work request names it.
pub(super) struct MappedPage {
    domain: Domain,
    address: u64,
    len: usize,
    direction: verbs::dma_data_direction,
    page: Page,
}

impl MappedPage {
    /// For the device to read. Nobody changes a page while it is shared with us.
    pub(super) fn source(domain: Domain, page: Page, range: Range<usize>) -> Result<Self> {
        Self::new(domain, page, range, TO_DEVICE)
    }

    /// A copy of `bytes`, for the device to read.
    pub(super) fn copy_of(domain: Domain, bytes: &[u8]) -> Result<Self> {
        let mut page = Page::zeroed()?;
        page.bytes_mut()?.get_mut(..bytes.len()).ok_or(EMSGSIZE)?.copy_from_slice(bytes);
        Self::source(domain, page, 0..bytes.len())
    }

    /// `len` bytes for the device to write.
    pub(super) fn sink(domain: Domain, len: usize) -> Result<Self> {
        Self::new(domain, Page::zeroed()?, 0..len, FROM_DEVICE)
    }

    fn new(
        domain: Domain,
        page: Page,
        range: Range<usize>,
        direction: verbs::dma_data_direction,
    ) -> Result<Self> {
        if range.is_empty() || range.end > PAGE_SIZE {
            return Err(EINVAL);
        }
        let (device, len) = (domain.device, range.len());
        // SAFETY: The device is alive, the range is within the page, and `self` keeps the page.
        unsafe {
            let address =
                verbs::ib_dma_map_page(device, page.as_ptr(), range.start, len, direction);
            if verbs::ib_dma_mapping_error(device, address) != 0 {
                return Err(ENOMEM);
            }
            Ok(Self { domain, address, len, direction, page })
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn element(&self) -> verbs::ib_sge {
        // SAFETY: The domain is alive.
        let lkey = unsafe { (*self.domain.raw).local_dma_lkey };
        verbs::ib_sge { addr: self.address, length: self.len as u32, lkey }
    }

    /// Copies the first `len` bytes of a sink, and hands it back to the device.
    ///
    /// # Safety
    ///
    /// No work request names the page.
    pub(super) unsafe fn read(&self, len: usize) -> Result<Vec<u8>> {
        let Self { domain: Domain { device, .. }, address, direction, .. } = *self;
        // SAFETY: This is the mapping as it was made, and the device is done with it.
        unsafe { verbs::ib_dma_sync_single_for_cpu(device, address, self.len, direction) };
        let bytes = Vec::from_slice(&self.page.bytes()[..len.min(self.len)]);
        // SAFETY: As above.
        unsafe { verbs::ib_dma_sync_single_for_device(device, address, self.len, direction) };
        bytes
    }
}

impl Drop for MappedPage {
    fn drop(&mut self) {
        // SAFETY: This is the mapping as it was made.
        unsafe {
            verbs::ib_dma_unmap_page(self.domain.device, self.address, self.len, self.direction)
        };
    }
}

/// A memory region for fast registration, which serves one buffer after another.
pub(super) struct Region(*mut verbs::ib_mr);

impl Region {
    pub(super) fn new(domain: Domain) -> Result<Self> {
        let kind = verbs::ib_mr_type_IB_MR_TYPE_MEM_REG;
        // SAFETY: The domain is alive.
        check_pointer(unsafe { verbs::ib_alloc_mr(domain.raw, kind, MAX_REGION_PAGES) }).map(Self)
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: The region is ours, and its owner keeps it while a work request names it.
        unsafe { verbs::ib_dereg_mr_user(self.0, ptr::null_mut()) };
    }
}

/// A list of pages that is mapped for the device to write.
struct MappedList {
    domain: Domain,
    list: Vec<verbs::scatterlist>,
    /// How many entries the mapping has merged them into.
    mapped: c_int,
}

impl MappedList {
    /// # Safety
    ///
    /// The caller keeps `pages`, and does not touch their contents, until the result is dropped.
    unsafe fn new(domain: Domain, pages: &mut [Page], len: usize) -> Result<Self> {
        let count = len.div_ceil(PAGE_SIZE);
        let pages = pages.get_mut(..count).filter(|_| count > 0).ok_or(EINVAL)?;
        let mut list = (0..count).map(|_| verbs::scatterlist::default()).try_vec()?;
        // SAFETY: The list has that many entries.
        unsafe { verbs::sg_init_table(list.as_mut_ptr(), count as u32) };
        for (index, (entry, page)) in list.iter_mut().zip(pages).enumerate() {
            // This leaves us the page's only holder.
            page.bytes_mut()?;
            let part = (len - index * PAGE_SIZE).min(PAGE_SIZE) as u32;
            // SAFETY: The entry is initialised, and the part is within the page.
            unsafe { verbs::sg_set_page(entry, page.as_ptr(), part, 0) };
        }
        // SAFETY: The device is alive, and the list is complete.
        match unsafe {
            verbs::ib_dma_map_sg(domain.device, list.as_mut_ptr(), count as c_int, FROM_DEVICE)
        } {
            0 => Err(ENOMEM),
            mapped => Ok(Self { domain, list, mapped }),
        }
    }
}

impl Drop for MappedList {
    fn drop(&mut self) {
        let (list, count) = (self.list.as_mut_ptr(), self.list.len() as c_int);
        // SAFETY: This is the list as it was mapped.
        unsafe { verbs::ib_dma_unmap_sg(self.domain.device, list, count, FROM_DEVICE) };
    }
}

/// A buffer that a peer may write. Fields drop in order: its access ends before the pages go.
pub(super) struct Exposed {
    region: Region,
    mapping: MappedList,
    /// The pages that stand in for a buffer that has none.
    bounce: Vec<Page>,
    buffer: Buffer,
    pub(super) window: Window,
}

impl Exposed {
    /// Describes `buffer` to `region`, which is not registered, under a new key.
    pub(super) fn new(domain: Domain, region: Region, mut buffer: Buffer) -> Result<Self> {
        let (len, mut bounce) = (buffer.len(), Vec::new());
        if len > MAX_EXPOSED {
            return Err(EMSGSIZE);
        }
        let pages = match &mut buffer {
            Buffer::Pages(pages, _) => pages,
            Buffer::Bytes(_) => {
                bounce =
                    (0..len.div_ceil(PAGE_SIZE)).map(|_| Page::zeroed()).try_vec_of_results()?;
                &mut bounce
            }
        };
        // SAFETY: `self` keeps the pages, and hides them until it has dropped the mapping.
        let mut mapping = unsafe { MappedList::new(domain, pages, len) }?;
        let (raw, list) = (region.0, mapping.list.as_mut_ptr());
        // SAFETY: The region is ours and idle, and the list has that many mapped entries.
        let window = unsafe {
            let taken =
                verbs::ib_map_mr_sg(raw, list, mapping.mapped, ptr::null_mut(), PAGE_SIZE as u32);
            if Error::check(taken)? != mapping.mapped as u32 {
                return Err(EMSGSIZE);
            }
            verbs::ib_update_fast_reg_key(raw, ((*raw).rkey as u8).wrapping_add(1));
            Window { key: (*raw).rkey, address: (*raw).iova }
        };
        Ok(Self { region, mapping, bounce, buffer, window })
    }

    pub(super) fn region(&self) -> *mut verbs::ib_mr {
        self.region.0
    }

    /// # Safety
    ///
    /// The key's invalidation has completed.
    pub(super) unsafe fn into_parts(self) -> Result<(Region, Buffer)> {
        let Self { region, mapping, bounce, mut buffer, .. } = self;
        mem::drop(mapping);
        for (index, page) in bounce.iter().enumerate() {
            buffer.write(index * PAGE_SIZE, page.bytes())?;
        }
        Ok((region, buffer))
    }
}
