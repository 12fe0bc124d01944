// SPDX-License-Identifier: GPL-2.0

//! An allocator that hands out the block that was freed last, which is still in the CPU's cache.
//!
//! A general allocator works through a whole page of each size before it reuses a block.

use mimalloc::MiMalloc;
use std::{
    alloc::{GlobalAlloc, Layout},
    cell::Cell,
    ptr,
};

const ALIGN: usize = 16;
/// Sizes are rounded up to a multiple of `ALIGN` up to here, and of `LARGE_STEP` beyond.
const SMALL: usize = 1024;
const LARGE_STEP: usize = 256;
const LARGEST: usize = 32 << 10;
const CLASSES: usize = SMALL / ALIGN + LARGEST / LARGE_STEP + 1;
/// The most blocks of one class that a thread keeps, and leaks when it ends.
const DEPTH: usize = 32;

/// Keeps a few freed blocks of each size in front of mimalloc, for a `#[global_allocator]`.
pub struct Recycler;

/// # Invariants
///
/// `top` starts a chain of `len` free blocks of one class, each of which begins with the next.
struct Stack {
    top: Cell<*mut u8>,
    len: Cell<usize>,
}

thread_local! {
    static STACKS: [Stack; CLASSES] =
        const { [const { Stack { top: Cell::new(ptr::null_mut()), len: Cell::new(0) } }; CLASSES] };
}

/// The index of the class that serves `layout`, and the layout of its blocks.
#[inline]
fn class_of(layout: Layout) -> Option<(usize, Layout)> {
    let (first, step) = match layout.size() {
        _ if layout.align() > ALIGN => return None,
        size if size <= SMALL => (0, ALIGN),
        size if size <= LARGEST => (SMALL / ALIGN, LARGE_STEP),
        _ => return None,
    };
    let steps = layout.size().div_ceil(step);
    // SAFETY: `ALIGN` is a power of two, and the size is at most `LARGEST`.
    Some((first + steps, unsafe { Layout::from_size_align_unchecked(steps * step, ALIGN) }))
}

// SAFETY: Every block comes from `MiMalloc`, with its class's layout if it has a class. That is at
// least as large and as aligned as any layout of the class. A block on a stack has no other owner.
unsafe impl GlobalAlloc for Recycler {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some((class, layout)) = class_of(layout) else {
            // SAFETY: The caller's promise is passed on.
            return unsafe { MiMalloc.alloc(layout) };
        };
        STACKS.with(|stacks| {
            let Stack { top, len } = &stacks[class];
            if len.get() == 0 {
                // SAFETY: The size is no less than the caller's, which is not 0.
                return unsafe { MiMalloc.alloc(layout) };
            }
            len.set(len.get() - 1);
            // SAFETY: The stack's invariant.
            top.replace(unsafe { top.get().cast::<*mut u8>().read() })
        })
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let Some((class, layout)) = class_of(layout) else {
            // SAFETY: The caller's promise is passed on.
            return unsafe { MiMalloc.dealloc(block, layout) };
        };
        STACKS.with(|stacks| {
            let Stack { top, len } = &stacks[class];
            if len.get() == DEPTH {
                // SAFETY: It was allocated with the layout of its class.
                return unsafe { MiMalloc.dealloc(block, layout) };
            }
            len.set(len.get() + 1);
            // SAFETY: The block is ours now, and large and aligned enough for a pointer.
            unsafe { block.cast::<*mut u8>().write(top.replace(block)) };
        });
    }

    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: The caller promises that `size` makes a layout, and that `block` has `old`. A
        // fresh block overlaps no other.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, old.align());
            match (class_of(old), class_of(new)) {
                (None, None) => return MiMalloc.realloc(block, old, size),
                (from, to) if from == to => return block,
                _ => {}
            }
            let moved = self.alloc(new);
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, size.min(old.size()));
                self.dealloc(block, old);
            }
            moved
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_keeps_its_bytes_as_it_grows_and_shrinks_through_the_classes() {
        let layout = |size| Layout::from_size_align(size, 8).unwrap();
        let sizes = [1, 16, 17, SMALL, SMALL + 1, LARGEST, LARGEST + 1, 1 << 20, 4096, 9, 1];
        // SAFETY: No size is 0, and the block is used only within the size that it has.
        unsafe {
            let mut block = Recycler.alloc(layout(1));
            for pair in sizes.windows(2) {
                let (old, new) = (pair[0], pair[1]);
                block.write_bytes(old as u8, old);
                block = Recycler.realloc(block, layout(old), new);
                let kept = std::slice::from_raw_parts(block, old.min(new));
                assert!(kept.iter().all(|&byte| byte == old as u8));
            }
            Recycler.dealloc(block, layout(1));
        }
    }

    #[test]
    fn a_class_has_one_size_which_fits_all_that_it_serves() {
        let mut sizes = [None; CLASSES];
        for size in 1..=LARGEST {
            let (class, block) = class_of(Layout::from_size_align(size, 1).unwrap()).unwrap();
            assert!(block.size() >= size);
            assert_eq!(*sizes[class].get_or_insert(block.size()), block.size());
        }
    }
}
