// SPDX-License-Identifier: GPL-2.0

//! The bytes of a message, which pass between layers without being copied.

use crate::prelude::*;

pub use crate::platform::page::{Page, PAGE_SIZE};

/// Memory with one owner, who fills it and then freezes it into a [`Payload`].
pub enum Buffer {
    /// Contiguous bytes, for messages that will be parsed.
    Bytes(Vec<u8>),
    /// Pages, for bulk data, and how many of their bytes count.
    Pages(Vec<Page>, usize),
}

impl Buffer {
    /// `len` contiguous zeros.
    pub fn bytes(len: usize) -> Result<Self> {
        Vec::filled(0, len).map(Self::Bytes)
    }

    /// `len` zeros in pages.
    pub fn pages(len: usize) -> Result<Self> {
        let pages = (0..len.div_ceil(PAGE_SIZE)).map(|_| Page::zeroed()).try_vec_of_results()?;
        Ok(Self::Pages(pages, len))
    }

    /// The number of bytes.
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Pages(pages, len) => (*len).min(pages.len() * PAGE_SIZE),
        }
    }

    /// Whether there are no bytes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The contiguous bytes that start at `offset`; none at the end.
    pub fn chunk_mut(&mut self, offset: usize) -> Result<&mut [u8]> {
        self.chunks_mut(offset).next().unwrap_or(Ok(&mut []))
    }

    /// The contiguous parts from `offset` on, in order.
    #[inline]
    pub(crate) fn chunks_mut(&mut self, offset: usize) -> impl Iterator<Item = Result<&mut [u8]>> {
        let end = self.len();
        let (bytes, pages) = match self {
            _ if offset >= end => (None, &mut [][..]),
            Self::Bytes(bytes) => (Some(Ok(&mut bytes[offset..])), &mut [][..]),
            Self::Pages(pages, _) => {
                (None, &mut pages[offset / PAGE_SIZE..end.div_ceil(PAGE_SIZE)])
            }
        };
        let starts = (offset / PAGE_SIZE..).map(|index| index * PAGE_SIZE);
        bytes.into_iter().chain(pages.iter_mut().zip(starts).map(move |(page, start)| {
            Ok(&mut page.bytes_mut()?[offset.saturating_sub(start)..PAGE_SIZE.min(end - start)])
        }))
    }

    /// Overwrites bytes from `offset` on with as much of `source` as fits.
    pub fn write(&mut self, mut offset: usize, mut source: &[u8]) -> Result {
        loop {
            let chunk = self.chunk_mut(offset)?;
            let len = chunk.len().min(source.len());
            if len == 0 {
                return Ok(());
            }
            chunk[..len].copy_from_slice(&source[..len]);
            (offset, source) = (offset + len, &source[len..]);
        }
    }

    /// Makes the contents immutable and shareable.
    pub fn freeze(self) -> Result<Payload> {
        let len = self.len();
        let buffer = if len == 0 { None } else { Some(new_arc(self)?) };
        Ok(Payload { buffer, offset: 0, len })
    }
}

/// Immutable bytes. A clone shares them.
///
/// # Invariants
///
/// `offset + len` is within the buffer.
#[derive(Clone, Default)]
pub struct Payload {
    buffer: Option<Arc<Buffer>>,
    offset: usize,
    len: usize,
}

/// A contiguous part of a [`Payload`].
pub struct Chunk<'a> {
    /// The bytes.
    pub bytes: &'a [u8],
    /// The page that holds them, if any, and their offset in it.
    pub page: Option<(&'a Page, usize)>,
}

