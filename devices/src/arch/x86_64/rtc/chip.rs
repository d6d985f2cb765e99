//! The registers and CMOS RAM of the MC146818, as a function of the host's time.
//!
//! Names follow the Motorola MC146818A data sheet. Nothing ticks: each access first calls
//! [`Chip::advance`], which sets the flags of all that fell due since the last one.

use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use quoll_base::snapshot::{MALFORMED, ensure_valid};

const REG_SECONDS: u8 = 0;
const REG_MINUTES: u8 = 2;
const REG_HOURS: u8 = 4;
const REG_DAY_OF_WEEK: u8 = 6;
const REG_DAY_OF_MONTH: u8 = 7;
const REG_MONTH: u8 = 8;
const REG_YEAR: u8 = 9;
const REG_A: u8 = 0xa;
const REG_B: u8 = 0xb;
const REG_C: u8 = 0xc;
const REG_D: u8 = 0xd;
pub(super) const REG_CENTURY: u8 = 0x32;

const REG_A_UIP: u8 = 0x80;
const REG_A_DV_RESET: u8 = 0x60;
const REG_A_DEFAULT: u8 = 0x26;
const REG_B_SET: u8 = 0x80;
const REG_B_DM: u8 = 0x04;
const REG_B_24H: u8 = 0x02;
const REG_C_IRQF: u8 = 0x80;
const REG_D_VRT: u8 = 0x80;
// Each of these bits is a flag in register C (PF, AF, UF) and enables its interrupt in register B
// (PIE, AIE, UIE).
const REG_C_PF: u8 = 0x40;
const REG_C_AF: u8 = 0x20;
const REG_C_UF: u8 = 0x10;

const HOUR_PM: u8 = 0x80;
const ALARM_DONT_CARE: u8 = 0xc0;
const NANOS_PER_SECOND: u128 = 1_000_000_000;

pub(super) struct Chip {
    ram: [u8; 128],
    /// The host's time at the last call of `advance`.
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

    /// Returns the CMOS RAM, the host's time and the offset, for a snapshot.
    pub(super) fn save(&self) -> (Vec<u8>, Duration, i64) {
        (self.ram.into(), self.now, self.offset)
    }

    /// Rebuilds a saved chip. The next `advance` catches up with the present, as if the clock had
    /// run all the while.
    pub(super) fn restore((ram, now, offset): (Vec<u8>, Duration, i64)) -> Result<Self, String> {
        ensure_valid(now.as_secs() < u32::MAX.into())?;
        Ok(Self { ram: ram.try_into().map_err(|_| MALFORMED)?, now, offset })
    }

    /// Does what the reset line and then a PC's firmware would do. The time and the CMOS RAM are
    /// kept.
    pub(super) fn reset(&mut self) {
        self.set(REG_A, REG_A_DEFAULT);
        self.set(REG_B, REG_B_24H);
        self.set(REG_C, 0);
    }

    fn get(&self, index: u8) -> u8 {
        self.ram[usize::from(index)]
    }

    fn set(&mut self, index: u8, value: u8) {
        self.ram[usize::from(index)] = value;
    }

    fn is_running(&self) -> bool {
        self.get(REG_B) & REG_B_SET == 0 && self.get(REG_A) & REG_A_DV_RESET != REG_A_DV_RESET
    }

    /// Moves to host time `now`, and sets the flags of all events that fell due on the way.
    pub(super) fn advance(&mut self, now: Duration) {
        for flag in [REG_C_PF, REG_C_AF, REG_C_UF] {
            if self.get(REG_C) & flag == 0 && self.next_event(flag).is_some_and(|due| due <= now) {
                self.set(REG_C, self.get(REG_C) | flag);
            }
        }
        self.now = now;
        if self.is_running() {
            self.update_time_registers();
        }
    }

    pub(super) fn interrupt_pending(&self) -> bool {
        self.get(REG_C) & self.get(REG_B) & (REG_C_PF | REG_C_AF | REG_C_UF) != 0
    }

    /// Returns the host time at which the interrupt line will next rise.
    pub(super) fn next_interrupt(&self) -> Option<Duration> {
        let enabled =
            [REG_C_PF, REG_C_AF, REG_C_UF].into_iter().filter(|flag| self.get(REG_B) & flag != 0);
        enabled.filter_map(|flag| self.next_event(flag)).min().filter(|_| !self.interrupt_pending())
    }

    /// Returns the host time at which `flag` of register C will next be set.
    fn next_event(&self, flag: u8) -> Option<Duration> {
        let seconds = match flag {
            REG_C_PF => return self.next_period(),
            REG_C_AF => self.seconds_to_alarm()?,
            _ => 1,
        };
        self.is_running().then(|| Duration::from_secs(self.now.as_secs() + seconds))
    }

    fn next_period(&self) -> Option<Duration> {
        let hertz: u128 = match self.get(REG_A) & 0xf {
            _ if self.get(REG_A) & REG_A_DV_RESET == REG_A_DV_RESET => return None,
            0 => return None,
            rate @ (1 | 2) => 512 >> rate,
            rate => 65536 >> rate,
        };
        let tick = self.now.as_nanos() * hertz / NANOS_PER_SECOND + 1;
        u64::try_from((tick * NANOS_PER_SECOND).div_ceil(hertz)).ok().map(Duration::from_nanos)
    }

