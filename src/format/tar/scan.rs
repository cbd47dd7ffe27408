//! Fills a catalog in one pass over a tar, and over the tars that are concatenated with it.

use std::iter::Peekable;

use super::catalog::{Concatenated, TarCatalog};
use super::dialect::{Features, is_continued};
use super::member::{MemberHeaders, TarInput, TarMember, read_extension};
use super::pax::PaxRecords;
use super::record;
use super::typeflag::{GNUTYPE_MULTIVOL, GNUTYPE_VOLHDR, XGLTYPE};
use crate::base::error::{Cause, Error, Result};
use crate::base::limits::{self, MAX_LISTING_SIZE};
use crate::base::memory::try_reserve;
use crate::format::Data;
use crate::format::stream::Scanner;

/// How far behind an end marker to look for more. A tar on a disk image may have terabytes of zeros.
pub const MAX_TRAILING_ZEROS: u64 = 64 << 20;

/// The records of a `g` header that bear on later members in a way that a save must heed.
const GLOBAL_KEYWORDS: [&str; 5] = ["uid", "gid", "uname", "gname", "mtime"];

impl TarInput for Scanner<'_> {
    fn position(&self) -> u64 {
        self.position
    }

    fn read(&mut self, len: u64) -> Result<Vec<u8>> {
        Scanner::read(self, len)
    }
}

impl TarCatalog {
    /// Lists the members up to the end, or up to damage in the first tar, which is returned with them.
    ///
    /// `old` is the catalog of the tar that this one was edited from, or an empty one. Its dialect stays.
    pub fn scan(scanner: &mut Scanner<'_>, old: &Self) -> Result<(Self, Option<Error>)> {
        let mut scan = Scan {
            catalog: Self { dialect: old.dialect, ..Self::default() },
            old: old.members().map_while(Result::ok).peekable(),
            count: 0,
            size: 0,
            out_of_memory: None,
            record: Vec::new(),
        };
        let result =
            scan.next_headers(scanner).and_then(|(start, first)| scan.read_tar(scanner, first, start));
        let defect = match result {
            Err(error) if !error.is_damage() => return Err(error),
            Err(damage) => Some(damage),
            Ok(()) => {
                scan.read_concatenated(scanner)?;
                None
            }
        };
        scan.out_of_memory.map_or(Ok((scan.catalog, defect)), Err)
    }
}

/// The state of a scan.
struct Scan<Members: Iterator> {
    catalog: TarCatalog,
    /// The old tar's members that have not been passed.
    old: Peekable<Members>,
    /// How many members there have been so far.
    count: u64,
    /// How many bytes they take in the catalog.
    size: u64,
    /// The failure to grow the catalog. Once this is set, members are only counted: if they pass a limit,
    /// more memory would not help.
    out_of_memory: Option<Error>,
    /// A buffer in which each member is encoded.
    record: Vec<u8>,
}

impl<Members: Iterator<Item = TarMember>> Scan<Members> {
    /// Takes over the old members that come next, and reads the headers behind them. Also returns where those begin.
    fn next_headers(&mut self, scanner: &mut Scanner<'_>) -> Result<(u64, Option<MemberHeaders>)> {
        while let Some(origin) = scanner.origin() {
            while self.old.next_if(|member| member.extent.start < origin.start).is_some() {}
            let is_next =
                |member: &TarMember| member.extent.start == origin.start && member.extent.end <= origin.end;
            let Some(mut member) = self.old.next_if(is_next) else { break };
            member.move_to(scanner.position);
            scanner.position = member.extent.end;
            self.add(&member)?;
            self.catalog.end = scanner.position;
        }
        Ok((scanner.position, MemberHeaders::read(scanner)?))
    }

    /// Reads up to an end marker. `next` has the first headers, which begin at `start`.
    fn read_tar(
        &mut self,
        scanner: &mut Scanner<'_>,
        mut next: Option<MemberHeaders>,
        mut start: u64,
    ) -> Result<()> {
        let mut global = PaxRecords::default();
        let mut is_continuation_next = false;
        while let Some(headers) = next {
            let mut dialect = self.catalog.dialect;
            dialect.observe(&headers);
            let typeflag = headers.header.typeflag();
            if typeflag == XGLTYPE {
                global.extend_from(&read_extension(scanner, &headers.header, start)?)?;
                if is_continued(&global) {
                    dialect.features |= Features::CONTINUED;
                    is_continuation_next = true;
                }
                let default = |keyword: &str| Some((keyword.into(), global.get(keyword)?.into()));
                global = PaxRecords(GLOBAL_KEYWORDS.into_iter().filter_map(default).collect());
                if !global.0.is_empty() {
                    dialect.features |= Features::DEFAULTS;
                }
            } else {
                let is_continuation = std::mem::take(&mut is_continuation_next)
                    || typeflag == GNUTYPE_MULTIVOL
                    || is_continued(&headers.pax);
                let member = headers.into_member(scanner, start, &global)?;
                scanner.position = member.extent.end;
                if matches!(member.entry.data, Data::Sparse { .. }) {
                    dialect.features |= Features::SPARSE;
                }
                // A volume's label is no file, and the rest of one from an earlier volume must not pass
                // for it.
                if typeflag != GNUTYPE_VOLHDR && !is_continuation {
                    self.add(&member)?;
                }
            }
            start = scanner.position;
            match &mut self.catalog.concatenated {
                Some(concatenated) => concatenated.end = start,
                None => {
                    self.catalog.end = start;
                    self.catalog.dialect = dialect;
                }
            }
            (start, next) = self.next_headers(scanner)?;
        }
        Ok(())
    }

    /// Adds a member to the catalog, within the limits on their number and size.
    fn add(&mut self, member: &TarMember) -> Result<()> {
        self.record.clear();
        record::encode(member, &mut self.record);
        self.count += 1;
        self.size += self.record.len() as u64;
        limits::check_entries(self.count)?;
        let what = format_args!("the listing of the tar's first {} entries", self.count);
        limits::check_size(what, self.size, MAX_LISTING_SIZE as u64)?;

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
    fn read_concatenated(&mut self, scanner: &mut Scanner<'_>) -> Result<()> {
        let mut zeros_start = self.catalog.end;
        while scanner.position - zeros_start <= MAX_TRAILING_ZEROS {
            let start = scanner.position;
            let result = match MemberHeaders::read(scanner) {
                Ok(None) if scanner.position == start => break,
                Ok(None) => continue,
                result => result,
            };
            self.catalog.trailer.get_or_insert(start);
            if result.as_ref().is_err_and(Error::is_damage) {
                // It is data of another kind.
                break;
            }
            self.catalog.concatenated = Some(Concatenated { end: start, fault: None });
            let result = result.and_then(|first| self.read_tar(scanner, first, start));
            match (result, &mut self.catalog.concatenated) {
                (Ok(()), Some(later)) => zeros_start = later.end,
                (Err(error), Some(later)) if error.is_damage() || error.cause == Cause::Unsupported => {
                    later.fault = Some(error);
                    break;
                }
                (result, _) => return result,
            }
        }
        Ok(())
    }
}
