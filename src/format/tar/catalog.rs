//! The list of a tar's members, packed tightly. A tar has no table of contents, so a scan makes this one.
//!
//! The same bytes go into the index, so reading them trusts nothing. They do not depend on the mount's
//! options: the members of concatenated tars are always there, and a mount may forget them.

use super::dialect::{Dialect, Features};
use super::member::TarMember;
use super::record;
use crate::base::bytes::{Bytes, Put, checked_sum};
use crate::base::error::{Error, Result};
use crate::format::Data;
use crate::format::stream::Stream;

/// What a scan has learned of a tar.
#[derive(Default)]
pub struct TarCatalog {
    /// The members in their order, each as [`record::encode`] writes it.
    pub(super) records: Vec<u8>,
    /// Where the end of the first tar is marked, or would be.
    pub end: u64,
    /// The address of the first block behind `end` that is not zeros, if there is one within reach.
    pub(super) trailer: Option<u64>,
    /// The dialect of the first tar, as no other is ever written.
    pub(super) dialect: Dialect,
    /// Whether any name may be in a legacy code page.
    pub(super) has_legacy_names: bool,
    pub(super) concatenated: Option<Concatenated>,
}

/// The tars behind the first one's end marker, as `cat` leaves them.
pub(super) struct Concatenated {
    /// Where their last member ends.
    pub end: u64,
    /// The damage or the limit that cut their listing short. It matters only if they are shown.
    pub fault: Option<Error>,
}

impl TarCatalog {
    /// Drops what a damaged or short stream does not have whole, and notes a cut as its defect.
    ///
    /// A file in a damaged part stays listed, so that reading it reports the loss.
    pub fn keep_sound(&mut self, stream: &mut Stream) -> Result<()> {
        let cut = || Error::truncated("the archive is cut short");
        if self.end > stream.size {
            stream.defect.get_or_insert_with(cut);
        }
        match &mut self.concatenated {
            Some(concatenated) if concatenated.end > stream.size => {
                concatenated.fault.get_or_insert_with(cut);
            }
            _ if stream.defect.is_none() => return Ok(()),
            _ => {}
        }
        self.retain(|member| match &member.entry.data {
            Data::Stored(range) if !range.is_empty() => range.end <= stream.size,
            _ => {
                member.extent.end <= stream.size && stream.decoded.check_known_damage(&member.extent).is_ok()
            }
        })?;
        match &stream.defect {
            // A volume may hold nothing but the middle of one file.
            Some(defect) if self.records.is_empty() && !self.dialect.has(Features::CONTINUED) => {
                Err(defect.clone())
            }
            _ => Ok(()),
        }
    }

    /// Drops the members of concatenated tars, and leaves those of the first.
    pub(super) fn forget_concatenated(&mut self) -> Result<()> {
        let end = self.end;
        self.concatenated = None;
        self.retain(|member| member.extent.start < end)
    }

    /// Drops the members that fail the test. It works in place, as the records may take a gigabyte.
    fn retain(&mut self, test: impl Fn(&TarMember) -> bool) -> Result<()> {
        let (mut read, mut kept) = (0, 0);
        while read < self.records.len() {
            let mut rest = Bytes(&self.records[read..]);
            let member = record::decode(&mut rest)?;
            let end = self.records.len() - rest.len();
            if test(&member) {
                self.records.copy_within(read..end, kept);
                kept += end - read;
            }
            read = end;
        }
        self.records.truncate(kept);
        self.records.shrink_to_fit();
        Ok(())
    }

    /// Decodes the members in their order. An error ends the iteration.
    pub fn members(&self) -> impl Iterator<Item = Result<TarMember>> {
        let mut bytes = Bytes(&self.records);
        std::iter::from_fn(move || {
            if bytes.is_empty() {
                return None;
            }
            let member = record::decode(&mut bytes);
            if member.is_err() {
                bytes = Bytes(&[]);
            }
            Some(member)
        })
    }

    /// Appends the catalog in the form that an index stores.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.end).put_varint(self.trailer.unwrap_or(0)).put_u8(self.has_legacy_names.into());
        self.dialect.encode(out);
        out.put_u8(self.concatenated.is_some().into());
        if let Some(Concatenated { end, fault }) = &self.concatenated {
            out.put_varint(*end);
            match fault {
                None => out.put_u8(0),
                Some(fault) if fault.is_damage() => out.put_u8(1).put_counted(fault.to_string().as_bytes()),
                Some(fault) => out.put_u8(2).put_counted(fault.to_string().as_bytes()),
            };
        }
        out.put(&self.records);
    }

    /// Reads what [`Self::encode`] wrote, and reuses the buffer for the members.
    pub fn parse(mut encoded: Vec<u8>) -> Result<Self> {
        let mut bytes = Bytes(&encoded);
        let end = checked_sum(bytes.varint()?, 0)?;
        let trailer = Some(checked_sum(bytes.varint()?, 0)?).filter(|trailer| *trailer > end);
        let (has_legacy_names, dialect) = (bytes.u8()? != 0, Dialect::parse(&mut bytes)?);
        let mut concatenated = None;
        if bytes.u8()? != 0 {
            let end = bytes.varint()?;
            let fault = match bytes.u8()? {
                0 => None,
                1 => Some(Error::damaged(String::from_utf8_lossy(bytes.counted()?))),
                _ => Some(Error::unsupported(String::from_utf8_lossy(bytes.counted()?))),
            };
            concatenated = Some(Concatenated { end, fault });
        }
        encoded.drain(..encoded.len() - bytes.len());
        encoded.shrink_to_fit();
        Ok(Self { records: encoded, end, trailer, dialect, has_legacy_names, concatenated })
    }
}
