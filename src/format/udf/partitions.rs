//! From the logical blocks of a partition to offsets in the image.
//!
//! Whatever its kind, a partition is resolved once into a list of spans, as if it were a file. A virtual
//! or metadata partition lies within a physical or sparable one, so those are resolved first.

use std::collections::BTreeMap;

use super::file_entry::{FileEntry, file_type};
use super::tag;
use super::volume::{PartitionKind, PartitionMap, Volume};
use crate::base::error::{Error, Result};
use crate::format::Span;
use crate::format::image::Disc;
use crate::format::image::fields::{u16_at, u32_at};

/// More blocks than an address can count. A partition's stated length is not held against its files.
const MAX_BLOCKS: u64 = 1 << 32;
/// The size of a sparing table's header, and of each entry behind it.
const SPARING_HEADER_SIZE: usize = 56;
const SPARING_ENTRY_SIZE: usize = 8;
/// An entry of a sparing table or of a Virtual Allocation Table from this value on maps nothing.
const UNUSED: u32 = 0xffff_fff0;
/// How far from the end of the image the Virtual Allocation Table is looked for, in sectors.
const MAX_RUN_OUT: u64 = 1024;
/// What UDF 1.50 has behind the entries of that table: this identifier, within 36 bytes.
const OLD_VAT_IDENTIFIER: &[u8] = b"*UDF Virtual Alloc Tbl";
const OLD_VAT_TRAILER_SIZE: usize = 36;

/// A logical block: `lb_addr` (4/7.1).
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Location {
    pub block: u32,
    /// The partition's reference number.
    pub partition: u16,
}

impl Location {
    pub fn parse(descriptor: &[u8], offset: usize) -> Self {
        Self { block: u32_at(descriptor, offset), partition: u16_at(descriptor, offset + 4) }
    }
}

/// The partitions of a logical volume.
pub struct Partitions {
    pub block_size: u64,
    /// Where the bytes of each are in the image, in order.
    spans: Vec<Vec<Span>>,
}

impl Partitions {
    pub fn resolve(disc: &mut Disc, volume: &Volume) -> Result<Self> {
        let mut partitions =
            Self { block_size: volume.block_size, spans: vec![Vec::new(); volume.maps.len()] };
        for (index, map) in volume.maps.iter().enumerate() {
            let spared = match &map.kind {
                PartitionKind::Physical => BTreeMap::new(),
                PartitionKind::Sparable { packet_len, table_size, tables } => {
                    partitions.read_sparing_table(disc, *packet_len, *table_size, tables)?
                }
                _ => continue,
            };
            partitions.spans[index] = partitions.physical_spans(disc, map.start, &spared)?;
        }
        for (index, map) in volume.maps.iter().enumerate() {
            partitions.spans[index] = match map.kind {
                PartitionKind::Virtual => partitions.virtual_spans(disc, host(volume, map)?, map.start)?,
                PartitionKind::Metadata { files } => {
                    partitions.metadata_spans(disc, host(volume, map)?, files)?
                }
                _ => continue,
            };
        }
        Ok(partitions)
    }

    /// Appends where the `len` bytes from `start` on are, as the spans of a file that has them at `offset`.
    pub fn map(
        &self,
        disc: &mut Disc,
        start: Location,
        len: u64,
        offset: u64,
        out: &mut Vec<Span>,
    ) -> Result<()> {
        let first = u64::from(start.block) * self.block_size;
        let mut done = 0;
        while done < len {
            let (address, available) = self.locate(start.partition, first + done)?;
            let span = Span { offset: offset + done, address, len: available.min(len - done) };
            disc.push_span(out, span)?;
            done += span.len;
        }
        Ok(())
    }

    /// Reads one block, and tells its offset in the image.
    pub fn read_block(&self, disc: &mut Disc, location: Location) -> Result<(Vec<u8>, u64)> {
        let (address, _) = self.locate(location.partition, u64::from(location.block) * self.block_size)?;
        Ok((disc.read(address, self.block_size)?, address))
    }

    /// The offset in the image of a partition's byte, and how many follow it there.
    fn locate(&self, partition: u16, offset: u64) -> Result<(u64, u64)> {
        let spans = self.spans.get(usize::from(partition)).map_or(&[][..], Vec::as_slice);
        match spans.get(spans.partition_point(|span| span.offset + span.len <= offset)) {
            Some(span) if span.offset <= offset => {
                Ok((span.address + (offset - span.offset), span.len - (offset - span.offset)))
            }
            _ => Err(Error::damaged("a UDF block lies outside its partition")),
        }
    }

    /// The span of `count` blocks from `block` on, which are at `sector`.
    fn span(&self, block: u64, sector: u64, count: u64) -> Span {
        Span {
            offset: block * self.block_size,
            address: sector * self.block_size,
            len: count * self.block_size,
        }
    }

