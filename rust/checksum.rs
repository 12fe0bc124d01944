// SPDX-License-Identifier: GPL-2.0

//! Checksums of a message's data.

use crate::{
    payload::Payload,
    platform::misc::{crc32_le, extend_adler32, extend_crc32c},
};

/// A way to sum bytes up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksum {
    /// CRC-32 as the kernel's crypto API has it, without the last inversion.
    Crc32,
    /// Adler-32.
    Adler,
    /// CRC-32C.
    Crc32c,
}

impl Checksum {
    /// All of them, the fastest last.
    pub const ALL: [Self; 3] = [Self::Crc32, Self::Adler, Self::Crc32c];

    /// What Lustre calls it.
    pub fn name(self) -> &'static str {
        ["crc32", "adler", "crc32c"][self as usize]
    }

    /// The sum of `data`.
    pub fn of(self, data: &Payload) -> u32 {
        let sum = |start, extend: fn(u32, &[u8]) -> u32| {
            data.chunks().fold(start, |sum, chunk| extend(sum, chunk.bytes))
        };
        match self {
            Self::Crc32 => sum(!0, crc32_le),
            Self::Adler => sum(1, extend_adler32),
            Self::Crc32c => sum(0, extend_crc32c),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::payload::{Buffer, PAGE_SIZE};

    #[test]
    fn the_catalogues_check_values_come_out_across_a_page_boundary() {
        let mut buffer = Buffer::pages(2 * PAGE_SIZE).unwrap();
        buffer.write(PAGE_SIZE - 4, b"123456789").unwrap();
        let data = buffer.freeze().unwrap().slice(PAGE_SIZE - 4, 9);
        assert_eq!(Checksum::ALL.map(|it| it.of(&data)), [!0xcbf4_3926, 0x091e_01de, 0xe306_9283]);
    }
}
