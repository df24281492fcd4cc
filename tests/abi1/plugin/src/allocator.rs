//! An allocator whose blocks no other can free, and which frees no other's. Memory that crossed the
//! boundary and were freed on the wrong side would end the process.

use std::alloc::{GlobalAlloc, Layout, System};

const MARK: u64 = 0x6d6f_6f72_696e_6731;

struct Marking;

#[global_allocator]
static ALLOCATOR: Marking = Marking;

/// The block with room for the mark before it, and how much room that is.
fn widened(layout: Layout) -> Option<(Layout, usize)> {
    let room = layout.align().max(16);
    Some((Layout::from_size_align(layout.size().checked_add(room)?, room).ok()?, room))
}

// SAFETY: each block is one of `System`'s, entered at a multiple of its alignment.
unsafe impl GlobalAlloc for Marking {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some((whole, room)) = widened(layout) else { return std::ptr::null_mut() };
        // SAFETY: `whole` is not empty, and holds the mark and then the caller's bytes.
        unsafe {
            let start = System.alloc(whole);
            if start.is_null() {
                return start;
            }
            start.cast::<u64>().write(MARK);
            start.add(room)
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let Some((whole, room)) = widened(layout) else { return };
        // SAFETY: the caller promises that `alloc` gave `block` for this layout.
        unsafe {
            let start = block.sub(room);
            if start.cast::<u64>().read() != MARK {
                std::process::abort();
            }
            System.dealloc(start, whole);
        }
    }
}
