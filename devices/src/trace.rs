//! Trace events, which cost one load each while they are off.

use std::fmt;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::SystemTime;

use parking_lot::Mutex;

macro_rules! points {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// A place that can be traced.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum TracePoint {
            $($(#[$doc])* $variant,)*
        }

        impl TracePoint {
            /// Every one.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name in a trace, which is QEMU's where QEMU has the event.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

points! {
    /// A guest reads a port.
    PortRead = "cpu_in",
    /// A guest writes a port.
    PortWrite = "cpu_out",
    /// A guest reads a memory-mapped register.
    MmioRead = "memory_region_ops_read",
    /// A guest writes a memory-mapped register. Queue kicks bypass this.
    MmioWrite = "memory_region_ops_write",
    /// A disk takes a read.
    DiskRead = "virtio_blk_handle_read",
    /// A disk takes a write.
    DiskWrite = "virtio_blk_handle_write",
    /// A disk takes a flush.
    DiskFlush = "virtio_blk_handle_flush",
    /// A disk takes a discard.
    DiskDiscard = "virtio_blk_handle_discard",
    /// A disk answers a request.
    DiskComplete = "virtio_blk_req_complete",
    /// A card gives the guest a frame.
    NetReceive = "virtio_net_receive",
    /// A card takes a frame from the guest.
    NetTransmit = "virtio_net_transmit",
    /// A card drops a frame.
    NetDrop = "virtio_net_drop",
}

#[derive(Default)]
struct Shared {
    enabled: AtomicU32,
    output: Mutex<Option<Box<dyn Write + Send>>>,
}

/// The switches and the output of a VM's trace. Clones share them.
#[derive(Clone, Default)]
pub struct Tracer(Arc<Shared>);

impl Tracer {
    /// Sends lines to `output`, one write each, in place of the `log` facade.
    pub fn set_output(&self, output: impl Write + Send + 'static) {
        *self.0.output.lock() = Some(Box::new(output));
    }

    /// Switches a point on or off.
    pub fn set(&self, point: TracePoint, on: bool) {
        if on {
            self.0.enabled.fetch_or(1 << point as u32, Ordering::Relaxed);
        } else {
            self.0.enabled.fetch_and(!(1 << point as u32), Ordering::Relaxed);
        }
    }

    /// Whether a point is on.
    #[inline]
    pub fn is_on(&self, point: TracePoint) -> bool {
        self.0.enabled.load(Ordering::Relaxed) & 1 << point as u32 != 0
    }

    /// Writes `SECONDS.MICROSECONDS:NAME DETAILS` if `point` is on.
    #[inline]
    #[doc(hidden)]
    pub fn emit(&self, point: TracePoint, details: fmt::Arguments<'_>) {
        if self.is_on(point) {
            self.write(point, details);
        }
    }

    #[cold]
    fn write(&self, point: TracePoint, details: fmt::Arguments<'_>) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let line =
            format!("{}.{:06}:{} {details}\n", now.as_secs(), now.subsec_micros(), point.name());
        match &mut *self.0.output.lock() {
            // A full disk must not stop the guest.
            Some(output) => _ = output.write_all(line.as_bytes()),
            None => log::info!("{}", line.trim_end()),
        }
    }
}

impl fmt::Debug for Tracer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(TracePoint::ALL.iter().filter(|&&point| self.is_on(point))).finish()
    }
}
