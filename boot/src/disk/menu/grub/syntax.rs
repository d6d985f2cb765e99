//! GRUB's scripts, as trees.

use std::io;
use std::iter::Peekable;
use std::rc::Rc;
use std::str::Chars;

use crate::refusal;

const DEEPEST: u32 = 32;
/// A variable with a longer name is empty.
pub(super) const LONGEST_NAME: usize = 256;

pub(super) enum Piece {
    Text(String),
    /// Unless it is quoted, its value is split at white space.
    Variable {
        name: String,
        is_quoted: bool,
    },
}

pub(super) type Word = Vec<Piece>;
pub(super) type Block = Rc<[Statement]>;

pub(super) enum Statement {
    /// A function's and a menu entry's block follows their words.
    Command(Vec<Word>, Option<Block>),
    /// Each condition with its branch. That of `else` is empty.
    If(Vec<(Block, Block)>),
    /// The words from `for` on.
    For(Vec<Word>, Block),
    /// Loops while the condition gives this.
    While(bool, Block, Block),
}

struct Parser<'a>(Peekable<Chars<'a>>);

pub(super) fn parse(text: &str) -> io::Result<Block> {
    Parser(text.chars().peekable()).block(&[], 0).map(|(block, _)| block)
}

fn keyword(word: &Word) -> &str {
    if let [Piece::Text(text)] = &word[..] { text } else { "" }
}

fn push(word: &mut Word, letter: char) {
    match word.last_mut() {
        Some(Piece::Text(text)) => text.push(letter),
        _ => word.push(Piece::Text(letter.into())),
    }
}

impl Parser<'_> {
    fn until(&mut self, end: char) -> String {
        self.0.by_ref().take_while(|it| *it != end).collect()
    }

    fn variable(&mut self, word: &mut Word, is_quoted: bool) {
        let name: String = match self.0.next_if(|it| "{?#@*".contains(*it)) {
            Some('{') => self.until('}'),
            Some(special) => special.into(),
            None => std::iter::from_fn(|| self.0.next_if(|it| it.is_alphanumeric() || *it == '_'))
                .collect(),
        };
        // Before a quote it asks for a translation.
        word.extend(
            (1..=LONGEST_NAME).contains(&name.len()).then_some(Piece::Variable { name, is_quoted }),
        );
    }

    /// `None` at the end of a statement.
    fn word(&mut self) -> Option<Word> {
        while self.0.next_if(|it| " \t\r".contains(*it)).is_some() {}
        if self.0.peek() == Some(&'#') {
            while self.0.next_if(|it| *it != '\n').is_some() {}
        }
        if let Some(brace) = self.0.next_if(|it| "{}".contains(*it)) {
            return Some(vec![Piece::Text(brace.into())]);
        }
        self.0.peek().filter(|it| !";\n".contains(**it))?;
        let (mut word, mut is_quoted) = (Word::new(), false);
        while let Some(letter) = self.0.next_if(|it| is_quoted || !" \t\r\n;{}".contains(*it)) {
            match letter {
                '"' => {
                    is_quoted = !is_quoted;
                    word.push(Piece::Text(String::new()));
                }
                '\'' if !is_quoted => {
                    word.extend([String::new(), self.until('\'')].map(Piece::Text))
                }
                '$' => self.variable(&mut word, is_quoted),
                '\\' => match self.0.next_if(|it| !is_quoted || "$\"\\\n".contains(*it)) {
                    Some('\n') => {}
                    escaped => push(&mut word, escaped.unwrap_or('\\')),
                },
                _ => push(&mut word, letter),
            }
        }
        // A script may have a million.
        word.shrink_to_fit();
        Some(word)
    }

    /// Up to one of `ends`, which it returns too.
    fn block(&mut self, ends: &[&str], depth: u32) -> io::Result<(Block, String)> {
        if depth > DEEPEST {
            return Err(refusal(format_args!("it nests deeper than {DEEPEST} levels")));
        }
        let (mut statements, mut words, depth) = (Vec::new(), Vec::<Word>::new(), depth + 1);
        loop {
            let Some(word) = self.word() else {
                if words.first().is_some_and(|it| keyword(it) == "for") {
                    self.block(&["do"], depth)?;
                    statements.push(Statement::For(
                        std::mem::take(&mut words),
                        self.block(&["done"], depth)?.0,
                    ));
                    continue;
                }
                words.shrink_to_fit();
                statements.extend(
                    (!words.is_empty())
                        .then(|| Statement::Command(std::mem::take(&mut words), None)),
                );
                match (self.0.next(), ends.last()) {
                    (Some(_), _) => continue,
                    (None, None) => return Ok((statements.into(), String::new())),
                    (None, Some(end)) => return Err(refusal(format_args!("a '{end}' is missing"))),
                }
            };
            match keyword(&word) {
                "{" => {
                    // The brace may have a line to itself.
                    if let (Some(Statement::Command(last, None)), true) =
                        (statements.last_mut(), words.is_empty())
                    {
                        words = std::mem::take(last);
                        statements.pop();
                    }
                    statements.push(Statement::Command(
                        std::mem::take(&mut words),
                        Some(self.block(&["}"], depth)?.0),
                    ));
                }
                end if ends.contains(&end) && (words.is_empty() || end == "}") => {
                    statements
                        .extend((!words.is_empty()).then_some(Statement::Command(words, None)));
                    return Ok((statements.into(), end.into()));
                }
                "if" if words.is_empty() => statements.push(self.branches(depth)?),
                kind @ ("while" | "until") if words.is_empty() => {
                    let (condition, body) =
                        (self.block(&["do"], depth)?.0, self.block(&["done"], depth)?.0);
                    statements.push(Statement::While(kind == "while", condition, body));
                }
                _ if word.is_empty() => {}
                _ => words.push(word),
            }
        }
    }

    fn branches(&mut self, depth: u32) -> io::Result<Statement> {
        let (mut branches, mut end) = (Vec::new(), String::new());
        while end != "fi" {
            let condition = if end == "else" { [].into() } else { self.block(&["then"], depth)?.0 };
            let body;
            (body, end) = self.block(&["elif", "else", "fi"], depth)?;
            branches.push((condition, body));
        }
        Ok(Statement::If(branches))
    }
}
