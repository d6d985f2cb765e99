//! One client's connection, from the greeting to its end.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use quoll_vmm::{Connection, Events, VmHandle};
use serde_json::{Value, json};

use super::commands::{self, NEGOTIATE};
use super::error::{Class, QmpError};
use super::events;
use super::output::Output;
use super::request::Request;
use super::splitter::Splitter;
use crate::poll::{Latch, readable, wait, writable};

/// A client that leaves this much unread is not listened to until it catches up.
const BACKLOG: usize = 256 << 10;
/// How long the last replies and events may wait for their reader when the server closes.
const PATIENCE: Duration = Duration::from_millis(500);

pub(super) struct Client {
    vm: VmHandle,
    connection: Connection,
    splitter: Splitter,
    output: Output,
    /// `None` until capabilities are negotiated.
    events: Option<Events>,
}

impl Client {
    pub(super) fn new(vm: VmHandle, connection: Connection) -> Self {
        Self {
            vm,
            connection,
            splitter: Splitter::default(),
            output: Output::default(),
            events: None,
        }
    }

    pub(super) fn serve(mut self, closing: &Latch) {
        self.output.line(&[("QMP", json!({"version": commands::version(), "capabilities": []}))]);
        let (mut buffer, mut give_up) = ([0; 4096], None::<Instant>);
        loop {
            let has_room = self.output.len() < BACKLOG;
            let input = self.connection.input().filter(|_| give_up.is_none());
            let output = self.connection.output().filter(|_| self.output.len() > 0);
            if input.is_none() && output.is_none() {
                return;
            }
            let events = self.events.as_ref().filter(|events| has_room && !events.is_finished());
            let ready = wait(
                &[
                    closing.interest().filter(|_| give_up.is_none()),
                    writable(output),
                    readable(input.filter(|_| has_room)),
                    readable(events.map(AsFd::as_fd)),
                ],
                give_up.map(|time| time.saturating_duration_since(Instant::now())),
            );
            if !ready.contains(&true) {
                return;
            }
            if ready[0] {
                give_up = Some(Instant::now() + PATIENCE);
            }
            if ready[1] {
                self.output.send(&mut self.connection);
            }
            self.collect_events();
            if ready[2] {
                let count = self.connection.read(&mut buffer);
                for &byte in &buffer[..count] {
                    self.splitter.push(byte);
                    while let Some(message) = self.splitter.next_message() {
                        self.answer(message);
                    }
                }
            }
            if self.connection.output().is_none() {
                // Commands that were sent before the client left still count.
                self.output = Output::default();
            }
        }
    }

    fn collect_events(&mut self) {
        while self.output.len() < BACKLOG
            && let Some(event) = self.events.as_mut().and_then(|e| e.next_within(Duration::ZERO))
        {
            events::write(&mut self.output, &event);
        }
    }

    fn answer(&mut self, message: Result<Value, QmpError>) {
        let id = message.as_ref().ok().and_then(|message| message.get("id")).cloned();
        let result = message.and_then(Request::parse).and_then(|request| self.execute(request));
        // As in QEMU, a command's events come before its reply.
        self.collect_events();
        let id = id.map(|id| ("id", id));
        let members: Vec<_> = match result {
            Ok(value) => [("return", value)].into_iter().chain(id).collect(),
            Err(error) => id.into_iter().chain([("error", json!(error))]).collect(),
        };
        self.output.line(&members);
    }

    fn execute(&mut self, request: Request) -> Result<Value, QmpError> {
        let out_of_turn = |why| Err(Class::CommandNotFound.error(why));
        match (request.command == NEGOTIATE, self.events.is_some()) {
            (true, true) => {
                out_of_turn("Capabilities negotiation is already complete, command ignored")
            }
            (false, false) => {
                out_of_turn("Expecting capabilities negotiation with 'qmp_capabilities'")
            }
            (true, false) => {
                let reply = commands::execute(&self.vm, request)?;
                self.events = Some(self.vm.events()?);
                Ok(reply)
            }
            (false, true) => commands::execute(&self.vm, request),
        }
    }
}
