//! GRUB 2. Its configuration is a program, which is run to find the menu and the default.

mod commands;
mod queries;
mod shell;
mod syntax;

use std::io;

use self::shell::Shell;
use super::{Entry, Place, Volumes, not_linux};

struct Item {
    /// Its title, and further arguments for its body.
    words: Vec<String>,
    id: String,
    body: syntax::Block,
    is_menu: bool,
}

pub(super) fn default_entry(volumes: &Volumes, file: &Place) -> io::Result<Option<Entry>> {
    let mut shell = Shell::new(volumes);
    let device = shell.device_name(file.volume);
    let folder = format!("({device}){}", file.folder());
    for (name, value) in [
        ("root", &*device),
        ("prefix", &folder),
        ("config_directory", &folder),
        ("cmdpath", &folder),
    ] {
        shell.set(name, value);
    }
    shell.set("grub_platform", "pc");
    shell.set("grub_cpu", "i386");
    shell.source(&file.path)?;

    let (menu, default) = (std::mem::take(&mut shell.menu), shell.get("default").to_owned());
    let fallbacks = shell.get("fallback").to_owned();
    let mut result = boot(&mut shell, &menu, &default);
    for path in fallbacks.split_whitespace() {
        if result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            (shell.entry, shell.menu) = (None, Vec::new());
            shell.spend(menu.len())?;
            result = boot(&mut shell, &menu, path).or(result);
        }
    }
    result.map(|()| shell.entry)
}

/// Runs the entry that `path` names, with a number, an ID or a title for each level of menus.
fn boot(shell: &mut Shell<'_>, top: &[Item], path: &str) -> io::Result<()> {
    let (mut path, mut inner) = (path.split('>'), None::<Vec<Item>>);
    while let (menu @ [first, ..], None) = (inner.as_deref().unwrap_or(top), &shell.entry) {
        let wanted = path.next().unwrap_or("0");
        let numbered = wanted.parse().ok().and_then(|it: usize| menu.get(it));
        let named = || menu.iter().find(|it| it.id == wanted || it.words[0] == wanted);
        let item = numbered.or_else(named).unwrap_or(first);
        // Ubuntu would first try without an initrd, and note a failure on the disk.
        shell.set("initrdfail", "1");
        shell.call(&item.body, &item.words)?;
        if !item.is_menu && shell.menu.is_empty() && shell.entry.is_none() {
            return Err(not_linux(&item.words[0]));
        }
        inner = Some(std::mem::take(&mut shell.menu));
    }
    Ok(())
}
