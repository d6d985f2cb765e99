//! Letting go of the code that only the start has needed.

use std::ffi::{c_int, c_void};

use libc::{PF_W, PT_LOAD, dl_phdr_info};

const PAGE: u64 = 4096;

/// Unmaps the binary's read-only pages. Those that are used again come back from the page cache.
///
/// Reading the command line and building a VM touch half of them, and a running VM few.
pub(crate) fn shed_code() {
    // It would take a debugger's breakpoints away too.
    if !cfg!(debug_assertions) {
        // SAFETY: the callback keeps no pointer.
        unsafe { libc::dl_iterate_phdr(Some(shed), std::ptr::null_mut()) };
    }
}

unsafe extern "C" fn shed(object: *mut dl_phdr_info, _: usize, _: *mut c_void) -> c_int {
    // SAFETY: the loader passes an object with this many headers.
    let (base, headers) = unsafe {
        let dl_phdr_info { dlpi_addr, dlpi_phdr, dlpi_phnum, .. } = *object;
        (dlpi_addr, std::slice::from_raw_parts(dlpi_phdr, dlpi_phnum.into()))
    };
    for segment in headers.iter().filter(|it| it.p_type == PT_LOAD && it.p_flags & PF_W == 0) {
        let start = (base + segment.p_vaddr).next_multiple_of(PAGE);
        let len = (base + segment.p_vaddr + segment.p_memsz).saturating_sub(start) / PAGE * PAGE;
        // SAFETY: these whole pages are never written, so the file has what they hold.
        unsafe { libc::syscall(libc::SYS_madvise, start, len, libc::MADV_DONTNEED) };
    }
    // The first object is the binary itself.
    1
}
