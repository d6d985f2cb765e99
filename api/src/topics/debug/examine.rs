//! Registers and memory, laid out as QEMU's monitor shows them.

use std::fmt::Write;

use quoll_vmm::Registers;

use super::expression::evaluate;
use crate::context::Call;
use crate::error::{Result, refuse};
use crate::hmp::Words;

/// The most that one command shows.
const MAX_BYTES: usize = 1 << 20;

pub(super) fn registers(call: &mut Call, words: &mut Words<'_>) -> Result<String> {
    let indices: Vec<u32> = match words.take::<Option<String>>("vcpu")?.as_deref() {
        None => vec![call.cpu],
        Some("-a") => (0..).take(call.vm.vcpus()?.len()).collect(),
        Some(index) => vec![index.parse().map_err(crate::Error::new)?],
    };
    indices
        .into_iter()
        .map(|index| Ok(format!("\nCPU#{index}\n{}", lay_out(&call.vm.registers(index)?))))
        .collect()
}

fn lay_out(registers: &Registers) -> String {
    let mut text = String::new();
    for (index, (name, value)) in Registers::GENERAL.iter().zip(registers.general).enumerate() {
        let _ = write!(
            text,
            "{:3}={value:016x}{}",
            name.to_uppercase(),
            if index % 4 == 3 { '\n' } else { ' ' }
        );
    }
    let flag =
        |(letter, bit): (char, u32)| if registers.rflags >> bit & 1 != 0 { letter } else { '-' };
    let flags: String = "DOSZAPC".chars().zip([10, 11, 7, 6, 4, 2, 0]).map(flag).collect();
    let privilege = registers.segments[1].attributes >> 5 & 3;
    let _ = writeln!(
        text,
        "RIP={:016x} RFL={:08x} [{flags}] CPL={privilege}",
        registers.rip, registers.rflags
    );
    for index in [3, 0, 1, 2, 4, 5, 6, 7] {
        let (name, segment) =
            (Registers::SEGMENTS[index].to_uppercase(), registers.segments[index]);
        let attributes = u32::from(segment.attributes) << 8;
        let _ = writeln!(
            text,
            "{name:3}={:04x} {:016x} {:08x} {attributes:08x}",
            segment.selector, segment.base, segment.limit
        );
    }
    for (name, table) in ["GDT", "IDT"].iter().zip(&registers.segments[8..]) {
        let _ = writeln!(text, "{name}=     {:016x} {:08x}", table.base, table.limit);
    }
    let [cr0, _, cr2, cr3, cr4] = registers.control;
    let _ = writeln!(
        text,
        "CR0={cr0:08x} CR2={cr2:016x} CR3={cr3:016x} CR4={cr4:08x}\nEFER={:016x}",
        registers.efer
    );
    for (index, &bytes) in registers.fxsave[160..416].as_chunks().0.iter().enumerate() {
        let _ = write!(
            text,
            "XMM{index:02}={:032x}{}",
            u128::from_le_bytes(bytes),
            if index % 2 == 1 { '\n' } else { ' ' }
        );
    }
    text
}

/// The count, the letter and the unit's size of `/FORMAT`, and the value of the expression after it.
fn arguments(call: &Call, words: &mut Words<'_>) -> Result<(usize, char, usize, u64)> {
    let text = words.rest();
    let (format, expression) = text
        .strip_prefix('/')
        .map_or(("", text), |rest| rest.split_once(' ').unwrap_or((rest, "")));
    let letters = format.trim_start_matches(|c: char| c.is_ascii_digit());
    let digits = &format[..format.len() - letters.len()];
    let (count, mut style, mut size) =
        (if digits.is_empty() { 1 } else { digits.parse().unwrap_or(usize::MAX) }, 'x', 4);
    for letter in letters.chars() {
        match (letter, "bhwg".find(letter)) {
            (_, Some(power)) => size = 1 << power,
            ('x' | 'd' | 'u' | 'o' | 'c', _) => style = letter,
            ('i', _) => refuse!("the monitor does not disassemble; use gdbserver and gdb"),
            _ => refuse!("invalid char in format: '{letter}'"),
        }
    }
    // As in QEMU, characters are the bytes of so many units.
    let (count, size) = if style == 'c' { (count.saturating_mul(size), 1) } else { (count, size) };
    Ok((count, style, size, evaluate(call, expression)?))
}

fn character(value: u64) -> String {
    match value.to_le_bytes()[0] {
        byte @ (b' '..=b'~' | b'\n' | b'\r') if byte != b'"' => {
            format!("'{}'", byte.escape_ascii())
        }
        b'"' => "'\"'".into(),
        byte => format!("'\\x{byte:02x}'"),
    }
}

pub(super) fn print(call: &mut Call, words: &mut Words<'_>) -> Result<String> {
    let (_, style, _, value) = arguments(call, words)?;
    Ok(match style {
        'd' => format!("{}\n", value.cast_signed()),
        'c' => character(value) + "\n",
        _ if style == 'u' || value == 0 => format!("{value}\n"),
        'o' => format!("0{value:o}\n"),
        _ => format!("{value:#x}\n"),
    })
}

pub(super) fn memory(call: &Call, words: &mut Words<'_>, vcpu: Option<u32>) -> Result<String> {
    let (count, style, size, start) = arguments(call, words)?;
    if count > MAX_BYTES / size {
        refuse!("that is more than 1 MiB; use memsave");
    }
    let (mut bytes, mut text) = (vec![0; count * size], String::new());
    call.vm.read_memory(super::address(vcpu, start), &mut bytes)?;
    let (per_line, hex, decimal) =
        (if size == 1 { 8 } else { 16 }, 2 * size + 2, (80 * size).div_ceil(33));
    for (line, offset) in bytes.chunks(per_line).zip((0..).step_by(per_line)) {
        let _ = write!(text, "{:016x}:", start.wrapping_add(offset));
        for unit in line.chunks(size) {
            let value = unit.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte));
            let _ = match style {
                'c' => write!(text, " {}", character(value)),
                'd' => write!(text, " {:decimal$}", value.cast_signed()),
                'u' => write!(text, " {value:decimal$}"),
                'o' => write!(text, " 0{value:o}"),
                _ => write!(text, " {value:#0hex$x}"),
            };
        }
        text.push('\n');
    }
    Ok(text)
}
