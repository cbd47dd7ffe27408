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

pub use catalog::Catalog;

use super::charset::{Charset, Detector};
use super::stream::Stream;
use super::{Data, Entry, Format, Job, Kind, Opening, Plan, Type};
use crate::base::error::Result;
use crate::base::text::Escaped;
use crate::method::{Container, Options, Precedent};
use header::{BLOCK, Header};
use member::Member;

/// tar writes twenty blocks at a time, so this is also the size of an empty archive.
pub const RECORD: u64 = 20 * BLOCK;

pub fn starts_with_header(head: &[u8]) -> bool {
    Header::parse(head).is_some()
}

pub fn starts_with_end(head: &[u8]) -> bool {
    head.get(..2 * BLOCK as usize).is_some_and(|blocks| blocks.iter().all(|byte| *byte == 0))
}

pub struct Tar {
    stream: Stream,
    catalog: Catalog,
    charset: Option<Charset>,
}

impl Tar {
    pub fn new(stream: Stream, mut catalog: Catalog, opening: &Opening) -> Result<Self> {
        match &catalog.joined {
            None => {}
            Some(joined) if opening.ignore_zeros => {
                if let Some(fault) = joined.fault.as_ref().filter(|fault| !fault.is_damage()) {
                    return Err(fault.clone());
                }
            }
            Some(_) => {
                // A save that reads its work back has said so at the mount.
                if opening.known_type.is_none() {
                    let name = Escaped(&opening.file_name);
                    log::warn!(
                        "{name}: another tar follows its end, which is kept but not shown; -o ignore_zeros shows it"
                    );
                }
                catalog.forget_joined()?;
            }
        }
        let detect = || {
            let mut detector = Detector::default();
            let legacy = catalog.members().flatten().filter(Member::has_legacy_name);
            legacy.for_each(|member| detector.feed(&member.entry.path));
            detector.guess()
        };
        let charset = opening
            .charset
            .as_deref()
            .map(Charset::named)
            .transpose()?
            .or_else(|| catalog.has_legacy_names.then(detect)?);
        Ok(Self { stream, catalog, charset })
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

impl Format for Tar {
    fn archive_type(&self) -> Type {
        Type { container: self.stream.container, tar: true }
    }

    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        self.catalog.members().try_for_each(|member| visit(self.decode(member?)))
    }

    fn prevalent(&self) -> Option<Precedent> {
        self.stream.prevalent()
    }

    fn charset(&self) -> Option<String> {
        self.charset.as_ref().map(Charset::name)
    }

    fn read_only_reason(&self) -> Option<String> {
        self.stream.read_only_reason().or_else(|| {
            let reason = "ignore_zeros shows several joined tars as one";
            Some(match &self.catalog.joined.as_ref()?.fault {
                Some(fault) => format!("{reason}, and part of them cannot be read: {fault}"),
                None => reason.into(),
            })
        })
    }

    fn append_offset(&self) -> Option<u64> {
        (self.stream.container == Container::Tar).then_some(self.catalog.end)
    }

    /// A name that is not UTF-8 is marked as binary, so that it is not taken for a legacy one.
    fn can_store_name(&self, _: &[u8], _: &Options) -> bool {
        true
    }

    fn plan<'a>(&'a self, job: &'a Job<'a>) -> Result<Box<dyn Plan + 'a>> {
        self.stream.plan(job, write::lay_out(self, job)?)
    }
}
