//! Signals: a request to end is an orderly quit, and a fatal one first puts the terminal back.

use std::io;
use std::mem::MaybeUninit;
use std::os::unix::thread::JoinHandleExt;
use std::ptr::{null, null_mut};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use libc::{c_int, sigset_t};
use quoll_vmm::{Cause, VmHandle};

use crate::terminal;

/// Ends the first watcher. The kernel never sends it.
const RELIEF: c_int = libc::SIGSTKFLT;
const AWAITED: [c_int; 5] = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGTSTP, RELIEF];
const FATAL: [c_int; 10] = [
    libc::SIGQUIT,
    libc::SIGILL,
    libc::SIGABRT,
    libc::SIGBUS,
    libc::SIGFPE,
    libc::SIGSEGV,
    libc::SIGUSR1,
    libc::SIGUSR2,
    libc::SIGALRM,
    libc::SIGXCPU,
];

/// How long readers of the last output may hold up the exit, once the disks are safe.
const GRACE: Duration = Duration::from_secs(2);
const STACK_SIZE: usize = 256 << 10;

/// The thread that takes the process's signals until there is a VM.
pub(crate) struct Watcher {
    set: sigset_t,
    thread: JoinHandle<()>,
}

fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    Builder::new().name("signals".into()).stack_size(STACK_SIZE).spawn(work)
}

impl Watcher {
    /// Call before any other thread exists, since threads inherit the mask.
    pub(crate) fn start() -> io::Result<Self> {
        catch_fatal();
        let set = block(&AWAITED);
        Ok(Self { set, thread: spawn(move || serve(&set, None))? })
    }

    /// From now on, a signal ends this VM in good order. A new thread takes over, so that it is as
    /// confined as the caller.
    pub(crate) fn watch(self, vm: VmHandle) -> io::Result<()> {
        // SAFETY: the thread has not been joined.
        unsafe { libc::pthread_kill(self.thread.as_pthread_t(), RELIEF) };
        _ = self.thread.join();
        spawn(move || serve(&self.set, Some(vm))).map(drop)
    }
}

/// Keeps these signals for [`take`], or for a descriptor.
pub(crate) fn block(awaited: &[c_int]) -> sigset_t {
    ignore_size_limit();
    let mut set = MaybeUninit::uninit();
    // SAFETY: `sigemptyset` initialises the set.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        // What `nohup` or the shell has set to be ignored stays so.
        for signal in awaited.iter().copied().filter(|&it| it == RELIEF || !is_ignored(it)) {
            libc::sigaddset(set.as_mut_ptr(), signal);
        }
        libc::pthread_sigmask(libc::SIG_BLOCK, set.as_ptr(), null_mut());
        set.assume_init()
    }
}

/// Has the fatal signals put the terminal back.
pub(crate) fn catch_fatal() {
    for signal in FATAL.into_iter().filter(|&signal| !is_ignored(signal)) {
        // SAFETY: zero is a valid `sigaction`, and the handler makes only calls that are safe in one.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = die as *const () as usize;
            action.sa_flags = libc::SA_RESETHAND | libc::SA_ONSTACK;
            libc::sigaction(signal, &action, null_mut());
        }
    }
}

/// Makes a file past the size limit an I/O error like any other, and not the end of the process.
pub(crate) fn ignore_size_limit() {
    // SAFETY: ignoring a signal runs no code.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
}

/// Waits for one.
pub(crate) fn take(set: &sigset_t) -> c_int {
    let mut signal = 0;
    // SAFETY: both pointers are valid.
    while unsafe { libc::sigwait(set, &mut signal) } != 0 {}
    signal
}

fn is_ignored(signal: c_int) -> bool {
    // SAFETY: zero is a valid `sigaction`, and the call only fills it.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}

extern "C" fn die(signal: c_int) {
    terminal::restore();
    // SAFETY: the handler has been reset, so this ends the process as the signal would have.
    unsafe { libc::raise(signal) };
}

fn serve(set: &sigset_t, vm: Option<VmHandle>) {
    let mut quitting = false;
    loop {
        let signal = take(set);
        if signal == RELIEF && vm.is_none() {
            return;
        } else if signal == libc::SIGTSTP {
            // SAFETY: the call takes no pointer.
            terminal::lend(|| _ = unsafe { libc::raise(libc::SIGSTOP) });
            continue;
        }
        // Wrappers such as `timeout` send two at once, so only a repeated Ctrl-C cuts the quit short.
        if std::mem::replace(&mut quitting, true) {
            if signal == libc::SIGINT {
                leave(128 + signal);
            }
            continue;
        }
        log::error!("terminating on signal {signal}");
        let Some(vm) = vm.clone() else { leave(128 + signal) };
        let quit = move || {
            vm.quit_for(Cause::HostSignal);
            std::thread::sleep(GRACE);
            leave(vm.wait().is_err().into());
        };
        if Builder::new().stack_size(4 * STACK_SIZE).spawn(quit).is_err() {
            leave(128 + signal);
        }
    }
}

/// Ends the process as `signal` would. A shell leaves its loop only after a real death by `SIGINT`.
pub(crate) fn leave_for(signal: c_int) -> ! {
    terminal::restore();
    if signal == libc::SIGINT {
        let set = block(&[signal]);
        // SAFETY: the set is valid, and the signal has no handler.
        unsafe {
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &set, null_mut());
            libc::raise(signal);
        }
    }
    leave(128 + signal)
}

pub(crate) fn leave(status: c_int) -> ! {
    terminal::restore();
    // SAFETY: the call takes no pointer, and runs no destructor that could race with other threads.
    unsafe { libc::_exit(status) }
}
