//! Tests of snapshots and migration, through the monitors and the command line.

use std::io::{BufReader, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::process::Command;

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::{Value, json};

use crate::support::{Process, Qmp, TestDir, eventually, expect};

mod checkpoints;
mod failures;
mod interruptions;

const DISK: &str = "-drive file=disk.qcow2,if=virtio,id=d,node-name=n";

/// A VM that runs the tiny guest, with a QMP client that collects its events.
struct Vm {
    process: Process,
    qmp: Qmp,
    events: Vec<Value>,
}

impl Vm {
    fn start(dir: &TestDir, socket: &str, flags: &str) -> Self {
        let common =
            format!("-m 16 -nodefaults -serial stdio -qmp unix:{socket},server=on,wait=off");
        let process = dir.boot(&format!("{common} {flags}"));
        let mut qmp = Qmp(BufReader::new(dir.connect(socket)));
        qmp.message();
        qmp.execute("qmp_capabilities");
        Self { process, qmp, events: Vec::new() }
    }

    fn booted(dir: &TestDir, flags: &str) -> Self {
        let mut vm = Self::start(dir, "first", flags);
        vm.process.expect("up\n");
        vm
    }

    fn try_call(&mut self, name: &str, arguments: Value) -> Value {
        self.qmp.send(json!({"execute": name, "arguments": arguments}));
        self.qmp.reply(&mut self.events)
    }

    #[track_caller]
    fn call(&mut self, name: &str, arguments: Value) -> Value {
        let mut reply = self.try_call(name, arguments);
        assert!(reply["error"].is_null(), "{name}: {reply}");
        reply["return"].take()
    }

    fn hmp(&mut self, line: &str) -> String {
        let reply = self.call("human-monitor-command", json!({"command-line": line}));
        reply.as_str().unwrap().replace('\r', "")
    }

    /// Passes `fd` to the VM with `getfd`.
    fn pass_fd(&mut self, name: &str, fd: impl AsFd) {
        let mut space = [MaybeUninit::uninit(); 64];
        let fds = [fd.as_fd()];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&fds));
        let command = json!({"execute": "getfd", "arguments": {"fdname": name}}).to_string();
        sendmsg(
            self.qmp.0.get_ref(),
            &[IoSlice::new(command.as_bytes())],
            &mut control,
            SendFlags::empty(),
        )
        .unwrap();
        assert_eq!(self.qmp.reply(&mut self.events), json!({"return": {}}));
    }

    /// Waits until the migration is over, and returns the reply of `query-migrate`.
    fn migration_end(&mut self) -> Value {
        let is_over =
            |report: &Value| !["setup", "active"].map(Value::from).contains(&report["status"]);
        eventually(|| Some(self.call("query-migrate", json!({}))).filter(is_over))
    }

    fn status(&mut self) -> Value {
        self.call("query-status", json!({}))["status"].take()
    }

    /// Drains the events, and returns the statuses of those called `name`.
    fn statuses(&mut self, name: &str) -> String {
        self.status();
        let events = self.events.drain(..).filter(|event| event["event"] == name);
        Vec::from_iter(events.map(|event| event["data"]["status"].as_str().unwrap().to_owned()))
            .join(" ")
    }

    #[track_caller]
    fn echo(&mut self) {
        self.process.type_in(b"e");
        self.process.expect("e");
    }

    fn quit(mut self) {
        self.call("quit", json!({}));
        assert!(self.process.wait().success());
    }

    fn quit_and_read_log(mut self) -> String {
        self.call("quit", json!({}));
        assert!(self.process.wait().success());
        self.process.messages().join("\n")
    }
}

#[test]
fn the_monitor_lists_snapshots_and_draws_their_tree() {
    let dir = TestDir::with_disks();
    let mut vm = Vm::booted(&dir, DISK);
    for line in [
        "savevm root",
        "savevm left",
        "savevm leaf",
        "loadvm root",
        "savevm right",
        "savevm",
        "delvm none",
    ] {
        assert_eq!(vm.hmp(line), "", "{line}");
    }
    let list = vm.call("x-quoll-query-snapshots", json!({}));
    let dated = list[4]["name"].as_str().unwrap();
    assert_eq!(
        (&list[4]["parent"], &list[4]["current"], &dated[..5]),
        (&json!("right"), &json!(true), "vm-20")
    );
    vm.hmp(&format!("delvm {dated}"));
    assert_eq!(vm.hmp("info snapshot-tree"), "root\n  left\n    leaf\n  right (current)\n");
    let table = vm.hmp("info snapshots");
    let tags =
        Vec::from_iter(table.lines().skip(2).map(|row| row.split_whitespace().nth(1).unwrap()));
    assert_eq!(tags, ["root", "left", "leaf", "right"], "{table}");
    vm.quit();
    Vm::start(&dir, "second", &format!("{DISK} -loadvm leaf")).echo();
}

