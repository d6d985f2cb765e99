//! A local APIC, in either of its modes. Registers go by their x2APIC numbers.

use serde::{Deserialize, Serialize};

use super::message::{self, BROADCAST, Message};
use super::timer::Timer;

pub(super) const ADDRESS: u64 = 0xfee0_0000;
const BOOTS: u64 = 1 << 8;
const EXTENDED: u64 = 1 << 10;
const ENABLED: u64 = 1 << 11;

const ID: usize = 2;
const VERSION: usize = 3;
pub(crate) const TASK_PRIORITY: usize = 8;
const PRIORITY: usize = 0xa;
const END: usize = 0xb;
const LOGICAL_ID: usize = 0xd;
const FORMAT: usize = 0xe;
const SPURIOUS: usize = 0xf;
/// Sets of 256 bits, in eight registers each.
const IN_SERVICE: usize = 0x10;
const LEVEL: usize = 0x18;
const REQUESTED: usize = 0x20;
const COMMAND: usize = 0x30;
const COMMAND_HIGH: usize = 0x31;
const TIMER: usize = 0x32;
const ERROR: usize = 0x37;
const INITIAL_COUNT: usize = 0x38;
const CURRENT_COUNT: usize = 0x39;
const DIVIDER: usize = 0x3e;
const TO_SELF: usize = 0x3f;

const SWITCHED_ON: u32 = 1 << 8;
const MASKED: u32 = 1 << 16;
const PERIODIC: u32 = 1 << 17;
const DEADLINE: u32 = 1 << 18;

/// What a write leads to outside this APIC.
pub(super) enum Effect {
    /// With the command's shorthand for its receivers.
    Send(Message, u32),
    EndLevel(u8),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Apic {
    id: u32,
    pub(super) base: u64,
    #[serde(with = "halves")]
    registers: [u32; 64],
    timer: Timer,
    pub(super) nmi: bool,
    pub(super) init: bool,
    pub(super) startup: Option<u8>,
}

/// serde knows no array of over 32.
mod halves {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub(super) fn serialize<S: Serializer>(all: &[u32; 64], to: S) -> Result<S::Ok, S::Error> {
        let halves = all.as_chunks::<32>().0;
        [halves[0], halves[1]].serialize(to)
    }

    pub(super) fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<[u32; 64], D::Error> {
        <[[u32; 32]; 2]>::deserialize(from).map(|it| std::array::from_fn(|at| it[at / 32][at % 32]))
    }
}

impl Apic {
    pub(super) fn new(id: u32, boots: bool) -> Self {
        let mut registers = [0; 64];
        registers[TIMER..=ERROR].fill(MASKED);
        (registers[VERSION], registers[FORMAT], registers[SPURIOUS]) = (0x5_0014, u32::MAX, 0xff);
        let base = ADDRESS | ENABLED | if boots { BOOTS } else { 0 };
        Self {
            id,
            base,
            registers,
            timer: Timer::default(),
            nmi: false,
            init: false,
            startup: None,
        }
    }

    pub(super) fn reset(&mut self) {
        *self = Self::new(self.id, self.base & BOOTS != 0);
    }

    /// Only the mode can change, and not the address.
    pub(super) fn set_base(&mut self, value: u64) -> Option<()> {
        let modes = value & (ENABLED | EXTENDED);
        (modes != EXTENDED).then_some(())?;
        if modes == 0 {
            self.reset();
        }
        self.base = self.base & !(ENABLED | EXTENDED) | modes;
        Some(())
    }

    pub(super) fn is_extended(&self) -> bool {
        self.base & EXTENDED != 0
    }

    fn logical_id(&self) -> u32 {
        if self.is_extended() {
            self.id >> 4 << 16 | 1 << (self.id % 16)
        } else {
            self.registers[LOGICAL_ID]
        }
    }

    pub(super) fn is_addressed(
        &self,
        Message { destination: to, is_logical, .. }: Message,
    ) -> bool {
        let own = self.logical_id();
        match () {
            () if to == BROADCAST => true,
            () if !is_logical => to == self.id,
            () if self.is_extended() => to >> 16 == own >> 16 && to & own & 0xffff != 0,
            () if self.registers[FORMAT] >> 28 != 0 => to & own >> 24 != 0,
            () => to >> 4 == own >> 28 && to & own >> 24 & 0xf != 0,
        }
    }

    pub(super) fn accept(&mut self, Message { vector, kind, is_level, .. }: Message) {
        match kind {
            message::FIXED | message::LOWEST_PRIORITY => self.request(vector, is_level),
            message::NMI => self.nmi = true,
            message::INIT => {
                *self = Self { base: self.base, init: true, ..Self::new(self.id, false) }
            }
            message::STARTUP => self.startup = Some(vector),
            _ => {}
        }
    }

    fn request(&mut self, vector: u8, is_level: bool) {
        if vector >= 16 && self.registers[SPURIOUS] & SWITCHED_ON != 0 {
            self.set_bit(REQUESTED, vector, true);
            self.set_bit(LEVEL, vector, is_level);
        }
    }

