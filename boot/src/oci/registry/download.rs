//! Downloads layers into the cache, several at a time, and resumes interrupted downloads.
//!
//! See "Pulling blobs" in the OCI distribution specification, and RFC 9110, section 14, for ranges.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use parking_lot::Mutex;
use quoll_base::error::io_context;

use super::http::{Failure, header};
use super::{Registry, with_retries};
use crate::error_message;
use crate::oci::cache::Cache;
use crate::oci::manifest::Descriptor;
use crate::oci::progress::{Meter, Stage};
use crate::oci::{Options, limits};

/// How many layers are downloaded at once, which is Docker's default too.
const CONCURRENCY: usize = 3;
/// An attempt that has added this much does not count as a failure when it is interrupted.
const MIN_HEADWAY: u64 = 1 << 20;

/// The download of one layer.
struct Download<'a> {
    registry: &'a Registry,
    layer: &'a Descriptor,
    meter: &'a Meter<'a>,
    /// Set when the download of another layer has failed.
    is_cancelled: &'a AtomicBool,
    /// The bytes that have been added to `meter`.
    reported: u64,
}

impl Registry {
    /// Downloads those of `layers` that the cache lacks.
    pub(in crate::oci) fn download_layers(
        &self,
        layers: &[Descriptor],
        cache: &Cache,
        options: Options<'_>,
    ) -> io::Result<()> {
        let missing = layers.iter().filter(|layer| !cache.has_blob(&layer.digest));
        let missing = BTreeMap::from_iter(missing.map(|layer| (&layer.digest, layer)));
        if missing.is_empty() {
            return Ok(());
        }
        let total = missing.values().fold(0, |sum, layer| layer.size.saturating_add(sum));
        let max_size = limits::Limits::new(total, options.max_size).size;
        if total > max_size {
            return Err(limits::too_large(max_size));
        }
        let meter = &Meter::start(options.progress, Stage::Downloading, total);
        let is_cancelled = &AtomicBool::new(false);
        let first_error = Mutex::new(None);
        let queue = Mutex::new(missing.values());
        let work = || {
            while !is_cancelled.load(Ordering::Relaxed) {
                let Some(layer) = queue.lock().next() else { break };
                let mut download =
                    Download { registry: self, layer, meter, is_cancelled, reported: 0 };
                match cache.insert_blob(&layer.digest, |file| download.run(file)) {
                    // Another process may have done the work.
                    Ok(()) => download.report(layer.size),
                    Err(error) => {
                        let what = format!("cannot download layer {:.12}", layer.digest.hex());
                        first_error.lock().get_or_insert(io_context(what, error));
                        is_cancelled.store(true, Ordering::Relaxed);
                    }
                }
            }
        };
        thread::scope(|scope| {
            for _ in 1..CONCURRENCY.min(missing.len()) {
                // Without more threads, this one does all the work.
                _ = thread::Builder::new().name("pull".into()).spawn_scoped(scope, work);
            }
            work();
        });
        first_error.into_inner().map_or(Ok(()), Err)
    }
}

impl Download<'_> {
    fn report(&mut self, done: u64) {
        if done > self.reported {
            self.meter.add(done - self.reported);
            self.reported = done;
        }
    }

    /// Completes and verifies `file`, which is empty after a wrong digest.
    fn run(&mut self, mut file: &File) -> io::Result<()> {
        loop {
            let is_resumed = file.metadata()?.len() > 0;
            self.complete(file)?;
            file.rewind()?;
            let size = self.layer.check_size(file.metadata()?.len());
            let Err(error) = size.and_then(|()| self.layer.digest.verify(file)) else {
                return Ok(());
            };
            file.set_len(0)?;
            // A power cut may have damaged the part from an earlier pull.
            if !is_resumed {
                return Err(error);
            }
        }
    }

    fn complete(&mut self, file: &File) -> io::Result<()> {
        loop {
            let before = self.reported;
            match with_retries(|| self.append_rest(file)) {
                Err(Failure::Transient { .. }) if self.reported >= before + MIN_HEADWAY => {}
                result => return Ok(result?),
            }
        }
    }

    /// Makes one request for the bytes that `file` lacks.
    fn append_rest(&mut self, mut file: &File) -> Result<(), Failure> {
        let mut len = file.metadata()?.len();
        if len >= self.layer.size {
            return Ok(());
        }
        let range = format!("bytes={len}-");
        let headers = if len > 0 { &[("range", range.as_str())][..] } else { &[] };
        let response = self.registry.get(&format!("blobs/{}", self.layer.digest), headers)?;
        let start = format!("bytes {len}-");
        if !header(&response, "content-range").is_some_and(|range| range.starts_with(&start)) {
            // The server has ignored the range, and sends the whole blob.
            file.set_len(0)?;
            len = 0;
        }

        // One byte too many shows that the blob is larger than its descriptor says.
        let mut body = response.into_body().into_reader().take(self.layer.size - len + 1);
        let mut buffer = vec![0; 128 << 10];
        while !self.is_cancelled.load(Ordering::Relaxed) {
            match body.read(&mut buffer).map_err(Failure::from_body)? {
                0 => return Ok(()),
                count => {
                    file.write_all(&buffer[..count])?;
                    len += count as u64;
                    self.report(len);
                }
            }
        }
        Err(error_message("the pull was cancelled").into())
    }
}
