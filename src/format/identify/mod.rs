//! Tells what a file is, and whether a save may replace it.
//!
//! An archive is looked for at the start of the file, and then behind other data. Finding one proves
//! little: any container can hold a stored zip, and a disk image can begin with anything. So two
//! more questions are asked.
//!
//! 1. Does another format claim the file ([`magic`])? Only a signature outside the archive counts,
//!    since a member may hold any bytes at any offset.
//! 2. Is what precedes the archive a stub that a save leaves working ([`stub`])?
//!
//! The archive is writable only if nothing claims it and its prefix, if any, is such a stub.
//!
//! Two compressors have no magic, and are told by the file's name or by a trial ([`guess`]).

mod disc;
mod guess;
mod length;
mod magic;
mod program;
mod script;
mod stub;

use std::ops::Range;

use super::descriptor::{Format, Location, Locator};
use super::naming::known_formats;
use super::stream::Compressor;
use super::table::{self, CPIO, FORMATS, TAR, ZIP};
use super::{
    Archive, ArchiveType, LeadingZeros, Omission, OpenOptions, compressed, cpio, split_suffix, tar, zip,
};
use crate::base::error::{Cause, Error, Result};
use crate::base::text::Escaped;
use crate::source::Source;
use magic::{FileEnds, ForeignFormat, FormatClass};
use stub::Stub;

/// The size of a zip's end record with the longest comment (APPNOTE 4.3.16).
const MAX_ZIP_END_SIZE: u64 = 22 + 0xffff;

/// Tells the format by content, and opens the archive.
pub fn open(source: Source, open_options: &OpenOptions) -> Result<Archive> {
    if source.len() == 0 {
        return Err(Error::unsupported("the file is empty"));
    }
    let ends = FileEnds::read(&source)?;
    if let Some(compressor) = guess::by_name(&source, &ends, open_options) {
        return compressed::open(source, compressor, open_options);
    }
    match open_by_signature(source.clone(), &ends, open_options) {
        Err(error) if error.is_damage() || error.cause == Cause::Unsupported => {
            let compressor = guess::by_trial(&source, &ends, open_options).ok_or(error)?;
            compressed::open(source, compressor, open_options)
        }
        opened => opened,
    }
}

/// Opens the archive whose signature is at the start of the file, or behind other data.
fn open_by_signature(source: Source, ends: &FileEnds, open_options: &OpenOptions) -> Result<Archive> {
    if let Some(format) = disc::format_of(&source, ends.head())? {
        return open_as(format, source, open_options);
    }
    let (archive, save_hazard) = match LeadingSignature::of(ends.head()) {
        Some(LeadingSignature::Archive(format)) => open_at_start(source, format, ends, open_options)?,
        Some(LeadingSignature::Compressed(compressor)) => {
            // Skippable frames may reach beyond the head.
            let compressor = Compressor::of(&source)?.unwrap_or(compressor);
            // What the compressors that are written make spells no signature by chance, so one that is there
            // tells what the file is. LZ4 leaves much as it is.
            match ends.foreign_format_outside(&(0..0)) {
                Some(claim) if claim.class == FormatClass::Container && compressor.methods.is_some() => {
                    return Err(refusal(claim));
                }
                _ => (compressed::open(source, compressor, open_options)?, None),
            }
        }
        None => open_without_signature(source, ends, open_options)?,
    };
    Ok(match save_hazard {
        Some(reason) if archive.read_only_reason().is_none() => archive.read_only(reason),
        _ => archive,
    })
}

/// Opens `source` as an uncompressed archive of `format`.
fn open_as(format: &'static Format, source: Source, open_options: &OpenOptions) -> Result<Archive> {
    if *format == CPIO {
        return cpio::open(source, 0, None, open_options);
    }
    let opened = format.open(&source, open_options)?;
    Ok(Archive::new(ArchiveType::plain(format), source, opened))
}

