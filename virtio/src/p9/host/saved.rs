//! The files that a guest knows, as names by which to find them again.

use std::collections::HashMap;
use std::sync::Arc;

use quoll_devices::state::Packed;
use serde::{Deserialize, Serialize};

use super::{Host, Name, Node};

/// Tells a file from another of its name.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Mark {
    pub(super) kind: u32,
    pub(super) inode: u64,
    pub(super) birth: i64,
}

#[derive(Serialize, Deserialize)]
struct SavedNode {
    /// The number of an earlier node. The root is 0, and the list starts with 1.
    folder: usize,
    name: Vec<u8>,
    mark: Mark,
}

#[derive(Serialize, Deserialize)]
pub(in crate::p9) struct SavedTree {
    root: Mark,
    nodes: Packed<SavedNode>,
    /// The ranges of inode numbers that have a prefix.
    ranges: Packed<((u64, u64), u16)>,
}

/// A tree that is being saved.
pub(in crate::p9) struct Census {
    pub(in crate::p9) tree: SavedTree,
    numbers: HashMap<*const Node, Option<usize>>,
}

impl Census {
    /// Adds a node with its folders. `None` if one of them has lost its name.
    pub(in crate::p9) fn number(&mut self, node: &Arc<Node>) -> Option<usize> {
        let (mut steps, mut node) = (Vec::new(), Arc::clone(node));
        let mut folder = loop {
            if let Some(number) = self.numbers.get(&Arc::as_ptr(&node)) {
                break *number;
            }
            let Some(place) = node.place() else { break None };
            steps.push((std::mem::replace(&mut node, place.folder), place.name));
        };
        while let Some((node, name)) = steps.pop() {
            folder = folder.map(|folder| {
                let name = name.as_c_str().to_bytes().into();
                self.tree.nodes.push(&SavedNode { folder, name, mark: node.mark() });
                self.tree.nodes.len()
            });
            // A failure too, or each fid would walk the same way again.
            self.numbers.insert(Arc::as_ptr(&node), folder);
        }
        folder
    }
}

impl Host {
    pub(in crate::p9) fn census(&self) -> Census {
        let ranges = self.inodes.ranges().into_iter().collect();
        let tree = SavedTree { root: self.root.mark(), nodes: Packed::default(), ranges };
        Census { tree, numbers: [(Arc::as_ptr(&self.root), Some(0))].into() }
    }

    /// Each node by its number, if it is still there. In a copy of the folder, a name and a kind
    /// are enough; in the folder itself, it must be the very file.
    pub(in crate::p9) fn find_all(&self, tree: &SavedTree) -> Vec<Option<Arc<Node>>> {
        self.inodes.set_ranges(tree.ranges.iter());
        let is_copy = tree.root != self.root.mark();
        let mut found = vec![Some(Arc::clone(&self.root))];
        for SavedNode { folder, name, mark } in tree.nodes.iter() {
            let folder = found.get(folder).and_then(Option::as_ref);
            let node = folder.and_then(|it| self.lookup(it, &Name::new(&name).ok()?).ok());
            let fits = |it: Mark| if is_copy { it.kind == mark.kind } else { it == mark };
            found.push(node.map(|(node, _)| node).filter(|node| fits(node.mark())));
        }
        found
    }
}
