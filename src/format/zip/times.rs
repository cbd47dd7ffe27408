//! Reads and writes an entry's times. The header has one in local time (APPNOTE 4.4.6); extra fields have
//! better ones.
//!
//! Reading takes the most precise. Writing updates every field that is there, so that they agree.

use std::ops::Range;

use jiff::tz::TimeZone;

use super::coding;
use super::extra::{self, ExtraFields};
use super::header::CommonFields;
use crate::base::bytes::{Bytes, Put};
use crate::base::time::{DOS_EPOCH, Timestamp};

/// 1980-01-01 00:00:00 and 2107-12-31 23:59:58, each as a date and a time.
const EARLIEST: (u16, u16) = (0x0021, 0);
const LATEST: (u16, u16) = (0xff9f, 0xbf7d);
/// The fields that start with the times of access and of modification, in seconds.
const OLD_UNIX_FIELDS: [u16; 2] = [extra::INFO_ZIP_UNIX_1, extra::PKWARE_UNIX];
/// The attribute of the NTFS field that holds three times (4.5.5).
const NTFS_TIMES_TAG: u16 = 1;
const NTFS_TIMES_LEN: u16 = 24;

/// Modified, accessed and created: the order of both the NTFS field and the extended timestamp.
pub type Times = [Option<Timestamp>; 3];

/// Reads each time from the most precise field that has it.
pub fn read(header: &CommonFields, zone: &TimeZone) -> Times {
    // Seconds that overflow in 2038 look like those before 1970. The DOS date tells which they are.
    let is_late = DOS_EPOCH + (header.date >> 9) as i16 >= 2038;
    let seconds = |field: &mut Bytes<'_>| {
        let stored = field.u32().ok()?;
        Some(Timestamp::new(if is_late { stored.into() } else { stored.cast_signed().into() }, 0))
    };
    let ntfs = ntfs_times(&header.extra).map(|(field, range)| {
        let mut field = Bytes(&field[range]);
        [(); 3].map(|()| field.u64().ok().filter(|ticks| *ticks != 0).map(Timestamp::from_filetime))
    });
    let extended =
        header.extra.get(extra::EXTENDED_TIMESTAMP).and_then(<[u8]>::split_first).map(|(present, field)| {
            let mut field = Bytes(field);
            [1, 2, 4].map(|bit| if present & bit == 0 { None } else { seconds(&mut field) })
        });
    let old_unix =
        OLD_UNIX_FIELDS.into_iter().find_map(|header_id| header.extra.get(header_id)).map(|field| {
            let mut field = Bytes(field);
            let accessed = seconds(&mut field);
            [seconds(&mut field), accessed, None]
        });
    let best = |which: usize| [ntfs, extended, old_unix].into_iter().find_map(|times| times?[which]);
    [best(0).or_else(|| Timestamp::from_dos(header.date, header.time, zone)), best(1), best(2)]
}

/// The NTFS field, and where in it the times are.
fn ntfs_times(extra: &ExtraFields) -> Option<(&[u8], Range<usize>)> {
    let field = extra.get(extra::NTFS)?;
    let mut attributes = Bytes(field.get(4..)?);
    loop {
        let (tag, len) = (attributes.u16().ok()?, attributes.u16().ok()?);
        let start = field.len() - attributes.len();
        attributes.take(len).ok()?;
        if tag == NTFS_TIMES_TAG && len >= NTFS_TIMES_LEN {
            return Some((field, start..start + usize::from(NTFS_TIMES_LEN)));
        }
    }
}

/// Converts to an MS-DOS date and time. It rounds up to an even second, as Info-ZIP does, so that a file
/// never looks newer than its member.
fn to_dos(time: Timestamp, zone: &TimeZone) -> (u16, u16) {
    let instant = jiff::Timestamp::from_second(time.seconds().clamp(0, 1 << 33).saturating_add(1) & !1);
    let local = zone.to_datetime(instant.unwrap_or_default());
    match local.year() - DOS_EPOCH {
        ..0 => EARLIEST,
        128.. => LATEST,
        year => (
            (year as u16) << 9 | (local.month() as u16) << 5 | local.day() as u16,
            (local.hour() as u16) << 11 | (local.minute() as u16) << 5 | (local.second() as u16 / 2),
        ),
    }
}

