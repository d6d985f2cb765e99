//! Sockets and hubs under peers that are slow, rude or gone.

use std::io::{Read, Write};
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use quoll_devices::chardev::SocketAddress;

use super::tests::{RECEIVE, TRANSMIT, drops, eventually, plug};
use super::*;
use crate::testing::Driver;

fn card(backend: Arc<dyn Backend>) -> (Driver, Arc<Cable>) {
    let cable = Arc::new(Cable::new(vec![backend]).unwrap());
    (plug(&cable, u64::MAX), cable)
}

fn framed(frame: &[u8]) -> Vec<u8> {
    [&u32::try_from(frame.len()).unwrap().to_be_bytes(), frame].concat()
}

fn next(driver: &mut Driver) -> Vec<u8> {
    let answer = driver.call(RECEIVE, &[], &[70_000]);
    answer.data[HEADER_SIZE..answer.written].to_vec()
}

/// Queues far more than a socket holds, and waits until the card is held up.
fn flood(driver: &mut Driver, cable: &Cable) {
    (0..250).for_each(|number| {
        _ = driver.submit(TRANSMIT, &[&[0; HEADER_SIZE], &[number; 30_000]], &[])
    });
    driver.answer(TRANSMIT);
    driver.common.pause().unwrap();
    assert!(cable.counters(NetDirection::Transmit).frames < 250);
    driver.common.resume();
}

#[test]
fn a_listener_keeps_whole_frames_and_outlasts_its_clients() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let stream = Arc::new(Stream::listen(&SocketAddress::Unix(path.clone())).unwrap());
    let (mut driver, cable) = card(stream.clone());
    driver.call(TRANSMIT, &[&[0; 80]], &[]);
    assert_eq!(drops(&cable), [0, 1]);

    let client = || UnixStream::connect(&path).unwrap();
    let mut first = client();
    framed(&[1; 60]).iter().for_each(|byte| first.write_all(&[*byte]).unwrap());
    assert_eq!(next(&mut driver), [1; 60]);
    // It leaves in the middle of a frame, while the guest has no buffer.
    let last = [framed(&[]), framed(&[2; 65_000]), framed(&[3; 60])].concat();
    first.write_all(&last[..last.len() - 1]).unwrap();
    drop(first);
    eventually(|| stream.peer().is_none());

    let mut second = client();
    second.write_all(&[framed(&[4; 60]), vec![0xff; 100]].concat()).unwrap();
    assert_eq!([next(&mut driver), next(&mut driver)], [vec![2; 65_000], vec![4; 60]]);
    driver.submit(RECEIVE, &[], &[100]);
    assert!(matches!(second.read(&mut [0]), Ok(0) | Err(_)), "a frame of 4 GiB ends it");
    client().write_all(&framed(&[5; 60])).unwrap();
    assert_eq!(driver.answer(RECEIVE).data[HEADER_SIZE], 5);
    cable.close();
    assert!(!path.exists());
}

#[test]
fn a_slow_stream_holds_the_guest_back_and_loses_nothing() {
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    let (mut driver, cable) = card(Arc::new(Stream::adopt(theirs.into()).unwrap()));
    flood(&mut driver, &cable);
    for number in 0..250 {
        let mut seen = vec![0; 30_004];
        ours.read_exact(&mut seen).unwrap();
        assert!(seen == framed(&[number; 30_000]));
    }
    (1..250).for_each(|_| _ = driver.answer(TRANSMIT));

    // A peer that leaves lets the guest go on.
    let before = cable.counters(NetDirection::Transmit).frames;
    (0..250).for_each(|_| _ = driver.submit(TRANSMIT, &[&[0; 30_000]], &[]));
    eventually(|| cable.counters(NetDirection::Transmit).frames > before);
    drop(ours);
    (0..250).for_each(|_| _ = driver.answer(TRANSMIT));
}

