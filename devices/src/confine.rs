//! How a thread comes to be confined, and how a back end says what it will need then.
//!
//! The rules are a [`Warden`]'s. A thread knows its warden, and hands it down to each
//! [`Thread`](crate::thread::Thread) that it starts.

use std::cell::{Cell, RefCell};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::channel;

/// What a thread is for, and so what it may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Runs a vCPU of KVM's.
    KvmVcpu,
    /// Runs a software processor.
    SoftVcpu,
    /// Serves descriptors that are open already.
    Device,
    /// Serves an image.
    Disk,
    /// Serves a shared folder.
    Share,
    /// Makes connections for the guest.
    Network,
    /// Serves a character device, and takes its clients.
    Port,
    /// Does that, and connects to its peer.
    Stream,
    /// Serves an image to the clients of a socket that listens, in a process without a VM.
    Export,
    /// Pauses, resets, restores and ends the VM.
    Control,
    /// Does that, and adds to the VM or moves it.
    Monitor,
}

/// What may be done to a file, or to all that is under a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// Read it.
    Read,
    /// Read and change it.
    Write,
    /// Delete files.
    Remove,
}

/// Work for a thread that is not confined.
pub type Errand = Box<dyn FnOnce() + Send>;

/// The rules of a sandbox.
pub trait Warden: Send + Sync {
    /// Confines the calling thread, and all that it starts, for good.
    fn confine(&self, role: Role) -> io::Result<()>;

    /// Lets later threads of this role reach `path`, and those that control them.
    fn grant(&self, role: Role, path: &Path, access: Access);

    /// Whether a monitor's grants hold `path`.
    fn covers(&self, path: &Path, access: Access) -> bool;

    /// Makes [`run`](Self::run) work. The calling thread is not confined.
    fn allow_programs(&self);

    /// Has the errand run, or drops it if that is not allowed.
    fn run(&self, errand: Errand);
}

/// The warden of some thread, if it has one.
#[derive(Clone, Default)]
pub struct Scope(Option<Arc<dyn Warden>>);

thread_local! {
    static SCOPE: RefCell<Scope> = const { RefCell::new(Scope(None)) };
    static ROLE: Cell<Option<Role>> = const { Cell::new(None) };
}

impl Scope {
    /// That of `warden`.
    pub fn new(warden: Arc<dyn Warden>) -> Self {
        Self(Some(warden))
    }

    /// That of the calling thread.
    pub fn current() -> Self {
        SCOPE.try_with(|scope| scope.borrow().clone()).unwrap_or_default()
    }

    /// Makes it the calling thread's for as long as `work` runs.
    pub fn around<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Earlier(Scope);

        impl Drop for Earlier {
            fn drop(&mut self) {
                SCOPE.set(std::mem::take(&mut self.0));
            }
        }

        // A destructor of the thread's own may be the caller.
        let _earlier = SCOPE.try_with(|scope| Earlier(scope.replace(self.clone())));
        work()
    }

    /// Confines the calling thread, if there is a warden.
    pub fn enter(&self, role: Role) -> io::Result<()> {
        self.0.as_ref().map_or(Ok(()), |it| it.confine(role).map(|()| ROLE.set(Some(role))))
    }

    /// What a new thread of this role must do first. The flag says whether that can fail.
    pub(crate) fn hand_down(role: Role) -> (impl FnOnce() -> io::Result<()> + Send, bool) {
        let (scope, inherited) = (Self::current(), ROLE.get());
        let is_news = scope.0.is_some() && inherited != Some(role);
        let begin = move || {
            ROLE.set(inherited);
            SCOPE.set(scope.clone());
            if is_news { scope.enter(role) } else { Ok(()) }
        };
        (begin, is_news)
    }
}

/// Whether the calling thread is in a sandbox.
pub fn is_confined() -> bool {
    ROLE.get().is_some()
}

/// Says that threads of this role will need `path`.
pub fn grant(role: Role, path: &Path, access: Access) {
    Scope::current().0.inspect(|warden| warden.grant(role, path, access));
}

/// Refuses a path that the calling thread's sandbox does not grant, where opening it would not tell.
pub fn check(path: &Path, access: Access) -> io::Result<()> {
    match Scope::current().0.filter(|_| is_confined()) {
        Some(warden) if !warden.covers(path, access) => Err(rustix::io::Errno::ACCESS.into()),
        _ => Ok(()),
    }
}

/// Says that the file at `path` will be deleted, by threads of this role.
pub fn grant_removal(role: Role, path: &Path) {
    let path = std::path::absolute(path).unwrap_or_default();
    path.parent().inspect(|folder| grant(role, folder, Access::Remove));
}

/// Says that a confined thread will start programs. It is too late for one to say so itself.
pub fn expect_programs() -> io::Result<()> {
    Scope::current().0.filter(|_| !is_confined()).inspect(|warden| warden.allow_programs());
    outside(|| Ok(()))
}

/// Runs `work`, which starts or ends a program, where that would not inherit the sandbox.
pub fn outside<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let Some(warden) = Scope::current().0.filter(|_| is_confined()) else { return work() };
    let (reply, answer) = channel();
    warden.run(Box::new(move || _ = reply.send(work())));
    answer.recv().unwrap_or_else(|_| {
        Err(io::Error::other("the sandbox forbids programs; start with -sandbox spawn=allow"))
    })
}

impl std::fmt::Debug for Scope {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Scope").field(&self.0.is_some()).finish()
    }
}
