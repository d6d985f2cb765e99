//! A PCI device of our own, which turns text in the guest's memory into capitals.
//!
//! `cargo run --example pci_device [KERNEL]` plugs it into a guest that sees the host's files. There
//! the same program finds it in sysfs, and drives it.

#![expect(clippy::print_stdout, reason = "it is a program")]

use std::error::Error;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use quoll_vmm::custom::{DeviceState, PciLayout, PciModel, PciPort};
use quoll_vmm::run::Guest;
use quoll_vmm::{Device, Sandbox};
use rustix::mm::{MapFlags, ProtFlags, mmap};

type Result<T, E = Box<dyn Error>> = std::result::Result<T, E>;

/// The registers, of 64 bits: the text's address, its length, whose writing starts the work, and a
/// count of the jobs done.
const ADDRESS: usize = 0;
const LENGTH: usize = 1;
const JOBS: usize = 2;

#[derive(Default)]
struct Shouter {
    registers: [u64; 3],
    port: Option<PciPort>,
}

impl Shouter {
    fn work(&mut self) -> Result<()> {
        let port = self.port.as_ref().ok_or("it is in no VM")?;
        // The guest chooses the length, so it needs a bound.
        let mut text = vec![0; usize::try_from(self.registers[LENGTH].min(4096))?];
        port.read_memory(self.registers[ADDRESS], &mut text)?;
        port.write_memory(self.registers[ADDRESS], &text.to_ascii_uppercase())?;
        self.registers[JOBS] = self.registers[JOBS].wrapping_add(1);
        Ok(port.interrupt(0)?)
    }
}

impl PciModel for Shouter {
    fn layout(&self) -> PciLayout {
        let mut layout = PciLayout::new(0x1234, 0x5107);
        (layout.bars[0], layout.vectors) = (4096, 1);
        layout
    }

    fn attach(&mut self, port: PciPort) -> std::io::Result<()> {
        self.port = Some(port);
        Ok(())
    }

    fn read(&mut self, _bar: usize, offset: u64, data: &mut [u8]) {
        if let (Some(value), 8) = (self.registers.get((offset / 8) as usize), data.len()) {
            data.copy_from_slice(&value.to_le_bytes());
        }
    }

    fn write(&mut self, _bar: usize, offset: u64, data: &[u8]) {
        if let (index @ (ADDRESS | LENGTH), Ok(bytes)) = ((offset / 8) as usize, data.try_into()) {
            self.registers[index] = u64::from_le_bytes(bytes);
            // A job that fails is not counted.
            _ = (index == LENGTH).then(|| self.work());
        }
    }
}

impl DeviceState for Shouter {
    type Saved = [u64; 3];

    fn reset(&mut self) {
        self.registers = [0; 3];
    }

    fn save(&self) -> Result<Vec<u8>, String> {
        Ok(self.registers.map(u64::to_le_bytes).concat())
    }

    fn decode(&self, bytes: &[u8]) -> Result<[u64; 3], String> {
        match bytes.as_chunks() {
            (&[a, b, c], []) => Ok([a, b, c].map(u64::from_le_bytes)),
            _ => Err("it has three registers".into()),
        }
    }

    fn restore(&mut self, saved: [u64; 3]) {
        self.registers = saved;
    }
}

fn find() -> Option<PathBuf> {
    let mut devices = fs::read_dir("/sys/bus/pci/devices").ok()?.flatten().map(|it| it.path());
    devices.find(|it| {
        fs::read(it.join("device")).is_ok_and(|id| id == b"0x5107\n")
            && it.join("resource5").exists()
    })
}

fn map(bar: &Path) -> Result<*mut u64> {
    let (file, rights) =
        (File::options().read(true).write(true).open(bar)?, ProtFlags::READ | ProtFlags::WRITE);
    // SAFETY: a new mapping changes no memory that is in use.
    Ok(unsafe { mmap(std::ptr::null_mut(), 4096, rights, MapFlags::SHARED, file, 0) }?.cast())
}

/// The guest's side.
fn drive() -> Result<()> {
    let device = loop {
        match find() {
            Some(device) => break device,
            None => std::thread::sleep(std::time::Duration::from_millis(10)),
        }
    };
    // Memory decoding and bus mastering.
    File::options().write(true).open(device.join("config"))?.write_all_at(&[6], 4)?;
    let (registers, vectors) = (map(&device.join("resource0"))?, map(&device.join("resource5"))?);
    // Aligned, and so in one page.
    let (mut text, mut entry) = (u128::from_le_bytes(*b"hello, hardware!"), [0; 8]);
    let place = (&raw mut text).expose_provenance() as u64;
    File::open("/proc/self/pagemap")?.read_exact_at(&mut entry, place / 4096 * 8)?;
    // SAFETY: these are the device's registers, and it writes only to `text`.
    let (text, jobs, pending) = unsafe {
        registers.add(ADDRESS).write_volatile((u64::from_le_bytes(entry) << 12) + place % 4096);
        registers.add(LENGTH).write_volatile(16);
        // With no driver in the kernel, the interrupt waits in the bits behind the table.
        (
            (&raw const text).read_volatile(),
            registers.add(JOBS).read_volatile(),
            vectors.add(2).read_volatile(),
        )
    };
    println!("{} jobs={jobs} interrupts={pending}", String::from_utf8_lossy(&text.to_le_bytes()));
    Ok(())
}

/// The host's side.
fn host(kernel: Option<String>) -> Result<()> {
    let guest = kernel.into_iter().fold(Guest::builder(), |it, kernel| it.kernel(kernel)).boot()?;
    guest.vm().plug(Device::pci("shouter", Shouter::default()))?;
    let run = || {
        guest
            .command(std::env::current_exe()?)
            .arg("--in-guest")
            .status()
            .map_err(Box::<dyn Error>::from)
    };
    run()?;
    // The device goes back with the rest of the VM, so both further runs count the second job.
    let snapshot = guest.vm().snapshot()?;
    for _ in 0..2 {
        guest.vm().restore(&snapshot)?;
        guest.vm().resume()?;
        run()?;
    }
    Ok(())
}

fn main() -> Result<()> {
    match std::env::args().nth(1) {
        Some(flag) if flag == "--in-guest" => drive(),
        kernel => Sandbox::new().scope(|| host(kernel)),
    }
}
