//! A QMP client. The qapi crate does the talking, so replies must fit QEMU's schema.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixStream;

use qapi::qmp::{Event, RunState, query_status};
use qapi::{Command, Stream};
use serde_json::Value;

use crate::PATIENCE;

/// A negotiated connection.
pub struct Qmp {
    client: qapi::Qmp<Stream<BufReader<UnixStream>, UnixStream>>,
    events: VecDeque<Event>,
}

impl Qmp {
    /// Reads the greeting and negotiates.
    pub fn new(socket: UnixStream) -> Self {
        socket.set_read_timeout(Some(PATIENCE)).expect("a time-out on the QMP socket");
        let reader = BufReader::new(socket.try_clone().expect("a copy of the QMP socket"));
        let mut client = qapi::Qmp::new(Stream::new(reader, socket));
        client.handshake().expect("QMP negotiation");
        Self { client, events: VecDeque::new() }
    }

    /// Runs a command, which must succeed.
    #[track_caller]
    pub fn execute<C: Command>(&mut self, command: C) -> C::Ok {
        let reply = self.client.execute(&command);
        self.events.extend(self.client.events());
        reply.unwrap_or_else(|error| panic!("QMP command {} failed: {error}", C::NAME))
    }

    /// The run state that `query-status` gives.
    #[track_caller]
    pub fn state(&mut self) -> RunState {
        let reply = self.execute(query_status {});
        assert_eq!(reply.running, reply.status == RunState::running);
        reply.status
    }

    /// Waits for the next event, which must be `name`, and returns its data.
    #[track_caller]
    pub fn expect_event(&mut self, name: &str) -> Value {
        let event = self.events.pop_front().unwrap_or_else(|| self.read_event(name));
        let mut event = serde_json::to_value(event).expect("an event is JSON");
        match event["event"].as_str() {
            // QEMU sends these whenever a driver starts or the guest sets its clock.
            Some("NIC_RX_FILTER_CHANGED" | "RTC_CHANGE") => self.expect_event(name),
            found => {
                assert_eq!(found, Some(name), "unexpected event {event}");
                event["data"].take()
            }
        }
    }

    /// Drops the events that have come so far.
    pub fn forget_events(&mut self) {
        self.state();
        self.events.clear();
    }

    #[track_caller]
    fn read_event(&mut self, name: &str) -> Event {
        let mut line = String::new();
        let read = self.client.inner_mut().read_line(&mut line);
        assert!(matches!(read, Ok(1..)), "no {name} event came: {read:?}");
        serde_json::from_str(&line).unwrap_or_else(|error| panic!("bad event {line}: {error}"))
    }
}
