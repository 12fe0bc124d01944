// SPDX-License-Identifier: GPL-2.0

//! Clocks, randomness, checksums and the log.

use super::{bindings, extra, page::PAGE_SIZE};
use crate::{log::Level, prelude::*};
use core::fmt;

pub(crate) fn now() -> Instant {
    // SAFETY: This has no preconditions.
    Instant::from_nanos(unsafe { bindings::ktime_get() }.unsigned_abs())
}

/// The time since 1970.
pub fn wall_clock() -> Duration {
    // SAFETY: The argument names an offset that the kernel keeps.
    let nanos = unsafe { bindings::ktime_get_with_offset(bindings::tk_offsets_TK_OFFS_REAL) };
    Duration::from_nanos(nanos.try_into().unwrap_or(0))
}

/// A number that a peer cannot guess.
pub fn random_u64() -> u64 {
    // SAFETY: This has no preconditions.
    unsafe { bindings::get_random_u64() }
}

/// The machine's memory in bytes.
pub fn total_memory() -> u64 {
    // SAFETY: This has no preconditions.
    (unsafe { extra::totalram_pages() } * PAGE_SIZE) as u64
}

/// The kernel's CRC-32, which unlike the usual one inverts neither `seed` nor its result.
pub fn crc32_le(seed: u32, bytes: &[u8]) -> u32 {
    // SAFETY: The pointer and the length are those of a slice.
    unsafe { extra::crc32_le(seed, bytes.as_ptr().cast(), bytes.len()) }
}

/// The standard CRC-32C of `bytes`.
pub fn crc32c(bytes: &[u8]) -> u32 {
    extend_crc32c(0, bytes)
}

pub(crate) fn extend_crc32c(sum: u32, bytes: &[u8]) -> u32 {
    // SAFETY: The pointer and the length are those of a slice.
    !unsafe { extra::crc32c(!sum, bytes.as_ptr().cast(), bytes.len()) }
}

pub(crate) fn extend_adler32(sum: u32, bytes: &[u8]) -> u32 {
    bytes.chunks(u32::MAX as usize).fold(sum, |sum, part| {
        // SAFETY: The pointer and the length are those of a slice.
        unsafe { extra::zlib_adler32(sum as usize, part.as_ptr(), part.len() as u32) as u32 }
    })
}

/// Unlike `pr_info!`, this puts no module name before Lustre's own prefix.
pub(crate) fn print(level: Level, text: fmt::Arguments<'_>) {
    let format = match level {
        Level::Error => c"\x013%pA\n",
        Level::Warning => c"\x014%pA\n",
        Level::Info => c"\x016%pA\n",
    };
    let format = kernel::str::as_char_ptr_in_const_context(format);
    // SAFETY: The format takes one argument, and `%pA` expects a pointer to `fmt::Arguments`.
    unsafe { bindings::_printk(format, &raw const text) };
}