    fn seconds_to_alarm(&self) -> Option<u64> {
        // Each alarm register follows its time register.
        let matches = |index: u8, count: u8| {
            let alarm = self.get(index + 1);
            let wanted =
                move |&value: &u8| alarm >= ALARM_DONT_CARE || self.encode(index, value) == alarm;
            (0..count).filter(wanted).map(i64::from)
        };
        let today = self.guest_seconds().rem_euclid(86400);
        let first_minute = matches(REG_MINUTES, 60).next()?;
        let first_second = matches(REG_SECONDS, 60).next()?;
        let tomorrow =
            (24 + matches(REG_HOURS, 24).next()?) * 3600 + first_minute * 60 + first_second;
        let due = matches(REG_HOURS, 24)
            .skip_while(|hour| (hour + 1) * 3600 <= today)
            .flat_map(|hour| matches(REG_MINUTES, 60).map(move |minute| hour * 60 + minute))
            .skip_while(|minute| (minute + 1) * 60 <= today)
            .flat_map(|minute| matches(REG_SECONDS, 60).map(move |second| minute * 60 + second))
            .find(|&time| time > today);
        u64::try_from(due.unwrap_or(tomorrow) - today).ok()
    }

    fn guest_seconds(&self) -> i64 {
        self.now.as_secs().cast_signed().saturating_add(self.offset)
    }

    /// Encodes a time value as BCD or binary, and for 12 or 24 hours, as register B selects.
    fn encode(&self, index: u8, value: u8) -> u8 {
        let (value, pm) = match index {
            REG_HOURS if self.get(REG_B) & REG_B_24H == 0 => ((value + 11) % 12 + 1, value >= 12),
            _ => (value, false),
        };
        let digits =
            if self.get(REG_B) & REG_B_DM == 0 { value / 10 * 16 + value % 10 } else { value };
        digits | if pm { HOUR_PM } else { 0 }
    }

    fn decode(&self, index: u8) -> i8 {
        let twelve_hours = index == REG_HOURS && self.get(REG_B) & REG_B_24H == 0;
        let digits = self.get(index) & if twelve_hours { !HOUR_PM } else { 0xff };
        let value =
            if self.get(REG_B) & REG_B_DM == 0 { digits / 16 * 10 + digits % 16 } else { digits };
        let afternoon = if self.get(index) & HOUR_PM == 0 { 0 } else { 12 };
        if twelve_hours { value % 12 + afternoon } else { value }.cast_signed()
    }

    fn update_time_registers(&mut self) {
        let Ok(time) = Timestamp::from_second(self.guest_seconds()) else { return };
        let time = Offset::UTC.to_datetime(time);
        for (index, value) in [
            (REG_SECONDS, time.second().into()),
            (REG_MINUTES, time.minute().into()),
            (REG_HOURS, time.hour().into()),
            (REG_DAY_OF_WEEK, time.weekday().to_sunday_one_offset().into()),
            (REG_DAY_OF_MONTH, time.day().into()),
            (REG_MONTH, time.month().into()),
            (REG_YEAR, time.year() % 100),
            (REG_CENTURY, time.year() / 100),
        ] {
            self.set(index, self.encode(index, u8::try_from(value).unwrap_or(0)));
        }
    }

    /// Sets the guest's time from the time registers, if they hold a valid date.
    fn set_time_from_registers(&mut self) {
        let year = i16::from(self.decode(REG_CENTURY)) * 100 + i16::from(self.decode(REG_YEAR));
        let [month, day, hour, minute, second] =
            [REG_MONTH, REG_DAY_OF_MONTH, REG_HOURS, REG_MINUTES, REG_SECONDS]
                .map(|index| self.decode(index));
        let time = DateTime::new(year, month, day, hour, minute, second, 0);
        if let Ok(time) = time.and_then(|time| Offset::UTC.to_timestamp(time)) {
            self.offset = time.as_second() - self.now.as_secs().cast_signed();
        }
    }

    pub(super) fn read(&mut self, index: u8) -> u8 {
        match index {
            REG_C => {
                let flags = self.get(REG_C) | if self.interrupt_pending() { REG_C_IRQF } else { 0 };
                self.set(REG_C, 0);
                flags
            }
            // The data sheet promises a reader who sees UIP clear 244 µs without an update.
            REG_A if self.is_running() && self.now.subsec_micros() >= 1_000_000 - 244 => {
                self.get(REG_A) | REG_A_UIP
            }
            REG_D => REG_D_VRT,
            _ => self.get(index),
        }
    }

    pub(super) fn write(&mut self, index: u8, value: u8) {
        let was_running = self.is_running();
        match index {
            REG_A => self.set(REG_A, value & !REG_A_UIP),
            REG_B if value & REG_B_SET != 0 => self.set(REG_B, value & !REG_C_UF),
            REG_C | REG_D => {}
            _ => self.set(index, value),
        }
        let is_time = matches!(
            index,
            REG_SECONDS
                | REG_MINUTES
                | REG_HOURS
                | REG_DAY_OF_MONTH
                | REG_MONTH
                | REG_YEAR
                | REG_CENTURY
        );
        if self.is_running() && (is_time || !was_running) {
            self.set_time_from_registers();
        }
    }
}
