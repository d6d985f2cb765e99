//! Options and lines of the human monitor, from how their help says that they are written.

use quoll_fuzz::Rng;
use serde_json::Value;

use super::catalogue::Catalogue;
use super::words::{has_word, hint, is_harmless, number, one, spoil, text};

/// The command whose arguments these take, as a list of keys.
const LISTS: [(&str, &str); 9] = [
    ("-device device_add", "device_add"),
    ("-netdev -nic -net netdev_add", "netdev_add"),
    ("-object object_add", "object-add"),
    ("-blockdev", "blockdev-add"),
    ("-fsdev fsdev_add", "x-quoll-fsdev-add"),
    ("-action set_action", "set-action"),
    ("disk_fault", "x-quoll-disk-fault"),
    ("net_set_faults", "x-quoll-net-set-faults"),
    ("drive_add", "blockdev-add"),
];
/// Left to itself, the stub would listen on a port.
const DEBUGGERS: &str =
    "unix:socket|unix:socket,server=on,wait=off|unix:|unix:folder|chardev:c1|chardev:";

fn flatten(rng: &mut Rng, key: &str, value: &Value) -> Vec<String> {
    let inner = |name: &str| if key.is_empty() { name.into() } else { format!("{key}.{name}") };
    let text = match value {
        Value::Object(members) => {
            let key = |name: &str| if name == "str" { key.into() } else { inner(name) };
            return members.iter().flat_map(|(name, it)| flatten(rng, &key(name), it)).collect();
        }
        Value::Array(items) => {
            let key = |index: usize| {
                if key.contains('-') { inner(&index.to_string()) } else { key.into() }
            };
            return items
                .iter()
                .enumerate()
                .flat_map(|(at, it)| flatten(rng, &key(at), it))
                .collect();
        }
        Value::String(text) => text.replace(',', ",,"),
        Value::Number(number) if rng.u8(..8) == 0 => format!("{number}{}", one(rng, "k|M|.5G|E")),
        other => other.to_string(),
    };
    vec![format!("{key}={text}")]
}

fn list(rng: &mut Rng, catalogue: &Catalogue, name: &str) -> Option<String> {
    let (_, command) = LISTS.iter().find(|(names, _)| names.split(' ').any(|it| it == name))?;
    let value = catalogue.arguments(rng, command);
    Some(if rng.u8(..8) == 0 { value.to_string() } else { flatten(rng, "", &value).join(",") })
}

fn expression(rng: &mut Rng) -> String {
    match rng.u8(..12) {
        0 | 1 => format!(
            "{}{}{}",
            expression(rng),
            char::from(*rng.choice(b"+-*/%&|^").unwrap()),
            expression(rng)
        ),
        2 => format!("{}({})", one(rng, "|-|~|+"), expression(rng)),
        3 => one(rng, "$pc|$esp|$cr3|$cs|$|$é|-1|0x8000000000000000").into(),
        4..7 => format!("{:#x}", rng.u32(..5 << 20)),
        _ => number(rng).to_string(),
    }
}

fn placeholder(rng: &mut Rng, name: &str) -> String {
    let key = name.to_lowercase();
    match name {
        "ADDRESS" | "EXPRESSION" => expression(rng),
        "FORMAT" => format!(
            "{}{}",
            one(rng, "|0|3|17|99|9999999|99999999999999999999"),
            one(rng, "x|db|uh|ow|cg|c|i")
        ),
        "TEXT" | "VALUE" | "KEY" => text(rng, &key),
        "HOSTADDR" | "GUESTADDR" => String::new(),
        _ if hint(rng, &key).is_some() || rng.u8(..8) == 0 => text(rng, &key),
        _ => number(rng).to_string(),
    }
}

