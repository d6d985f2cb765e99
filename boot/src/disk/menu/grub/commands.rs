//! The GRUB commands that decide what is booted. All other commands succeed and do nothing.
//!
//! See the GNU GRUB manual, "Available commands".

use std::io;

use super::super::{bls, not_linux};
use super::queries::UNKNOWN;
use super::shell::{MAX_WORD_LEN, Shell};
use super::syntax::{Block, parse};
use super::{Entry, Location, MenuItem};
use crate::error_message;

/// The cost in steps of one disk access.
pub(super) const DISK_ACCESS_COST: usize = 200;

/// Returns the value of the option with one of these names, given as `name=value` or `name value`.
pub(super) fn option<'a>(words: &'a [String], names: &[&str]) -> Option<&'a str> {
    words.iter().enumerate().find_map(|(index, word)| match word.split_once('=') {
        Some((name, value)) if names.contains(&name) => Some(value),
        _ => words.get(index + 1).filter(|_| names.contains(&word.as_str())).map(String::as_str),
    })
}

/// Returns a menu entry's title and further arguments, without its options.
fn arguments(words: &[String]) -> Vec<String> {
    let mut words = words.iter();
    let mut plain = Vec::new();
    while let Some(word) = words.next() {
        match word.as_str() {
            "--class" | "--hotkey" | "--id" | "--source" | "--users" => _ = words.next(),
            _ if word.starts_with("--") => {}
            _ => plain.push(word.clone()),
        }
    }
    if plain.is_empty() { vec![String::new()] } else { plain }
}

