// SPDX-License-Identifier: GPL-2.0

//! Objects: sparse bytes, kept as one value for each page and one for the size.

use crate::{contents::Contents, key::Key, layer::Value, BLOCK, BLOCK_SIZE};
use core::iter;
use libcfs::{
    payload::{Buffer, Page, Payload},
    prelude::*,
};

/// The largest size of an object, which is that of a file in Linux.
pub const MAX_OBJECT_SIZE: u64 = i64::MAX as u64;

/// What a store knows about an object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ObjectInfo {
    /// Its length in bytes.
    pub size: u64,
    /// How many blocks of [`BLOCK_SIZE`] bytes hold data.
    pub blocks: u64,
}

impl ObjectInfo {
    pub(crate) fn decode(value: Option<Value>) -> Result<Option<Self>> {
        let decode = |value: Value| {
            let (size, blocks) = value.split_first_chunk()?;
            let (size, blocks) =
                (u64::from_le_bytes(*size), u64::from_le_bytes(blocks.try_into().ok()?));
            (size <= MAX_OBJECT_SIZE && blocks <= size.div_ceil(BLOCK))
                .then_some(Self { size, blocks })
        };
        value.map(|value| decode(value).ok_or(EIO)).transpose()
    }

    pub(crate) fn encode(self) -> Result<Value> {
        Value::copy([self.size.to_le_bytes(), self.blocks.to_le_bytes()].as_flattened())
    }
}

/// A range of an object's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// The first byte.
    pub offset: u64,
    /// The number of bytes.
    pub len: usize,
}

/// The part of a span that falls into one page.
#[derive(Clone, Copy)]
pub(crate) struct Piece {
    pub(crate) page: u64,
    pub(crate) in_page: usize,
    pub(crate) len: usize,
}

impl Span {
    fn end_within(self, size: u64) -> u64 {
        size.clamp(self.offset, self.offset.saturating_add(self.len as u64))
    }

    /// The pieces that lie before byte `size` of the object.
    pub(crate) fn pieces(self, size: u64) -> impl Iterator<Item = Piece> {
        let (start, end) = (self.offset, self.end_within(size));
        let pages = if start < end { start / BLOCK..end.div_ceil(BLOCK) } else { 0..0 };
        pages.map(move |page| {
            let (start, end) = (start.max(page * BLOCK), end.min((page + 1) * BLOCK));
            Piece { page, in_page: (start % BLOCK) as usize, len: (end - start) as usize }
        })
    }
}

pub(crate) fn read(contents: &Contents, id: u128, spans: &[Span]) -> Result<Payload> {
    let size_in = |value| ObjectInfo::decode(value).map(|info| info.unwrap_or_default().size);
    let mut size = size_in(contents.get(&Key::object(id))?)?;
    loop {
        let pieces = spans.iter().flat_map(|span| span.pieces(size)).try_vec()?;
        let pages = pieces.iter().map(|piece| Key::page(id, piece.page));
        let mut values = contents.get_all(&pages.chain(iter::once(Key::object(id))).try_vec()?)?;
        // The size says which pages to ask for, so it must be the one that goes with them.
        let expected = core::mem::replace(&mut size, size_in(values.pop().flatten())?);
        if spans.iter().all(|span| span.end_within(size) == span.end_within(expected)) {
            return assemble(&pieces, values);
        }
    }
}

fn assemble(pieces: &[Piece], pages: Vec<Option<Value>>) -> Result<Payload> {
    let len = pieces.iter().map(|piece| piece.len).sum();
    let is_aligned = pieces.split_last().is_some_and(|(last, others)| {
        last.in_page == 0 && others.iter().all(|piece| piece.len == BLOCK_SIZE)
    });
    if is_aligned {
        let page = |value: Option<Value>| value.map_or_else(Page::zeroed, Value::into_page);
        return Buffer::Pages(pages.into_iter().map(page).try_vec_of_results()?, len).freeze();
    }
    let (mut buffer, mut position) = (Buffer::pages(len)?, 0);
    for (piece, page) in pieces.iter().zip(pages) {
        if let Some(page) = page {
            buffer.write(position, &page.into_page()?.bytes()[piece.in_page..][..piece.len])?;
        }
        position += piece.len;
    }
    buffer.freeze()
}
