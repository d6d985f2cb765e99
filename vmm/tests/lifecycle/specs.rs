//! A VM as data: specs from builders and running VMs, the registry, and specs in snapshots.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;

use quoll_vmm::spec::{ChardevBackend, Model, NetworkBackend};
use quoll_vmm::*;

use crate::fixture::{Console, Fixture, assert_refused, mark, set_mark};

/// A machine with one of every built-in device, and with back ends that are data.
fn full_machine(fixture: &Fixture) -> VmBuilder {
    let ports = VirtioSerial::new(4).unwrap();
    ports.add(VirtioPort::new(Chardev::null()).name("org.example").id("port")).unwrap();
    let mut limits = DiskLimits::default();
    limits.requests.rate = 500;
    let drive = Drive::options().snapshot(true).open(fixture.path("b")).unwrap();
    drive.set_limits(limits).unwrap();
    drive.add_fault(DiskFault::error(5).on(DiskOperation::Discard)).unwrap();
    fixture
        .machine()
        .cpus(2)
        .cpu_feature("popcnt", false)
        .kernel(fixture.path("tiny"))
        .cmdline("up")
        .on(Trigger::Panic, Action::Pause)
        .serial(Chardev::file(fixture.path("console")).unwrap())
        .device(Device::from(Disk::new(fixture.path("a")).serial("first")).id("root"))
        .device(Device::from(Disk::on(&drive)).mmio())
        .device(Nic::new(Network::user(UserNetwork::default()).unwrap()).mtu(1400))
        .device(Share::new(fixture.path(""), "share").read_only(true))
        .device(ports)
        .device(Balloon::new().unwrap().deflate_on_oom(true))
        .device(Vsock::at(3, fixture.path("vsock")).unwrap())
        .device(Entropy::new())
        .device(PanicNotifier::port())
        .device(PanicNotifier::pci())
        .device(Watchdog::new())
}

fn from_json(json: &str) -> Result<Vm, Error> {
    VmBuilder::from_spec(VmSpec::from_json(json)?).accel(Accel::Software).build()
}

#[test]
fn a_builders_spec_survives_json_and_builds_the_same_machine() {
    let fixture = Fixture::new(Accel::Software);
    let builder = full_machine(&fixture);
    let spec = builder.spec().unwrap();
    let original = builder.build().unwrap();
    let built_spec = original.spec();
    let functions = format!("{:?}", original.pci_functions().unwrap());
    drop(original);

    let parsed = VmSpec::from_json(&spec.to_json().unwrap()).unwrap();
    assert_eq!(parsed, spec);
    let copy = VmBuilder::from_spec(parsed).build().unwrap();
    assert_eq!(copy.spec(), built_spec);
    assert_eq!(format!("{:?}", copy.pci_functions().unwrap()), functions);
    assert_eq!(
        copy.registry().list::<Drive>()[0].handle.as_ref().unwrap().limits().requests.rate,
        500
    );
}

#[test]
fn a_clone_needs_only_the_snapshot_file() {
    let fixture = Fixture::new(Accel::Software);
    let original = full_machine(&fixture).build().unwrap();
    original.plug(Device::from(Entropy::new()).slot(20)).unwrap();
    original.resume().unwrap();
    while std::fs::read(fixture.path("console")).unwrap() != b"up\n" {
        std::thread::yield_now();
    }
    set_mark(&original, 42);
    original.snapshot_to(fixture.path("snapshot")).unwrap();

    // The original still holds its console file and its vsock socket.
    let snapshot = Snapshot::open(fixture.path("snapshot")).unwrap();
    let clones = [snapshot.build_clone().unwrap(), snapshot.build_clone().unwrap()];
    for clone in &clones {
        clone.resume().unwrap();
        assert_eq!(mark(clone), 42);
        assert_eq!(clone.pci_functions().unwrap().last().unwrap().slot, 20);
    }
    assert_eq!(std::fs::read(fixture.path("console")).unwrap(), b"up\n");

    let mut spec = snapshot.spec().unwrap();
    assert_eq!(spec.drives["root"].format, Some(Format::Qcow2));
    assert_eq!(spec.detach_for_clone().len(), 2);
    let (ours, theirs) = UnixStream::pair().unwrap();
    let builder = VmBuilder::from_spec(spec).attach("serial0", Chardev::socket(theirs).unwrap());
    let clone = builder.build_clone(&snapshot).unwrap();
    clone.resume().unwrap();
    Console(ours).echo();
}

