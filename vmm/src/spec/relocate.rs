//! Adapting a spec for use elsewhere: in another working directory, or by a clone.

use std::path::{Path, PathBuf};

use quoll_block::is_nbd_address;

use super::{ChardevBackend, MemoryFile, Model, NetworkBackend, VmSpec};
use crate::{GuestTarget, SocketAddress};

impl VmSpec {
    /// Resolves every relative path against `base`, so that the spec means the same in any working
    /// directory.
    pub fn make_paths_absolute(&mut self, base: &Path) {
        let mut paths: Vec<&mut PathBuf> = Vec::new();
        paths.extend(&mut self.boot.kernel);
        paths.extend(&mut self.boot.initrd);
        paths.extend(self.memory.file.as_mut().and_then(memory_file_path));
        let drive_paths = self.drives.values_mut().filter_map(|drive| drive.path.as_mut());
        paths.extend(drive_paths.filter(|path| !is_nbd_address(path)));
        for chardev in self.chardevs.values_mut() {
            paths.extend(chardev.log.as_mut().map(|log| &mut log.path));
            add_chardev_paths(&mut chardev.backend, &mut paths);
        }
        for network in self.networks.values_mut() {
            add_network_paths(&mut network.backend, &mut paths);
        }
        for device in &mut self.devices {
            match &mut device.model {
                Model::Virtio9p(share) | Model::VirtioFs(share) => paths.push(&mut share.path),
                Model::VirtioVsock { path, .. } => paths.extend(path),
                Model::IvshmemPlain { file, .. } => paths.extend(memory_file_path(file)),
                _ => {}
            }
        }
        for path in paths {
            *path = base.join(&*path);
        }
    }

    /// Removes the host resources that a clone cannot share with its original, and returns a
    /// sentence about each change.
    ///
    /// | Resource | In a clone |
    /// |---|---|
    /// | A character device on a file, a pipe, a host device or a socket | Discards its output |
    /// | The log file of a character device | Is not written |
    /// | A user network | Forwards no host ports |
    /// | Any other network that leads outside the VM | Is disconnected |
    /// | The Unix socket of a vsock device | Is not created |
    /// | A file that backs the RAM | Is not used |
    /// | A drive or a character device that no device uses, such as a monitor's | Is left out, without a sentence |
    ///
    /// A shared directory and the file of an ivshmem device are not in a snapshot, so the clone
    /// reads and writes the original's. There is a sentence about each of those too.
    ///
    /// To give a clone such a resource, change the spec afterwards or use
    /// [`VmBuilder::attach`](crate::VmBuilder::attach). Drives need no change here, since
    /// [`build_clone`](crate::VmBuilder::build_clone) puts each under a temporary overlay.
    pub fn detach_for_clone(&mut self) -> Vec<String> {
        self.remove_unused_backends();
        let mut changes = Vec::new();
        if self.memory.file.take().is_some() {
            self.memory.shared = false;
            changes.push("the RAM is not backed by the original's file".to_owned());
        }
        for (id, chardev) in &mut self.chardevs {
            if chardev.log.take().is_some() {
                changes.push(format!("chardev '{id}' writes no log file"));
            }
            if !is_private_chardev(&chardev.backend) {
                chardev.backend = ChardevBackend::Null {};
                chardev.telnet = false;
                changes.push(format!("chardev '{id}' discards its output"));
            }
        }
        for (id, network) in &mut self.networks {
            match &mut network.backend {
                NetworkBackend::User { forwards, .. } if !forwards.is_empty() => {
                    forwards.clear();
                    changes.push(format!("network '{id}' forwards no host ports"));
                }
                NetworkBackend::User { .. }
                | NetworkBackend::HubPort { .. }
                | NetworkBackend::Disconnected {} => {}
                // A clone has its original's MAC address, so it must not join the same segment.
                backend => {
                    *backend = NetworkBackend::Disconnected {};
                    changes.push(format!("network '{id}' is disconnected"));
                }
            }
        }
        for device in &mut self.devices {
            match &mut device.model {
                Model::VirtioVsock { path, .. } => {
                    if let Some(path) = path.take() {
                        changes.push(format!("vsock does not listen at {}", path.display()));
                    }
                }
                Model::Virtio9p(share) | Model::VirtioFs(share) if !share.read_only => {
                    let path = share.path.display();
                    changes.push(format!("the guest writes to the original's share {path}"));
                }
                Model::IvshmemPlain { file: MemoryFile::Path(path), .. } => {
                    let path = path.display();
                    changes.push(format!("the guest writes to the original's ivshmem file {path}"));
                }
                _ => {}
            }
        }
        changes
    }

    /// Returns whether a serial port or a device uses the character device `id`.
    pub fn uses_chardev(&self, id: &str) -> bool {
        let ports = self.devices.iter().filter_map(|device| match &device.model {
            Model::VirtioPort(port) => Some(&port.chardev),
            _ => None,
        });
        ports.chain(&self.serial_ports).flatten().any(|used| used == id)
    }

    fn remove_unused_backends(&mut self) {
        let mut chardevs = std::mem::take(&mut self.chardevs);
        chardevs.retain(|id, _| self.uses_chardev(id));
        self.chardevs = chardevs;
        self.drives.retain(|id, _| {
            let mut models = self.devices.iter().map(|device| &device.model);
            models.any(|model| matches!(model, Model::VirtioBlk(disk) if disk.drive == *id))
        });
    }
}

/// Returns whether opening the back end again takes nothing from the VM that has it open.
fn is_private_chardev(backend: &ChardevBackend) -> bool {
    matches!(
        backend,
        ChardevBackend::Null {}
            | ChardevBackend::Stdio { .. }
            | ChardevBackend::Pty {}
            | ChardevBackend::Ring { .. }
    )
}

fn memory_file_path(file: &mut MemoryFile) -> Option<&mut PathBuf> {
    match file {
        MemoryFile::Path(path) => Some(path),
        _ => None,
    }
}

fn socket_path(address: &mut SocketAddress) -> Option<&mut PathBuf> {
    match address {
        SocketAddress::Unix(path) => Some(path),
        _ => None,
    }
}

fn add_chardev_paths<'a>(backend: &'a mut ChardevBackend, paths: &mut Vec<&'a mut PathBuf>) {
    match backend {
        ChardevBackend::File { path, input, .. } => {
            paths.push(path);
            paths.extend(input);
        }
        ChardevBackend::Pipe { path } | ChardevBackend::HostDevice { path } => paths.push(path),
        ChardevBackend::Listen { address } | ChardevBackend::Connect { address, .. } => {
            paths.extend(socket_path(address));
        }
        _ => {}
    }
}

fn add_network_paths<'a>(backend: &'a mut NetworkBackend, paths: &mut Vec<&'a mut PathBuf>) {
    match backend {
        NetworkBackend::User { options, .. } => {
            paths.push(&mut options.resolv_conf);
            paths.extend(&mut options.tftp);
            for rule in &mut options.guest_forwards {
                if let GuestTarget::Unix(path) = &mut rule.target {
                    paths.push(path);
                }
            }
        }
        NetworkBackend::Tap(tap) => {
            paths.extend(&mut tap.up_script);
            paths.extend(&mut tap.down_script);
        }
        NetworkBackend::Listen { address } | NetworkBackend::Connect { address, .. } => {
            paths.extend(socket_path(address));
        }
        NetworkBackend::UnixDatagram { local, remote } => paths.extend([local, remote]),
        _ => {}
    }
}
