//! The specification's `Folder` record: a block's coders and bindings, to a [`Graph`] and back.
//!
//! 7z names streams as a decoder sees them, so its "in" streams are a coder's packed ones. 7-Zip
//! also lists coders from the last to the first; both directions here reverse them.

use super::primitives::{count, malformed, put_number, sized};
use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::base::memory::check_available;
use crate::base::text::hex;
use crate::codec::Coder;
use crate::codec::bzip2::Bzip2;
use crate::codec::cipher::SevenZipAes;
use crate::codec::deflate::Deflate;
use crate::codec::filter::Branch;
use crate::codec::lzma::Lzma;
use crate::codec::ppmd::Ppmd;
use crate::graph::{Binding, Graph, Port};

// Each coder's `CodecId`, from Methods.txt.
const COPY: &[u8] = &[0x00];
const DELTA: &[u8] = &[0x03];
const LZMA2: &[u8] = &[0x21];
const LZMA: &[u8] = &[0x03, 0x01, 0x01];
const PPMD: &[u8] = &[0x03, 0x04, 0x01];
const BCJ2: &[u8] = &[0x03, 0x03, 0x01, 0x1b];
const DEFLATE: &[u8] = &[0x04, 0x01, 0x08];
const DEFLATE64: &[u8] = &[0x04, 0x01, 0x09];
const BZIP2: &[u8] = &[0x04, 0x02, 0x02];
const ZSTD: &[u8] = &[0x04, 0xf7, 0x11, 0x01];
const BROTLI: &[u8] = &[0x04, 0xf7, 0x11, 0x02];
const LZ4: &[u8] = &[0x04, 0xf7, 0x11, 0x04];
const AES: &[u8] = &[0x06, 0xf1, 0x07, 0x01];

/// The branch filters, each with the id that 7-Zip writes, and the short one from xz that Methods.txt also
/// lists.
const BRANCHES: &[(Branch, &[u8], u8)] = &[
    (Branch::X86, &[0x03, 0x03, 0x01, 0x03], 0x04),
    (Branch::PowerPc, &[0x03, 0x03, 0x02, 0x05], 0x05),
    (Branch::Ia64, &[0x03, 0x03, 0x04, 0x01], 0x06),
    (Branch::Arm, &[0x03, 0x03, 0x05, 0x01], 0x07),
    (Branch::ArmThumb, &[0x03, 0x03, 0x07, 0x01], 0x08),
    (Branch::Sparc, &[0x03, 0x03, 0x08, 0x05], 0x09),
    (Branch::Arm64, &[0x0a], 0x0a),
    (Branch::RiscV, &[0x0b], 0x0b),
];

/// The names of coders that packfs lacks, so that a log line can say what it cannot read.
const UNSUPPORTED_CODERS: &[(&[u8], &str)] = &[
    (&[0x02, 0x03, 0x02], "Swap2"),
    (&[0x02, 0x03, 0x04], "Swap4"),
    (&[0x04, 0xf7, 0x10, 0x01], "LZHAM"),
    (&[0x04, 0xf7, 0x11, 0x05], "LZ5"),
    (&[0x04, 0xf7, 0x11, 0x06], "Lizard"),
];

/// The coder flag that says that `NumInStreams` and `NumOutStreams` follow.
const IS_COMPLEX_CODER: u8 = 0x10;
/// The coder flag that says that `PropertiesSize` and `Properties` follow.
const HAS_PROPERTIES: u8 = 0x20;

/// One `Folder` record, parsed.
#[derive(Debug)]
pub struct FolderCoders {
    /// The record as it is stored, which is what a save carries over.
    pub record: Vec<u8>,
    /// The coders and their bindings. An error makes the block unreadable, but not the archive.
    pub graph: Result<Graph>,
    /// `NumPackedStreams`: how many of the archive's packed streams the folder takes.
    pub packed_streams: usize,
    /// How many unpack sizes the folder has: one for each out stream.
    pub unpack_sizes: usize,
    /// Which of the unpack sizes is the block's.
    pub main_size: usize,
    pub is_encrypted: bool,
}