#[test]
fn a_snapshot_is_restored_even_if_its_spec_is_missing_or_damaged() {
    let fixture = Fixture::new(Accel::Software);
    fixture
        .machine()
        .kernel(fixture.path("tiny"))
        .build()
        .unwrap()
        .snapshot_to(fixture.path("s"))
        .unwrap();
    let file = File::options().write(true).open(fixture.path("s")).unwrap();
    for (bytes, offset, cause) in
        [(&b"!"[..], 4200, "checksum"), (&[0; 4096], 4096, "does not hold")]
    {
        file.write_all_at(bytes, offset).unwrap();
        let snapshot = Snapshot::open(fixture.path("s")).unwrap();
        assert_refused(snapshot.build_clone(), cause);
        fixture.machine().build_clone(&snapshot).unwrap().resume().unwrap();
    }
}

#[test]
fn descriptors_and_open_back_ends_are_attached_by_name() {
    let fixture = Fixture::new(Accel::Software);
    let (builder, _) =
        Console::attach(fixture.machine().kernel(fixture.path("tiny")).cmdline("up"));
    let mut spec = builder.device(Nic::new(Hub::default().port().unwrap())).spec().unwrap();
    assert_eq!(spec.chardevs["serial0"].backend, ChardevBackend::Attached {});
    assert_eq!(spec.networks["netdev0"].backend, NetworkBackend::Attached {});
    assert_refused(VmBuilder::from_spec(spec.clone()).build(), "netdev 'netdev0': no open network");

    spec.chardevs.insert("serial0".into(), ChardevBackend::Socket { fd: "console".into() }.into());
    let with_network =
        || VmBuilder::from_spec(spec.clone()).attach("netdev0", Network::disconnected().unwrap());
    assert_refused(with_network().build(), "'console' has not been found");
    assert_refused(
        with_network().attach("nope", Chardev::null()).build(),
        "no chardev with the ID",
    );

    let (ours, theirs) = UnixStream::pair().unwrap();
    let fd = || std::os::fd::OwnedFd::from(theirs.try_clone().unwrap());
    let spare = with_network().attach("console", fd()).attach("spare", fd());
    assert_refused(spare.build(), "does not use the attached file descriptor 'spare'");
    let vm = with_network().attach("console", fd()).build().unwrap();
    vm.resume().unwrap();
    Console(ours).expect("up\n");
}

#[test]
fn a_custom_device_is_attached_under_its_id() {
    use crate::concurrency::SlowToSave;

    let device = |kind| Device::pci(kind, SlowToSave::default());
    let builder = Vm::builder().accel(Accel::Software).device(device("slow").id("mine").slot(9));
    let spec = builder.spec().unwrap();
    assert_eq!(spec.devices[0].model, Model::Custom { kind: "slow".into() });
    let builder = || VmBuilder::from_spec(spec.clone());
    assert_refused(builder().build(), "mine: no custom device of the kind 'slow'");
    assert_refused(builder().attach("mine", device("other")).build(), "of the attached kind");
    let vm = builder().attach("mine", device("slow")).build().unwrap();
    assert_eq!(vm.pci_functions().unwrap()[1].slot, 9);
}

