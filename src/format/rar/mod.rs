//! RAR 1.5 to 7, read-only.
//!
//! A RAR has no directory: each member's header stands in front of its data. Opening reads these headers
//! and nothing else, unless a password can be checked only by decoding.
//!
//! - `rar4` and `rar5` parse the two generations of headers into the types of `header`.
//! - `volume` walks through one volume's headers, and decrypts them.
//! - `scan` goes through the volumes, and joins the parts of split members.
//! - `blocks` makes a block of each member, or of each solid run.
//! - `password` verifies the password.

mod blocks;
mod header;
mod password;
mod rar4;
mod rar5;
mod scan;
mod volume;

use std::collections::HashMap;
use std::sync::Arc;

pub use header::MainHeader;

use super::descriptor::Location;
use super::dos;
use super::omission::describe_loss;
use super::{Data, Entry, Kind, OpenOptions, Opened, Reader, signature};
use crate::base::error::Result;
use crate::source::Source;
use blocks::MemberTable;
use scan::Listing;
use volume::{MAGIC, VolumeReader};

/// An open RAR.
struct Rar {
    entries: Vec<Entry>,
    charset: Option<String>,
    is_encrypted: bool,
    hides_names: bool,
    is_damaged: bool,
    /// Past the end of the source if more should follow.
    end: u64,
}

/// Whether `head` starts with the signature of RAR 1.5 to 4, or with that of RAR 5.
pub fn probe(head: &[u8]) -> bool {
    head.starts_with(rar4::SIGNATURE) || head.starts_with(rar5::SIGNATURE)
}

/// Finds the first RAR behind a stub. If its headers are encrypted, it seems to end where they begin.
pub fn locate(source: &Source) -> Result<Option<Location>> {
    let Some(start) = search(source)? else { return Ok(None) };
    Ok(Some(Location { start, end: Listing::scan(source, start, None)?.end, counts_prefix: false }))
}

/// The main header of the RAR that starts `source`, or that lies behind a stub if it `may_have_stub`.
/// `None` if there is no RAR, or if that header is damaged.
pub fn main_header(source: &Source, may_have_stub: bool) -> Result<Option<MainHeader>> {
    let start = if may_have_stub { search(source)?.unwrap_or(0) } else { 0 };
    VolumeReader::main_header(source, start)
}

/// The offset of the first signature that a sound header follows.
fn search(source: &Source) -> Result<Option<u64>> {
    signature::search(source, 0, MAGIC, |start| {
        VolumeReader::open(source, start..source.len(), None).map(|_| start)
    })
}

/// Opens the RAR that starts `source`, or else the first one behind a stub, and verifies its password.
pub fn open(source: &Source, open_options: &OpenOptions) -> Result<Opened> {
    let has_stub = !probe(&source.bytes_up_to(0, rar5::SIGNATURE.len() as u64)?);
    let start = if has_stub { search(source)?.unwrap_or(0) } else { 0 };
    let Listing { files, end, defect, lacks_volume, hides_names } =
        Listing::scan(source, start, Some(open_options))?;
    if let (Some(defect), []) = (&defect, &files[..]) {
        return Err(defect.clone());
    }
    let (table, ranges) = MemberTable::new(source, &files, &open_options.cache.decoding().keys)?;
    if !hides_names {
        password::verify(&table, open_options)?;
    }
    let (mut entries, mut copies) = (Vec::with_capacity(files.len()), Vec::new());
    for (file, range) in files.into_iter().zip(ranges) {
        let mut entry = file.entry;
        if entry.data == Data::EMPTY {
            entry.data = Data::Stored(range);
        }
        if file.is_copy {
            copies.push(entries.len());
        }
        entries.push((entry, file.name_form));
    }
    let charset = dos::decode_names(&mut entries, open_options)?;
    let mut entries: Vec<Entry> = entries.into_iter().map(|(entry, _)| entry).collect();
    resolve_copies(&mut entries, &copies);
    let rar = Rar {
        entries,
        charset,
        is_encrypted: hides_names || table.is_encrypted(),
        hides_names,
        is_damaged: defect.is_some(),
        end: if lacks_volume { end.max(source.len() + 1) } else { end },
    };
    let decoded = open_options.cache.attach(Arc::new(table));
    Ok(Opened::read_only(rar, decoded, defect.as_ref().map(describe_loss)))
}

/// Makes a file of each of `copies`, which are listed as hard links, with the data of the file that it names.
fn resolve_copies(entries: &mut [Entry], copies: &[usize]) {
    let mut files: HashMap<Vec<u8>, Data> = HashMap::new();
    let mut seen = 0;
    for &index in copies {
        let earlier = entries[seen..index].iter().filter(|entry| entry.kind == Kind::File);
        files.extend(earlier.map(|entry| (entry.path.clone(), entry.data.clone())));
        seen = index;
        let copy = &mut entries[index];
        if let Kind::HardLink(original) = &copy.kind
            && let Some(data) = files.get(original)
        {
            copy.data = data.clone();
            copy.kind = Kind::File;
        }
    }
}

impl Reader for Rar {
    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        self.entries.iter().cloned().try_for_each(visit)
    }

    fn is_encrypted(&self) -> bool {
        self.is_encrypted
    }

    fn hides_names(&self) -> bool {
        self.hides_names
    }

    fn charset(&self) -> Option<String> {
        self.charset.clone()
    }

    fn end(&self) -> Option<u64> {
        Some(self.end)
    }

    fn is_damaged(&self) -> bool {
        self.is_damaged
    }
}
