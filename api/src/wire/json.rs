//! JSON as QEMU reads and writes it: members keep their order, and none may be given twice.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fmt::{self, Write};

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::error::{Error, Result};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Json {
    Null,
    Bool(bool),
    Int(i128),
    Float(f64),
    Str(String),
    Array(Vec<Json>),
    Object(Vec<(String, Json)>),
    /// The values that a `key=value` list gives one key. Their reader decides their type; it takes
    /// the last, unless it wants a list.
    Text(Vec<OsString>),
}

impl Json {
    pub(crate) fn parse(text: &[u8]) -> Result<Self> {
        serde_json::from_slice(text)
            .map_err(|why| Error::new(format_args!("JSON parse error, {why}")))
    }

    pub(crate) fn object<const N: usize>(members: [(&str, Self); N]) -> Self {
        Self::Object(members.map(|(key, value)| (key.to_owned(), value)).into())
    }

    pub(crate) fn text(value: impl Into<OsString>) -> Self {
        Self::Text(vec![value.into()])
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Self> {
        let Self::Object(members) = self else { return None };
        members.iter().find(|(name, _)| name == key).map(|(_, value)| value)
    }

    /// Turns scalars into text, so that `"on"` can stand for `true`, as `device_add` allows.
    pub(crate) fn loosen(self) -> Self {
        match self {
            Self::Object(members) => {
                Self::Object(members.into_iter().map(|(k, v)| (k, v.loosen())).collect())
            }
            Self::Str(text) => Self::text(text),
            Self::Bool(_) | Self::Int(_) | Self::Float(_) => Self::text(self.to_string()),
            other => other,
        }
    }
}

impl From<&str> for Json {
    fn from(text: &str) -> Self {
        Self::Str(text.to_owned())
    }
}

fn quote(f: &mut fmt::Formatter<'_>, text: &str) -> fmt::Result {
    f.write_char('"')?;
    for unit in text.encode_utf16() {
        match u8::try_from(unit).map(char::from) {
            Ok(special @ ('"' | '\\' | '\n' | '\r' | '\t')) => {
                write!(f, "{}", special.escape_default())
            }
            Ok(plain @ ' '..='~') => f.write_char(plain),
            _ => write!(f, "\\u{unit:04X}"),
        }?;
    }
    f.write_char('"')
}

/// One line, spaced and in ASCII like QEMU's, since scripts match its text. `{:#}` indents.
impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write(f, 0)
    }
}

/// What goes before the item with this index, or with 0 also before the closing bracket.
fn gap(f: &mut fmt::Formatter<'_>, index: usize, depth: usize) -> fmt::Result {
    match (f.alternate(), index) {
        (false, 0) => Ok(()),
        (false, _) => f.write_str(", "),
        // A client's `id` comes back, and may be deep and long.
        (true, _) => {
            write!(f, "{}\r\n{:2$}", if index == 0 { "" } else { "," }, "", 4 * depth.min(10))
        }
    }
}

impl Json {
    fn write(&self, f: &mut fmt::Formatter<'_>, depth: usize) -> fmt::Result {
        match self {
            Self::Bool(value) => write!(f, "{value}"),
            Self::Int(value) => write!(f, "{value}"),
            Self::Float(value) if value.is_finite() => write!(f, "{value:?}"),
            Self::Null | Self::Float(_) => f.write_str("null"),
            Self::Str(text) => quote(f, text),
            Self::Text(texts) => {
                quote(f, &texts.last().map(|text| text.to_string_lossy()).unwrap_or_default())
            }
            Self::Array(items) => {
                f.write_char('[')?;
                for (index, item) in items.iter().enumerate() {
                    gap(f, index, depth + 1)?;
                    item.write(f, depth + 1)?;
                }
                gap(f, 0, depth)?;
                f.write_char(']')
            }
            Self::Object(members) => {
                f.write_char('{')?;
                for (index, (key, value)) in members.iter().enumerate() {
                    gap(f, index, depth + 1)?;
                    quote(f, key)?;
                    f.write_str(": ")?;
                    value.write(f, depth + 1)?;
                }
                gap(f, 0, depth)?;
                f.write_char('}')
            }
        }
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_any(Reader)
    }
}

struct Reader;

macro_rules! scalars {
    ($($method:ident($kind:ty) => $variant:ident,)*) => {$(
        fn $method<E>(self, value: $kind) -> std::result::Result<Json, E> {
            Ok(Json::$variant(value.into()))
        }
    )*};
}

impl<'de> Visitor<'de> for Reader {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }

    scalars! {
        visit_bool(bool) => Bool,
        visit_i64(i64) => Int,
        visit_u64(u64) => Int,
        visit_f64(f64) => Float,
        visit_str(&str) => Str,
    }

    fn visit_unit<E>(self) -> std::result::Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> std::result::Result<Json, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose())
            .collect::<std::result::Result<_, _>>()
            .map(Json::Array)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> std::result::Result<Json, A::Error> {
        let mut members: Vec<(String, Json)> = Vec::new();
        while let Some(member) = map.next_entry()? {
            members.push(member);
        }
        let mut seen = HashSet::new();
        if !members.iter().all(|(key, _)| seen.insert(key)) {
            return Err(de::Error::custom("duplicate key"));
        }
        Ok(Json::Object(members))
    }
}
