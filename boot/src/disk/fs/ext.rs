//! ext2, ext3 and ext4, with what their journal holds.

use std::io::{self, Read};

use ext4_view::{Ext4, Ext4Error, Ext4Read};

use super::{Files, MOST_NAMES, Volume, Window, label, missing};
use crate::refusal;

impl Ext4Read for Window {
    fn read(
        &mut self,
        offset: u64,
        target: &mut [u8],
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        Ok(Window::read(self, target, offset)?)
    }
}

fn failure(error: Ext4Error) -> io::Error {
    if matches!(error, Ext4Error::NotFound) { missing() } else { refusal(error) }
}

struct Ext(Ext4);

pub(super) fn open(window: &Window) -> io::Result<Option<Volume>> {
    if !window.has(1080, &[0x53, 0xef]) {
        return Ok(None);
    }
    let files = Ext4::load(Box::new(window.clone())).map_err(failure)?;
    let (uuid, label) = (files.uuid().to_string(), label(&window.array::<16>(1144)?));
    Ok(Some(Volume { number: 0, uuid, label, files: Box::new(Ext(files)) }))
}

impl Files for Ext {
    fn open(&self, path: &str) -> io::Result<Box<dyn Read + '_>> {
        Ok(Box::new(self.0.open(path).map_err(failure)?))
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        let entries = self.0.read_dir(path).map_err(failure)?.take(MOST_NAMES);
        entries.map(|entry| Ok(entry.map_err(failure)?.file_name().display().to_string())).collect()
    }
}
