//! What each instruction does. One that no table here names is undefined.
//!
//! A handler does all that can fault before it changes anything but the stack pointer.

mod arithmetic;
mod bits;
mod decimal;
mod flow;
mod fpu;
mod moves;
mod strings;
mod vector;
mod x87;

use iced_x86::Instruction;

pub use self::fpu::Fpu;
use crate::decode::Handler;

pub(crate) fn handler(instruction: &Instruction) -> Option<Handler> {
    // Where two share a name, the special forms come first.
    let tables = [
        crate::system::handler,
        strings::handler,
        moves::handler,
        flow::handler,
        arithmetic::handler,
        bits::handler,
        vector::handler,
        x87::handler,
        decimal::handler,
    ];
    tables.into_iter().find_map(|table| table(instruction))
}
