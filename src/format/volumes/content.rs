//! Tells the parts of one archive from files that merely have consecutive names.
//!
//! Names prove nothing: `logs00.zip` and `logs01.zip` may be two archives. Files are parts if the
//! first one stops in the middle of an archive, and the second can be what follows.

use std::io;

use crate::base::error::{Error, Result};
use crate::codec::Coder;
use crate::format::identify::{Found, Start};
use crate::format::stream::Compressor;
use crate::format::table::{SEVENZ, TAR, ZIP};
use crate::format::{sevenz, tar, zip};
use crate::graph::{Block, Decoding, Graph};
use crate::source::Source;

/// The size of a tar's headers, and the unit of its data.
const BLOCK: u64 = 512;
/// Up to this size, a compressed file is always decoded to see whether it is whole.
const MAX_DECODED_FIRST: u64 = 4 << 20;
/// By how much the parts of `split -n` may differ, as the last one takes the remainder.
const MAX_REMAINDER: u64 = 4096;
/// How much of a pax header is searched for a member's size.
const MAX_PAX_READ: u64 = 1 << 20;

/// What a file begins like, as far as that bears on how to tell its parts.
#[derive(Clone, Copy, PartialEq)]
pub enum Container {
    Zip,
    SevenZ,
    Tar,
    /// An archive of which only the names of the parts can tell whether it is cut.
    OtherArchive,
    Compressed(&'static Compressor),
}

pub fn container_of(source: &Source) -> Result<Option<Container>> {
    Ok(Start::of(&source.bytes_up_to(0, 1024)?).map(|start| match start {
        Start::Archive(format) if *format == ZIP => Container::Zip,
        Start::Archive(format) if *format == SEVENZ => Container::SevenZ,
        Start::Archive(format) if *format == TAR => Container::Tar,
        Start::Archive(_) => Container::OtherArchive,
        Start::Compressed(compressor) => Container::Compressed(compressor),
    }))
}

/// Whether `source` is a zip or a 7z from its first byte to its last.
pub fn is_exactly_one_archive(source: &Source) -> Result<bool> {
    Ok(match container_of(source)? {
        Some(Container::Zip) => {
            zip::locate(source)?.is_some_and(|zip| zip.counts_prefix && zip.end == source.len())
        }
        Some(Container::SevenZ) => {
            sevenz::Signature::at_start(source).is_ok_and(|signature| signature.header.end == source.len())
        }
        _ => false,
    })
}

/// How strongly the names of a series suggest parts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Naming {
    /// As in `a.tar` and `b.tar`.
    Ambiguous,
    /// As in `backup.2024` and `backup.2025`.
    Plausible,
    /// As in `a.tar.aa` and `a.tar.ab`.
    Evident,
}

/// Files that may be the parts of one archive.
pub struct Candidate {
    pub first: Source,
    /// The next file that exists, which may lie behind a gap.
    pub second: Source,
    /// `first` and all that follow it without a gap.
    pub joined: Source,
    pub naming: Naming,
}

impl Candidate {
    /// Whether `later` can be the part with the number `volume`, rather than an archive of its own.
    pub fn admits(&self, later: &Source, volume: usize) -> Result<bool> {
        let Self { first, joined, naming, .. } = self;
        let Some(later_container) = container_of(later)? else { return Ok(later.len() > 0) };
        let fits = later.len() <= first.len() + MAX_REMAINDER.min(first.len() / 16);
        if !fits || *naming == Naming::Ambiguous {
            return Ok(false);
        }
        // A cut may fall on a header, or on the start of a member that is stored as it is.
        Ok(match (container_of(joined)?, joined.volume_start(volume)) {
            (Some(Container::Tar), _) if *naming == Naming::Evident || later.len() == first.len() => true,
            (_, None) if *naming != Naming::Evident => false,
            (Some(Container::Tar), Some(start)) if later_container == Container::Tar => {
                end_of_members(joined, start)? == start
            }
            (Some(Container::Tar), start) => start.is_some_and(|start| start.is_multiple_of(BLOCK)),
            (Some(Container::Zip | Container::SevenZ) | None, _) => !is_exactly_one_archive(later)?,
            (Some(_), _) => false,
        })
    }

