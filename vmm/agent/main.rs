//! The guest's first process. It loads the modules, and then does as the host says.

#![no_std]
#![no_main]

mod protocol;
mod session;
mod system;

use core::ffi::CStr;

use protocol::{CALL, LONGEST_REQUEST, NO_VSOCK, PORT, RUN};
use system::*;

const SIGCHLD: Word = 17;
const IGNORE: Word = 1;

static mut REQUEST: [Word; LONGEST_REQUEST / 8] = [0; _];

/// They are named `00`, `01` and so on. One that does not fit this machine may fail.
fn load_modules() {
    for number in 0..100 {
        let name = [b'0' + number / 10, b'0' + number % 10, 0];
        let Ok(name) = CStr::from_bytes_with_nul(&name) else { return };
        let file = open(name, 0);
        if file < 0 {
            return;
        }
        load_module(file, c"");
        close(file);
        remove(name);
    }
}

/// Reads a request, and returns its kind, its words, and its pointers as addresses.
fn read_request(link: Word, buffer: &mut [Word]) -> Option<(Word, &[Word], &[Word])> {
    let (base, len) = (address(&raw mut *buffer), usize::try_from(receive(link)?).ok()?);
    // SAFETY: any bytes are words, and all words are bytes.
    read_all(link, unsafe { buffer.align_to_mut::<u8>() }.1.get_mut(..len)?)?;
    let ([kind, words, pointers], rest) = buffer.split_first_chunk_mut()?;
    let (words, rest) = rest.split_at_mut_checked(words.cast_unsigned())?;
    let pointers = rest.get_mut(..pointers.cast_unsigned())?;
    pointers.iter_mut().filter(|it| **it != 0).for_each(|it| *it += base);
    Some((*kind, words, pointers))
}

fn converse(listener: Word, link: Word, buffer: &mut [Word]) -> Option<()> {
    loop {
        match read_request(link, buffer)? {
            (CALL, [number, values @ ..], pointers) => {
                let arguments: [Word; 6] = core::array::from_fn(|at| values[at] + pointers[at]);
                // SAFETY: the host has laid out all that the call points to.
                send(link, unsafe { call(*number, arguments) })?;
            }
            (RUN, &[input, output, errors, size], pointers) => {
                spawn(|| {
                    close(listener);
                    set_handler(SIGCHLD, &[0; 4]);
                    session::run(link, [input, output, errors], size, pointers);
                });
                return None;
            }
            _ => return None,
        }
    }
}

extern "C" fn main() -> ! {
    load_modules();
    // So orphans leave no zombie.
    set_handler(SIGCHLD, &[IGNORE, 0, 0, 0]);
    let Some((listener, _)) = serve(PORT) else {
        write(2, NO_VSOCK.as_bytes());
        exit(1)
    };
    let buffer = &raw mut REQUEST;
    loop {
        let link = accept(listener);
        // SAFETY: a process has one thread, and this is the only use.
        converse(listener, link, unsafe { &mut *buffer });
        close(link);
    }
}
