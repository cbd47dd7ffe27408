//! A tar's members, packed tightly: a tar has no directory, so this stands in for one.
//!
//! The same bytes go into the index, so reading them trusts nothing. They do not depend on the
//! mount's options: the members of joined tars are always there, and a mount may forget them.

use super::dialect::{Dialect, Features};
use super::member::Member;
use super::record;
use crate::base::bytes::{Bytes, Put, checked_sum};
use crate::base::error::{Error, Result};
use crate::format::Data;
use crate::format::stream::Stream;

#[derive(Default)]
pub struct Catalog {
    pub(super) records: Vec<u8>,
    /// Where the end of the first tar is marked, or would be.
    pub end: u64,
    /// The first block behind `end` that is not zeros, if there is one within reach.
    pub(super) trailer: Option<u64>,
    /// That of the first tar, as no other is ever written.
    pub(super) dialect: Dialect,
    /// Whether any name may be in a legacy code page.
    pub(super) has_legacy_names: bool,
    pub(super) joined: Option<Joined>,
}

/// The tars behind the first one's end marker, as `cat` leaves them.
pub(super) struct Joined {
    /// Where their last member ends.
    pub end: u64,
    /// The damage or the limit that cut their listing short. It matters only if they are shown.
    pub fault: Option<Error>,
}

impl Catalog {
    /// Drops what a damaged or short stream does not have whole, and notes a cut as its defect.
    ///
    /// A file in a damaged part stays listed, so that reading it reports the loss.
    pub fn keep_sound(&mut self, stream: &mut Stream) -> Result<()> {
        let cut = || Error::truncated("the archive is cut short");
        if self.end > stream.size {
            stream.defect.get_or_insert_with(cut);
        }
        match &mut self.joined {
            Some(joined) if joined.end > stream.size => _ = joined.fault.get_or_insert_with(cut),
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

    /// Leaves only the members of the first tar.
    pub(super) fn forget_joined(&mut self) -> Result<()> {
        let end = self.end;
        self.joined = None;
        self.retain(|member| member.extent.start < end)
    }

    /// Drops the members that fail the test. It works in place, as the records may take a gigabyte.
    fn retain(&mut self, test: impl Fn(&Member) -> bool) -> Result<()> {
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

    pub fn members(&self) -> impl Iterator<Item = Result<Member>> {
        let mut bytes = Bytes(&self.records);
        std::iter::from_fn(move || {
            (!bytes.is_empty()).then(|| record::decode(&mut bytes).inspect_err(|_| bytes = Bytes(&[])))
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.end).put_varint(self.trailer.unwrap_or(0)).put_u8(self.has_legacy_names.into());
        self.dialect.encode(out);
        out.put_u8(self.joined.is_some().into());
        if let Some(Joined { end, fault }) = &self.joined {
            out.put_varint(*end);
            match fault {
                None => out.put_u8(0),
                Some(fault) if fault.is_damage() => out.put_u8(1).put_counted(fault.to_string().as_bytes()),
                Some(fault) => out.put_u8(2).put_counted(fault.to_string().as_bytes()),
            };
        }
        out.put(&self.records);
    }

    pub fn parse(mut encoded: Vec<u8>) -> Result<Self> {
        let mut bytes = Bytes(&encoded);
        let end = checked_sum(bytes.varint()?, 0)?;
        let trailer = Some(checked_sum(bytes.varint()?, 0)?).filter(|trailer| *trailer > end);
        let (has_legacy_names, dialect) = (bytes.u8()? != 0, Dialect::parse(&mut bytes)?);
        let mut joined = None;
        if bytes.u8()? != 0 {
            let end = bytes.varint()?;
            let fault = match bytes.u8()? {
                0 => None,
                1 => Some(Error::damaged(String::from_utf8_lossy(bytes.counted()?))),
                _ => Some(Error::unsupported(String::from_utf8_lossy(bytes.counted()?))),
            };
            joined = Some(Joined { end, fault });
        }
        encoded.drain(..encoded.len() - bytes.len());
        encoded.shrink_to_fit();
        Ok(Self { records: encoded, end, trailer, dialect, has_legacy_names, joined })
    }
}
