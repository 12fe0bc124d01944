// SPDX-License-Identifier: GPL-2.0

//! Data that names the write that made it, and shows if any word of it is out of place.

use libcfs::{
    payload::{Buffer, Payload},
    prelude::*,
};

const WORD: usize = size_of::<u64>();

/// The first word is the stamp itself, and stamp 0 makes zeros, like a hole.
fn word(stamp: u64, position: usize) -> [u8; WORD] {
    stamp.wrapping_mul(2 * position as u64 + 1).to_le_bytes()
}

/// `len` bytes, which are whole words.
pub(crate) fn fill(stamp: u64, len: usize) -> Result<Payload> {
    fill_parts(len, len, |_| stamp)
}

/// The same in parts of `part_len` bytes, each with the stamp for its place.
pub(crate) fn fill_parts(
    len: usize,
    part_len: usize,
    stamp: impl Fn(usize) -> u64,
) -> Result<Payload> {
    let mut buffer = Buffer::pages(len)?;
    let mut offset = 0;
    while offset < len {
        let (stamp, within) = (stamp(offset / part_len), offset % part_len);
        let words = buffer.chunk_mut(offset)?.chunks_exact_mut(WORD);
        for (bytes, position) in words.zip(within / WORD..part_len / WORD) {
            bytes.copy_from_slice(&word(stamp, position));
            offset += WORD;
        }
    }
    buffer.freeze()
}

/// The stamp that `data` starts with, and whether it is the `len` bytes that this makes. An object
/// that has not been written has none, which counts as stamp 0.
pub(crate) fn recognise(data: &Payload, len: usize) -> (u64, bool) {
    let mut first = [0; WORD];
    data.copy_to(&mut first);
    let stamp = u64::from_le_bytes(first);
    let mut words = data.chunks().flat_map(|chunk| chunk.bytes.chunks(WORD)).enumerate();
    let is_whole = data.len() == len || data.is_empty();
    (stamp, is_whole && words.all(|(position, bytes)| bytes == word(stamp, position)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn swapped_mixed_and_damaged_pages_are_not_intact() {
        let fresh = |stamp| fill(stamp, 8192).unwrap().to_pages().unwrap();
        let judge = |pages| recognise(&Payload::from_pages(pages).unwrap(), 8192);
        assert_eq!(judge(fresh(0x1235)), (0x1235, true));
        let [mut swapped, mut mixed, mut damaged, mut short] = [0x1235; 4].map(fresh);
        swapped.swap(0, 1);
        mixed[1] = fresh(0x1237)[1].clone();
        damaged[1].bytes_mut().unwrap()[4095] ^= 1;
        short.pop();
        for pages in [swapped, mixed, damaged, short] {
            assert!(!judge(pages).1);
        }
    }
}
