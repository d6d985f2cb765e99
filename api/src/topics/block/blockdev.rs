//! `-blockdev`, `blockdev-add` and `blockdev-del`.

use std::path::PathBuf;

use quoll_vmm::{Cache, Format};

use super::blkdebug::Rules;
use super::nodes::{Drives, Node, Recipe, User};
use crate::context::{Call, Inventory};
use crate::error::{Result, refuse};
use crate::wire::{Either, Empty, Json, enumeration, object, union};

enumeration! {
    pub(super) enum Locking { Auto = "auto", On = "on", Off = "off", }
    pub(super) enum Discard { Ignore = "ignore", Unmap = "unmap", Off = "off", On = "on", }
    pub(super) enum DetectZeroes { Off = "off", On = "on", Unmap = "unmap", }
}

type Child = Either<String, Box<Blockdev>>;

object! {
    /// Keys of drives and nodes alike.
    pub(super) struct Hints {
        /// no effect
        discard: Option<Discard>,
        /// no effect
        detect_zeroes: Option<DetectZeroes>,
    }
    pub(super) struct CacheKeys { direct: Option<bool>, no_flush: Option<bool>, }
    pub(super) struct Blockdev {
        node_name: Option<String>,
        read_only: Option<bool>,
        auto_read_only: Option<bool>,
        force_share: Option<bool>,
        cache: Option<CacheKeys>,
        ..hints: Hints,
        ..driver: Driver,
    }
    pub(super) struct RawKeys { file: Child, }
    pub(super) struct Qcow2Keys { file: Child, backing: Option<Json>, }
    pub(super) struct FileKeys { filename: PathBuf, aio: Option<String>, locking: Option<Locking>, }
    pub(super) struct DebugKeys { image: Child, ..rules: Rules, }
    pub(super) struct Name { node_name: String, }
}

union! {
    pub(super) enum Driver: "driver" {
        Raw(RawKeys) = "raw",
        Qcow2(Qcow2Keys) = "qcow2",
        File(FileKeys) = "file",
        HostDevice(FileKeys) = "host_device",
        Blkdebug(DebugKeys) = "blkdebug",
    }
}

impl Hints {
    /// What is asked for and not done.
    pub(super) fn idle(&self, direct: bool, aio: Option<&str>) -> Vec<&'static str> {
        let asked = [
            ("discard", matches!(self.discard, Some(Discard::Unmap | Discard::On))),
            ("detect-zeroes", self.detect_zeroes.is_some_and(|mode| mode != DetectZeroes::Off)),
            ("aio", aio.is_some_and(|mode| mode != "threads")),
            ("bypassing the host's page cache", direct),
        ];
        asked.into_iter().filter_map(|(name, asked)| asked.then_some(name)).collect()
    }
}

/// One notice for all `idle` keys.
pub(super) fn no_effect(idle: &[&str]) -> Option<String> {
    (!idle.is_empty()).then(|| format!("no effect: {}", idle.join(", ")))
}

/// A definition, from its file upwards.
#[derive(Default)]
struct Stack {
    recipe: Recipe,
    names: Vec<(String, &'static str)>,
    /// The index of the existing node that it stands on.
    base: Option<usize>,
    idle: Vec<&'static str>,
    /// It says that the image has no backing file.
    unbacked: bool,
}

impl Stack {
    fn child(&mut self, drives: &Drives, child: Child) -> Result<()> {
        let name = match child {
            Either::Object(node) => return self.push(drives, *node),
            Either::Scalar(name) => name,
        };
        let Some(index) = drives.position(&name) else {
            refuse!("Cannot find device='{name}' nor node-name='{name}'");
        };
        let node = &drives.list[index];
        if node.user.is_some() || node.id.is_some() || node.name != name {
            refuse!("Node '{name}' is in use");
        }
        (self.recipe, self.base) = (node.recipe.clone(), Some(index));
        Ok(())
    }

    fn file(&mut self, file: FileKeys) -> Option<String> {
        (self.recipe.path, self.recipe.format) = (file.filename, Some(Format::Raw));
        self.recipe.unlocked = file.locking == Some(Locking::Off);
        file.aio
    }

