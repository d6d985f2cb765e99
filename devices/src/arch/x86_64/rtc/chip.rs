//! The clock's registers, as a function of the host's time.

use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::state::{MALFORMED, ensure};

const SECONDS: u8 = 0;
const MINUTES: u8 = 2;
const HOURS: u8 = 4;
const WEEKDAY: u8 = 6;
const DAY: u8 = 7;
const MONTH: u8 = 8;
const YEAR: u8 = 9;
const A: u8 = 0xa;
const B: u8 = 0xb;
const C: u8 = 0xc;
const D: u8 = 0xd;
pub(super) const CENTURY: u8 = 0x32;

const A_UPDATING: u8 = 0x80;
const A_DIVIDER_RESET: u8 = 0x60;
const A_DEFAULT: u8 = 0x26;
const B_SET: u8 = 0x80;
const B_BINARY: u8 = 0x04;
const B_24_HOURS: u8 = 0x02;
const C_INTERRUPT: u8 = 0x80;
const D_VALID: u8 = 0x80;
// These three enable in register B what they report in register C.
const PERIODIC: u8 = 0x40;
const ALARM: u8 = 0x20;
const UPDATE: u8 = 0x10;

const HOUR_PM: u8 = 0x80;
const ALARM_ANY: u8 = 0xc0;
const NANOS: u128 = 1_000_000_000;

pub(super) struct Chip {
    ram: [u8; 128],
    /// The host's time at the last `advance`.
    now: Duration,
    /// The guest's time minus the host's, in seconds.
    offset: i64,
}

impl Chip {
    pub(super) fn new(offset: i64) -> Self {
        let mut chip = Self { ram: [0; 128], now: Duration::ZERO, offset };
        chip.reset();
        chip
    }

    /// The RAM, the host's time and the offset.
    pub(super) fn save(&self) -> (Vec<u8>, Duration, i64) {
        (self.ram.into(), self.now, self.offset)
    }

    /// It catches up with the present, as if it had run all the while.
    pub(super) fn restore((ram, now, offset): (Vec<u8>, Duration, i64)) -> Result<Self, String> {
        ensure(now.as_secs() < u32::MAX.into())?;
        Ok(Self { ram: ram.try_into().map_err(|_| MALFORMED)?, now, offset })
    }

    /// What the reset line and then a PC's firmware do. The time and the RAM stay.
    pub(super) fn reset(&mut self) {
        self.set(A, A_DEFAULT);
        self.set(B, B_24_HOURS);
        self.set(C, 0);
    }

    fn get(&self, index: u8) -> u8 {
        self.ram[usize::from(index)]
    }

    fn set(&mut self, index: u8, value: u8) {
        self.ram[usize::from(index)] = value;
    }

    fn is_running(&self) -> bool {
        self.get(B) & B_SET == 0 && self.get(A) & A_DIVIDER_RESET != A_DIVIDER_RESET
    }

    /// Moves to host time `now`, and flags all that fell due on the way.
    pub(super) fn advance(&mut self, now: Duration) {
        for flag in [PERIODIC, ALARM, UPDATE] {
            if self.get(C) & flag == 0 && self.next(flag).is_some_and(|due| due <= now) {
                self.set(C, self.get(C) | flag);
            }
        }
        self.now = now;
        if self.is_running() {
            self.show_time();
        }
    }

    pub(super) fn interrupt_pending(&self) -> bool {
        self.get(C) & self.get(B) & (PERIODIC | ALARM | UPDATE) != 0
    }

    /// The host time at which the interrupt line will rise.
    pub(super) fn next_interrupt(&self) -> Option<Duration> {
        let enabled = [PERIODIC, ALARM, UPDATE].into_iter().filter(|flag| self.get(B) & flag != 0);
        enabled.filter_map(|flag| self.next(flag)).min().filter(|_| !self.interrupt_pending())
    }

    fn next(&self, flag: u8) -> Option<Duration> {
        let seconds = match flag {
            PERIODIC => return self.next_period(),
            ALARM => self.seconds_to_alarm()?,
            _ => 1,
        };
        self.is_running().then(|| Duration::from_secs(self.now.as_secs() + seconds))
    }

    fn next_period(&self) -> Option<Duration> {
        let hertz: u128 = match self.get(A) & 0xf {
            _ if self.get(A) & A_DIVIDER_RESET == A_DIVIDER_RESET => return None,
            0 => return None,
            rate @ (1 | 2) => 512 >> rate,
            rate => 65536 >> rate,
        };
        let tick = self.now.as_nanos() * hertz / NANOS + 1;
        u64::try_from((tick * NANOS).div_ceil(hertz)).ok().map(Duration::from_nanos)
    }

