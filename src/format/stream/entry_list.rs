//! The catalog of any sequential format that is only read: its entries, packed tightly.

use super::{Catalog, Lister, Scanner, Stream, record};
use crate::base::bytes::Bytes;
use crate::base::error::{Error, Result};
use crate::base::limits::{self, MAX_LISTING_SIZE};
use crate::base::memory::try_reserve;
use crate::format::{Data, Entry, OpenOptions, Opened, Reader};

/// The [`Lister`] of a read-only format: a function that reads headers from the scanner and pushes their entries.
///
/// The function returns `Ok` at the archive's end. If it fails with damage (see [`Error::is_damage`]),
/// the archive mounts with the entries so far, unless there are none. Any other error fails the mount.
/// It need not check that an entry's data is all there: entries that reach beyond the stream are dropped
/// afterwards. Its result may be kept in an index, so it must depend on nothing but the stream.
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
/// A symbolic link's target is its data, either stored like a file's or as [`Data::Inline`].
pub struct EntryLister(pub fn(&mut Scanner<'_>, &mut EntryList) -> Result<()>);

/// Entries in their stored order.
#[derive(Default)]
pub struct EntryList {
    /// The entries, as [`record::encode`] writes them.
    records: Vec<u8>,
    /// How many have been pushed. A list from an index leaves it at zero.
    count: u64,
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
}

impl Lister for EntryLister {
    fn scan(&self, scanner: &mut Scanner<'_>) -> Result<(Box<dyn Catalog>, Option<Error>)> {
        let mut list = EntryList::default();
        match (self.0)(scanner, &mut list) {
            Err(error) if !error.is_damage() => Err(error),
            listed => Ok((Box::new(list), listed.err())),
        }
    }

    fn parse(&self, encoded: Vec<u8>) -> Result<Box<dyn Catalog>> {
        Ok(Box::new(EntryList { records: encoded, count: 0 }))
    }
}

impl Catalog for EntryList {
    fn keep_sound(&mut self, stream: &mut Stream) -> Result<()> {
        let (mut whole, mut is_cut) = (Self::default(), false);
        self.entries(&mut |entry| {
            let end = match &entry.data {
                Data::Stored(range) if !range.is_empty() => range.end,
                Data::Sparse { spans, .. } => {
                    spans.iter().map(|span| span.address + span.len).max().unwrap_or(0)
                }
                _ => 0,
            };
            is_cut |= end > stream.size;
            if end <= stream.size { whole.push(&entry) } else { Ok(()) }
        })?;
        if is_cut {
            stream.defect.get_or_insert_with(|| Error::truncated("the archive is cut short"));
        }
        *self = whole;
        match &stream.defect {
            Some(defect) if self.count == 0 => Err(defect.clone()),
            _ => Ok(()),
        }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.records);
    }

    fn open(self: Box<Self>, stream: Stream, _: &OpenOptions) -> Result<Opened> {
        Ok(Opened::read_only(*self, stream.decoded.clone(), stream.read_only_reason()))
    }
}

impl Reader for EntryList {
    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        let mut bytes = Bytes(&self.records);
        while !bytes.is_empty() {
            visit(record::decode(&mut bytes)?)?;
        }
        Ok(())
    }
}
