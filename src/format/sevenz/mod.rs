//! 7z, as 7-Zip's 7zFormat.txt and Methods.txt describe it.
//!
//! A file is a `SignatureHeader`, the packed streams, and a `Header`, which is usually compressed itself. A
//! *folder* is the specification's word for a block: a graph of coders that turns packed streams into one
//! unpacked stream. That is divided into *substreams*, one for each file that has data. Here "folder" never
//! means a directory.
//!
//! [`header`], [`streams`], [`coders`] and [`files`] read and write the records. A save goes from [`plan`]
//! to [`mod@write`] and [`splice`], and [`table`] and [`row`] make its list of files.

mod coders;
mod entry;
mod files;
mod header;
mod names;
mod plan;
mod primitives;
mod row;
mod splice;
mod streams;
mod table;
mod write;

use std::collections::HashMap;
use std::io::{self, Read};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub use header::{MAGIC, SignatureHeader};

use super::descriptor::Location;
use super::{
    Data, Entry, Fidelity, Item, Job, ListingHold, OpenOptions, Opened, Plan, Reader, Writer, index,
};
use crate::base::bytes::{Bytes, Checksum, fill};
use crate::base::error::{Cause, Result};
use crate::base::limits::check_decoder_memory;
use crate::base::secret::wrong_password;
use crate::cache::Blocks;
use crate::codec::bzip2::Bzip2;
use crate::codec::cipher::SevenZipAes;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::lzma2::ChunkHeader;
use crate::codec::{Coder, Input};
use crate::graph::{Block, DecodeContext, Graph, Port};
use crate::method::{InheritedMethod, Options};
use crate::source::Source;
use header::{MINOR_VERSION, RawHeader};
use primitives::malformed;
use streams::LocatedStreams;

/// How much of a file is decoded to check a password. A compressor that gets this far on decrypted bytes
/// has been given the right ones.
const PASSWORD_CHECK_SIZE: u64 = 1 << 20;

/// An open 7z archive.
struct SevenZ {
    signature: SignatureHeader,
    blocks: Arc<LocatedStreams>,
    decoding: DecodeContext,
    header: Mutex<KeptHeader>,
    header_is_encrypted: bool,
    /// Whether nothing could be decoded to check the password. Saving then would encrypt new files under
    /// what may be a mistyped one.
    password_is_unproven: bool,
}

/// The decoded header, which is too large to keep for as long as the archive is open.
enum KeptHeader {
    /// Opening has left it for the first listing.
    Unused(Arc<RawHeader>),
    /// It lasts while it is in use, and is read again after that.
    Lent(Weak<RawHeader>),
}

/// The bytes of an archive with no entries.
pub fn empty() -> Vec<u8> {
    SignatureHeader::encode(MINOR_VERSION, 0, &[])
}

/// Whether a file that starts with `head` is a 7z.
pub fn probe(head: &[u8]) -> bool {
    head.starts_with(MAGIC)
}

/// Looks for a 7z behind a stub, such as a self-extracting program.
pub fn locate(source: &Source) -> Result<Option<Location>> {
    let locate =
        |found: SignatureHeader| Location { start: found.start, end: found.header.end, counts_prefix: false };
    Ok(SignatureHeader::search(source)?.map(locate))
}

/// Which metadata a 7z keeps. Times are `FILETIME`s, and `mtm=off` leaves them out.
pub fn fidelity(_: &Item) -> Option<Fidelity> {
    let time_range = Fidelity::FILETIME_RANGE;
    Some(Fidelity { owners: false, xattrs: false, time_step: 100, time_range, may_lack_times: true })
}

/// Opens the 7z that starts `source`, or else the first one behind a stub.
pub fn open(source: &Source, open_options: &OpenOptions) -> Result<Opened> {
    let behind_stub = if probe(&source.bytes_up_to(0, MAGIC.len() as u64)?) {
        None
    } else {
        SignatureHeader::search(source)?
    };
    let signature = match behind_stub {
        Some(signature) => signature,
        None => SignatureHeader::at_start(source)?,
    };
    let archive = match SevenZ::open(source, &signature, open_options, false) {
        Err(error) if error.cause == Cause::Password && has_ambiguous_password(open_options) => {
            SevenZ::open(source, &signature, open_options, true)
        }
        opened => opened,
    }?;
    let decoded = open_options.cache.attach(archive.blocks.clone());
    index::attach(&decoded, source, archive.is_encrypted(), open_options);
    let defect =
        archive.password_is_unproven.then(|| "no encrypted file can be decoded to check the password".into());
    Ok(Opened::writable(archive, decoded, defect))
}

