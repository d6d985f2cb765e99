//! A client that pulls from a registry.
//!
//! See "Pull" in the OCI distribution specification. `http` makes single requests, `auth` answers a
//! registry's challenges with the `credentials` of the user, and `download` fetches the layers.

mod auth;
mod credentials;
mod download;
mod http;
mod proxy;

use std::io;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Deserialize;
use ureq::http::Uri;

use self::auth::Authenticator;
use self::http::{Client, Failure, Response, header};
use super::manifest::{Descriptor, read_document};
use super::reference::{Name, Version};
use crate::error_message;

const MANIFEST_TYPES: &str = "application/vnd.oci.image.index.v1+json, \
    application/vnd.oci.image.manifest.v1+json, \
    application/vnd.docker.distribution.manifest.list.v2+json, \
    application/vnd.docker.distribution.manifest.v2+json";

/// How often a request is repeated. The first delay doubles each time.
const RETRIES: u32 = 4;
const FIRST_DELAY: Duration = Duration::from_millis(250);
/// A server that asks for a longer delay is not waited for.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(30);

/// One repository of a registry.
pub(super) struct Registry {
    client: Client,
    /// The start of the repository's URLs.
    base: String,
    authenticator: Mutex<Authenticator>,
}

/// The body of a failed request; see "Error Codes" in the distribution specification.
#[derive(Deserialize)]
struct ErrorBody {
    errors: Vec<ErrorDetail>,
}

#[derive(Deserialize)]
struct ErrorDetail {
    message: String,
}

/// Calls `attempt` until it succeeds, fails for good, or has failed too often.
fn with_retries<T>(mut attempt: impl FnMut() -> Result<T, Failure>) -> Result<T, Failure> {
    for retry in 0..RETRIES {
        match attempt() {
            Err(Failure::Transient { retry_after, .. }) if retry_after <= MAX_RETRY_AFTER => {
                std::thread::sleep(retry_after.max(FIRST_DELAY * (1 << retry)));
            }
            result => return result,
        }
    }
    attempt()
}

fn read_body(response: Response) -> Result<Vec<u8>, Failure> {
    read_document(response.into_body().into_reader()).map_err(Failure::from_body)
}

/// Returns the failure for a response that is not a success. `hint` follows the server's message.
fn refusal(url: &Uri, response: Response, hint: &str) -> Failure {
    let status = response.status();
    let seconds = header(&response, "retry-after").and_then(|seconds| seconds.parse().ok());
    let body = read_body(response).unwrap_or_default();
    let details = serde_json::from_slice::<ErrorBody>(&body).map(|body| body.errors);
    let detail = details.ok().and_then(|details| details.into_iter().next());
    let message = detail.map(|detail| format!(" ({:.300})", detail.message)).unwrap_or_default();
    let error = error_message(format!("{} answered {status}{message}{hint}", http::server(url)));
    if matches!(status.as_u16(), 408 | 429 | 500 | 502 | 503 | 504) {
        Failure::Transient { error, retry_after: Duration::from_secs(seconds.unwrap_or(0)) }
    } else {
        Failure::Permanent(error)
    }
}

impl Registry {
    /// Connects to the registry of `name`, and also returns the manifest or index of that name.
    pub(super) fn connect(name: &Name, plain_http: bool) -> io::Result<(Self, Vec<u8>)> {
        let base = |scheme| format!("{scheme}://{}/v2/{}", name.api_host(), name.repository);
        let is_loopback = http::is_loopback(&http::parse_url(&base("https"))?);
        let mut registry = Self {
            client: Client::new(name, plain_http, is_loopback),
            base: base(if plain_http { "http" } else { "https" }),
            authenticator: Mutex::new(Authenticator::new(name.clone())),
        };
        let path = match &name.version {
            Version::Tag(tag) => format!("manifests/{tag}"),
            Version::Digest(digest) => format!("manifests/{digest}"),
        };
        let mut result = registry.fetch(&path, MANIFEST_TYPES);
        if is_loopback && matches!(result, Err(Failure::NotTls(_))) {
            registry.base = base("http");
            result = registry.fetch(&path, MANIFEST_TYPES);
        }
        let document = result?;
        if let Version::Digest(digest) = &name.version {
            digest.verify(&document[..])?;
        }
        Ok((registry, document))
    }

    /// Returns the verified manifest or index that an index lists.
    pub(super) fn manifest(&self, entry: &Descriptor) -> io::Result<Vec<u8>> {
        entry.verify(self.fetch(&format!("manifests/{}", entry.digest), MANIFEST_TYPES)?)
    }

    /// Returns a verified configuration.
    pub(super) fn config(&self, config: &Descriptor) -> io::Result<Vec<u8>> {
        config.verify(self.fetch(&format!("blobs/{}", config.digest), "*/*")?)
    }

    fn fetch(&self, path: &str, accept: &str) -> Result<Vec<u8>, Failure> {
        with_retries(|| read_body(self.get(path, &[("accept", accept)])?))
    }

    /// Gets `path` in the repository, and authenticates if the registry asks for that.
    fn get(&self, path: &str, headers: &[(&str, &str)]) -> Result<Response, Failure> {
        let url = http::parse_url(&format!("{}/{path}", self.base))?;
        let sent = self.authenticator.lock().authorization();
        let (mut last_url, mut response) = self.client.get(&url, headers, sent.as_deref())?;
        // A server to which the registry redirects must not get to name a token server, because
        // that would receive the credentials.
        if response.status() == 401 && http::is_same_origin(&url, &last_url) {
            let renewed = self.authenticator.lock().renew(&self.client, sent, &response)?;
            if renewed.is_some() {
                (last_url, response) = self.client.get(&url, headers, renewed.as_deref())?;
            }
        }
        let hint = match response.status().as_u16() {
            200 | 206 => return Ok(response),
            401 | 403 => self.authenticator.lock().hint(),
            404 if path.starts_with("manifests/") => "; check the image's name and tag".into(),
            _ => String::new(),
        };
        Err(refusal(&last_url, response, &hint))
    }
}