/// What a file begins like.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum LeadingSignature {
    Archive(&'static Format),
    Compressed(&'static Compressor),
}

impl LeadingSignature {
    /// Probes `head`, of which the first kilobyte is enough. Zeros begin like nothing.
    pub(super) fn of(head: &[u8]) -> Option<Self> {
        table::probe(head).map(Self::Archive).or_else(|| Compressor::probe(head).map(Self::Compressed))
    }
}

/// An archive that a search has found somewhere in a file.
pub(super) struct EmbeddedArchive {
    format: &'static Format,
    pub location: Location,
}

impl EmbeddedArchive {
    /// Finds the outermost archive, or of two that lie side by side, the later.
    pub(super) fn search(source: &Source) -> Result<Option<Self>> {
        let mut best: Option<Self> = None;
        for &format in FORMATS {
            let Some(locator) = format.locator() else { continue };
            let Some(location) = locator.search(source)? else { continue };
            let beats =
                |other: Location| other.end <= location.end || location.range().contains(&other.start);
            if best.as_ref().is_none_or(|other| beats(other.location)) {
                best = Some(Self { format, location });
            }
        }
        Ok(best)
    }
}

/// Opens a file that begins like `format`, and gives the reason not to write to it if there is one.
fn open_at_start(
    source: Source,
    format: &'static Format,
    ends: &FileEnds,
    open_options: &OpenOptions,
) -> Result<(Archive, Option<String>)> {
    if let Some(Locator::EndRecord(search)) = format.locator()
        && let Some(location) = search(&source)?
    {
        return open_found(source, EmbeddedArchive { format, location }, ends, open_options);
    }
    let mut archive = open_as(format, source, open_options)?;
    let save_hazard =
        polyglot_hazard(&archive.source, ends, archive.reader.end().unwrap_or(archive.source.len()))?;
    if let Some(reason) = save_hazard.as_ref().filter(|_| *format == TAR) {
        // The other format explains what follows the tar, so that is no damage. A known type has it left unjudged.
        let known = OpenOptions { known_type: Some(archive.kind), ..open_options.clone() };
        archive = open_as(format, archive.source, &known)?;
        archive.omissions.push(Omission::hidden(reason));
    }
    Ok((archive, save_hazard))
}

/// Opens a file that begins like no archive, and gives the reason not to write to it if there is one.
fn open_without_signature(
    source: Source,
    ends: &FileEnds,
    open_options: &OpenOptions,
) -> Result<(Archive, Option<String>)> {
    let zeros = unclaimed_zeros(&source, ends)?;
    // A save knows that it has written a tar, whatever the name.
    let is_tar = zeros.is_some_and(|zeros| {
        zeros.is_tar(open_options, false) || open_options.known_type == Some(ArchiveType::plain(&TAR))
    });
    let found = match zeros {
        Some(LeadingZeros::Only(_)) if !is_tar => return Err(blank_refusal(open_options)),
        Some(LeadingZeros::BeforeTar) if !is_tar => {
            return Err(Error::unsupported("it begins with zeros, and a tar follows them"));
        }
        Some(LeadingZeros::Only(_) | LeadingZeros::BeforeTar) => None,
        Some(LeadingZeros::BeforeOtherData) if open_options.expects_tar => None,
        _ => EmbeddedArchive::search(&source)?,
    };
    match found {
        Some(found) => open_found(source, found, ends, open_options),
        None if is_tar => open_at_start(source, &TAR, ends, open_options),
        None => Ok((open_last_resort(source, ends, open_options)?, None)),
    }
}

/// Opens `found`, and gives the reason not to write to it if there is one.
fn open_found(
    source: Source,
    found: EmbeddedArchive,
    ends: &FileEnds,
    open_options: &OpenOptions,
) -> Result<(Archive, Option<String>)> {
    let (extent, is_in_place) = (found.location.range(), found.location.counts_prefix);
    let stub = Stub::of(&source, ends.head(), extent.start)?;
    if *found.format != ZIP && has_cut_zip(&source, stub.as_ref(), extent.start)? {
        return Ok((open_as(&ZIP, source, open_options)?, None));
    }
    let claim = match ends.foreign_format_outside(&extent) {
        None if stub.is_some() || !is_in_place => payload(&source, stub.as_ref(), extent.start)?,
        claim => claim,
    };
    if let Some(start) = cpio_behind(&source, stub.as_ref(), claim)?
        && !is_in_place
    {
        return Ok((cpio::open(source, start, None, open_options)?, None));
    }
    let has_unknown_prefix = claim.is_none() && stub.is_none() && extent.start > 0 && !is_in_place;
    let save_hazard = match (claim, stub) {
        (Some(claim), _) if claim.class == FormatClass::Container && !is_in_place => {
            return Err(refusal(claim));
        }
        (Some(claim), _) => Some(format!("it is also {claim}")),
        (None, Some(stub)) => stub.save_hazard(&source, found.location, open_options)?,
        (None, None) if extent.start == 0 && is_in_place => None,
        (None, None) if is_in_place || open_options.has_waiting_edits => {
            stub::footer_hazard(&source, &extent, open_options)?
        }
        (None, None) => Some("the data before the archive is no stub that packfs knows".into()),
    };
    let mut archive = open_as(found.format, source, open_options)?;
    // An archive that has lost its first or last header still shows the signatures of the archives stored in it.
    // Such a file goes on behind what was found, or starts with a signature of its own.
    let may_be_member = extent.end < archive.source.len() || LeadingSignature::of(ends.head()).is_some();
    if has_unknown_prefix && may_be_member {
        archive.omissions.push(Omission::hidden(format!(
            "what lies before the {} at byte {} is not shown; it may be a damaged archive that holds this one",
            found.format.name, extent.start
        )));
    }
    Ok((archive, save_hazard))
}

/// Whether a zip that has lost its central directory starts behind a `stub` and before `end`.
///
/// What is found from `end` on is then one of its members.
fn has_cut_zip(source: &Source, stub: Option<&Stub>, end: u64) -> Result<bool> {
    let Some(stub) = stub.filter(|stub| stub.end() < end) else { return Ok(false) };
    Ok(zip::first_local_header(source)?.is_some_and(|start| (stub.end()..end).contains(&start))
        && zip::locate(source)?.is_none())
}

/// The container that starts before `end`, behind `stub` or behind unknown data.
fn payload(source: &Source, stub: Option<&Stub>, end: u64) -> Result<Option<ForeignFormat>> {
    match stub {
        Some(stub) => stub.payload(source, end),
        None => magic::search(source, 0..end),
    }
}

/// Where the cpio starts, if that is what `claim` has found behind a `stub`.
///
/// Behind unknown data it may be any header of one whose first is damaged.
fn cpio_behind(source: &Source, stub: Option<&Stub>, claim: Option<ForeignFormat>) -> Result<Option<u64>> {
    let (Some(_), Some(ForeignFormat { start, .. })) = (stub, claim) else { return Ok(None) };
    Ok(cpio::probe(&source.bytes_up_to(start, 1024)?).then_some(start))
}

/// Why an archive that ends at `end` must not be saved, if the rest of the file makes it something else too.
fn polyglot_hazard(source: &Source, ends: &FileEnds, end: u64) -> Result<Option<String>> {
    match ends.foreign_format_outside(&(0..end)) {
        Some(claim) => Ok(Some(format!("it is also {claim}"))),
        None => anchored_zip(source, &(end..source.len())),
    }
}

/// Why an archive must not be saved, if a zip follows it whose offsets count from the start of the file.
///
/// The search is made only if `trailer`, which follows the archive, is more than padding, or if the
/// file ends with a zip's end record.
pub(super) fn anchored_zip(source: &Source, trailer: &Range<u64>) -> Result<Option<String>> {
    let start = trailer.end.saturating_sub(MAX_ZIP_END_SIZE).max(trailer.start);
    let has_data = start < trailer.end && !is_zeros(&source.bytes_up_to(start, trailer.end - start)?);
    let last_record = source.bytes_up_to(source.len().saturating_sub(zip::empty().len() as u64), 4)?;
    let is_anchored = (has_data || last_record == b"PK\x05\x06")
        && zip::locate(source)?.is_some_and(|zip| zip.counts_prefix);
    Ok(is_anchored.then(|| "it is also a zip".into()))
}

/// What `source` holds, if it begins like a tar with no members and no other format claims it.
pub fn leading_zeros(source: &Source) -> Result<Option<LeadingZeros>> {
    unclaimed_zeros(source, &FileEnds::read(source)?)
}

fn unclaimed_zeros(source: &Source, ends: &FileEnds) -> Result<Option<LeadingZeros>> {
    if !tar::starts_with_end_marker(ends.head()) {
        return Ok(None);
    }
    let head = source.bytes_up_to(0, LeadingZeros::HEAD_SIZE)?;
    let zeros = LeadingZeros::of(&head);
    // The members of a tar may hold any signature.
    let is_claimed = zeros != Some(LeadingZeros::BeforeTar) && ends.foreign_format_outside(&(0..0)).is_some();
    Ok(if is_claimed { None } else { zeros })
}

fn is_zeros(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| *byte == 0)
}

