//! The catalog of any sequential format that is only read: its entries, packed tightly.

use std::collections::HashSet;

use super::{Catalog, Lister, Scanner, Stream, record};
use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Error, Result};
use crate::base::limits::{self, MAX_LISTING_SIZE};
use crate::base::memory::try_reserve;
use crate::base::text::{Escaped, counted};
use crate::cache::Decoded;
use crate::format::charset::{Charset, Detector};
use crate::format::{Data, Entry, Kind, OpenOptions, Opened, Reader};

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
/// link has to be pushed after the entry that has its data.
pub struct EntryLister(pub fn(&mut Scanner<'_>, &mut EntryList) -> Result<()>);

/// Entries in their stored order.
#[derive(Default)]
pub struct EntryList {
    /// The entries, as [`record::encode`] writes them.
    records: Vec<u8>,
    /// How many have been pushed. A list from an index leaves it at zero.
    count: u64,
    /// What is not shown, in words for the user.
    warnings: Vec<String>,
    /// The code page of the names that are not UTF-8. It is settled at each mount, so no index has it.
    charset: Option<Charset>,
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
    pub fn warn(&mut self, warning: String) {
        self.warnings.push(warning);
    }

    /// Makes the read-only archive of these entries, whose data is in `decoded`. For `defect`, see
    /// [`Opened::read_only`].
    pub fn into_opened(
        mut self,
        decoded: Decoded,
        defect: Option<String>,
        open_options: &OpenOptions,
    ) -> Result<Opened> {
        for warning in &self.warnings {
            log::warn!("{}: {warning}", Escaped(&open_options.file_name));
        }
        self.charset = match &open_options.charset {
            Some(name) => Some(Charset::named(name)?),
            None => self.detect_charset()?,
        };
        Ok(Opened::read_only(self, decoded, defect))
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

impl Lister for EntryLister {
    fn scan(&self, scanner: &mut Scanner<'_>) -> Result<(Box<dyn Catalog>, Option<Error>)> {
        let mut list = EntryList::default();
        match (self.0)(scanner, &mut list) {
            Err(error) if !error.is_damage() => Err(error),
            listed => Ok((Box::new(list), listed.err())),
        }
    }

    fn parse(&self, mut encoded: Vec<u8>) -> Result<Box<dyn Catalog>> {
        let (mut bytes, mut warnings) = (Bytes(&encoded), Vec::new());
        for _ in 0..bytes.varint()? {
            warnings.push(String::from_utf8_lossy(bytes.counted()?).into_owned());
        }
        let parsed = encoded.len() - bytes.len();
        encoded.drain(..parsed);
        Ok(Box::new(EntryList { records: encoded, warnings, ..EntryList::default() }))
    }
}

impl Catalog for EntryList {
    fn keep_sound(&mut self, stream: &mut Stream) -> Result<()> {
        let mut whole = Self { warnings: std::mem::take(&mut self.warnings), ..Self::default() };
        let mut dropped = HashSet::new();
        self.entries(&mut |entry| {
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
            whole.push(&entry)
        })?;
        if !dropped.is_empty() {
            stream.defect.get_or_insert_with(|| Error::truncated("the archive is cut short"));
        }
        *self = whole;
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
        out.extend_from_slice(&self.records);
    }

    fn open(mut self: Box<Self>, mut stream: Stream, open_options: &OpenOptions) -> Result<Opened> {
        // Nothing is saved, so an obstacle to that matters only if it is data behind the stream.
        if stream.obstacle.take().is_some() {
            let trailer = stream.trailer()?;
            if !trailer.is_empty() {
                let len = counted(trailer.end - trailer.start, "byte");
                self.warn(format!("other data ({len}) follows the compressed archive, and is not shown"));
            }
        }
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
