//! Writes the text indexes of a kernel's modules, for a host that has no depmod(8).
//!
//! `modules.dep` lists each module's dependencies, `modules.alias` the names by which the kernel
//! asks for it, and `modules.devname` the device nodes that load it; see modules.dep(5).

use std::collections::BTreeMap;
use std::{fs, io};

use quoll_base::error::io_context;

use super::Modules;
use super::modules::{decompress, dependencies, modinfo};

/// What the indexes say of one module.
struct Entry {
    /// The file's path, relative to the modules' directory.
    path: String,
    dependencies: Vec<String>,
    aliases: Vec<String>,
}

/// Appends the modules that `name` needs to `order`, each after those that it needs itself.
fn add_dependencies<'a>(
    entries: &'a BTreeMap<&str, Entry>,
    name: &str,
    seen: &mut Vec<&'a str>,
    order: &mut Vec<&'a str>,
) {
    for dependency in entries.get(name).iter().flat_map(|entry| &entry.dependencies) {
        if !seen.contains(&dependency.as_str()) {
            seen.push(dependency);
            add_dependencies(entries, dependency, seen, order);
            order.extend(entries.get(dependency.as_str()).map(|entry| entry.path.as_str()));
        }
    }
}

/// Returns the node and the numbers for `modules.devname`, such as `net/tun c10:200`.
fn static_node(aliases: &[String]) -> Option<String> {
    let with_prefix = |prefix| aliases.iter().find_map(|alias| alias.strip_prefix(prefix));
    let character = with_prefix("char-major-").map(|numbers| ('c', numbers));
    let (kind, numbers) = character.or_else(|| Some(('b', with_prefix("block-major-")?)))?;
    let (major, minor) =
        numbers.split_once('-').filter(|(_, minor)| minor.parse::<u32>().is_ok())?;
    Some(format!("{} {kind}{major}:{minor}", with_prefix("devname:")?))
}

impl Modules {
    /// Reads every module, and writes the three indexes to the modules' directory on the host.
    pub fn write_indexes(&self) -> io::Result<()> {
        let directory = self.directory().ok_or(io::ErrorKind::ReadOnlyFilesystem)?;
        let mut entries = BTreeMap::new();
        for name in self.names() {
            // A distribution may leave some modules to another package.
            let Some(file) = self.file(name).filter(|file| file.exists()) else { continue };
            let module = (fs::read(&file).and_then(|contents| decompress(&file, contents)))
                .map_err(|error| io_context(file.display(), error))?;
            let path = file.strip_prefix(directory).unwrap_or(&file).display().to_string();
            let aliases = modinfo(&module, "alias");
            entries.insert(name, Entry { path, dependencies: dependencies(&module), aliases });
        }

        let [mut dep, mut alias, mut devname] = [const { String::new() }; 3];
        for (name, entry) in &entries {
            let mut order = Vec::new();
            add_dependencies(&entries, name, &mut Vec::new(), &mut order);
            let needed = String::from_iter(order.iter().rev().map(|path| format!(" {path}")));
            dep += &format!("{}:{needed}\n", entry.path);
            alias.extend(entry.aliases.iter().map(|pattern| format!("alias {pattern} {name}\n")));
            devname.extend(static_node(&entry.aliases).map(|node| format!("{name} {node}\n")));
        }
        for (name, text) in [("dep", dep), ("alias", alias), ("devname", devname)] {
            let path = directory.join(format!("modules.{name}"));
            fs::write(&path, text).map_err(|error| io_context(path.display(), error))?;
        }
        Ok(())
    }
}
