//! GRUB 2. Its configuration is a program, which is run to find the menu and the default.

mod commands;
mod shell;
mod syntax;

use std::io;

use self::shell::Shell;
use super::{Entry, Place, Volumes, not_linux};

struct Item {
    title: String,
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

    // It is a number, an ID or a title for each level of menus.
    let default = shell.get("default").to_owned();
    let mut path = default.split('>');
    while !shell.menu.is_empty() && shell.entry.is_none() {
        let (mut menu, wanted) = (std::mem::take(&mut shell.menu), path.next().unwrap_or("0"));
        let named = menu.iter().position(|it| it.id == wanted || it.title == wanted);
        let item = menu
            .swap_remove(wanted.parse().ok().filter(|it| *it < menu.len()).or(named).unwrap_or(0));
        // Ubuntu would first try without an initrd, and note a failure on the disk.
        shell.set("initrdfail", "1");
        shell.call(&item.body, std::slice::from_ref(&item.title))?;
        if !item.is_menu && shell.menu.is_empty() && shell.entry.is_none() {
            return Err(not_linux(&item.title));
        }
    }
    Ok(shell.entry)
}
