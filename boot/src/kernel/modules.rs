//! A kernel's modules. Only the lists that every build makes are needed, and no `depmod`.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};

use crate::refusal;

const LARGEST: u64 = 256 << 20;

/// The modules of one kernel.
#[derive(Debug)]
pub struct Modules {
    /// Where they are.
    pub folder: PathBuf,
    /// By name, each path without its ending.
    paths: HashMap<String, String>,
    built_in: Option<HashSet<String>>,
}

fn entries(list: &str) -> impl Iterator<Item = (String, String)> {
    let stems = list.lines().filter_map(|line| Some(line.rsplit_once('.')?.0));
    stems.map(|stem| (stem.rsplit('/').next().unwrap_or(stem).replace('-', "_"), stem.into()))
}

fn unpack_zstd(packed: &[u8]) -> io::Result<Vec<u8>> {
    let (mut context, mut input, mut bytes) =
        (zstd_safe::DCtx::create(), zstd_safe::InBuffer::around(packed), Vec::new());
    loop {
        let len = bytes.len();
        bytes.reserve(1 << 20);
        let more = context
            .decompress_stream(&mut zstd_safe::OutBuffer::around_pos(&mut bytes, len), &mut input);
        match more.map_err(|code| refusal(zstd_safe::get_error_name(code)))? {
            0 => return Ok(bytes),
            _ if bytes.len() == len || len as u64 > LARGEST => {
                return Err(refusal("it is cut short, or too large"));
            }
            _ => {}
        }
    }
}

fn unpack(path: &Path) -> io::Result<Vec<u8>> {
    let (file, mut bytes) = (BufReader::new(File::open(path)?), Vec::new());
    let plain: Box<dyn Read> = match path.extension().and_then(|it| it.to_str()) {
        Some("zst") => return unpack_zstd(&fs::read(path)?),
        Some("xz") => Box::new(lzma_rust2::XzReader::new(file, false)),
        Some("gz") => Box::new(flate2::bufread::GzDecoder::new(file)),
        _ => Box::new(file),
    };
    plain.take(LARGEST).read_to_end(&mut bytes).map(|_| bytes)
}

impl Modules {
    pub(super) fn open(folder: PathBuf) -> io::Result<Self> {
        let paths = entries(&fs::read_to_string(folder.join("modules.order"))?).collect();
        let built_in = fs::read_to_string(folder.join("modules.builtin")).ok();
        Ok(Self {
            folder,
            paths,
            built_in: built_in.map(|list| entries(&list).map(|it| it.0).collect()),
        })
    }

    /// Whether the kernel is known to have it neither built in nor as a module.
    pub fn lacks(&self, name: &str) -> bool {
        !self.paths.contains_key(name)
            && self.built_in.as_ref().is_some_and(|all| !all.contains(name))
    }

    /// Where a module is.
    pub fn file(&self, name: &str) -> Option<PathBuf> {
        let stem = self.paths.get(name)?;
        let paths =
            ["", ".xz", ".zst", ".gz"].map(|end| self.folder.join(format!("{stem}.ko{end}")));
        Some(paths.iter().find(|it| it.exists()).unwrap_or(&paths[0]).clone())
    }

    /// Those of `names` that are modules, unpacked, each after all that it needs.
    pub fn load(&self, names: &[&str]) -> io::Result<Vec<Vec<u8>>> {
        let (mut seen, mut loaded) = (HashSet::new(), Vec::new());
        names.iter().try_for_each(|name| self.add(name, &mut seen, &mut loaded)).map(|()| loaded)
    }

    fn add(
        &self,
        name: &str,
        seen: &mut HashSet<String>,
        loaded: &mut Vec<Vec<u8>>,
    ) -> io::Result<()> {
        let name = name.replace('-', "_");
        let Some(path) = &self.file(&name).filter(|_| seen.insert(name.clone())) else {
            return Ok(());
        };
        let bytes = unpack(path)
            .map_err(|error| refusal(format_args!("module {}: {error}", path.display())))?;
        let needs =
            memchr::memmem::find(&bytes, b"\0depends=").map_or(&[][..], |at| &bytes[at + 9..]);
        let needs = String::from_utf8_lossy(needs.split(|it| *it == 0).next().unwrap_or_default());
        needs.split(',').try_for_each(|name| self.add(name, seen, loaded))?;
        loaded.push(bytes);
        Ok(())
    }
}
