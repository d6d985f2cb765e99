//! Running GRUB's scripts: variables, functions and control flow.

use std::collections::HashMap;
use std::io;

use super::syntax::{Block, LONGEST_NAME, Piece, Statement, Word};
use super::{Entry, Item, Volumes};
use crate::refusal;

const DEEPEST: u32 = 64;
/// A statement costs one, and so do a byte of a file and 64 of a word.
const MOST_STEPS: usize = 2_000_000;
/// Commands use some variables without paying for their length.
pub(super) const LONGEST_WORD: usize = 64 << 10;

pub(super) struct Shell<'a> {
    pub(super) volumes: &'a Volumes,
    pub(super) variables: HashMap<String, String>,
    pub(super) functions: HashMap<String, Block>,
    pub(super) menu: Vec<Item>,
    pub(super) entry: Option<Entry>,
    /// The module `regexp` is loaded, which also expands `*`.
    pub(super) has_globs: bool,
    depth: u32,
}

impl<'a> Shell<'a> {
    pub(super) fn new(volumes: &'a Volumes) -> Self {
        let (variables, functions, menu, entry, has_globs, depth) = Default::default();
        Self { volumes, variables, functions, menu, entry, has_globs, depth }
    }

    pub(super) fn get(&self, name: &str) -> &str {
        // Scripts ask so whether their GRUB is new enough.
        let unset = if name.starts_with("feature_") { "y" } else { "" };
        self.variables.get(name).map_or(unset, String::as_str)
    }

    pub(super) fn set(&mut self, name: &str, value: impl Into<String>) {
        if name.len() <= LONGEST_NAME {
            self.variables.insert(name.into(), value.into());
        }
    }

    pub(super) fn spend(&mut self, steps: usize) -> io::Result<()> {
        let spent = &self.volumes.steps;
        spent.set(spent.get() + steps);
        if spent.get() > MOST_STEPS || self.depth > DEEPEST {
            Err(refusal("it loops, or runs for too long"))
        } else {
            Ok(())
        }
    }

    fn expand(&mut self, words: &[Word]) -> io::Result<Vec<String>> {
        let mut all = Vec::new();
        for word in words {
            let mut open = None::<String>;
            for piece in word {
                let (text, splits) = match piece {
                    Piece::Text(text) => (text.as_str(), false),
                    Piece::Variable { name, is_quoted } => (self.get(name), !is_quoted),
                };
                for (index, part) in text.split(|it: char| splits && it.is_whitespace()).enumerate()
                {
                    all.extend(open.take_if(|_| index > 0));
                    if !splits || !part.is_empty() {
                        open.get_or_insert_default().push_str(part);
                    }
                }
                self.spend(1 + if splits { text.len() } else { text.len() / 64 })?;
                if open.as_ref().is_some_and(|it| it.len() > LONGEST_WORD) {
                    return Err(refusal("it loops, or has a word of over 64 KiB"));
                }
            }
            all.extend(open);
        }
        Ok(all)
    }

    /// Runs a function's or an entry's block, with `$1` and so on.
    pub(super) fn call(&mut self, block: &Block, arguments: &[String]) -> io::Result<bool> {
        let names = (1..=9).map(|number| number.to_string());
        let outer: Vec<_> = names.map(|name| (self.get(&name).to_owned(), name)).collect();
        self.spend(outer.iter().map(|it| it.0.len() / 64).sum())?;
        for (index, (_, name)) in outer.iter().enumerate() {
            self.set(name, arguments.get(index).map_or("", String::as_str));
        }
        let result = self.run(block);
        outer.into_iter().for_each(|(value, name)| self.set(&name, value));
        result
    }

    /// Returns whether the last statement has succeeded.
    pub(super) fn run(&mut self, block: &Block) -> io::Result<bool> {
        self.depth += 1;
        let result = self.spend(1).and_then(|()| {
            block.iter().try_fold(true, |_, statement| {
                self.spend(1)?;
                let holds = self.step(statement)?;
                self.set("?", if holds { "0" } else { "1" });
                Ok(holds)
            })
        });
        self.depth -= 1;
        result
    }

    fn step(&mut self, statement: &Statement) -> io::Result<bool> {
        match statement {
            Statement::Command(words, block) => {
                let words = self.expand(words)?;
                return self.command(&words, block.as_ref());
            }
            Statement::If(branches) => {
                for (condition, body) in branches {
                    if self.run(condition)? {
                        return self.run(body);
                    }
                }
            }
            Statement::For(words, body) => {
                if let [_, name, _, values @ ..] = &self.expand(words)?[..] {
                    for pattern in values {
                        for value in self.glob(pattern)? {
                            self.set(name, value);
                            self.run(body)?;
                        }
                    }
                }
            }
            Statement::While(wanted, condition, body) => {
                while self.run(condition)? == *wanted {
                    self.run(body)?;
                }
            }
        }
        Ok(true)
    }
}
