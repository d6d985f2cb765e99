//! Clients that send anything, and then see that the monitor still answers.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

pub(crate) struct Qmp(BufReader<UnixStream>);

impl Qmp {
    pub(crate) fn connect() -> Self {
        let mut this = Self(BufReader::new(UnixStream::connect("qmp.sock").unwrap()));
        assert_eq!(this.ask("qmp_capabilities", json!({})), json!({}));
        this
    }

    /// The replies to `bytes`, each of which must be JSON.
    pub(crate) fn send(&mut self, bytes: &[u8]) -> Vec<Value> {
        // Its first byte ends whatever is unfinished, and gets an error of its own.
        let end = b"\xff{\"execute\": \"query-version\", \"id\": \"the end\"}";
        self.0.get_mut().write_all(&[bytes, end].concat()).unwrap();
        let mut lines = self.0.by_ref().lines();
        let next =
            || serde_json::from_str::<Value>(&lines.next().expect("it hung up").unwrap()).unwrap();
        let messages = std::iter::repeat_with(next).take_while(|it| it["id"] != "the end");
        messages.filter(|it| it.get("return").or(it.get("error")).is_some()).collect()
    }

    /// What the command returns, or its error.
    pub(crate) fn ask(&mut self, command: &str, arguments: Value) -> Value {
        let request = json!({"execute": command, "arguments": arguments}).to_string();
        let reply = self.send(request.as_bytes()).swap_remove(0);
        reply.get("return").unwrap_or(&reply["error"]["desc"]).clone()
    }

    pub(crate) fn human(&mut self, line: &str) -> String {
        self.ask("human-monitor-command", json!({"command-line": line})).as_str().unwrap().into()
    }
}

pub(crate) struct Human(BufReader<UnixStream>);

impl Human {
    pub(crate) fn connect() -> Self {
        Self(BufReader::new(UnixStream::connect("human.sock").unwrap()))
    }

    /// Types `keys`, enters the line, and returns all that is shown.
    pub(crate) fn send(&mut self, keys: &[u8]) -> String {
        let mut stream = self.0.get_ref().try_clone().unwrap();
        // The echo can be far more than a socket holds.
        std::thread::scope(|scope| {
            scope.spawn(move || {
                stream.write_all(&[keys, b"\rp/u 123456*654321\r"].concat()).unwrap()
            });
            let mut lines = self.0.by_ref().lines();
            let next = || lines.next().expect("it hung up").unwrap();
            std::iter::repeat_with(next).take_while(|line| line != "80779853376").collect()
        })
    }
}

pub(crate) fn packet(body: &[u8]) -> Vec<u8> {
    let sum = body.iter().fold(0_u8, |sum, byte| sum.wrapping_add(*byte));
    [b"$", body, format!("#{sum:02x}").as_bytes()].concat()
}

/// Sends `bytes` to the gdb stub, and returns what it says until it hangs up.
pub(crate) fn debug(bytes: &[u8]) -> Vec<u8> {
    let (stream, mut said) = (UnixStream::connect("gdb.sock").unwrap(), Vec::new());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            _ = (&stream).write_all(bytes);
            _ = stream.shutdown(Shutdown::Write);
        });
        _ = (&stream).read_to_end(&mut said);
    });
    said
}
