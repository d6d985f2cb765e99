//! What a VM's threads can do in a sandbox, seen from a back end that runs on them.

use std::io;
use std::path::PathBuf;
use std::sync::mpsc::{Sender, channel};

use quoll_vmm::*;

use crate::lab::Lab;

/// Whether each works: a call outside any list, a new socket, a program, and reading two files.
fn attempts(files: &[PathBuf; 2]) -> [bool; 5] {
    [
        // SAFETY: the call takes no pointer.
        unsafe { libc::syscall(libc::SYS_getppid) } >= 0,
        std::os::unix::net::UnixDatagram::unbound().is_ok(),
        std::process::Command::new("/bin/true").status().is_ok(),
        std::fs::read(&files[0]).is_ok(),
        std::fs::read(&files[1]).is_ok(),
    ]
}

struct Prober(Sender<[bool; 5]>, [PathBuf; 2]);

impl DiskBackend for Prober {
    fn size(&self) -> u64 {
        1 << 20
    }

    fn read_at(&self, target: &mut [u8], _: u64) -> io::Result<()> {
        if std::thread::current().name() == Some("blk-io") {
            _ = self.0.send(attempts(&self.1));
        }
        target.fill(0);
        Ok(())
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_devices_thread_is_stopped_and_the_programs_is_left_alone() {
    let lab = Lab::new(super::ACCEL);
    let files = [lab.path("a"), lab.path("b")];
    let probe = |sandbox: Option<&Sandbox>| {
        let (sender, findings) = channel();
        let prober = Prober(sender, files.clone());
        let drive = Drive::options().read_only(true).open_backend("prober", prober).unwrap();
        let machine = lab.machine().kernel(lab.path("poller")).cmdline("job=read count=1");
        let build = || machine.device(Disk::on(&drive)).build().unwrap();
        let vm = match sandbox {
            Some(sandbox) => sandbox.scope(build),
            None => build(),
        };
        assert_eq!(vm.run().unwrap(), Cause::GuestShutdown);
        findings.try_recv().unwrap()
    };
    let sandbox = Sandbox::new();
    assert_eq!(probe(Some(sandbox.read(&files[0]).unwrap())), [false; 5]);
    // Landlock still stops the files.
    sandbox.allow_call(libc::SYS_getppid).allow_call(libc::SYS_openat);
    assert_eq!(probe(Some(&sandbox)), [true, false, false, false, false]);
    assert_eq!([probe(None), attempts(&files)], [[true; 5]; 2]);

    for (duty, has_sockets) in [(Duty::Run, false), (Duty::Manage, true)] {
        let (sandbox, files) = (Sandbox::new(), files.clone());
        let inside = std::thread::spawn(move || {
            sandbox.read(&files[0]).and_then(|it| it.enter(duty)).map(|()| attempts(&files))
        });
        assert_eq!(inside.join().unwrap().unwrap(), [false, has_sockets, false, true, false]);
    }
}

#[test]
fn no_thread_has_a_back_door_to_named_sockets_or_to_signals() {
    use std::os::unix::net::{UnixDatagram, UnixStream};

    use rustix::fs::{OFlags, fcntl_setfl};

    let inside = std::thread::spawn(|| {
        Sandbox::new().enter(Duty::Run).unwrap();
        let (socket, _) = UnixStream::pair().unwrap();
        let set = |flags| fcntl_setfl(&socket, flags).is_ok();
        [set(OFlags::NONBLOCK), set(OFlags::ASYNC), UnixDatagram::pair().is_ok()]
    });
    assert_eq!(inside.join().unwrap(), [true, false, false]);
}
