//! The snapshot encoding of one part of a machine, and checks for restoring untrusted values.

mod packed;

use std::marker::PhantomData;

use serde::de::{DeserializeOwned, Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

pub use self::packed::PackedList;

/// The state of one device or vCPU: a struct in postcard's encoding, with that struct's version.
///
/// Released snapshots must stay readable, and postcard is positional, so the fields of a saved
/// struct never change. A change is a new struct with the next version, and the old one is still
/// decoded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedState {
    version: u16,
    /// The encoding is that of any list of bytes, but it is copied as a whole.
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
}

/// A closure that applies a saved state which has already been validated.
pub type RestoreFn<'a> = Box<dyn FnOnce() + 'a>;

impl SavedState {
    /// Encodes `state`.
    pub fn new(version: u16, state: &impl Serialize) -> Self {
        Self {
            version,
            bytes: postcard::to_allocvec(state).expect("a plain struct has an encoding"),
        }
    }

    /// Decodes a state of this version. The values are untrusted, so the caller must validate them.
    pub fn decode<T: DeserializeOwned>(&self, version: u16) -> Result<T, String> {
        if self.version > version {
            let found = self.version;
            return Err(format!(
                "version {found} is newer than this Quoll's {version}; upgrade Quoll"
            ));
        }
        match postcard::take_from_bytes(&self.bytes) {
            Ok((state, [])) if self.version == version => Ok(state),
            _ => Err(MALFORMED.into()),
        }
    }

    /// Returns the encoded bytes, for a test to forge.
    #[cfg(any(test, feature = "testing"))]
    pub fn bytes_mut(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }
}

/// The error message for values that no device could have saved.
pub const MALFORMED: &str = "malformed state in the snapshot";

/// Deserializes a list of at most 1,024 items, for use in `deserialize_with`. Without the bound, a
/// forged list of empty items would take far more memory than it takes in the snapshot.
pub fn bounded_list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    struct BoundedVisitor<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for BoundedVisitor<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a list of at most 1024 items")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
            let list = std::iter::from_fn(|| items.next_element().transpose()).take(1025);
            let list = list.collect::<Result<Vec<T>, _>>()?;
            if list.len() > 1024 { Err(A::Error::custom(MALFORMED)) } else { Ok(list) }
        }
    }

    deserializer.deserialize_seq(BoundedVisitor(PhantomData))
}

/// Fails with [`MALFORMED`] unless `is_valid` is true.
pub fn ensure_valid(is_valid: bool) -> Result<(), String> {
    if is_valid { Ok(()) } else { Err(MALFORMED.into()) }
}

/// Fails if the setting called `what` had another value in the snapshot than it has here.
pub fn ensure_same<T: PartialEq + std::fmt::Debug>(
    what: &str,
    saved: T,
    current: T,
) -> Result<(), String> {
    if saved != current {
        return Err(format!("{what} mismatch: {saved:?} in the snapshot, {current:?} in this VM"));
    }
    Ok(())
}