impl FolderCoders {
    /// Parses a record. It fails only if the record's end cannot be found; other faults go into `graph`.
    pub fn read(bytes: &mut Bytes<'_>) -> Result<Self> {
        let start = bytes.0;
        let too_many =
            |_| Error::unsupported(format!("a block has more than {} coders or streams", limits::MAX_CODERS));
        let (mut coders, mut ports) = (Vec::new(), Vec::new());
        let (mut out_streams, mut is_encrypted) = (0, false);
        let total = count(bytes, limits::MAX_CODERS).map_err(too_many)?;
        for index in (0..total).rev() {
            let flags = bytes.u8()?;
            if flags & 0xc0 != 0 {
                return Err(malformed("a coder has reserved flags"));
            }
            let id = bytes.take(flags & 15)?;
            let mut streams = || {
                if flags & IS_COMPLEX_CODER != 0 {
                    count(bytes, limits::MAX_CODERS).map_err(too_many)
                } else {
                    Ok(1)
                }
            };
            let (num_in_streams, num_out_streams) = (streams()?, streams()?);
            let properties = if flags & HAS_PROPERTIES != 0 { sized(bytes)? } else { &[] };
            let fits = |coder: &Coder| coder.streams() == num_in_streams && num_out_streams == 1;
            coders.push(coder(id, properties, num_in_streams).and_then(|coder| {
                if fits(&coder) {
                    Ok(coder)
                } else {
                    Err(malformed("a coder has the wrong number of streams"))
                }
            }));
            ports.extend((0..num_in_streams).map(|stream| Port { coder: index, stream }));
            out_streams += num_out_streams;
            is_encrypted |= id == AES;
        }
        let bind_pairs = out_streams
            .checked_sub(1)
            .filter(|bind_pairs| *bind_pairs < ports.len())
            .ok_or_else(|| malformed("a block has no streams"))?;
        let port = |bytes: &mut Bytes<'_>| count(bytes, ports.len() - 1).map(|index| ports[index]);
        let bind_pairs = (0..bind_pairs)
            .map(|_| Ok((port(bytes)?, count(bytes, out_streams - 1)?)))
            .collect::<Result<Vec<_>>>()?;
        let packed_streams = ports.len() - bind_pairs.len();
        // A lone packed stream is not listed, as it can only be the in stream that no pair binds.
        let stored = if packed_streams > 1 {
            Some((0..packed_streams).map(|_| port(bytes)).collect::<Result<Vec<_>>>()?)
        } else {
            None
        };
        let graph = coders.into_iter().rev().collect::<Result<_>>().and_then(|coders| {
            let graph = Graph::new(
                coders,
                bind_pairs.iter().map(|&(from, out)| Binding { from, to: total - 1 - out }).collect(),
            )?;
            match stored {
                Some(stored) => graph.with_stored_order(stored),
                None => Ok(graph),
            }
        });
        let main_size =
            (0..out_streams).find(|out| bind_pairs.iter().all(|pair| pair.1 != *out)).unwrap_or(0);
        let record = &start[..start.len() - bytes.len()];
        check_available("the coders of a 7z block", record.len() as u64)?;
        let record = record.to_vec();
        Ok(Self { record, graph, packed_streams, unpack_sizes: out_streams, main_size, is_encrypted })
    }

    /// Makes the record that describes `graph`.
    pub fn of(graph: &Graph) -> Result<Self> {
        let total = graph.coders().len();
        let mut record = Vec::new();
        put_number(&mut record, total as u64);
        for coder in graph.coders().iter().rev() {
            let (id, properties) = id_and_properties(coder)?;
            let has_counts = if coder.streams() == 1 { 0 } else { IS_COMPLEX_CODER };
            let has_properties = if properties.is_empty() { 0 } else { HAS_PROPERTIES };
            record.put_u8(id.len() as u8 | has_counts | has_properties).put(id);
            if has_counts != 0 {
                record.put(&[coder.streams() as u8, 1]);
            }
            if has_properties != 0 {
                put_number(&mut record, properties.len() as u64);
                record.put(&properties);
            }
        }
        let index = |port: &Port| {
            (graph.coders()[port.coder + 1..].iter().map(Coder::streams).sum::<usize>() + port.stream) as u64
        };
        for binding in graph.bindings().iter().rev() {
            put_number(&mut record, index(&binding.from));
            put_number(&mut record, (total - 1 - binding.to) as u64);
        }
        if graph.stored().len() > 1 {
            for port in graph.stored() {
                put_number(&mut record, index(port));
            }
        }
        Self::read(&mut Bytes(&record))
    }

