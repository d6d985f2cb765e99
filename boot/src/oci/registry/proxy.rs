//! Chooses the proxy for a URL from the environment, by the rules that Docker follows.

use std::io;
use std::net::IpAddr;

use ureq::http::Uri;
use ureq::{Proxy, ProxyProtocol};

use super::http::{host, is_https, is_loopback, port};
use crate::error_message;

/// Returns the value of a variable, whose name may be in upper or lower case.
fn variable(name: &str) -> Option<String> {
    let get = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
    get(name).or_else(|| get(&name.to_ascii_lowercase()))
}

pub(super) fn for_url(url: &Uri) -> io::Result<Option<Proxy>> {
    let names = [if is_https(url) { "HTTPS_PROXY" } else { "HTTP_PROXY" }, "ALL_PROXY"];
    let setting = names.into_iter().find_map(|name| Some((name, variable(name)?)));
    let exceptions = variable("NO_PROXY").unwrap_or_default();
    let is_direct = is_loopback(url) || exceptions.split([',', ' ']).any(|rule| matches(rule, url));
    let Some((name, value)) = setting.filter(|_| !is_direct) else { return Ok(None) };
    match Proxy::new(&value) {
        Ok(proxy) if matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https) => {
            Ok(Some(proxy))
        }
        // The value may contain a password, so it is not shown.
        _ => Err(error_message(format!("invalid {name}: expected an http:// or https:// URL"))),
    }
}

/// Returns whether one element of `NO_PROXY` covers `url`. It is `*`, an address, a network in CIDR
/// notation, or a domain with its subdomains. An address or a domain may have a port.
fn matches(rule: &str, url: &Uri) -> bool {
    let address = host(url).parse::<IpAddr>().ok();
    if let Some((network, prefix)) = rule.split_once('/') {
        let (differing, width) = match (address, network.parse()) {
            (Some(IpAddr::V4(a)), Ok(IpAddr::V4(b))) => (u128::from(a.to_bits() ^ b.to_bits()), 32),
            (Some(IpAddr::V6(a)), Ok(IpAddr::V6(b))) => (a.to_bits() ^ b.to_bits(), 128),
            _ => return false,
        };
        let common = differing.leading_zeros() - (128 - width);
        return prefix.parse().is_ok_and(|prefix: u32| prefix <= common);
    }
    let name = match rule.rsplit_once(':') {
        Some((name, wanted)) if !name.contains(':') || name.ends_with(']') => {
            if wanted.parse() != Ok(port(url)) {
                return false;
            }
            name
        }
        _ => rule,
    };
    let name = name.trim_matches(['[', ']']).trim_start_matches(['*', '.']).to_ascii_lowercase();
    let host = host(url).to_ascii_lowercase();
    rule == "*" || host == name || !name.is_empty() && host.ends_with(&format!(".{name}"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_proxy_takes_domains_ports_and_networks() {
        for (rule, url, expected) in [
            ("*", "https://r.example", true),
            ("", "https://r.example", false),
            ("example", "https://R.example", true),
            (".example", "https://r.example", true),
            ("*.example", "https://r.example", true),
            ("ample", "https://r.example", false),
            ("r.example:443", "https://r.example", true),
            ("r.example:443", "https://r.example:5000", false),
            ("192.0.2.0/24", "https://192.0.2.9", true),
            ("192.0.2.0/29", "https://192.0.2.9", false),
            ("2001:db8::/32", "https://[2001:db8::1]", true),
            ("2001:db8::1", "https://[2001:db8::1]", true),
            ("[2001:db8::1]:80", "https://[2001:db8::1]", false),
        ] {
            assert_eq!(super::matches(rule, &url.parse().unwrap()), expected, "{rule} {url}");
        }
    }
}
