//! What the product says that it takes, and values of those shapes.

use std::collections::BTreeMap;

use quoll_api::Invocation;
use quoll_fuzz::Rng;
use serde_json::{Map, Value, json};

use super::words::{is_harmless, number, one, text};
use crate::cell::{QMP, start};
use crate::clients::Qmp;

pub(super) struct Catalogue {
    schema: BTreeMap<String, Value>,
    commands: Vec<String>,
    /// The keys of each device model, and of each option that has a list.
    models: Vec<(String, Value)>,
    option_keys: Vec<Value>,
    /// Each one's name, and how the rest is written.
    pub(super) human_commands: Vec<(String, String)>,
    pub(super) options: Vec<(String, String)>,
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn word(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn human_commands(help: &str) -> Vec<(String, String)> {
    let usages = help.lines().map(|line| line.split_once(" -- ").unwrap().0);
    let split = |usage: &str| {
        let skip = if usage.starts_with("info ") { 5 } else { 0 };
        let (name, rest) =
            usage.split_at(usage[skip..].find(' ').map_or(usage.len(), |at| skip + at));
        (name.into(), rest.trim().into())
    };
    usages.map(split).collect()
}

fn options() -> Vec<(String, String)> {
    let Ok(Invocation::Print(help)) = Invocation::parse(["-help"]) else {
        panic!("there is no help")
    };
    // The description starts in this column, of the same line or of the next.
    let (help, mut all) = (help.replace(&format!("\n{:20}", ""), "\t"), Vec::new());
    for line in help.lines().filter(|line| line.starts_with('-')) {
        let usage =
            line.split_once('\t').map_or_else(|| &line[..20], |it| it.0).replace(", -", "|-");
        let (names, form) = usage.split_once(' ').unwrap_or((&usage, ""));
        all.extend(names.split('|').map(|name| (name.into(), form.trim().into())));
    }
    all
}

/// A value for a key whose type has this name in the schema or in help.
fn scalar(rng: &mut Rng, kind: &str, key: &str) -> Value {
    let integer = |rng: &mut Rng| serde_json::from_str(&number(rng).to_string()).unwrap();
    match kind {
        _ if rng.u8(..64) == 0 => {
            rng.choice([json!(null), json!([]), json!({}), json!(0.5)]).unwrap()
        }
        "bool" | "boolean" => rng.bool().into(),
        "number" if rng.bool() => rng.choice([0.0, 0.5, 1.0, -1.0, 1e-300, 1e300]).into(),
        "any" if rng.bool() => integer(rng),
        "number" | "size" => integer(rng),
        _ if kind.contains('|') => one(rng, kind).into(),
        _ if kind.contains("int") => integer(rng),
        _ => text(rng, key).into(),
    }
}

/// Some of a list of keys with their types, and mostly those that name a back end.
fn some_keys(rng: &mut Rng, keys: &Value) -> Map<String, Value> {
    let mut chosen = Map::new();
    for key in items(keys) {
        let (name, kind) = (word(&key["name"]), word(&key["type"]));
        let is_usual = ["drive", "fsdev", "mount_tag", "path", "memdev"].contains(&name);
        if is_harmless(name) && rng.usize(..=items(keys).len()) < 2 || is_usual && rng.u8(..8) > 0 {
            chosen.insert(name.into(), scalar(rng, kind, name));
        }
    }
    chosen
}

impl Catalogue {
    pub(super) fn read() -> Self {
        let _vm = start(&format!("-M none -accel tcg {QMP}"));
        let mut client = Qmp::connect();
        let name = |it: &Value| word(&it["name"]).to_owned();
        let [schema, commands, option_keys] =
            ["query-qmp-schema", "query-commands", "query-command-line-options"]
                .map(|command| items(&client.ask(command, json!({}))).to_vec());
        let models = client.ask("qom-list-types", json!({"implements": "device"}));
        let keys = |name: String| {
            (name.clone(), client.ask("device-list-properties", json!({"typename": name})))
        };
        Self {
            models: items(&models).iter().map(name).map(keys).collect(),
            schema: schema.into_iter().map(|it| (name(&it), it)).collect(),
            // The human monitor has a fuzzer of its own, which knows what it must not say.
            commands: commands
                .iter()
                .map(name)
                .filter(|it| it != "human-monitor-command")
                .collect(),
            option_keys,
            human_commands: human_commands(&(client.human("help") + &client.human("help info"))),
            options: options(),
        }
    }

    pub(super) fn command(&self, rng: &mut Rng) -> (&str, Value) {
        let name = match rng.u8(..4) {
            0 => one(rng, "device_add|device_add|blockdev-add|netdev_add|chardev-add|object-add"),
            _ => rng.choice(&self.commands).unwrap(),
        };
        (name, self.arguments(rng, name))
    }

    pub(super) fn arguments(&self, rng: &mut Rng, command: &str) -> Value {
        if command != "device_add" {
            return self.value(rng, word(&self.schema[command]["arg-type"]), "");
        }
        let (model, keys) = rng.choice(&self.models).unwrap();
        let mut members = some_keys(rng, keys);
        members.insert("driver".into(), model.as_str().into());
        members.extend(rng.bool().then(|| ("id".into(), text(rng, "id").into())));
        members.into()
    }

    /// `None` unless the option has a list of keys.
    pub(super) fn option_keys(&self, rng: &mut Rng, option: &str) -> Option<Value> {
        let found = self.option_keys.iter().find(|it| it["option"] == option)?;
        Some(some_keys(rng, &found["parameters"]).into())
    }

    fn value(&self, rng: &mut Rng, kind: &str, key: &str) -> Value {
        let entry = &self.schema[kind];
        match word(&entry["meta-type"]) {
            "enum" if rng.u8(..32) > 0 => rng.choice(items(&entry["values"])).unwrap().clone(),
            "array" => {
                let count = rng.choice([0, 1, 1, 1, 2]).unwrap();
                (0..count).map(|_| self.value(rng, word(&entry["element-type"]), key)).collect()
            }
            "alternate" => {
                let choice = rng.choice(items(&entry["members"])).unwrap();
                self.value(rng, word(&choice["type"]), key)
            }
            "object" => self.object(rng, entry, key).into(),
            _ => scalar(rng, kind, key),
        }
    }

    fn object(&self, rng: &mut Rng, entry: &Value, outer: &str) -> Map<String, Value> {
        let (members, mut object) = (items(&entry["members"]), Map::new());
        for member in members {
            let name = word(&member["name"]);
            let is_usual = ["node-name", "device", "uri"].contains(&name) && rng.u8(..4) > 0;
            let is_wanted = is_usual || is_harmless(name) && rng.usize(..members.len() + 3) < 2;
            if member.get("default").is_none() || is_wanted {
                let key = if name == "str" { outer } else { name };
                object.insert(name.into(), self.value(rng, word(&member["type"]), key));
            }
        }
        let tag = entry["tag"].as_str().and_then(|tag| object.get(tag));
        if let Some(case) = items(&entry["variants"]).iter().find(|it| Some(&it["case"]) == tag) {
            object.extend(self.object(rng, &self.schema[word(&case["type"])], outer));
        }
        object
    }
}
