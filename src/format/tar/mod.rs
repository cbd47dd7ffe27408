//! tar: v7, ustar, GNU and pax, in whatever stream holds it.
//!
//! The terms are those of POSIX's pax(1) and of GNU tar's manual. A member is a header and its data, in
//! blocks of 512 bytes, perhaps behind extension headers. Two blocks of zeros are the end-of-archive
//! marker, or "end marker", and the archive is padded to a whole record of several blocks.
//!
//! Opening scans the stream once ([`scan`]) into a [`catalog`], which an index can keep. A save puts the
//! items in [`order`] and lays the new tar out as a list of old and new byte ranges ([`mod@write`]); the
//! stream then copies, splices or compresses those.

mod acl;
mod catalog;
mod dialect;
mod header;
mod member;
mod order;
mod pax;
mod record;
mod rewrite;
mod scan;
mod sparse;
mod tail;
mod trailer;
mod typeflag;
mod write;
mod xattr;
mod zeros;

use super::charset::{Charset, Detector};
use super::stream::{self, Lister, Rescan, Scanner, Stream};
use super::{
    Archive, Data, Entry, Fidelity, Item, Job, Kind, Omission, OpenOptions, Opened, Plan, Reader, Writer,
};
use crate::base::error::{Error, Result};
use crate::method::{InheritedMethod, Options};
use catalog::TarCatalog;
use dialect::Features;
use header::{BLOCK_SIZE, Header};
use member::TarMember;
pub use zeros::LeadingZeros;

/// The size of a record at the default blocking factor of 20, and so also of an empty archive.
pub const RECORD_SIZE: u64 = 20 * BLOCK_SIZE;
/// The records of the other usual blocking factors, from `-b 64` up, are multiples of this.
const LARGE_RECORD_SIZE: u64 = 64 * BLOCK_SIZE;

const LATER_VOLUME: &str =
    "it is a later volume of a multi-volume tar, and lacks the start of its first file";

/// Whether `head` starts with a header whose checksum is right.
pub fn starts_with_header(head: &[u8]) -> bool {
    Header::parse(head).is_some()
}

/// Whether `head` starts with an end-of-archive marker.
pub fn starts_with_end_marker(head: &[u8]) -> bool {
    head.get(..2 * BLOCK_SIZE as usize).is_some_and(|blocks| blocks.iter().all(|byte| *byte == 0))
}

/// The bytes of an archive with no members.
pub fn empty() -> Vec<u8> {
    vec![0; RECORD_SIZE as usize]
}

/// Which of an item's metadata a tar keeps. Only a pax header holds more than whole seconds.
pub fn fidelity(_: &Item) -> Option<Fidelity> {
    let (time_step, time_range) = (Fidelity::WHOLE_SECONDS, i64::MIN..i64::MAX);
    Some(Fidelity { owners: true, xattrs: true, time_step, time_range, may_lack_times: false })
}

/// Makes the catalogs of tars.
pub struct TarLister;

impl Lister for TarLister {
    fn scan(&self, scanner: &mut Scanner<'_>) -> Result<(Box<dyn stream::Catalog>, Option<Error>)> {
        let (catalog, defect) = TarCatalog::scan(scanner, &TarCatalog::default())?;
        Ok((Box::new(catalog), defect))
    }

    fn parse(&self, encoded: Vec<u8>) -> Result<Box<dyn stream::Catalog>> {
        Ok(Box::new(TarCatalog::parse(encoded)?))
    }

    /// Whether a stream that starts with zeros is a tar. A tar with no members is only zeros, and it may
    /// be the first of several that are concatenated.
    fn claims(&self, head: &[u8], open_options: &OpenOptions) -> bool {
        // Even a stream that is too short for an end marker can take members.
        let is_short = head.len() as u64 <= RECORD_SIZE && head.iter().all(|byte| *byte == 0);
        let zeros =
            if is_short { Some(LeadingZeros::Only(head.len() as u64)) } else { LeadingZeros::of(head) };
        zeros.is_some_and(|zeros| zeros.is_tar(open_options, true))
    }
}

impl Rescan for TarCatalog {
    fn rescan(&self, scanner: &mut Scanner<'_>) -> Result<Box<dyn stream::Catalog>> {
        let (catalog, defect) = Self::scan(scanner, self)?;
        defect.map_or(Ok(Box::new(catalog)), Err)
    }
}

