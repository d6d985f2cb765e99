use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{LocalModes, tcgetattr};

use super::port::OUTPUT_LIMIT;
use super::*;

fn pump(chardev: Chardev) -> (Port, Pump, Receiver<()>) {
    let (port, (sender, changes)) = (Port::new().unwrap(), channel());
    let pump = Pump::spawn(chardev, port.clone(), move || _ = sender.send(())).unwrap();
    (port, pump, changes)
}

fn read_input(port: &Port, changes: &Receiver<()>, len: usize) -> Vec<u8> {
    let (mut data, mut done) = (vec![0; len], 0);
    while done < len {
        done += port.read(&mut data[done..]);
        if done < len {
            changes.recv_timeout(Duration::from_secs(60)).unwrap();
        }
    }
    data
}

fn pattern(len: usize) -> Vec<u8> {
    (0..=250).cycle().take(len).collect()
}

#[test]
fn a_late_client_gets_the_newest_output_and_the_guest_never_waits() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("console");
    let (port, pump, _) = pump(Chardev::listen(&SocketAddress::Unix(path.clone())).unwrap());
    let output = pattern(3 * OUTPUT_LIMIT + 17);
    output.chunks(1000).for_each(|chunk| port.write(chunk));
    assert!(!port.is_congested());
    let mut seen = vec![0; OUTPUT_LIMIT];
    UnixStream::connect(&path).unwrap().read_exact(&mut seen).unwrap();
    assert!(seen == output[output.len() - OUTPUT_LIMIT..]);
    drop(pump);
    assert!(!path.exists());
}

#[test]
fn clients_take_turns_and_the_input_of_one_that_left_is_kept() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("console");
    let (port, _pump, changes) = pump(Chardev::listen(&SocketAddress::Unix(path.clone())).unwrap());
    UnixStream::connect(&path).unwrap().write_all(&pattern(5000)).unwrap();
    port.write(b"for the next");
    let mut seen = [0; 12];
    UnixStream::connect(&path).unwrap().read_exact(&mut seen).unwrap();
    assert_eq!(&seen, b"for the next");
    assert_eq!(read_input(&port, &changes, 5000), pattern(5000));
}

#[test]
fn input_from_a_file_comes_in_bounded_bursts_and_its_end_is_noticed_once() {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(&pattern(100_000)).unwrap();
    let null = File::options().write(true).open("/dev/null").unwrap();
    let (port, pump, changes) = pump(Chardev::pair(file.reopen().unwrap(), null));
    // One change for the opening, and one for each burst, the first of them here.
    assert_eq!(changes.iter().take(2).count(), 2);
    assert_eq!(port.0.buffers.lock().input.len(), 1024);
    assert!(read_input(&port, &changes, 100_000) == pattern(100_000));
    port.write(b"x");
    pump.flush(&|| false);
    drop(pump);
    assert_eq!(changes.iter().count(), 1);
}

#[test]
fn flush_waits_for_a_slow_pipe_and_a_closed_one_frees_the_guest() {
    let (mut reader, writer) = io::pipe().unwrap();
    let (port, pump, _) = pump(Chardev::pair(File::open("/dev/null").unwrap(), writer));
    port.write(&pattern(500_000));
    assert!(port.is_congested());
    let reading = std::thread::spawn(move || {
        let mut seen = vec![0; 500_000];
        reader.read_exact(&mut seen).unwrap();
        seen
    });
    pump.flush(&|| false);
    assert!(reading.join().unwrap() == pattern(500_000));
    port.write(&pattern(500_000));
    pump.flush(&|| false);
    assert!(!port.is_congested());
}

#[test]
fn a_pipe_that_nobody_reads_does_not_hold_up_the_end() {
    let (mut reader, writer) = io::pipe().unwrap();
    let (port, pump, _) = pump(Chardev::pair(File::open("/dev/null").unwrap(), writer));
    port.write(&pattern(500_000));
    pump.flush(&|| true);
    drop(pump);
    let mut seen = Vec::new();
    reader.read_to_end(&mut seen).unwrap();
    assert!(!seen.is_empty() && pattern(500_000).starts_with(&seen));
}

