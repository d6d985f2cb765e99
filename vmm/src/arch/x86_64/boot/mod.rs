//! Direct kernel boot: a kernel, its initrd and its command line are loaded straight into RAM,
//! without firmware.

mod file;
mod kernel;
mod protocol;

use std::cell::Cell;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use quoll_base::memory::Memory;
use vm_memory::{Bytes, GuestAddress};

use self::file::BootFile;
use self::kernel::Kernel;
use self::protocol::BootInfo;
use super::entry::write;
use super::{BootRegisters, layout};
use crate::error::{Context, ErrorKind, Result};
use crate::spec::BootSpec;

/// The kernel's headers, and the GPA range of the initrd.
type LoadPlan = (Kernel, Option<Range<u64>>);

/// An initramfs that Quoll has built in memory.
#[derive(Debug)]
#[cfg_attr(not(feature = "run"), allow(dead_code))]
pub(crate) struct Initramfs {
    pub(crate) archive: std::fs::File,
    /// The kernel that it was built for, if that has no path for the spec to name.
    pub(crate) kernel: Option<std::fs::File>,
}

/// The kernel, initrd and command line that a VM boots, checked against its RAM. The files stay
/// open, so that a reboot finds them even if they were deleted or replaced.
pub(crate) struct BootImages {
    kernel: BootFile,
    initrd: Option<BootFile>,
    cmdline: Vec<u8>,
    ram: Vec<Range<u64>>,
    /// The plan for the first boot. Later boots plan again, since the files may have been
    /// overwritten.
    first_plan: Cell<Option<LoadPlan>>,
}

impl BootImages {
    /// Opens the files that the spec names. Returns `None` if it names no kernel.
    pub(crate) fn open(
        boot: &BootSpec,
        initramfs: Option<Initramfs>,
        ram: &[Range<u64>],
    ) -> Result<Option<Self>> {
        let (initramfs, kernel) = initramfs.map(|built| (built.archive, built.kernel)).unzip();
        let initramfs = initramfs.map(|file| BootFile::from_file(file, "the initramfs"));
        if let Some(kernel) = kernel.flatten().filter(|_| !ram.is_empty()) {
            let kernel = BootFile::from_file(kernel, "the root disk's kernel");
            return Self::new(kernel, initramfs, boot.cmdline.as_bytes().into(), ram).map(Some);
        }
        let Some(kernel) = &boot.kernel else {
            if boot.initrd.is_some() {
                return Err(ErrorKind::Config.error("an initrd needs a kernel to go with it"));
            }
            return Ok(None);
        };
        if ram.is_empty() {
            return Err(ErrorKind::Config.error("an empty machine cannot boot a kernel"));
        }
        let open = |role, path| BootFile::open(role, path, ram[0].end);
        let kernel = open("kernel", kernel)?;
        let initrd = boot.initrd.as_ref().map(|path| open("initrd", path)).transpose()?;
        let initrd = initrd.or(initramfs);
        Self::new(kernel, initrd, boot.cmdline.as_bytes().into(), ram).map(Some)
    }

    /// Takes the kernel and the initrd that were found on `disk`.
    #[cfg(feature = "disk-boot")]
    pub(crate) fn from_disk(
        found: quoll_boot::disk::Boot,
        disk: &std::path::Path,
        ram: &[Range<u64>],
    ) -> Result<Self> {
        let disk = disk.display();
        let kernel =
            BootFile::from_file(found.kernel, format_args!("{disk}: kernel {}", found.name));
        Self::new(
            kernel,
            Some(BootFile::from_file(found.initrd, format_args!("{disk}: the initrd"))),
            found.cmdline.into(),
            ram,
        )
    }

    fn new(
        kernel: BootFile,
        initrd: Option<BootFile>,
        cmdline: Vec<u8>,
        ram: &[Range<u64>],
    ) -> Result<Self> {
        let images =
            Self { kernel, initrd, cmdline, ram: ram.to_vec(), first_plan: Cell::new(None) };
        images.first_plan.set(Some(images.plan()?));
        Ok(images)
    }

    /// Reads the kernel's headers, and places the initrd as high as it can go. An empty initrd is
    /// left out.
    fn plan(&self) -> Result<LoadPlan> {
        let kernel = Kernel::inspect(&self.kernel)?;
        let too_big = |file: &BootFile, end: u64, limit: u64| {
            let needed = end.div_ceil(1 << 20);
            let available = self.ram[0].end >> 20;
            file.error(if end <= limit {
                format!("does not fit: {needed} MiB of RAM are needed to load it, and the guest has {available}; give it more")
            } else {
                format!("does not fit: it would end at {needed} MiB, and must stay below {} MiB", limit >> 20)
            })
        };
        if kernel.end > self.ram[0].end {
            return Err(too_big(&self.kernel, kernel.end, layout::PCI_WINDOW.start));
        }
        if self.cmdline.contains(&0) {
            return Err(ErrorKind::Boot.error("the kernel command line contains a zero byte"));
        }
        if self.cmdline.len() as u64 > kernel.cmdline_limit {
            let len = self.cmdline.len();
            let limit = kernel.cmdline_limit;
            let why =
                format!("takes a command line of {limit} bytes at most, and this one has {len}");
            return Err(self.kernel.error(why));
        }
        let Some(initrd) = &self.initrd else { return Ok((kernel, None)) };
        let size = initrd.len()?;
        let limit = kernel.initrd_limit.min(layout::PCI_WINDOW.start);
        let start = limit.min(self.ram[0].end).checked_sub(size).map(|start| start & !0xfff);
        match start.filter(|&start| start >= kernel.end) {
            Some(start) => Ok((kernel, (size > 0).then_some(start..start + size))),
            None => Err(too_big(initrd, kernel.end.saturating_add(size + 0xfff), limit)),
        }
    }

    /// Loads everything, the `firmware` tables included, and returns the registers to start with.
    pub(crate) fn load(
        &self,
        memory: &Memory,
        firmware: &[(u64, Vec<u8>)],
    ) -> Result<BootRegisters> {
        let (kernel, initrd) = self.first_plan.take().map_or_else(|| self.plan(), Ok)?;
        // Kernels search the first megabyte for signatures, and must find none of an earlier boot.
        zero(memory, 0..layout::KERNEL)?;
        for (address, bytes) in firmware {
            write(memory, *address, bytes)?;
        }
        write(memory, layout::CMDLINE.start, &self.cmdline)?;
        let protocol = kernel.load(&self.kernel, memory)?;
        if let (Some(file), Some(range)) = (&self.initrd, &initrd) {
            let len = usize::try_from(range.end - range.start).context(ErrorKind::Boot, file)?;
            let read = memory.read_exact_volatile_from(
                GuestAddress(range.start),
                &mut file.rewound()?,
                len,
            );
            read.context(ErrorKind::Boot, file)?;
        }
        BootInfo { memory, e820_map: layout::e820_map(&self.ram), initrd }.prepare(protocol)
    }
}

fn zero(memory: &Memory, range: Range<u64>) -> Result<()> {
    const PAGE: [u8; 4096] = [0; 4096];
    range.clone().step_by(PAGE.len()).try_for_each(|address| {
        let len =
            usize::try_from(range.end - address).map_or(PAGE.len(), |len| len.min(PAGE.len()));
        write(memory, address, &PAGE[..len])
    })
}
