use std::os::unix::net::UnixStream;

use super::*;

fn refusal(client: UnixStream) -> String {
    let outcome = negotiate(&Socket::new(client.into()), b"", Duration::from_millis(20));
    outcome.map(drop).unwrap_err().to_string()
}

#[test]
fn a_silent_server_is_given_up() {
    let (client, _server) = UnixStream::pair().unwrap();
    assert!(refusal(client).contains("no answer in 20ms"));
}

#[test]
fn so_is_one_that_never_stops_answering() {
    let (client, mut server) = UnixStream::pair().unwrap();
    let answer = |option: u32, kind: u32, data: &[u8]| {
        let numbers = [option, kind].map(U32::new);
        [&wire::ANSWER_MAGIC.to_be_bytes(), numbers.as_bytes(), &wire::counted(data)].concat()
    };
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let mut next = b"NBDMAGICIHAVEOPT\0\x03".to_vec();
            next.extend(answer(option::STRUCTURED_REPLY, answer::UNSUPPORTED, &[]));
            while server.write_all(&next).is_ok() {
                next = answer(option::GO, answer::INFO, &info::NAME.to_be_bytes());
            }
        });
        assert!(refusal(client).contains("no answer in 20ms"));
    });
}
