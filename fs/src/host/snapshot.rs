//! The tree of nodes in a snapshot: the names by which a restore finds the guest's files again.

use std::collections::HashMap;
use std::sync::Arc;

use quoll_base::snapshot::PackedList;
use serde::{Deserialize, Serialize};

use super::{HostDirectory, Name, Node};

/// The values that distinguish a file from another with the same name.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    pub(crate) kind: u32,
    pub(crate) inode: u64,
    pub(crate) birth: i64,
}

#[derive(Serialize, Deserialize)]
struct SavedNode {
    /// The number of the parent, which is an earlier node. The root is 0, and the list starts with
    /// 1.
    directory: usize,
    name: Vec<u8>,
    fingerprint: Fingerprint,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SavedTree {
    root: Fingerprint,
    nodes: PackedList<SavedNode>,
    /// The ranges of inode numbers that have a prefix.
    ranges: PackedList<((u64, u64), u16)>,
}

/// A tree that is being saved.
pub(crate) struct TreeSaver {
    pub(crate) tree: SavedTree,
    numbers: HashMap<*const Node, Option<usize>>,
}

impl TreeSaver {
    /// Adds a node with its ancestors, and returns its number. Returns `None` if one of them has
    /// lost its name.
    pub(crate) fn number(&mut self, node: &Arc<Node>) -> Option<usize> {
        let mut steps = Vec::new();
        let mut node = Arc::clone(node);
        let mut directory = loop {
            if let Some(number) = self.numbers.get(&Arc::as_ptr(&node)) {
                break *number;
            }
            let Some(entry_ref) = node.entry_ref() else { break None };
            steps.push((std::mem::replace(&mut node, entry_ref.directory), entry_ref.name));
        };
        while let Some((node, name)) = steps.pop() {
            directory = directory.map(|directory| {
                let name = name.as_bytes().into();
                self.tree.nodes.push(&SavedNode {
                    directory,
                    name,
                    fingerprint: node.fingerprint(),
                });
                self.tree.nodes.len()
            });
            // A failure is recorded too, or each fid would walk the same path again.
            self.numbers.insert(Arc::as_ptr(&node), directory);
        }
        directory
    }
}

impl HostDirectory {
    pub(crate) fn tree_saver(&self) -> TreeSaver {
        let ranges = self.inodes.ranges().into_iter().collect();
        let tree =
            SavedTree { root: self.root.fingerprint(), nodes: PackedList::default(), ranges };
        TreeSaver { tree, numbers: [(Arc::as_ptr(&self.root), Some(0))].into() }
    }

    /// Returns each saved node by its number, if its file is still there. In a copy of the
    /// directory, a name and a file type are enough. In the directory itself, it must be the very
    /// same file.
    pub(crate) fn restore_tree(&self, tree: &SavedTree) -> Vec<Option<Arc<Node>>> {
        self.inodes.set_ranges(tree.ranges.iter());
        let is_copy = tree.root != self.root.fingerprint();
        let mut found = vec![Some(Arc::clone(&self.root))];
        for SavedNode { directory, name, fingerprint } in tree.nodes.iter() {
            let directory = found.get(directory).and_then(Option::as_ref);
            let node =
                directory.and_then(|parent| self.lookup(parent, &Name::new(&name).ok()?).ok());
            let fits = |found: Fingerprint| {
                if is_copy { found.kind == fingerprint.kind } else { found == fingerprint }
            };
            found.push(node.map(|(node, _)| node).filter(|node| fits(node.fingerprint())));
        }
        found
    }
}