    /// The spans of a partition that starts at the sector `start`, but for the `spared` packets.
    fn physical_spans(&self, disc: &mut Disc, start: u64, spared: &BTreeMap<u64, Span>) -> Result<Vec<Span>> {
        let whole = self.span(0, start, MAX_BLOCKS);
        let between = |from: u64, to: u64| Span {
            offset: from,
            address: whole.address + from,
            len: to.saturating_sub(from),
        };
        let (mut spans, mut reached) = (Vec::new(), 0);
        for packet in spared.values() {
            if packet.offset < reached {
                return Err(tag::damaged("sparing table"));
            }
            disc.push_span(&mut spans, between(reached, packet.offset))?;
            disc.push_span(&mut spans, *packet)?;
            reached = packet.offset + packet.len;
        }
        disc.push_span(&mut spans, between(reached, whole.len))?;
        Ok(spans)
    }

    /// The packets that the newest sound copy of the sparing table has moved, by their offsets (UDF 2.2.12).
    fn read_sparing_table(
        &self,
        disc: &Disc,
        packet_len: u64,
        size: u64,
        copies: &[u64],
    ) -> Result<BTreeMap<u64, Span>> {
        let size = size.max(self.block_size).min((SPARING_HEADER_SIZE + (SPARING_ENTRY_SIZE << 16)) as u64);
        let mut newest = None;
        for sector in copies {
            let table = disc.source.bytes_up_to(sector * self.block_size, size)?;
            if tag::identifier(&table) == Some(tag::SPARING_TABLE) {
                newest = newest.max(Some((u32_at(&table, 52), table)));
            }
        }
        let (_, table) = newest.ok_or_else(|| tag::damaged("sparing table"))?;
        let entries = table.get(SPARING_HEADER_SIZE..).unwrap_or_default().chunks_exact(SPARING_ENTRY_SIZE);
        let moved = entries.take(u16_at(&table, 48).into()).filter(|entry| u32_at(entry, 0) < UNUSED);
        let packets =
            moved.map(|entry| self.span(u32_at(entry, 0).into(), u32_at(entry, 4).into(), packet_len));
        Ok(packets.map(|packet| (packet.offset, packet)).collect())
    }

    /// The spans of the Metadata File, or of its mirror if its entry is damaged (UDF 2.2.13).
    fn metadata_spans(&self, disc: &mut Disc, partition: u16, [main, mirror]: [u32; 2]) -> Result<Vec<Span>> {
        let mut spans_of =
            |block| FileEntry::read(disc, self, Location { block, partition })?.spans(disc, self);
        match spans_of(main) {
            Err(error) if error.is_damage() => spans_of(mirror),
            spans => spans,
        }
    }

    /// The spans that the Virtual Allocation Table gives, which ends `partition` (UDF 2.2.11).
    fn virtual_spans(&self, disc: &mut Disc, partition: u16, start: u64) -> Result<Vec<Span>> {
        let blocks = (disc.source.len() / self.block_size).saturating_sub(start).min(MAX_BLOCKS);
        for block in (blocks.saturating_sub(MAX_RUN_OUT)..blocks).rev() {
            let table = match self.read_allocation_table(disc, Location { block: block as u32, partition }) {
                Ok(Some(table)) => table,
                Err(error) if !error.is_damage() => return Err(error),
                _ => continue,
            };
            let mut spans = Vec::new();
            for (index, entry) in (0..).zip(table.as_chunks().0) {
                if let block @ ..UNUSED = u32::from_le_bytes(*entry) {
                    let offset = index * self.block_size;
                    self.map(disc, Location { block, partition }, self.block_size, offset, &mut spans)?;
                }
            }
            return Ok(spans);
        }
        Err(Error::damaged("its UDF virtual allocation table is missing; it is cut short or damaged"))
    }

    /// The entries of the Virtual Allocation Table, if that has its File Entry at `location`.
    fn read_allocation_table(&self, disc: &mut Disc, location: Location) -> Result<Option<Vec<u8>>> {
        let entry = FileEntry::read(disc, self, location)?;
        if !matches!(entry.file_type(), file_type::ALLOCATION_TABLE | file_type::UNSPECIFIED) {
            return Ok(None);
        }
        let table = entry.content(disc, self)?;
        let entries = if entry.file_type() == file_type::ALLOCATION_TABLE {
            table.get(u16_at(&table, 0).into()..)
        } else {
            let parts = table.split_last_chunk::<OLD_VAT_TRAILER_SIZE>();
            parts
                .filter(|(_, trailer)| trailer[1..].starts_with(OLD_VAT_IDENTIFIER))
                .map(|(entries, _)| entries)
        };
        Ok(entries.map(Vec::from))
    }
}

/// The reference number of the physical or sparable partition that `map` lies in.
fn host(volume: &Volume, map: &PartitionMap) -> Result<u16> {
    let is_host = |other: &PartitionMap| {
        other.number == map.number
            && matches!(other.kind, PartitionKind::Physical | PartitionKind::Sparable { .. })
    };
    volume
        .maps
        .iter()
        .position(is_host)
        .map(|index| index as u16)
        .ok_or_else(|| tag::damaged("partition map"))
}