/// The error for a file of zeros whose name does not make it a tar.
fn blank_refusal(open_options: &OpenOptions) -> Error {
    match split_suffix(&open_options.file_name).1 {
        b"" => Error::unsupported("it holds only zeros"),
        suffix => {
            Error::unsupported(format!("it holds only zeros, so it is taken for no {} file", Escaped(suffix)))
        }
    }
}

/// The error for a file that is of another format.
fn refusal(claim: ForeignFormat) -> Error {
    match claim.start {
        0 => not_an_archive(&format!("it is {claim}, ")),
        // The format by itself may well be one that is read.
        start => {
            Error::unsupported(format!("it is {claim}, at byte {start}, and packfs cannot open it there"))
        }
    }
}

/// The error for a file in no known format. `preamble` says what it is instead.
fn not_an_archive(preamble: &str) -> Error {
    Error::unsupported(format!("{preamble}not an archive that packfs knows: {}", known_formats()))
}

/// Opens a cpio behind a stub, or a self-extracting zip that has lost its central directory. For any other
/// file in which no archive was found, the error says as much of it as can be told.
fn open_last_resort(source: Source, ends: &FileEnds, open_options: &OpenOptions) -> Result<Archive> {
    let head = ends.head();
    let stub = Stub::of(&source, head, source.len())?;
    let claim = match ends.foreign_format_outside(&(0..0)) {
        None => payload(&source, stub.as_ref(), source.len())?,
        claim => claim,
    };
    if has_cut_zip(&source, stub.as_ref(), claim.map_or(source.len(), |claim| claim.start))? {
        return open_as(&ZIP, source, open_options);
    }
    if let Some(start) = cpio_behind(&source, stub.as_ref(), claim)? {
        return cpio::open(source, start, None, open_options);
    }
    Err(match (claim, stub) {
        (Some(claim), _) => refusal(claim),
        (None, Some(stub)) => not_an_archive(&format!("it is {}, ", stub.name())),
        _ if is_zeros(head) && source.len() == head.len() as u64 => {
            not_an_archive("it holds only zeros, and is ")
        }
        _ if tar::starts_with_end_marker(head) => not_an_archive("it begins with zeros, and is "),
        _ => not_an_archive(""),
    })
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn waiting_edits_outweigh_an_unknown_prefix_but_no_claim() {
        let temp = tempfile::tempdir().unwrap();
        let script = "echo 1 > a; zip -q a.zip a";
        assert!(Command::new("sh").args(["-ec", script]).current_dir(&temp).status().unwrap().success());
        let zip = std::fs::read(temp.path().join("a.zip")).unwrap();
        let is_writable = |prefix: &[u8], has_waiting_edits| {
            let open_options = OpenOptions { has_waiting_edits, ..OpenOptions::for_test("a.jar") };
            open(Source::of_bytes(&[prefix, &zip].concat()), &open_options).unwrap().writer().is_ok()
        };
        assert!(!is_writable(b"\x01\x02 unknown", false));
        assert!(is_writable(b"\x01\x02 unknown", true));
        assert!(!is_writable(b"%PDF-1.7\n", true));
    }
}
