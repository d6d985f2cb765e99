//! Queries during long operations, and custom devices that call their VM or work on other threads.

use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, OnceLock};

use quoll_vmm::custom::*;
use quoll_vmm::*;

use crate::fixture::{Console, Fixture};

/// Implements `DeviceState` for a device that has none.
macro_rules! stateless {
    ($device:ty) => {
        impl DeviceState for $device {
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
    };
}

/// Reports that a snapshot has begun, and holds it up until it is told to go on.
#[derive(Default)]
pub(crate) struct SlowToSave(Option<(Sender<()>, Receiver<()>)>);

impl PciModel for SlowToSave {
    fn layout(&self) -> PciLayout {
        PciLayout::new(0x1234, 1)
    }

    fn read(&mut self, _: usize, _: u64, _: &mut [u8]) {}

    fn write(&mut self, _: usize, _: u64, _: &[u8]) {}

    fn pause(&mut self) -> io::Result<()> {
        if let Some((begun, proceed)) = self.0.take() {
            begun.send(()).unwrap();
            proceed.recv().unwrap();
        }
        Ok(())
    }
}

stateless!(SlowToSave);

#[test]
fn no_query_waits_for_a_snapshot() {
    let fixture = Fixture::new(Accel::Software);
    let (begun, has_begun) = channel();
    let (proceed, may_proceed) = channel();
    let slow = Device::pci("slow", SlowToSave(Some((begun, may_proceed))));
    let (vm, _console) = fixture
        .boot_tiny_guest(fixture.machine().device(Disk::new(fixture.path("a"))).device(slow));
    std::thread::scope(|scope| {
        scope.spawn(|| vm.internal_snapshots().save("s").unwrap());
        has_begun.recv().unwrap();
        assert_eq!(vm.accel().unwrap(), Some(Accel::Software));
        assert_eq!(vm.memory_size().unwrap(), 64 << 20);
        assert_eq!(vm.vcpus().unwrap().len(), 1);
        assert_eq!(vm.pci_functions().unwrap().len(), 3);
        assert_eq!(vm.spec().devices.len(), 2);
        assert!(!vm.regions().unwrap().is_empty() && !vm.interrupt_counts().unwrap().is_empty());
        assert!(!vm.counters(Some(0)).unwrap().is_empty());
        let drive = vm.registry().list::<Drive>().remove(0).handle.unwrap();
        assert!(drive.chain().unwrap()[0].snapshots.is_empty());
        assert!(vm.internal_snapshots().list().unwrap().is_empty());
        proceed.send(()).unwrap();
    });
    assert_eq!(vm.state(), RunState::Running);
}

/// A virtio-blk device that only defers its requests, and passes them to the test.
struct DeferringDisk {
    requests: Sender<PendingRequest>,
    /// Requests that the test does not intend to complete.
    held: Arc<Mutex<Vec<PendingRequest>>>,
    quiesced: Sender<()>,
    on_request: Box<dyn FnMut() + Send>,
}

impl VirtioModel for DeferringDisk {
    fn layout(&self) -> VirtioLayout {
        let mut layout = VirtioLayout::new(2, 1);
        layout.config = [2048_u64.to_le_bytes(), [0; 8]].concat();
        layout
    }

    fn serve(&mut self, _: usize, request: &mut Request<'_>) -> io::Result<Served> {
        (self.on_request)();
        self.requests.send(request.defer()).map_err(io::Error::other)?;
        Ok(Served::Deferred)
    }

    fn quiesce(&mut self) {
        self.held.lock().unwrap().clear();
        _ = self.quiesced.send(());
    }
}

stateless!(DeferringDisk);

struct Reader {
    vm: Vm,
    console: Console,
    requests: Receiver<PendingRequest>,
    quiesced: Receiver<()>,
    held: Arc<Mutex<Vec<PendingRequest>>>,
}

/// Builds a guest that reads `count` blocks from a [`DeferringDisk`].
fn reader(
    fixture: &Fixture,
    count: u32,
    mut on_request: impl FnMut(&VmHandle) + Send + 'static,
) -> Reader {
    let handle = Arc::new(OnceLock::new());
    let own_handle = Arc::clone(&handle);
    let (sender, requests) = channel();
    let (quiesce_sender, quiesced) = channel();
    let held = Arc::default();
    let disk = DeferringDisk {
        requests: sender,
        quiesced: quiesce_sender,
        held: Arc::clone(&held),
        on_request: Box::new(move || on_request(own_handle.get().unwrap())),
    };
    let machine = fixture
        .machine()
        .kernel(fixture.path("poller"))
        .cmdline(format!("job=read count={count} ms=600000"));
    let (builder, console) = Console::attach(machine.device(Device::virtio("deferring", disk)));
    let vm = builder.build().unwrap();
    handle.set(vm.handle()).unwrap();
    vm.resume().unwrap();
    Reader { vm, console, requests, quiesced, held }
}

/// Fills a read with zeros, which also makes its status `VIRTIO_BLK_S_OK`.
fn complete(mut pending: PendingRequest) {
    let zeros = vec![0; pending.request().room()];
    pending.request().write_all(&zeros).unwrap();
    pending.complete();
}

#[test]
fn a_request_is_completed_by_another_thread_or_served_again_after_a_pause() {
    let fixture = Fixture::new(Accel::Software);
    let Reader { vm, mut console, requests, held, .. } = reader(&fixture, 2, |_| {});
    complete(requests.recv().unwrap());
    let second = requests.recv().unwrap();
    held.lock().unwrap().push(second);
    let snapshot = vm.snapshot().unwrap();
    vm.restore(&snapshot).unwrap();
    vm.resume().unwrap();
    complete(requests.recv().unwrap());
    assert_eq!(console.line(), "ready");
    assert!(console.line().starts_with("done requests=2"));
    assert_eq!(vm.wait().unwrap(), Cause::GuestShutdown);
}

#[test]
fn a_device_calls_its_own_vm() {
    let fixture = Fixture::new(Accel::Software);
    let calls = Arc::new(AtomicUsize::new(0));
    let own_calls = Arc::clone(&calls);
    let Reader { vm, requests, quiesced, console: _console, .. } = reader(&fixture, 9, move |vm| {
        assert_eq!(vm.pci_functions().unwrap().len(), 2);
        assert_eq!(vm.snapshot().unwrap_err().kind(), ErrorKind::State);
        assert_eq!(vm.wait().unwrap_err().kind(), ErrorKind::State);
        match own_calls.fetch_add(1, Ordering::SeqCst) {
            0 => vm.pause().unwrap(),
            _ => vm.quit(),
        }
    });
    let mut events = vm.events().unwrap();
    // The pause waits for this request. It must have begun, or the guest would make another.
    quiesced.recv().unwrap();
    assert_eq!(vm.pci_functions().unwrap().len(), 2);
    complete(requests.recv().unwrap());
    assert_eq!(events.next().unwrap().kind, EventKind::Paused);
    assert_eq!(vm.state(), RunState::Paused);
    vm.resume().unwrap();
    complete(requests.recv().unwrap());
    assert_eq!(vm.wait().unwrap(), Cause::HostQuit);
    assert_eq!(calls.load(Ordering::SeqCst), 2);
}

/// A network back end that asks for its VM's spec whenever the guest polls it.
struct CuriousNetwork {
    socket: UnixDatagram,
    vm: Arc<OnceLock<VmHandle>>,
    network_counts: Mutex<Sender<usize>>,
}

impl AsFd for CuriousNetwork {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl NetworkBackend for CuriousNetwork {
    fn send(&self, _: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn receive(&self, _: &mut [u8]) -> io::Result<usize> {
        let count = self.vm.get().unwrap().spec().networks.len();
        _ = self.network_counts.lock().unwrap().send(count);
        Err(io::ErrorKind::WouldBlock.into())
    }
}

#[test]
fn a_network_back_end_queries_its_own_vm() {
    let fixture = Fixture::new(Accel::Software);
    let handle = Arc::new(OnceLock::new());
    let (sender, network_counts) = channel();
    let backend = CuriousNetwork {
        socket: UnixDatagram::unbound().unwrap(),
        vm: Arc::clone(&handle),
        network_counts: Mutex::new(sender),
    };
    let nic = Nic::new(Network::on_backend(backend).unwrap());
    let machine = fixture.machine().kernel(fixture.path("poller")).cmdline("job=echo");
    let (builder, _console) = Console::attach(machine.device(nic));
    let vm = builder.build().unwrap();
    handle.set(vm.handle()).unwrap();
    vm.resume().unwrap();
    assert_eq!(network_counts.recv(), Ok(1));
}
