// SPDX-License-Identifier: GPL-2.0

//! Data that names the write that made it, and shows if any word of it is out of place.

use libcfs::{payload::Page, prelude::*};

const WORD: usize = size_of::<u64>();

/// The first word is the stamp itself, and stamp 0 makes zeros, like a hole.
fn word(stamp: u64, position: usize) -> [u8; WORD] {
    stamp.wrapping_mul(2 * position as u64 + 1).to_le_bytes()
}

pub(crate) fn fill(stamp: u64, count: usize) -> Result<Vec<Page>> {
    let mut pages = (0..count).map(|_| Page::zeroed()).try_vec_of_results()?;
    let mut position = 0..;
    for page in pages.iter_mut() {
        for (bytes, position) in page.bytes_mut()?.chunks_exact_mut(WORD).zip(&mut position) {
            bytes.copy_from_slice(&word(stamp, position));
        }
    }
    Ok(pages)
}

/// The stamp that `pages` start with, and whether they are the `count` that it makes.
pub(crate) fn recognise(pages: &[Page], count: usize) -> (u64, bool) {
    let first = pages.first().and_then(|page| page.bytes().first_chunk());
    let stamp = first.map_or(0, |bytes| u64::from_le_bytes(*bytes));
    let mut words = pages.iter().flat_map(|page| page.bytes().chunks_exact(WORD)).enumerate();
    (stamp, pages.len() == count && words.all(|(position, bytes)| bytes == word(stamp, position)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn swapped_mixed_and_damaged_pages_are_not_intact() {
        let fresh = || fill(0x1235, 2).unwrap();
        assert_eq!(recognise(&fresh(), 2), (0x1235, true));
        let (mut swapped, mut mixed, mut damaged) = (fresh(), fresh(), fresh());
        swapped.swap(0, 1);
        mixed[1] = fill(0x1237, 2).unwrap()[1].clone();
        damaged[1].bytes_mut().unwrap()[4095] ^= 1;
        for pages in [&swapped[..], &mixed, &damaged, &fresh()[..1]] {
            assert!(!recognise(pages, 2).1);
        }
    }
}
