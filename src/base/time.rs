//! Points in time, and the clocks of DOS and Windows that archives store.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::civil::DateTime;
use jiff::tz::TimeZone;

/// A point in time. Seconds since 1970, and nanoseconds forward from there. Packed, as every inode
/// holds three.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(4))]
pub struct Timestamp {
    seconds: i64,
    nanos: u32,
}

/// The year from which an MS-DOS date counts.
pub const DOS_EPOCH: i16 = 1980;
const NANOS_PER_SECOND: i128 = 1_000_000_000;
/// The start of 1601, from which a FILETIME counts ticks of 100 ns, in nanoseconds since 1970.
const FILETIME_EPOCH: i128 = -11_644_473_600 * NANOS_PER_SECOND;

impl Timestamp {
    pub fn new(seconds: i64, nanos: u32) -> Self {
        Self { seconds, nanos: nanos.min(999_999_999) }
    }

    pub fn now() -> Self {
        SystemTime::now().into()
    }

    pub fn seconds(self) -> i64 {
        self.seconds
    }

    pub fn nanos(self) -> u32 {
        self.nanos
    }

    /// The whole time, in nanoseconds since 1970.
    pub fn as_nanos(self) -> i128 {
        self.total_nanos()
    }

    /// The time that is `total` nanoseconds after 1970. Seconds that do not fit are clamped.
    pub fn from_total_nanos(total: i128) -> Self {
        let seconds = total.div_euclid(NANOS_PER_SECOND).clamp(i64::MIN.into(), i64::MAX.into());
        Self::new(seconds as i64, total.rem_euclid(NANOS_PER_SECOND) as u32)
    }

    /// The whole time, in nanoseconds since 1970.
    pub fn total_nanos(self) -> i128 {
        i128::from(self.seconds) * NANOS_PER_SECOND + i128::from(self.nanos)
    }

    /// Converts an MS-DOS date and time in `zone`. `None` if they name no valid moment.
    pub fn from_dos(date: u16, time: u16, zone: &TimeZone) -> Option<Self> {
        let (year, month, day) = (DOS_EPOCH + (date >> 9) as i16, (date >> 5 & 15) as i8, (date & 31) as i8);
        let (hour, minute, second) = ((time >> 11) as i8, (time >> 5 & 63) as i8, (time & 31) as i8 * 2);
        let local = DateTime::new(year, month, day, hour, minute, second.min(59), 0).ok()?;
        Some(Self::new(zone.to_timestamp(local).ok()?.as_second(), 0))
    }

    pub fn from_filetime(ticks: u64) -> Self {
        Self::from_total_nanos(FILETIME_EPOCH + i128::from(ticks) * 100)
    }

    /// The time as a Windows FILETIME, rounded down and clamped to its range.
    pub fn to_filetime(self) -> u64 {
        ((self.total_nanos() - FILETIME_EPOCH) / 100).clamp(0, i64::MAX.into()) as u64
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self::from_total_nanos(match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        })
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second =
            if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        second
            .and_then(|second| second.checked_add(Duration::from_nanos(time.nanos.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}
