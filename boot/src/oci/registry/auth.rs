//! Answers a registry's challenge, with basic authentication or with a bearer token.
//!
//! See RFC 9110, section 11, and the distribution project's "Token Authentication Specification"
//! and "Oauth2 Token Authentication".

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;

use super::credentials::{self, Credentials};
use super::http::{self, Client, Failure, Response};
use super::{read_body, refusal};
use crate::error_message;
use crate::oci::reference::Name;

/// A scheme and its parameters. The scheme and the parameters' names are in lower case.
#[derive(Debug, PartialEq)]
struct Challenge {
    scheme: String,
    parameters: BTreeMap<String, String>,
}

#[derive(Deserialize)]
struct TokenReply {
    token: Option<String>,
    access_token: Option<String>,
}

/// Parses a `WWW-Authenticate` header, which may hold several challenges.
fn parse_challenges(header: &str) -> Vec<Challenge> {
    let mut challenges: Vec<Challenge> = Vec::new();
    let mut letters = header.chars().peekable();
    while letters.peek().is_some() {
        let mut word = String::new();
        while let Some(letter) = letters.next_if(|letter| !" \t,=".contains(*letter)) {
            word.push(letter.to_ascii_lowercase());
        }
        if letters.next() != Some('=') {
            if !word.is_empty() {
                challenges.push(Challenge { scheme: word, parameters: BTreeMap::new() });
            }
            continue;
        }
        let is_quoted = letters.next_if_eq(&'"').is_some();
        let mut value = String::new();
        while let Some(letter) = letters.next() {
            match (is_quoted, letter) {
                (true, '"') | (false, ',' | ' ') => break,
                (true, '\\') => value.extend(letters.next()),
                _ => value.push(letter),
            }
        }
        if let Some(challenge) = challenges.last_mut() {
            challenge.parameters.insert(word, value);
        }
    }
    challenges
}

fn encode_form(fields: &[(&str, &str)]) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
    let encode =
        |(name, value): &(&str, &str)| format!("{name}={}", utf8_percent_encode(value, RESERVED));
    Vec::from_iter(fields.iter().map(encode)).join("&")
}

/// The state of authentication for one repository.
pub(super) struct Authenticator {
    name: Name,
    /// These are looked up at the first challenge, because a helper may ask for a passphrase.
    credentials: Option<Credentials>,
    /// The value of the `Authorization` header.
    authorization: Option<String>,
}

impl Authenticator {
    pub(super) fn new(name: Name) -> Self {
        Self { name, credentials: None, authorization: None }
    }

    pub(super) fn authorization(&self) -> Option<String> {
        self.authorization.clone()
    }

    /// Returns what to add to the message when access is denied.
    pub(super) fn hint(&self) -> String {
        let registry = &self.name.registry;
        let problem = match self.credentials {
            None | Some(Credentials::Anonymous) => "it is private",
            Some(_) => "your credentials give no access to it",
        };
        format!("; the image does not exist, or {problem}: run `docker login {registry}`")
    }

    /// Answers the challenge in `response` to a request that had the authorization `refused`.
    /// Returns the new authorization, or `None` if there is nothing to try.
    pub(super) fn renew(
        &mut self,
        client: &Client,
        refused: Option<String>,
        response: &Response,
    ) -> Result<Option<String>, Failure> {
        if self.authorization != refused {
            // Another download has renewed the token in the meantime.
            return Ok(self.authorization());
        }
        if self.credentials.is_none() {
            self.credentials = Some(credentials::find(&self.name)?);
        }
        let headers = response.headers().get_all("www-authenticate").iter();
        let headers = headers.filter_map(|header| header.to_str().ok());
        let challenges = Vec::from_iter(headers.flat_map(parse_challenges));
        let offered = |scheme| challenges.iter().find(|challenge| challenge.scheme == scheme);
        self.authorization = match offered("bearer") {
            Some(challenge) => Some(format!("Bearer {}", self.fetch_token(client, challenge)?)),
            None => offered("basic").and_then(|_| self.basic()),
        };
        Ok(self.authorization())
    }

    fn basic(&self) -> Option<String> {
        let Some(Credentials::Password { user, password }) = &self.credentials else { return None };
        Some(format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))))
    }

    fn fetch_token(&self, client: &Client, challenge: &Challenge) -> Result<String, Failure> {
        let parameter = |name| challenge.parameters.get(name).map(String::as_str);
        let realm = parameter("realm").unwrap_or_default();
        let own_scope = format!("repository:{}:pull", self.name.repository);
        let mut fields = vec![("scope", parameter("scope").unwrap_or(&own_scope))];
        fields.extend(parameter("service").map(|service| ("service", service)));

        let (url, response) = match &self.credentials {
            Some(Credentials::RegistryToken(token)) => return Ok(token.clone()),
            Some(Credentials::IdentityToken(token)) => {
                fields.push(("grant_type", "refresh_token"));
                fields.extend([("refresh_token", token.as_str()), ("client_id", "quoll")]);
                let url = http::parse_url(realm)?;
                let response = client.post(&url, &encode_form(&fields))?;
                (url, response)
            }
            _ => {
                let separator = if realm.contains('?') { '&' } else { '?' };
                let url = http::parse_url(&format!("{realm}{separator}{}", encode_form(&fields)))?;
                client.get(&url, &[], self.basic().as_deref())?
            }
        };
        match response.status().as_u16() {
            200 => {}
            400..=403 => return Err(refusal(&url, response, &self.hint())),
            _ => return Err(refusal(&url, response, "")),
        }
        // The reply is not quoted in the error, since it may hold a secret.
        let reply = serde_json::from_slice::<TokenReply>(&read_body(response)?).ok();
        let mut tokens = reply.into_iter().flat_map(|reply| [reply.token, reply.access_token]);
        let token = tokens.find_map(|token| token.filter(|token| !token.is_empty()));
        Ok(token.ok_or_else(|| error_message(format!("{} sent no token", http::server(&url))))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_may_hold_several_challenges() {
        let header =
            r#"Basic realm="a \"b\"", BEARER Realm="https://t/x", service=r,scope="a:b,c""#;
        let challenge = |scheme: &str, parameters: &[(&str, &str)]| Challenge {
            scheme: scheme.into(),
            parameters: parameters
                .iter()
                .map(|&(name, value)| (name.into(), value.into()))
                .collect(),
        };
        assert_eq!(
            parse_challenges(header),
            [
                challenge("basic", &[("realm", "a \"b\"")]),
                challenge(
                    "bearer",
                    &[("realm", "https://t/x"), ("service", "r"), ("scope", "a:b,c")]
                )
            ]
        );
    }
}
