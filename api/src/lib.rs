//! QEMU's command line and QMP for the Quoll virtual machine monitor.
