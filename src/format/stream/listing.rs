//! Lists a stream that is only a part of its file, such as a package's payload or a segment of an initramfs.

use std::sync::Arc;

use super::index::IndexFile;
use super::{Catalog, Compressor, EntryList, Lister, Scanner, Stream};
use crate::base::error::{Error, Result};
use crate::format::OpenOptions;
use crate::source::Source;

/// A stream with the entries that an [`super::EntryLister`] has found in it.
pub struct Listing {
    pub stream: Stream,
    pub entries: EntryList,
    /// The offset in the file up to which the stream reaches.
    pub end: u64,
}

impl Listing {
    /// Lists what lies in `file` with no compressor around it. Addresses are offsets in the file.
    pub fn plain(file: &Source, lister: &dyn Lister, open_options: &OpenOptions) -> Result<Self> {
        let mut stream = Stream::plain(file, open_options);
        let (mut catalog, defect) = lister.scan(&mut Scanner::plain(file))?;
        stream.defect = defect;
        catalog.keep_sound(&mut stream)?;
        Ok(Self { stream, entries: entries_of(&*catalog)?, end: file.len() })
    }

    /// Lists the compressed stream that starts at `start` in `file`.
    ///
    /// A file has one index. The stream that is to use it gives the name of the file's format as `index_as`.
    pub fn compressed(
        (file, start): (&Source, u64),
        compressor: &'static Compressor,
        lister: &dyn Lister,
        index_as: Option<&str>,
        open_options: &OpenOptions,
    ) -> Result<Self> {
        // Only a save has a use for the index of a file whose type is known.
        let index_as = index_as.filter(|_| open_options.known_type.is_none());
        let index_file = index_as.and_then(|_| IndexFile::of(file, open_options)).map(Arc::new);
        let parse = |name: &[u8], catalog| match index_as {
            Some(expected) if expected.as_bytes() == name => EntryList::parse(catalog),
            _ => Err(Error::damaged("it is of another format")),
        };
        let index = index_file.as_ref().and_then(|index_file| index_file.load(parse));
        let size = index.as_ref().map(|(index, _)| index.size);
        let open = |end: u64| {
            let source = Source::of_parts([file.stream(start..end)]);
            Stream::compressed(&source, compressor, size, index_file.clone(), open_options)
                .map(|it| (source, it))
        };
        let (mut source, mut stream) = open(file.len())?;
        // An xz is read from its end, which has to be searched for if much follows it.
        if stream.defect.is_some() && !stream.trailer()?.is_empty() {
            (source, stream) = open(start + stream.trailer()?.start)?;
        }
        let entries = match index {
            Some((index, entries)) => index.apply(&mut stream).map(|()| entries)?,
            None => {
                let scanned = stream.scan(&source, Some(lister), open_options)?;
                if let (Some(index_file), Some(name), Some(scanned)) = (&index_file, index_as, &scanned)
                    && stream.defect.is_none()
                {
                    index_file.keep(&stream, name, scanned);
                }
                let catalog = scanned.and_then(|scanned| scanned.catalog);
                catalog.map_or(Ok(EntryList::default()), |catalog| entries_of(&*catalog))?
            }
        };
        Ok(Self { end: start + stream.trailer()?.start, stream, entries })
    }
}

/// The catalog of an [`super::EntryLister`] as the list that it is.
fn entries_of(catalog: &dyn Catalog) -> Result<EntryList> {
    let mut encoded = Vec::new();
    catalog.encode(&mut encoded);
    EntryList::parse(encoded)
}
