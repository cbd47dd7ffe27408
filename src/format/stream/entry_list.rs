//! The catalog of any sequential format that is only read: its entries, packed tightly.

use std::collections::HashSet;
use std::ops::Range;

use super::{Catalog, Lister, Scanner, Stream, record};
use crate::base::bytes::{Bytes, Put, checked_sum};
use crate::base::error::{Error, Result};
use crate::base::limits::{self, MAX_LISTING_SIZE};
use crate::base::memory::try_reserve;
use crate::base::text::{Escaped, grouped};
use crate::cache::Decoded;
use crate::format::charset::{Charset, Detector};
use crate::format::{Data, Entry, Kind, Omission, OpenOptions, Opened, Reader};

/// How many files that fail their checksums get a warning each, and how many other warnings are kept.
const MAX_NAMED: usize = 8;

/// The [`Lister`] of a read-only format: a function that reads headers from the scanner and pushes their entries.
///
/// The function returns `Ok` at the archive's end. If it fails with damage (see [`Error::is_damage`]),
/// the archive mounts with the entries so far, unless there are none. Any other error fails the mount,
/// that of a limit too; so report a length that no program writes as damage.
///
/// It need not check that an entry's data is all there: entries that reach beyond the stream are dropped
/// afterwards, with their hard links. It pushes names as they are stored, and those in a legacy code page
/// are decoded for it. Its result may be kept in an index, so it must depend on nothing but the stream.
///
/// ```text
/// fn list(scanner: &mut Scanner<'_>, entries: &mut EntryList) -> Result<()> {
///     loop {
///         let bytes = scanner.read(HEADER_SIZE)?;
///         if bytes.len() < HEADER_SIZE as usize {
///             return Err(Error::truncated("the archive is cut short"));
///         }
///         let Some(Header { path, kind, metadata, size }) = parse(&bytes)? else { return Ok(()) };
///         let data = scanner.position..checked_sum(scanner.position, size)?;
///         scanner.position = data.end;
///         entries.push(&Entry { path, kind, metadata, data: Data::Stored(data) })?;
///     }
/// }
/// ```
///
/// A symbolic link's target is its data, either stored like a file's or as [`Data::Inline`]. A hard
/// link has to be pushed after the entry that has its data. If the format has checksums, the function runs
/// them, and calls [`EntryList::mark_damaged`].
pub struct EntryLister<F>(pub F);

/// Entries in their stored order.
#[derive(Default)]
pub struct EntryList {
    /// The entries, as [`record::encode`] writes them.
    records: Vec<u8>,
    /// How many have been pushed. A list from an index leaves it at zero.
    count: u64,
    /// What is not shown, in words for the user.
    warnings: Vec<String>,
    /// The addresses of the data that has failed a checksum of the format's own.
    damaged: Vec<Range<u64>>,
    /// The paths of the first few files with such data.
    damaged_paths: Vec<Vec<u8>>,
    /// What follows the archive in its stream, unless that is only padding.
    pub rest: Option<Rest>,
    /// The code page of the names that are not UTF-8. It is settled at each mount, so no index has it.
    charset: Option<Charset>,
    is_damaged: bool,
}

/// Data behind an archive's end.
pub struct Rest {
    pub address: u64,
    /// What the user is told if it is not shown.
    pub warning: String,
}

impl EntryList {
    /// Appends an entry. Fails if the archive has too many, or they do not fit in memory.
    ///
    /// Its time of creation is not kept.
    pub fn push(&mut self, entry: &Entry) -> Result<()> {
        let mut record = Vec::new();
        record::encode(entry, &mut record);
        self.count += 1;
        limits::check_entries(self.count)?;
        let what = format_args!("the listing of the archive's first {} entries", self.count);
        limits::check_size(what, (self.records.len() + record.len()) as u64, MAX_LISTING_SIZE as u64)?;
        try_reserve("the archive's listing", &mut self.records, record.len())?;
        self.records.extend_from_slice(&record);
        Ok(())
    }