impl stream::Catalog for TarCatalog {
    fn keep_sound(&mut self, stream: &mut Stream) -> Result<()> {
        Self::keep_sound(self, stream)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        Self::encode(self, out);
    }

    fn open(self: Box<Self>, stream: Stream, open_options: &OpenOptions) -> Result<Opened> {
        // What a save has written has the tail that the old tar had, and a defect already says that more is lost.
        let is_tail_news = open_options.known_type.is_none() && stream.defect.is_none();
        let tail =
            if is_tail_news { tail::examine(&stream, &self, open_options.ignore_zeros)? } else { None };
        // A save keeps the tail, so edits that wait may still be saved.
        let tail_damage = tail.clone().filter(|tail| tail.is_damage && !open_options.has_waiting_edits);
        let mut tar = Tar { tail_damage, ..Tar::new(stream, *self, open_options)? };
        // Headers that are left over from the record before are no tar.
        tar.hides_concatenated &= tail.is_some() || !is_tail_news;
        let decoded = tar.stream.decoded.clone();
        let defect = tar.read_only_reason();
        let omissions = tar.omissions();
        Ok(Opened::writable(tar, decoded, defect).omitting(tail).omitting(omissions))
    }
}

/// An open tar.
pub struct Tar {
    stream: Stream,
    catalog: TarCatalog,
    /// The code page of its legacy names, if it has any.
    charset: Option<Charset>,
    /// Whether more tars follow the first, and are not shown.
    hides_concatenated: bool,
    /// The zeroed header that has cut its listing short.
    tail_damage: Option<Omission>,
    /// Why the file may be more than this tar, so that a save could harm it.
    save_hazard: Option<&'static str>,
    /// Whether its name would keep a file of only zeros from opening as a tar again.
    needs_member: bool,
}

impl Tar {
    fn new(stream: Stream, mut catalog: TarCatalog, open_options: &OpenOptions) -> Result<Self> {
        let save_hazard = save_hazard(&stream, &catalog, open_options);
        let needs_member =
            !zeros::is_named_as_empty_tar(&open_options.file_name, RECORD_SIZE, stream.compressor.is_some());
        let hides_concatenated = catalog.concatenated.is_some() && !open_options.ignore_zeros;
        if hides_concatenated {
            catalog.forget_concatenated()?;
        }
        let fault = catalog.concatenated.as_ref().and_then(|concatenated| concatenated.fault.as_ref());
        if let Some(limit) = fault.filter(|fault| !fault.is_damage()) {
            return Err(limit.clone());
        }
        let charset = match &open_options.charset {
            Some(name) => Some(Charset::named(name)?),
            None if catalog.has_legacy_names => detect_charset(&catalog),
            None => None,
        };
        Ok(Self {
            stream,
            catalog,
            charset,
            hides_concatenated,
            tail_damage: None,
            save_hazard,
            needs_member,
        })
    }

    /// Why the tar must not be saved, if it must not.
    fn read_only_reason(&self) -> Option<String> {
        if self.catalog.dialect.has(Features::CONTINUED) {
            return Some(LATER_VOLUME.into());
        }
        let tail_damage = self.tail_damage.as_ref().map(Omission::to_string);
        let concatenated = self.catalog.concatenated.as_ref().map(|_| {
            let reason = "ignore_zeros shows several joined tars as one";
            match self.fault_of_concatenated() {
                Some(fault) => format!("{reason}, and {fault}"),
                None => reason.into(),
            }
        });
        self.stream.read_only_reason().or(tail_damage).or(concatenated).or(self.save_hazard.map(String::from))
    }

    /// The damage in the joined tars that are shown.
    fn fault_of_concatenated(&self) -> Option<Omission> {
        let fault = self.catalog.concatenated.as_ref()?.fault.as_ref()?;
        Some(Omission::damage(format!("part of the joined tars cannot be read: {fault}")))
    }

    /// What it does not show, apart from its tail.
    fn omissions(&self) -> Vec<Omission> {
        let is_later_volume = self.catalog.dialect.has(Features::CONTINUED);
        let defect = self.stream.defect.as_ref().and(self.stream.read_only_reason());
        let omissions = [
            is_later_volume.then(|| Omission::hidden(LATER_VOLUME)),
            defect.map(Omission::damage),
            self.fault_of_concatenated(),
            self.save_hazard.map(Omission::hidden),
        ];
        omissions.into_iter().flatten().collect()
    }

