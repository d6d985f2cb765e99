//! The GRUB commands that examine strings and the disk: `test`, `search`, `probe` and `regexp`.
//!
//! See the GNU GRUB manual, "Available commands".

use std::io;

use regex_lite::RegexBuilder;

use super::super::matches;
use super::Location;
use super::commands::{DISK_ACCESS_COST, option};
use super::shell::Shell;
use crate::error_message;

/// The placeholder for a value that only real GRUB could find out. `test` sees it as empty, and a
/// kernel command line that contains it is refused.
pub(super) const UNKNOWN: &str = "\0";
const MAX_REGEX_BYTES: usize = 16 << 10;

impl Shell<'_> {
    /// Runs `test` or `[`.
    pub(super) fn test(&mut self, words: &[String]) -> io::Result<bool> {
        self.charge(
            DISK_ACCESS_COST
                * words
                    .iter()
                    .filter(|word| ["-d", "-e", "-f", "-s"].contains(&word.as_str()))
                    .count(),
        )?;
        let words: Vec<_> = words.iter().map(|word| word.trim_end_matches(UNKNOWN)).collect();
        let all =
            |terms: &[&str]| terms.split(|word| *word == "-a").all(|term| self.evaluate(term));
        Ok(words.split(|word| *word == "-o").any(all))
    }

    /// Evaluates one term of `test`.
    fn evaluate(&self, term: &[&str]) -> bool {
        let on_disk = |path: &str, file: bool, directory: bool| {
            self.locate(path).is_some_and(|Location { volume, path }| {
                let volume = &self.volumes.list[volume];
                file && volume.has_file(&path) || directory && volume.files.is_directory(&path)
            })
        };
        let (is_negated, term) =
            if let ["!", rest @ ..] = term { (true, rest) } else { (false, term) };
        let value = |text: &str| text.parse::<i64>().unwrap_or(0);
        let holds = match *term {
            [a, "=" | "==", b] => a == b,
            [a, "!=", b] => a != b,
            [a, operator @ ("-eq" | "-ne" | "-lt" | "-le" | "-gt" | "-ge"), b] => {
                match value(a).cmp(&value(b)) {
                    std::cmp::Ordering::Less => ["-ne", "-lt", "-le"].contains(&operator),
                    std::cmp::Ordering::Equal => ["-eq", "-le", "-ge"].contains(&operator),
                    std::cmp::Ordering::Greater => ["-ne", "-gt", "-ge"].contains(&operator),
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

    /// Runs `search`, which sets a variable to the device that has a UUID, a label or a file.
    pub(super) fn search(&mut self, name: &str, words: &[String]) -> io::Result<bool> {
        self.charge(DISK_ACCESS_COST * self.volumes.list.len())?;
        let has = |flags: &[&str]| {
            flags.contains(&name) || words.iter().any(|word| flags.contains(&word.as_str()))
        };
        let plain: Vec<_> =
            words.iter().map(String::as_str).filter(|word| !word.starts_with('-')).collect();
        let named = words.iter().find_map(|word| word.strip_prefix("--set="));
        let (key, variable) = match (name, &plain[..]) {
            ("search", [variable, .., key]) if named.is_none() && !has(&["--hint", "-h"]) => {
                (*key, *variable)
            }
            ("search", [.., key]) | (_, [key]) => (*key, named.unwrap_or("root")),
            (_, [key, variable, ..]) => (*key, *variable),
            _ => return Err(error_message("`search` is missing its argument")),
        };
        let found = self.volumes.list.iter().position(|volume| {
            if has(&["search.fs_uuid", "--fs-uuid", "-u"]) {
                volume.uuid.eq_ignore_ascii_case(key)
            } else if has(&["search.fs_label", "--label", "-l"]) {
                volume.label == key
            } else {
                volume.has_file(key) || volume.files.is_directory(key)
            }
        });
        let Some(volume) = found else { return Ok(false) };
        self.set(variable, self.device_name(volume));
        Ok(true)
    }

    /// Runs `probe`, of which only the file system's UUID and label are supported.
    pub(super) fn probe(&mut self, words: &[String]) -> bool {
        let has = |flags: [&str; 2]| words.iter().any(|word| flags.contains(&word.as_str()));
        let variable = option(words, &["-s", "--set"]);
        let device =
            words.iter().rfind(|word| !word.starts_with('-') && Some(word.as_str()) != variable);
        let location =
            device.and_then(|word| self.locate(&format!("({})", word.trim_matches(['(', ')']))));
        let Some(volume) = location.map(|location| &self.volumes.list[location.volume]) else {
            return false;
        };
        let value = if has(["-u", "--fs-uuid"]) {
            &volume.uuid
        } else if has(["-l", "--label"]) {
            &volume.label
        } else {
            UNKNOWN
        };
        if let Some(name) = variable {
            self.set(name, value);
        }
        value != UNKNOWN
    }

    /// Runs `regexp`, which sets variables to the groups of a match.
    pub(super) fn regexp(&mut self, words: &[String]) -> io::Result<bool> {
        self.has_globs = true;
        let [options @ .., pattern, text] = words else { return Ok(false) };
        self.charge(DISK_ACCESS_COST + pattern.len())?;
        let Ok(regex) = RegexBuilder::new(pattern).size_limit(MAX_REGEX_BYTES).build() else {
            return Ok(false);
        };
        // A match carries each group through each of the pattern's states, for each character.
        self.charge(text.len() * regex.captures_len() * 8)?;
        let Some(groups) = regex.captures(text) else { return Ok(false) };
        let targets = options.iter().map(|word| word.trim_start_matches("--set="));
        for target in targets.filter(|word| !word.starts_with('-')) {
            let (group, name) = target.split_once(':').unwrap_or(("1", target));
            let value =
                group.parse().ok().and_then(|index| groups.get(index)).map(|found| found.as_str());
            self.charge(value.map_or(0, str::len) / 64)?;
            if let Some(value) = value {
                self.set(name, value);
            }
        }
        Ok(true)
    }

    /// Expands a `*` in the last component of a path. Returns the word itself if nothing matches.
    pub(super) fn glob(&mut self, word: &str) -> io::Result<Vec<String>> {
        let halves = word.rsplit_once('/').filter(|(_, name)| self.has_globs && name.contains('*'));
        let Some((directory, pattern)) = halves else { return Ok(vec![word.into()]) };
        let list =
            |location: Location| self.volumes.list[location.volume].files.list(&location.path).ok();
        let names = self.locate(directory).and_then(list).unwrap_or_default();
        self.charge(DISK_ACCESS_COST + names.len() * (1 + word.len() / 64))?;
        let found = names.iter().filter(|name| !name.starts_with('.') && matches(pattern, name));
        let paths: Vec<_> = found.map(|name| format!("{directory}/{name}")).collect();
        Ok(if paths.is_empty() { vec![word.into()] } else { paths })
    }
}
