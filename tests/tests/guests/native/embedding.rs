//! Devices and back ends of a program's own, under a stock guest.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::path::Path;
use std::sync::{Arc, Mutex};

use quoll_tests::{Console, Guest, Launch, PATIENCE, Scratch, eventually, quoll, target};
use quoll_vmm::custom::*;
use quoll_vmm::*;

#[test]
fn the_example_device_is_found_in_sysfs_and_goes_back_with_a_snapshot() {
    let (example, kernel) = (target().join("debug/examples/pci_device"), Guest::LINUX_6_12.elf());
    let said = Scratch::default().run(&format!("'{}' '{}'", example.display(), kernel.display()));
    assert_eq!(
        said,
        [1, 2, 2].map(|jobs| format!("HELLO, HARDWARE! jobs={jobs} interrupts=1")).join("\n")
    );
}

struct Bytes(Arc<Mutex<Vec<u8>>>);

impl DiskBackend for Bytes {
    fn size(&self) -> u64 {
        1 << 20
    }

    fn read_at(&self, target: &mut [u8], offset: u64) -> io::Result<()> {
        (&self.0.lock().unwrap()[offset.try_into().unwrap()..]).read_exact(target)
    }

    fn write_at(&self, source: &[u8], offset: u64) -> io::Result<()> {
        (&mut self.0.lock().unwrap()[offset.try_into().unwrap()..]).write_all(source)
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

struct Wire(UnixDatagram);

impl AsFd for Wire {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl NetworkBackend for Wire {
    fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.0.send(frame).map(drop)
    }

    fn receive(&self, room: &mut [u8]) -> io::Result<usize> {
        self.0.recv(room)
    }
}

/// An entropy device that gives one letter.
struct Letters(u8);

impl VirtioModel for Letters {
    fn layout(&self) -> VirtioLayout {
        VirtioLayout::new(4, 1)
    }

    fn serve(&mut self, _: usize, request: &mut Request<'_>) -> io::Result<Served> {
        request.write_all(&vec![self.0; request.room()]).map(|()| Served::Done)
    }
}

impl DeviceState for Letters {
    type Saved = u8;

    fn reset(&mut self) {}

    fn save(&self) -> Result<Vec<u8>, String> {
        Ok(vec![self.0])
    }

    fn decode(&self, bytes: &[u8]) -> Result<u8, String> {
        bytes.first().copied().ok_or("no letter".into())
    }

    fn restore(&mut self, saved: u8) {
        self.0 = saved;
    }
}

const PAD: u64 = 0x8_0000;

/// Leaves its letter in the guest's memory at the last moment.
struct Scribe(&'static [u8], Option<PciPort>);

impl PciModel for Scribe {
    fn layout(&self) -> PciLayout {
        PciLayout::new(0x1234, 1)
    }

    fn attach(&mut self, port: PciPort) -> io::Result<()> {
        self.1 = Some(port);
        if self.0.is_empty() { Err(io::Error::other("no letter")) } else { Ok(()) }
    }

    fn read(&mut self, _: usize, _: u64, _: &mut [u8]) {}

    fn write(&mut self, _: usize, _: u64, _: &[u8]) {}

    fn pause(&mut self) -> io::Result<()> {
        _ = self.1.as_ref().unwrap().write_memory(PAD, self.0);
        if self.0 == b"lost" { Err(io::Error::other("its letter is lost")) } else { Ok(()) }
    }
}

impl DeviceState for Scribe {
    type Saved = ();

    fn reset(&mut self) {}

    fn save(&self) -> Result<Vec<u8>, String> {
        if self.0 == b"busy" { Err("it is busy".into()) } else { Ok(Vec::new()) }
    }

    fn decode(&self, _: &[u8]) -> Result<(), String> {
        Ok(())
    }

    fn restore(&mut self, (): ()) {}
}

#[test]
fn own_devices_and_back_ends_serve_a_guest_and_migrate_with_it() {
    let (scratch, bytes) = (Scratch::default(), Arc::new(Mutex::new(vec![b'd'; 1 << 20])));
    scratch.write("memory", &[b'm'; 4096]);
    let start = |builder: VmBuilder, letter: &'static [u8]| {
        let ((near, far), (ours, theirs)) =
            (UnixDatagram::pair().unwrap(), UnixStream::pair().unwrap());
        near.set_nonblocking(true).and_then(|()| far.set_read_timeout(Some(PATIENCE))).unwrap();
        let memory =
            std::fs::File::options().read(true).write(true).open(scratch.path("memory")).unwrap();
        let vm = (builder
            .accel(Accel::Software)
            .memory_mib(192)
            .serial(Chardev::socket(theirs).unwrap()))
        .kernel(Guest::CLOUD.elf())
        .initrd(Guest::CLOUD.initrd())
        .cmdline("console=ttyS0 quiet ipv6.disable=1")
        .device(Disk::on(&Drive::options().open_backend("bytes", Bytes(bytes.clone())).unwrap()))
        .device(Nic::new(Network::on_backend(Wire(near)).unwrap()))
        .device(Device::virtio("letters", Letters(letter[0])).mmio())
        .device(Device::virtio("capitals", Letters(letter[0].to_ascii_uppercase())))
        .device(Device::pci("scribe", Scribe(letter, None)).slot(8))
        .device(Device::from(SharedMemory::new(memory, 4096)).slot(9));
        let vm = Sandbox::new().scope(|| vm.build()).unwrap();
        vm.resume().unwrap();
        (vm, Console::new(ours.try_clone().unwrap(), ours), far)
    };
    let (source, mut console, _wire) = start(Vm::builder(), b"x");
    console.wait_for_shell();
    console.run(r"printf '\4' | dd of=$(echo /sys/bus/pci/devices/*:08.0/config) bs=1 seek=4");
    let (target, mut console, wire) = start(Vm::builder().incoming(), b"y");
    let (near, far) = UnixStream::pair().unwrap();
    target
        .receive(Endpoint::descriptor(far))
        .and_then(|()| source.migrate(Endpoint::descriptor(near)))
        .unwrap();
    target.wait_for_migration().unwrap();
    let mut pad = [0];
    target.read_memory(Address::Physical(PAD), &mut pad).unwrap();
    assert_eq!(&pad, b"x");

    let script = "cd /sys/class/misc/hw_random; for it in 0 1; do
        echo virtio_rng.$it >rng_current; head -c 999 /dev/hwrng | tail -c 3; echo; done | sort";
    assert_eq!(console.run(script), "XXX\nxxx");
    assert_eq!(console.run("head -c 3 /dev/vda; echo written >/dev/vda; sync"), "ddd");
    assert!(bytes.lock().unwrap().starts_with(b"written\nddd"));
    let script = "bar=$(awk 'NR == 3 { print $1 }' /sys/bus/pci/devices/*:09.0/resource); devmem $bar 16; devmem $((bar + 2)) 16 0x4241";
    assert_eq!(
        (console.run(script), &scratch.read("memory")[..5]),
        ("0x6D6D".into(), &b"mmABm"[..])
    );

    console.start(
        "ip address add 192.0.2.2/24 dev eth0; ip link set eth0 up; arping -f -I eth0 192.0.2.1",
    );
    let mut frame = [0; 99];
    while wire.recv(&mut frame).is_ok_and(|_| frame[12..14] != [8, 6]) {}
    let (guest, host) = (&frame[22..32], [2, 0, 0, 0, 0, 1, 192, 0, 2, 1]);
    wire.send(&[&guest[..6], &host[..6], &frame[12..21], &[2], &host, guest].concat()).unwrap();
    assert!(console.finish().contains("[02:00:00:00:00:01]"));

    let plug = |letter| target.plug(Device::pci("scribe", Scribe(letter, None)));
    assert!(plug(b"").unwrap_err().to_string().contains("no letter"));
    plug(b"busy").unwrap();
    assert!(target.snapshot().unwrap_err().to_string().contains("it is busy"));
    assert_eq!(console.run("echo on"), "on");
    plug(b"lost").unwrap();
    assert!(target.snapshot().unwrap_err().to_string().contains("its letter is lost"));
    assert_eq!(console.run("echo on"), "on");
    assert!(target.pause().unwrap_err().to_string().contains("its letter is lost"));
}

/// An entropy device that gives what a socket brings.
struct Feed(UnixStream);

impl VirtioModel for Feed {
    fn layout(&self) -> VirtioLayout {
        VirtioLayout::new(4, 1)
    }

    fn sources(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.0.as_fd()]
    }

    fn serve(&mut self, _: usize, request: &mut Request<'_>) -> io::Result<Served> {
        let mut bytes = vec![0; request.room()];
        match self.0.read(&mut bytes) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(Served::Later),
            read => request.write_all(&bytes[..read?]).map(|()| Served::Done),
        }
    }
}

