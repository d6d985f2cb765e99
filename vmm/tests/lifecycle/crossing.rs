//! States that go from one accelerator to the other.

use quoll_vmm::Accel;

use crate::lab::{Lab, assert_refused, mark, set_mark};

#[test]
fn a_state_of_the_other_accelerator_leaves_the_running_guest_alone() {
    for (from, to) in [(Accel::Kvm, Accel::Software), (Accel::Software, Accel::Kvm)] {
        let lab = Lab::new(from);
        let snapshot = lab.tiny(lab.machine()).0.snapshot().unwrap();
        let (vm, mut console) = lab.tiny(lab.machine().accel(to));
        set_mark(&vm, 5);
        assert_refused(vm.restore(&snapshot), "accelerator");
        console.echo();
        assert_eq!(mark(&vm), 5);
    }
}
