//! Zip, after PKWARE's APPNOTE 6.3, with Info-ZIP's extra fields and WinZip's AES.
//!
//! The central directory is the truth about what the archive holds; a local header is read only
//! to find its member's data. Each member is one entry and one block, with the same number.
//! Only an archive that has lost its central directory is read from its local headers.
//!
//! Section numbers in this module are APPNOTE's. A "stub" is whatever precedes the archive in its file,
//! such as a self-extractor. A "position" counts from the start of the source, and an "offset" is what a
//! record stores, which may leave the stub out.

mod alignment;
mod appended;
mod attributes;
mod central_directory;
mod coding;
mod encode;
mod eocd;
mod extra;
mod header;
mod inherited_method;
mod members;
mod metadata;
mod names;
mod open;
mod overlap;
mod padding;
mod password;
mod plan;
mod salvage;
mod scan;
mod signatures;
#[cfg(test)]
mod tests;
mod times;
mod wraparound;
mod write;

use std::ops::Range;
use std::sync::Arc;

use jiff::tz::TimeZone;

pub use appended::{before_append, central_directory_start};
pub use eocd::{empty, volumes_before};
pub use open::open;
pub use scan::first_local_header;

use super::charset::Charset;
use super::descriptor::Location;
use super::{Data, Entry, Fidelity, Item, Job, Kind, Metadata, Plan, Reader, Writer};
use crate::base::error::Result;
use crate::cache::Blocks;
use crate::method::{InheritedMethod, Options, ZipCipher};
use crate::source::Source;
use central_directory::CentralDirectory;
use coding::Cipher;
use eocd::EndOfCentralDirectory;
use header::CentralDirectoryHeader;
use members::MemberTable;
use names::NameCodec;

/// An open zip.
struct Zip {
    members: Arc<MemberTable>,
    eocd: EndOfCentralDirectory,
    /// The central directory, if it had to be made from the local headers.
    rebuilt: Option<Vec<u8>>,
    names: NameCodec,
    /// The time zone in which MS-DOS times are read and written.
    zone: TimeZone,
    /// The cipher of the last encrypted member, which new members inherit.
    cipher: Option<Cipher>,
}

/// Whether there is an end record that leads to a central directory.
pub fn is_zip(source: &Source) -> Result<bool> {
    Ok(EndOfCentralDirectory::find(source)?.is_some())
}

/// Whether `head` starts like a zip. A zip starts with a local header, behind a marker if it was meant to
/// be split (APPNOTE 8.5.3, 8.5.4).
pub fn probe(head: &[u8]) -> bool {
    [&b"PK\x03\x04"[..], b"PK\x07\x08PK", b"PK00PK"].iter().any(|magic| head.starts_with(magic))
}

/// Which of an item's metadata a zip keeps. Extra fields hold the owners and exact times, but EPUB and
/// OpenDocument allow `mimetype` none.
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

/// Finds the zip that ends `source`, which takes a pass over its central directory unless it starts the file.
pub fn locate(source: &Source) -> Result<Option<Location>> {
    let Some(eocd) = EndOfCentralDirectory::find(source)? else { return Ok(None) };
    let mut start = eocd.central_directory.start;
    let mut central_directory = CentralDirectory::new(source, &eocd.central_directory);
    while start > 0 {
        match central_directory.next_header() {
            Ok(Some(header)) => start = start.min(eocd.position_of(&header.sizes_and_offset(), source)),
            Err(error) if !error.is_damage() => return Err(error),
            // Damage is for `open` to report.
            _ => break,
        }
    }
    Ok(Some(Location { start, counts_prefix: eocd.shift == 0, end: eocd.comment.end }))
}

impl Zip {
    fn central_directory(&self) -> CentralDirectory<'_> {
        CentralDirectory::of(&self.members.source, &self.eocd, self.rebuilt.as_deref())
    }

    /// The entry that `header` describes, whose data is at `addresses`.
    fn entry(&self, header: &CentralDirectoryHeader, addresses: Range<u64>) -> Entry {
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
        let mut central_directory = self.central_directory();
        for (index, member) in self.members.list.iter().enumerate() {
            let header = central_directory.header_at(member.header_offset.into())?;
            visit(self.entry(&header, self.members.range(index)))?;
        }
        Ok(())
    }

    fn dominant_method(&self) -> Option<InheritedMethod> {
        inherited_method::dominant_method(&self.members)
    }

    fn is_encrypted(&self) -> bool {
        self.cipher.is_some()
    }

    fn zip_ciphers(&self) -> Vec<ZipCipher> {
        let is_used = |option: &ZipCipher| {
            self.members.list.iter().any(|member| member.coding.cipher == Some(Cipher::from(*option)))
        };
        let all = [ZipCipher::ZipCrypto, ZipCipher::Aes128, ZipCipher::Aes192, ZipCipher::Aes256];
        all.into_iter().filter(is_used).collect()
    }

    fn charset(&self) -> Option<String> {
        self.names.0.as_ref().map(Charset::name)
    }

    fn append_offset(&self) -> Option<u64> {
        Some(self.eocd.central_directory.start)
    }

    fn is_damaged(&self) -> bool {
        self.rebuilt.is_some()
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
