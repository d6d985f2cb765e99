//! Tests of the relay against an agent that breaks the protocol.

use std::io::{Read, Write};

use super::*;

#[test]
fn an_agent_that_exceeds_its_credit_is_disconnected() {
    let (connection, mut agent) = UnixStream::pair().unwrap();
    let RelayEnds { sockets, status, .. } = start(connection, [STDIO_PIPE; 3]).unwrap();
    let message = [&encode(MESSAGE_DATA, CHANNEL_STDOUT, 4096)[..], &[7; 4096]].concat();
    // Nobody reads stdout, so the host's buffers fill up.
    let accepted = (0..10_000).take_while(|_| agent.write_all(&message).is_ok()).count();
    assert!(accepted < 1000 && status.recv().is_err(), "{accepted}");
    let mut stderr = Vec::new();
    assert_eq!(sockets[2].as_ref().unwrap().read_to_end(&mut stderr).unwrap(), 0);
}

mod fuzz {
    use quoll_fuzz::{filler, mostly, one_in, pick};

    use super::*;

    /// Whatever the agent sends, the relay must not panic, and must end all streams when it leaves.
    #[test]
    fn agent_messages() {
        quoll_fuzz::run(200, |rng| {
            let (connection, mut agent) = UnixStream::pair().unwrap();
            let modes = std::array::from_fn(|_| pick(rng, &[STDIO_NULL, STDIO_PIPE, STDIO_PTY]));
            let RelayEnds { mut sockets, status, .. } = start(connection, modes).unwrap();
            for _ in 0..rng.usize(..40) {
                let kind = rng.u16(..=MESSAGE_EXIT);
                let data = if kind == MESSAGE_DATA { filler(rng, 70_000) } else { Vec::new() };
                let value = mostly(rng, 8, u32::try_from(data.len()).unwrap());
                let message = Message { kind, channel: rng.u16(..=CHANNEL_SCREEN + 1), value };
                _ = agent.write_all(&[&message.to_bytes()[..], &data].concat());
                let socket = &mut sockets[rng.usize(..4)];
                if one_in(rng, 10) {
                    *socket = None;
                } else if let Some(socket) = socket {
                    _ = send(socket, &filler(rng, 70_000));
                }
            }
            drop(agent);
            for mut socket in sockets.into_iter().flatten() {
                _ = socket.read_to_end(&mut Vec::new());
            }
            assert!(status.iter().count() <= 1);
        });
    }
}
