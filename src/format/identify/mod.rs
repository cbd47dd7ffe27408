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

mod magic;
mod program;
mod stub;

use super::descriptor::{Format, Location, Locator};
use super::naming::known_formats;
use super::stream::Compressor;
use super::table::{self, FORMATS, TAR, ZIP};
use super::{Archive, Opening, Type, compressed, split_suffix, tar, zip};
use crate::base::error::{Error, Result};
use crate::base::source::Source;
use crate::base::text::Escaped;
use magic::{Claim, Class, Probe};
use stub::Stub;

/// Two blocks of zeros end a tar, and are the shortest empty one.
const MIN_EMPTY_TAR: u64 = 1024;

/// Suffixes, besides those of [`Type`], under which a file of zeros was not meant to be a tar.
const OTHER_SUFFIXES: &[&str] = &[
    "apk", "cab", "cbr", "cbz", "cpio", "deb", "dmg", "docx", "epub", "exe", "img", "iso", "odp", "ods",
    "odt", "pdf", "pptx", "rar", "raw", "rpm", "war", "whl", "xlsx",
];

/// Tells the format by content, and opens the archive.
pub fn open(source: Source, opening: &Opening) -> Result<Archive> {
    if source.len() == 0 {
        return Err(Error::unsupported("the file is empty"));
    }
    let probe = Probe::read(&source)?;
    let (archive, doubt) = match Start::of(probe.head()) {
        Some(Start::Archive(format)) => open_at_start(source, format, &probe, opening)?,
        // Compressed data spells no signature by chance, so one that is there tells what the file is.
        Some(Start::Compressed(compressor)) => match probe.claim_outside(&(0..0)) {
            Some(claim) if claim.class == Class::Container => return Err(refusal(claim)),
            _ => (compressed::open(source.clone(), compressor, opening)?, anchored_zip(&source)?),
        },
        None if is_blank(&source, &probe) => (open_empty_tar(source, opening)?, None),
        None => match Found::search(&source)? {
            Some(found) => open_found(source, found, &probe, opening)?,
            None => (open_last_resort(source, &probe, opening)?, None),
        },
    };
    Ok(match doubt {
        Some(reason) if archive.read_only_reason().is_none() => archive.read_only(reason),
        _ => archive,
    })
}

fn open_as(format: &'static Format, source: Source, opening: &Opening) -> Result<Archive> {
    let opened = format.open(&source, opening)?;
    Ok(Archive::new(Type::plain(format), source, opened))
}

