//! Where a command's streams lead.

use std::fs::File;
use std::io::{PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use rustix::stdio::{stderr, stdin, stdout};

use super::protocol::{JOINED, NULL, PIPED, TERMINAL};

/// Where one of a command's standard streams leads. A file, a pipe or a stream of another
/// [`Child`](super::Child) converts into one.
///
/// ```
/// # let kernel = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/linux.rs"));
/// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
/// # let guest = quoll_vmm::run::Guest::builder().accel(quoll_vmm::Accel::Software).kernel(kernel).boot()?;
/// use std::fs::File;
/// use std::os::unix::process::ExitStatusExt;
/// use quoll_vmm::run::Stdio;
///
/// // seq 3 | tac >numbers
/// let mut seq = guest.command("seq").arg("3").stdout(Stdio::piped()).spawn()?;
/// guest.command("tac").stdin(seq.stdout.take().unwrap()).stdout(File::create("numbers")?).status()?;
/// assert_eq!(std::fs::read_to_string("numbers")?, "3\n2\n1\n");
///
/// let mut cat = guest.command("cat").stdin(Stdio::terminal()).spawn()?;
/// cat.remote().signal(libc::SIGTERM);
/// assert_eq!(cat.wait()?.signal(), Some(libc::SIGTERM));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Stdio(Way);

#[derive(Clone, Debug)]
enum Way {
    Inherit,
    Descriptor(Arc<OwnedFd>),
    Piped,
    Null,
    Terminal,
}

impl Stdio {
    /// To this process's own.
    pub fn inherit() -> Self {
        Self(Way::Inherit)
    }

    /// To a socket in the [`Child`](super::Child). The command has a pipe.
    pub fn piped() -> Self {
        Self(Way::Piped)
    }

    /// Nowhere.
    pub fn null() -> Self {
        Self(Way::Null)
    }

    /// To a pseudo-terminal in the guest, whose other end is [`Child::terminal`](super::Child::terminal).
    pub fn terminal() -> Self {
        Self(Way::Terminal)
    }

    pub(super) fn is_inherited(&self) -> bool {
        matches!(self.0, Way::Inherit)
    }

    /// What the stream with this number is copied from or to.
    pub(super) fn descriptor(&self, number: usize) -> Option<BorrowedFd<'_>> {
        match &self.0 {
            Way::Inherit => Some([stdin(), stdout(), stderr()][number]),
            Way::Descriptor(fd) => Some(fd.as_fd()),
            _ => None,
        }
    }
}

macro_rules! from_descriptors {
    ($($kind:ty),*) => {$(
        impl From<$kind> for Stdio {
            fn from(descriptor: $kind) -> Self {
                Self(Way::Descriptor(Arc::new(descriptor.into())))
            }
        }
    )*};
}

from_descriptors!(File, OwnedFd, PipeReader, PipeWriter, UnixStream);

/// The ways as the agent knows them. Two streams into one file share a pipe, to keep their order.
pub(super) fn codes(ways: &[Stdio; 3]) -> [isize; 3] {
    let [input, output, errors] = ways.each_ref().map(|way| match way.0 {
        Way::Null => NULL,
        Way::Terminal => TERMINAL,
        Way::Inherit | Way::Descriptor(_) | Way::Piped => PIPED,
    });
    let file = |number: usize| {
        let stat = rustix::fs::fstat(ways[number].descriptor(number)?).ok()?;
        Some((stat.st_dev, stat.st_ino))
    };
    [input, output, if file(1).is_some() && file(1) == file(2) { JOINED } else { errors }]
}
