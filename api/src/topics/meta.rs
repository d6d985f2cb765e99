//! The monitors and the command line, about themselves.

use crate::cmdline::{self, Invocation, Opt};
use crate::context::Call;
use crate::error::{Error, Result, refuse};
use crate::qmp::command;
use crate::topics::{Topic, all};
use crate::wire::schema::{Named, Schema, SchemaInfo};
use crate::wire::{Empty, Member, Shape, enumeration, object};
use crate::{hmp, version};

pub(super) const TOPIC: Topic = Topic {
    options: &[
        Opt::finish(&["help", "h"], "print this text", || Invocation::Print(cmdline::help())),
        Opt::finish(&["version"], "print the version", || Invocation::Print(version::banner())),
        Opt::finish(&["check-kvm"], "say whether this host's KVM can run a stock kernel", || {
            Invocation::CheckKvm
        }),
    ],
    commands: &[
        command!("qmp_capabilities", negotiate),
        command!("query-version", |_, Empty {}| Ok(version::info())),
        command!("query-commands", query_commands),
        command!("query-qmp-schema", query_schema),
        command!("query-command-line-options", query_options),
        command!("human-monitor-command", human_command),
        command!("getfd", get_fd),
        command!("closefd", close_fd),
    ],
    hmp: &[
        hmp::Command::new("help|?", "[COMMAND]", "show the help", |_, words| {
            Ok(hmp::help(words.rest()))
        }),
        hmp::Command::new("cpu", "INDEX", "choose the vCPU to look at", |call, words| {
            choose_cpu(call, words.last("index")?).map(|()| String::new())
        }),
        hmp::Command::new("info version", "", "show the version", |_, _| {
            let [major, minor, micro] = version::QEMU;
            Ok(format!("{major}.{minor}.{micro} ({})\n", version::PACKAGE))
        }),
        hmp::Command::new(
            "getfd",
            "NAME",
            "name the descriptor that came with this line",
            |call, words| {
                get_fd(call, FdName { fdname: words.last("fdname")? }).map(|_| String::new())
            },
        ),
        hmp::Command::new("closefd", "NAME", "close a named descriptor", |call, words| {
            close_fd(call, FdName { fdname: words.last("fdname")? }).map(|_| String::new())
        }),
    ],
    ..Topic::EMPTY
};

/// Named descriptors that wait to be used.
const MAX_FDS: usize = 256;

enumeration! {
    enum Capability { Oob = "oob", }
    enum ParameterType { String = "string", Boolean = "boolean", Number = "number", Size = "size", }
}

object! {
    struct Capabilities { enable: Option<Vec<Capability>>, }
    struct HumanCommand { command_line: String, cpu_index: Option<u32>, }
    struct FdName { fdname: String, }
    struct WhichOption { option: Option<String>, }
    struct Parameter { name: String, r#type: ParameterType, help: Option<String>, }
    struct OptionInfo { option: String, parameters: Vec<Parameter>, }
}

fn negotiate(_: &mut Call, wanted: Capabilities) -> Result<Empty> {
    match wanted.enable.unwrap_or_default().first() {
        Some(name) => refuse!("Capability {name} not available"),
        None => Ok(Empty {}),
    }
}

fn query_commands(_: &mut Call, _: Empty) -> Result<Vec<Named>> {
    Ok(all(|topic| topic.commands).map(|command| Named { name: command.name.into() }).collect())
}

fn query_schema(_: &mut Call, _: Empty) -> Result<Vec<SchemaInfo>> {
    let mut schema = Schema::default();
    all(|topic| topic.commands)
        .for_each(|command| schema.add_command(command.name, (command.shapes)()));
    all(|topic| topic.events).for_each(|event| schema.add_event(event.name, (event.shape)()));
    Ok(schema.entries)
}

fn query_options(_: &mut Call, which: WhichOption) -> Result<Vec<OptionInfo>> {
    let parameter = |member: Member| Parameter {
        r#type: match member.shape {
            Shape::Builtin("bool", _) => ParameterType::Boolean,
            Shape::Builtin("size", _) => ParameterType::Size,
            Shape::Builtin(_, "int" | "number") => ParameterType::Number,
            _ => ParameterType::String,
        },
        help: (!member.help.is_empty()).then(|| member.help.into()),
        name: member.name,
    };
    let describe = |option: &Opt| {
        let parameters = option.keys?().members.into_iter().map(parameter).collect();
        Some(OptionInfo { option: option.names[0].into(), parameters })
    };
    let chosen = all(|topic| topic.options)
        .filter(|option| which.option.as_ref().is_none_or(|name| option.names[0] == name));
    let options: Vec<_> = chosen.filter_map(describe).collect();
    if options.is_empty() {
        refuse!("invalid option name: {}", which.option.unwrap_or_default());
    }
    Ok(options)
}

fn choose_cpu(call: &mut Call, index: u32) -> Result<()> {
    if call.vm.vcpus()?.len() <= index as usize {
        refuse!("Parameter 'cpu-index' expects a CPU number");
    }
    call.cpu = index;
    Ok(())
}

fn human_command(call: &mut Call, command: HumanCommand) -> Result<String> {
    call.cpu = 0;
    command.cpu_index.map_or(Ok(()), |index| choose_cpu(call, index))?;
    Ok(hmp::execute(call, &command.command_line))
}

fn get_fd(call: &mut Call, FdName { fdname }: FdName) -> Result<Empty> {
    let fd = call
        .fds
        .drain(..)
        .next()
        .ok_or_else(|| Error::new("No file descriptor supplied via SCM_RIGHTS"))?;
    if fdname.starts_with(|first: char| first.is_ascii_digit()) {
        refuse!("Parameter 'fdname' expects a name not starting with a digit");
    }
    let fds = &mut call.inventory().fds;
    if fds.len() >= MAX_FDS && !fds.contains_key(&fdname) {
        refuse!("{MAX_FDS} descriptors are named already; use or close some");
    }
    fds.insert(fdname, fd);
    Ok(Empty {})
}

fn close_fd(call: &mut Call, FdName { fdname }: FdName) -> Result<Empty> {
    match call.inventory().fds.remove(&fdname) {
        Some(_) => Ok(Empty {}),
        None => refuse!("File descriptor named '{fdname}' not found"),
    }
}
