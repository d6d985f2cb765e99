//! A small HTTP server whose replies a test chooses, and an image for it to serve.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::{Arc, Mutex};

use serde_json::json;
use sha2::{Digest, Sha256};

pub(super) struct Request {
    /// The method and the target, such as `GET /v2/`.
    pub(super) line: String,
    headers: BTreeMap<String, String>,
    pub(super) body: String,
    /// The lines of all requests so far, including this one.
    history: Vec<String>,
}

fn count(lines: &[String], part: &str) -> usize {
    lines.iter().filter(|line| line.contains(part)).count()
}

impl Request {
    pub(super) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }

    pub(super) fn count(&self, part: &str) -> usize {
        count(&self.history, part)
    }
}

pub(super) struct Reply {
    status: u16,
    headers: String,
    pub(super) body: Vec<u8>,
    /// How much of the body is sent.
    sent: usize,
    /// Whether the connection then stays open until the client leaves.
    stalls: bool,
}

impl Reply {
    pub(super) fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: String::new(), body: body.into(), sent: usize::MAX, stalls: false }
    }

    pub(super) fn header(self, name: &str, value: &str) -> Self {
        Self { headers: format!("{}{name}: {value}\r\n", self.headers), ..self }
    }

    pub(super) fn close_after(self, sent: usize) -> Self {
        Self { sent, ..self }
    }

    pub(super) fn stall_after(self, sent: usize) -> Self {
        Self { sent, stalls: true, ..self }
    }
}

pub(super) struct Server {
    pub(super) address: SocketAddr,
    history: Arc<Mutex<Vec<String>>>,
}

impl Server {
    pub(super) fn start(handler: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        Self::start_at("127.0.0.1", handler)
    }

    pub(super) fn start_at(
        host: &str,
        handler: impl Fn(&Request) -> Reply + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind((host, 0)).unwrap();
        let server = Self { address: listener.local_addr().unwrap(), history: Arc::default() };
        let shared = Arc::new((handler, Arc::clone(&server.history)));
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let shared = Arc::clone(&shared);
                std::thread::spawn(move || serve(&stream, &shared.0, &shared.1));
            }
        });
        server
    }

    /// Returns how many requests have had `part` in their first line.
    pub(super) fn count(&self, part: &str) -> usize {
        count(&self.history.lock().unwrap(), part)
    }
}

fn serve(
    mut stream: &TcpStream,
    handler: &impl Fn(&Request) -> Reply,
    history: &Mutex<Vec<String>>,
) -> std::io::Result<()> {
    let mut reader = BufReader::new(stream);
    let is_tls_handshake = reader.fill_buf()?.first() == Some(&0x16);
    if is_tls_handshake {
        return stream.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n");
    }
    let mut lines =
        reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let line = lines.next().unwrap_or_default().replace(" HTTP/1.1", "");
    let parse = |line: String| {
        line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.into()))
    };
    let headers = BTreeMap::from_iter(lines.filter_map(parse));
    let mut request = Request { line, headers, body: String::new(), history: Vec::new() };
    let len = request.header("content-length").parse().unwrap_or(0);
    reader.by_ref().take(len).read_to_string(&mut request.body)?;
    request.history = {
        let mut history = history.lock().unwrap();
        history.push(request.line.clone());
        history.clone()
    };

    let Reply { status, headers, body, sent, stalls } = handler(&request);
    let len = body.len();
    write!(
        stream,
        "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {len}\r\n{headers}\r\n"
    )?;
    stream.write_all(&body[..sent.min(len)])?;
    if stalls {
        reader.read_to_end(&mut Vec::new())?;
    }
    Ok(())
}

/// The repository `app`, with one image.
#[derive(Clone)]
pub(super) struct Repository {
    /// The digests of the configuration, of the manifest and of the layers.
    pub(super) id: String,
    pub(super) digest: String,
    pub(super) layers: Vec<String>,
    blobs: BTreeMap<String, Vec<u8>>,
}

impl Repository {
    /// Makes a layer for each of `seeds`, with a file of `size` bytes.
    pub(super) fn new(seeds: &[u8], size: usize) -> Self {
        let mut blobs = BTreeMap::new();
        let mut add = |bytes: Vec<u8>| {
            let digest = format!("sha256:{:x}", Sha256::digest(&bytes));
            let descriptor = json!({"digest": digest, "size": bytes.len()});
            blobs.insert(digest.clone(), bytes);
            (digest, descriptor)
        };
        let directory = tempfile::tempdir().unwrap();
        let (layers, descriptors): (Vec<_>, Vec<_>) = (seeds.iter())
            .map(|seed| {
                std::fs::write(directory.path().join("file"), vec![*seed; size]).unwrap();
                let mut tar = Command::new("tar");
                add(tar
                    .current_dir(&directory)
                    .args(["-c", "--mtime=@0", "file"])
                    .output()
                    .unwrap()
                    .stdout)
            })
            .unzip();
        let run = json!({"Env": ["A=b=c"], "User": "app", "WorkingDir": "", "Entrypoint": ["entry"], "Cmd": ["cmd"]});
        let (id, config) =
            add(json!({"config": run, "rootfs": {"diff_ids": layers}}).to_string().into());
        let (digest, _) = add(json!({"config": config, "layers": descriptors}).to_string().into());
        Self { id, digest, layers, blobs }
    }

    /// Answers as a registry would that does not support ranges.
    pub(super) fn serve_whole(&self, request: &Request) -> Reply {
        let name = request.line.rsplit('/').next().unwrap();
        match self.blobs.get(if name == "latest" { &*self.digest } else { name }) {
            Some(bytes) => Reply::new(200, &bytes[..]),
            None => Reply::new(404, r#"{"errors": [{"message": "manifest\u001b[2J unknown"}]}"#),
        }
    }

    pub(super) fn serve(&self, request: &Request) -> Reply {
        let whole = self.serve_whole(request);
        let Some(range) = request.header("range").strip_prefix("bytes=") else { return whole };
        let bytes = whole.body;
        let start: usize = range.trim_end_matches('-').parse().unwrap();
        let range = format!("bytes {start}-{}/{}", bytes.len() - 1, bytes.len());
        Reply::new(206, &bytes[start..]).header("Content-Range", &range)
    }
}
