//! The table of commands. Each is a typed request, a typed reply and a call on the VM's handle.

use quoll_vmm::{RunState, VmHandle};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::error::{Class, QmpError, generic};
use super::request::Request;
use crate::version;

type Result<T> = std::result::Result<T, QmpError>;

pub(super) const NEGOTIATE: &str = "qmp_capabilities";

type Handler = fn(&VmHandle, Map<String, Value>) -> Result<Value>;

macro_rules! commands {
    ($($name:expr => $handler:expr,)*) => {
        const COMMANDS: &[(&str, Handler)] = &[$(($name, |vm, given| call($handler, vm, given)),)*];
    };
}

commands! {
    NEGOTIATE => negotiate,
    "query-status" => query_status,
    "query-version" => |_, Empty {}| Ok(version()),
    "query-commands" => query_commands,
    "stop" => |vm, Empty {}| done(vm.pause()),
    "cont" => |vm, Empty {}| done(vm.resume()),
    "system_reset" => |vm, Empty {}| done(vm.reset()),
    "system_powerdown" => |vm, Empty {}| done(vm.power_down()),
    "quit" => quit,
}

pub(super) fn execute(vm: &VmHandle, Request { command, arguments }: Request) -> Result<Value> {
    match COMMANDS.iter().find(|(name, _)| *name == command) {
        Some((_, handler)) => handler(vm, arguments),
        None => {
            Err(Class::CommandNotFound
                .error(format_args!("The command {command} has not been found")))
        }
    }
}

fn call<A: DeserializeOwned, R: Serialize>(
    handler: fn(&VmHandle, A) -> Result<R>,
    vm: &VmHandle,
    arguments: Map<String, Value>,
) -> Result<Value> {
    let arguments = A::deserialize(Value::Object(arguments));
    let reply =
        handler(vm, arguments.map_err(|why| generic(format_args!("Invalid parameter: {why}")))?)?;
    serde_json::to_value(reply).map_err(generic)
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Empty {}

fn done(result: std::result::Result<(), quoll_vmm::Error>) -> Result<Empty> {
    Ok(result.map(|()| Empty {})?)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Capabilities {
    #[serde(default)]
    enable: Vec<String>,
}

fn negotiate(_: &VmHandle, wanted: Capabilities) -> Result<Empty> {
    match wanted.enable.first() {
        Some(name) => Err(generic(format_args!("Capability {name} not available"))),
        None => Ok(Empty {}),
    }
}

#[derive(Serialize)]
struct StatusInfo {
    status: &'static str,
    running: bool,
}

fn query_status(vm: &VmHandle, _: Empty) -> Result<StatusInfo> {
    let status = match vm.state() {
        RunState::Prelaunch => "prelaunch",
        RunState::Running => "running",
        RunState::Paused => "paused",
        _ => "shutdown",
    };
    Ok(StatusInfo { status, running: status == "running" })
}

pub(super) fn version() -> Value {
    let [major, minor, micro] = version::QEMU;
    json!({"qemu": {"major": major, "minor": minor, "micro": micro}, "package": version::PACKAGE})
}

#[derive(Serialize)]
struct CommandInfo {
    name: &'static str,
}

fn query_commands(_: &VmHandle, _: Empty) -> Result<Vec<CommandInfo>> {
    Ok(COMMANDS.iter().map(|&(name, _)| CommandInfo { name }).collect())
}

fn quit(vm: &VmHandle, _: Empty) -> Result<Empty> {
    vm.quit();
    Ok(Empty {})
}
