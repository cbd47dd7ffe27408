//! Zip, after PKWARE's APPNOTE 6.3, with Info-ZIP's extra fields and WinZip's AES.
//!
//! The central directory is the truth about what the archive holds; a local header is read only
//! to find its member's data. Each member is one entry and one block, with the same number.
//! Only an archive that has lost its directory is read from its local headers.

mod alignment;
mod attributes;
mod coding;
mod directory;
mod encode;
mod end;
mod extra;
mod header;
mod inherited_method;
mod label;
mod members;
mod names;
mod open;
mod overlap;
mod password;
mod plan;
mod salvage;
mod signatures;
#[cfg(test)]
mod tests;
mod times;
mod walk;
mod wrap;
mod write;

use std::ops::Range;
use std::sync::Arc;

use jiff::tz::TimeZone;

pub use end::{empty, volumes_before};
pub use open::open;
pub use walk::first_local_header;

use super::charset::Charset;
use super::descriptor::Location;
use super::{Data, Entry, Fidelity, Item, Job, Kind, Metadata, Plan, Reader, Writer};
use crate::base::error::Result;
use crate::cache::Blocks;
use crate::method::{InheritedMethod, Options};
use crate::source::Source;
use coding::Cipher;
use directory::CentralDirectory;
use end::End;
use header::CentralHeader;
use members::Members;
use names::Names;

struct Zip {
    members: Arc<Members>,
    end: End,
    /// The central directory, if it had to be made from the local headers.
    rebuilt: Option<Vec<u8>>,
    names: Names,
    zone: TimeZone,
    /// That of the last encrypted member.
    cipher: Option<Cipher>,
}

/// Whether there is an end record that leads to a central directory.
pub fn is_zip(source: &Source) -> Result<bool> {
    Ok(End::find(source)?.is_some())
}

/// A zip starts with a local header, behind a marker if it was meant to be split (APPNOTE 8.5.3, 8.5.4).
pub fn probe(head: &[u8]) -> bool {
    [&b"PK\x03\x04"[..], b"PK\x07\x08PK", b"PK00PK"].iter().any(|magic| head.starts_with(magic))
}

/// Extra fields hold the owners and exact times, but EPUB and OpenDocument allow `mimetype` none.
pub fn fidelity(item: &Item) -> Option<Fidelity> {
    let has_extra_fields = item.path != b"mimetype";
    Some(Fidelity {
        owners: has_extra_fields,
        xattrs: false,
        time_step: Fidelity::WHOLE_SECONDS,
        time_range: if has_extra_fields { Fidelity::FILETIME_RANGE } else { 0..0 },
        may_lack_times: false,
    })
}

/// Finds the zip that ends `source`, which takes a pass over its directory unless it starts the file.
pub fn locate(source: &Source) -> Result<Option<Location>> {
    let Some(end) = End::find(source)? else { return Ok(None) };
    let mut start = end.directory.start;
    let mut directory = CentralDirectory::new(source, &end.directory);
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

impl Zip {
    fn directory(&self) -> CentralDirectory<'_> {
        CentralDirectory::of(&self.members.source, &self.end, self.rebuilt.as_deref())
    }

    fn entry(&self, header: &CentralHeader, addresses: Range<u64>) -> Entry {
        let mut path = self.names.path(header);
        let kind = attributes::kind(header, &path);
        path.pop_if(|last| *last == b'/');
        let [modified, accessed, created] = times::read(&header.common, &self.zone);
        let (uid, gid) = attributes::owners(&header.common.extra).unzip();
        let mode = attributes::mode(header, &kind);
        let metadata = Metadata { mode, uid, gid, modified, accessed, created, xattrs: Vec::new() };
        let data = if kind == Kind::Directory { Data::EMPTY } else { Data::Stored(addresses) };
        Entry { path, kind, metadata, data }
    }
}

impl Reader for Zip {
    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        let mut directory = self.directory();
        self.members.list.iter().enumerate().try_for_each(|(index, member)| {
            visit(self.entry(&directory.header_at(member.record.into())?, self.members.range(index)))
        })
    }

    fn dominant_method(&self) -> Option<InheritedMethod> {
        inherited_method::dominant_method(&self.members)
    }

    fn is_encrypted(&self) -> bool {
        self.cipher.is_some()
    }

    fn charset(&self) -> Option<String> {
        self.names.0.as_ref().map(Charset::name)
    }

    fn append_offset(&self) -> Option<u64> {
        Some(self.end.directory.start)
    }
}

impl Writer for Zip {
    fn can_store_name(&self, name: &[u8], options: &Options) -> bool {
        self.names.can_store(name, options)
    }

    fn plan<'a>(&'a self, job: &'a Job<'a>) -> Result<Box<dyn Plan + 'a>> {
        Ok(Box::new(plan::ZipPlan::new(self, job)?))
    }
}
