//! HTTP requests: TLS, time limits, and redirects that keep credentials from other servers.
//!
//! See RFC 9110, section 15.4, for redirects.

use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use quoll_base::error::io_explained;
use ureq::http::{Method, Request, Uri};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, AsSendBody, Body};

use super::{credentials, proxy};
use crate::error_message;
use crate::oci::reference::Name;

pub(super) type Response = ureq::http::Response<Body>;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// How long a server may stay silent.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REDIRECTS: usize = 10;

/// Why a request has failed.
pub(super) enum Failure {
    /// Another attempt may succeed, once the delay that the server has asked for is over.
    Transient {
        error: io::Error,
        retry_after: Duration,
    },
    /// The server does not speak TLS.
    NotTls(io::Error),
    Permanent(io::Error),
}

impl Failure {
    /// Classifies an error that occurred while a response's body was read.
    pub(super) fn from_body(error: io::Error) -> Self {
        let is_from_http = error.get_ref().is_some_and(|inner| inner.is::<ureq::Error>());
        if is_from_http || is_interruption(&error) {
            return Self::Transient { error, retry_after: Duration::ZERO };
        }
        Self::Permanent(error)
    }

    /// Classifies an error that occurred before a response arrived from `peer`.
    fn from_request(peer: &str, error: ureq::Error) -> Self {
        let tls_error = match &error {
            ureq::Error::Rustls(error) => Some(error.clone()),
            ureq::Error::Io(error) => {
                error.get_ref().and_then(|inner| inner.downcast_ref()).cloned()
            }
            _ => None,
        };
        let is_timeout = matches!(error, ureq::Error::Timeout(_));
        let error = error.into_io();
        let explain = |cause: &str, error| io_explained(format!("{peer}: {cause}"), error);
        match tls_error {
            Some(rustls::Error::InvalidMessage(_)) => Self::NotTls(explain(
                "the server does not speak TLS; to allow that, use `quoll image pull --plain-http`",
                error,
            )),
            Some(rustls::Error::InvalidCertificate(_)) => Self::Permanent(explain(
                &format!("{error}; install ca-certificates, or name its CA in SSL_CERT_FILE"),
                error,
            )),
            _ if is_timeout || is_interruption(&error) => Self::Transient {
                error: explain(&error.to_string(), error),
                retry_after: Duration::ZERO,
            },
            // An unknown host or a refused connection fails at once, as it should without a network.
            _ => Self::Permanent(explain(&error.to_string(), error)),
        }
    }
}

fn is_interruption(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, TimedOut, UnexpectedEof};
    matches!(
        error.kind(),
        BrokenPipe | ConnectionAborted | ConnectionReset | TimedOut | UnexpectedEof
    )
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Permanent(error)
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Transient { error, .. }
            | Failure::NotTls(error)
            | Failure::Permanent(error) => error,
        }
    }
}

pub(super) fn parse_url(text: &str) -> io::Result<Uri> {
    let url = text.parse::<Uri>().ok();
    let is_web = |url: &Uri| matches!(url.scheme_str(), Some("http" | "https"));
    // The query of a redirect often holds a signature, which does not belong in a log.
    let shown = text.split('?').next().unwrap_or_default();
    url.filter(is_web).ok_or_else(|| error_message(format!("invalid URL '{shown:.200}'")))
}

/// Returns the host of `url`, without the brackets of an IPv6 address.
pub(super) fn host(url: &Uri) -> &str {
    url.host().unwrap_or_default().trim_matches(['[', ']'])
}

pub(super) fn is_https(url: &Uri) -> bool {
    url.scheme_str() == Some("https")
}

pub(super) fn port(url: &Uri) -> u16 {
    url.port_u16().unwrap_or(if is_https(url) { 443 } else { 80 })
}

/// Returns the host and the port, for a message.
pub(super) fn server(url: &Uri) -> String {
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    format!("{}{port}", url.host().unwrap_or_default())
}

