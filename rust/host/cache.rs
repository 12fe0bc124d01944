// SPDX-License-Identifier: GPL-2.0

//! Fetching memory into the CPU's cache before it is needed. None of this affects a run's history.
//!
//! In a large simulation nearly every task is cold when it wakes. Its misses would come one after
//! another as it follows pointers, where the CPU can serve some twenty at once.

use std::{cell::Cell, ptr};

const LINE: usize = 64;
const FOOTPRINT_LINES: usize = 32;

#[inline]
fn fetch_line(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: A prefetch reads nothing, and every x86-64 CPU has the instruction.
    unsafe {
        use std::arch::x86_64::{_mm_prefetch, _MM_HINT_T0};
        _mm_prefetch(ptr::without_provenance(address), _MM_HINT_T0);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

fn address_of<T: ?Sized>(value: &T) -> usize {
    ptr::from_ref(value).addr()
}

/// Starts to fetch all of `value`.
#[inline]
pub(super) fn fetch<T: ?Sized>(value: &T) {
    let (mut address, end) =
        (address_of(value) & !(LINE - 1), address_of(value) + size_of_val(value));
    while address < end {
        fetch_line(address);
        address = address.wrapping_add(LINE);
    }
}

/// Lines that a task has used, and so will probably use again: the low bits of their numbers, in a
/// hash table that forgets on collision.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Footprint([u32; FOOTPRINT_LINES]);

thread_local! {
    /// That of the running task.
    static RUNNING: [Cell<u32>; FOOTPRINT_LINES] = const { [const { Cell::new(0) }; FOOTPRINT_LINES] };
}

/// Adds the first and the last line of `value` to the running task's footprint.
#[inline]
pub(crate) fn note_use<T>(value: &T) {
    let note = |address: usize| {
        let line = address / LINE;
        RUNNING.with(|lines| lines[(line ^ (line >> 5)) % FOOTPRINT_LINES].set(line as u32));
    };
    note(address_of(value));
    if size_of::<T>() > align_of::<T>() {
        note(address_of(value).wrapping_add(size_of::<T>() - 1));
    }
}

impl Footprint {
    /// Nothing but the start of `value`.
    pub(super) fn of<T: ?Sized>(value: &T) -> Self {
        Self([(address_of(value) / LINE) as u32; FOOTPRINT_LINES])
    }

    /// Has [`note_use`] add to a copy of it.
    #[inline]
    pub(super) fn resume(&self) {
        RUNNING.with(|lines| lines.iter().zip(&self.0).for_each(|(line, &own)| line.set(own)));
    }

    /// Takes that copy back.
    #[inline]
    pub(super) fn suspend(&mut self) {
        RUNNING
            .with(|lines| self.0.iter_mut().zip(lines).for_each(|(own, line)| *own = line.get()));
    }

    /// Starts to fetch its lines. `neighbour`, anything on the heap, supplies their high bits.
    pub(super) fn fetch<T: ?Sized>(&self, neighbour: &T) {
        let region = (address_of(neighbour) / LINE) & !(u32::MAX as usize);
        self.0.iter().for_each(|&line| fetch_line((region | line as usize).wrapping_mul(LINE)));
    }
}
