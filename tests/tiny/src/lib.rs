//! A guest of a few instructions, which even a partial KVM can run.
//!
//! It writes its command line, a newline and its initrd to the first serial port. Then it echoes
//! what it reads there, except for the keys below.

use std::arch::global_asm;

/// Powers off.
pub const POWER_OFF: u8 = b'O';
/// Writes [`flood`], without waiting for the port, and powers off.
pub const FLOOD: u8 = b'F';
/// Reset by ACPI, by the keyboard controller, by port 0xcf9 and by a triple fault.
pub const RESETS: [u8; 4] = *b"RKCT";
/// Jumps to an address without RAM.
pub const CRASH: u8 = b'J';

const FLOOD_SIZE: u32 = 150_000;
const SLOT: usize = 256;
const LOAD_ADDRESS: u64 = 0x10_0000;

global_asm!(include_str!("guest.s"), slot = const SLOT, flood = const FLOOD_SIZE);

// SAFETY: `guest.s` defines this many constant bytes.
unsafe extern "C" {
    safe static QUOLL_TINY_GUEST: [[u8; SLOT]; 3];
}

/// What [`FLOOD`] writes.
pub fn flood() -> Vec<u8> {
    (1..=FLOOD_SIZE).rev().map(|count| count.to_le_bytes()[0]).collect()
}

fn patch(image: &mut [u8], fields: &[(usize, usize, u64)]) {
    for &(offset, len, value) in fields {
        image[offset..offset + len].copy_from_slice(&value.to_le_bytes()[..len]);
    }
}

/// The guest as a bzImage, which needs 2 MiB and takes a command line of 255 bytes.
pub fn bz_image() -> Vec<u8> {
    let mut image = [&[0; 1024][..], &QUOLL_TINY_GUEST[0]].concat();
    image[0x202..0x206].copy_from_slice(b"HdrS");
    let sizes = [(0x1f1, 1, 1), (0x1f4, 4, SLOT as u64 / 16), (0x238, 4, 255), (0x260, 4, 1 << 20)];
    patch(&mut image, &sizes);
    patch(&mut image, &[(0x206, 2, 0x20f), (0x211, 1, 1), (0x22c, 4, 0x7fff_ffff)]);
    image
}

/// The guest as an ELF file: with a PVH note, or else with a 64-bit entry point.
pub fn elf(pvh: bool) -> Vec<u8> {
    let mut image = [&[0; 256][..], &QUOLL_TINY_GUEST[if pvh { 1 } else { 2 }]].concat();
    image[..7].copy_from_slice(b"\x7fELF\x02\x01\x01");
    let (count, size) = (1 + u64::from(pvh), SLOT as u64);
    patch(
        &mut image,
        &[(16, 2, 2), (18, 2, 62), (24, 8, LOAD_ADDRESS), (32, 8, 64), (54, 2, 56), (56, 2, count)],
    );
    // The segment, the note's header, and the note.
    patch(
        &mut image,
        &[(64, 4, 1), (72, 8, 256), (88, 8, LOAD_ADDRESS), (96, 8, size), (104, 8, size)],
    );
    patch(&mut image, &[(120, 4, 4), (128, 8, 176), (152, 8, 20)]);
    patch(
        &mut image,
        &[(176, 4, 4), (180, 4, 4), (184, 4, 18), (188, 4, 0x6e_6558), (192, 4, LOAD_ADDRESS)],
    );
    image
}
