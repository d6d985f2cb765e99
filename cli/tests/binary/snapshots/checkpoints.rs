//! Tests of checkpoints through a monitor, and of `quoll snapshot`.

use serde_json::json;

use super::{DISK, Vm};
use crate::support::TestDir;

/// Runs `quoll snapshot`, and returns its output or its error message.
fn tool(dir: &TestDir, arguments: &str) -> Result<String, String> {
    let output = dir.command(&format!("snapshot {arguments}")).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn a_monitor_saves_a_chain_that_restores_and_flattens() {
    let dir = TestDir::with_disks();
    let flags = format!("{DISK} -snapshot");
    let mut vm = Vm::booted(&dir, &flags);
    assert_eq!(vm.hmp("checkpoint one"), "");
    let reply = vm.call("x-quoll-checkpoint", json!({"filename": "two"}));
    assert_eq!(reply, json!({"parent": dir.path("one").canonicalize().unwrap()}));
    assert_eq!(vm.call("query-status", json!({}))["status"], "running");
    let files = |name| tool(&dir, &format!("chain {name}")).unwrap().lines().count();
    assert_eq!(files("two"), 2);

    let mut clone = Vm::start(&dir, "clone", &format!("{flags} -incoming file:two"));
    clone.process.type_in(b"e");
    clone.process.expect("e");

    assert_eq!(tool(&dir, "flatten two flat"), Ok(String::new()));
    std::fs::remove_file(dir.path("one")).unwrap();
    assert_eq!((files("flat"), tool(&dir, "verify flat")), (1, Ok(String::new())));
    assert!(tool(&dir, "verify two").unwrap_err().contains("one: cannot open it"));
    assert!(tool(&dir, "flatten").unwrap_err().contains("--help"));
}

#[test]
fn a_clone_from_the_config_of_a_chain_takes_checkpoints_of_its_own() {
    let dir = TestDir::with_disks();
    let mut vm = Vm::booted(&dir, &format!("{DISK} -snapshot"));
    std::fs::create_dir(dir.path("later")).unwrap();
    assert_eq!(vm.hmp("checkpoint one") + &vm.hmp("checkpoint later/two"), "");
    assert!(vm.hmp("checkpoint one").contains("needs this file as its parent"));
    let dump = json!({"paging": false, "protocol": "file:one"});
    let refusal = vm.try_call("dump-guest-memory", dump);
    assert!(refusal["error"]["desc"].to_string().contains("a VM is using it"), "{refusal}");
    vm.quit();

    let mut clone = Vm::start(&dir, "clone", "-config later/two");
    clone.echo();
    assert_eq!(clone.hmp("checkpoint three") + &clone.hmp("checkpoint four"), "");
    assert!(clone.hmp("migrate file:one").contains("needs this file as its parent"));
    clone.quit();
    Vm::start(&dir, "last", "-config four").echo();
}