/// Whether the password gives two keys, so that only trying tells which the archive has.
fn has_ambiguous_password(open_options: &OpenOptions) -> bool {
    let password = open_options.cache.decoding().keys.known_password();
    password.is_some_and(|password| SevenZipAes::is_ambiguous(&password))
}

impl SevenZ {
    /// Reads the header and checks the password. For `literal_escapes`, see [`SevenZipAes`].
    fn open(
        source: &Source,
        signature: &SignatureHeader,
        open_options: &OpenOptions,
        literal_escapes: bool,
    ) -> Result<Self> {
        let decoding = open_options.cache.decoding().clone();
        let header = RawHeader::read(source, signature, &decoding, literal_escapes)?;
        let blocks = Arc::new(LocatedStreams {
            streams: header.parse()?.streams,
            source: source.clone(),
            base: signature.base(),
            literal_escapes,
        });
        let mut archive = Self {
            signature: signature.clone(),
            blocks,
            decoding,
            header_is_encrypted: header.is_encrypted,
            header: Mutex::new(KeptHeader::Unused(Arc::new(header))),
            password_is_unproven: false,
        };
        if open_options.known_type.is_none() {
            archive.password_is_unproven = !archive.check_password()?;
            archive.warn_of_limits();
        } else if has_ambiguous_password(open_options) {
            archive.check_password()?;
        }
        Ok(archive)
    }

    /// The decoded header, which is read again unless it is still kept.
    fn raw_header(&self) -> Result<Arc<RawHeader>> {
        let mut kept = self.header.lock();
        let header = match &*kept {
            KeptHeader::Unused(header) => Some(header.clone()),
            KeptHeader::Lent(header) => header.upgrade(),
        };
        let read = || {
            RawHeader::read(&self.blocks.source, &self.signature, &self.decoding, self.blocks.literal_escapes)
        };
        let header = header.map_or_else(|| read().map(Arc::new), Ok)?;
        *kept = KeptHeader::Lent(Arc::downgrade(&header));
        Ok(header)
    }

    /// Checks the password by decoding the cheapest encrypted blocks. Any one that decodes is enough, as
    /// the others may be damaged.
    ///
    /// Returns false if none can be decoded, whatever the password.
    fn check_password(&self) -> Result<bool> {
        if self.header_is_encrypted || !self.is_encrypted() {
            return Ok(true);
        }
        let streams = &self.blocks.streams;
        let first_file =
            |block: usize| streams.files[streams.folders[block].files()].iter().find(|file| file.len() > 0);
        let encrypted =
            (0..streams.folders.len()).filter(|&block| streams.folders[block].coders.is_encrypted);
        let mut trials: Vec<_> = encrypted.filter_map(|block| Some((block, first_file(block)?))).collect();
        trials.sort_by_key(|(block, file)| {
            (streams.folders[*block].coders.decodable().is_none(), file.crc.is_none(), file.len())
        });
        let mut verdict = Ok(trials.is_empty());
        for (block, file) in trials.into_iter().take(4) {
            let block = self.blocks.block(block)?;
            self.decoding.keys.password()?;
            let is_strict =
                matches!(block.graph.compressor(), Some(Coder::Lzma(_) | Coder::Lzma2(_) | Coder::Bzip2(_)));
            let len = if is_strict { file.len().min(PASSWORD_CHECK_SIZE) } else { file.len() };
            let mut crc = Checksum::default();
            match block
                .decoder(&self.decoding)
                .and_then(|decoder| Ok(io::copy(&mut decoder.take(len), &mut crc)?))
            {
                Ok(_) if len < file.len() || file.crc.is_none_or(|expected| expected == crc.value()) => {
                    return Ok(true);
                }
                Err(error) if !error.is_damage() => {}
                _ => verdict = Err(wrong_password()),
            }
        }
        self.decoding.keys.password().and(verdict)
    }

