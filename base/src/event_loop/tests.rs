//! Tests of sources that come and go, of level-triggered watches, and of a handler's steps.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{Sender, channel};

use super::*;

const TOKEN: u32 = 7;

struct Report(Sender<u32>);

impl Handler for Report {
    fn ready(&mut self, token: u32) {
        _ = self.0.send(token);
    }
}

fn dispatcher(set: &SourceSet) -> (Dispatcher<Report>, Receiver<u32>) {
    let (sender, calls) = channel();
    (Dispatcher::new([(Source::Set(set.clone()), TOKEN)], Report(sender)).unwrap(), calls)
}

/// Adds a socket that has input to the set, and returns its peer.
fn add_readable(set: &SourceSet, token: u64) -> (Watch, UnixStream) {
    let (socket, mut peer) = UnixStream::pair().unwrap();
    peer.write_all(b"x").unwrap();
    (set.watch(&Arc::new(socket), token, EventSet::IN), peer)
}

fn ready_tokens(set: &SourceSet) -> Vec<u64> {
    let mut tokens = Vec::new();
    set.take_ready(|token, _| tokens.push(token));
    tokens.sort_unstable();
    tokens
}

#[test]
fn the_events_of_one_round_make_one_call() {
    let set = SourceSet::default();
    let _before = add_readable(&set, 1);
    let (mut dispatcher, calls) = dispatcher(&set);
    let _after = add_readable(&set, 2);
    dispatcher.dispatch().unwrap();
    dispatcher.dispatch().unwrap();
    assert_eq!(Vec::from_iter(calls.try_iter()), [TOKEN]);
    assert_eq!(ready_tokens(&set), [1, 2]);
    assert!(ready_tokens(&set).is_empty());
}

#[test]
fn a_member_that_has_left_has_no_events_even_if_a_copy_is_open() {
    let set = SourceSet::default();
    let (mut dispatcher, calls) = dispatcher(&set);
    let (socket, mut peer) = UnixStream::pair().unwrap();
    let _copy = socket.try_clone().unwrap();
    let watch = set.watch(&Arc::new(socket), 1, EventSet::IN | EventSet::OUT);
    dispatcher.dispatch().unwrap();
    assert_eq!(calls.try_iter().count(), 1);
    drop(watch);
    peer.write_all(b"x").unwrap();
    dispatcher.dispatch().unwrap();
    assert_eq!(calls.try_iter().count(), 0);
    assert!(ready_tokens(&set).is_empty());
}

#[test]
fn a_set_serves_one_loop_after_another() {
    let set = SourceSet::default();
    let _member = add_readable(&set, 1);
    for _ in 0..2 {
        let (mut dispatcher, _calls) = dispatcher(&set);
        assert!(Dispatcher::new([(Source::Set(set.clone()), 0)], Report(channel().0)).is_err());
        dispatcher.dispatch().unwrap();
        assert_eq!(ready_tokens(&set), [1]);
    }
}

#[test]
fn another_thread_can_change_the_set_of_a_waiting_loop() {
    let set = SourceSet::default();
    let (sender, calls) = channel();
    let sources = [(Source::Set(set.clone()), TOKEN)];
    let _event_loop = EventLoop::spawn("test", Role::Device, sources, Report(sender)).unwrap();
    set.notify();
    assert_eq!(calls.recv(), Ok(TOKEN));
    let (watch, mut peer) = add_readable(&set, 1);
    assert_eq!(calls.recv(), Ok(TOKEN));
    drop(watch);
    set.wait_until_released();
    // A socket that is closed with unread input resets its peer.
    peer.set_nonblocking(true).unwrap();
    assert_eq!(peer.read(&mut [0]).unwrap_err().kind(), io::ErrorKind::ConnectionReset);
}

/// Runs one round, and returns whether the watch is ready in it.
fn is_ready_in_round(dispatcher: &mut Dispatcher<Report>, watch: &mut LevelWatch) -> bool {
    dispatcher.dispatch().unwrap();
    watch.take_ready().unwrap()
}

#[test]
fn a_level_watch_is_ready_until_its_input_is_read() {
    let set = SourceSet::default();
    let (mut dispatcher, _calls) = dispatcher(&set);
    let (socket, mut peer) = UnixStream::pair().unwrap();
    let socket = Arc::new(socket);
    let mut input = LevelWatch::new(&set, EventSet::IN);
    let mut output = LevelWatch::new(&set, EventSet::OUT);
    input.set(Some(&socket));
    output.set(Some(&Arc::new(socket.try_clone().unwrap())));
    assert!(!is_ready_in_round(&mut dispatcher, &mut input));
    assert!(output.take_ready().unwrap());
    peer.write_all(b"xy").unwrap();
    for _ in 0..2 {
        assert!(is_ready_in_round(&mut dispatcher, &mut input));
        (&*socket).read_exact(&mut [0]).unwrap();
    }
    assert!(!is_ready_in_round(&mut dispatcher, &mut input));
}

