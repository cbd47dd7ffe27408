//! Reads the central directory into [`MemberTable`], and makes up for what is wrong with it.

use std::sync::Arc;

use jiff::tz::TimeZone;

use super::central_directory::CentralDirectory;
use super::eocd::EndOfCentralDirectory;
use super::members::MemberTable;
use super::names::{self, NameCodec};
use super::salvage::salvage;
use super::{Zip, overlap, password, wraparound};
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::format::charset::{Charset, Detector};
use crate::format::{OpenOptions, Opened, Reader, index};
use crate::source::Source;

/// What one pass over a central directory finds.
struct CentralDirectoryListing {
    members: MemberTable,
    eocd: EndOfCentralDirectory,
    /// The central directory, if it had to be made from the local headers.
    rebuilt: Option<Vec<u8>>,
    /// Has been fed the legacy names.
    detector: Detector,
    /// Whether any offset was stored modulo 4 GiB.
    has_wrapped_offsets: bool,
}

/// Opens a zip, and verifies the password if it needs one. A zip that needed repairs opens read-only.
pub fn open(source: &Source, open_options: &OpenOptions) -> Result<Opened> {
    let (listing, damage) = list_or_salvage(source, open_options)?;
    let CentralDirectoryListing { mut members, eocd, rebuilt, detector, has_wrapped_offsets } = listing;
    let mut central_directory = CentralDirectory::of(source, &eocd, rebuilt.as_deref());
    let overlap_defect = overlap::assign_spans(&mut members, &mut central_directory)?;
    let mut has_wrapped = has_wrapped_offsets;
    has_wrapped |= wraparound::restore_packed_sizes(&mut members)?;

    let charset = match &open_options.charset {
        Some(name) => Some(Charset::named(name)?),
        None => detector.guess(),
    };
    password::verify(&members, charset.as_ref())?;
    if !eocd.is_zip64() {
        has_wrapped |=
            wraparound::restore_sizes(&mut members, &mut central_directory, &open_options.progress)?;
    }
    let has_unknown_cipher = members.list.iter().any(|member| member.coding.has_unknown_cipher());
    let flaw = if overlap_defect.is_some() {
        overlap_defect
    } else if has_wrapped {
        Some("it goes past 4 GiB without Zip64, so its sizes and offsets are wrong")
    } else if has_unknown_cipher {
        Some("packfs cannot encrypt new members in the way that it is encrypted")
    } else {
        None
    };
    let zip = Zip {
        names: NameCodec(charset),
        zone: TimeZone::system(),
        cipher: members.list.iter().rev().find_map(|member| member.coding.cipher),
        members: Arc::new(members),
        eocd,
        rebuilt,
    };
    let decoded = open_options.cache.attach(zip.members.clone());
    index::attach(&decoded, source, zip.is_encrypted(), open_options);
    Ok(Opened::writable(zip, decoded, damage.or(flaw.map(String::from))))
}

/// Lists the members. If the central directory is lost, it falls back on the local headers, and then also
/// returns what is wrong.
fn list_or_salvage(
    source: &Source,
    open_options: &OpenOptions,
) -> Result<(CentralDirectoryListing, Option<String>)> {
    let listed = match EndOfCentralDirectory::find(source)? {
        Some(eocd) => list(source, eocd, None, open_options),
        None => Err(Error::truncated("the zip has no central directory; it is cut short or damaged")),
    };
    // What a save has written must be whole, and of a split archive a volume is missing.
    let may_salvage = open_options.known_type.is_none() && source.volume_start(1).is_none();
    match listed {
        Err(error) if error.is_damage() && may_salvage => {
            let salvage = salvage(source, &open_options.progress)?.ok_or(error)?;
            let listing = list(
                source,
                EndOfCentralDirectory::missing(salvage.end),
                Some(salvage.central_directory),
                open_options,
            )?;
            Ok((listing, Some(salvage.reason)))
        }
        listed => Ok((listed?, None)),
    }
}

/// Reads every central directory header. Each member's span is left reaching up to the central directory.
fn list(
    source: &Source,
    eocd: EndOfCentralDirectory,
    rebuilt: Option<Vec<u8>>,
    open_options: &OpenOptions,
) -> Result<CentralDirectoryListing> {
    limits::check_size(
        "the central directory",
        eocd.central_directory.end - eocd.central_directory.start,
        limits::MAX_HEADER_SIZE,
    )?;
    let decoding = open_options.cache.decoding().clone();
    let mut members = MemberTable { list: Vec::new(), source: source.clone(), decoding };
    let mut central_directory = CentralDirectory::of(source, &eocd, rebuilt.as_deref());
    let (mut detector, mut has_wrapped_offsets, mut start) = (Detector::default(), eocd.has_wrapped, 0);
    while let (header_offset, Some(header)) =
        (central_directory.next_offset(), central_directory.next_header()?)
    {
        let stated = eocd.position_of(&header.sizes_and_offset(), source);
        start = if eocd.may_wrap {
            wraparound::position(source, &header, stated, start, eocd.central_directory.start)?
        } else {
            stated
        };
        has_wrapped_offsets |= start != stated;
        members.push(
            &header,
            header_offset,
            start.min(eocd.central_directory.start)..eocd.central_directory.start,
        )?;
        if names::is_legacy(&header.common) {
            detector.feed(&header.common.name);
        }
    }
    if (members.list.len() as u64) < eocd.count && eocd.count != u64::from(u16::MAX) {
        return Err(Error::damaged("the central directory lacks some of its entries"));
    }
    members.list.shrink_to_fit();
    Ok(CentralDirectoryListing { members, eocd, rebuilt, detector, has_wrapped_offsets })
}