#[test]
fn a_job_reports_the_same_statuses_as_qemus() {
    let dir = TestDir::with_disks();
    let mut vm = Vm::booted(&dir, DISK);
    let good = "waiting pending concluded";
    let bad = "aborting concluded";
    for (name, devices, steps, error) in [
        ("snapshot-save", vec!["n"], good, None),
        (
            "snapshot-save",
            vec!["n"],
            bad,
            Some("Snapshot 't' already exists in one or more devices"),
        ),
        ("snapshot-load", vec!["n"], good, None),
        ("snapshot-load", vec!["n", "x"], bad, Some("No block device node 'x'")),
        ("snapshot-delete", vec![], bad, Some("At least one device is required for snapshot")),
        ("snapshot-delete", vec!["n"], good, None),
    ] {
        let mut request = json!({"job-id": "j", "tag": "t", "devices": devices});
        if name != "snapshot-delete" {
            request["vmstate"] = "n".into();
        }
        vm.call(name, request.clone());
        assert_eq!(vm.events.len(), 2, "the rest follows the reply");
        assert_eq!(vm.try_call(name, request)["error"]["desc"], "Job ID 'j' already in use");
        let job = vm.call("query-jobs", json!({}))[0].take();
        assert_eq!(
            [&job["type"], &job["status"], &job["error"]],
            [&json!(name), &json!("concluded"), &json!(error)]
        );
        vm.call("job-dismiss", json!({"id": "j"}));
        assert_eq!(vm.statuses("JOB_STATUS_CHANGE"), format!("created running {steps} null"));
        vm.echo();
    }
    assert_eq!(vm.hmp("info snapshots"), "There is no snapshot available.\n");
}

