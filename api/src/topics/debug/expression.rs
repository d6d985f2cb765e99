//! HMP's expressions: 64-bit arithmetic on numbers and `$registers`, with parentheses and C's
//! operators.
//!
//! See "Integer expressions" under "QEMU Monitor" in QEMU's system emulation manual.

use quoll_vmm::Registers;

use crate::context::MonitorClient;
use crate::error::{Error, Result, bail};

/// The binary operators, from the lowest precedence to the highest. The order is QEMU's, and
/// differs from C's.
const PRECEDENCE: [&str; 3] = ["+-", "&|^", "*/%"];
const MAX_DEPTH: usize = 32;

struct Parser<'a> {
    rest: &'a str,
    register: &'a dyn Fn(&str) -> Result<u64>,
    depth: usize,
}

/// Evaluates `text`, with registers from the client's current vCPU.
pub(super) fn evaluate(client: &MonitorClient, text: &str) -> Result<u64> {
    parse(text, &|name| register(&client.vm.registers(client.cpu)?, name))
}

fn register(registers: &Registers, name: &str) -> Result<u64> {
    // QEMU accepts the 32-bit names of registers, and still gives all 64 bits.
    let wide = name.strip_prefix('e').map_or_else(|| name.to_owned(), |rest| format!("r{rest}"));
    let general = Registers::GENERAL.into_iter().zip(registers.general);
    let selectors = Registers::SEGMENTS
        .into_iter()
        .zip(registers.segments.map(|segment| segment.selector.into()))
        .take(6);
    let [cr0, _, cr2, cr3, cr4] = registers.control;
    let others = [
        ("pc", registers.rip),
        ("rip", registers.rip),
        ("rflags", registers.rflags),
        ("cr0", cr0),
        ("cr2", cr2),
        ("cr3", cr3),
        ("cr4", cr4),
    ];
    let found =
        general.chain(selectors).chain(others).find(|(known, _)| *known == name || *known == wide);
    found.map(|(_, value)| value).ok_or_else(|| Error::new("unknown register"))
}

fn parse(text: &str, register: &dyn Fn(&str) -> Result<u64>) -> Result<u64> {
    let mut parser = Parser { rest: text, register, depth: 0 };
    let value = parser.binary(0)?;
    if !parser.rest.trim().is_empty() {
        bail!("extraneous characters at the end of line");
    }
    Ok(value)
}

impl Parser<'_> {
    fn symbol(&mut self, among: &str) -> Option<char> {
        let mut characters = self.rest.trim_start().chars();
        let symbol = characters.next().filter(|&symbol| among.contains(symbol))?;
        self.rest = characters.as_str();
        Some(symbol)
    }

    fn binary(&mut self, level: usize) -> Result<u64> {
        let Some(operators) = PRECEDENCE.get(level) else { return self.unary() };
        let mut value = self.binary(level + 1)?;
        while let Some(operator) = self.symbol(operators) {
            let right = self.binary(level + 1)?;
            value = match operator {
                '+' => value.wrapping_add(right),
                '-' => value.wrapping_sub(right),
                '&' => value & right,
                '|' => value | right,
                '^' => value ^ right,
                '*' => value.wrapping_mul(right),
                _ if right == 0 => bail!("division by zero"),
                '/' => value.cast_signed().wrapping_div(right.cast_signed()).cast_unsigned(),
                _ => value.cast_signed().wrapping_rem(right.cast_signed()).cast_unsigned(),
            };
        }
        Ok(value)
    }

    fn unary(&mut self) -> Result<u64> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            bail!("the expression is nested too deeply");
        }
        let value = match self.symbol("+-~($") {
            Some('+') => self.unary()?,
            Some('-') => self.unary()?.wrapping_neg(),
            Some('~') => !self.unary()?,
            Some('(') => {
                let value = self.binary(0)?;
                if self.symbol(")").is_none() {
                    bail!("')' expected");
                }
                value
            }
            sigil => {
                let rest = self.rest.trim_start();
                let end = rest.find(|c: char| !c.is_ascii_alphanumeric()).unwrap_or(rest.len());
                let word = &rest[..end];
                self.rest = &rest[end..];
                if sigil.is_some() { (self.register)(word)? } else { number(word)? }
            }
        };
        self.depth -= 1;
        Ok(value)
    }
}

fn number(word: &str) -> Result<u64> {
    let (digits, radix) = match word.strip_prefix("0x").or(word.strip_prefix("0X")) {
        Some(digits) => (digits, 16),
        None => (word, if word.starts_with('0') { 8 } else { 10 }),
    };
    u64::from_str_radix(digits, radix)
        .map_err(|_| Error::new(format_args!("invalid number '{word}'")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn operators_have_qemus_precedence_and_bad_syntax_is_rejected() {
        let value = |text: &str| parse(text, &|_| Ok(0x100)).ok();
        for (text, expected) in [
            ("1 + 2*3", 7),
            ("(1+2)*010", 24),
            ("$pc-1", 255),
            ("1+6&3", 3),
            ("-8/2", (-4_i64).cast_unsigned()),
            ("~0", u64::MAX),
        ] {
            assert_eq!(value(text), Some(expected), "{text}");
        }
        for text in ["", "1/0", "(1", "1 2", "0xg", "é", &"(".repeat(100_000)] {
            assert_eq!(value(text), None);
        }
    }
}