    fn push(&mut self, drives: &Drives, node: Blockdev) -> Result<()> {
        let (driver, aio) = match node.driver {
            Driver::File(file) => ("file", self.file(file)),
            Driver::HostDevice(file) => ("host_device", self.file(file)),
            Driver::Raw(raw) => self.child(drives, raw.file).map(|()| ("raw", None))?,
            Driver::Qcow2(Qcow2Keys { file, backing }) => {
                self.child(drives, file)?;
                if self.recipe.format.replace(Format::Qcow2) == Some(Format::Qcow2) {
                    refuse!("a qcow2 image inside another is not supported; use a backing file");
                }
                self.unbacked = backing == Some(Json::Null) || backing == Some(Json::text(""));
                if backing.is_some() && !self.unbacked {
                    refuse!(
                        "Quoll opens the backing file that the image names; leave 'backing' out"
                    );
                }
                ("qcow2", None)
            }
            Driver::Blkdebug(DebugKeys { image, rules }) => {
                self.child(drives, image)?;
                self.recipe.faults.extend(rules.faults()?);
                ("blkdebug", None)
            }
        };
        let cache = node.cache.unwrap_or(CacheKeys { direct: None, no_flush: None });
        if cache.no_flush == Some(true) {
            self.recipe.cache = Cache::Unsafe;
        }
        self.recipe.read_only |= node.read_only == Some(true);
        // What the top node says counts: a writable disk must not turn read-only unasked.
        self.recipe.auto_read_only = node.auto_read_only == Some(true);
        self.recipe.unlocked |= node.force_share == Some(true) && self.recipe.read_only;
        for key in node.hints.idle(cache.direct == Some(true), aio.as_deref()) {
            self.idle.extend((!self.idle.contains(&key)).then_some(key));
        }
        if let Some(name) = node.node_name {
            drives.check_node_name(&name)?;
            if self.names.iter().any(|(known, _)| *known == name) {
                refuse!("Duplicate nodes with node-name='{name}'");
            }
            self.names.push((name, driver));
        }
        Ok(())
    }

    fn open(&self) -> Result<quoll_vmm::Drive> {
        let drive = self.recipe.open()?;
        let own_files = 1 + usize::from(self.recipe.snapshot && !drive.is_read_only());
        if self.unbacked && drive.chain()?.len() > own_files {
            refuse!("the image has a backing file; drop it with `qemu-img rebase -u -b ''`");
        }
        Ok(drive)
    }
}

pub(super) fn add(inventory: &mut Inventory, node: Blockdev) -> Result<()> {
    let (drives, mut stack) = (&mut inventory.drives, Stack::default());
    let named = node.node_name.is_some();
    stack.push(drives, node)?;
    let Some((name, driver)) = stack.names.pop().filter(|_| named) else {
        refuse!("'node-name' must be specified for the root node");
    };
    stack.recipe.snapshot |= drives.snapshot;
    if let Some(base) = stack.base.map(|index| &mut drives.list[index]) {
        if base.recipe.snapshot && !drives.snapshot {
            refuse!("Node '{}' has a temporary overlay, which would be lost", base.name);
        }
        base.drive.take().map_or(Ok(()), |drive| drive.close())?;
        base.user = Some(User::Node(name.clone()));
    }
    let drive = Some(stack.open().inspect_err(|_| drives.uncover(&name))?);
    let notice = no_effect(&stack.idle).map(|text| format!("node '{name}': {text}"));
    let Stack { recipe, names: inner, .. } = stack;
    drives.list.push(Node { name, driver: Some(driver), inner, recipe, drive, ..Node::default() });
    notice.into_iter().for_each(|text| inventory.notice(text));
    Ok(())
}

pub(super) fn plug(call: &mut Call, node: Blockdev) -> Result<Empty> {
    let mut inventory = call.inventory();
    add(&mut inventory, node)?;
    inventory.publish_notices();
    Ok(Empty {})
}

pub(super) fn remove(call: &mut Call, Name { node_name }: Name) -> Result<Empty> {
    let drives = &mut call.inventory().drives;
    if drives.find(&node_name).is_none_or(|node| node.id.as_ref() == Some(&node_name)) {
        refuse!("Failed to find node with node-name='{node_name}'");
    }
    drives.delete(&node_name).map(|()| Empty {})
}