#[test]
fn a_client_connects_again() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let address = SocketAddress::Unix(path.clone());
    assert!(Stream::connect(&address, None).is_err());
    let stream = Stream::connect(&address, Some(Duration::from_millis(5))).unwrap();
    let ((mut driver, _), listener) = (card(Arc::new(stream)), UnixListener::bind(path).unwrap());
    for number in 0..3 {
        listener.accept().unwrap().0.write_all(&framed(&[number; 60])).unwrap();
        assert_eq!(next(&mut driver), [number; 60]);
    }
}

#[test]
fn a_slow_unix_datagram_peer_holds_the_guest_back_and_loses_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let [local, remote] = ["local", "remote"].map(|name| folder.path().join(name));
    let (mut driver, cable) = card(Arc::new(Datagram::unix(&local, &remote).unwrap()));
    driver.call(TRANSMIT, &[&[0; 80]], &[]);
    assert_eq!(drops(&cable), [0, 1]);
    let peer = UnixDatagram::bind(remote).unwrap();
    peer.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    // Long frames fill our own buffer first, and short ones the peer's queue.
    for len in [30_000, 20] {
        (0..250).for_each(|number| {
            _ = driver.submit(TRANSMIT, &[&[0; HEADER_SIZE], &vec![number; len]], &[])
        });
        for number in 0..250 {
            let mut seen = [0; 20];
            super::tests::receive(&peer, &mut seen);
            assert_eq!(seen, [number; 20]);
        }
        (0..250).for_each(|_| _ = driver.answer(TRANSMIT));
    }
}

#[test]
fn a_hub_repeats_to_all_others_and_waits_only_for_the_last_reader() {
    let hub = Hub::default();
    let [(mut a, sender), (mut b, _), (mut c, _)] =
        [(); 3].map(|()| card(Arc::new(hub.port().unwrap())));
    let _without_a_card = hub.port().unwrap();
    let frame = |number: u16| [number.to_le_bytes(); 30].concat();
    let send = |driver: &mut Driver, number| {
        driver.submit(TRANSMIT, &[&[0; HEADER_SIZE], &frame(number)], &[])
    };
    for number in 0..1000 {
        send(&mut a, number);
        a.answer(TRANSMIT);
        assert_eq!(next(&mut b), frame(number));
    }
    // Its port has kept the first 512.
    (0..512).for_each(|number| assert_eq!(next(&mut c), frame(number)));
    send(&mut c, 7);
    assert_eq!([next(&mut a), next(&mut b)], [frame(7), frame(7)]);

    drop(c);
    for number in 0..600 {
        send(&mut a, number);
        (number < 512).then(|| a.answer(TRANSMIT));
    }
    (0..600).for_each(|number| assert_eq!(next(&mut b), frame(number)));
    assert_eq!(drops(&sender), [0, 0]);
}

#[test]
fn a_back_end_on_a_hub_passes_frames_both_ways_under_pressure() {
    let (hub, (mut ours, theirs)) = (Hub::default(), UnixStream::pair().unwrap());
    let cable =
        Arc::new(Cable::new(vec![Arc::new(Stream::adopt(theirs.into()).unwrap())]).unwrap());
    let uplink = Uplink::new(&hub, cable.clone()).unwrap().unwrap();
    assert!(Uplink::new(&hub, cable.clone()).unwrap().is_none());
    let (mut driver, _) = card(Arc::new(hub.port().unwrap()));
    let frames = || (0..2000_u16).map(|number| [number.to_le_bytes(); 500].concat());
    let mut writer = ours.try_clone().unwrap();
    let writer =
        std::thread::spawn(move || frames().for_each(|it| writer.write_all(&framed(&it)).unwrap()));
    let reader = std::thread::spawn(move || {
        frames().all(|frame| {
            let mut seen = vec![0; 1004];
            ours.read_exact(&mut seen).is_ok() && seen == framed(&frame)
        })
    });
    for frame in frames() {
        assert!(driver.call(RECEIVE, &[], &[1012]).data[HEADER_SIZE..] == frame);
        driver.call(TRANSMIT, &[&[0; HEADER_SIZE], &frame], &[]);
    }
    writer.join().unwrap();
    assert!(reader.join().unwrap());
    drop(uplink);
    plug(&cable, 0);
}
