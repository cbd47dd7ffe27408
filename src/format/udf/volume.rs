//! The Volume Descriptor Sequence (3/8.4): where the partitions are, and which of them the logical volume uses.

use std::collections::HashMap;
use std::ops::Range;

use super::anchor::{self, Anchor};
use super::partitions::Location;
use super::tag;
use crate::base::bytes::Bytes;
use crate::base::error::{Error, Result};
use crate::format::image::Disc;
use crate::format::image::fields::{u8_at, u16_at, u32_at};

/// How many descriptors of a sequence are looked at. Pointers can make it a loop.
const MAX_DESCRIPTORS: usize = 1024;
/// Where a Logical Volume Descriptor has its partition maps.
const MAPS_OFFSET: usize = 440;
/// The most partitions of a logical volume. UDF has use for four.
const MAX_PARTITIONS: u32 = 64;

/// A logical volume (3/10.6).
pub struct Volume {
    pub block_size: u64,
    pub file_set: Location,
    /// Its partitions, by their reference numbers.
    pub maps: Vec<PartitionMap>,
}

/// One partition of a logical volume (3/10.7).
pub struct PartitionMap {
    /// The number of the physical partition that it lies in.
    pub number: u16,
    /// The sector at which that starts.
    pub start: u64,
    pub kind: PartitionKind,
}

/// How a partition's blocks map to those of the physical one.
pub enum PartitionKind {
    /// One to one.
    Physical,
    /// One to one, but for bad packets of this many blocks, which tables in these sectors list (UDF 2.2.9).
    Sparable { packet_len: u64, table_size: u64, tables: Vec<u64> },
    /// By a table at the end of the disc, as a block of a CD-R cannot be written twice (UDF 2.2.8).
    Virtual,
    /// They are the content of a file, whose entry and whose mirror's entry are in these blocks (UDF 2.2.10).
    Metadata { files: [u32; 2] },
}

impl Volume {
    /// Reads the main sequence, or the reserve if that is damaged.
    pub fn read(disc: &mut Disc, anchor: &Anchor) -> Result<Self> {
        let [main, reserve] = anchor.sequences.clone();
        match Self::read_sequence(disc, anchor.sector_size, main) {
            Err(error) if error.is_damage() => Self::read_sequence(disc, anchor.sector_size, reserve),
            volume => volume,
        }
    }

    fn read_sequence(disc: &mut Disc, sector_size: u64, mut sectors: Range<u64>) -> Result<Self> {
        // Of several descriptors for one thing, that with the highest sequence number prevails.
        let mut logical_volume: Option<(u32, Vec<u8>)> = None;
        let mut partitions = HashMap::<u16, (u32, u64)>::new();
        for _ in 0..MAX_DESCRIPTORS {
            let Some(sector) = sectors.next() else { break };
            let mut descriptor = disc.read(sector * sector_size, sector_size)?;
            if u16_at(&descriptor, 0) == tag::LOGICAL_VOLUME {
                // Its maps may reach into the next sector.
                let len =
                    (tag::SIZE as u64 + u64::from(u16_at(&descriptor, 10))).next_multiple_of(sector_size);
                descriptor = disc.read(sector * sector_size, len)?;
                sectors.start += len / sector_size - 1;
            }
            let number = u32_at(&descriptor, 16);
            match tag::identifier(&descriptor) {
                None | Some(tag::TERMINATOR) => break,
                Some(tag::VOLUME_DESCRIPTOR_POINTER) => {
                    sectors = anchor::sectors(&descriptor, 20, sector_size)
                }
                Some(tag::PARTITION) => {
                    let found = (number, u32_at(&descriptor, 188).into());
                    let prevailing = partitions.entry(u16_at(&descriptor, 22)).or_insert(found);
                    *prevailing = found.max(*prevailing);
                }
                Some(tag::LOGICAL_VOLUME) => logical_volume = logical_volume.max(Some((number, descriptor))),
                Some(_) => {}
            }
        }
        let (_, descriptor) = logical_volume.ok_or_else(damaged_sequence)?;
        let count = u32_at(&descriptor, 268);
        if u64::from(u32_at(&descriptor, 212)) != sector_size || count > MAX_PARTITIONS {
            return Err(damaged_sequence());
        }
        let mut table = Bytes(&descriptor[MAPS_OFFSET..]);
        let mut maps = Vec::new();
        for _ in 0..count {
            let (number, kind) = parse_map(table.take(u8_at(table.0, 1))?)?;
            let &(_, start) = partitions.get(&number).ok_or_else(damaged_sequence)?;
            maps.push(PartitionMap { number, start, kind });
        }
        Ok(Self { block_size: sector_size, file_set: Location::parse(&descriptor, 252), maps })
    }
}

/// Parses a partition map. Returns the number of its physical partition, and its kind.
fn parse_map(map: &[u8]) -> Result<(u16, PartitionKind)> {
    let identifier = match (u8_at(map, 0), map.get(5..28)) {
        (1, _) => return Ok((u16_at(map, 4), PartitionKind::Physical)),
        (2, Some(identifier)) => identifier.split(|byte| *byte == 0).next().unwrap_or_default(),
        _ => return Err(damaged_sequence()),
    };
    let kind = match identifier {
        b"*UDF Sparable Partition" => PartitionKind::Sparable {
            packet_len: u16_at(map, 40).into(),
            table_size: u32_at(map, 44).into(),
            tables: (0..usize::from(u8_at(map, 42).min(4)))
                .map(|index| u32_at(map, 48 + 4 * index).into())
                .collect(),
        },
        b"*UDF Virtual Partition" => PartitionKind::Virtual,
        b"*UDF Metadata Partition" => PartitionKind::Metadata { files: [u32_at(map, 40), u32_at(map, 44)] },
        other => {
            return Err(Error::unsupported(format!("packfs does not read a '{}'", other.escape_ascii())));
        }
    };
    Ok((u16_at(map, 38), kind))
}

fn damaged_sequence() -> Error {
    tag::damaged("volume descriptor")
}
