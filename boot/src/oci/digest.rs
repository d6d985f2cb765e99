//! Content digests, as in "Digests" of the OCI image specification's `descriptor.md`.

use std::fmt::{self, Display};
use std::io::{self, Read};

use ring::digest::{Algorithm, Context, SHA256, SHA512};
use serde::{Deserialize, Serialize};

use crate::error_message;

/// A well-formed SHA-256 or SHA-512 digest, whose parts are therefore safe in a path or a URL.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Digest(String);

pub(super) fn is_hex(text: &str) -> bool {
    text.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
}

impl TryFrom<String> for Digest {
    type Error = io::Error;

    fn try_from(text: String) -> io::Result<Self> {
        match text.split_once(':').map(|(algorithm, hex)| (algorithm, hex.len(), is_hex(hex))) {
            Some(("sha256", 64, true) | ("sha512", 128, true)) => Ok(Self(text)),
            _ => Err(error_message(format!(
                "invalid digest '{text:.150}': expected sha256: and 64 lowercase hexadecimal digits"
            ))),
        }
    }
}

impl Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Digest {
    pub(super) fn sha256(bytes: &[u8]) -> Self {
        let mut context = Context::new(&SHA256);
        context.update(bytes);
        Self::from_context(context)
    }

    pub(super) fn sha256_of_stream(input: impl Read) -> io::Result<Self> {
        let mut context = Context::new(&SHA256);
        drain(input, |bytes| context.update(bytes))?;
        Ok(Self::from_context(context))
    }

    fn from_context(context: Context) -> Self {
        let name = if *context.algorithm() == SHA256 { "sha256" } else { "sha512" };
        let hash = context.finish();
        let hex: String = hash.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        Self(format!("{name}:{hex}"))
    }

    pub(super) fn algorithm(&self) -> &str {
        &self.0[.."sha256".len()]
    }

    pub(super) fn hex(&self) -> &str {
        &self.0["sha256:".len()..]
    }

    fn hash_function(&self) -> &'static Algorithm {
        if self.algorithm() == "sha256" { &SHA256 } else { &SHA512 }
    }

    /// Returns the first 16 bytes.
    pub(super) fn uuid(&self) -> [u8; 16] {
        u128::from_str_radix(&self.hex()[..32], 16).unwrap_or_default().to_be_bytes()
    }

    /// Fails unless the bytes of `input` have this digest.
    pub(super) fn verify(&self, input: impl Read) -> io::Result<()> {
        Verifier::new(input, Some(self.clone())).finish()
    }
}

/// Reads `input` to its end, and passes each piece to `consume`.
fn drain(mut input: impl Read, mut consume: impl FnMut(&[u8])) -> io::Result<()> {
    let mut buffer = vec![0; 128 << 10];
    loop {
        match input.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(len) => consume(&buffer[..len]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

/// A reader that hashes what passes through it, if a digest is expected.
pub(super) struct Verifier<R> {
    input: R,
    expected: Option<(Digest, Context)>,
}

impl<R: Read> Verifier<R> {
    pub(super) fn new(input: R, expected: Option<Digest>) -> Self {
        let with_context = |digest: Digest| {
            let context = Context::new(digest.hash_function());
            (digest, context)
        };
        Self { input, expected: expected.map(with_context) }
    }

    /// Reads the rest of the input, and compares the digest.
    pub(super) fn finish(mut self) -> io::Result<()> {
        drain(&mut self, |_| {})?;
        let Some((expected, context)) = self.expected else { return Ok(()) };
        let actual = Digest::from_context(context);
        if actual == expected {
            return Ok(());
        }
        Err(error_message(format!(
            "the digest is {actual} instead of {expected}, so the content is damaged or forged"
        )))
    }
}

impl<R: Read> Read for Verifier<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.input.read(buffer)?;
        if let Some((_, context)) = &mut self.expected {
            context.update(&buffer[..len]);
        }
        Ok(len)
    }
}