/// What a file begins like.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Start {
    Archive(&'static Format),
    Compressed(&'static Compressor),
}

impl Start {
    /// Goes by the first kilobyte. Zeros begin like nothing.
    pub(super) fn of(head: &[u8]) -> Option<Self> {
        table::probe(head).map(Self::Archive).or_else(|| Compressor::probe(head).map(Self::Compressed))
    }
}

/// An archive that a search has found somewhere in a file.
pub(super) struct Found {
    format: &'static Format,
    pub location: Location,
}

impl Found {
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
    probe: &Probe,
    opening: &Opening,
) -> Result<(Archive, Option<String>)> {
    if let Some(Locator::EndRecord(search)) = format.locator()
        && let Some(location) = search(&source)?
    {
        return open_found(source, Found { format, location }, probe, opening);
    }
    let archive = open_as(format, source, opening)?;
    let doubt = second_format(&archive.source, probe, archive.reader.end().unwrap_or(archive.source.len()))?;
    Ok((archive, doubt))
}

/// Opens `found`, and gives the reason not to write to it if there is one.
fn open_found(
    source: Source,
    found: Found,
    probe: &Probe,
    opening: &Opening,
) -> Result<(Archive, Option<String>)> {
    let (extent, is_in_place) = (found.location.range(), found.location.counts_prefix);
    let stub = Stub::of(&source, probe.head(), extent.start)?;
    let claim = match probe.claim_outside(&extent) {
        None if stub.is_some() || !is_in_place => {
            magic::search(&source, stub.as_ref().map_or(0, Stub::end)..extent.start)?
        }
        claim => claim,
    };
    let doubt = match (claim, stub) {
        (Some(claim), _) if claim.class == Class::Container && !is_in_place => {
            return Err(refusal(claim));
        }
        (Some(claim), _) => Some(format!("it is also {claim}")),
        (None, Some(stub)) => stub.doubt(&source, &extent, opening.known_type.is_some())?,
        (None, None) if is_in_place => None,
        (None, None) => Some("the data before the archive is no stub that packfs knows".into()),
    };
    Ok((open_as(found.format, source, opening)?, doubt))
}

/// Why an archive that ends at `end` must not be saved, if the rest of the file makes it something else too.
fn second_format(source: &Source, probe: &Probe, end: u64) -> Result<Option<String>> {
    match probe.claim_outside(&(0..end)) {
        Some(claim) => Ok(Some(format!("it is also {claim}"))),
        None => anchored_zip(source),
    }
}

/// Why an archive must not be saved, if a zip follows it whose offsets count from the start of the file.
fn anchored_zip(source: &Source) -> Result<Option<String>> {
    // Searching the end of every file for a record with a comment would cost too much.
    let last_record = source.bytes_up_to(source.len().saturating_sub(zip::empty().len() as u64), 4)?;
    let is_anchored =
        last_record == b"PK\x05\x06" && zip::locate(source)?.is_some_and(|zip| zip.counts_prefix);
    Ok(is_anchored.then(|| "it is also a zip".into()))
}

/// Whether the file is all zeros, and as long as an empty tar can be.
fn is_blank(source: &Source, probe: &Probe) -> bool {
    (MIN_EMPTY_TAR..=tar::RECORD).contains(&source.len())
        && source.len().is_multiple_of(512)
        && is_zeros(probe.head())
}

fn is_zeros(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| *byte == 0)
}

/// Opens a blank file as a tar, unless its name says that it should have been something else.
fn open_empty_tar(source: Source, opening: &Opening) -> Result<Archive> {
    let suffix = split_suffix(&opening.file_name).1;
    let is_other = match Type::of_file_name(&opening.file_name) {
        Some(kind) => kind != Type::plain(&TAR),
        None => {
            OTHER_SUFFIXES.iter().any(|other| suffix.eq_ignore_ascii_case(format!(".{other}").as_bytes()))
        }
    };
    // A save knows that it has written a tar, whatever the name, and so may the user.
    if is_other && opening.known_type.is_none() && !opening.expects_tar {
        let suffix = Escaped(suffix);
        return Err(Error::unsupported(format!("it holds only zeros, so it is no {suffix} file")));
    }
    open_as(&TAR, source, opening)
}

fn refusal(claim: Claim) -> Error {
    not_an_archive(&format!("it is {claim}, "))
}

/// The error for a file in no known format. `preamble` says what it is instead.
fn not_an_archive(preamble: &str) -> Error {
    Error::unsupported(format!("{preamble}not an archive that packfs knows: {}", known_formats()))
}

/// Opens a self-extracting zip that has lost its directory. For any other file in which no archive
/// was found, the error says as much of it as can be told.
fn open_last_resort(source: Source, probe: &Probe, opening: &Opening) -> Result<Archive> {
    let head = probe.head();
    let stub = Stub::of(&source, head, source.len())?;
    let claim = match probe.claim_outside(&(0..0)) {
        None => magic::search(&source, stub.as_ref().map_or(0, Stub::end)..source.len())?,
        claim => claim,
    };
    if let (None, Some(stub)) = (claim, &stub)
        && zip::first_local_header(&source)?.is_some_and(|start| start >= stub.end())
    {
        return open_as(&ZIP, source, opening);
    }
    Err(match (claim, stub) {
        (Some(claim), _) => refusal(claim),
        (None, Some(stub)) => not_an_archive(&format!("it is {}, ", stub.name())),
        // Brotli has no magic.
        _ if opening.file_name.ends_with(b".br") => not_an_archive("by its name it is a Brotli file, "),
        _ if is_zeros(head) && source.len() == head.len() as u64 => {
            not_an_archive("it holds only zeros, and is ")
        }
        _ if tar::starts_with_end(head) => not_an_archive("it begins with zeros, and is "),
        _ => not_an_archive(""),
    })
}
