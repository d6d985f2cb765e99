//! The saved state of one part of a machine.

mod packed;

use std::marker::PhantomData;

use serde::de::{DeserializeOwned, Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

pub use self::packed::Packed;

/// A struct in postcard's encoding, with the version of that struct.
///
/// Released states must stay readable. So the fields of a saved struct never change: a change is a
/// new struct with the next version, and the old one is still read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Saved {
    version: u16,
    bytes: Vec<u8>,
}

/// Puts a state that has been checked into effect.
pub type Restore<'a> = Box<dyn FnOnce() + 'a>;

impl Saved {
    /// Encodes `state`.
    pub fn new(version: u16, state: &impl Serialize) -> Self {
        Self {
            version,
            bytes: postcard::to_allocvec(state).expect("a plain struct has an encoding"),
        }
    }

    /// Decodes a state of this version. It is untrusted, so the caller checks its values.
    pub fn read<T: DeserializeOwned>(&self, version: u16) -> Result<T, String> {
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

    /// The encoding, for a test to forge.
    #[cfg(any(test, feature = "testing"))]
    pub fn bytes_mut(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }
}

/// Why values that no device could have saved are refused.
pub const MALFORMED: &str = "its state is malformed";

/// For `deserialize_with`: a list of at most 1,024. Empty items cost far more memory than state.
pub fn short_list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    from: D,
) -> Result<Vec<T>, D::Error> {
    struct Short<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for Short<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a short list")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
            let list = std::iter::from_fn(|| items.next_element().transpose()).take(1025);
            let list = list.collect::<Result<Vec<T>, _>>()?;
            if list.len() > 1024 { Err(A::Error::custom(MALFORMED)) } else { Ok(list) }
        }
    }

    from.deserialize_seq(Short(PhantomData))
}

/// Refuses a state unless `holds`.
pub fn ensure(holds: bool) -> Result<(), String> {
    if holds { Ok(()) } else { Err(MALFORMED.into()) }
}

/// Refuses a state whose device had another `what`.
pub fn same<T: PartialEq + std::fmt::Debug>(what: &str, saved: T, ours: T) -> Result<(), String> {
    let why = || format!("its {what} was {saved:?}, and is {ours:?} here");
    if saved == ours { Ok(()) } else { Err(why()) }
}
