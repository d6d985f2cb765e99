//! The PC's legacy ports.

mod ports;
mod rtc;

pub use ports::{KeyboardReset, PciConfigPorts};
pub use rtc::Rtc;
