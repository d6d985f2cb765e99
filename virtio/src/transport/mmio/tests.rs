use quoll_devices::testing::Recorder;
use vm_memory::{Bytes, GuestAddress};

use super::*;
use crate::rng::Rng;
use crate::testing::{WRITE, attachment, encode};

#[test]
fn a_request_is_served_and_its_interrupt_lasts_until_it_is_acknowledged() {
    let (wiring, line) = Recorder::line(5);
    let site = attachment(wiring.clone());
    let memory = site.memory.clone();
    let device = VirtioMmio::new(Box::new(Rng), site, 0x1000_0000, line.pin()).unwrap();
    let read = |register| device.read_register(register);
    assert_eq!([read(0), read(4), read(8), read(0x34)], [0x7472_6976, 2, 4, 8]);
    assert_eq!([0xb0, 0xb4, 0xb8, 0xbc].map(read), [u32::MAX; 4]);
    memory.write_slice(&encode(&[(0x4000, 8, WRITE, 0)]), GuestAddress(0x1000)).unwrap();
    memory.write_obj(1_u16, GuestAddress(0x2002)).unwrap();
    let set_up = [
        (0x24, 1),
        (0x20, 1),
        (0x70, 11),
        (0x80, 0x1000),
        (0x90, 0x2000),
        (0xa0, 0x3000),
        (0xa4, 0),
        (0x44, 1),
    ];
    for (offset, value) in set_up.into_iter().chain([(0x70, 15), (0x50, 0)]) {
        device.write(offset, &u32::to_le_bytes(value));
    }
    wiring.wait(|record| record.high.contains(&5));
    assert_eq!((read(0x60), memory.read_obj::<u32>(GuestAddress(0x3008)).unwrap()), (1, 8));
    assert!(wiring.record.lock().doorbells.contains(&0x1000_0050));
    device.write_register(0x64, 1);
    assert!(!wiring.is_high(5));
    device.write_register(0x70, 0);
    assert_eq!((read(0x70), read(0x44)), (0, 0));
}
