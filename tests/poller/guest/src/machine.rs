//! Ports, the console, the clock and memory.

use core::arch::asm;
use core::fmt;
use core::hint::spin_loop;
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering};

/// The program lies below the stack. The task segment is above it, and then the heap.
pub(crate) const STACK_TOP: usize = 8 << 20;
const HEAP_START: usize = STACK_TOP + (2 << 20);
const HEAP_END: usize = 60 << 20;

const SERIAL_DATA: u16 = 0x3f8;
const SERIAL_STATUS: u16 = 0x3fd;
const RECEIVED: u8 = 1;
const ROOM_TO_SEND: u8 = 0x20;

fn read_byte(port: u16) -> u8 {
    let value;
    // SAFETY: ports are open to user mode, and none of them touches memory.
    unsafe { asm!("in al, dx", in("dx") port, out("al") value) };
    value
}

fn write_byte(port: u16, value: u8) {
    // SAFETY: as in `read_byte`.
    unsafe { asm!("out dx, al", in("dx") port, in("al") value) };
}

pub(crate) fn read_word(port: u16) -> u32 {
    let value;
    // SAFETY: as in `read_byte`.
    unsafe { asm!("in eax, dx", in("dx") port, out("eax") value) };
    value
}

pub(crate) fn write_word(port: u16, value: u32) {
    // SAFETY: as in `read_byte`.
    unsafe { asm!("out dx, eax", in("dx") port, in("eax") value) };
}

/// Enters ACPI's S5, through Quoll's register and then through QEMU's.
pub(crate) fn power_off() -> ! {
    write_byte(0x600, 0x34);
    write_word(0x604, 0x2000);
    loop {
        spin_loop();
    }
}

/// The first serial port.
pub(crate) struct Console;

impl Console {
    pub(crate) fn wait_for_key() {
        while read_byte(SERIAL_STATUS) & RECEIVED == 0 {}
        read_byte(SERIAL_DATA);
    }
}

impl fmt::Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            while read_byte(SERIAL_STATUS) & ROOM_TO_SEND == 0 {}
            write_byte(SERIAL_DATA, byte);
        }
        Ok(())
    }
}

/// Writes a line to the console.
macro_rules! say {
    ($($format:tt)*) => {{
        use core::fmt::Write;
        let _ = writeln!($crate::machine::Console, $($format)*);
    }};
}
pub(crate) use say;

/// KVM's `pvclock_vcpu_time_info`, of which only the time-stamp counter's rate is used.
#[repr(C)]
pub(crate) struct Clock {
    _origin: [AtomicU64; 3],
    multiplier: AtomicU32,
    /// In the low byte, signed.
    shift: AtomicU32,
}

impl Clock {
    /// Starts a stopwatch, which tells nanoseconds.
    pub(crate) fn start(&self) -> impl Fn() -> u64 {
        // SAFETY: user mode may read the counter.
        let ticks = || unsafe { core::arch::x86_64::_rdtsc() };
        let multiplier = u128::from(self.multiplier.load(Ordering::Relaxed));
        assert!(multiplier != 0, "this machine has no kvmclock");
        let shift = 32 - self.shift.load(Ordering::Relaxed).to_le_bytes()[0].cast_signed();
        let start = ticks();
        move || u64::try_from((u128::from(ticks() - start) * multiplier) >> shift).unwrap_or(0)
    }
}

/// Zeroed memory that starts on a page and is never given back. Zeroing also makes the host
/// provide the pages, before anything is timed.
pub(crate) fn allocate<T: Copy + Default>(count: usize) -> &'static mut [T] {
    static NEXT: AtomicUsize = AtomicUsize::new(HEAP_START);
    let size = (count * size_of::<T>()).next_multiple_of(4096);
    let address = NEXT.fetch_add(size, Ordering::Relaxed);
    assert!(address + size <= HEAP_END, "the job needs too much memory");
    let start = core::ptr::with_exposed_provenance_mut::<T>(address);
    // SAFETY: this is mapped RAM that nothing else uses, and it is filled before it is lent.
    unsafe {
        (0..count).for_each(|index| start.add(index).write(T::default()));
        core::slice::from_raw_parts_mut(start, count)
    }
}
