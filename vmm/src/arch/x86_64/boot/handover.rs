//! The boot protocols: how a kernel learns of its memory, initrd and command line.

use std::ops::Range;

use linux_loader::bootparam::{boot_e820_entry, boot_params, setup_header};
use linux_loader::start_info::{hvm_memmap_table_entry, hvm_modlist_entry, hvm_start_info};
use quoll_virtio::Memory;
use vm_memory::ByteValued;

use super::{Entry, layout, write};
use crate::error::{Context, ErrorKind, Result};

const PVH_MAGIC: u32 = 0x336e_c578;
const UNKNOWN_LOADER: u8 = 0xff;

/// How a loaded kernel is entered, and where.
pub(super) enum Protocol {
    /// Linux's 32-bit protocol, which every bzImage has, for i386 too.
    Linux32(u64, setup_header),
    /// Linux's 64-bit protocol, for an ELF kernel without PVH.
    Linux64(u64),
    Pvh(u64),
}

pub(super) struct Handover<'a> {
    pub(super) memory: &'a Memory,
    pub(super) map: Vec<(Range<u64>, u32)>,
    pub(super) initrd: Option<Range<u64>>,
}

fn narrow(value: u64) -> Result<u32> {
    u32::try_from(value).context(ErrorKind::Boot, "boot data must lie below 4 GiB")
}

impl Handover<'_> {
    pub(super) fn prepare(&self, protocol: Protocol) -> Result<Entry> {
        let info = layout::BOOT_INFO;
        Ok(match protocol {
            Protocol::Linux32(rip, header) => {
                self.write_zero_page(header)?;
                Entry { rsi: info, ..Entry::protected_mode(self.memory, rip)? }
            }
            Protocol::Linux64(rip) => {
                let (boot_flag, header) = (0xaa55, u32::from_le_bytes(*b"HdrS"));
                self.write_zero_page(setup_header {
                    boot_flag,
                    header,
                    version: 0x020c,
                    ..Default::default()
                })?;
                Entry { rsi: info, ..Entry::long_mode(self.memory, rip)? }
            }
            Protocol::Pvh(rip) => {
                self.write_start_info()?;
                Entry { rbx: info, ..Entry::protected_mode(self.memory, rip)? }
            }
        })
    }

    fn write_zero_page(&self, header: setup_header) -> Result<()> {
        let initrd = self.initrd.clone().unwrap_or_default();
        let hdr = setup_header {
            type_of_loader: UNKNOWN_LOADER,
            cmd_line_ptr: narrow(layout::CMDLINE.start)?,
            ramdisk_image: narrow(initrd.start)?,
            ramdisk_size: narrow(initrd.end - initrd.start)?,
            ..header
        };
        let mut page = boot_params { hdr, acpi_rsdp_addr: layout::ACPI, ..Default::default() };
        for (range, kind) in &self.map {
            let entry =
                boot_e820_entry { addr: range.start, size: range.end - range.start, r#type: *kind };
            page.e820_table[usize::from(page.e820_entries)] = entry;
            page.e820_entries += 1;
        }
        write(self.memory, layout::BOOT_INFO, page.as_slice())
    }

    fn write_start_info(&self) -> Result<()> {
        let mut info = hvm_start_info {
            magic: PVH_MAGIC,
            version: 1,
            cmdline_paddr: layout::CMDLINE.start,
            rsdp_paddr: layout::ACPI,
            memmap_paddr: layout::PVH_MEMORY_MAP,
            ..Default::default()
        };
        let mut map = Vec::new();
        for (range, kind) in &self.map {
            let (addr, size) = (range.start, range.end - range.start);
            map.extend(hvm_memmap_table_entry { addr, size, type_: *kind, reserved: 0 }.as_slice());
            info.memmap_entries += 1;
        }
        write(self.memory, layout::PVH_MEMORY_MAP, &map)?;
        if let Some(initrd) = &self.initrd {
            let (paddr, size) = (initrd.start, initrd.end - initrd.start);
            let module = hvm_modlist_entry { paddr, size, ..Default::default() };
            write(self.memory, layout::PVH_MODULES, module.as_slice())?;
            (info.nr_modules, info.modlist_paddr) = (1, layout::PVH_MODULES);
        }
        write(self.memory, layout::BOOT_INFO, info.as_slice())
    }
}