    /// Has every mount of the archive warn of something that it does not show, though the rest is sound.
    ///
    /// Only the first few warnings are kept, as an archive decides how many there are.
    pub fn warn(&mut self, warning: String) {
        if self.warnings.len() < MAX_NAMED {
            self.warnings.push(warning);
        }
    }

    /// Notes that the `data` of the file at `path` fails its checksum, so that reading it fails.
    pub fn mark_damaged(&mut self, path: &[u8], data: Range<u64>) -> Result<()> {
        if self.damaged.len() < MAX_NAMED {
            self.damaged_paths.push(path.into());
        }
        try_reserve("the archive's listing", &mut self.damaged, 1)?;
        self.damaged.push(data);
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    /// Adds all of `other`, whose addresses begin at `base` here. What follows it is warned of.
    pub fn append(&mut self, other: Self, base: u64) -> Result<()> {
        let moved = |range: &Range<u64>| Ok(checked_sum(base, range.start)?..checked_sum(base, range.end)?);
        other.entries(&mut |mut entry| {
            match &mut entry.data {
                Data::Stored(range) => *range = moved(range)?,
                Data::Sparse { spans, .. } => spans.iter_mut().for_each(|span| span.address += base),
                Data::Inline(_) => {}
            }
            self.push(&entry)
        })?;
        self.damaged.extend(other.damaged.iter().map(moved).collect::<Result<Vec<_>>>()?);
        self.damaged_paths.extend(other.damaged_paths);
        self.warnings.extend(other.warnings.into_iter().chain(other.rest.map(|rest| rest.warning)));
        Ok(())
    }

    /// Warns of the files that fail their checksums, and makes the reader of these entries, whose data is in `decoded`.
    ///
    /// `defect` says why some of the archive cannot be read.
    pub fn into_opened(
        mut self,
        decoded: Decoded,
        defect: Option<String>,
        open_options: &OpenOptions,
    ) -> Result<Opened> {
        let name = Escaped(&open_options.file_name);
        for path in &self.damaged_paths {
            log::warn!("{name}: {} fails its checksum, and cannot be read", Escaped(path));
        }
        if self.damaged.len() > MAX_NAMED {
            log::warn!("{name}: in all, {} files fail their checksums", grouped(self.damaged.len() as u64));
        }
        let mut warnings = std::mem::take(&mut self.warnings);
        warnings.extend(self.rest.take().map(|rest| rest.warning));
        for addresses in self.damaged.drain(..) {
            decoded.mark_damaged(addresses, Error::damaged("data fails its checksum"));
        }
        self.charset = match &open_options.charset {
            Some(name) => Some(Charset::named(name)?),
            None => self.detect_charset()?,
        };
        self.is_damaged = defect.is_some();
        Ok(Opened::read_only(self, decoded, defect).omitting(warnings.into_iter().map(Omission::hidden)))
    }

    /// Reads what [`Catalog::encode`] wrote, and reuses the buffer for the entries.
    pub(super) fn parse(mut encoded: Vec<u8>) -> Result<Self> {
        let (mut bytes, mut list) = (Bytes(&encoded), Self::default());
        let text =
            |bytes: &mut Bytes<'_>| bytes.counted().map(|text| String::from_utf8_lossy(text).into_owned());
        for _ in 0..bytes.varint()? {
            list.warnings.push(text(&mut bytes)?);
        }
        for _ in 0..bytes.varint()? {
            list.damaged.push(bytes.varint()?..bytes.varint()?);
        }
        for _ in 0..bytes.varint()? {
            list.damaged_paths.push(bytes.counted()?.into());
        }
        if bytes.u8()? != 0 {
            list.rest = Some(Rest { address: bytes.varint()?, warning: text(&mut bytes)? });
        }
        encoded.drain(..encoded.len() - bytes.len());
        Ok(Self { records: encoded, ..list })
    }

    /// Guesses the code page of the names that are not UTF-8, if there are any.
    fn detect_charset(&self) -> Result<Option<Charset>> {
        let mut detector: Option<Detector> = None;
        self.entries(&mut |entry| {
            if str::from_utf8(&entry.path).is_err() {
                detector.get_or_insert_default().feed(&entry.path);
            }
            Ok(())
        })?;
        Ok(detector.and_then(|detector| detector.guess()))
    }
}

impl<F: Fn(&mut Scanner<'_>, &mut EntryList) -> Result<()> + Sync> Lister for EntryLister<F> {
    fn scan(&self, scanner: &mut Scanner<'_>) -> Result<(Box<dyn Catalog>, Option<Error>)> {
        let mut list = EntryList::default();
        match (self.0)(scanner, &mut list) {
            Err(error) if !error.is_damage() => Err(error),
            listed => Ok((Box::new(list), listed.err())),
        }
    }

    fn parse(&self, encoded: Vec<u8>) -> Result<Box<dyn Catalog>> {
        Ok(Box::new(EntryList::parse(encoded)?))
    }
}

impl Catalog for EntryList {
    fn keep_sound(&mut self, stream: &mut Stream) -> Result<()> {
        let all = Self { records: std::mem::take(&mut self.records), ..Self::default() };
        self.count = 0;
        let mut dropped = HashSet::new();
        all.entries(&mut |entry| {
            let end = match &entry.data {
                Data::Stored(range) if !range.is_empty() => range.end,
                Data::Sparse { spans, .. } => {
                    spans.iter().map(|span| span.address + span.len).max().unwrap_or(0)
                }
                _ => 0,
            };
            if end > stream.size || matches!(&entry.kind, Kind::HardLink(target) if dropped.contains(target))
            {
                dropped.insert(entry.path);
                return Ok(());
            }
            self.push(&entry)
        })?;
        if !dropped.is_empty() {
            stream.defect.get_or_insert_with(|| Error::truncated("the archive is cut short"));
        }
        match &stream.defect {
            Some(defect) if self.count == 0 => Err(defect.clone()),
            _ => Ok(()),
        }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.warnings.len() as u64);
        for warning in &self.warnings {
            out.put_counted(warning.as_bytes());
        }
        out.put_varint(self.damaged.len() as u64);
        for addresses in &self.damaged {
            out.put_varint(addresses.start).put_varint(addresses.end);
        }
        out.put_varint(self.damaged_paths.len() as u64);
        for path in &self.damaged_paths {
            out.put_counted(path);
        }
        out.put_u8(self.rest.is_some().into());
        if let Some(rest) = &self.rest {
            out.put_varint(rest.address).put_counted(rest.warning.as_bytes());
        }
        out.extend_from_slice(&self.records);
    }

    fn open(self: Box<Self>, stream: Stream, open_options: &OpenOptions) -> Result<Opened> {
        self.into_opened(stream.decoded.clone(), stream.read_only_reason(), open_options)
    }
}

impl Reader for EntryList {
    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        let mut bytes = Bytes(&self.records);
        while !bytes.is_empty() {
            let mut entry = record::decode(&mut bytes)?;
            if let Some(charset) = &self.charset {
                decode_names(&mut entry, charset);
            }
            visit(entry)?;
        }
        Ok(())
    }

    fn charset(&self) -> Option<String> {
        self.charset.as_ref().map(|charset| charset.name())
    }

    fn is_damaged(&self) -> bool {
        self.is_damaged
    }
}

/// Decodes an entry's path and link target, if they are in `charset`.
fn decode_names(entry: &mut Entry, charset: &Charset) {
    let target = match (&mut entry.kind, &mut entry.data) {
        (Kind::HardLink(target), _) | (_, Data::Inline(target)) => Some(target),
        _ => None,
    };
    for name in target.into_iter().chain([&mut entry.path]) {
        if charset.explains(name) {
            *name = charset.decode(name);
        }
    }
}