/// Quotes a word as GRUB does on a kernel command line.
fn quoted(word: &str) -> String {
    let word = word.replace('\\', r"\\").replace('\'', r"\'").replace('"', r#"\""#);
    if word.contains(' ') { format!("\"{word}\"") } else { word }
}

impl Shell<'_> {
    pub(super) fn device_name(&self, volume: usize) -> String {
        match self.volumes.list[volume].number {
            0 => "hd0".into(),
            number => format!("hd0,{number}"),
        }
    }

    /// Resolves a path like `(hd0,gpt1)/boot`, or a path on the device `$root`.
    pub(super) fn locate(&self, path: &str) -> Option<Location> {
        let named = path.strip_prefix('(').and_then(|rest| rest.split_once(')'));
        let (device, path) = named.unwrap_or((self.get("root"), path));
        let partition = device.split_once(',').map_or("0", |(_, partition)| partition);
        let number: u32 = partition.trim_matches(|c: char| !c.is_ascii_digit()).parse().ok()?;
        let volume = self.volumes.list.iter().position(|volume| volume.number == number)?;
        Some(Location { volume, path: format!("/{}", path.trim_start_matches('/')) })
    }

    /// Resolves the path of a file that must exist. If the named volume lacks it, as after
    /// repartitioning, any volume that has it will do.
    fn existing_file(&self, path: &str) -> io::Result<Location> {
        let has = |location: &Location| self.volumes.list[location.volume].has_file(&location.path);
        let bare = format!("/{}", path.rsplit(')').next().unwrap_or(path).trim_start_matches('/'));
        let anywhere =
            (0..self.volumes.list.len()).map(|volume| Location { volume, path: bare.clone() });
        let found = self.locate(path).into_iter().chain(anywhere).find(has);
        let missing = || self.volumes.explain(&format!("the entry names {bare}, which is missing"));
        found.ok_or_else(|| io::Error::new(io::ErrorKind::NotFound, missing()))
    }

    fn read_text(&mut self, path: &str) -> io::Result<Option<String>> {
        let text = self.locate(path).map_or(Ok(None), |location| {
            self.volumes.list[location.volume].read_text(&location.path)
        })?;
        self.charge(DISK_ACCESS_COST + text.as_ref().map_or(0, String::len))?;
        Ok(text)
    }

    pub(super) fn source(&mut self, path: &str) -> io::Result<bool> {
        self.read_text(path)?.map_or(Ok(false), |text| self.run(&parse(&text)?))
    }

    /// Runs one command, and returns whether it succeeded.
    pub(super) fn command(&mut self, words: &[String], block: Option<&Block>) -> io::Result<bool> {
        let Some((name, rest)) = words.split_first() else { return Ok(true) };
        let first = rest.first().map_or("", String::as_str);
        match (name.as_str(), block) {
            ("function", Some(block)) => _ = self.functions.insert(first.into(), block.clone()),
            ("menuentry" | "submenu", Some(block)) => {
                let words = arguments(rest);
                self.menu.push(MenuItem {
                    id: option(rest, &["--id"]).unwrap_or(&words[0]).into(),
                    words,
                    body: block.clone(),
                    is_submenu: name == "submenu",
                });
            }
            _ if self.functions.contains_key(name) => {
                return self.call(&self.functions[name].clone(), rest);
            }
            ("set", _) => {
                for (name, value) in rest.iter().filter_map(|word| word.split_once('=')) {
                    self.set(name, value);
                }
            }
            ("unset", _) => _ = self.variables.remove(first),
            ("[", _) => return self.test(&rest[..rest.len().saturating_sub(1)]),
            ("test", _) => return self.test(rest),
            ("!", _) => {
                return self.charge(rest.len() * DISK_ACCESS_COST).and_then(|()| self.negate(rest));
            }
            ("source" | ".", _) => return self.source(first),
            ("configfile" | "normal", _) if !first.is_empty() => {
                self.set(
                    "config_directory",
                    first.rsplit_once('/').map_or("", |(directory, _)| directory),
                );
                return self.source(first);
            }
            ("load_env", _) => return self.load_environment(rest),
            ("blscfg", _) => self.add_bls_entries()?,
            ("search" | "search.fs_uuid" | "search.fs_label" | "search.file", _) => {
                return self.search(name, rest);
            }
            ("probe", _) => return Ok(self.probe(rest)),
            ("regexp", _) => return self.regexp(rest),
            ("insmod", _) => self.has_globs |= first == "regexp",
            ("linux" | "linux16" | "linuxefi", _) => {
                if rest.iter().any(|word| word.contains(UNKNOWN)) {
                    return Err(error_message(
                        "the kernel command line needs a `probe` for more than a file system's UUID or label",
                    ));
                }
                self.charge(DISK_ACCESS_COST * self.volumes.list.len())?;
                let kernel = self.existing_file(first)?;
                let options =
                    rest.iter().skip(1).map(|word| quoted(word)).collect::<Vec<_>>().join(" ");
                let options = format!("BOOT_IMAGE={} {options}", kernel.path);
                self.entry = Some(Entry { kernel, initrds: Vec::new(), options });
            }
            ("initrd" | "initrd16" | "initrdefi", _) => {
                self.charge(DISK_ACCESS_COST * self.volumes.list.len() * rest.len())?;
                let initrds =
                    rest.iter().map(|word| self.existing_file(word)).collect::<io::Result<_>>()?;
                self.entry.as_mut().ok_or_else(|| not_linux(first))?.initrds = initrds;
            }
            ("false" | "keystatus" | "loadfont" | "hwmatch", _) => return Ok(false),
            _ => {
                if let Some((name, value)) = name.split_once('=') {
                    self.set(name, value);
                }
            }
        }
        Ok(true)
    }

    fn negate(&mut self, words: &[String]) -> io::Result<bool> {
        let more = words.iter().take_while(|word| *word == "!").count();
        self.command(&words[more..], None).map(|succeeded| succeeded == (more % 2 == 1))
    }

    /// Runs `load_env`, which sets variables from the `grubenv` file.
    fn load_environment(&mut self, words: &[String]) -> io::Result<bool> {
        let default_path = format!("{}/grubenv", self.get("prefix"));
        let Some(text) =
            self.read_text(option(words, &["-f", "--file"]).unwrap_or(&default_path))?
        else {
            return Ok(false);
        };
        let lines =
            text.lines().filter(|line| !line.starts_with('#') && line.len() <= MAX_WORD_LEN);
        let settings = lines.filter_map(|line| line.split_once('='));
        // `next_entry` is meant for one boot, and Quoll could never clear it, because it does not
        // write the disk.
        for (name, value) in settings.filter(|(name, _)| *name != "next_entry") {
            self.set(name, value);
        }
        Ok(true)
    }

    /// Runs `blscfg`, which adds a menu entry for each Boot Loader Specification entry.
    fn add_bls_entries(&mut self) -> io::Result<()> {
        let directories = [self.get("blsdir"), "/loader/entries", "/boot/loader/entries"]
            .map(|path| self.locate(path));
        for directory in directories.iter().flatten().filter(|directory| directory.path != "/") {
            self.charge(DISK_ACCESS_COST * 100)?;
            for entry in bls::items(self.volumes, directory)? {
                // The two lines may refer to variables, so they are run as a script. A semicolon in
                // them does not end a command.
                let line = |text: &str| text.replace(';', "\\;");
                let script = format!(
                    "linux {} {}\ninitrd {}",
                    entry.linux,
                    line(&entry.options),
                    line(&entry.initrds)
                );
                self.charge(script.len())?;
                self.menu.push(MenuItem {
                    words: vec![entry.title],
                    id: entry.id,
                    body: parse(&script)?,
                    is_submenu: false,
                });
            }
        }
        Ok(())
    }
}
