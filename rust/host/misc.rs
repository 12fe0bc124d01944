// SPDX-License-Identifier: GPL-2.0

//! Clocks, randomness, checksums and the log.

use super::{machine, world};
use crate::{log::Level, prelude::*};
use std::fmt;

/// The date at which every simulation starts, as time since 1970.
const START_DATE: Duration = seconds(1_800_000_000);

#[inline]
pub(crate) fn now() -> Instant {
    world::now()
}

/// The time since 1970.
pub fn wall_clock() -> Duration {
    START_DATE + (now() - Instant::default())
}

/// A random number, drawn from the simulation's seed.
pub fn random_u64() -> u64 {
    world::with(|world| world.random.u64(..))
}

/// The machine's memory in bytes.
pub fn total_memory() -> u64 {
    16 << 30
}

/// The kernel's CRC-32, which unlike the usual one inverts neither `seed` nor its result.
pub fn crc32_le(seed: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(!seed);
    hasher.update(bytes);
    !hasher.finalize()
}

/// The standard CRC-32C of `bytes`.
pub fn crc32c(bytes: &[u8]) -> u32 {
    crc32c::crc32c(bytes)
}

pub(crate) fn extend_crc32c(sum: u32, bytes: &[u8]) -> u32 {
    crc32c::crc32c_append(sum, bytes)
}

pub(crate) fn extend_adler32(sum: u32, bytes: &[u8]) -> u32 {
    let mut adler = adler2::Adler32::from_checksum(sum);
    adler.write_slice(bytes);
    adler.checksum()
}

pub(crate) fn print(_: Level, text: fmt::Arguments<'_>) {
    machine::current().print(text.to_string());
}
