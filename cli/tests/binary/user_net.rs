//! User networks on the command line and in the monitors.

use std::net::{TcpListener, TcpStream};

use serde_json::json;

use crate::net::{Session, assert_refused, isolated_lab};

#[test]
fn mistakes_are_named() {
    let lab = isolated_lab();
    let _taken = TcpListener::bind("127.0.0.1:2222").unwrap();
    for (arguments, words) in [
        (
            "-nic user,hostfwd=tcp::2222-:22",
            "Could not set up host forwarding rule 'tcp::2222-:22'",
        ),
        ("-nic user,hostfwd=tcp:2222:22", "Invalid host forwarding rule"),
        ("-nic user,hostfwd=::1-10.9.9.9:22", "no port of a guest in 10.0.2.0/24"),
        ("-nic user,net=10.1.0.0/255.255.0.0,host=10.2.0.1", "no usable address in 10.1.0.0/16"),
        ("-nic user,net=10.0.0.0/99", "4 to 30 bits"),
        ("-nic user,guestfwd=tcp:10.0.2.100:80-cmd:cat", "no guestfwd"),
        ("-nic user,smb=/", "'smb'"),
    ] {
        assert_refused(&lab, arguments, words);
    }
}

#[test]
fn forwarded_ports_come_and_go() {
    let lab = isolated_lab();
    let mut session = Session::start(&lab, "-nodefaults");
    assert!(session.human("hostfwd_add ::2222-:22").contains("not in use"));
    let netdev = json!({"type": "user", "id": "u", "hostfwd": [{"str": "tcp:127.0.0.1:0-:22"}]});
    assert_eq!(session.call("netdev_add", netdev.clone())["return"], json!({}));
    assert_eq!(session.call("netdev_add", netdev)["error"]["desc"], "Duplicate ID 'u'");
    let table = session.human("info usernet");
    let row: Vec<_> = table.lines().nth(2).unwrap().split_whitespace().collect();
    assert_eq!(
        [row[0], row[2], row[4], row[5]],
        ["TCP[HOST_FORWARD]", "127.0.0.1", "10.0.2.15", "22"]
    );
    let picked = format!("127.0.0.1:{}", row[3]);
    assert!(TcpStream::connect(&picked).is_ok());

    assert_eq!(session.human("hostfwd_add u ::2222-:22"), "");
    assert!(TcpListener::bind("127.0.0.1:2222").is_err());
    for outcome in ["removed", "not found"] {
        let expected = format!("host forwarding rule for tcp::2222 {outcome}\n");
        assert_eq!(session.human("hostfwd_remove tcp::2222"), expected);
    }
    assert!(TcpListener::bind("127.0.0.1:2222").is_ok());
    assert_eq!(session.human("netdev_del u"), "");
    assert!(TcpListener::bind(picked).is_ok());
    assert_eq!(session.call("netdev_del", json!({"id": "u"}))["error"]["class"], "DeviceNotFound");
}
