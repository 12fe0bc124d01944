// SPDX-License-Identifier: GPL-2.0

//! Adler-32 (RFC 1950), which Lustre's clients expect of a target that has agreed to no other sum.

use libcfs::payload::Payload;

const MODULUS: u32 = 65521;
/// So many bytes cannot make a sum overflow.
const RUN: usize = 5552;

pub(crate) fn adler32(data: &Payload) -> u32 {
    let (mut low, mut high) = (1u32, 0u32);
    for chunk in data.chunks() {
        for run in chunk.bytes.chunks(RUN) {
            for &byte in run {
                low = low.wrapping_add(byte.into());
                high = high.wrapping_add(low);
            }
            (low, high) = (low % MODULUS, high % MODULUS);
        }
    }
    (high << 16) | low
}

#[cfg(test)]
mod tests {
    use super::*;
    use libcfs::prelude::*;

    #[test]
    fn sums_are_those_of_zlib() {
        let sum =
            |bytes: &[u8]| adler32(&Payload::from_bytes(Vec::from_slice(bytes).unwrap()).unwrap());
        assert_eq!(sum(b"Wikipedia"), 0x11e6_0398);
        assert_eq!(sum(&[0xff; 20000]), 0x9f51_d664);
    }
}
