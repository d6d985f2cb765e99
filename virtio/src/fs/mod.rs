//! virtio-fs: a directory of the host, shared over FUSE (virtio 1.2, section 5.11).
//!
//! This module is only the transport: it takes messages from the virtqueues and finds them a thread.
//! The protocol and the confined directory are in `quoll-fs`. The device has the high-priority queue
//! and one request queue, and neither a notification queue nor a DAX window.

use std::io;
use std::sync::Arc;

use quoll_base::event_loop::Source;
use quoll_base::snapshot::{SavedState, ensure_same};
use quoll_base::timer::Timer;
use quoll_fs::fuse::{FuseSession, MAX_BLOCKED, Server};
use quoll_fs::{HostDirectory, Limits, ShareError, ShareOptions};
use virtio_bindings::virtio_ids::VIRTIO_ID_FS;

use self::requests::FuseRequests;
use crate::share::{GuestLocks, ShareThreads};
use crate::{DeviceError, DeviceEvent, DeviceInfo, Queue, VirtioDevice};

mod requests;
#[cfg(test)]
mod tests;

/// The size of the field `tag` of `virtio_fs_config`.
const TAG_LEN: usize = 36;
const NUM_REQUEST_QUEUES: u32 = 1;
/// A chain may not be longer than its queue, and the largest request has 260 descriptors.
const QUEUE_SIZE: u16 = 512;
const _: () = assert!(MAX_BLOCKED < QUEUE_SIZE as usize);

/// The index of the dispatcher's timer among the event sources.
const DISPATCH_TIMER: usize = 0;

/// The file system device, for one shared directory.
pub struct VirtioFs {
    tag: String,
    server: Arc<Server>,
    /// The timer on which requests that wait for a lock are tried again.
    retry_timer: Arc<Timer>,
    threads: ShareThreads<FuseRequests>,
}

impl VirtioFs {
    /// Opens the directory. The share stays with that directory, even if it is renamed later.
    pub fn new(options: ShareOptions) -> Result<Self, ShareError> {
        Self::with_limits(options, Limits::of_process())
    }

    fn with_limits(options: ShareOptions, limits: Limits) -> Result<Self, ShareError> {
        if options.tag.len() > TAG_LEN {
            return Err(ShareError::LongFsTag(options.tag.len()));
        }
        if options.tag.contains('\n') {
            return Err(ShareError::LineFeedInTag);
        }
        options.check()?;
        Ok(Self {
            tag: options.tag.clone(),
            server: Arc::new(Server::new(HostDirectory::new(options, limits)?, limits)),
            retry_timer: Arc::new(Timer::new().map_err(ShareError::Timer)?),
            threads: ShareThreads::new("quoll-fs")?,
        })
    }

    /// Returns a handle on the guest's file locks.
    pub fn locks(&self) -> GuestLocks {
        GuestLocks::Fuse(Arc::clone(&self.server))
    }
}

impl VirtioDevice for VirtioFs {
    fn info(&self) -> DeviceInfo {
        let mut config = self.tag.as_bytes().to_vec();
        config.resize(TAG_LEN, 0);
        config.extend(NUM_REQUEST_QUEUES.to_le_bytes());
        DeviceInfo {
            device_type: VIRTIO_ID_FS,
            features: 0,
            queue_sizes: vec![QUEUE_SIZE; 2],
            config: config.into(),
        }
    }

    fn event_sources(&self) -> Vec<Source> {
        vec![self.threads.timer_source(), Source::duplex(&self.retry_timer)]
    }

    fn activate(&mut self, _features: u64) -> Result<(), DeviceError> {
        self.threads.reset();
        Ok(())
    }

    fn handle_event(&mut self, event: DeviceEvent, queues: &[Queue]) -> Result<(), DeviceError> {
        let dispatcher = self.threads.dispatcher(queues, || {
            FuseRequests::new(Arc::clone(&self.server), queues, Arc::clone(&self.retry_timer))
        });
        match event {
            DeviceEvent::Queue(_) => dispatcher.handle_notification(),
            DeviceEvent::Source(DISPATCH_TIMER) => dispatcher.handle_timer(),
            DeviceEvent::Source(_) => dispatcher.protocol.retry_blocked(),
            DeviceEvent::Config => {}
        }
        Ok(())
    }

    fn quiesce(&mut self) {
        if let Some(requests) = self.threads.protocol() {
            requests.postpone_blocked();
        }
    }

    fn reset(&mut self) {
        self.threads.reset();
        self.server.end_session();
    }

    fn sync(&mut self) -> io::Result<()> {
        // The guest's writes have already reached the host's kernel, like those of any program, and
        // its fsync is passed through.
        Ok(())
    }

    fn save(&self) -> Result<SavedState, String> {
        Ok(SavedState::new(1, &(&self.tag, self.server.save())))
    }

    fn check_restore(&self, saved: &SavedState) -> Result<(), String> {
        let (tag, session): (String, FuseSession) = saved.decode(1)?;
        ensure_same("tag", &tag, &self.tag)?;
        self.server.check_restore(&session)
    }

    fn restore(&mut self, saved: &SavedState) {
        if let Ok((_, session)) = saved.decode::<(String, _)>(1) {
            self.server.restore(session);
        }
    }
}