pub(super) fn is_loopback(url: &Uri) -> bool {
    host(url).eq_ignore_ascii_case("localhost")
        || host(url).parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

pub(super) fn is_same_origin(a: &Uri, b: &Uri) -> bool {
    a.scheme() == b.scheme() && host(a).eq_ignore_ascii_case(host(b)) && port(a) == port(b)
}

pub(super) fn header<'a>(response: &'a Response, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

/// Resolves a `Location` against the URL that was requested; see RFC 3986, section 5.2.
fn resolve_location(base: &Uri, location: &str) -> io::Result<Uri> {
    let scheme = base.scheme_str().unwrap_or_default();
    let server = server(base);
    let first_segment = location.split(['/', '?']).next().unwrap_or_default();
    parse_url(&if location.starts_with("//") {
        format!("{scheme}:{location}")
    } else if location.starts_with('/') {
        format!("{scheme}://{server}{location}")
    } else if location.starts_with('?') {
        format!("{scheme}://{server}{}{location}", base.path())
    } else if first_segment.contains(':') {
        location.into()
    } else {
        let (directory, _) = base.path().rsplit_once('/').unwrap_or_default();
        format!("{scheme}://{server}{directory}/{location}")
    })
}

/// Returns the system's CA certificates, and those that Docker has for `registry`.
fn root_certificates(registry: &str) -> RootCerts {
    let mut certificates = rustls_native_certs::load_native_certs().certs;
    let directories = [Some(Path::new("/etc/docker").into()), credentials::docker_directory()];
    for directory in directories.into_iter().flatten() {
        let directory = directory.join("certs.d").join(registry);
        certificates
            .extend(rustls_native_certs::load_certs_from_paths(None, Some(&directory)).certs);
    }
    certificates.iter().map(|der| Certificate::from_der(der).to_owned()).into()
}

pub(super) struct Client {
    agent: Agent,
    plain_http: bool,
    is_registry_on_loopback: bool,
}

impl Client {
    pub(super) fn new(name: &Name, plain_http: bool, is_registry_on_loopback: bool) -> Self {
        #[allow(
            deprecated,
            reason = "it lacks post-quantum key exchange, but AWS-LC is far larger"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(provider)
            .root_certs(root_certificates(&name.registry));
        let config = Agent::config_builder()
            .tls_config(tls.build())
            .user_agent(concat!("quoll/", env!("CARGO_PKG_VERSION")))
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_per_read(Some(IDLE_TIMEOUT))
            .timeout_per_write(Some(IDLE_TIMEOUT));
        Self { agent: config.build().new_agent(), plain_http, is_registry_on_loopback }
    }

    /// Gets `url`, follows redirects, and returns the last URL with its response. `authorization`
    /// is sent only until a redirect leaves the origin of `url`.
    pub(super) fn get(
        &self,
        url: &Uri,
        headers: &[(&str, &str)],
        mut authorization: Option<&str>,
    ) -> Result<(Uri, Response), Failure> {
        let mut current = url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let mut headers = headers.to_vec();
            headers.extend(authorization.map(|value| ("authorization", value)));
            let response = self.send(Method::GET, &current, &headers, ())?;
            match header(&response, "location") {
                Some(location) if response.status().is_redirection() => {
                    current = resolve_location(&current, location)?;
                }
                _ => return Ok((current, response)),
            }
            if !is_same_origin(url, &current) {
                authorization = None;
            }
        }
        Err(error_message(format!("{} redirects too often", server(url))).into())
    }

    /// Posts a form. A redirect is not followed, since the form holds a secret.
    pub(super) fn post(&self, url: &Uri, form: &str) -> Result<Response, Failure> {
        let headers = [("content-type", "application/x-www-form-urlencoded")];
        self.send(Method::POST, url, &headers, form)
    }

    fn send(
        &self,
        method: Method,
        url: &Uri,
        headers: &[(&str, &str)],
        body: impl AsSendBody,
    ) -> Result<Response, Failure> {
        let mut peer = server(url);
        let stays_on_host = self.is_registry_on_loopback && is_loopback(url);
        if !(is_https(url) || self.plain_http || stays_on_host) {
            return Err(Failure::Permanent(error_message(format!(
                "the registry refers to {peer} without TLS; to allow that, use \
                 `quoll image pull --plain-http`"
            ))));
        }
        let proxy = proxy::for_url(url)?;
        if let Some(proxy) = &proxy {
            peer += &format!(" through the proxy {}:{}", proxy.host(), proxy.port());
        }
        let mut request = Request::builder().method(method).uri(url);
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        let request = request.body(body).map_err(io::Error::other)?;
        let request = self.agent.configure_request(request).proxy(proxy).build();
        self.agent.run(request).map_err(|error| Failure::from_request(&peer, error))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_may_be_relative() {
        let base = parse_url("https://r.example:1/v2/blobs/x?a").unwrap();
        for (location, url) in [
            ("http://cdn.example/y?b", "http://cdn.example/y?b"),
            ("//cdn.example/y", "https://cdn.example/y"),
            ("/y/sha256:1", "https://r.example:1/y/sha256:1"),
            ("y?c=d:e", "https://r.example:1/v2/blobs/y?c=d:e"),
            ("?c", "https://r.example:1/v2/blobs/x?c"),
        ] {
            assert_eq!(resolve_location(&base, location).unwrap(), url);
        }
        assert!(resolve_location(&base, "ftp://r.example/y").is_err());
    }
}