    /// Returns what the bit was.
    fn set_bit(&mut self, set: usize, vector: u8, on: bool) -> bool {
        let (word, bit) = (&mut self.registers[set + usize::from(vector / 32)], vector % 32);
        std::mem::replace(word, *word & !(1 << bit) | u32::from(on) << bit) >> bit & 1 != 0
    }

    fn highest(&self, set: usize) -> Option<u8> {
        let index = self.registers[set..set + 8].iter().rposition(|word| *word != 0)?;
        Some(32 * index as u8 + self.registers[set + index].ilog2() as u8)
    }

    fn priority(&self) -> u8 {
        (self.registers[TASK_PRIORITY] as u8).max(self.highest(IN_SERVICE).unwrap_or(0) & 0xf0)
    }

    /// The interrupt that the processor should take.
    pub(super) fn pending(&self) -> Option<u8> {
        self.highest(REQUESTED).filter(|vector| vector >> 4 > self.priority() >> 4)
    }

    pub(super) fn acknowledge(&mut self, vector: u8) {
        self.set_bit(REQUESTED, vector, false);
        self.set_bit(IN_SERVICE, vector, true);
    }

    /// Fires the timer if it is due, and returns when it next will be.
    pub(super) fn run_timer(&mut self, now: impl FnOnce() -> u64) -> Option<u64> {
        let setting = self.registers[TIMER];
        if self.timer.due.is_some()
            && self.timer.expire(now(), setting & PERIODIC != 0)
            && setting & MASKED == 0
        {
            self.request(setting as u8, false);
        }
        self.timer.due.filter(|_| setting & MASKED == 0)
    }

    pub(super) fn deadline(&self) -> u64 {
        self.timer.due.filter(|_| self.registers[TIMER] & DEADLINE != 0).unwrap_or(0)
    }

    pub(super) fn set_deadline(&mut self, time: u64) {
        if self.registers[TIMER] & DEADLINE != 0 {
            self.timer.due = Some(time).filter(|time| *time != 0);
        }
    }

    pub(super) fn read(&self, register: usize, now: u64) -> u64 {
        let high = if register == COMMAND && self.is_extended() {
            self.registers[COMMAND_HIGH]
        } else {
            0
        };
        let low = match register {
            ID if self.is_extended() => self.id,
            ID => self.id << 24,
            PRIORITY => self.priority().into(),
            LOGICAL_ID => self.logical_id(),
            INITIAL_COUNT => self.timer.initial,
            CURRENT_COUNT => self.timer.count(now),
            DIVIDER => self.timer.divider,
            _ => self.registers.get(register).copied().unwrap_or(0),
        };
        u64::from(high) << 32 | u64::from(low)
    }

    pub(super) fn write(&mut self, register: usize, wide: u64, now: u64) -> Option<Effect> {
        let value = wide as u32;
        match register {
            TASK_PRIORITY => self.registers[register] = value & 0xff,
            LOGICAL_ID | COMMAND_HIGH => self.registers[register] = value & 0xff << 24,
            FORMAT => self.registers[register] = value | 0x0fff_ffff,
            SPURIOUS => {
                self.registers[register] = value & 0x1ff;
                let masked = if value & SWITCHED_ON == 0 { MASKED } else { 0 };
                self.registers[TIMER..=ERROR].iter_mut().for_each(|entry| *entry |= masked);
            }
            END => {
                let vector = self.highest(IN_SERVICE)?;
                self.set_bit(IN_SERVICE, vector, false);
                let is_level =
                    self.registers[LEVEL + usize::from(vector / 32)] >> (vector % 32) & 1 != 0;
                return is_level.then_some(Effect::EndLevel(vector));
            }
            COMMAND => return self.command(wide),
            TIMER..=ERROR => {
                if register == TIMER && (self.registers[TIMER] ^ value) & DEADLINE != 0 {
                    self.timer.start(0, now);
                }
                self.registers[register] = value & 0x7_a7ff;
            }
            INITIAL_COUNT if self.registers[TIMER] & DEADLINE == 0 => self.timer.start(value, now),
            DIVIDER => self.timer.divider = value & 0xb,
            TO_SELF if self.is_extended() => self.request(value as u8, false),
            _ => {}
        }
        None
    }

    fn command(&mut self, wide: u64) -> Option<Effect> {
        const BUSY: u32 = 1 << 12;
        const ASSERTS: u32 = 1 << 14;
        let low = wide as u32 & !BUSY;
        self.registers[COMMAND] = low;
        let message = match self.is_extended() {
            true => {
                self.registers[COMMAND_HIGH] = (wide >> 32) as u32;
                Message::new(low, self.registers[COMMAND_HIGH])
            }
            false => Message::short(low, (self.registers[COMMAND_HIGH] >> 24) as u8),
        };
        // The end of an INIT pulse means nothing since the Pentium 4.
        let counts = !message.is_level || low & ASSERTS != 0;
        counts.then_some(Effect::Send(Message { is_level: false, ..message }, low >> 18 & 3))
    }
}
