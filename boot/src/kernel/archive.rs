//! An initramfs, in the `newc` form of cpio.

use std::fs::File;
use std::io::{self, Write};

/// An archive that is being filled.
#[derive(Debug, Default)]
pub struct Archive(Vec<u8>);

impl Archive {
    /// Adds a file, a folder or a device, as `mode` says. `device` is a major and a minor number.
    pub fn add(&mut self, name: &str, mode: usize, device: [usize; 2], data: &[u8]) {
        let fields = [
            self.0.len() + 1,
            mode,
            0,
            0,
            1,
            0,
            data.len(),
            0,
            0,
            device[0],
            device[1],
            name.len() + 1,
            0,
        ];
        let head: String = fields.map(|it| format!("{it:08x}")).concat();
        for part in [format!("070701{head}{name}\0").as_bytes(), data] {
            self.0.extend(part);
            self.0.resize(self.0.len().next_multiple_of(4), 0);
        }
    }

    /// The whole, as a file in memory.
    pub fn finish(mut self) -> io::Result<File> {
        self.add("TRAILER!!!", 0, [0; 2], &[]);
        let mut file = crate::memory_file("initramfs")?;
        file.write_all(&self.0).map(|()| file)
    }
}
