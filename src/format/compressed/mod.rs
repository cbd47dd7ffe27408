//! Opens whatever a compressor holds: an archive of any format that is looked for there, or a single file.

mod content;
mod nested;
mod trailer;

use std::sync::Arc;

use super::descriptor::{Access, Format};
use super::identify::anchored_zip;
use super::stream::index::{Index, IndexFile, attach_stream};
use super::stream::{Catalog, Compressor, Stream};
use super::table::{CPIO, FORMATS, SINGLE_FILE};
use super::{Archive, ArchiveType, Omission, OpenOptions, Opened, cpio};
use crate::base::error::{Error, Result};
use crate::base::text::counted;
use crate::cache::Proof;
use crate::source::Source;
use content::InnerFormat;
use nested::CompressionLayers;
use trailer::Trailer;

/// A stream that has been scanned, or restored from its index.
struct ListedStream {
    stream: Stream,
    format: &'static Format,
    /// The list of members, if the format is sequential.
    catalog: Option<Box<dyn Catalog>>,
}

/// Opens a file that `compressor` has made.
pub fn open(source: Source, compressor: &'static Compressor, open_options: &OpenOptions) -> Result<Archive> {
    // An index shows what a scan would find with nothing imposed on it.
    let index_file =
        if open_options.is_single_file { None } else { IndexFile::of(&source, open_options).map(Arc::new) };
    let index = index_file.as_ref().and_then(|file| file.load(parse_content));
    let holds_cpio = match (&index, open_options.known_type) {
        (Some((_, (format, _))), _) => **format == CPIO,
        (None, Some(known)) => *known.format == CPIO,
        (None, None) => !open_options.is_single_file && cpio::is_inside(&source, compressor, open_options)?,
    };
    // More of them may follow the stream.
    if holds_cpio {
        return cpio::open(source, 0, Some(compressor), open_options);
    }
    let size = index.as_ref().map(|(index, _)| index.size);
    let mut stream = Stream::compressed(&source, compressor, size, index_file.clone(), open_options)?;
    if open_options.known_type.is_none() {
        attach_stream(&stream.decoded, &source, index_file.clone());
    }
    let mut omissions = Vec::new();
    let mut listed = match index {
        Some((index, (format, catalog))) => {
            Index::apply(index, &mut stream)?;
            ListedStream { stream, format, catalog }
        }
        None => list(stream, &source, index_file.as_deref(), open_options, &mut omissions)?,
    };
    let stream = &mut listed.stream;
    if stream.defect.is_none() && stream.obstacle.is_none() && open_options.known_type.is_none() {
        omissions.extend(check_trailer(stream, &source, compressor, open_options)?);
    }
    // Of several layers, this is the innermost.
    let kind = ArchiveType { format: listed.format, compressor: listed.stream.compressor };
    let opened = listed.open(&source, open_options)?.omitting(omissions);
    let archive = Archive::new(kind, source, opened);
    // The format's own writer stays, as it can put the archive into another compressor.
    Ok(if compressor.methods.is_none() && archive.read_only_reason().is_none() {
        archive.read_only(format!("packfs does not write .{} files", compressor.suffix()))
    } else {
        archive
    })
}

/// Finds out what `stream` holds, scans it, and keeps the result in `index_file`.
fn list(
    mut stream: Stream,
    source: &Source,
    index_file: Option<&IndexFile>,
    open_options: &OpenOptions,
    omissions: &mut Vec<Omission>,
) -> Result<ListedStream> {
    let content = InnerFormat::of(&stream.decoded, open_options)?;
    let layers = match (content, stream.compressor) {
        (InnerFormat::Compressed, Some(outermost)) => {
            CompressionLayers::find(source, outermost, open_options)
        }
        _ => None,
    };
    if let Some(layers) = &layers
        && open_options.known_type.is_none()
        && !open_options.is_single_file
    {
        match list_nested(layers, source, open_options) {
            Ok(nested) => return Ok(nested),
            Err(error) => {
                let inner = layers.format.name;
                let text = format!("it holds a compressed {inner}, which shows as one file: {error}");
                omissions.push(if error.is_damage() {
                    Omission::damage(text)
                } else {
                    Omission::hidden(text)
                });
            }
        }
    }
    let found = if let InnerFormat::Archive(format) = content { format } else { &SINGLE_FILE };
    let format = match open_options.known_type {
        Some(known) => known.format,
        None if open_options.is_single_file => &SINGLE_FILE,
        None => found,
    };
    let is_indexable = format == found
        && layers.is_none()
        && !InnerFormat::depends_on_options(&stream.decoded, open_options)?;
    let proofs = proofs_to_scan(&stream, format, source, open_options)?;
    let Some(scanned) = stream.scan(source, format.lister(), open_options)? else {
        return Ok(ListedStream { stream, format, catalog: None });
    };
    if stream.defect.is_none() {
        stream.decoded.proofs().add(proofs);
        if let Some(index_file) = index_file.filter(|_| is_indexable) {
            index_file.keep(&stream, format.name, &scanned);
            index_file.keep_proofs(&stream.decoded);
        }
    }
    Ok(ListedStream { stream, format, catalog: scanned.catalog })
}