impl DeviceState for Feed {
    type Saved = ();

    fn reset(&mut self) {}

    fn save(&self) -> Result<Vec<u8>, String> {
        Ok(Vec::new())
    }

    fn decode(&self, _: &[u8]) -> Result<(), String> {
        Ok(())
    }

    fn restore(&mut self, (): ()) {}
}

/// Calls two ports of the host's, and then answers two calls.
const CALLS: &str = "from socket import *
server = socket(AF_VSOCK); server.bind((VMADDR_CID_ANY, 7)); server.listen()
for port in (1, 2):
    peer = socket(AF_VSOCK); peer.connect((2, port)); peer.send(b'to %d' % port); peer.close()
for _ in (1, 2):
    peer = server.accept()[0]; peer.send(peer.recv(9).upper()); peer.close()";

/// Calls the server of [`CALLS`] as another program would.
fn call_through(door: &Path) {
    let call = UnixStream::connect(door).unwrap();
    let mut call = Console::new(call.try_clone().unwrap(), call);
    call.send("CONNECT 7\n");
    call.expect("OK ");
    call.send("two");
    call.expect("TWO");
}

fn text(socket: UnixStream) -> String {
    socket.set_read_timeout(Some(PATIENCE)).and_then(|()| io::read_to_string(socket)).unwrap()
}

