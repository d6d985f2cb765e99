//! Transfers through io_uring.

use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, BorrowedFd};

use io_uring::register::Restriction;
use io_uring::types::Fd;
use io_uring::{IoUring, opcode};

use super::Request;
use super::job::Job;
use crate::storage::Direction;

/// The most transfers in flight.
const DEPTH: u32 = 256;
/// So many transfers for the disk itself go ahead of the rest of their batch.
const VANGUARD: usize = 4;

const OPERATIONS: [u8; 4] =
    [opcode::Read::CODE, opcode::Write::CODE, opcode::Readv::CODE, opcode::Writev::CODE];

/// It only lists the kernel's operations.
const REGISTER_PROBE: u8 = 8;

pub(super) struct Ring<R> {
    ring: IoUring,
    /// The host uses the memory of these, so only its word lets them go.
    slots: Vec<Option<ManuallyDrop<Job<R>>>>,
    free: Vec<usize>,
}

impl<R: Request> Ring<R> {
    /// Completions are announced on the eventfd `signal`.
    pub(super) fn new(signal: BorrowedFd<'_>) -> io::Result<Self> {
        // From Linux 5.19 on, a completion need not interrupt a thread that is looking for it anyway.
        let mut plain = IoUring::builder();
        plain.setup_r_disabled();
        let ring = plain.clone().setup_coop_taskrun().setup_taskrun_flag().build(DEPTH);
        let ring = ring.or_else(|_| plain.build(DEPTH))?;
        ring.submitter().register_eventfd(signal.as_raw_fd())?;
        // No system call filter sees what a ring does, so the ring itself refuses all else.
        let mut allowed = Vec::from(OPERATIONS.map(Restriction::sqe_op));
        // Newer kernels allow every registration unless one is named.
        allowed.push(Restriction::register_op(REGISTER_PROBE));
        ring.submitter().register_restrictions(&mut allowed)?;
        ring.submitter().register_enable_rings()?;
        // A sandbox may allow making a ring and forbid using it.
        ring.submit()?;
        Ok(Self { ring, slots: Vec::new(), free: Vec::new() })
    }

    /// Queues the transfer of `job`, or hands the job back if there is no room.
    pub(super) fn push(&mut self, job: Job<R>) -> Option<Job<R>> {
        if self.free.is_empty() && self.slots.len() < DEPTH as usize {
            self.free.push(self.slots.len());
            self.slots.push(None);
        }
        let Some(slot) = self.free.pop() else { return Some(job) };
        let transfer = self.slots[slot].insert(ManuallyDrop::new(job)).transfer();
        let is_direct = transfer.is_some_and(|transfer| transfer.file.is_direct());
        let entry = transfer.and_then(|transfer| {
            let (fd, pieces) = (Fd(transfer.file.descriptor()), transfer.memory.pieces());
            let (list, count, at) =
                (pieces.as_ptr(), pieces.len().try_into().ok()?, transfer.offset);
            // One piece spares the kernel a list.
            let one = pieces.first().filter(|_| count == 1);
            let one =
                one.and_then(|it| Some((it.iov_base.cast::<u8>(), it.iov_len.try_into().ok()?)));
            let entry = match (transfer.direction, one) {
                (Direction::Read, Some((to, len))) => {
                    opcode::Read::new(fd, to, len).offset(at).build()
                }
                (Direction::Write, Some((from, len))) => {
                    opcode::Write::new(fd, from, len).offset(at).build()
                }
                (Direction::Read, None) => opcode::Readv::new(fd, list, count).offset(at).build(),
                (Direction::Write, None) => opcode::Writev::new(fd, list, count).offset(at).build(),
            };
            Some(entry.user_data(slot as u64))
        });
        // SAFETY: the job keeps the file, the list and the memory, and stays in its slot until the
        // completion comes.
        let pushed =
            entry.is_some_and(|entry| unsafe { self.ring.submission().push(&entry) }.is_ok());
        if !pushed {
            return self.take(slot);
        }
        // A disk that has little to do should not wait until a long batch has been prepared.
        let queued = self.ring.submission().len();
        let with_host = self.slots.len() - self.free.len() - queued;
        if is_direct && queued >= VANGUARD.max(with_host) {
            // `exchange` tries again.
            _ = self.ring.submit();
        }
        None
    }

    pub(super) fn is_idle(&self) -> bool {
        self.free.len() == self.slots.len()
    }

    fn needs_call(&mut self) -> bool {
        let submission = self.ring.submission();
        !submission.is_empty() || submission.taskrun()
    }

    fn take(&mut self, slot: usize) -> Option<Job<R>> {
        let job = self.slots.get_mut(slot)?.take()?;
        self.free.push(slot);
        Some(ManuallyDrop::into_inner(job))
    }

    /// Submits what is queued, and returns the jobs whose transfer has ended, each with whether it
    /// moved all its bytes.
    pub(super) fn exchange(&mut self) -> Vec<(Job<R>, bool)> {
        let mut ended = Vec::new();
        loop {
            // The host refuses only while it is short of memory.
            let stuck = self.needs_call() && self.ring.submit().is_err();
            while let Some(entry) = { self.ring.completion().next() } {
                let job = usize::try_from(entry.user_data()).ok().and_then(|slot| self.take(slot));
                ended.extend(job.map(|job| {
                    let moved = usize::try_from(entry.result()).ok();
                    let whole =
                        job.transfer().is_some_and(|transfer| Some(transfer.len()) == moved);
                    (job, whole)
                }));
            }
            if self.ring.submission().is_empty() {
                return ended;
            } else if stuck {
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use super::*;
    use crate::{Image, Operation};

    struct Flush(Image);

    impl Request for Flush {
        fn operation(&mut self) -> (&Image, Operation<'_>) {
            (&self.0, Operation::Flush)
        }
    }

    #[test]
    fn a_ring_refuses_all_but_transfers() {
        let signal = rustix::event::eventfd(0, rustix::event::EventfdFlags::empty()).unwrap();
        let ring = &mut Ring::<Flush>::new(signal.as_fd()).expect("needs io_uring").ring;
        let socket = opcode::Socket::new(libc::AF_UNIX, libc::SOCK_STREAM, 0).build();
        for entry in [opcode::Nop::new().build(), socket] {
            // SAFETY: neither names any memory.
            unsafe { ring.submission().push(&entry) }.unwrap();
            ring.submit_and_wait(1).unwrap();
            assert_eq!(ring.completion().next().unwrap().result(), -libc::EACCES);
        }
        assert!(ring.submitter().unregister_eventfd().is_err());
    }
}
