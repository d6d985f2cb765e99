//! Virtio transport and devices of the Quoll virtual machine monitor.
