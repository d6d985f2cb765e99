//! Types that are declared once, and then read from JSON or a key list, written, and described.
//!
//! Argument checks, `help` and QMP's schema all come from these declarations.

mod fields;
mod json;
mod keyval;
mod macros;
mod scalars;
pub(crate) mod schema;
mod size;
#[cfg(test)]
mod tests;

pub(crate) use fields::{Fields, Members, Rest, decode_object, encode_object};
pub(crate) use json::Json;
pub(crate) use keyval::{KeyList, keyval, parse_number};
pub(crate) use macros::{enumeration, object, union, wire_name, wire_object};
pub(crate) use scalars::{Either, Parsed, Size, decode_word};
pub use size::parse_size;

use crate::error::Result;

pub(crate) trait Wire: Sized {
    /// Whether a key list gives it as `name.key=value`.
    const NESTED: bool = false;

    fn shape() -> Shape;

    /// `path` names the value in errors.
    fn decode(value: Json, path: &str) -> Result<Self>;

    fn encode(&self) -> Json;

    /// What stands for a member that is left out, if it may be.
    fn absent() -> Option<Self> {
        None
    }

    fn is_absent(&self) -> bool {
        false
    }
}

/// A type's description. Parts are functions, so that types can hold themselves.
#[derive(Clone, Copy)]
pub(crate) enum Shape {
    /// The name in help, and the JSON type.
    Builtin(&'static str, &'static str),
    /// These two have the Rust type's name first, as their identity.
    Enum(&'static str, &'static [&'static str]),
    Object(&'static str, fn() -> Layout),
    Array(fn() -> Shape),
    Alternate(&'static str, [fn() -> Shape; 2]),
}

/// The members of an object.
#[derive(Default)]
pub(crate) struct Layout {
    pub(crate) members: Vec<Member>,
    /// In a union: the member that picks the case, and the further members of each case.
    pub(crate) tag: Option<&'static str>,
    pub(crate) cases: Vec<(&'static str, Shape)>,
}

pub(crate) struct Member {
    pub(crate) name: String,
    pub(crate) help: &'static str,
    pub(crate) optional: bool,
    pub(crate) shape: Shape,
}

impl Layout {
    pub(crate) fn add<T: Wire>(&mut self, name: String, help: &'static str) {
        self.members.push(Member {
            name,
            help: help.trim(),
            optional: T::absent().is_some(),
            shape: T::shape(),
        });
    }

    pub(crate) fn merge(&mut self, other: Self) {
        self.members.extend(other.members);
        self.tag = self.tag.or(other.tag);
        self.cases.extend(other.cases);
    }

    /// A line for each member, as `help` prints it.
    pub(crate) fn help(&self) -> String {
        let line = |member: &Member| {
            let form = format!("{}=<{}>", member.name, member.shape.label());
            let line =
                if member.help.is_empty() { form } else { format!("{form:24} - {}", member.help) };
            format!("  {line}\n")
        };
        self.members.iter().map(line).collect()
    }
}

impl Shape {
    pub(crate) fn label(&self) -> String {
        match self {
            Self::Builtin(name, _) => (*name).to_owned(),
            Self::Enum(_, words) => words.join("|"),
            Self::Array(item) => item().label(),
            Self::Object(..) => "object".to_owned(),
            Self::Alternate(_, choices) => choices.map(|choice| choice().label()).join("|"),
        }
    }
}

object! {
    /// No arguments, or nothing to return.
    pub(crate) struct Empty {}
}
