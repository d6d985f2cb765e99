//! Linux's system calls, and the little that a program needs without a library.

use core::arch::{asm, global_asm};
use core::ffi::CStr;

global_asm!(
    ".globl _start, memcpy, memset, rust_eh_personality",
    "_start: and rsp, -16; call {main}",
    "memcpy: mov rax, rdi; mov rcx, rdx; rep movsb; ret",
    "memset: mov r8, rdi; mov eax, esi; mov rcx, rdx; rep stosb; mov rax, r8; ret",
    "rust_eh_personality: ud2",
    main = sym crate::main,
);

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    exit(101)
}

/// A descriptor, a count or a process; or an error's number, negated.
pub(crate) type Word = isize;

pub(crate) const CLOEXEC: Word = 0x8_0000;
pub(crate) const READ_WRITE: Word = 2;
const AF_VSOCK: u32 = 40;
/// As a port, and as a context ID.
pub(crate) const ANY: u32 = u32::MAX;

/// # Safety
///
/// Each argument that the call takes for a pointer must be good for what the call does with it.
pub(crate) unsafe fn call<const N: usize>(number: Word, given: [Word; N]) -> Word {
    let (mut result, at) = (number, |index| given.get(index).copied().unwrap_or(0));
    // SAFETY: the kernel changes only these registers, and memory as the caller allows.
    unsafe {
        asm!("syscall", inout("rax") result, in("rdi") at(0), in("rsi") at(1), in("rdx") at(2), in("r10") at(3),
            in("r8") at(4), in("r9") at(5), out("rcx") _, out("r11") _, options(nostack));
    }
    result
}

pub(crate) fn address<T: ?Sized>(value: *const T) -> Word {
    value.expose_provenance().cast_signed()
}

/// Declares calls whose pointers all come from references, with their lengths.
macro_rules! calls {
    ($(fn $name:ident($($parameter:ident: $type:ty),*) = $number:literal $arguments:expr;)*) => {$(
        pub(crate) fn $name($($parameter: $type),*) -> Word {
            // SAFETY: each pointer is that of a reference, which covers what the call touches.
            unsafe { call($number, $arguments) }
        }
    )*};
}

calls! {
    fn read(fd: Word, target: &mut [u8]) = 0 [fd, address(&raw mut *target), target.len().cast_signed()];
    fn write(fd: Word, source: &[u8]) = 1 [fd, address(source), source.len().cast_signed()];
    fn open(path: &CStr, flags: Word) = 2 [address(path), flags | CLOEXEC];
    fn close(fd: Word) = 3 [fd];
    fn poll(interests: &mut [[i32; 2]; 2], ms: Word) = 7 [address(&raw mut *interests), 2, ms];
    fn set_handler(signal: Word, action: &[Word; 4]) = 13 [signal, address(action), 0, 8];
    fn unlock_terminal(master: Word, no: &i32) = 16 [master, 0x4004_5431, address(no)];
    fn open_terminal(master: Word, flags: Word) = 16 [master, 0x5441, flags | CLOEXEC];
    fn resize_terminal(master: Word, size: &Word) = 16 [master, 0x5414, address(size)];
    fn adopt_terminal(fd: Word) = 16 [fd, 0x540e, 0];
    fn duplicate(from: Word, to: Word) = 33 [from, to];
    fn socket(family: u32) = 41 [family as Word, 1 | CLOEXEC, 0];
    fn end_output(socket: Word) = 48 [socket, 1];
    fn bind(socket: Word, name: &[u32; 4]) = 49 [socket, address(name), 16];
    fn listen(socket: Word) = 50 [socket, 128];
    fn name_of(socket: Word, name: &mut [u32; 4], len: &mut u32) = 51 [socket, address(&raw mut *name), address(&raw mut *len)];
    fn fork() = 57 [0];
    fn wait_for(process: Word, status: &mut i32) = 61 [process, address(&raw mut *status), 0, 0];
    fn kill(process: Word, signal: Word) = 62 [process, signal];
    fn remove(path: &CStr) = 87 [address(path)];
    fn new_session() = 112 [0];
    fn die_with_parent(signal: Word) = 157 [1, signal];
    fn accept(listener: Word) = 288 [listener, 0, 0, CLOEXEC];
    fn make_pipe(ends: &mut [i32; 2]) = 293 [address(&raw mut *ends), CLOEXEC];
    fn load_module(fd: Word, options: &CStr) = 313 [fd, address(options), 0];
}

pub(crate) fn exit(status: Word) -> ! {
    loop {
        // SAFETY: the call takes no pointer.
        unsafe { call(231, [status]) };
    }
}

/// Runs `body` in a new process.
pub(crate) fn spawn(body: impl FnOnce()) -> Word {
    let process = fork();
    if process == 0 {
        body();
        exit(0);
    }
    process
}

/// The end to read from, and that to write to.
pub(crate) fn pipe() -> [Word; 2] {
    let mut ends = [-1; 2];
    make_pipe(&mut ends);
    ends.map(|it| it as Word)
}

/// A listening socket, and its port.
pub(crate) fn serve(port: u32) -> Option<(Word, u32)> {
    let (listener, mut name) = (socket(AF_VSOCK), [AF_VSOCK, port, ANY, 0]);
    let works = bind(listener, &name) == 0
        && listen(listener) == 0
        && name_of(listener, &mut name, &mut 16) == 0;
    works.then_some((listener, name[1]))
}

pub(crate) fn read_all(fd: Word, mut target: &mut [u8]) -> Option<()> {
    while !target.is_empty() {
        let len = usize::try_from(read(fd, target)).ok().filter(|len| *len > 0)?;
        target = target.get_mut(len..)?;
    }
    Some(())
}

pub(crate) fn write_all(fd: Word, mut source: &[u8]) -> Option<()> {
    while !source.is_empty() {
        source = source.get(usize::try_from(write(fd, source)).ok()?..)?;
    }
    Some(())
}

pub(crate) fn receive(fd: Word) -> Option<Word> {
    let mut bytes = [0; 8];
    read_all(fd, &mut bytes).map(|()| Word::from_le_bytes(bytes))
}

pub(crate) fn send(fd: Word, word: Word) -> Option<()> {
    write_all(fd, &word.to_le_bytes())
}
