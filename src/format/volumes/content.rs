//! Tells the volumes of one archive from files that merely have consecutive names.
//!
//! Names prove nothing: `logs00.zip` and `logs01.zip` may be two archives. Files are volumes if the first
//! one stops in the middle of an archive, and the second can be what follows.

use std::io;

use crate::base::error::{Error, Result};
use crate::codec::Coder;
use crate::format::identify::{EmbeddedArchive, LeadingSignature};
use crate::format::stream::Compressor;
use crate::format::table::{self, SEVENZ, TAR, ZIP};
use crate::format::{iso, sevenz, tar, zip};
use crate::graph::{Block, DecodeContext, Graph};
use crate::source::Source;

/// The size of a tar's headers, and the unit of its data.
const TAR_BLOCK_SIZE: u64 = 512;
/// Up to this size, a compressed file is always decoded to see whether it is whole.
const MAX_DECODED_FIRST: u64 = 4 << 20;
/// By how much the volumes of `split -n` may differ, as the last one takes the remainder.
const MAX_REMAINDER: u64 = 4096;
/// How much of a pax header is searched for a member's size.
const MAX_PAX_READ: u64 = 1 << 20;

/// What a file begins like, as far as that bears on how to tell its volumes.
#[derive(Clone, Copy, PartialEq)]
pub enum ContentKind {
    Zip,
    SevenZ,
    Tar,
    /// An archive of which only the names and sizes of the volumes can tell whether it is cut.
    OtherArchive,
    Compressed(&'static Compressor),
}

/// Tells by its signature what `source` begins like. `None` if it is nothing that packfs reads.
pub fn content_kind(source: &Source) -> Result<Option<ContentKind>> {
    let head = source.bytes_up_to(0, 2 * iso::DESCRIPTORS_START)?;
    let start =
        LeadingSignature::of(&head).or_else(|| table::probe_disc(&head).map(LeadingSignature::Archive));
    Ok(start.map(|start| match start {
        LeadingSignature::Archive(format) if *format == ZIP => ContentKind::Zip,
        LeadingSignature::Archive(format) if *format == SEVENZ => ContentKind::SevenZ,
        LeadingSignature::Archive(format) if *format == TAR => ContentKind::Tar,
        LeadingSignature::Archive(_) => ContentKind::OtherArchive,
        LeadingSignature::Compressed(compressor) => ContentKind::Compressed(compressor),
    }))
}

/// Whether `source` is a zip or a 7z from its first byte to its last.
pub fn is_exactly_one_archive(source: &Source) -> Result<bool> {
    Ok(match content_kind(source)? {
        Some(ContentKind::Zip) => {
            zip::locate(source)?.is_some_and(|zip| zip.counts_prefix && zip.end == source.len())
        }
        Some(ContentKind::SevenZ) => sevenz::SignatureHeader::at_start(source)
            .is_ok_and(|signature| signature.header.end == source.len()),
        _ => false,
    })
}

/// How strongly the names of a series suggest volumes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NameEvidence {
    /// As in `a.tar` and `b.tar`.
    Ambiguous,
    /// As in `backup.2024` and `backup.2025`.
    Plausible,
    /// As in `a.tar.aa` and `a.tar.ab`.
    Evident,
}

/// Files that may be the volumes of one archive.
pub struct CandidateSet {
    pub first: Source,
    /// The next file that exists, which may lie behind a gap.
    pub second: Source,
    /// `first` and all that follow it without a gap.
    pub joined: Source,
    pub evidence: NameEvidence,
    /// Whether nothing follows the counter, as in `backup_aa`.
    pub ends_with_counter: bool,
}

impl CandidateSet {
    /// Whether `later` can be the volume with the index `volume`, rather than an archive of its own.
    pub fn admits(&self, later: &Source, volume: usize) -> Result<bool> {
        let Self { first, joined, evidence, .. } = self;
        let Some(later_kind) = content_kind(later)? else { return Ok(later.len() > 0) };
        let fits = later.len() <= first.len() + MAX_REMAINDER.min(first.len() / 16);
        if !fits || *evidence == NameEvidence::Ambiguous {
            return Ok(false);
        }
        // A cut may fall on a header, or on the start of a member that is stored as it is.
        Ok(match (content_kind(joined)?, joined.volume_start(volume)) {
            (Some(ContentKind::Tar), _)
                if *evidence == NameEvidence::Evident || later.len() == first.len() =>
            {
                true
            }
            (_, None) if *evidence != NameEvidence::Evident => false,
            (Some(ContentKind::Tar), Some(start)) if later_kind == ContentKind::Tar => {
                end_of_members(joined, start)? == start
            }
            (Some(ContentKind::Tar), start) => {
                start.is_some_and(|start| start.is_multiple_of(TAR_BLOCK_SIZE))
            }
            (Some(ContentKind::Zip | ContentKind::SevenZ) | None, _) => !is_exactly_one_archive(later)?,
            (Some(ContentKind::OtherArchive), _) => *evidence == NameEvidence::Evident,
            (Some(ContentKind::Compressed(_)), _) => false,
        })
    }

