//! Entries of the Boot Loader Specification.

use std::cmp::Reverse;
use std::io;

use super::{Entry, Place, Volumes, settings};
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
}

/// Those for Linux, in the order of a menu: the newest first.
pub(super) fn items(volumes: &Volumes, folder: &Place) -> io::Result<Vec<Item>> {
    let (volume, mut items) = (&volumes.list[folder.volume], Vec::new());
    let names = volume.files.list(&folder.path).unwrap_or_default();
    for (name, stem) in
        names.iter().filter_map(|it| Some((it, it.strip_suffix(".conf")?))).take(MOST_ENTRIES)
    {
        let text = volume.text(&format!("{}/{name}", folder.path))?.unwrap_or_default();
        if text.len() > LONGEST_ENTRY {
            return Err(crate::refusal(format_args!("{name} is larger than 16 KiB")));
        }
        let mut item = Item {
            id: stem
                .rsplit_once('+')
                .filter(|it| it.1.bytes().all(|c| c == b'-' || c.is_ascii_digit()))
                .map_or(stem, |it| it.0)
                .into(),
            ..Item::default()
        };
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
            it.sort_key.is_none(),
            it.sort_key.clone(),
            Reverse((version, sort_key(&format!("{}.conf", it.id)))),
        )
    });
    Ok(items)
}

/// Only `*` is special.
fn matches(pattern: &str, name: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inside = name.strip_prefix(head).and_then(|it| it.strip_suffix(tail));
    inside
        .and_then(|it| middle.split('*').try_fold(it, |left, part| Some(left.split_once(part)?.1)))
        .is_some()
}

pub(super) fn default_entry(volumes: &Volumes, folder: &Place) -> io::Result<Option<Entry>> {
    let (items, volume) = (items(volumes, folder)?, &volumes.list[folder.volume]);
    let loader = volume.text(&folder.beside("loader.conf").path)?.unwrap_or_default();
    let wanted = settings(&loader).filter(|it| it.0 == "default").last().map_or("*", |it| it.1);
    let chosen = items.iter().find(|it| matches(wanted.trim_end_matches(".conf"), &it.id));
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