#[test]
fn the_binary_has_vsock_on_unix_sockets() {
    let (scratch, debian) = (Scratch::default(), Guest::DEBIAN);
    crate::debian::overlay(&scratch, "tools.qcow2");
    let servers = ["door_1", "door_2"].map(|name| UnixListener::bind(scratch.path(name)).unwrap());
    let mut vm = Launch::bare(&quoll(), &scratch)
        .headless()
        .linux(&debian.bzimage(), &debian.initrd(), "root=/dev/vda init=/bin/bash TERM=dumb")
        .flags("-m 512 -drive file=disk.qcow2,if=virtio")
        .flags("-device virtio-vsock-pci,guest-cid=5,path=door")
        .spawn();
    vm.console.expect("# ");
    vm.console.quieten();
    vm.console.start(&format!("modprobe vmw_vsock_virtio_transport; python3 -c \"{CALLS}\""));
    for (server, said) in servers.iter().zip(["to 1", "to 2"]) {
        server.set_nonblocking(true).unwrap();
        assert_eq!(text(eventually("a call", || server.accept().ok()).0), said);
    }
    (0..2).for_each(|_| call_through(&scratch.path("door")));
    vm.console.finish();
}

#[test]
fn vsock_carries_calls_both_ways_and_a_device_answers_when_it_can() {
    let (scratch, debian) = (Scratch::default(), Guest::DEBIAN);
    let [(ours, theirs), (mut feed, fed)] = [(); 2].map(|()| UnixStream::pair().unwrap());
    fed.set_nonblocking(true).unwrap();
    let (_vm, vsock) = Sandbox::new().allow_call(libc::SYS_recvfrom).scope(|| {
        let vsock = Vsock::at(3, scratch.path("door")).unwrap();
        let drive = Drive::options().snapshot(true).open(debian.file("tools.qcow2")).unwrap();
        let vm = Vm::builder()
            .accel(Accel::Software)
            .memory_mib(512)
            .kernel(debian.bzimage())
            .initrd(debian.initrd())
            .cmdline("console=ttyS0 quiet root=/dev/vda init=/bin/bash TERM=dumb")
            .serial(Chardev::socket(theirs).unwrap())
            .device(Disk::on(&drive))
            .device(vsock.clone())
            .device(Device::virtio("feed", Feed(fed)));
        (vm.build().inspect(|vm| vm.resume().unwrap()).unwrap(), vsock)
    });
    let mut console = Console::new(ours.try_clone().unwrap(), ours);
    console.expect("# ");
    console.quieten();

    let (inside, outside) =
        (vsock.listen(1).unwrap(), UnixListener::bind(scratch.path("door_2")).unwrap());
    outside.set_nonblocking(true).unwrap();
    console.start(&format!("modprobe vmw_vsock_virtio_transport; python3 -c \"{CALLS}\""));
    assert_eq!(text(inside.accept(PATIENCE).unwrap()), "to 1");
    assert_eq!(text(eventually("a call", || outside.accept().ok()).0), "to 2");
    let mut call = vsock.connect(7, PATIENCE).unwrap();
    assert_eq!(call.write_all(b"one").map(|()| text(call)).unwrap(), "ONE");
    call_through(&scratch.path("door"));
    console.finish();

    console.start("modprobe virtio_rng; echo waiting; head -c 999 /dev/hwrng | tail -c 3");
    console.expect("waiting");
    feed.write_all(&[b'f'; 16 << 10]).unwrap();
    assert_eq!(console.finish(), "fff");
}