    /// Whether the first file stops in the middle of an archive.
    pub fn is_cut(&self) -> Result<bool> {
        let Self { first, second, joined, naming } = self;
        let Some(container) = container_of(joined)? else { return has_archive_across(joined) };
        let coder = match container {
            Container::Zip => {
                let is_whole = zip::locate(first)?.is_some_and(|zip| zip.counts_prefix || zip.start <= 4);
                // Unless the parts make a zip, a neighbour that may be one itself is no evidence.
                let is_doubtful = *naming == Naming::Ambiguous
                    || (*naming == Naming::Plausible && container_of(second)?.is_some());
                return Ok(
                    !is_whole && (!is_doubtful || zip::locate(joined)?.is_some_and(|zip| zip.counts_prefix))
                );
            }
            Container::SevenZ => {
                let signature = sevenz::Signature::at_start(joined);
                return Ok(signature.is_ok_and(|signature| signature.header.end > first.len()));
            }
            Container::Tar => return is_cut_tar(first, second, joined),
            Container::OtherArchive => return Ok(*naming == Naming::Evident),
            Container::Compressed(compressor) => (compressor.coder)(),
        };
        // Sizes like these were chosen by somebody, which spares decoding a large part twice.
        let is_round = first.len().is_multiple_of(1000) || first.len().is_multiple_of(1024);
        let is_chosen =
            first.len().abs_diff(second.len()) < MAX_REMAINDER || (second.len() < first.len() && is_round);
        let is_plain = first.len() > MAX_DECODED_FIRST && is_chosen && *naming != Naming::Ambiguous;
        Ok(is_plain || fails_to_decode(first, coder)?)
    }
}

/// Whether a zip or 7z behind a stub reaches from one volume of `joined` into another.
fn has_archive_across(joined: &Source) -> Result<bool> {
    let Some(extent) = Found::search(joined)?.map(|found| found.location.range()) else { return Ok(false) };
    let mut cuts = (1..).map_while(|volume| joined.volume_start(volume));
    Ok(cuts.any(|cut| extent.start < cut && cut < extent.end))
}

/// Whether `first` lacks the end of its tar, or the rest of its last record, which `second` then holds.
fn is_cut_tar(first: &Source, second: &Source, joined: &Source) -> Result<bool> {
    let is_padding = second.len() < tar::RECORD
        && !first.len().is_multiple_of(tar::RECORD)
        && joined.len().is_multiple_of(tar::RECORD)
        && second.bytes(0, second.len())?.iter().all(|byte| *byte == 0);
    Ok(is_padding || end_of_members(first, first.len())?.saturating_add(BLOCK) > first.len())
}

/// Skips from header to header, to the first position that has no whole one before `limit`.
fn end_of_members(tar: &Source, limit: u64) -> Result<u64> {
    let (mut position, mut pax_size) = (0_u64, None);
    while position.saturating_add(BLOCK) <= limit {
        let header = tar.bytes(position, BLOCK)?;
        if !tar::starts_with_header(&header) {
            break;
        }
        position += BLOCK;
        let stated = match &header[124..136] {
            [0x80, base_256 @ ..] => base_256.iter().fold(0, |size, byte| size << 8 | u64::from(*byte)),
            octal => {
                u64::from_str_radix(String::from_utf8_lossy(octal).trim_matches(['\0', ' ']), 8).unwrap_or(0)
            }
        };
        let size = pax_size.take().unwrap_or(stated);
        let typeflag = header[156];
        if typeflag == b'x' {
            let records = tar.bytes_up_to(position, size.min(MAX_PAX_READ))?;
            let records = String::from_utf8_lossy(&records);
            pax_size = records
                .lines()
                .find_map(|record| record.split_once(' ')?.1.strip_prefix("size=")?.parse().ok());
        }
        // The map of a GNU sparse file goes on in blocks that its size does not count.
        let mut is_extended = typeflag == b'S' && header[482] != 0;
        while is_extended {
            is_extended = matches!(tar.bytes_up_to(position + 504, 1)?[..], [1..=255]);
            position += BLOCK;
        }
        position = position.saturating_add(size.div_ceil(BLOCK).saturating_mul(BLOCK));
    }
    Ok(position)
}

fn fails_to_decode(source: &Source, coder: Coder) -> Result<bool> {
    let (graph, packed) = (Graph::single(coder), 0..source.len());
    let block =
        Block { graph, source: source.clone(), packed: vec![packed], sizes: Vec::new(), digest: None };
    let decoder = block.decoder(&Decoding::default());
    match decoder.and_then(|mut decoder| io::copy(&mut decoder, &mut io::sink()).map_err(Error::from)) {
        Ok(_) => Ok(false),
        Err(error) if error.is_damage() => Ok(true),
        Err(error) => Err(error),
    }
}
