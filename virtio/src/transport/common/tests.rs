use std::io;

use quoll_devices::state::Saved;

use crate::testing::Driver;
use crate::{Device, Fault, Identity, Queue, Wake};

/// Answers each request at once, if it can start.
struct Moody {
    starts: bool,
}

impl Device for Moody {
    fn identity(&self) -> Identity {
        Identity { device_type: 4, features: 0, queue_sizes: vec![8], config: Vec::new().into() }
    }

    fn activate(&mut self, _: u64) -> Result<(), Fault> {
        if self.starts { Ok(()) } else { Err(Fault::new("it does not start")) }
    }

    fn process(&mut self, _: Wake, queues: &[Queue]) -> Result<(), Fault> {
        queues[0].drain(|chain| chain.complete(0));
        Ok(())
    }

    fn reset(&mut self) {
        self.starts = true;
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn save(&self) -> Result<Saved, String> {
        Ok(Saved::new(1, &()))
    }

    fn check(&self, _: &Saved) -> Result<(), String> {
        Ok(())
    }

    fn restore(&mut self, _: &Saved) {}
}

#[test]
fn a_device_that_fails_to_start_at_a_restore_asks_for_a_reset_once_the_guest_runs() {
    let mut driver = Driver::start(Moody { starts: true }, 0);
    driver.move_to(Moody { starts: true }, || ());
    assert_eq!(driver.interrupt_count(), 1, "only the queue's");

    driver.move_to(Moody { starts: false }, || ());
    driver.await_fault();
    // The fault's own comes while the interrupt controllers are being restored, and may be lost.
    assert_eq!(driver.interrupt_count(), 1 + 3, "the fault's, the queue's, and the fault's again");

    driver.restart(0);
    assert_eq!(driver.call(0, &[], &[1]).written, 0);
}
