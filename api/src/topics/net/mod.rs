//! Networking: netdevs, NICs and hubs, with their options and commands.

pub(crate) mod address;
mod backend;
pub(crate) mod bridge;
pub(crate) mod dump;
mod faults;
mod hubs;
mod info;
mod legacy;
mod nics;
mod sockets;
mod tap;
mod user;
mod virtio_net;

use quoll_vmm::Network;

use self::backend::Netdev;
use crate::context::MonitorClient;
use crate::error::Result;
use crate::inventory::net::not_found;
use crate::qapi::{Empty, QemuOpts, keyval, object};
use crate::tables::Topic;
use crate::tables::device::{DeviceModel, model};
use crate::tables::hmp::HmpCommand;
use crate::tables::option::{CliOption, Phase};
use crate::tables::qmp::{qmp_command, qmp_event};

const LEGACY: &str = "served by virtio-net";

pub(crate) const TOPIC: Topic = Topic {
    options: &[
        CliOption::new(
            &["netdev"],
            "TYPE,id=ID[,KEY=VALUE...]",
            "define a network back end",
            Phase::Backend,
            |setup, value| {
                backend::add_at_start(setup, backend::decode(QemuOpts::parse(value, "type")?)?)
            },
        )
        .choices(backend::help)
        .keys::<Netdev>(),
        CliOption::new(
            &["nic"],
            "TYPE|none[,model=MODEL][,mac=MAC][,KEY=VALUE...]",
            "define a -netdev and its NIC together",
            Phase::Backend,
            legacy::nic,
        )
        .choices(legacy::help),
        CliOption::new(
            &["net"],
            "nic|TYPE|none[,KEY=VALUE...]",
            "the legacy way to define a NIC or its back end",
            Phase::Backend,
            legacy::net,
        )
        .choices(legacy::help),
    ],
    commands: &[
        qmp_command!("netdev_add", backend::add),
        qmp_command!("netdev_del", netdev_del),
        qmp_command!("set_link", set_link),
        qmp_command!("x-quoll-net-set-faults", faults::set),
        qmp_command!("x-quoll-query-net", faults::query),
    ],
    events: &[
        qmp_event!("NETDEV_STREAM_CONNECTED", sockets::connected),
        qmp_event!("NETDEV_STREAM_DISCONNECTED", sockets::disconnected),
    ],
    hmp: &[
        HmpCommand::new(
            "netdev_add",
            "TYPE,id=ID[,KEY=VALUE...]",
            "add a network back end",
            |client, args| match args.rest() {
                "help" => backend::help(None),
                list => backend::add(client, backend::decode(QemuOpts::parse(list, "type")?)?)
                    .map(|_| String::new()),
            },
        ),
        HmpCommand::new("netdev_del", "ID", "close a network back end", |client, args| {
            netdev_del(client, IdArgs { id: args.last("id")? }).map(|_| String::new())
        }),
        HmpCommand::new(
            "set_link",
            "NAME on|off",
            "set a NIC's link up or down",
            |client, args| {
                set_link(client, SetLinkArgs { name: args.take("name")?, up: args.last("up")? })
                    .map(|_| String::new())
            },
        ),
        HmpCommand::new(
            "hostfwd_add",
            "[ID] [tcp|udp]:[HOSTADDR]:HOSTPORT-[GUESTADDR]:GUESTPORT",
            "forward a port of the host to the guest",
            user::add_forward,
        ),
        HmpCommand::new(
            "hostfwd_remove",
            "[ID] [tcp|udp]:[HOSTADDR]:HOSTPORT",
            "stop forwarding a port",
            user::remove_forward,
        ),
        HmpCommand::new(
            "net_set_faults",
            "NAME[,direction=rx|tx][,loss=P][,duplication=P][,delay-ms=N][,rate=BYTES][,seed=N]",
            "replace the faults of a link",
            |client, args| faults::set(client, keyval(args.rest(), "name")?).map(|_| String::new()),
        ),
        HmpCommand::new("info network", "", "show the NICs and their back ends", |client, _| {
            Ok(info::describe(&client.inventory().networks))
        }),
        HmpCommand::new("info usernet", "", "show forwarded ports and connections", |client, _| {
            Ok(user::describe(client))
        }),
        HmpCommand::new(
            "info netfaults",
            "",
            "show each link's traffic and faults",
            |client, _| faults::describe(client),
        ),
    ],
    defaults: legacy::add_default_nic,
    report_unused: |inventory| {
        for netdev in inventory.networks.netdevs() {
            if netdev.users.is_empty() && netdev.spec.uplink().is_none() {
                inventory.notice(format_args!("-netdev '{}' is not used by any device", netdev.id));
            }
        }
        hubs::report_unused(inventory);
    },
};
pub(crate) const MODELS: &[DeviceModel] = &[
    model!(virtio "virtio-net", "a NIC", nics::virtio),
    model!(pci "e1000", LEGACY, nics::legacy).substituted(),
    model!(pci "e1000e", LEGACY, nics::legacy).substituted(),
    model!(pci "rtl8139", LEGACY, nics::legacy).substituted(),
];

object! {
    struct IdArgs { id: String, }
    struct SetLinkArgs { name: String, up: bool, }
}

fn netdev_del(client: &mut MonitorClient, IdArgs { id }: IdArgs) -> Result<Empty> {
    let mut inventory = client.inventory();
    inventory.networks.types.remove(&id);
    let dumps: Vec<_> = inventory.networks.dumps.extract_if(.., |dump| dump.netdev == id).collect();
    for dump in dumps.iter() {
        _ = inventory.machine.objects.remove(&dump.id);
    }
    // The lock is released first, because closing may run a down script.
    drop(inventory);
    let netdev = client.vm.registry().remove::<Network>(&id).ok_or_else(|| not_found(&id))?;
    // A netdev that is attached to a hub port outlives the port.
    if let (Some(network), None) = (&netdev.handle, netdev.spec.uplink()) {
        network.close();
    }
    Ok(Empty {})
}

fn set_link(client: &mut MonitorClient, SetLinkArgs { name, up }: SetLinkArgs) -> Result<Empty> {
    client.inventory().networks.find(&name)?.set_link(up);
    Ok(Empty {})
}
