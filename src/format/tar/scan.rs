//! Fills a catalog in one pass over a tar, and over the tars that are joined to it.

use super::catalog::{Catalog, Joined};
use super::dialect::{Features, is_continued};
use super::member::{Headers, Input, Member, read_extension};
use super::pax::Pax;
use super::record;
use crate::base::error::{Cause, Error, Result};
use crate::base::limits::{self, LISTING_SIZE};
use crate::base::memory::try_reserve;
use crate::format::Data;
use crate::format::stream::Scanner;

/// How far behind an end marker to look for more. A tar on a disk image may have terabytes of zeros.
pub const MAX_ZEROS: u64 = 64 << 20;

/// The records of a `g` header that bear on later members in a way that a save must heed.
const DEFAULTS: [&str; 5] = ["uid", "gid", "uname", "gname", "mtime"];

impl Input for Scanner<'_> {
    fn position(&self) -> u64 {
        self.position
    }

    fn read(&mut self, len: u64) -> Result<Vec<u8>> {
        Scanner::read(self, len)
    }
}

impl Catalog {
    /// Lists the members up to the end, or up to damage in the first tar, which is returned with them.
    pub fn scan(scanner: &mut Scanner<'_>) -> Result<(Self, Option<Error>)> {
        let mut scan = Scan::default();
        let result = Headers::read(scanner).and_then(|first| scan.read_tar(scanner, first, 0));
        let defect = match result {
            Err(error) if !error.is_damage() => return Err(error),
            Err(damage) => Some(damage),
            Ok(()) => scan.read_joined(scanner).map(|()| None)?,
        };
        scan.out_of_memory.map_or(Ok((scan.catalog, defect)), Err)
    }
}

#[derive(Default)]
struct Scan {
    catalog: Catalog,
    /// The members so far, and the bytes of their records.
    count: u64,
    size: u64,
    /// Once this is set, members are only counted: if they pass a limit, more memory would not help.
    out_of_memory: Option<Error>,
    /// The record in the making.
    record: Vec<u8>,
}

impl Scan {
    /// Reads up to an end marker. `next` has the first headers, which begin at `start`.
    fn read_tar(
        &mut self,
        scanner: &mut Scanner<'_>,
        mut next: Option<Headers>,
        mut start: u64,
    ) -> Result<()> {
        let mut global = Pax::default();
        let mut is_rest_next = false;
        while let Some(headers) = next {
            let mut dialect = self.catalog.dialect;
            dialect.observe(&headers);
            let typeflag = headers.header.typeflag();
            if typeflag == b'g' {
                global.extend_from(&read_extension(scanner, &headers.header, start)?)?;
                if is_continued(&global) {
                    dialect.features |= Features::CONTINUED;
                    is_rest_next = true;
                }
                let default = |keyword: &str| Some((keyword.into(), global.get(keyword)?.into()));
                global = Pax(DEFAULTS.into_iter().filter_map(default).collect());
                if !global.0.is_empty() {
                    dialect.features |= Features::DEFAULTS;
                }
            } else {
                let is_rest =
                    std::mem::take(&mut is_rest_next) || typeflag == b'M' || is_continued(&headers.pax);
                let member = headers.into_member(scanner, start, &global)?;
                scanner.position = member.extent.end;
                if matches!(member.entry.data, Data::Sparse { .. }) {
                    dialect.features |= Features::SPARSE;
                }
                // A volume's label is no file, and the rest of one from an earlier volume must not pass for it.
                if typeflag != b'V' && !is_rest {
                    self.add(&member)?;
                }
            }
            start = scanner.position;
            match &mut self.catalog.joined {
                Some(joined) => joined.end = start,
                None => (self.catalog.end, self.catalog.dialect) = (start, dialect),
            }
            next = Headers::read(scanner)?;
        }
        Ok(())
    }

    fn add(&mut self, member: &Member) -> Result<()> {
        self.record.clear();
        record::encode(member, &mut self.record);
        self.count += 1;
        self.size += self.record.len() as u64;
        limits::check_entries(self.count)?;
        let what = format_args!("the listing of the tar's first {} entries", self.count);
        limits::check_size(what, self.size, LISTING_SIZE as u64)?;

        self.catalog.has_legacy_names |= member.has_legacy_name();
        if self.out_of_memory.is_none() {
            let records = &mut self.catalog.records;
            self.out_of_memory = try_reserve("the tar's listing", records, self.record.len()).err();
            match self.out_of_memory {
                None => records.extend_from_slice(&self.record),
                Some(_) => *records = Vec::new(),
            }
        }
        Ok(())
    }

    /// Reads on behind an end marker, for as long as zeros are followed by a tar.
    fn read_joined(&mut self, scanner: &mut Scanner<'_>) -> Result<()> {
        let mut zeros_start = self.catalog.end;
        while scanner.position - zeros_start <= MAX_ZEROS {
            let start = scanner.position;
            let result = match Headers::read(scanner) {
                Ok(None) if scanner.position == start => break,
                Ok(None) => continue,
                result => result,
            };
            self.catalog.trailer.get_or_insert(start);
            if result.as_ref().is_err_and(Error::is_damage) {
                // It is data of another kind.
                break;
            }
            self.catalog.joined = Some(Joined { end: start, fault: None });
            match (result.and_then(|first| self.read_tar(scanner, first, start)), &mut self.catalog.joined) {
                (Ok(()), Some(joined)) => zeros_start = joined.end,
                (Err(error), Some(joined)) if error.is_damage() || error.cause == Cause::Unsupported => {
                    joined.fault = Some(error);
                    break;
                }
                (result, _) => return result,
            }
        }
        Ok(())
    }
}
