//! Reads the central directory into [`Members`], and makes up for what is wrong with it.

use std::sync::Arc;

use jiff::tz::TimeZone;

use super::directory::CentralDirectory;
use super::end::End;
use super::members::Members;
use super::names::{self, Names};
use super::salvage::salvage;
use super::{Zip, overlap, password, wrap};
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::format::charset::{Charset, Detector};
use crate::format::{OpenOptions, Opened};
use crate::source::Source;

/// What one pass over a central directory finds.
struct Listing {
    members: Members,
    end: End,
    /// The directory, if it had to be made from the local headers.
    rebuilt: Option<Vec<u8>>,
    detector: Detector,
    has_wrapped_offsets: bool,
}

pub fn open(source: &Source, open_options: &OpenOptions) -> Result<Opened> {
    let (listing, damage) = list_or_salvage(source, open_options)?;
    let Listing { mut members, end, rebuilt, detector, has_wrapped_offsets } = listing;
    let mut directory = CentralDirectory::of(source, &end, rebuilt.as_deref());
    let slip = overlap::delimit(&mut members, &mut directory)?;
    let mut has_wrapped = has_wrapped_offsets;
    has_wrapped |= wrap::restore_packed_sizes(&mut members)?;

    let charset =
        open_options.charset.as_deref().map(Charset::named).transpose()?.or_else(|| detector.guess());
    password::verify(&members, charset.as_ref())?;
    if !end.is_zip64() {
        has_wrapped |= wrap::restore_sizes(&mut members, &mut directory, &open_options.progress)?;
    }
    let is_locked = members.list.iter().any(|member| member.coding.has_unknown_cipher());
    let flaw = slip
        .or(has_wrapped.then_some("it goes past 4 GiB without Zip64, so its sizes and offsets are wrong"))
        .or(is_locked.then_some("packfs cannot encrypt new members in the way that it is encrypted"));
    let zip = Zip {
        names: Names(charset),
        zone: TimeZone::system(),
        cipher: members.list.iter().rev().find_map(|member| member.coding.cipher),
        members: Arc::new(members),
        end,
        rebuilt,
    };
    let decoded = open_options.cache.attach(zip.members.clone());
    Ok(Opened::writable(zip, decoded, damage.or(flaw.map(String::from))))
}

/// Falls back on the local headers if the directory is lost, and then also returns what is wrong.
fn list_or_salvage(source: &Source, open_options: &OpenOptions) -> Result<(Listing, Option<String>)> {
    let listed = match End::find(source)? {
        Some(end) => list(source, end, None, open_options),
        None => Err(Error::truncated("the zip has no central directory; it is cut short or damaged")),
    };
    // What a save has written must be whole, and of a split archive a volume is missing.
    let may_salvage = open_options.known_type.is_none() && source.volume_start(1).is_none();
    match listed {
        Err(error) if error.is_damage() && may_salvage => {
            let salvage = salvage(source, &open_options.progress)?.ok_or(error)?;
            let listing = list(source, End::missing(salvage.end), Some(salvage.directory), open_options)?;
            Ok((listing, Some(salvage.reason)))
        }
        listed => Ok((listed?, None)),
    }
}

fn list(source: &Source, end: End, rebuilt: Option<Vec<u8>>, open_options: &OpenOptions) -> Result<Listing> {
    limits::check_size(
        "the central directory",
        end.directory.end - end.directory.start,
        limits::HEADER_SIZE,
    )?;
    let decoding = open_options.cache.decoding().clone();
    let mut members = Members { list: Vec::new(), source: source.clone(), decoding };
    let mut directory = CentralDirectory::of(source, &end, rebuilt.as_deref());
    let (mut detector, mut has_wrapped_offsets, mut start) = (Detector::default(), end.has_wrapped, 0);
    while let (record, Some(header)) = (directory.next_offset(), directory.next_header()?) {
        let stated = end.position_of(&header.placement(), source);
        start = if end.may_wrap {
            wrap::position(source, &header, stated, start, end.directory.start)?
        } else {
            stated
        };
        has_wrapped_offsets |= start != stated;
        members.push(&header, record, start.min(end.directory.start)..end.directory.start)?;
        if names::is_legacy(&header.common) {
            detector.feed(&header.common.name);
        }
    }
    if (members.list.len() as u64) < end.count && end.count != u64::from(u16::MAX) {
        return Err(Error::damaged("the central directory lacks some of its entries"));
    }
    members.list.shrink_to_fit();
    Ok(Listing { members, end, rebuilt, detector, has_wrapped_offsets })
}