#[test]
fn a_save_that_runs_out_of_space_at_any_point_leaves_the_older_one_whole() {
    let dir = TestDir::with_disks();
    let images = ["disk.qcow2", "other.qcow2"];
    for image in images.iter() {
        _ = dir.qemu_img(&format!("create -f qcow2 -o cluster_size=4k {image} 16M"));
    }
    let mut vm = Vm::booted(&dir, &format!("{DISK} -drive file=other.qcow2,if=virtio"));
    vm.hmp("savevm one");
    let pid = Pid::from_child(&vm.process.0);
    let older = vm.hmp("info snapshots");
    let limit =
        |current| prlimit(Some(pid), Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    // First the image without the VM state runs out of space, and then the image with it.
    let len = |image: usize| dir.path(images[image]).metadata().unwrap().len();
    let sizes =
        (0..2).map(|more| len(1) + more * 4096).chain((0..).map(|more| len(0) + more * 4096));
    let failures = sizes.take_while(|size| {
        limit(Some(*size));
        let output = vm.hmp("savevm one");
        limit(None);
        vm.echo();
        if !output.is_empty() {
            assert!(output.contains("File too large"), "{output}");
            assert_eq!(
                (vm.hmp("info snapshots"), vm.hmp("loadvm one")),
                (older.clone(), String::new())
            );
        }
        !output.is_empty()
    });
    assert!(failures.count() > 4);
    vm.quit();
    // Opening an image reclaims the clusters that a failure has leaked.
    Vm::start(&dir, "second", &format!("{DISK} -drive file=other.qcow2,if=virtio -loadvm one"))
        .quit();
    for image in images {
        let checked = dir.qemu_img(&format!("check {image}"));
        assert!(checked.status.success(), "{checked:?}");
    }
}

#[test]
fn a_guest_migrates_over_every_transport() {
    let dir = TestDir::with_disks();
    let flags = format!("{DISK} -sandbox spawn=allow");
    let mut vm = Vm::booted(&dir, &flags);
    let events = json!({"capabilities": [{"capability": "events", "state": true}]});
    let unix = json!({"channels": [{"channel-type": "main", "addr": {"transport": "socket", "type": "unix", "path": "link"}}]});
    for kind in ["tcp", "fd", "channels", "file", "exec"] {
        let mut target = Vm::start(&dir, kind, &format!("{flags} -incoming defer"));
        assert_eq!(target.status(), "inmigrate");
        for side in [&mut vm, &mut target] {
            side.call("migrate-set-capabilities", events.clone());
        }
        let mut listen = |place| _ = target.call("migrate-incoming", place);
        let uri = |text: &str| json!({"uri": text});
        let (to, then_from) = match kind {
            "tcp" => {
                listen(uri("tcp:127.0.0.1:0"));
                let port =
                    target.call("query-migrate", json!({}))["socket-address"][0]["port"].take();
                (uri(&format!("tcp:127.0.0.1:{}", port.as_str().unwrap())), None)
            }
            "fd" => {
                let (near, far) = UnixStream::pair().unwrap();
                vm.pass_fd("link", near);
                target.pass_fd("link", far);
                target.call("migrate-incoming", uri("fd:link"));
                (uri("fd:link"), None)
            }
            "channels" => {
                listen(unix.clone());
                (unix.clone(), None)
            }
            "file" => (uri("file:state"), Some(uri("file:state"))),
            _ => (uri("exec:gzip >state.gz"), Some(uri("exec:gzip -d <state.gz"))),
        };
        vm.call("migrate", to);
        let report = vm.migration_end();
        assert_eq!(
            (&report["status"], &report["ram"]["total"]),
            (&json!("completed"), &json!(16 << 20)),
            "{report}"
        );
        if let Some(from) = then_from {
            target.call("migrate-incoming", from);
        }
        assert_eq!(target.migration_end()["status"], "completed");
        assert_eq!([vm.status(), target.status()], ["postmigrate", "running"]);
        assert!(vm.statuses("MIGRATION").ends_with("setup active completed"));
        assert_eq!(target.statuses("MIGRATION"), "setup active completed");
        target.echo();
        std::mem::replace(&mut vm, target).quit();
    }
}

#[test]
fn the_limits_hold_a_migration_back_and_a_cancel_ends_its_target() {
    let dir = TestDir::with_disks();
    let mut vm = Vm::booted(&dir, DISK);
    let mut target = Vm::start(&dir, "second", &format!("{DISK} -incoming unix:link"));
    assert_eq!(
        vm.hmp("migrate_set_parameter max-bandwidth 3")
            + &vm.hmp("migrate_set_parameter downtime-limit 7"),
        ""
    );
    assert_eq!(
        vm.call("query-migrate-parameters", json!({})),
        json!({"max-bandwidth": 3 << 20, "downtime-limit": 7})
    );
    vm.call("migrate-set-parameters", json!({"max-bandwidth": 1}));
    vm.hmp("migrate -d unix:link");
    eventually(|| vm.hmp("info migrate").starts_with("Migration status: active").then_some(()));
    vm.call("migrate_cancel", json!({}));
    assert_eq!(vm.migration_end(), json!({"status": "cancelled"}));
    assert_eq!((target.process.wait().code(), vm.statuses("MIGRATION")), (Some(1), String::new()));
    vm.echo();

    assert!(vm.try_call("migrate", json!({"uri": "unix:nobody"}))["error"].is_object());
    assert!(vm.migration_end()["error-desc"].as_str().unwrap().contains("nobody: No such file"));
    vm.call("migrate-set-parameters", json!({"max-bandwidth": 0}));
    let mut paused = Vm::start(&dir, "third", &format!("{DISK} -incoming unix:again -S"));
    vm.hmp("migrate unix:again");
    paused.migration_end();
    assert_eq!(paused.status(), "paused");
    paused.call("cont", json!({}));
    paused.echo();
}

#[test]
fn qemus_own_snapshots_are_refused_and_its_image_is_left_alone() {
    let dir = TestDir::with_disks();
    let mut qemu =
        Command::new(std::env::var_os("QUOLL_QEMU").unwrap_or("qemu-system-x86_64".into()));
    qemu.current_dir(dir.path(""))
        .args(format!("-S -m 16 -nodefaults -display none {DISK}").split(' '));
    let mut qemu = Process::spawn(qemu.args(["-monitor", "unix:human,server=on,wait=off"]));
    let mut monitor = dir.connect("human");
    std::io::Write::write_all(&mut monitor, b"savevm theirs\nmigrate \"exec:cat >state\"\nquit\n")
        .unwrap();
    expect(&mut monitor, "QEMU");
    std::io::copy(&mut monitor, &mut std::io::sink()).unwrap();
    assert!(qemu.wait().success());
    dir.qemu_img("convert disk.qcow2 before");
    for flag in ["-loadvm theirs", "-incoming file:state"] {
        let mut process = dir.boot(&format!("-m 16 -nodefaults {DISK} {flag}"));
        assert_eq!(process.wait().code(), Some(1));
        let messages = process.messages();
        assert!(
            messages.len() == 1 && messages[0].contains("only QEMU can restore"),
            "{messages:?}"
        );
    }
    assert!(
        ["check disk.qcow2", "compare disk.qcow2 before"]
            .iter()
            .all(|line| dir.qemu_img(line).status.success())
    );
}

#[test]
fn a_commit_that_would_spoil_a_snapshot_is_refused() {
    let dir = TestDir::with_disks();
    let mut vm = Vm::booted(&dir, &format!("{DISK} -snapshot"));
    assert_eq!(vm.hmp("savevm here"), "");
    assert!(vm.hmp("commit all").contains("depend on the backing file; delete them first"));
    assert_eq!(vm.hmp("delvm here") + &vm.hmp("commit all"), "");
}
