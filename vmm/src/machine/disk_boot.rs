//! Booting a machine that has no kernel of its own from its disks.

use std::io;

use quoll_boot::disk::{self, Medium};

use super::Machine;
use crate::Drive;
use crate::arch::Images;
use crate::error::{ErrorKind, Result};

/// A drive as the guest would read it.
pub(crate) struct Contents(pub(crate) Drive);

impl Medium for Contents {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, target: &mut [u8], offset: u64) -> io::Result<()> {
        let read = self.0.with_image(|image| image.read_at(target, offset));
        read.map_err(io::Error::other)?.map_err(io::Error::other)
    }
}

impl Machine {
    /// What the first disk that has a Linux boots.
    pub(super) fn images_from_disks(&self) -> Result<Images> {
        let (mut failures, most) = (Vec::new(), self.ram.first().map_or(0, |low| low.end));
        // The guest names its disks in the order of their slots.
        let mut disks =
            Vec::from_iter(self.plugs.list.iter().filter_map(|it| Some((it, it.drive()?))));
        disks.sort_by_key(|(plug, _)| plug.slot());
        let mut named =
            Vec::from_iter(disks.into_iter().zip(('a'..='z').chain(std::iter::repeat('z'))));
        let added = |plug| self.plugs.list.iter().position(|it| std::ptr::eq(it, plug));
        named.sort_by_key(|((plug, _), _)| (plug.boot_index.unwrap_or(u32::MAX), added(*plug)));
        for ((_, drive), letter) in named {
            match disk::find(Contents(drive.clone()), &format!("/dev/vd{letter}"), most) {
                Ok(found) => {
                    return Images::of_disk(found, &drive.path(), &self.options, &self.ram);
                }
                Err(why) => failures.push(format!("{}: {why}", drive.path().display())),
            }
        }
        Err(ErrorKind::Boot.error(match failures.is_empty() {
            true => "no kernel is given and no disk; Quoll has no firmware, so pass one of them, as with -kernel".into(),
            false => format!("no disk can be booted: {}; copy its kernel out, and pass that with -kernel", failures.join("; ")),
        }))
    }
}
