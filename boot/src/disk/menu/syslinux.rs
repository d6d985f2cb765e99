//! The menus of extlinux, syslinux and isolinux.

use std::io;

use super::{Entry, Place, Volumes, not_linux, settings};
use crate::refusal;

const MOST_FILES: u32 = 32;
const MOST_LABELS: usize = 10_000;

#[derive(Default)]
struct Label {
    name: String,
    kernel: String,
    initrds: String,
    append: Option<String>,
    is_default: bool,
}

#[derive(Default)]
struct Menu {
    labels: Vec<Label>,
    /// What comes before the first label.
    common: Label,
    default: String,
    /// A program draws it, and heeds `MENU DEFAULT`.
    is_drawn: bool,
    files: u32,
}

impl Menu {
    /// Names in all files start from the first one's folder.
    fn read(&mut self, volumes: &Volumes, first: &Place, path: &str) -> io::Result<()> {
        self.files += 1;
        if self.files > MOST_FILES {
            return Err(refusal(format_args!("it includes more than {MOST_FILES} files")));
        }
        let text = volumes.list[first.volume].text(&first.beside(path).path)?.unwrap_or_default();
        let mut lines = settings(&text);
        while let Some((mut key, mut value)) = lines.next() {
            if key == "menu" {
                let (word, rest) = settings(value).next().unwrap_or_default();
                (key, value) = (format!("menu {word}"), rest);
            }
            if key == "label" && self.labels.len() == MOST_LABELS {
                return Err(refusal(format_args!("it has more than {MOST_LABELS} labels")));
            }
            let label = self.labels.last_mut().unwrap_or(&mut self.common);
            match key.as_str() {
                "label" => self.labels.push(Label { name: value.into(), ..Label::default() }),
                "kernel" | "linux" => label.kernel = value.into(),
                "initrd" => label.initrds = value.into(),
                "append" => label.append = Some(if value == "-" { "" } else { value }.into()),
                "menu default" => label.is_default = true,
                "default" => self.default = value.into(),
                "ui" => self.is_drawn = true,
                "include" | "menu include" => {
                    self.read(volumes, first, value.split(' ').next().unwrap_or(value))?
                }
                "text" => _ = lines.find(|line| line.0 == "endtext"),
                _ => {}
            }
        }
        Ok(())
    }
}

pub(super) fn default_entry(volumes: &Volumes, file: &Place) -> io::Result<Option<Entry>> {
    let mut menu = Menu::default();
    menu.read(volumes, file, &file.path)?;
    // The default is a label, a program that draws the menu, or a kernel; options may follow.
    let (word, more) = menu.default.split_once(' ').unwrap_or((&menu.default, ""));
    let bare = Label { name: word.into(), kernel: word.into(), ..Label::default() };
    let labels = || menu.labels.iter();
    let (marked, named) = (
        labels().find(|it| it.is_default),
        ([&menu.default, word].into_iter().find_map(|name| labels().find(|it| it.name == name)))
            .or_else(|| labels().find(|it| it.name.eq_ignore_ascii_case(word))),
    );
    let chosen = (marked.filter(|_| menu.is_drawn).or(named).or(marked))
        .or(labels().next())
        .or(Some(&bare).filter(|_| !word.is_empty()));
    let Some(label) = chosen else { return Ok(None) };
    let (kernel, own) = label.kernel.split_once(' ').unwrap_or((&label.kernel, ""));
    if kernel.is_empty() || kernel.ends_with(".c32") {
        return Err(not_linux(&label.name));
    }
    let append = label.append.as_ref().or(menu.common.append.as_ref()).map_or("", String::as_str);
    let more = if label.name == word { more } else { "" };
    let words = [own, append, more].into_iter().flat_map(str::split_whitespace);
    let (named, options): (Vec<_>, Vec<_>) = words.partition(|it| it.starts_with("initrd="));
    let initrds = named.last().and_then(|it| it.strip_prefix("initrd=")).unwrap_or(&label.initrds);
    let initrds =
        initrds.split(',').filter(|it| !it.is_empty()).map(|it| file.beside(it.trim())).collect();
    Ok(Some(Entry { kernel: file.beside(kernel), initrds, options: options.join(" ") }))
}
