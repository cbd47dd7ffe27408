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

use std::ops::Range;

use super::{Archive, Opening, Type, sevenz, split_suffix, stream, tar, zip};
use crate::base::error::{Error, Result};
use crate::base::source::Source;
use crate::base::text::Escaped;
use crate::method::Container;
use magic::{Claim, Class, Probe};
use stub::Stub;

const KNOWN: &str = "not an archive that packfs knows: 7z, zip, tar, xz, gzip, bzip2 or zstd";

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
        return Err(Error::unsupported("the file is empty; to start an archive in it, add -o create"));
    }
    let probe = Probe::read(&source)?;
    let (archive, doubt) = match container_at_start(probe.head()) {
        Some(Container::SevenZ) => {
            let signature = sevenz::Signature::at_start(&source)?;
            let doubt = second_format(&source, &probe, signature.header.end)?;
            (sevenz::open(source, signature, opening)?, doubt)
        }
        Some(Container::Tar) => {
            let archive = stream::open(source.clone(), Container::Tar, opening)?;
            let end = archive.format.append_offset().unwrap_or(source.len());
            (archive, second_format(&source, &probe, end)?)
        }
        Some(Container::Zip) => match zip::locate(&source)? {
            Some(location) => open_found(source, Found::Zip(location), &probe, opening)?,
            // It has lost its directory, which leaves its local headers.
            None => (zip::open(source, opening)?, None),
        },
        // Compressed data spells no signature by chance, so one that is there tells what the file is.
        Some(container) => match probe.claim_outside(&(0..0)) {
            Some(claim) if claim.class == Class::Container => return Err(refusal(claim)),
            _ => (stream::open(source.clone(), container, opening)?, anchored_zip(&source)?),
        },
        None if is_blank(&source, &probe) => (open_empty_tar(source, opening)?, None),
        None => match Found::search(&source)? {
            Some(found) => open_found(source, found, &probe, opening)?,
            None => (open_last_resort(source, &probe, opening)?, None),
        },
    };
    Ok(match doubt {
        Some(reason) if archive.format.read_only_reason().is_none() => archive.read_only(reason),
        _ => archive,
    })
}

/// The format that the first kilobyte of a file begins like. Zeros begin like none.
pub(super) fn container_at_start(head: &[u8]) -> Option<Container> {
    // A tar comes first, as the name that it starts with can look like any magic.
    if tar::starts_with_header(head) {
        Some(Container::Tar)
    } else if head.starts_with(sevenz::MAGIC) {
        Some(Container::SevenZ)
    } else if [&b"PK\x03\x04"[..], b"PK\x07\x08PK", b"PK00PK"].iter().any(|magic| head.starts_with(magic)) {
        Some(Container::Zip)
    } else {
        stream::container_of(head).filter(|container| *container != Container::Tar)
    }
}

/// A 7z or a zip, either of which may lie anywhere in a file.
pub(super) enum Found {
    SevenZ(sevenz::Signature),
    Zip(zip::Location),
}

impl Found {
    /// Finds the outermost archive, or of two that lie side by side, the later.
    pub(super) fn search(source: &Source) -> Result<Option<Self>> {
        Ok(match (sevenz::Signature::search(source)?, zip::locate(source)?) {
            (Some(signature), Some(zip))
                if signature.header.end <= zip.end || (zip.start..zip.end).contains(&signature.start) =>
            {
                Some(Self::Zip(zip))
            }
            (Some(signature), _) => Some(Self::SevenZ(signature)),
            (None, zip) => zip.map(Self::Zip),
        })
    }

    /// Its positions in the file. Those of a 7z that is cut short reach past the end.
    pub(super) fn extent(&self) -> Range<u64> {
        match self {
            Self::SevenZ(signature) => signature.start..signature.header.end,
            Self::Zip(location) => location.start..location.end,
        }
    }

    /// Whether it was written for this very place in the file, as its own offsets show.
    fn is_in_place(&self) -> bool {
        matches!(self, Self::Zip(location) if location.counts_prefix)
    }
}

/// Opens `found`, and gives the reason not to write to it if there is one.
fn open_found(
    source: Source,
    found: Found,
    probe: &Probe,
    opening: &Opening,
) -> Result<(Archive, Option<String>)> {
    let extent = found.extent();
    let stub = Stub::of(&source, probe.head(), extent.start)?;
    let claim = match probe.claim_outside(&extent) {
        None if stub.is_some() || !found.is_in_place() => {
            magic::search(&source, stub.as_ref().map_or(0, Stub::end)..extent.start)?
        }
        claim => claim,
    };
    let doubt = match (claim, stub) {
        (Some(claim), _) if claim.class == Class::Container && !found.is_in_place() => {
            return Err(refusal(claim));
        }
        (Some(claim), _) => Some(format!("it is also {claim}")),
        (None, Some(stub)) => stub.doubt(&source, &extent, opening.known_type.is_some())?,
        (None, None) if found.is_in_place() => None,
        (None, None) => Some("the data before the archive is no stub that packfs knows".into()),
    };
    let archive = match found {
        Found::SevenZ(signature) => sevenz::open(source, signature, opening)?,
        Found::Zip(_) => zip::open(source, opening)?,
    };
    Ok((archive, doubt))
}

/// Why a tar or 7z that ends at `end` must not be saved, if the rest of the file makes it something else too.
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
        Some(kind) => kind.container != Container::Tar,
        None => {
            OTHER_SUFFIXES.iter().any(|other| suffix.eq_ignore_ascii_case(format!(".{other}").as_bytes()))
        }
    };
    // A save knows that it has written a tar, whatever the name, and so may the user.
    if is_other && opening.known_type.is_none() && !opening.expects_tar {
        let suffix = Escaped(suffix);
        return Err(Error::unsupported(format!("it holds only zeros, so it is no {suffix} file")));
    }
    stream::open(source, Container::Tar, opening)
}

fn refusal(claim: Claim) -> Error {
    Error::unsupported(format!("it is {claim}, {KNOWN}"))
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
        return zip::open(source, opening);
    }
    Err(match (claim, stub) {
        (Some(claim), _) => refusal(claim),
        (None, Some(stub)) => Error::unsupported(format!("it is {}, {KNOWN}", stub.name())),
        // Brotli has no magic.
        _ if opening.file_name.ends_with(b".br") => {
            Error::unsupported(format!("by its name it is a Brotli file, {KNOWN}"))
        }
        _ if is_zeros(head) && source.len() == head.len() as u64 => {
            Error::unsupported(format!("it holds only zeros, and is {KNOWN}"))
        }
        _ if tar::starts_with_end(head) => {
            Error::unsupported(format!("it begins with zeros, and is {KNOWN}"))
        }
        _ => Error::unsupported(KNOWN),
    })
}
