//! Volume descriptors (ECMA-119, 8), each of which has the root of a tree, and the sessions that they begin.

use super::record::Record;
use super::rock_ridge;
use crate::base::error::{Error, Result};
use crate::format::image::fields::{u8_at, u16_at, u32_at};
use crate::source::Source;

/// The size of a volume descriptor, and the unit that directory records do not cross.
pub const SECTOR_SIZE: u64 = 2048;
/// Where a session's descriptors begin. What lies before them is free for an MBR, a GPT or boot code.
pub const DESCRIPTORS_START: u64 = 16 * SECTOR_SIZE;
/// How much of an image [`probe`] needs.
pub const HEAD_SIZE: u64 = DESCRIPTORS_START + SECTOR_SIZE;

const STANDARD_IDENTIFIER: &[u8] = b"CD001";
const PRIMARY: u8 = 1;
const SUPPLEMENTARY: u8 = 2;
const TERMINATOR: u8 = 255;
/// How many descriptors of a session are looked at.
const MAX_DESCRIPTORS: u64 = 64;
/// How many sessions are followed. A recordable Blu-ray disc holds a few thousand.
const MAX_SESSIONS: usize = 10_000;
/// The sectors that a CD leaves behind its first session and behind a later one, and what writers add to them.
const SESSION_GAPS: [u64; 5] = [0, 11_400, 11_402, 6900, 6902];

/// The kind of names that a tree has, from the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Names {
    /// Any bytes, with modes, owners and links.
    RockRidge,
    /// UTF-16.
    Joliet,
    /// Up to 207 bytes and no version, as in ISO 9660:1999.
    Enhanced,
    /// Capitals, with a version.
    Plain,
}

/// What a primary or supplementary volume descriptor says.
pub struct Volume {
    pub names: Names,
    pub block_size: u64,
    /// The offset of the root directory.
    pub root: u64,
    /// The bytes in front of the Rock Ridge entries of each record.
    pub system_use_skip: usize,
    /// The Volume Space Size, in sectors. A later session may or may not count those before it.
    sectors: u64,
}

/// What the descriptors of one session say.
pub struct Session {
    /// The best comes first.
    pub volumes: Vec<Volume>,
    /// Damage that may have cost a volume, or the sign of its Rock Ridge names.
    pub defect: Option<Error>,
}

/// Whether a volume descriptor is where the first one belongs.
pub fn probe(head: &[u8]) -> bool {
    head.get(DESCRIPTORS_START as usize..).is_some_and(is_descriptor)
}

fn is_descriptor(sector: &[u8]) -> bool {
    sector.get(1..6) == Some(STANDARD_IDENTIFIER) && matches!(u8_at(sector, 6), 1 | 2)
}

/// The last session that can be found.
///
/// An image has no table of contents, so a session is looked for where the one before ends.
pub fn last_session(source: &Source) -> Result<Session> {
    let mut start = 0;
    let mut last = session(source, start)?;
    for _ in 0..MAX_SESSIONS {
        let Some(volume) = last.volumes.first() else { break };
        let candidates = possible_starts(start, volume.sectors);
        if let Some(next) = next_session(source, &candidates)? {
            (start, last) = next;
            continue;
        }
        if has_broken_session(source, &candidates)? {
            last.defect = Some(Error::damaged("a later session is damaged"));
        }
        break;
    }
    Ok(last)
}

/// The sectors at which a session may begin behind the one that begins at sector `start`.
fn possible_starts(start: u64, sectors: u64) -> Vec<u64> {
    let ends = [start + sectors, sectors].into_iter().filter(|end| *end > start);
    let mut candidates: Vec<u64> = ends
        .flat_map(|end| {
            let aligned = [16, 32].map(|unit| end.next_multiple_of(unit));
            SESSION_GAPS.map(|gap| end + gap).into_iter().chain(aligned)
        })
        .collect();
    candidates.sort_unstable();
    candidates.dedup();
    candidates
}

