//! A CPU model, spelt out from the CPUID that a guest would get.

use quoll_vmm::Processor;

use crate::context::Call;
use crate::error::{Result, refuse};
use crate::wire::{Json, Wire, enumeration, object};

enumeration! {
    pub(super) enum Depth { Static = "static", Full = "full", }
}

object! {
    pub(super) struct Model { name: String, props: Option<Json>, }
    pub(super) struct Request { r#type: Depth, model: Model, }
    pub(super) struct Expansion { model: Model, }
}

/// A static expansion builds on `base`, the model with no features.
pub(super) fn expand(call: &mut Call, Request { r#type, model }: Request) -> Result<Expansion> {
    let given = match model.props {
        None => Vec::new(),
        Some(Json::Object(members)) => members,
        Some(_) => refuse!("Invalid parameter type for 'model.props', expected: object"),
    };
    let accel = call.vm.accel()?.unwrap_or(call.inventory().machine.accel);
    let host = Processor::of_host(accel, &[])?;
    let mut changes: Vec<_> = match model.name.as_str() {
        "host" | "max" => Vec::new(),
        "base" => host.features.iter().map(|&(name, _)| (name, false)).collect(),
        name => refuse!("CPU model '{name}' not found; use host or max"),
    };
    let mut props = vec![
        ("vendor".to_owned(), host.vendor.encode()),
        ("family".to_owned(), host.family.encode()),
        ("model".to_owned(), host.model.encode()),
        ("stepping".to_owned(), host.stepping.encode()),
    ];
    for (name, value) in &given {
        match props.iter().find(|(fixed, _)| fixed == name) {
            Some((_, own)) if own == value => {}
            Some((_, own)) => refuse!("Property '{name}' is always the host's, {own}"),
            None => match (name.as_str(), bool::decode(value.clone(), name)?) {
                // What could not migrate is hidden unless it is asked for; a named feature wins.
                ("migratable", on) => changes.insert(0, ("invtsc", !on)),
                change => changes.push(change),
            },
        }
    }
    let features = Processor::of_host(accel, &changes)?.features;
    props.extend(features.into_iter().map(|(name, on)| (name.to_owned(), on.encode())));
    let name = if r#type == Depth::Static { "base".into() } else { model.name };
    Ok(Expansion { model: Model { name, props: Some(Json::Object(props)) } })
}