#[test]
fn a_withdrawn_descriptor_is_silent_even_after_a_hang_up() {
    let set = SourceSet::default();
    let (mut dispatcher, calls) = dispatcher(&set);
    let hung_up = Arc::new(UnixStream::pair().unwrap().0);
    let (quiet, _peer) = UnixStream::pair().unwrap();
    let mut watch = LevelWatch::new(&set, EventSet::IN);
    for replacement in [None, Some(Arc::new(quiet))] {
        watch.set(Some(&hung_up));
        dispatcher.dispatch().unwrap();
        watch.set(replacement.as_ref());
        assert!(!is_ready_in_round(&mut dispatcher, &mut watch));
        assert_eq!(calls.try_iter().count(), 1);
    }
}

#[test]
fn a_file_that_cannot_be_polled_is_always_ready() {
    let set = SourceSet::default();
    let (mut dispatcher, calls) = dispatcher(&set);
    let null = Arc::new(File::open("/dev/null").unwrap());
    let mut level = LevelWatch::new(&set, EventSet::IN);
    level.set(Some(&null));
    for _ in 0..3 {
        assert!(is_ready_in_round(&mut dispatcher, &mut level));
    }
    level.set(None::<&Arc<File>>);
    dispatcher.dispatch().unwrap();
    assert_eq!(calls.try_iter().count(), 3);

    let edge = set.watch(&null, 1, EventSet::IN);
    for _ in 0..2 {
        dispatcher.dispatch().unwrap();
        assert_eq!(ready_tokens(&set), [1]);
        dispatcher.dispatch().unwrap();
        assert!(ready_tokens(&set).is_empty());
        edge.rearm();
    }
}

#[test]
fn the_handler_learns_that_epoll_has_refused_a_member() {
    let set = SourceSet::default();
    let (mut dispatcher, calls) = dispatcher(&set);
    let path = File::options().read(true).custom_flags(libc::O_PATH).open("/").unwrap();
    let path = Arc::new(path);
    let edge = set.watch(&path, 1, EventSet::IN);
    dispatcher.dispatch().unwrap();
    let mut events = Vec::new();
    set.take_ready(|token, ready| events.push((token, ready)));
    assert_eq!(events, [(1, EventSet::ERROR | EventSet::HANG_UP)]);
    drop(edge);

    let mut level = LevelWatch::new(&set, EventSet::IN);
    for _ in 0..2 {
        level.set(Some(&path));
        dispatcher.dispatch().unwrap();
        assert_eq!(level.take_ready().unwrap_err().raw_os_error(), Some(libc::EBADF));
        assert!(!is_ready_in_round(&mut dispatcher, &mut level));
    }
    assert_eq!(calls.try_iter().count(), 3);
}

/// A handler that has no sources, and whose steps come from a function.
struct Steps<F>(F);

impl<F: FnMut(bool) -> Step + Send + 'static> Handler for Steps<F> {
    fn ready(&mut self, _: u32) {}

    fn before_wait(&mut self, is_stopping: bool) -> Step {
        self.0(is_stopping)
    }
}

/// Starts a loop that takes these steps and then waits. It reports the time before each step.
fn take_steps(steps: Vec<Step>) -> (EventLoop, Receiver<Instant>) {
    let (sender, times) = channel();
    let mut steps = steps.into_iter();
    let handler = Steps(move |is_stopping| {
        _ = sender.send(Instant::now());
        if is_stopping { Step::Finish } else { steps.next().unwrap_or(Step::Wait) }
    });
    (EventLoop::spawn("test", Role::Device, [], handler).unwrap(), times)
}

#[test]
fn a_wait_ends_at_its_deadline_and_a_handler_can_end_its_loop() {
    let start = Instant::now();
    let [first, second] = [20, 40].map(|ms| start + Duration::from_millis(ms));
    let mut steps = Vec::from([first, second, start].map(Step::WaitUntil));
    steps.extend([Step::Poll, Step::Finish]);
    let (_event_loop, times) = take_steps(steps);
    let times = Vec::from_iter(times);
    assert_eq!(times.len(), 5);
    assert!(times[1] >= first && times[2] >= second);
}

#[test]
fn a_deadline_that_no_longer_holds_causes_no_wake_up() {
    let deadline = Instant::now() + Duration::from_millis(300);
    let (event_loop, times) = take_steps(vec![Step::WaitUntil(deadline)]);
    times.recv().unwrap();
    event_loop.wake();
    // On a busy host the deadline may pass first, and then the wake is a round of its own.
    if times.recv().unwrap() + Duration::from_millis(100) < deadline {
        assert_eq!(times.recv_timeout(Duration::from_millis(500)), Err(RecvTimeoutError::Timeout));
    }
}

#[test]
fn dropping_a_loop_waits_until_its_handler_has_finished() {
    let (sender, rounds) = channel();
    let mut left = 3;
    let handler = Steps(move |is_stopping: bool| {
        if !is_stopping {
            return Step::Wait;
        }
        left -= 1;
        _ = sender.send(left);
        if left == 0 { Step::Finish } else { Step::Poll }
    });
    drop(EventLoop::spawn("test", Role::Device, [], handler).unwrap());
    assert_eq!(Vec::from_iter(rounds.try_iter()), [2, 1, 0]);
}
