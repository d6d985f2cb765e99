//! Entries of the Boot Loader Specification.

use std::cmp::Reverse;
use std::io;

use super::{Entry, Place, Volumes, matches, settings};
use crate::version::sort_key;

const MOST_ENTRIES: usize = 256;
const LONGEST_ENTRY: usize = 16 << 10;

#[derive(Default)]
pub(super) struct Item {
    /// Its file's name, without `.conf` and without a count of tries.
    pub(super) id: String,
    pub(super) title: String,
    pub(super) linux: String,
    pub(super) initrds: String,
    pub(super) options: String,
    sort_key: Option<String>,
    version: String,
    /// Its boots have failed as often as they might.
    is_spent: bool,
}

/// FAT may have it in capitals.
fn stem(name: &str) -> Option<&str> {
    name.rsplit_once('.').filter(|it| it.1.eq_ignore_ascii_case("conf")).map(|it| it.0)
}

/// Those for Linux, in the order of a menu: the newest first.
pub(super) fn items(volumes: &Volumes, folder: &Place) -> io::Result<Vec<Item>> {
    let (volume, mut items) = (&volumes.list[folder.volume], Vec::new());
    let names = volume.files.list(&folder.path).unwrap_or_default();
    for (name, stem) in names.iter().filter_map(|it| Some((it, stem(it)?))).take(MOST_ENTRIES) {
        let text = volume.text(&format!("{}/{name}", folder.path))?.unwrap_or_default();
        if text.len() > LONGEST_ENTRY {
            return Err(crate::refusal(format_args!("{name} is larger than 16 KiB")));
        }
        let is_count = |text: &str| text.bytes().all(|it| it == b'-' || it.is_ascii_digit());
        let (id, tries) = stem.rsplit_once('+').filter(|it| is_count(it.1)).unwrap_or((stem, ""));
        let is_spent = tries.split('-').next().is_some_and(|left| left.parse() == Ok(0));
        let mut item = Item { id: id.into(), is_spent, ..Item::default() };
        for (key, value) in settings(&text) {
            match key.as_str() {
                "title" => item.title = value.into(),
                "linux" => item.linux = value.into(),
                "initrd" => item.initrds += &format!(" {value}"),
                "options" => item.options += &format!(" {value}"),
                "sort-key" => item.sort_key = Some(value.into()),
                "version" => item.version = value.into(),
                _ => {}
            }
        }
        items.extend(Some(item).filter(|it| !it.linux.is_empty()));
    }
    items.sort_by_cached_key(|it| {
        let version = it.sort_key.as_ref().map(|_| sort_key(&it.version));
        // Its name starts with a digit, and would come first.
        (
            it.id.contains("-0-rescue"),
            it.is_spent,
            it.sort_key.is_none(),
            it.sort_key.clone(),
            Reverse((version, sort_key(&format!("{}.conf", it.id)))),
        )
    });
    Ok(items)
}

pub(super) fn default_entry(volumes: &Volumes, folder: &Place) -> io::Result<Option<Entry>> {
    let (items, volume) = (items(volumes, folder)?, &volumes.list[folder.volume]);
    let loader = volume.text(&folder.beside("loader.conf").path)?.unwrap_or_default();
    let wanted = settings(&loader).filter(|it| it.0 == "default").last().map_or("*", |it| it.1);
    let wanted = wanted.trim_matches(['"', '\'']).to_lowercase();
    let chosen =
        items.iter().find(|it| matches(stem(&wanted).unwrap_or(&wanted), &it.id.to_lowercase()));
    let place = |path: &str| {
        // From the volume's root; or from `/boot`, where that is a mere folder.
        let path = format!("/{}", path.trim_start_matches('/'));
        let path = if volume.has_file(&path) || !folder.path.starts_with("/boot") {
            path
        } else {
            format!("/boot{path}")
        };
        Place { volume: folder.volume, path }
    };
    // GRUB's variables mean nothing here.
    let words = |text: &'_ str| {
        text.split_whitespace()
            .filter(|it| !it.starts_with('$'))
            .map(String::from)
            .collect::<Vec<_>>()
    };
    Ok(chosen.or(items.first()).map(|it| Entry {
        kernel: place(&it.linux),
        initrds: words(&it.initrds).iter().map(|path| place(path)).collect(),
        options: words(&it.options).join(" "),
    }))
}
