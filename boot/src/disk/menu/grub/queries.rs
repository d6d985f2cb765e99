//! The commands of GRUB that ask about words and about the disk.

use std::io;

use regex_lite::RegexBuilder;

use super::super::matches;
use super::Place;
use super::commands::{LOOK, option};
use super::shell::Shell;
use crate::refusal;

/// The value of what only GRUB could have found out. Tests see it as empty, and no kernel's line may hold it.
pub(super) const UNKNOWN: &str = "\0";
const LARGEST_PATTERN: usize = 16 << 10;

impl Shell<'_> {
    pub(super) fn test(&mut self, words: &[String]) -> io::Result<bool> {
        self.spend(
            LOOK * words
                .iter()
                .filter(|it| ["-d", "-e", "-f", "-s"].contains(&it.as_str()))
                .count(),
        )?;
        let words: Vec<_> = words.iter().map(|it| it.trim_end_matches(UNKNOWN)).collect();
        let all = |terms: &[&str]| terms.split(|it| *it == "-a").all(|term| self.holds(term));
        Ok(words.split(|it| *it == "-o").any(all))
    }

    fn holds(&self, term: &[&str]) -> bool {
        let on_disk = |path: &str, file: bool, folder: bool| {
            self.place(path).is_some_and(|Place { volume, path }| {
                let volume = &self.volumes.list[volume];
                file && volume.has_file(&path) || folder && volume.files.is_folder(&path)
            })
        };
        let (is_negated, term) =
            if let ["!", rest @ ..] = term { (true, rest) } else { (false, term) };
        let value = |text: &str| text.parse::<i64>().unwrap_or(0);
        let holds = match *term {
            [a, "=" | "==", b] => a == b,
            [a, "!=", b] => a != b,
            [a, how @ ("-eq" | "-ne" | "-lt" | "-le" | "-gt" | "-ge"), b] => {
                match value(a).cmp(&value(b)) {
                    std::cmp::Ordering::Less => ["-ne", "-lt", "-le"].contains(&how),
                    std::cmp::Ordering::Equal => ["-eq", "-le", "-ge"].contains(&how),
                    std::cmp::Ordering::Greater => ["-ne", "-gt", "-ge"].contains(&how),
                }
            }
            ["-z", text] => text.is_empty(),
            ["-f" | "-s", path] => on_disk(path, true, false),
            ["-d", path] => on_disk(path, false, true),
            ["-e", path] => on_disk(path, true, true),
            ["-n", text] | [text] => !text.is_empty(),
            _ => false,
        };
        holds != is_negated
    }

    pub(super) fn search(&mut self, name: &str, words: &[String]) -> io::Result<bool> {
        self.spend(LOOK * self.volumes.list.len())?;
        let has = |flags: &[&str]| {
            flags.contains(&name) || words.iter().any(|it| flags.contains(&it.as_str()))
        };
        let plain: Vec<_> =
            words.iter().map(String::as_str).filter(|it| !it.starts_with('-')).collect();
        let named = words.iter().find_map(|it| it.strip_prefix("--set="));
        let (key, variable) = match (name, &plain[..]) {
            ("search", [variable, .., key]) if named.is_none() && !has(&["--hint", "-h"]) => {
                (*key, *variable)
            }
            ("search", [.., key]) | (_, [key]) => (*key, named.unwrap_or("root")),
            (_, [key, variable, ..]) => (*key, *variable),
            _ => return Err(refusal("a search has nothing to look for")),
        };
        let found = self.volumes.list.iter().position(|it| match () {
            () if has(&["search.fs_uuid", "--fs-uuid", "-u"]) => it.uuid.eq_ignore_ascii_case(key),
            () if has(&["search.fs_label", "--label", "-l"]) => it.label == key,
            () => it.has_file(key) || it.files.is_folder(key),
        });
        Ok(found.map(|volume| self.set(variable, self.device_name(volume))).is_some())
    }

    pub(super) fn probe(&mut self, words: &[String]) -> bool {
        let (has, variable) = (
            |flags: [&str; 2]| words.iter().any(|it| flags.contains(&it.as_str())),
            option(words, &["-s", "--set"]),
        );
        let device = words.iter().rfind(|it| !it.starts_with('-') && Some(it.as_str()) != variable);
        let place = device.and_then(|it| self.place(&format!("({})", it.trim_matches(['(', ')']))));
        let Some(volume) = place.map(|it| &self.volumes.list[it.volume]) else { return false };
        let value = match () {
            () if has(["-u", "--fs-uuid"]) => &volume.uuid,
            () if has(["-l", "--label"]) => &volume.label,
            () => UNKNOWN,
        };
        variable.into_iter().for_each(|name| self.set(name, value));
        value != UNKNOWN
    }

    pub(super) fn regexp(&mut self, words: &[String]) -> io::Result<bool> {
        self.has_globs = true;
        let [options @ .., pattern, text] = words else { return Ok(false) };
        self.spend(LOOK + pattern.len())?;
        let Ok(regex) = RegexBuilder::new(pattern).size_limit(LARGEST_PATTERN).build() else {
            return Ok(false);
        };
        // A search carries each group through each of the pattern's states, for each letter.
        self.spend(text.len() * regex.captures_len() * 8)?;
        let Some(groups) = regex.captures(text) else { return Ok(false) };
        let targets = options.iter().map(|it| it.trim_start_matches("--set="));
        for target in targets.filter(|it| !it.starts_with('-')) {
            let (group, name) = target.split_once(':').unwrap_or(("1", target));
            let value = group.parse().ok().and_then(|it| groups.get(it)).map(|it| it.as_str());
            self.spend(value.map_or(0, str::len) / 64)?;
            value.into_iter().for_each(|value| self.set(name, value));
        }
        Ok(true)
    }

    /// The paths that a `*` in a word's last name stands for, or else the word.
    pub(super) fn glob(&mut self, word: &str) -> io::Result<Vec<String>> {
        let halves = word.rsplit_once('/').filter(|it| self.has_globs && it.1.contains('*'));
        let Some((folder, pattern)) = halves else { return Ok(vec![word.into()]) };
        let list = |it: Place| self.volumes.list[it.volume].files.list(&it.path).ok();
        let names = self.place(folder).and_then(list).unwrap_or_default();
        self.spend(LOOK + names.len() * (1 + word.len() / 64))?;
        let found = names.iter().filter(|it| !it.starts_with('.') && matches(pattern, it));
        let paths: Vec<_> = found.map(|name| format!("{folder}/{name}")).collect();
        Ok(if paths.is_empty() { vec![word.into()] } else { paths })
    }
}