#[test]
fn a_stale_socket_is_replaced_but_a_file_is_not() {
    let dir = tempfile::tempdir().unwrap();
    let (socket, file) = (dir.path().join("socket"), dir.path().join("file"));
    drop(std::os::unix::net::UnixListener::bind(&socket).unwrap());
    let _listening = Chardev::listen(&SocketAddress::Unix(socket.clone())).unwrap();
    UnixStream::connect(socket).unwrap();
    std::fs::write(&file, "precious").unwrap();
    let error = Chardev::listen(&SocketAddress::Unix(file.clone())).unwrap_err();
    assert!(error.to_string().contains("no socket"), "{error}");
    assert_eq!(std::fs::read(file).unwrap(), b"precious");
}

#[test]
fn a_server_that_takes_no_client_does_not_hold_up_one_that_reconnects() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("socket");
    let server = std::os::unix::net::UnixListener::bind(&path).unwrap();
    rustix::net::listen(&server, 0).unwrap();
    let _waiting = UnixStream::connect(&path).unwrap();
    let chardev = Chardev::reconnect(&SocketAddress::Unix(path), Duration::from_millis(1)).unwrap();
    assert!(!chardev.is_connected());
    let (port, _pump, _) = pump(chardev);
    port.write(b"x");
    server.accept().unwrap();
    server.accept().unwrap().0.read_exact(&mut [0]).unwrap();
}

#[test]
fn a_terminal_is_put_back() {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY;
    let master = openpt(flags).unwrap();
    unlockpt(&master).unwrap();
    let terminal = ioctl_tiocgptpeer(&master, flags).unwrap();
    let modes = || tcgetattr(&terminal).unwrap().local_modes;
    let before = modes();
    let raw = terminal::RawMode::enter(terminal.as_fd(), true).unwrap();
    assert_eq!(
        modes() & (LocalModes::ICANON | LocalModes::ECHO | LocalModes::ISIG),
        LocalModes::ISIG
    );
    drop(raw);
    assert_eq!(modes(), before);
}

#[test]
fn a_break_keeps_its_place_among_the_keys() {
    let (ours, mut keys) = UnixStream::pair().unwrap();
    let chardev = Chardev::pair(ours.try_clone().unwrap(), ours);
    let (port, _pump, changes) = pump(chardev.clone());
    for _ in 0..500 {
        keys.write_all(b"a").unwrap();
        chardev.send_break();
        keys.write_all(b"h").unwrap();
        let mut seen = Vec::new();
        while seen.len() < 3 {
            let mut key = [b'!'];
            match port.take_break() || port.read(&mut key) == 1 {
                true => seen.extend(key),
                false => changes.recv_timeout(Duration::from_secs(60)).unwrap(),
            }
        }
        assert_eq!(seen, b"a!h");
    }
}

#[test]
fn a_socket_may_have_the_longest_path() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("s".repeat(107 - folder.path().as_os_str().len()));
    let listener = socket::Listener::bind(&SocketAddress::Unix(path)).unwrap();
    let name = rustix::net::getsockname(&listener).unwrap();
    assert_eq!(socket::address_of(name), Some(SocketAddress::Unix("".into())));
}

#[test]
fn an_urgent_byte_does_not_make_a_read_wait() {
    for is_client in [true, false] {
        let (ours, theirs) = UnixStream::pair().unwrap();
        let chardev = match is_client {
            true => Chardev::socket(ours).unwrap(),
            false => Chardev::pair(ours, tempfile::tempfile().unwrap()),
        };
        let mut connection = chardev.accept().unwrap().unwrap();
        // A kernel without urgent bytes on Unix sockets has nothing to read either.
        _ = rustix::net::send(&theirs, b"!", rustix::net::SendFlags::OOB);
        assert_eq!((connection.read(&mut [0; 9]), connection.has_ended), (0, false));
    }
}