/// The first session that begins at one of the `candidates`, with that sector.
fn next_session(source: &Source, candidates: &[u64]) -> Result<Option<(u64, Session)>> {
    for &candidate in candidates {
        let next = session(source, candidate)?;
        if let Some(volume) = next.volumes.first()
            && volume.is_of_session_at(candidate)
            && volume.own_record(&source.bytes_up_to(volume.root, SECTOR_SIZE)?).is_some()
        {
            return Ok(Some((candidate, next)));
        }
    }
    Ok(None)
}

/// Whether one of the `candidates`, of which none has a sound session, has the remains of one.
fn has_broken_session(source: &Source, candidates: &[u64]) -> Result<bool> {
    let mut has_later_descriptor = false;
    for &candidate in candidates {
        // A session that has its descriptors has lost its root.
        if let Some(volume) = session(source, candidate)?.volumes.first() {
            return Ok(volume.is_of_session_at(candidate));
        }
        let later = source.bytes_up_to(DESCRIPTORS_START + (candidate + 1) * SECTOR_SIZE, 2 * SECTOR_SIZE)?;
        has_later_descriptor |= later.chunks(SECTOR_SIZE as usize).any(is_descriptor);
    }
    Ok(has_later_descriptor)
}

/// Reads the descriptors of the session that begins at sector `start`.
fn session(source: &Source, start: u64) -> Result<Session> {
    let mut volumes = Vec::new();
    let mut defect = None;
    for index in 0..MAX_DESCRIPTORS {
        let sector = source.bytes_up_to(DESCRIPTORS_START + (start + index) * SECTOR_SIZE, SECTOR_SIZE)?;
        if !is_descriptor(&sector) {
            // The set has to end with a terminator (6.7.1).
            let is_terminator =
                sector.first() == Some(&TERMINATOR) && sector[1..].starts_with(STANDARD_IDENTIFIER);
            defect = (!is_terminator).then(|| Error::damaged("a volume descriptor is damaged")).or(defect);
            break;
        }
        if sector[0] == TERMINATOR {
            break;
        }
        let Some(mut volume) = Volume::parse(&sector) else {
            if sector[0] == PRIMARY {
                defect = Some(Error::damaged("its primary volume descriptor is damaged"));
            }
            continue;
        };
        if volume.names != Names::Joliet {
            let first_sector = source.bytes_up_to(volume.root, SECTOR_SIZE)?;
            let root = volume.own_record(&first_sector);
            if root.is_none() {
                defect = Some(Error::damaged("a root directory is damaged"));
            }
            if let Some(skip) = root.and_then(|root| rock_ridge::announced_skip(root.system_use)) {
                volume.names = Names::RockRidge;
                volume.system_use_skip = skip;
            }
        }
        volumes.push(volume);
    }
    volumes.sort_by_key(|volume| volume.names);
    Ok(Session { volumes, defect })
}

impl Volume {
    /// Parses a descriptor (8.4, 8.5). `None` if it is of another type, or invalid.
    fn parse(sector: &[u8]) -> Option<Self> {
        let names = match (sector[0], sector.get(88..91)?) {
            (PRIMARY, _) => Names::Plain,
            (SUPPLEMENTARY, b"%/@" | b"%/C" | b"%/E") => Names::Joliet,
            (SUPPLEMENTARY, _) if sector[6] == 2 => Names::Enhanced,
            _ => return None,
        };
        let block_size = u64::from(u16_at(sector, 128));
        if !matches!(block_size, 512 | 1024 | 2048) {
            return None;
        }
        let root = Record::parse(sector.get(156..190)?).ok()?.first_block * block_size;
        let sectors = (u64::from(u32_at(sector, 80)) * block_size).div_ceil(SECTOR_SIZE);
        Some(Self { names, block_size, root, system_use_skip: 0, sectors })
    }

    /// Whether its root lies behind the sector `start`. Another image that merely follows at that sector counts
    /// its blocks from its own start.
    fn is_of_session_at(&self, start: u64) -> bool {
        self.root > start * SECTOR_SIZE
    }

    /// The record `.` that starts the root directory's first sector, if it points at that.
    fn own_record<'a>(&self, sector: &'a [u8]) -> Option<Record<'a>> {
        let record = Record::parse(sector.get(..usize::from(u8_at(sector, 0)))?).ok()?;
        (record.is_dot() && record.first_block * self.block_size == self.root).then_some(record)
    }
}