    /// Whether the first file stops in the middle of an archive.
    pub fn is_cut(&self) -> Result<bool> {
        let Self { first, second, joined, evidence, .. } = self;
        let Some(kind) = content_kind(joined)? else { return has_archive_across(joined) };
        let coder = match kind {
            ContentKind::Zip => {
                let is_whole = zip::locate(first)?.is_some_and(|zip| zip.counts_prefix || zip.start <= 4);
                // Unless the volumes make a zip, a neighbour that may be one itself is no evidence.
                let is_doubtful = *evidence == NameEvidence::Ambiguous
                    || (*evidence == NameEvidence::Plausible && content_kind(second)?.is_some());
                return Ok(
                    !is_whole && (!is_doubtful || zip::locate(joined)?.is_some_and(|zip| zip.counts_prefix))
                );
            }
            ContentKind::SevenZ => {
                let signature = sevenz::SignatureHeader::at_start(joined);
                return Ok(signature.is_ok_and(|signature| signature.header.end > first.len()));
            }
            ContentKind::Tar => return is_cut_tar(first, second, joined),
            ContentKind::OtherArchive => return self.looks_cut(),
            ContentKind::Compressed(compressor) => match (compressor.coder)() {
                // It has no end that a volume could lack.
                Coder::Lzw => return self.looks_cut(),
                coder => coder,
            },
        };
        // This spares decoding a large volume twice.
        let is_clearly_cut =
            first.len() > MAX_DECODED_FIRST && self.has_chosen_size() && *evidence != NameEvidence::Ambiguous;
        Ok(is_clearly_cut || fails_to_decode(first, coder)?)
    }

    /// Whether names and sizes alone say that the first file is cut, where its content does not tell.
    fn looks_cut(&self) -> Result<bool> {
        Ok(self.evidence == NameEvidence::Evident
            || (self.ends_with_counter && self.has_chosen_size() && content_kind(&self.second)?.is_none()))
    }

    /// Whether the first file's size looks like one that somebody chose for volumes.
    fn has_chosen_size(&self) -> bool {
        let (first, second) = (self.first.len(), self.second.len());
        let is_round = first.is_multiple_of(1000) || first.is_multiple_of(1024);
        first.abs_diff(second) < MAX_REMAINDER.min(first / 16) || (second < first && is_round)
    }
}

/// Whether a zip or 7z behind a stub reaches from one volume of `joined` into another.
fn has_archive_across(joined: &Source) -> Result<bool> {
    let Some(extent) = EmbeddedArchive::search(joined)?.map(|found| found.location.range()) else {
        return Ok(false);
    };
    let mut cuts = (1..).map_while(|volume| joined.volume_start(volume));
    Ok(cuts.any(|cut| extent.start < cut && cut < extent.end))
}

/// Whether `first` lacks the end of its tar, or the rest of its last record, which `second` then holds.
fn is_cut_tar(first: &Source, second: &Source, joined: &Source) -> Result<bool> {
    let is_padding = second.len() < tar::RECORD_SIZE
        && !first.len().is_multiple_of(tar::RECORD_SIZE)
        && joined.len().is_multiple_of(tar::RECORD_SIZE)
        && second.bytes(0, second.len())?.iter().all(|byte| *byte == 0);
    Ok(is_padding || end_of_members(first, first.len())?.saturating_add(TAR_BLOCK_SIZE) > first.len())
}

/// Skips from header to header, to the first position that has no whole one before `limit`.
fn end_of_members(tar: &Source, limit: u64) -> Result<u64> {
    let (mut position, mut pax_size) = (0_u64, None);
    while position.saturating_add(TAR_BLOCK_SIZE) <= limit {
        let header = tar.bytes(position, TAR_BLOCK_SIZE)?;
        if !tar::starts_with_header(&header) {
            break;
        }
        position += TAR_BLOCK_SIZE;
        // The size field, in base 256 or in octal.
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
            position += TAR_BLOCK_SIZE;
        }
        position = position.saturating_add(size.div_ceil(TAR_BLOCK_SIZE).saturating_mul(TAR_BLOCK_SIZE));
    }
    Ok(position)
}

/// Whether decoding all of `source` runs into damage, as it does if the stream is cut short.
fn fails_to_decode(source: &Source, coder: Coder) -> Result<bool> {
    let (graph, packed) = (Graph::single(coder), 0..source.len());
    let block =
        Block { graph, source: source.clone(), packed: vec![packed], sizes: Vec::new(), digest: None };
    let decoder = block.decoder(&DecodeContext::default());
    match decoder.and_then(|mut decoder| io::copy(&mut decoder, &mut io::sink()).map_err(Error::from)) {
        Ok(_) => Ok(false),
        Err(error) if error.is_damage() => Ok(true),
        Err(error) => Err(error),
    }
}