    /// The member's entry, with its path and link target decoded from the code page.
    fn decoded_entry(&self, mut member: TarMember) -> Entry {
        if self.charset.is_none() || member.is_binary {
            return member.entry;
        }
        let Entry { path, kind, data, .. } = &mut member.entry;
        if let (Kind::HardLink(target), _) | (_, Data::Inline(target)) = (kind, data) {
            self.decode_name(target);
        }
        self.decode_name(path);
        member.entry
    }

    /// Decodes `name` from the code page, unless it is UTF-8 already.
    fn decode_name(&self, name: &mut Vec<u8>) {
        if let Some(charset) = &self.charset
            && (str::from_utf8(name).is_err() || self.only_looks_like_utf8(name))
        {
            *name = charset.decode(name);
        }
    }

    /// Whether `name` is valid UTF-8, but is taken for a legacy one.
    ///
    /// Never in a tar that can be saved, since a save stores a UTF-8 name as it is, and must read it back the same.
    fn only_looks_like_utf8(&self, name: &[u8]) -> bool {
        self.stream.compressor.is_some_and(|compressor| compressor.methods.is_none())
            && str::from_utf8(name).is_ok()
            && self.charset.as_ref().is_some_and(|charset| charset.explains(name))
    }
}

/// Guesses the code page of the catalog's legacy names.
fn detect_charset(catalog: &TarCatalog) -> Option<Charset> {
    let mut detector = Detector::default();
    for member in catalog.members().flatten().filter(TarMember::has_legacy_name) {
        detector.feed(&member.entry.path);
    }
    detector.guess()
}

/// Why a sound tar may be only a part of something, which a save would break.
fn save_hazard(stream: &Stream, catalog: &TarCatalog, open_options: &OpenOptions) -> Option<&'static str> {
    let fills_records =
        stream.size.is_multiple_of(RECORD_SIZE) || stream.size.is_multiple_of(LARGE_RECORD_SIZE);
    let may_be_volume = stream.compressor.is_none() && catalog.end == stream.size && fills_records;
    let is_wanted_writable = open_options.has_waiting_edits;
    if may_be_volume && !is_wanted_writable {
        // An end marker would hide the later volumes.
        Some("it has no end marker and stops with a whole record, so it may be one volume of several")
    } else if catalog.end == 0
        && catalog.trailer.is_some()
        && !(is_wanted_writable && catalog.concatenated.is_some())
    {
        Some("it begins with a tar's end marker, and more follows")
    } else {
        None
    }
}

impl Reader for Tar {
    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        for member in self.catalog.members() {
            visit(self.decoded_entry(member?))?;
        }
        Ok(())
    }

    fn dominant_method(&self) -> Option<InheritedMethod> {
        self.stream.dominant_method()
    }

    fn charset(&self) -> Option<String> {
        self.charset.as_ref().map(Charset::name)
    }

    fn append_offset(&self) -> Option<u64> {
        self.end()
    }

    fn end(&self) -> Option<u64> {
        self.stream.compressor.is_none().then_some(self.catalog.end)
    }

    fn hides_joined_archives(&self) -> bool {
        self.hides_concatenated
    }

    fn is_damaged(&self) -> bool {
        self.stream.defect.is_some() || self.tail_damage.is_some()
    }
}

impl Writer for Tar {
    /// A name that is not UTF-8 is marked as binary, so that it is not taken for a legacy one.
    fn can_store_name(&self, _: &[u8], _: &Options) -> bool {
        true
    }

    fn plan<'a>(&'a self, job: &'a Job<'a>) -> Result<Box<dyn Plan + 'a>> {
        let repacked = job.repack_as.map(Archive::writer).transpose()?.and_then(Writer::stream);
        // What a global header gives its members would have to be given anew.
        let can_carry = !job.is_export && !self.catalog.dialect.has(Features::DEFAULTS);
        let catalog = can_carry.then_some(&self.catalog as &dyn Rescan);
        repacked.unwrap_or(&self.stream).plan_with_catalog(job, write::lay_out(self, job)?, catalog)
    }

    fn stream(&self) -> Option<&Stream> {
        Some(&self.stream)
    }
}
