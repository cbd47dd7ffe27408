//! cpio archives, as cpio(5) describes them: old binary, odc, newc and crc. They are only read.
//!
//! The catalog is an [`EntryList`] with two additions: warnings about what is not shown, which an
//! index has to keep, and a code page for the names.
//!
//! [`EntryList`]: super::stream::EntryList

mod header;
mod links;
mod scan;

use std::sync::Arc;

use super::charset::{Charset, Detector};
use super::stream::{Catalog, EntryLister, Lister, Scanner, Stream};
use super::{Data, Entry, Kind, OpenOptions, Opened, Reader};
use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Error, Result};
use crate::base::text::{Escaped, counted};
use header::Header;
use scan::Scan;

/// Whether `head` starts with a header, and with a pathname that ends where `c_namesize` says.
pub fn probe(head: &[u8]) -> bool {
    let Some(header) = Header::parse(head) else { return false };
    let (rest, namesize) = (&head[header.dialect.header_size()..], header.namesize as usize);
    let name = &rest[..namesize.min(rest.len())];
    match name.iter().position(|byte| *byte == 0) {
        Some(end) => end > 0 && name[end..].iter().all(|byte| *byte == 0),
        // The name goes on behind `head`, which is too little to go by after a magic of two bytes.
        None => name.len() < namesize && head.starts_with(b"07070"),
    }
}

/// The maker of a cpio's catalogs.
pub struct CpioLister;

/// What a scan has found.
struct CpioCatalog {
    entries: Box<dyn Catalog>,
    /// What is not shown, in words for the user.
    warnings: Vec<String>,
}

impl Lister for CpioLister {
    fn scan(&self, scanner: &mut Scanner<'_>) -> Result<(Box<dyn Catalog>, Option<Error>)> {
        let mut scan = Scan::new(scanner);
        let defect = match scan.run() {
            Err(error) if !error.is_damage() => return Err(error),
            scanned => scanned.err(),
        };
        let (entries, warnings) = scan.finish();
        Ok((Box::new(CpioCatalog { entries: Box::new(entries), warnings }), defect))
    }

    fn parse(&self, mut encoded: Vec<u8>) -> Result<Box<dyn Catalog>> {
        let mut bytes = Bytes(&encoded);
        let warnings = (0..bytes.varint()?)
            .map(|_| Ok(String::from_utf8_lossy(bytes.counted()?).into_owned()))
            .collect::<Result<_>>()?;
        let parsed = encoded.len() - bytes.len();
        encoded.drain(..parsed);
        // Any `EntryLister` parses an `EntryList`, and does not call its function for that.
        let entries = EntryLister(|_, _| Ok(())).parse(encoded)?;
        Ok(Box::new(CpioCatalog { entries, warnings }))
    }
}

impl Catalog for CpioCatalog {
    fn keep_sound(&mut self, stream: &mut Stream) -> Result<()> {
        self.entries.keep_sound(stream)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.warnings.len() as u64);
        self.warnings.iter().for_each(|warning| _ = out.put_counted(warning.as_bytes()));
        self.entries.encode(out);
    }

    fn open(self: Box<Self>, mut stream: Stream, open_options: &OpenOptions) -> Result<Opened> {
        let Self { entries, mut warnings } = *self;
        // What would keep a save from being made matters here only if it is data behind the stream.
        if stream.obstacle.take().is_some() {
            let trailer = stream.trailer()?;
            let len = counted(trailer.end - trailer.start, "byte");
            warnings.extend(
                (!trailer.is_empty())
                    .then(|| format!("other data ({len}) follows the compressed cpio, and is not shown")),
            );
        }
        warnings.iter().for_each(|warning| log::warn!("{}: {warning}", Escaped(&open_options.file_name)));
        let opened = entries.open(stream, open_options)?;
        let charset = match &open_options.charset {
            Some(name) => Some(Charset::named(name)?),
            None => detect_charset(&*opened.reader)?,
        };
        Ok(match charset {
            Some(charset) => {
                Opened { reader: Arc::new(Decoding { stored: opened.reader, charset }), ..opened }
            }
            None => opened,
        })
    }
}

/// The code page of the names that are not UTF-8, if there are any.
fn detect_charset(reader: &dyn Reader) -> Result<Option<Charset>> {
    let mut detector: Option<Detector> = None;
    reader.entries(&mut |entry| {
        if str::from_utf8(&entry.path).is_err() {
            detector.get_or_insert_default().feed(&entry.path);
        }
        Ok(())
    })?;
    Ok(detector.and_then(|detector| detector.guess()))
}

/// A reader that decodes the paths and link targets that are in a legacy code page.
struct Decoding {
    stored: Arc<dyn Reader>,
    charset: Charset,
}

impl Reader for Decoding {
    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        self.stored.entries(&mut |mut entry| {
            let target = match (&mut entry.kind, &mut entry.data) {
                (Kind::HardLink(target), _) | (_, Data::Inline(target)) => Some(target),
                _ => None,
            };
            let names = target.into_iter().chain([&mut entry.path]);
            names
                .filter(|name| self.charset.explains(name))
                .for_each(|name| *name = self.charset.decode(name));
            visit(entry)
        })
    }

    fn charset(&self) -> Option<String> {
        Some(self.charset.name())
    }
}
