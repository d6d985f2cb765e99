//! The seccomp allow-lists: the system calls that each thread role may make on x86-64.
//!
//! A thread inherits its parent's filter, so a role must allow all the calls of the threads that it
//! starts.

use libc::*;
use quoll_base::confine::Role;
use seccompiler::TargetArch;

use self::Allow::{Always, IfArgument, IfArguments, IfOwnProcess, IfZero};

pub(crate) const SECCOMP_ARCH: TargetArch = TargetArch::x86_64;

/// A rule that allows system calls.
pub(crate) enum Allow {
    /// Allows these calls with any arguments.
    Always(&'static [i64]),
    /// Allows a call if the masked argument with this index has one of the values.
    IfArgument { call: i64, index: u8, mask: u32, values: &'static [u32] },
    /// Allows a call if, for each `(index, mask, value)`, the masked argument has the value.
    IfArguments(i64, &'static [(u8, u32, u32)]),
    /// Allows a call if its first argument is the ID of this process.
    IfOwnProcess(i64),
    /// Allows a call if the arguments with these indices are zero in all 64 bits, as a null pointer
    /// is.
    IfZero(i64, &'static [u8]),
}

const ALL_BITS: u32 = u32::MAX;

type AllowList = &'static [Allow];

const fn one_of(call: i64, index: u8, values: &'static [u32]) -> Allow {
    IfArgument { call, index, mask: ALL_BITS, values }
}

/// Converts constants of any integer type to the 32 bits that the kernel reads of these arguments.
macro_rules! numbers {
    ($($name:expr),* $(,)?) => { &[$(($name as u64 & 0xffff_ffff) as u32),*] };
}

const fn never_executable(call: i64) -> Allow {
    IfArgument { call, index: 2, mask: PROT_EXEC.cast_unsigned(), values: &[0] }
}

const fn ioctls(codes: &'static [u32]) -> Allow {
    one_of(SYS_ioctl, 1, codes)
}

/// The ioctls that inject interrupts: KVM_IRQ_LINE, KVM_SET_GSI_ROUTING, KVM_IRQFD and
/// KVM_SIGNAL_MSI.
const KVM_INTERRUPT_IOCTLS: &[u32] = &[0x4008_ae61, 0x4008_ae6a, 0x4020_ae76, 0x4020_aea5];
const BLKDISCARD: u32 = 0x1277;
const SIOCBRADDIF: u32 = 0x89a2;

/// Every thread may use memory, locks and clocks, signal its own process, and use open descriptors.
#[rustfmt::skip]
const COMMON: AllowList = &[
    Always(&[
        SYS_brk, SYS_madvise, SYS_mremap, SYS_munmap, SYS_futex, SYS_sched_yield, SYS_sched_getaffinity,
        SYS_clock_gettime, SYS_clock_nanosleep, SYS_gettimeofday, SYS_nanosleep, SYS_time,
        SYS_timerfd_settime, SYS_getrandom, SYS_getpid, SYS_gettid, SYS_getpgrp, SYS_exit, SYS_exit_group,
        SYS_restart_syscall, SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_rt_sigtimedwait,
        SYS_sigaltstack, SYS_close, SYS_eventfd2, SYS_poll, SYS_ppoll, SYS_read, SYS_readv, SYS_write,
        SYS_writev, SYS_pread64, SYS_preadv2, SYS_pwrite64, SYS_pwritev2,
    ]),
    never_executable(SYS_mmap),
    never_executable(SYS_mprotect),
    IfOwnProcess(SYS_tgkill),
    // F_SETOWN and O_ASYNC are left out, since they could aim signals at other processes.
    one_of(SYS_fcntl, 1, numbers![F_GETFD, F_SETFD, F_GETFL, F_DUPFD_CLOEXEC]),
    IfArguments(SYS_fcntl, &[(1, ALL_BITS, F_SETFL.cast_unsigned()), (2, O_ASYNC.cast_unsigned(), 0)]),
    ioctls(KVM_INTERRUPT_IOCTLS),
    // Any thread may have to restore the terminal's settings after a fatal signal.
    ioctls(numbers![TCGETS, TCGETS2, TCSETS, TCSETS2, TIOCGPGRP, TIOCGWINSZ]),
];

/// Allows every ioctl of the type KVMIO.
const KVM: AllowList = &[IfArgument { call: SYS_ioctl, index: 1, mask: 0xff00, values: &[0xae00] }];

/// Allows ARCH_REQ_XCOMP_GUEST_PERM, which precedes any query of KVM's CPU features.
const AMX_FOR_GUESTS: AllowList = &[one_of(SYS_arch_prctl, 0, &[0x1025])];

/// Allows executable mappings, for the JIT's code and for the C library's NSS modules.
const EXECUTABLE: AllowList = &[Always(&[SYS_mmap])];

/// Allows the software CPU to create the memfd for its JIT's code.
const JIT: AllowList = &[Always(&[SYS_ftruncate, SYS_memfd_create])];

const EVENT_LOOP: AllowList = &[
    Always(&[
        SYS_dup3,
        SYS_epoll_ctl,
        SYS_epoll_pwait,
        SYS_epoll_wait,
        SYS_sendto,
        SYS_timerfd_create,
    ]),
    ioctls(numbers![TUNSETOFFLOAD, TUNSETQUEUE]),
];

const THREADS: AllowList = &[
    IfArgument {
        call: SYS_clone,
        index: 0,
        mask: CLONE_THREAD.cast_unsigned(),
        values: numbers![CLONE_THREAD],
    },
    Always(&[SYS_rseq, SYS_set_robust_list]),
    one_of(SYS_prctl, 0, numbers![PR_SET_NAME]),
];

/// Allows I/O and locks on files that are already open.
#[rustfmt::skip]
const FILES: AllowList = &[
    Always(&[
        SYS_fallocate, SYS_fdatasync, SYS_fstat, SYS_fstatfs, SYS_fsync, SYS_ftruncate, SYS_lseek,
        SYS_newfstatat, SYS_preadv, SYS_pwritev,
        SYS_statx,
    ]),
    one_of(SYS_fcntl, 1, numbers![F_OFD_GETLK, F_OFD_SETLK]),
];

const DISK: AllowList = &[Always(&[SYS_io_uring_enter]), ioctls(numbers![BLKDISCARD, BLKSSZGET])];

const IO_URING_SETUP: AllowList = &[Always(&[SYS_io_uring_register, SYS_io_uring_setup])];

/// Allows a daemon to redirect the standard streams that it has inherited.
const DAEMON: AllowList = &[Always(&[SYS_dup2])];

/// Allows I/O on sockets that are already open.
#[rustfmt::skip]
const SOCKETS: AllowList = &[
    Always(&[
        SYS_accept4, SYS_getpeername, SYS_getsockname, SYS_getsockopt, SYS_recvfrom, SYS_recvmmsg,
        SYS_recvmsg, SYS_sendmmsg, SYS_sendmsg, SYS_sendto, SYS_setsockopt, SYS_shutdown,
    ]),
    ioctls(numbers![FIONBIO, FIONREAD, TIOCOUTQ]),
];

#[rustfmt::skip]
const SHARE: AllowList = &[Always(&[
    SYS_copy_file_range, SYS_fchmod, SYS_fchmodat, SYS_fchown, SYS_fchownat, SYS_fgetxattr, SYS_flock,
    SYS_fsetxattr, SYS_getdents64, SYS_getxattr, SYS_linkat, SYS_listxattr, SYS_mkdirat, SYS_mknodat,
    SYS_open, SYS_openat, SYS_readlinkat, SYS_removexattr, SYS_renameat, SYS_renameat2, SYS_setxattr,
    SYS_symlinkat, SYS_sync_file_range, SYS_syncfs, SYS_unlinkat, SYS_utimensat,
])];

/// Allows requests to the broker, for a share that a monitor has added.
const BROKER: AllowList = &[Always(&[SYS_recvmsg, SYS_sendmsg])];

/// Allows opening what Landlock grants, and deleting a socket's file.
#[rustfmt::skip]
const PATHS: AllowList = &[Always(&[
    SYS_fstat, SYS_lseek, SYS_newfstatat, SYS_open, SYS_openat, SYS_openat2, SYS_statx,
    SYS_unlink, SYS_faccessat, SYS_faccessat2, SYS_lstat, SYS_stat, SYS_readlinkat,
])];

/// Allows pairs of stream sockets only, since one of a datagram pair could send to any named
/// socket.
const SOCKET_PAIRS: AllowList = &[IfArguments(
    SYS_socketpair,
    &[(0, ALL_BITS, AF_UNIX.cast_unsigned()), (1, 0xf, SOCK_STREAM.cast_unsigned())],
)];

const CONNECTIONS: AllowList = &[
    one_of(SYS_socket, 0, numbers![AF_UNIX, AF_INET, AF_INET6]),
    Always(&[SYS_bind, SYS_connect]),
    ioctls(numbers![SIOCGIFINDEX]),
];

/// Allows name resolution, during which the C library asks the kernel for the host's addresses.
const RESOLVER: AllowList = &[
    IfArguments(
        SYS_socket,
        &[(0, ALL_BITS, AF_NETLINK.cast_unsigned()), (2, ALL_BITS, NETLINK_ROUTE.cast_unsigned())],
    ),
    // A thread may only read its own limits: brokers recognise a VM process by a limit that it must
    // not raise.
    IfZero(SYS_prlimit64, &[0, 2]),
    // systemd's NSS modules link libcap, which counts the capabilities when it is loaded.
    one_of(SYS_prctl, 0, numbers![PR_CAPBSET_READ]),
    Always(&[SYS_access, SYS_getuid, SYS_geteuid, SYS_uname]),
];

/// Allows waiting for programs that were started outside the sandbox.
const CHILDREN: AllowList = &[Always(&[SYS_pidfd_open, SYS_wait4, SYS_waitid])];

/// Allows writing snapshots.
#[rustfmt::skip]
const CONTROL: AllowList = &[Always(&[
    SYS_flock, SYS_getcwd, SYS_getdents64, SYS_memfd_create, SYS_mkdir, SYS_readlink, SYS_rename,
    SYS_utimensat,
])];

/// Allows opening back ends, and confining their threads.
#[rustfmt::skip]
const MONITOR: AllowList = &[
    Always(&[
        SYS_epoll_create1, SYS_landlock_add_rule, SYS_landlock_create_ruleset,
        SYS_landlock_restrict_self, SYS_listen, SYS_pipe2, SYS_seccomp,
    ]),
    one_of(SYS_prctl, 0, numbers![PR_GET_NO_NEW_PRIVS, PR_SET_NO_NEW_PRIVS]),
    ioctls(numbers![
        TIOCGPTN, TIOCGPTPEER, TIOCSPTLCK, TUNGETIFF, TUNSETIFF, TUNSETVNETHDRSZ, SIOCBRADDIF,
        SIOCGIFFLAGS, SIOCGIFHWADDR, SIOCGIFMTU, SIOCSIFFLAGS, SIOCSIFHWADDR, SIOCSIFMTU,
    ]),
];

/// Returns the groups of rules that make up the allow-list of a role.
#[rustfmt::skip]
pub(crate) fn allow_list(role: Role) -> Vec<AllowList> {
    let control = [
        KVM, EVENT_LOOP, THREADS, FILES, DISK, SOCKETS, SHARE, PATHS, SOCKET_PAIRS, CHILDREN, DAEMON,
        CONTROL, AMX_FOR_GUESTS,
    ];
    let monitor = [CONNECTIONS, RESOLVER, EXECUTABLE, IO_URING_SETUP, MONITOR];
    let own: &[AllowList] = match role {
        Role::KvmVcpu => &[KVM],
        Role::SoftVcpu => &[EXECUTABLE, JIT],
        Role::Device => &[EVENT_LOOP],
        Role::Disk => &[EVENT_LOOP, THREADS, FILES, DISK, SOCKETS],
        Role::Share => &[EVENT_LOOP, THREADS, FILES, SHARE, BROKER],
        Role::Network => &[EVENT_LOOP, THREADS, SOCKETS, PATHS, SOCKET_PAIRS, CONNECTIONS, CHILDREN],
        Role::Chardev => &[EVENT_LOOP, SOCKETS, PATHS],
        Role::Socket => &[EVENT_LOOP, SOCKETS, PATHS, CONNECTIONS, RESOLVER, EXECUTABLE],
        Role::NbdExport => &[THREADS, FILES, DISK, IO_URING_SETUP, SOCKETS, PATHS, DAEMON],
        Role::Control => &control,
        Role::Monitor => &[&control[..], &monitor].concat(),
    };
    [own, &[COMMON]].concat()
}
