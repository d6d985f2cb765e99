//! Opening a back end of any type.

use quoll_vmm::Network;

use super::tap::{self, DownScript, TapOptions};
use super::user::{self, UserOptions};
use crate::cmdline::Setup;
use crate::context::{Call, Inventory, check_id};
use crate::error::{Result, refuse};
use crate::wire::{Empty, Json, KeyList, Members, Wire, object, union};

union! {
    pub(super) enum Kind: "type" { User(UserOptions) = "user", Tap(TapOptions) = "tap", }
}

object! {
    pub(super) struct Netdev { id: String, ..kind: Kind, }
}

/// An open back end.
pub(super) struct Backend {
    /// First, so that on a drop it still finds the interface.
    pub(super) down_script: Option<DownScript>,
    pub(super) network: Network,
    /// Its line in `info network`.
    pub(super) summary: String,
}

impl Backend {
    pub(super) fn new(network: Network, summary: String) -> Self {
        Self { down_script: None, network, summary }
    }

    pub(super) fn is_user(&self) -> bool {
        self.summary.starts_with("type=user,")
    }

    pub(super) fn close(self) {
        drop(self.down_script);
        self.network.close();
    }
}

/// What is left to do without the inventory, since it may take long.
pub(super) type Opening = Box<dyn FnOnce() -> Result<Backend>>;

/// QEMU's other types, and the nearest thing that works.
const ABSENT: [(&[&str], &str); 2] = [
    (&["bridge"], "use tap, with an interface that is on the bridge"),
    (
        &[
            "socket",
            "stream",
            "dgram",
            "hubport",
            "vde",
            "l2tpv3",
            "vhost-user",
            "vhost-vdpa",
            "af-xdp",
            "passt",
        ],
        "use user, or join VMs with tap on a bridge",
    ),
];

/// Reads a key list that has a `type`.
pub(super) fn decode<T: Wire>(list: KeyList) -> Result<T> {
    let list = list.into_json();
    let kind =
        String::decode(list.get("type").cloned().unwrap_or(Json::Null), "").unwrap_or_default();
    if let Some((_, hint)) = ABSENT.iter().find(|(names, _)| names.contains(&kind.as_str())) {
        refuse!("Quoll has no network back end '{kind}'; {hint}");
    }
    T::decode(list, "")
}

pub(super) fn help(subject: Option<&str>) -> Result<String> {
    Ok(match subject {
        Some("user") => format!("user options:\n{}", UserOptions::layout().help()),
        Some("tap") => format!("tap options:\n{}", TapOptions::layout().help()),
        _ => "Available netdev backend types:\ntap\nuser\n".into(),
    })
}

fn prepare(
    inventory: &mut Inventory,
    Netdev { id, kind }: Netdev,
    at_start: bool,
) -> Result<Opening> {
    inventory.networks.backends.check_free(&id)?;
    match kind {
        Kind::User(options) => user::prepare(inventory, options),
        Kind::Tap(options) => tap::prepare(inventory, options, at_start),
    }
}

/// Opens the back end of an option. Its ID may be a generated one.
pub(super) fn add_at_start(setup: &mut Setup, netdev: Netdev) -> Result<()> {
    let id = netdev.id.clone();
    let backend = prepare(&mut setup.inventory, netdev, true)?()?;
    setup.inventory.networks.configured = true;
    setup.inventory.networks.backends.put(id, backend)
}

pub(super) fn add(call: &mut Call, netdev: Netdev) -> Result<Empty> {
    let id = netdev.id.clone();
    check_id(&id)?;
    let open = prepare(&mut call.inventory(), netdev, false)?;
    let backend = open()?;
    let mut inventory = call.inventory();
    inventory.networks.backends.put(id, backend)?;
    inventory.publish_notices();
    Ok(Empty {})
}