#[test]
fn mistakes_in_a_spec_are_named() {
    for (json, cause) in [
        (r#"{"memroy": {}}"#, "unknown field `memroy`"),
        (r#"{"memory": {"size": "lots"}}"#, "a size such as"),
        (r#"{"memory": {"shared": true}}"#, "shared memory needs a file"),
        (r#"{"cpu": {"features": ["avx2"]}}"#, "expected +avx2 or -avx2"),
        (r#"{"smbios": {"uuid": "7"}}"#, "invalid UUID '7'"),
        (r#"{"drives": {"d": {}, "d": {}}}"#, "duplicate ID 'd'"),
        (r#"{"drives": {"d": {"path": "/no/such"}}}"#, "drive 'd': /no/such"),
        (r#"{"chardevs": {"c": {"type": "null", "path": "x"}}}"#, "unknown field `path`"),
        (r#"{"networks": {"n": {"type": "tap", "nmae": "x"}}}"#, "unknown field `nmae`"),
        (r#"{"serial_ports": ["c"]}"#, "chardev with id=c"),
        (r#"{"devices": [{"type": "virtio-gpu"}]}"#, "unknown variant `virtio-gpu`"),
        (r#"{"devices": [{"type": "virtio-rng", "rate": 1}]}"#, "unknown field `rate`"),
        (r#"{"devices": [{"type": "virtio-blk", "drive": "d"}]}"#, "devices[0]: there is no"),
        (r#"{"devices": [{"type": "pvpanic", "slot": 3}]}"#, "only a PCI device has a slot"),
        (r#"{"devices": [{"type": "virtserialport"}]}"#, "no virtio-serial controller"),
    ] {
        assert_refused(from_json(json), cause);
    }
    let vm =
        from_json("\u{feff}{\"$schema\": \"s.json\",\r\n\"memory\": {\"size\": \"1.5G\"}}\r\n");
    assert_eq!(vm.unwrap().memory_size().unwrap(), 3 << 29);
}

#[test]
fn the_registry_follows_hot_plug() {
    let fixture = Fixture::new(Accel::Software);
    let vm = fixture.machine().kernel(fixture.path("tiny")).build().unwrap();
    let registry = vm.registry();
    let named: Drive = registry.open("named", spec::DriveSpec::new(fixture.path("a"))).unwrap();
    let first = vm.plug(Disk::on(&named)).unwrap();
    let second = vm.plug(Disk::new(fixture.path("b"))).unwrap();
    assert_refused(vm.plug(Disk::on(&named)), "drive 'named' is already in use");
    assert_refused(vm.plug(Disk::new(fixture.path("absent"))), "absent");
    let drives =
        || Vec::from_iter(registry.list::<Drive>().into_iter().map(|info| (info.id, info.users)));
    assert_eq!(
        drives(),
        [("named".into(), vec![first.clone()]), ("drive0".into(), vec![second.clone()])]
    );

    vm.unplug(&first).unwrap();
    vm.unplug(&second).unwrap();
    vm.reset().unwrap();
    assert_eq!(drives(), [("named".into(), vec![])]);
    drop(named);
    // A handle that outlives the VM must not keep the image locked.
    let handle = vm.handle();
    drop(vm);
    fixture.qemu_img("check a");
    assert_eq!(handle.spec().drives.len(), 1);
}

#[test]
fn an_error_keeps_its_source_and_errno() {
    let fixture = Fixture::new(Accel::Software);
    let absent = fixture.path("absent/file");
    let vm = fixture.machine().kernel(fixture.path("tiny")).build().unwrap();
    for error in [
        vm.plug(Disk::new(&absent)).unwrap_err(),
        vm.plug(Share::new(&absent, "tag")).unwrap_err(),
        vm.snapshot_to(&absent).unwrap_err(),
        vm.migrate(Endpoint::connect(&SocketAddress::Unix(absent.clone()))).unwrap_err(),
        Network::connect(&SocketAddress::Unix(absent.clone()), None).unwrap_err(),
        Chardev::file(&absent).unwrap_err().into(),
        Snapshot::open(&absent).unwrap_err(),
    ] {
        assert!(std::error::Error::source(&error).is_some(), "{error}");
        assert_eq!(error.raw_os_error(), Some(libc::ENOENT), "{error}");
    }
}

#[test]
fn a_removed_back_end_is_not_confused_with_a_later_one() {
    let fixture = Fixture::new(Accel::Software);
    let image = fixture.path("disk.raw");
    std::fs::write(&image, [0; 4096]).unwrap();
    let spec = serde_json::json!({
        "accel": "software",
        "drives": {"d": {"path": image, "read_only": true}},
        "networks": {
            "n": {"type": "user"},
            "up": {"type": "user"},
            "port": {"type": "hub_port", "hub": 0, "network": "up"},
        },
        "devices": [{"type": "virtio-blk", "drive": "d"}, {"type": "virtio-net", "network": "n", "id": "nic"}],
    });
    let vm = VmBuilder::from_spec(serde_json::from_value(spec).unwrap()).build().unwrap();
    let drive = vm.registry().remove::<Drive>("d").unwrap();
    vm.registry().open::<Drive>("d", drive.spec).unwrap();
    for id in ["n", "up"] {
        vm.registry().remove::<Network>(id).unwrap();
    }

    let spec = serde_json::to_value(vm.spec()).unwrap();
    assert_eq!(spec["devices"][0]["drive"], "");
    let link = spec["devices"][1]["network"].as_str().unwrap();
    assert_eq!(spec["networks"][link]["type"], "disconnected");
    assert!(spec["networks"]["port"]["network"].is_null());
}

#[test]
fn an_attached_chardev_stays_multiplexed() {
    let spec = r#"{
        "accel": "software",
        "chardevs": {"shared": {"type": "attached", "multiplexed": true}},
        "serial_ports": ["shared", "shared"]
    }"#;
    let builder = VmBuilder::from_spec(VmSpec::from_json(spec).unwrap());
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    let vm = builder.attach("shared", Chardev::socket(theirs).unwrap()).build().unwrap();
    // Ctrl-a x is the multiplexer's key for ending the VM.
    ours.write_all(b"\x01x").unwrap();
    assert_eq!(vm.wait().unwrap(), Cause::HostQuit);
}

#[test]
fn only_an_nbd_address_stays_relative() {
    let absolute = |path: &str| {
        let json = format!(r#"{{"drives": {{"d": {{"path": "{path}"}}}}}}"#);
        let mut spec = VmSpec::from_json(&json).unwrap();
        spec.make_paths_absolute("/base".as_ref());
        spec.drives["d"].path.clone().unwrap()
    };
    assert_eq!(absolute("nbd+x.qcow2").to_str(), Some("/base/nbd+x.qcow2"));
    assert_eq!(absolute("nbd://host/export").to_str(), Some("nbd://host/export"));
}
