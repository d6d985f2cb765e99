use std::io::Write;
use std::os::unix::net::UnixStream;

use super::*;

const PATIENCE: Duration = Duration::from_millis(20);

/// A connection whose server has sent `early`, and does no more.
fn connect(early: &[u8]) -> (Connection, UnixStream) {
    let (client, mut server) = UnixStream::pair().unwrap();
    server.write_all(early).unwrap();
    (Connection::new(Socket::new(client.into()), Dialect::default(), PATIENCE).unwrap(), server)
}

/// The head of a good reply to the first request.
fn reply() -> Vec<u8> {
    [&wire::SIMPLE_MAGIC.to_be_bytes()[..], &[0; 4], &1_u64.to_be_bytes()].concat()
}

#[track_caller]
fn assert_given_up(outcome: io::Result<()>) {
    let error = outcome.unwrap_err().to_string();
    assert!(error.contains("the server fell silent"), "{error}");
}

#[test]
fn silence_at_any_point_of_a_reply_ends_the_connection() {
    let whole = [reply(), vec![7; 512]].concat();
    for len in [0, 9, 16, 300] {
        let (connection, _server) = connect(&whole[..len]);
        assert_given_up(connection.read((&mut [0; 512][..]).into(), 0..512));
        assert_given_up(connection.check());
    }
}

#[test]
fn so_does_a_server_that_takes_no_more_of_a_write_even_if_it_has_confirmed_it() {
    let ((connection, _server), bytes) = (connect(&reply()), vec![0; 16 << 20]);
    assert_given_up(connection.write(&(&*bytes).into(), 0..16 << 20));
}

#[test]
fn every_caller_learns_of_the_silence() {
    let (connection, _server) = connect(&[]);
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| assert_given_up(connection.order(command::FLUSH, 0, 0..0)));
        }
    });
}

#[test]
fn a_server_that_owes_nothing_may_be_silent() {
    let (connection, mut server) = connect(&[]);
    std::thread::sleep(2 * PATIENCE);
    server.write_all(&reply()).unwrap();
    connection.order(command::FLUSH, 0, 0..0).unwrap();
}

#[test]
fn a_server_that_drips_is_as_good_as_silent() {
    let (connection, mut server) = connect(&reply());
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while server.write_all(&[7]).is_ok() {
                std::thread::sleep(PATIENCE / 10);
            }
        });
        assert_given_up(connection.read((&mut [0; 4096][..]).into(), 0..4096));
    });
}

#[test]
fn so_is_one_that_sips_a_write() {
    let ((connection, mut server), bytes) = (connect(&reply()), vec![0; 32 << 20]);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while io::Read::read(&mut server, &mut [0; 64 << 10]).is_ok_and(|len| len > 0) {
                std::thread::sleep(PATIENCE / 10);
            }
        });
        assert_given_up(connection.write(&(&*bytes).into(), 0..32 << 20));
    });
}