impl Payload {
    /// Takes over `bytes`.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self> {
        Buffer::Bytes(bytes).freeze()
    }

    /// Takes over whole `pages`.
    pub fn from_pages(pages: Vec<Page>) -> Result<Self> {
        let len = pages.len() * PAGE_SIZE;
        Buffer::Pages(pages, len).freeze()
    }

    /// The number of bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no bytes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// At most `len` bytes from `offset` on.
    pub fn slice(&self, offset: usize, len: usize) -> Self {
        let offset = offset.min(self.len);
        let len = len.min(self.len - offset);
        Self { buffer: self.buffer.clone(), offset: self.offset + offset, len }
    }

    /// The contiguous parts, in order.
    #[inline]
    pub fn chunks(&self) -> impl Iterator<Item = Chunk<'_>> {
        let mut offset = 0;
        core::iter::from_fn(move || {
            self.chunk_at(offset).inspect(|chunk| offset += chunk.bytes.len())
        })
    }

    /// The contiguous bytes that start at `offset`, unless that is the end.
    #[inline]
    pub(crate) fn chunk_at(&self, offset: usize) -> Option<Chunk<'_>> {
        let (offset, end) = (self.offset + offset, self.offset + self.len);
        Some(match self.buffer.as_deref().filter(|_| offset < end)? {
            Buffer::Bytes(bytes) => Chunk { bytes: &bytes[offset..end], page: None },
            Buffer::Pages(pages, _) => {
                let (page, start) = (&pages[offset / PAGE_SIZE], offset % PAGE_SIZE);
                let len = (PAGE_SIZE - start).min(end - offset);
                Chunk { bytes: &page.bytes()[start..][..len], page: Some((page, start)) }
            }
        })
    }

    /// All the bytes, if they are contiguous.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        let first = self.chunks().next().map_or(&[][..], |chunk| chunk.bytes);
        (first.len() == self.len).then_some(first)
    }

    /// The page, if the bytes are exactly one.
    pub fn as_page(&self) -> Option<&Page> {
        let chunk = self.chunks().next().filter(|chunk| chunk.bytes.len() == self.len)?;
        chunk.page.filter(|_| self.len == PAGE_SIZE).map(|(page, _)| page)
    }

    /// Copies as many bytes as fit to the start of `destination`.
    pub fn copy_to(&self, mut destination: &mut [u8]) {
        for chunk in self.chunks() {
            let len = chunk.bytes.len().min(destination.len());
            let (filled, rest) = destination.split_at_mut(len);
            filled.copy_from_slice(&chunk.bytes[..len]);
            destination = rest;
        }
    }

    /// The same bytes in one piece; a copy only if they were not.
    pub fn contiguous(self) -> Result<Self> {
        if self.as_bytes().is_some() {
            return Ok(self);
        }
        let mut bytes = Vec::filled(0, self.len)?;
        self.copy_to(&mut bytes);
        Self::from_bytes(bytes)
    }

    /// The bytes as pages, padded with zeros. Whole pages are shared, not copied.
    pub fn to_pages(&self) -> Result<Vec<Page>> {
        let page_at = |offset| {
            let part = self.slice(offset, PAGE_SIZE);
            if let Some(page) = part.as_page() {
                return Ok(page.clone());
            }
            let mut page = Page::zeroed()?;
            part.copy_to(page.bytes_mut()?);
            Ok(page)
        };
        (0..self.len).step_by(PAGE_SIZE).map(page_at).try_vec_of_results()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_slice_of_pages_reads_like_the_same_slice_of_bytes() {
        let model: std::vec::Vec<u8> = (0..10_000u32).map(|index| (index % 251) as u8).collect();
        let mut buffer = Buffer::pages(model.len()).unwrap();
        buffer.write(0, &model).unwrap();
        let payload = buffer.freeze().unwrap();
        for (offset, len) in [(0, 10_000), (4095, 2), (4096, 4096), (9_999, 50), (20_000, 1)] {
            let expected = &model[offset.min(10_000)..(offset + len).min(10_000)];
            let slice = payload.slice(offset, len).contiguous().unwrap();
            assert_eq!(slice.as_bytes(), Some(expected));
        }
    }

    #[test]
    fn changing_a_page_leaves_a_message_that_shares_it_alone() {
        let mut page = Page::zeroed().unwrap();
        let payload = Payload::from_pages(Vec::from_slice(&[page.clone()]).unwrap()).unwrap();
        page.bytes_mut().unwrap()[0] = 7;
        assert_eq!((page.bytes()[0], payload.as_bytes().unwrap()[0]), (7, 0));
    }
}
