//! The commands of GRUB that decide what is booted. All others do nothing.

use std::io;

use super::super::{bls, not_linux};
use super::queries::UNKNOWN;
use super::shell::{LONGEST_WORD, Shell};
use super::syntax::{Block, parse};
use super::{Entry, Item, Place};
use crate::refusal;

/// What a look at the disk costs, in steps.
pub(super) const LOOK: usize = 200;

pub(super) fn option<'a>(words: &'a [String], names: &[&str]) -> Option<&'a str> {
    words.iter().enumerate().find_map(|(index, word)| match word.split_once('=') {
        Some((name, value)) if names.contains(&name) => Some(value),
        _ => words.get(index + 1).filter(|_| names.contains(&word.as_str())).map(String::as_str),
    })
}

/// A menu entry's title, and what follows it, without the options.
fn arguments(words: &[String]) -> Vec<String> {
    let (mut words, mut plain) = (words.iter(), Vec::new());
    while let Some(word) = words.next() {
        match word.as_str() {
            "--class" | "--hotkey" | "--id" | "--source" | "--users" => _ = words.next(),
            _ if word.starts_with("--") => {}
            _ => plain.push(word.clone()),
        }
    }
    if plain.is_empty() { vec![String::new()] } else { plain }
}

/// A word as GRUB puts it on a kernel's command line.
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

    /// A path like `(hd0,gpt1)/boot`, or one on `$root`.
    pub(super) fn place(&self, path: &str) -> Option<Place> {
        let named = path.strip_prefix('(').and_then(|it| it.split_once(')'));
        let (device, path) = named.unwrap_or((self.get("root"), path));
        let partition = device.split_once(',').map_or("0", |it| it.1);
        let number: u32 = partition.trim_matches(|it: char| !it.is_ascii_digit()).parse().ok()?;
        let volume = self.volumes.list.iter().position(|it| it.number == number)?;
        Some(Place { volume, path: format!("/{}", path.trim_start_matches('/')) })
    }

    /// The same for a file that must be there. Where the disk has been laid out anew, any volume does.
    fn file(&self, path: &str) -> io::Result<Place> {
        let has = |it: &Place| self.volumes.list[it.volume].has_file(&it.path);
        let bare = format!("/{}", path.rsplit(')').next().unwrap_or(path).trim_start_matches('/'));
        let anywhere =
            (0..self.volumes.list.len()).map(|volume| Place { volume, path: bare.clone() });
        let found = self.place(path).into_iter().chain(anywhere).find(has);
        let missing = || self.volumes.explain(&format!("it names {bare}, which is missing"));
        found.ok_or_else(|| io::Error::new(io::ErrorKind::NotFound, missing()))
    }

    fn text(&mut self, path: &str) -> io::Result<Option<String>> {
        let text =
            self.place(path).map_or(Ok(None), |it| self.volumes.list[it.volume].text(&it.path))?;
        self.spend(LOOK + text.as_ref().map_or(0, String::len)).map(|()| text)
    }

    pub(super) fn source(&mut self, path: &str) -> io::Result<bool> {
        self.text(path)?.map_or(Ok(false), |text| self.run(&parse(&text)?))
    }

    pub(super) fn command(&mut self, words: &[String], block: Option<&Block>) -> io::Result<bool> {
        let Some((name, rest)) = words.split_first() else { return Ok(true) };
        let first = rest.first().map_or("", String::as_str);
        match (name.as_str(), block) {
            ("function", Some(block)) => _ = self.functions.insert(first.into(), block.clone()),
            ("menuentry" | "submenu", Some(block)) => {
                let words = arguments(rest);
                self.menu.push(Item {
                    id: option(rest, &["--id"]).unwrap_or(&words[0]).into(),
                    words,
                    body: block.clone(),
                    is_menu: name == "submenu",
                });
            }
            _ if self.functions.contains_key(name) => {
                return self.call(&self.functions[name].clone(), rest);
            }
            ("set", _) => rest
                .iter()
                .filter_map(|it| it.split_once('='))
                .for_each(|(name, value)| self.set(name, value)),
            ("unset", _) => _ = self.variables.remove(first),
            ("[", _) => return self.test(&rest[..rest.len().saturating_sub(1)]),
            ("test", _) => return self.test(rest),
            ("!", _) => return self.spend(rest.len() * LOOK).and_then(|()| self.negate(rest)),
            ("source" | ".", _) => return self.source(first),
            ("configfile" | "normal", _) if !first.is_empty() => {
                self.set("config_directory", first.rsplit_once('/').map_or("", |it| it.0));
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
                if rest.iter().any(|it| it.contains(UNKNOWN)) {
                    return Err(refusal(
                        "its kernel's line needs a `probe` for more than a file system's UUID or label",
                    ));
                }
                self.spend(LOOK * self.volumes.list.len())?;
                let (kernel, options) = (
                    self.file(first)?,
                    rest.iter().skip(1).map(|it| quoted(it)).collect::<Vec<_>>().join(" "),
                );
                let options = format!("BOOT_IMAGE={} {options}", kernel.path);
                self.entry = Some(Entry { kernel, initrds: Vec::new(), options });
            }
            ("initrd" | "initrd16" | "initrdefi", _) => {
                self.spend(LOOK * self.volumes.list.len() * rest.len())?;
                let initrds = rest.iter().map(|it| self.file(it)).collect::<io::Result<_>>()?;
                self.entry.as_mut().ok_or_else(|| not_linux(first))?.initrds = initrds;
            }
            ("false" | "keystatus" | "loadfont" | "hwmatch", _) => return Ok(false),
            _ => name.split_once('=').into_iter().for_each(|(name, value)| self.set(name, value)),
        }
        Ok(true)
    }

    fn negate(&mut self, words: &[String]) -> io::Result<bool> {
        let more = words.iter().take_while(|it| *it == "!").count();
        self.command(&words[more..], None).map(|holds| holds == (more % 2 == 1))
    }

    fn load_environment(&mut self, words: &[String]) -> io::Result<bool> {
        let usual = format!("{}/grubenv", self.get("prefix"));
        let Some(text) = self.text(option(words, &["-f", "--file"]).unwrap_or(&usual))? else {
            return Ok(false);
        };
        let lines = text.lines().filter(|it| !it.starts_with('#') && it.len() <= LONGEST_WORD);
        let settings = lines.filter_map(|it| it.split_once('='));
        // That is for one boot, and nothing here could clear it.
        settings.filter(|it| it.0 != "next_entry").for_each(|(name, value)| self.set(name, value));
        Ok(true)
    }

    fn add_bls_entries(&mut self) -> io::Result<()> {
        let folders = [self.get("blsdir"), "/loader/entries", "/boot/loader/entries"]
            .map(|it| self.place(it));
        for folder in folders.iter().flatten().filter(|it| it.path != "/") {
            self.spend(LOOK * 100)?;
            for it in bls::items(self.volumes, folder)? {
                // The two lines may name variables. A semicolon is no end there.
                let line = |text: &str| text.replace(';', "\\;");
                let script = format!(
                    "linux {} {}\ninitrd {}",
                    it.linux,
                    line(&it.options),
                    line(&it.initrds)
                );
                self.spend(script.len())?;
                self.menu.push(Item {
                    words: vec![it.title],
                    id: it.id,
                    body: parse(&script)?,
                    is_menu: false,
                });
            }
        }
        Ok(())
    }
}
