//! The PC's legacy ports.

mod keyboard;
mod ports;
mod rtc;

pub use keyboard::Keyboard;
pub use ports::{KeyboardReset, PciConfigPorts};
pub use rtc::Rtc;
