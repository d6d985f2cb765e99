//! Buses, PCI and platform devices of the Quoll virtual machine monitor.