/// Takes or leaves each part in brackets, picks among alternatives, and fills in the capitals.
fn expand(rng: &mut Rng, usage: &str) -> String {
    let form = rng.choice(usage.split(" | ").collect::<Vec<_>>()).unwrap();
    let vague = ["[,KEY=VALUE...]", "[,...]", ",...", "..."];
    let mut usage = vague.iter().fold(form.to_owned(), |usage, it| usage.replace(it, ""));
    let mut out = String::new();
    while let Some(open) = usage.rfind('[') {
        let close = open + usage[open..].find(']').unwrap();
        let inside = if rng.bool() { usage[open + 1..close].to_owned() } else { String::new() };
        usage.replace_range(open..=close, &inside);
    }
    for part in usage.split_inclusive([' ', ',', '=']) {
        let choices = part.trim_end_matches([' ', ',', '=']);
        let is_capital = |it: char| it.is_ascii_uppercase() || it == '_';
        for piece in one(rng, choices)
            .as_bytes()
            .chunk_by(|a, b| is_capital((*a).into()) == is_capital((*b).into()))
        {
            let piece = str::from_utf8(piece).unwrap();
            out += &if piece.starts_with(|it: char| it.is_ascii_uppercase()) {
                placeholder(rng, piece)
            } else {
                piece.into()
            };
        }
        out += &part[choices.len()..];
    }
    out
}

/// The written form, and some of the keys that the option has besides.
fn with_keys(rng: &mut Rng, catalogue: &Catalogue, option: &str, form: &str) -> String {
    let keys = catalogue.option_keys(rng, option).map(|keys| flatten(rng, "", &keys));
    [vec![expand(rng, form)], keys.unwrap_or_default()].concat().join(",")
}

pub(super) fn human_line(rng: &mut Rng, catalogue: &Catalogue) -> String {
    let (names, usage) = rng.choice(&catalogue.human_commands).unwrap();
    let name = one(rng, names);
    let rest = match (name, list(rng, catalogue, name)) {
        ("gdbserver", _) => return format!("{name} {}", one(rng, &format!("none|{DEBUGGERS}"))),
        ("drive_add", Some(list)) if rng.bool() => format!("-n 0 {list}"),
        ("drive_add", _) => with_keys(rng, catalogue, "drive", usage),
        ("chardev-add", _) => with_keys(rng, catalogue, "chardev", usage),
        (_, Some(list)) => list,
        _ => expand(rng, usage),
    };
    let rest = if !rest.is_empty() && rng.u8(..6) == 0 { spoil(rng, &rest) } else { rest };
    // Without the flag it would wait for its peer.
    format!("{name} {}{rest}", if name == "migrate" { "-d " } else { "" })
}

/// An option, with its value if it takes one.
pub(super) fn option(rng: &mut Rng, catalogue: &Catalogue) -> Vec<String> {
    let wanted = (rng.u8(..3) == 0)
        .then(|| one(rng, "-device|-device|-drive|-blockdev|-netdev|-chardev|-object"));
    let options = catalogue.options.iter().filter(|it| wanted.is_none_or(|name| it.0 == name));
    let (name, form) = rng.choice(options.collect::<Vec<_>>()).unwrap();
    let mut value = match (name.as_str(), list(rng, catalogue, name)) {
        // These would change the user of all tests.
        ("-runas" | "-run-with", _) => return option(rng, catalogue),
        ("-gdb" | "-s", _) => return vec!["-gdb".into(), one(rng, DEBUGGERS).into()],
        (_, Some(list)) => list,
        _ => with_keys(rng, catalogue, &name[1..], form),
    };
    match rng.u8(..32) {
        0 => value += ",help",
        1..6 => value = spoil(rng, &value),
        _ => {}
    }
    if has_word(&value, "server") && (form == "DEV" || name == "-chardev") {
        value = format!("{},wait=off", value.trim_end_matches(','));
    }
    match [name.clone(), value] {
        words if !is_harmless(&words.join(" ")) => option(rng, catalogue),
        [name, _] if form.is_empty() => vec![name],
        words => words.into(),
    }
}