/// Hashes the packed bytes that a scan is about to prove, if a save could copy them and they have no proofs yet.
fn proofs_to_scan(
    stream: &Stream,
    format: &Format,
    source: &Source,
    open_options: &OpenOptions,
) -> Result<Vec<Proof>> {
    let is_xz = stream.compressor.is_some_and(|compressor| compressor.has_blocks());
    let is_scanned = format.lister().is_some();
    // A save has the proofs of what it has written, and an inner archive's bytes are costly to read twice.
    let is_mounted_file = open_options.known_type.is_none() && source.only_file().is_some();
    let mut proofs = Vec::new();
    if is_xz && is_scanned && is_mounted_file {
        for gap in stream.decoded.proofs().gaps(&(0..source.len())) {
            proofs.extend(Proof::take(source, gap, &open_options.progress)?);
        }
    }
    Ok(proofs)
}

/// Lists the archive within several layers of compression.
fn list_nested(
    layers: &CompressionLayers,
    source: &Source,
    open_options: &OpenOptions,
) -> Result<ListedStream> {
    let (format, (inner, compressor)) = (layers.format, layers.decode_outer(source, open_options)?);
    let mut stream = Stream::compressed(&inner, compressor, None, None, open_options)?;
    let catalog = stream.scan(&inner, format.lister(), open_options)?.and_then(|scanned| scanned.catalog);
    stream.obstacle =
        Some(format!("it is a {} that was compressed {} times over", format.name, layers.count()));
    Ok(ListedStream { stream, format, catalog })
}

/// The format that an index names, with its catalog.
fn parse_content(name: &[u8], catalog: Vec<u8>) -> Result<(&'static Format, Option<Box<dyn Catalog>>)> {
    let format = FORMATS.iter().copied().chain([&SINGLE_FILE]).find(|format| format.name.as_bytes() == name);
    let format = format.ok_or_else(|| Error::damaged("it is of an unknown format"))?;
    match format.lister() {
        Some(lister) => Ok((format, Some(lister.parse(catalog)?))),
        None => Ok((format, None)),
    }
}

/// Describes the data behind the stream. If that shows damage, or a save would break it, `stream` is marked so.
fn check_trailer(
    stream: &mut Stream,
    source: &Source,
    compressor: &Compressor,
    open_options: &OpenOptions,
) -> Result<Option<Omission>> {
    let range = stream.trailer()?;
    let len = counted(range.end - range.start, "byte");
    let is_written = compressor.methods.is_some();
    stream.obstacle = if is_written { anchored_zip(source, &range)? } else { None };
    let Some(trailer) = Trailer::examine(source, range, stream.size)? else {
        return stream.check_padding(source);
    };
    if !trailer.is_known && !open_options.has_waiting_edits {
        stream.defect = stream.find_lost_member(source, open_options)?;
    }
    let doubt = "it may be a damaged part of the stream";
    Ok(match trailer.fragile {
        _ if stream.defect.is_some() => None,
        Some(what) if is_written && !open_options.has_waiting_edits => {
            let reason = format!("{what} ({len}) follows the compressed data, and a save could break it");
            let text = format!("{reason}; it is not shown, and {doubt}");
            stream.obstacle = Some(text.clone());
            Some(Omission::hidden(text))
        }
        _ => {
            let fate = if is_written { "kept but not shown" } else { "not shown" };
            Some(Omission::hidden(format!("it ends with {len} of other data, which is {fate}; {doubt}")))
        }
    })
}

impl ListedStream {
    /// Hands the stream to its format, which makes a reader and perhaps a writer of it.
    fn open(self, source: &Source, open_options: &OpenOptions) -> Result<Opened> {
        let Self { stream, format, catalog } = self;
        match (&format.access, catalog) {
            (_, Some(catalog)) => catalog.open(stream, open_options),
            (Access::WholeStream(open), None) => open(stream, source),
            // The format reads the decoded bytes as it would a file. Its writer could not compress them
            // again.
            (_, None) => {
                let opened = format.open(&stream.decoded.as_source(0..stream.size), open_options)?;
                let reason =
                    stream.read_only_reason().unwrap_or_else(|| "it lies inside a compressor".into());
                let damage = stream.defect.is_some().then(|| Omission::damage(&reason));
                Ok(Opened { writer: opened.writer.and(Err(reason)), ..opened }.omitting(damage))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;
    use crate::format::Data;
    use crate::format::table::ZIP;

    #[test]
    fn a_compressor_can_wrap_a_format_that_has_a_central_directory() {
        let temp = tempfile::tempdir().unwrap();
        let script = "seq 99999 > a; zip -q a.zip a; xz -k a.zip; gzip a.zip";
        assert!(Command::new("sh").args(["-ec", script]).current_dir(&temp).status().unwrap().success());
        for name in ["a.zip.xz", "a.zip.gz"] {
            let source = Source::of_bytes(&std::fs::read(temp.path().join(name)).unwrap());
            let compressor = Compressor::probe(&source.bytes(0, 16).unwrap()).unwrap();
            let known_type = Some(ArchiveType { format: &ZIP, compressor: Some(compressor) });
            let archive =
                open(source, compressor, &OpenOptions { known_type, ..OpenOptions::for_test(name) }).unwrap();

            let mut files = Vec::new();
            let mut read = |entry: crate::format::Entry| {
                let (Data::Stored(range), mut bytes) = (entry.data, Vec::new()) else { unreachable!() };
                archive.decoded.read(range, &mut bytes).map(|()| files.push((entry.path, bytes)))
            };
            archive.reader.entries(&mut read).unwrap();
            assert!(files == [(b"a".into(), std::fs::read(temp.path().join("a")).unwrap())]);
            assert_eq!(archive.read_only_reason(), Some("it lies inside a compressor"));
        }
    }
}
