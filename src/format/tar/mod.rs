//! tar: v7, ustar, GNU and pax, in whatever stream holds it.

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
mod trailer;
mod write;
mod xattr;
mod zeros;

use super::charset::{Charset, Detector};
use super::stream::{self, Lister, Scanner, Stream};
use super::{Data, Entry, Fidelity, Item, Job, Kind, OpenOptions, Opened, Plan, Reader, Writer};
use crate::base::error::{Error, Result};
use crate::method::{InheritedMethod, Options};
use catalog::Catalog;
use dialect::Features;
use header::{BLOCK, Header};
use member::Member;
pub use zeros::LeadingZeros;

/// tar writes twenty blocks at a time, so this is also the size of an empty archive.
pub const RECORD: u64 = 20 * BLOCK;
/// The records of the other usual blocking factors, from `-b 64` up, are multiples of this.
const LARGE_RECORD: u64 = 64 * BLOCK;

pub fn starts_with_header(head: &[u8]) -> bool {
    Header::parse(head).is_some()
}

pub fn starts_with_end(head: &[u8]) -> bool {
    head.get(..2 * BLOCK as usize).is_some_and(|blocks| blocks.iter().all(|byte| *byte == 0))
}

pub fn empty() -> Vec<u8> {
    vec![0; RECORD as usize]
}

/// Only a pax header holds more than whole seconds.
pub fn fidelity(_: &Item) -> Option<Fidelity> {
    let (time_step, time_range) = (Fidelity::WHOLE_SECONDS, i64::MIN..i64::MAX);
    Some(Fidelity { owners: true, xattrs: true, time_step, time_range, may_lack_times: false })
}

/// Makes the catalogs of tars.
pub struct TarLister;

impl Lister for TarLister {
    fn scan(&self, scanner: &mut Scanner<'_>) -> Result<(Box<dyn stream::Catalog>, Option<Error>)> {
        let (catalog, defect) = Catalog::scan(scanner)?;
        Ok((Box::new(catalog), defect))
    }

    fn parse(&self, encoded: Vec<u8>) -> Result<Box<dyn stream::Catalog>> {
        Ok(Box::new(Catalog::parse(encoded)?))
    }

    /// A tar with no members is only zeros, and it may be the first of several that are joined.
    fn claims(&self, head: &[u8], open_options: &OpenOptions) -> bool {
        // Even a stream that is too short for an end marker can take members.
        let is_short = head.len() as u64 <= RECORD && head.iter().all(|byte| *byte == 0);
        let zeros =
            if is_short { Some(LeadingZeros::Only(head.len() as u64)) } else { LeadingZeros::of(head) };
        zeros.is_some_and(|zeros| zeros.is_tar(open_options, true))
    }
}

impl stream::Catalog for Catalog {
    fn keep_sound(&mut self, stream: &mut Stream) -> Result<()> {
        Self::keep_sound(self, stream)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        Self::encode(self, out);
    }

    fn open(self: Box<Self>, stream: Stream, open_options: &OpenOptions) -> Result<Opened> {
        let tar = Tar::new(stream, *self, open_options)?;
        let (decoded, defect) = (tar.stream.decoded.clone(), tar.read_only_reason());
        Ok(Opened::writable(tar, decoded, defect))
    }
}

/// An open tar.
pub struct Tar {
    stream: Stream,
    catalog: Catalog,
    /// The code page of its legacy names, if it has any.
    charset: Option<Charset>,
    hides_joined: bool,
    /// Why the file may be more than this tar, so that a save could harm it.
    doubt: Option<&'static str>,
    /// Whether its name would keep a file of only zeros from opening as a tar again.
    needs_member: bool,
}

impl Tar {
    fn new(stream: Stream, mut catalog: Catalog, open_options: &OpenOptions) -> Result<Self> {
        let doubt = doubt(&stream, &catalog, open_options);
        let needs_member =
            !zeros::is_named_as_empty_tar(&open_options.file_name, RECORD, stream.compressor.is_some());
        let hides_joined = catalog.joined.is_some() && !open_options.ignore_zeros;
        if hides_joined {
            catalog.forget_joined()?;
        }
        let fault = catalog.joined.as_ref().and_then(|joined| joined.fault.as_ref());
        if let Some(limit) = fault.filter(|fault| !fault.is_damage()) {
            return Err(limit.clone());
        }
        let detect = || {
            let mut detector = Detector::default();
            let legacy = catalog.members().flatten().filter(Member::has_legacy_name);
            legacy.for_each(|member| detector.feed(&member.entry.path));
            detector.guess()
        };
        let charset = open_options
            .charset
            .as_deref()
            .map(Charset::named)
            .transpose()?
            .or_else(|| catalog.has_legacy_names.then(detect)?);
        Ok(Self { stream, catalog, charset, hides_joined, doubt, needs_member })
    }

    fn read_only_reason(&self) -> Option<String> {
        if self.catalog.dialect.has(Features::CONTINUED) {
            return Some(
                "it is a later volume of a multi-volume tar, and lacks the start of its first file".into(),
            );
        }
        let joined = self.catalog.joined.as_ref().map(|joined| {
            let reason = "ignore_zeros shows several joined tars as one";
            match &joined.fault {
                Some(fault) => format!("{reason}, and part of them cannot be read: {fault}"),
                None => reason.into(),
            }
        });
        self.stream.read_only_reason().or(joined).or(self.doubt.map(String::from))
    }

    fn decode(&self, mut member: Member) -> Entry {
        if self.charset.is_none() || member.is_binary {
            return member.entry;
        }
        let Entry { path, kind, data, .. } = &mut member.entry;
        let link = match (kind, data) {
            (Kind::HardLink(target), _) | (_, Data::Inline(target)) => Some(target),
            _ => None,
        };
        link.into_iter().chain([path]).for_each(|name| self.decode_name(name));
        member.entry
    }

    fn decode_name(&self, name: &mut Vec<u8>) {
        if let Some(charset) = self.charset.as_ref().filter(|_| str::from_utf8(name).is_err()) {
            *name = charset.decode(name);
        }
    }
}

/// Why a sound tar may be only a part of something, which a save would break.
fn doubt(stream: &Stream, catalog: &Catalog, open_options: &OpenOptions) -> Option<&'static str> {
    let fills_records = stream.size.is_multiple_of(RECORD) || stream.size.is_multiple_of(LARGE_RECORD);
    let may_be_volume = stream.compressor.is_none() && catalog.end == stream.size && fills_records;
    let is_wanted_writable = open_options.has_waiting_edits;
    if may_be_volume && !is_wanted_writable {
        // An end marker would hide the later volumes.
        Some("it has no end marker and stops with a whole record, so it may be one volume of several")
    } else if catalog.end == 0
        && catalog.trailer.is_some()
        && !(is_wanted_writable && catalog.joined.is_some())
    {
        Some("it begins with a tar's end marker, and more follows")
    } else {
        None
    }
}

impl Reader for Tar {
    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        self.catalog.members().try_for_each(|member| visit(self.decode(member?)))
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
        self.hides_joined
    }
}

impl Writer for Tar {
    /// A name that is not UTF-8 is marked as binary, so that it is not taken for a legacy one.
    fn can_store_name(&self, _: &[u8], _: &Options) -> bool {
        true
    }

    fn plan<'a>(&'a self, job: &'a Job<'a>) -> Result<Box<dyn Plan + 'a>> {
        self.stream.plan(job, write::lay_out(self, job)?)
    }
}
