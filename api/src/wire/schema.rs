//! The reply of `query-qmp-schema`.

use std::collections::HashMap;

use super::{Json, Shape, Wire, enumeration, object, union};

enumeration! {
    pub(crate) enum JsonType { String = "string", Number = "number", Int = "int", Boolean = "boolean", Value = "value", }
}

object! {
    pub(crate) struct SchemaInfo { name: String, ..entity: Entity, }
    pub(crate) struct Builtin { json_type: JsonType, }
    pub(crate) struct Named { name: String, }
    pub(crate) struct Enum { members: Vec<Named>, values: Vec<String>, }
    pub(crate) struct Array { element_type: String, }
    pub(crate) struct ObjectMember { name: String, r#type: String, default: Option<Json>, }
    pub(crate) struct Case { case: String, r#type: String, }
    pub(crate) struct Object { members: Vec<ObjectMember>, tag: Option<String>, variants: Option<Vec<Case>>, }
    pub(crate) struct Choice { r#type: String, }
    pub(crate) struct Alternate { members: Vec<Choice>, }
    pub(crate) struct Command { arg_type: String, ret_type: String, }
    pub(crate) struct Event { arg_type: String, }
}

union! {
    pub(crate) enum Entity: "meta-type" {
        Builtin(Builtin) = "builtin",
        Enum(Enum) = "enum",
        Array(Array) = "array",
        Object(Object) = "object",
        Alternate(Alternate) = "alternate",
        Command(Command) = "command",
        Event(Event) = "event",
    }
}

/// Collects commands and events, with every type that they reach.
#[derive(Default)]
pub(crate) struct Schema {
    pub(crate) entries: Vec<SchemaInfo>,
    /// As in QEMU, types have numbers for names, since their own are no part of the protocol.
    names: HashMap<String, String>,
}

impl Schema {
    pub(crate) fn add_command(&mut self, name: &str, (arguments, reply): (Shape, Shape)) {
        let entity =
            Entity::Command(Command { arg_type: self.name(arguments), ret_type: self.name(reply) });
        self.entries.push(SchemaInfo { name: name.into(), entity });
    }

    pub(crate) fn add_event(&mut self, name: &str, data: Shape) {
        let entity = Entity::Event(Event { arg_type: self.name(data) });
        self.entries.push(SchemaInfo { name: name.into(), entity });
    }

    fn name(&mut self, shape: Shape) -> String {
        let same = |name: String| (name.clone(), name);
        let (identity, name) = match shape {
            Shape::Builtin(_, "int") => same("int".into()),
            Shape::Builtin(name, _) => same(name.into()),
            Shape::Array(item) => same(format!("[{}]", self.name(item()))),
            Shape::Enum(identity, _)
            | Shape::Object(identity, _)
            | Shape::Alternate(identity, _) => (identity.into(), self.names.len().to_string()),
        };
        if let Some(known) = self.names.get(&identity) {
            return known.clone();
        }
        self.names.insert(identity, name.clone());
        let entity = self.describe(shape);
        self.entries.push(SchemaInfo { name: name.clone(), entity });
        name
    }

    fn describe(&mut self, shape: Shape) -> Entity {
        match shape {
            Shape::Builtin(_, kind) => Entity::Builtin(Builtin {
                json_type: JsonType::decode(kind.into(), "").unwrap_or(JsonType::Value),
            }),
            Shape::Enum(_, words) => {
                let values: Vec<String> = words.iter().map(ToString::to_string).collect();
                Entity::Enum(Enum {
                    members: values.iter().cloned().map(|name| Named { name }).collect(),
                    values,
                })
            }
            Shape::Array(item) => Entity::Array(Array { element_type: self.name(item()) }),
            Shape::Alternate(_, choices) => Entity::Alternate(Alternate {
                members: choices.map(|choice| Choice { r#type: self.name(choice()) }).into(),
            }),
            Shape::Object(_, layout) => {
                let layout = layout();
                let members = layout.members.into_iter().map(|member| ObjectMember {
                    name: member.name,
                    r#type: self.name(member.shape),
                    default: member.optional.then_some(Json::Null),
                });
                let members = members.collect();
                let cases = layout
                    .cases
                    .into_iter()
                    .map(|(case, shape)| Case { case: case.into(), r#type: self.name(shape) });
                let variants = layout.tag.map(|_| cases.collect());
                Entity::Object(Object { members, tag: layout.tag.map(Into::into), variants })
            }
        }
    }
}