    fn seconds_to_alarm(&self) -> Option<u64> {
        // Each alarm register follows its time register.
        let matches = |index: u8, count: u8| {
            let alarm = self.get(index + 1);
            let wanted =
                move |&value: &u8| alarm >= ALARM_ANY || self.encode(index, value) == alarm;
            (0..count).filter(wanted).map(i64::from)
        };
        let today = self.guest_seconds().rem_euclid(86400);
        let (first_minute, first_second) =
            (matches(MINUTES, 60).next()?, matches(SECONDS, 60).next()?);
        let tomorrow = (24 + matches(HOURS, 24).next()?) * 3600 + first_minute * 60 + first_second;
        let due = matches(HOURS, 24)
            .skip_while(|hour| (hour + 1) * 3600 <= today)
            .flat_map(|hour| matches(MINUTES, 60).map(move |minute| hour * 60 + minute))
            .skip_while(|minute| (minute + 1) * 60 <= today)
            .flat_map(|minute| matches(SECONDS, 60).map(move |second| minute * 60 + second))
            .find(|&time| time > today);
        u64::try_from(due.unwrap_or(tomorrow) - today).ok()
    }

    fn guest_seconds(&self) -> i64 {
        self.now.as_secs().cast_signed().saturating_add(self.offset)
    }

    fn encode(&self, index: u8, value: u8) -> u8 {
        let (value, pm) = match index {
            HOURS if self.get(B) & B_24_HOURS == 0 => ((value + 11) % 12 + 1, value >= 12),
            _ => (value, false),
        };
        let digits = if self.get(B) & B_BINARY == 0 { value / 10 * 16 + value % 10 } else { value };
        digits | if pm { HOUR_PM } else { 0 }
    }

    fn decode(&self, index: u8) -> i8 {
        let twelve_hours = index == HOURS && self.get(B) & B_24_HOURS == 0;
        let digits = self.get(index) & if twelve_hours { !HOUR_PM } else { 0xff };
        let value =
            if self.get(B) & B_BINARY == 0 { digits / 16 * 10 + digits % 16 } else { digits };
        let afternoon = if self.get(index) & HOUR_PM == 0 { 0 } else { 12 };
        if twelve_hours { value % 12 + afternoon } else { value }.cast_signed()
    }

    fn show_time(&mut self) {
        let Ok(time) = Timestamp::from_second(self.guest_seconds()) else { return };
        let time = Offset::UTC.to_datetime(time);
        for (index, value) in [
            (SECONDS, time.second().into()),
            (MINUTES, time.minute().into()),
            (HOURS, time.hour().into()),
            (WEEKDAY, time.weekday().to_sunday_one_offset().into()),
            (DAY, time.day().into()),
            (MONTH, time.month().into()),
            (YEAR, time.year() % 100),
            (CENTURY, time.year() / 100),
        ] {
            self.set(index, self.encode(index, u8::try_from(value).unwrap_or(0)));
        }
    }

    /// Makes the time that the registers show the guest's time, if there is such a time.
    fn adopt_time(&mut self) {
        let year = i16::from(self.decode(CENTURY)) * 100 + i16::from(self.decode(YEAR));
        let [month, day, hour, minute, second] =
            [MONTH, DAY, HOURS, MINUTES, SECONDS].map(|index| self.decode(index));
        let time = DateTime::new(year, month, day, hour, minute, second, 0);
        if let Ok(time) = time.and_then(|time| Offset::UTC.to_timestamp(time)) {
            self.offset = time.as_second() - self.now.as_secs().cast_signed();
        }
    }

    pub(super) fn read(&mut self, index: u8) -> u8 {
        match index {
            C => {
                let flags = self.get(C) | if self.interrupt_pending() { C_INTERRUPT } else { 0 };
                self.set(C, 0);
                flags
            }
            // A reader that sees this bit clear is promised 244 µs without a change.
            A if self.is_running() && self.now.subsec_micros() >= 1_000_000 - 244 => {
                self.get(A) | A_UPDATING
            }
            D => D_VALID,
            _ => self.get(index),
        }
    }

    pub(super) fn write(&mut self, index: u8, value: u8) {
        let was_running = self.is_running();
        match index {
            A => self.set(A, value & !A_UPDATING),
            B if value & B_SET != 0 => self.set(B, value & !UPDATE),
            C | D => {}
            _ => self.set(index, value),
        }
        let is_time = matches!(index, SECONDS | MINUTES | HOURS | DAY | MONTH | YEAR | CENTURY);
        if self.is_running() && (is_time || !was_running) {
            self.adopt_time();
        }
    }
}
