//! The envelope of a command.

use serde_json::{Map, Value};

use super::error::{QmpError, generic};

pub(super) struct Request {
    pub(super) command: String,
    pub(super) arguments: Map<String, Value>,
}

impl Request {
    pub(super) fn parse(message: Value) -> Result<Self, QmpError> {
        let Value::Object(members) = message else {
            return Err(generic("QMP input must be a JSON object"));
        };
        let (mut command, mut arguments) = (None, Map::new());
        for (key, value) in members {
            let fault = |what| Err(generic(format_args!("QMP input member '{key}' {what}")));
            match (key.as_str(), value) {
                ("execute", Value::String(name)) => command = Some(name),
                ("execute", _) => return fault("must be a string"),
                ("arguments", Value::Object(given)) => arguments = given,
                ("arguments", _) => return fault("must be an object"),
                ("id", _) => {}
                _ => return fault("is unexpected"),
            }
        }
        Ok(Self {
            command: command.ok_or_else(|| generic("QMP input lacks member 'execute'"))?,
            arguments,
        })
    }
}
