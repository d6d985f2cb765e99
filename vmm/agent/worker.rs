//! A worker: the process that accepts the host's connections, and serves their requests.
//!
//! One worker at a time has the listening socket. It serves connections one after another, so a
//! command costs no process but its own. If a connection arrives while the worker is busy, the
//! worker retires: it gives the socket up, finishes its job and exits, and init forks a new worker.

use crate::protocol::{
    MAX_OUTPUT_BYTES, MAX_REQUEST_BYTES, OUTPUT_LEN_IS_RESULT, OUTPUT_POINTER, REQUEST_EXEC,
    REQUEST_REFRESH, REQUEST_SYSCALL,
};
use crate::session::{self, Buffers};
use crate::syscall::*;

// The ioctls of `/dev/urandom`; see random(4).
const RNDADDENTROPY: Word = 0x4008_5203;
const RNDRESEEDCRNG: Word = 0x5207;

const WORD_BYTES: usize = size_of::<Word>();

/// A worker's memory. Only the pages that a request uses are ever touched.
struct Memory {
    request: [Word; MAX_REQUEST_BYTES / WORD_BYTES],
    /// The reply to a system call: its return value, and then its output.
    reply: [u8; WORD_BYTES + MAX_OUTPUT_BYTES],
    session: Buffers,
}

static mut MEMORY: Memory = Memory { request: [0; _], reply: [0; _], session: Buffers::EMPTY };

/// A request from the host, which borrows the request buffer.
struct Request<'a> {
    kind: Word,
    values: &'a [Word],
    /// The pointers, relocated from offsets to addresses.
    pointers: &'a [Word],
}

/// The file descriptors that outlast a connection.
pub(crate) struct Worker {
    /// The listening socket, or [`NO_FD`] once the worker has retired.
    pub(crate) listener: Word,
    /// The pipe whose closing tells init to fork a new worker.
    init_pipe: Word,
    /// A signalfd for SIGCHLD.
    pub(crate) child_signals: Word,
    urandom: Word,
}

/// Reads one request into `buffer`. `output` is the address that [`OUTPUT_POINTER`] stands for.
/// Returns `None` if the connection has closed or the request is malformed.
fn read_request(connection: Word, buffer: &mut [Word], output: Word) -> Option<Request<'_>> {
    let base = address(&raw mut *buffer);
    let len = usize::try_from(receive_word(connection)?).ok()?;
    // SAFETY: every bit pattern is valid both as bytes and as words.
    let (_, bytes, _) = unsafe { buffer.align_to_mut::<u8>() };
    read_exact(connection, bytes.get_mut(..len)?)?;

    let ([kind, value_count, pointer_count], rest) = buffer.split_first_chunk_mut()?;
    let (values, rest) = rest.split_at_mut_checked(value_count.cast_unsigned())?;
    let pointers = rest.get_mut(..pointer_count.cast_unsigned())?;
    for pointer in pointers.iter_mut() {
        match *pointer {
            0 => {}
            OUTPUT_POINTER => *pointer = output,
            _ => *pointer += base,
        }
    }
    Some(Request { kind: *kind, values, pointers })
}

impl Worker {
    /// Leaves further connections to a new worker.
    pub(crate) fn retire(&mut self) {
        close_and_forget(&mut self.listener);
        close_and_forget(&mut self.init_pipe);
    }

    /// Serves a `REQUEST_REFRESH`, and returns the reply.
    fn refresh(&self, timespec: &[Word; 2], pool_info: Word) -> Word {
        let results = [
            set_wall_clock(timespec),
            // SAFETY: the host has sent the whole structure.
            unsafe { syscall(SYS_IOCTL, [self.urandom, RNDADDENTROPY, pool_info]) },
            // SAFETY: the ioctl takes no pointer.
            unsafe { syscall(SYS_IOCTL, [self.urandom, RNDRESEEDCRNG]) },
        ];
        results.into_iter().find(|result| *result < 0).unwrap_or(0)
    }

    /// Blocks until `connection` has a request, and retires if another connection comes first.
    fn wait_for_request(&mut self, connection: Word) {
        let mut fds = [PollFd::readable(connection), PollFd::readable(self.listener)];
        poll(&mut fds, -1);
        if !fds[0].is_ready() {
            self.retire();
        }
    }

    /// Serves requests until the connection closes or a command has run, and then closes it.
    fn serve(&mut self, connection: Word, memory: &mut Memory) {
        let output = address(&raw mut memory.reply[WORD_BYTES..]);
        while let Some(request) = read_request(connection, &mut memory.request, output) {
            let Request { kind, values, pointers } = request;
            match (kind, values, pointers) {
                (REQUEST_SYSCALL, &[number, ref values @ .., output_len], _) => {
                    // The call may block, and the files that it opens must not outlast the
                    // connection.
                    self.retire();
                    let arguments: [Word; 6] =
                        core::array::from_fn(|index| values[index] + pointers[index]);
                    // SAFETY: the call refers only to the request and to the output buffer.
                    let result = unsafe { syscall(number, arguments) };
                    let len = match output_len {
                        _ if result < 0 => 0,
                        OUTPUT_LEN_IS_RESULT => result,
                        _ => output_len,
                    };
                    memory.reply[..WORD_BYTES].copy_from_slice(&result.to_le_bytes());
                    write_all(connection, &memory.reply[..WORD_BYTES + len.cast_unsigned()]);
                }
                (REQUEST_REFRESH, &[seconds, nanoseconds], &[pool_info]) => {
                    send_word(connection, self.refresh(&[seconds, nanoseconds], pool_info));
                    // The host keeps this connection for its next request.
                    self.wait_for_request(connection);
                }
                (REQUEST_EXEC, ..) => {
                    return session::run(self, connection, values, pointers, &mut memory.session);
                }
                _ => break,
            }
        }
        close(connection);
    }
}

/// Serves connections until the worker retires.
pub(crate) fn run(listener: Word, init_pipe: Word, urandom: Word) -> ! {
    let [sigchld, sigpipe] = [SIGCHLD, SIGPIPE].map(|signal| 1 << (signal - 1));
    set_signal_mask(&(sigchld | sigpipe));
    // Unlike init, a worker must be able to wait for its children.
    rt_sigaction(SIGCHLD, &[SIG_DFL, 0, 0, 0]);
    let mut worker = Worker { listener, init_pipe, child_signals: signalfd(&sigchld), urandom };
    let memory = &raw mut MEMORY;
    while worker.listener != NO_FD {
        if let Some(connection) = accept_from_host(listener) {
            // SAFETY: the process has one thread, and this is the only use of the memory.
            worker.serve(connection, unsafe { &mut *memory });
        }
    }
    exit(0)
}
