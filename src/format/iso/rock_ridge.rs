//! Rock Ridge (RRIP 1.12), which keeps POSIX names and attributes in the System Use area of each
//! directory record. SUSP 1.12 frames its entries, and lets them go on in continuation areas.

use std::collections::HashSet;

use super::record::{long_time, short_time};
use crate::base::bytes::Bytes;
use crate::base::error::{Error, Result};
use crate::format::Metadata;
use crate::format::image::fields::{u8_at, u32_at};
use crate::format::image::{Disc, Zisofs};

/// The size of the record that CD-ROM XA puts at the start of each System Use area.
const XA_SIZE: usize = 14;
/// The most bytes of one continuation area. It is to lie within a block, but not all writers keep to that.
const MAX_CONTINUATION_SIZE: u64 = 64 << 10;

/// Flags of `NM` and of the components of `SL` (RRIP 4.1.3.1, 4.1.4).
const CONTINUE: u8 = 1;
const CURRENT: u8 = 1 << 1;
const PARENT: u8 = 1 << 2;
const ROOT: u8 = 1 << 3;

/// The flag of `TF` for times of 17 bytes (RRIP 4.1.6).
const LONG_FORM: u8 = 1 << 7;

/// What the entries of one record say.
#[derive(Default)]
pub struct Attributes {
    pub name: Option<Vec<u8>>,
    pub metadata: Metadata,
    /// The `S_IFMT` bits of the mode.
    pub file_type: u32,
    pub links: u32,
    /// The inode number, which RRIP 1.10 lacks.
    pub serial: Option<u32>,
    /// A device's major and minor number.
    pub device: (u32, u32),
    pub link_target: Option<Vec<u8>>,
    /// Whether the next component of `link_target` has a slash in front of it.
    needs_slash: bool,
    /// The first block of the directory that this record stands for. That was moved, as it lay too deep.
    pub child_link: Option<u64>,
    /// Whether this is such a directory, in the place to which it was moved.
    pub is_relocated: bool,
    pub zisofs: Option<Zisofs>,
    /// Whether the data is in the sparse form of `SF`.
    pub is_sparse: bool,
}

/// How many bytes to skip in each System Use area, if that of the root's `.` announces Rock Ridge.
pub fn announced_skip(system_use: &[u8]) -> Option<usize> {
    let mut entries = entries(without_xa(system_use));
    let &[b'S', b'P', _, _, 0xbe, 0xef, skip, ..] = entries.next()? else { return None };
    // Other extensions use SUSP too.
    entries.any(|entry| matches!(&entry[..2], b"RR" | b"PX" | b"CE")).then_some(skip.into())
}

fn without_xa(system_use: &[u8]) -> &[u8] {
    match system_use.split_at_checked(XA_SIZE) {
        Some((record, rest)) if record[6..8] == *b"XA" && record[9..] == [0; 5] => rest,
        _ => system_use,
    }
}

/// The entries of one area, each with its header of four bytes. Anything else ends them, such as padding.
fn entries(mut area: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (entry, rest) = area.split_at_checked(u8_at(area, 2).into())?;
        area = rest;
        (entry.len() >= 4 && !entry.starts_with(b"ST")).then_some(entry)
    })
}

impl Attributes {
    /// Parses a System Use area, of which `skip` bytes are not SUSP's, and its continuation areas.
    pub fn read(disc: &mut Disc, block_size: u64, system_use: &[u8], skip: usize) -> Result<Self> {
        let mut attributes = Self::default();
        let area =
            if skip == 0 { without_xa(system_use) } else { system_use.get(skip..).unwrap_or_default() };
        let (mut continuation, mut visited) = (attributes.parse_area(area, block_size), HashSet::new());
        while let Some((offset, len)) = continuation {
            if len > MAX_CONTINUATION_SIZE || !visited.insert(offset) {
                return Err(Error::damaged("a Rock Ridge continuation area is invalid"));
            }
            continuation = attributes.parse_area(&disc.read(offset, len)?, block_size);
        }
        Ok(attributes)
    }

    /// Takes in the entries of one area. Returns the offset and length of the next, if there is one.
    fn parse_area(&mut self, area: &[u8], block_size: u64) -> Option<(u64, u64)> {
        let mut continuation = None;
        for entry in entries(area) {
            // Numbers are stored in both byte orders, and so take eight bytes each.
            let number = |index: usize| u32_at(entry, 4 + 8 * index);
            let (flags, content) = (u8_at(entry, 4), entry.get(5..).unwrap_or_default());
            match &entry[..2] {
                b"CE" => {
                    let offset = u64::from(number(0)) * block_size + u64::from(number(1));
                    continuation = Some((offset, number(2).into()));
                }
                b"PX" if entry.len() >= 36 => {
                    self.file_type = number(0) & libc::S_IFMT;
                    self.metadata.mode = Some(number(0) & 0o7777);
                    self.links = number(1);
                    self.metadata.uid = Some(number(2));
                    self.metadata.gid = Some(number(3));
                    self.serial = Some(number(4)).filter(|serial| *serial != 0);
                }
                b"PN" => self.device = device(number(0), number(1)),
                b"NM" if flags & (CURRENT | PARENT) == 0 => self.name.get_or_insert_default().extend(content),
                b"SL" => self.parse_components(Bytes(content)),
                b"TF" => self.parse_times(flags, content),
                b"CL" => self.child_link = Some(number(0).into()),
                b"RE" => self.is_relocated = true,
                b"SF" => self.is_sparse = true,
                b"ZF" | b"Z2" => self.zisofs = Some(Zisofs::parse(entry)),
                _ => {}
            }
        }
        continuation
    }

    /// Appends the components of an `SL` entry to the link's target.
    fn parse_components(&mut self, mut components: Bytes<'_>) {
        let target = self.link_target.get_or_insert_default();
        while let Ok([flags, len]) = components.array()
            && let Ok(content) = components.take(len)
        {
            if self.needs_slash {
                target.push(b'/');
            }
            target.extend_from_slice(match flags & !CONTINUE {
                CURRENT => b".",
                PARENT => b"..",
                ROOT => b"/",
                _ => content,
            });
            self.needs_slash = flags & (CONTINUE | ROOT) == 0;
        }
    }

    /// Parses a `TF` entry, which has a time for each of its flags.
    fn parse_times(&mut self, flags: u8, fields: &[u8]) {
        let (size, parse): (_, fn(&[u8]) -> _) =
            if flags & LONG_FORM == 0 { (7, short_time) } else { (17, long_time) };
        let mut times = fields.chunks_exact(size).map(parse);
        let Metadata { created, modified, accessed, .. } = &mut self.metadata;
        for (bit, time) in [created, modified, accessed].into_iter().enumerate() {
            if flags >> bit & 1 != 0 {
                *time = times.next().flatten();
            }
        }
    }
}

/// The major and minor number in a `PN` entry. Some writers store just those, and others the halves of a `dev_t`.
fn device(high: u32, low: u32) -> (u32, u32) {
    if high == 0 { (libc::major(low.into()), libc::minor(low.into())) } else { (high, low) }
}
