//! What the host and the agent say to each other, in little-endian words of eight bytes.
//!
//! A request is its length in bytes, and then: its kind, a count of words, a count of pointers, the
//! words, the pointers, and the bytes that those lead to. A pointer is an offset from the kind, or 0.

/// Where the agent listens.
pub(crate) const PORT: u32 = 1023;
pub(crate) const LONGEST_REQUEST: usize = 4 << 20;

/// A system call. The words are its number and six arguments, to each of which the pointer in its
/// place is added. The answer is its result.
pub(crate) const CALL: isize = 0;
/// A command. The words are how its three streams go, and the terminal's size. The pointers are its
/// folder, and three lists that end in 0: paths to try, arguments and variables.
///
/// The first answer is a port, to which the host connects for each piped stream and then for the
/// terminal. The second is 0, or why the command has not started. The third is its status.
pub(crate) const RUN: isize = 1;

pub(crate) const NULL: isize = 0;
pub(crate) const PIPED: isize = 1;
pub(crate) const TERMINAL: isize = 2;
/// For the errors: into the output's pipe.
pub(crate) const JOINED: isize = 3;

/// Added to the number of an error that is about the folder.
pub(crate) const OF_FOLDER: isize = 4096;

/// While a command runs, the host may send one of these with a value.
pub(crate) const SIGNAL: isize = 0;
pub(crate) const RESIZE: isize = 1;

/// What the agent prints on the console before it gives up.
pub(crate) const NO_VSOCK: &str = "quoll: no vsock\n";
