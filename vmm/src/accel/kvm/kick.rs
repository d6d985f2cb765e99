//! Getting a thread out of `KVM_RUN` without a signal handler.
//!
//! The thread blocks a signal, and KVM unblocks it for just as long as the guest runs. So the signal
//! ends the run but is never delivered, and the process's handlers stay the embedder's own.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::ptr::null_mut;

use kvm_bindings::{KVMIO, kvm_signal_mask};
use kvm_ioctls::VcpuFd;
use vmm_sys_util::ioctl::{_IOC_WRITE, ioctl_expr};

use crate::accel::Kick;

/// Ignored by default, so a stray one harms nobody; and it does not queue up.
const SIGNAL: i32 = libc::SIGURG;

/// A `kvm_signal_mask` with the kernel's 64 signals.
#[repr(C, packed)]
struct RunMask {
    len: u32,
    signals: u64,
}

fn only_our_signal() -> libc::sigset_t {
    let mut set = MaybeUninit::uninit();
    // SAFETY: `sigemptyset` initialises the set, and the signal is a valid one.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        libc::sigaddset(set.as_mut_ptr(), SIGNAL);
        set.assume_init()
    }
}

/// Prepares the calling thread, which runs `vcpu`.
pub(super) fn arm(vcpu: &VcpuFd) -> io::Result<Kick> {
    let mut before = only_our_signal();
    // SAFETY: both sets are valid, and the first 64 bits of a `sigset_t` are the kernel's set.
    let blocked = unsafe {
        libc::pthread_sigmask(libc::SIG_BLOCK, &only_our_signal(), &raw mut before);
        (&raw const before).cast::<u64>().read_unaligned()
    };
    let mask = RunMask { len: 8, signals: blocked & !(1 << (SIGNAL - 1)) };
    let size = u32::try_from(size_of::<kvm_signal_mask>()).map_err(io::Error::other)?;
    let set_signal_mask = ioctl_expr(_IOC_WRITE, KVMIO, 0x8b, size);
    // SAFETY: KVM_SET_SIGNAL_MASK reads a length, and that many bytes behind it.
    if unsafe { libc::ioctl(vcpu.as_raw_fd(), set_signal_mask, &raw const mask) } < 0 {
        return Err(io::Error::last_os_error());
    }
    let (process, thread) = (std::process::id(), rustix::thread::gettid().as_raw_nonzero().get());
    // SAFETY: the call takes no pointer, and reaches only a thread of this process.
    Ok(Box::new(move || _ = unsafe { libc::syscall(libc::SYS_tgkill, process, thread, SIGNAL) }))
}

/// Takes the pending signal, if any, so that the next run is not cut short.
pub(super) fn acknowledge() {
    let at_once = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the set and the time are valid, and the information is optional.
    unsafe { libc::sigtimedwait(&only_our_signal(), null_mut(), &at_once) };
}