    /// The graph, if packfs has every coder in it.
    pub fn decodable(&self) -> Option<&Graph> {
        self.graph
            .as_ref()
            .ok()
            .filter(|graph| !graph.coders().iter().any(|coder| matches!(coder, Coder::Unknown { .. })))
    }
}

/// The coder with this `CodecId` and these properties. `streams` is used only for an unknown one.
fn coder(id: &[u8], properties: &[u8], streams: usize) -> Result<Coder> {
    let mut bytes = Bytes(properties);
    if let Some(&(kind, ..)) = BRANCHES.iter().find(|(_, long, short)| id == *long || id == [*short]) {
        return Ok(Coder::Branch { kind, start: bytes.u32().unwrap_or(0) });
    }
    Ok(match id {
        [] | COPY => Coder::Copy,
        DELTA => Coder::Delta { distance: u16::from(bytes.u8()?) + 1 },
        LZMA => Coder::Lzma(Lzma::from_properties(properties)?),
        LZMA2 => Coder::Lzma2(Lzma::from_lzma2_property(bytes.u8()?)?),
        PPMD => Coder::Ppmd(Ppmd { order: bytes.u8()?, memory: bytes.u32()? }),
        BCJ2 => Coder::Bcj2,
        DEFLATE => Coder::Deflate(Deflate::default()),
        DEFLATE64 => Coder::Deflate64(Deflate::default()),
        BZIP2 => Coder::Bzip2(Bzip2::default()),
        ZSTD => Coder::Zstd { level: 3 },
        BROTLI => Coder::Brotli,
        LZ4 => Coder::Lz4,
        AES => Coder::SevenZipAes(SevenZipAes::from_properties(properties)?),
        _ => {
            let name = UNSUPPORTED_CODERS
                .iter()
                .find(|(known, _)| *known == id)
                .map_or("the unknown coder", |(_, name)| name);
            Coder::Unknown { name: format!("{name} ({})", hex(id).to_uppercase()), streams }
        }
    })
}

/// The `CodecId` and properties to store for `coder`.
fn id_and_properties(coder: &Coder) -> Result<(&'static [u8], Vec<u8>)> {
    let branch = |kind: &Branch| BRANCHES.iter().find(|row| row.0 == *kind).map(|row| (row.1, Vec::new()));
    let known = match coder {
        Coder::Copy => Some((COPY, Vec::new())),
        Coder::Delta { distance } => Some((DELTA, vec![(distance - 1) as u8])),
        Coder::Lzma(lzma) => Some((LZMA, lzma.properties().into())),
        Coder::Lzma2(lzma) => Some((LZMA2, vec![lzma.lzma2_property()])),
        Coder::Ppmd(ppmd) => Some((PPMD, [&[ppmd.order][..], &ppmd.memory.to_le_bytes()].concat())),
        Coder::Branch { kind, start: 0 } => branch(kind),
        Coder::Bcj2 => Some((BCJ2, Vec::new())),
        Coder::Deflate(_) => Some((DEFLATE, Vec::new())),
        Coder::Deflate64(_) => Some((DEFLATE64, Vec::new())),
        Coder::Bzip2(_) => Some((BZIP2, Vec::new())),
        Coder::SevenZipAes(aes) => Some((AES, aes.properties())),
        _ => None,
    };
    known.ok_or_else(|| Error::unsupported(format!("packfs cannot write {coder} to a 7z")))
}
