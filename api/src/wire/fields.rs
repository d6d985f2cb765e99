//! Reading and writing the members of an object.

use super::scalars::wrong_type;
use super::{Json, Layout, Wire};
use crate::error::{Error, Result, nearest, refuse};

/// A type may hold itself, and a key list has no bound on nesting of its own, as JSON has.
const MAX_DEPTH: usize = 32;

/// A type made of an object's members. One can be spliced into another.
pub(crate) trait Members: Sized {
    fn layout() -> Layout;
    fn take(fields: &mut Fields) -> Result<Self>;
    fn put(&self, members: &mut Vec<(String, Json)>);
}

/// An object from which readers take the members that they know.
pub(crate) struct Fields {
    members: Vec<(String, Json)>,
    prefix: String,
    asked: Vec<String>,
}

impl Fields {
    pub(crate) fn new(value: Json, path: &str) -> Result<Self> {
        let Json::Object(members) = value else { return Err(wrong_type(path, "object")) };
        if path.matches('.').count() >= MAX_DEPTH {
            refuse!("Parameter '{path}' is nested too deeply");
        }
        let prefix = if path.is_empty() { String::new() } else { format!("{path}.") };
        Ok(Self { members, prefix, asked: Vec::new() })
    }

    /// Adds members that yield to those of the same name.
    pub(crate) fn add_defaults(&mut self, defaults: Vec<(String, Json)>) {
        self.members.splice(..0, defaults);
    }

    fn remove(&mut self, name: &str) -> Option<Json> {
        self.members.extract_if(.., |(key, _)| key == name).last().map(|(_, value)| value)
    }

    /// The `name.key=value` items of a key list, as an object.
    fn gather(&mut self, name: &str) -> Option<Json> {
        let is_inside =
            |key: &str| key.strip_prefix(name).is_some_and(|rest| rest.starts_with('.'));
        let inside = self
            .members
            .extract_if(.., |(key, value)| matches!(value, Json::Text(_)) && is_inside(key));
        let members: Vec<_> =
            inside.map(|(key, value)| (key[name.len() + 1..].to_owned(), value)).collect();
        (!members.is_empty()).then_some(Json::Object(members))
    }

    pub(crate) fn take<T: Wire>(&mut self, name: &str) -> Result<T> {
        let mut value =
            self.remove(name).or_else(|| T::NESTED.then(|| self.gather(name)).flatten());
        // In a key list, `nowait` means `wait=off`.
        let is_negation = |(key, value): &(String, Json)| {
            key.strip_prefix("no") == Some(name) && *value == Json::text("on")
        };
        if value.is_none()
            && let Some(index) = self.members.iter().position(is_negation)
        {
            self.members.remove(index);
            value = Some(Json::text("off"));
        }
        let path = format!("{}{name}", self.prefix);
        self.asked.push(name.to_owned());
        match value {
            Some(value) => T::decode(value, &path),
            None => {
                T::absent().ok_or_else(|| Error::new(format_args!("Parameter '{path}' is missing")))
            }
        }
    }

    /// Takes a `T`, and refuses any member that is left over.
    pub(crate) fn finish<T: Members>(mut self) -> Result<T> {
        let value = T::take(&mut self)?;
        let Some((key, left)) = self.members.first() else { return Ok(value) };
        let hint = match nearest(key, self.asked.iter().map(String::as_str)) {
            _ if !matches!(left, Json::Text(_)) || self.asked.is_empty() => String::new(),
            Some(meant) => format!("; did you mean '{meant}'?"),
            None => format!("; Quoll takes {}", self.asked.join(", ")),
        };
        refuse!("Parameter '{}{key}' is unexpected{hint}", self.prefix)
    }
}

pub(crate) fn decode_object<T: Members>(value: Json, path: &str) -> Result<T> {
    Fields::new(value, path)?.finish()
}

pub(crate) fn encode_object<T: Members>(value: &T) -> Json {
    let mut members = Vec::new();
    value.put(&mut members);
    Json::Object(members)
}

/// Whatever members nobody else has taken.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Rest(pub(crate) Vec<(String, Json)>);

impl Members for Rest {
    fn layout() -> Layout {
        Layout::default()
    }

    fn take(fields: &mut Fields) -> Result<Self> {
        Ok(Self(std::mem::take(&mut fields.members)))
    }

    fn put(&self, members: &mut Vec<(String, Json)>) {
        members.extend(self.0.iter().cloned());
    }
}