    /// Logs a warning if some block's decoders need more memory than the limit allows.
    fn warn_of_limits(&self) {
        let needs = (0..self.blocks.count())
            .filter_map(|block| Some(self.blocks.block(block).ok()?.decoder_memory()));
        if let Err(error) = check_decoder_memory(needs.max().unwrap_or(0), self.decoding.memory_limit) {
            log::warn!("some files cannot be read: {error}");
        }
    }

    /// Opens the stream that enters `coder`'s decoder: packed bytes, or what a cipher makes of them.
    fn packed_input(&self, block: &Block, coder: usize) -> Result<Input> {
        let port = Port { coder, stream: 0 };
        if let Some(next) = block.graph.bound_to(port) {
            return block.decoder_of(next, &self.decoding);
        }
        let stored = block
            .graph
            .stored()
            .iter()
            .position(|stored| *stored == port)
            .and_then(|index| block.packed.get(index));
        Ok(Box::new(block.source.stream(stored.ok_or_else(|| malformed("a coder has no stream"))?.clone())))
    }

    /// A block's coders, with the parameters that are in its stream rather than in the header.
    fn inherited_method(&self, block: usize) -> Option<InheritedMethod> {
        let block = self.blocks.block(block).ok()?;
        let with_stream_parameters = |(index, coder): (usize, &Coder)| {
            let mut head = [0; 6];
            let mut read_head = || {
                self.packed_input(&block, index).ok().and_then(|mut input| fill(&mut input, &mut head).ok())
            };
            let refined = match coder {
                Coder::Lzma2(lzma) => read_head()
                    .and_then(|_| ChunkHeader::parse(&mut Bytes(&head)).ok()??.props_byte)
                    .and_then(|model| lzma.with_props_byte(model).ok())
                    // Damage or another password can give properties that no LZMA2 stream has.
                    .filter(Lzma::fits_liblzma)
                    .map(Coder::Lzma2),
                Coder::Bzip2(bzip2) => read_head().and(
                    matches!(head[3], b'1'..=b'9')
                        .then(|| Coder::Bzip2(Bzip2 { block: head[3] - b'0', ..*bzip2 })),
                ),
                _ => None,
            };
            refined.unwrap_or_else(|| coder.clone())
        };
        let coders = block.graph.coders().iter().enumerate().map(with_stream_parameters).collect();
        Some(InheritedMethod {
            graph: Graph::new(coders, block.graph.bindings().to_vec()).ok()?,
            size: block.size()?,
        })
    }

    fn is_solid(&self) -> bool {
        self.blocks.streams.is_solid()
    }
}

impl Reader for SevenZ {
    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        let mut streams = self.blocks.streams.files.iter();
        self.raw_header()?.parse()?.files.for_each(|file| {
            let data = if file.has_stream {
                let stream = streams.next().ok_or_else(|| malformed("a file's data is missing"))?;
                Data::Stored(stream.range.clone())
            } else {
                Data::EMPTY
            };
            visit(entry::entry(&file, data)?)
        })
    }

    fn hold_listing(&self) -> Result<ListingHold> {
        Ok(Some(self.raw_header()?))
    }

    /// The method of the largest block of the compressor that has the most data.
    fn dominant_method(&self) -> Option<InheritedMethod> {
        let mut kinds: HashMap<_, (u64, (u64, usize))> = HashMap::new();
        for (index, folder) in self.blocks.streams.folders.iter().enumerate() {
            let Some(graph) = folder.coders.decodable() else { continue };
            let (total, largest) = kinds.entry(graph.compressor().map(std::mem::discriminant)).or_default();
            *total += folder.unpacked.len();
            *largest = (folder.unpacked.len(), index).max(*largest);
        }
        self.inherited_method(kinds.into_values().max()?.1.1)
    }

    fn is_encrypted(&self) -> bool {
        self.header_is_encrypted
            || self.blocks.streams.folders.iter().any(|folder| folder.coders.is_encrypted)
    }

    fn hides_names(&self) -> bool {
        self.header_is_encrypted
    }

    fn end(&self) -> Option<u64> {
        Some(self.signature.header.end)
    }
}

impl Writer for SevenZ {
    /// Names are stored in UTF-16.
    fn can_store_name(&self, name: &[u8], _: &Options) -> bool {
        str::from_utf8(name).is_ok()
    }

    fn plan<'a>(&'a self, job: &'a Job<'a>) -> Result<Box<dyn Plan + 'a>> {
        Ok(Box::new(plan::SevenZPlan::new(self, job)?))
    }
}
