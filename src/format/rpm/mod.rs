//! RPM packages, as the rpm manual's "Package format" pages describe versions 3, 4 and 6. They are only read.
//!
//! A package is a lead, a signature, a [`header`] and a payload. The payload is a cpio, mostly compressed,
//! and its entries are what shows. The header's table of [`files`] serves two ends:
//!
//! - A *stripped* cpio, which version 6 and packages with a file of 4 GiB have, holds only indexes into it.
//! - Its digests check the data where the compressor has no checksum.
//!
//! A payload that needs neither is read whatever state the header is in.

mod files;
mod header;

use super::stream::{COMPRESSORS, Compressor, EntryList, EntryLister, Listing, Scanner};
use super::table::RPM;
use super::{OpenOptions, Opened, cpio};
use crate::base::error::{Error, Result};
use crate::base::text::Escaped;
use crate::source::Source;
use files::{Files, PayloadFiles};
use header::{Header, tag};

const LEAD_MAGIC: &[u8] = b"\xed\xab\xee\xdb";
const LEAD_SIZE: u64 = 96;

/// Whether `head` starts with a lead, and with a signature behind it if it is that long.
pub fn probe(head: &[u8]) -> bool {
    let signature = head.get(LEAD_SIZE as usize..).and_then(|rest| rest.get(..header::MAGIC.len()));
    head.starts_with(LEAD_MAGIC) && signature.is_none_or(|magic| magic == header::MAGIC)
}

/// Reads the headers, and lists the payload.
pub fn open(source: &Source, open_options: &OpenOptions) -> Result<Opened> {
    let signature = Header::read(source, LEAD_SIZE)?;
    let header_start = (LEAD_SIZE + signature.size()).next_multiple_of(8);
    let header = Header::read(source, header_start)?;
    let start = header_start + header.size();
    check_payload_format(&header)?;
    let compressor = compressor(&Source::of_parts([source.stream(start..source.len())]), &header)?;
    let checks_data = compressor.is_none_or(|compressor| !compressor.has_checksum);
    let lister = EntryLister(|scanner: &mut Scanner<'_>, list: &mut EntryList| {
        let files = header.verify(&signature).and_then(|()| Files::of(&header));
        if compressor.is_none() {
            scanner.position = start;
        }
        cpio::list_payload(scanner, list, &mut PayloadFiles::new(files, checks_data)?)
    });
    let Listing { stream, entries, .. } = match compressor {
        Some(compressor) => {
            Listing::compressed((source, start), compressor, &lister, Some(RPM.name), open_options)?
        }
        None => Listing::plain(source, &lister, open_options)?,
    };
    entries.into_opened(stream.decoded.clone(), stream.read_only_reason(), open_options)
}

/// Refuses a package whose payload is no cpio that is known here.
fn check_payload_format(header: &Header) -> Result<()> {
    let requires = header.strings(tag::REQUIRE_NAME).unwrap_or_default();
    let what = match header.string(tag::PAYLOAD_FORMAT) {
        Some(b"drpm") => "it is a delta RPM, which holds only the changes from another package".into(),
        Some(format) if format != b"cpio" => format!("its payload is of the format {}", Escaped(format)),
        _ if requires.contains(&&b"rpmlib(PayloadAlignment)"[..]) => {
            "it has an aligned payload, which packfs does not read".into()
        }
        _ => return Ok(()),
    };
    Err(Error::unsupported(what))
}

/// The compressor of `payload`. Its content counts first, as a header may say gzip of one that has none.
fn compressor(payload: &Source, header: &Header) -> Result<Option<&'static Compressor>> {
    if payload.bytes(0, 4)? == b"0707" {
        return Ok(None);
    }
    let named = header.string(tag::PAYLOAD_COMPRESSOR).unwrap_or(b"gzip");
    let by_name = COMPRESSORS.iter().find(|compressor| compressor.name.as_bytes() == named);
    match Compressor::of(payload)?.or(by_name) {
        None => Err(Error::unsupported(format!("its payload has the unknown compressor {}", Escaped(named)))),
        found => Ok(found),
    }
}