/// The nearest time that 32 bits can hold.
fn to_seconds(time: Timestamp) -> i64 {
    time.seconds().clamp(i32::MIN.into(), u32::MAX.into())
}

/// Sets the MS-DOS time of modification, and adds a more precise extra field for [`update`] to fill in.
pub fn set_modified(header: &mut CommonFields, modified: Timestamp, zone: &TimeZone) {
    let (date, time) = to_dos(modified, zone);
    header.date = date;
    if !coding::checks_by_time(header) {
        header.time = time;
    }
    if to_seconds(modified) != modified.seconds() {
        return add_ntfs(&mut header.extra);
    }
    let field = match header.extra.get(extra::EXTENDED_TIMESTAMP) {
        Some([present, others @ ..]) if present & 1 == 0 => [&[present | 1, 0, 0, 0, 0], others].concat(),
        Some([_, _, _, _, _, ..]) => return,
        _ => vec![1, 0, 0, 0, 0],
    };
    header.extra.set(extra::EXTENDED_TIMESTAMP, &field);
}

/// Makes room for NTFS times. A time of zero is one that is not stored.
fn add_ntfs(extra: &mut ExtraFields) {
    if ntfs_times(extra).is_none() {
        let mut field = Vec::new();
        field.put_u32(0).put_u16(NTFS_TIMES_TAG).put_u16(NTFS_TIMES_LEN).put(&[0; NTFS_TIMES_LEN as usize]);
        extra.set(extra::NTFS, &field);
    }
}

/// Stores those of `times` that the NTFS field lacks.
pub fn complete_ntfs(extra: &mut ExtraFields, times: Times) {
    add_ntfs(extra);
    for (place, time) in ntfs_places(extra).zip(times) {
        if let (Some(time), [0, 0, 0, 0, 0, 0, 0, 0]) = (time, &*place) {
            place.copy_from_slice(&time.to_filetime().to_le_bytes());
        }
    }
}

/// The eight bytes of each time in the NTFS field, if there is one.
fn ntfs_places(extra: &mut ExtraFields) -> impl Iterator<Item = &mut [u8]> {
    let range = ntfs_times(extra).map_or(0..0, |(_, range)| range);
    extra.get_mut(extra::NTFS).unwrap_or_default()[range].chunks_mut(8)
}

/// Writes the given times into each extra field that holds them. It adds no time of access.
pub fn update(extra: &mut ExtraFields, modified: Option<Timestamp>, accessed: Option<Timestamp>) {
    let times = [modified, accessed, None];
    let put = |field: &mut [u8], at: usize, time: Option<Timestamp>| {
        if let (Some(place), Some(seconds)) = (field.get_mut(at..at + 4), time.map(to_seconds)) {
            place.copy_from_slice(&(seconds as u32).to_le_bytes());
        }
    };
    if let Some([present, field @ ..]) = extra.get_mut(extra::EXTENDED_TIMESTAMP) {
        let stored = (0..3).filter(|which| *present >> which & 1 != 0);
        for (place, which) in stored.enumerate() {
            put(field, 4 * place, times[which]);
        }
    }
    for header_id in OLD_UNIX_FIELDS {
        if let Some(field) = extra.get_mut(header_id) {
            put(field, 0, accessed);
            put(field, 4, modified);
        }
    }
    for (which, place) in ntfs_places(extra).enumerate() {
        if let Some(time) = times[which]
            && (which == 0 || *place != [0; 8])
        {
            place.copy_from_slice(&time.to_filetime().to_le_bytes());
        }
    }
}
