// SPDX-License-Identifier: GPL-2.0

//! The layout of a node, which is checked once and then trusted.
//!
//! A node is its level and its number of entries, the offset of each entry, and the entries in the
//! order of their keys. An entry is the lengths of its key and value, the key, and the value or
//! pointers to it. In a branch the value is a child, and the key is the first of that child.

use crate::{
    key::{MAX_KEY, TABLE_PREFIX},
    layer::MAX_VALUE,
    volume::Pointer,
    BLOCK_SIZE,
};
use libcfs::{payload::Page, prelude::*};
use zerocopy::FromBytes;

/// All numbers are little-endian and have this size.
const NUMBER: usize = size_of::<u16>();
const HEADER: usize = 2 * NUMBER;
const LONGEST_KEY: usize = TABLE_PREFIX + MAX_KEY;
/// A longer value has blocks of its own.
const MAX_INLINE: usize = 512;

pub(crate) const MAX_LEVELS: u8 = 16;
/// The room for entries and their offsets.
pub(super) const CAPACITY: usize = BLOCK_SIZE - HEADER;
pub(super) const MAX_ENTRY: usize = entry_size(LONGEST_KEY, MAX_INLINE);
pub(super) const MIN_FILL: usize = 1600;
pub(super) const MIN_FANOUT: usize = MIN_FILL.div_ceil(entry_size(LONGEST_KEY, BLOCK_SIZE));

// Entries that overflow a node can always be split into two that are full enough.
const _: () = assert!(2 * MIN_FILL + MAX_ENTRY <= CAPACITY);

/// The blocks that a value takes besides its entry.
pub(crate) const fn blocks_for(value_len: usize) -> usize {
    match value_len {
        0..=MAX_INLINE => 0,
        _ => value_len.div_ceil(BLOCK_SIZE),
    }
}

const fn body_size(value_len: usize) -> usize {
    match blocks_for(value_len) {
        0 => value_len,
        blocks => blocks * size_of::<Pointer>(),
    }
}

/// What an entry and its offset take of a node's [`CAPACITY`].
pub(crate) const fn entry_size(key_len: usize, value_len: usize) -> usize {
    3 * NUMBER + key_len + body_size(value_len)
}

fn number_at(bytes: &[u8], offset: usize) -> Option<usize> {
    Some(u16::from_le_bytes(*bytes.get(offset..)?.first_chunk()?).into())
}

fn set_number(bytes: &mut [u8], offset: usize, number: usize) {
    bytes[offset..][..NUMBER].copy_from_slice(&(number as u16).to_le_bytes());
}

#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub(super) key: &'a [u8],
    pub(super) value_len: usize,
    /// The value, or the pointers to it.
    pub(super) body: &'a [u8],
}

impl<'a> Entry<'a> {
    /// The entry that `bytes` begin with, and the bytes after it.
    pub(super) fn decode(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (key_len, value_len) = (number_at(bytes, 0)?, number_at(bytes, NUMBER)?);
        let (key, rest) = bytes.get(2 * NUMBER..)?.split_at_checked(key_len)?;
        let (body, rest) = rest.split_at_checked(body_size(value_len))?;
        Some((Self { key, value_len, body }, rest))
    }

    pub(super) fn encode(self, out: &mut Vec<u8>) -> Result {
        let lengths = [self.key.len(), self.value_len].map(|len| (len as u16).to_le_bytes());
        out.extend_from_slice(lengths.as_flattened())?;
        out.extend_from_slice(self.key)?;
        out.extend_from_slice(self.body)
    }

    pub(super) fn size(self) -> usize {
        entry_size(self.key.len(), self.value_len)
    }

    /// None if the value is in the entry.
    pub(super) fn pointers(self) -> &'a [Pointer] {
        let body = if blocks_for(self.value_len) > 0 { self.body } else { &[] };
        <[Pointer]>::ref_from_bytes(body).unwrap_or_default()
    }
}

/// # Invariants
///
/// There is at least one entry, all can be decoded, and their keys ascend.
#[derive(Clone)]
pub(crate) struct Node(Page);

impl Node {
    pub(crate) fn parse(page: Page) -> Option<Self> {
        let (node, mut size) = (Self(page), 0);
        let level = number_at(node.bytes(), 0).filter(|level| *level < MAX_LEVELS.into())?;
        let mut previous = None;
        for index in 0..node.len() {
            let entry = node.entry(index)?;
            let is_valid = previous < Some(entry.key)
                && entry.key.len() <= LONGEST_KEY
                && entry.value_len <= MAX_VALUE
                && (level == 0 || entry.value_len == BLOCK_SIZE);
            previous = Some(is_valid.then_some(entry.key)?);
            size += entry.size();
        }
        (1..=CAPACITY).contains(&size).then_some(node)
    }

    /// A node of the `count` entries that are `encoded`, which must fit.
    pub(super) fn build(level: u8, count: usize, encoded: &[u8]) -> Result<Self> {
        let mut page = Page::zeroed()?;
        let (bytes, start) = (page.bytes_mut()?, HEADER + count * NUMBER);
        bytes.get_mut(start..start + encoded.len()).ok_or(EINVAL)?.copy_from_slice(encoded);
        set_number(bytes, 0, level.into());
        set_number(bytes, NUMBER, count);
        let mut rest = encoded;
        for index in 0..count {
            set_number(bytes, HEADER + index * NUMBER, start + encoded.len() - rest.len());
            (_, rest) = Entry::decode(rest).ok_or(EINVAL)?;
        }
        Ok(Self(page))
    }

    pub(crate) fn bytes(&self) -> &[u8; BLOCK_SIZE] {
        self.0.bytes()
    }

    /// 0 for a leaf.
    pub(super) fn level(&self) -> u8 {
        self.bytes()[0]
    }

    pub(super) fn len(&self) -> usize {
        number_at(self.bytes(), NUMBER).unwrap_or(0)
    }

    pub(super) fn entry(&self, index: usize) -> Option<Entry<'_>> {
        let bytes = self.bytes();
        let offset = number_at(bytes, HEADER + index * NUMBER).filter(|_| index < self.len())?;
        Entry::decode(bytes.get(offset..)?).map(|(entry, _)| entry)
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        (0..).map_while(|index| self.entry(index))
    }

    /// The entries of a branch, each with the key at which its child ends. The branch ends at `end`.
    pub(super) fn children<'a>(
        &'a self,
        end: Option<&'a [u8]>,
    ) -> impl Iterator<Item = (Entry<'a>, Option<&'a [u8]>)> {
        self.entries().zip(self.entries().skip(1).map(|next| Some(next.key)).chain([end]))
    }

    /// How many keys are `before` something.
    pub(super) fn count_keys(&self, before: impl Fn(&[u8]) -> bool) -> usize {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = (low + high) / 2;
            match self.entry(middle).is_some_and(|entry| before(entry.key)) {
                true => low = middle + 1,
                false => high = middle,
            }
        }
        low
    }
}
