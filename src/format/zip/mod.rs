//! Zip, after PKWARE's APPNOTE 6.3, with Info-ZIP's extra fields and WinZip's AES.
//!
//! The central directory is the truth about what the archive holds; a local header is read only
//! to find its member's data. Each member is one entry and one block, with the same number.

mod attributes;
mod coding;
mod directory;
mod encode;
mod end;
mod extra;
mod header;
mod label;
mod members;
mod names;
mod password;
mod plan;
mod precedent;
#[cfg(test)]
mod tests;
mod times;
mod write;

use std::ops::Range;
use std::sync::Arc;

use jiff::tz::TimeZone;

pub use end::{empty, volumes_before};

use super::charset::{Charset, Detector};
use super::{Archive, Data, Entry, Format, Job, Kind, Metadata, Opening, Plan, Type};
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::base::source::Source;
use crate::base::text::rounded_size;
use crate::cache::Blocks;
use crate::method::{Container, Options, Precedent};
use coding::Cipher;
use directory::Directory;
use end::End;
use header::CentralHeader;
use members::Members;
use names::Names;

struct Zip {
    members: Arc<Members>,
    end: End,
    /// The positions of what follows the last header within the directory.
    directory_tail: Range<u64>,
    names: Names,
    zone: TimeZone,
    /// That of the last encrypted member.
    cipher: Option<Cipher>,
    read_only_reason: Option<&'static str>,
}

/// Whether there is an end record that leads to a central directory.
pub fn is_zip(source: &Source) -> Result<bool> {
    Ok(End::find(source)?.is_some())
}

/// Where a zip lies in a file that may hold other bytes before and behind it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    /// The position of the first member, or of the central directory if there is none.
    pub start: u64,
    /// Whether the archive's own offsets count all the bytes before `start`.
    pub counts_prefix: bool,
    /// The position behind the end record and its comment.
    pub end: u64,
}

/// Finds the zip that ends `source`, which takes a pass over its directory unless it starts the file.
pub fn locate(source: &Source) -> Result<Option<Location>> {
    let Some(end) = End::find(source)? else { return Ok(None) };
    let mut start = end.directory.start;
    let mut directory = Directory::new(source, &end.directory);
    while start > 0 {
        match directory.next_header() {
            Ok(Some(header)) => start = start.min(end.position_of(&header.placement(), source)),
            Err(error) if !error.is_damage() => return Err(error),
            // Damage is for `open` to report.
            _ => break,
        }
    }
    Ok(Some(Location { start, counts_prefix: end.shift == 0, end: end.comment.end }))
}

pub fn open(source: Source, opening: &Opening) -> Result<Archive> {
    let no_end = || Error::truncated("the zip has no central directory; it is cut short or damaged");
    let end = End::find(&source)?.ok_or_else(no_end)?;
    if end.directory.end - end.directory.start > limits::HEADER_SIZE {
        let limit = rounded_size(limits::HEADER_SIZE);
        return Err(Error::unsupported(format!("the central directory is over the limit of {limit}")));
    }
    let mut members =
        Members { list: Vec::new(), source: source.clone(), decoding: opening.cache.decoding().clone() };
    let mut detector = Detector::default();
    let mut directory = Directory::new(&source, &end.directory);
    while let (record, Some(header)) = (directory.next_offset(), directory.next_header()?) {
        members.push(&header, record, &end)?;
        if names::is_legacy(&header.common) {
            detector.feed(&header.common.name);
        }
    }
    if (members.count() as u64) < end.count && end.count != u64::from(u16::MAX) {
        return Err(Error::damaged("the central directory lacks some of its entries"));
    }
    let read_only_reason = if !members.delimit()? {
        Some("its central directory lists members that are not there")
    } else {
        let is_locked = members.list.iter().any(|member| member.coding.has_unknown_cipher());
        is_locked.then_some("packfs cannot encrypt new members in the way that it is encrypted")
    };
    password::verify(&members)?;
    let charset = opening.charset.as_deref().map(Charset::named).transpose()?;
    let zip = Zip {
        directory_tail: end.directory.start + directory.next_offset()..end.directory.end,
        names: Names(charset.or_else(|| detector.guess())),
        zone: TimeZone::system(),
        cipher: members.list.iter().rev().find_map(|member| member.coding.cipher),
        members: Arc::new(members),
        end,
        read_only_reason,
    };
    Ok(Archive { decoded: opening.cache.attach(zip.members.clone()), format: Arc::new(zip), source })
}

impl Zip {
    fn directory(&self) -> Directory<'_> {
        Directory::new(&self.members.source, &self.end.directory)
    }

    fn entry(&self, header: &CentralHeader, addresses: Range<u64>) -> Entry {
        let mut path = self.names.path(header);
        let kind = attributes::kind(header, &path);
        path.pop_if(|last| *last == b'/');
        let [modified, accessed, created] = times::read(&header.common, &self.zone);
        let (uid, gid) = attributes::owners(&header.common.extra).unzip();
        let mode = attributes::mode(header, &kind);
        let metadata = Metadata { mode, uid, gid, modified, accessed, created, xattrs: Vec::new() };
        let data = if kind == Kind::Folder { Data::EMPTY } else { Data::Stored(addresses) };
        Entry { path, kind, metadata, data }
    }
}

impl Format for Zip {
    fn archive_type(&self) -> Type {
        Type { container: Container::Zip, tar: false }
    }

    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        let mut directory = self.directory();
        self.members.list.iter().enumerate().try_for_each(|(index, member)| {
            visit(self.entry(&directory.header_at(member.record.into())?, self.members.range(index)))
        })
    }

    fn prevalent(&self) -> Option<Precedent> {
        precedent::prevalent(&self.members)
    }

    fn is_encrypted(&self) -> bool {
        self.cipher.is_some()
    }

    fn charset(&self) -> Option<String> {
        self.names.0.as_ref().map(Charset::name)
    }

    fn read_only_reason(&self) -> Option<String> {
        self.read_only_reason.map(String::from)
    }

    fn append_offset(&self) -> Option<u64> {
        Some(self.end.directory.start)
    }

    fn can_store_name(&self, name: &[u8], options: &Options) -> bool {
        self.names.can_store(name, options)
    }

    fn plan<'a>(&'a self, job: &'a Job<'a>) -> Result<Box<dyn Plan + 'a>> {
        Ok(Box::new(plan::ZipPlan::new(self, job)?))
    }
}
