//! The table of compressors: file formats that hold one stream of bytes, whatever that is.

use std::fmt;
use std::io::Read;

use super::xz;
use crate::base::bytes::Bytes;
use crate::base::error::{Error, Result};
use crate::base::parallel::Cores;
use crate::codec::bzip2::Bzip2;
use crate::codec::cipher::Keyring;
use crate::codec::deflate::Deflate;
use crate::codec::lzma::Lzma;
use crate::codec::{
    Budget, Coder, EncodeContext, Input, Restart, Restarts, brotli, lz4, lzip, lzma_alone, lzw,
};
use crate::format::OpenOptions;
use crate::graph::{Block, Graph};
use crate::method::Container;
use crate::source::Source;

/// How much of a file's start the probes of compressors and formats need.
pub const HEAD_SIZE: u64 = 1024;

/// The most skippable frames that are passed to find out whose they are.
const MAX_SKIPPED_FRAMES: usize = 4096;

/// One row of [`COMPRESSORS`].
pub struct Compressor {
    /// What messages call it.
    pub name: &'static str,
    /// The suffixes of its files, the usual one first.
    pub suffixes: &'static [&'static str],
    /// Whether a file that starts with these bytes is one of its own.
    probe: fn(&[u8]) -> bool,
    /// The bytes that start each member, stream or frame of data. It is empty if there are none.
    pub(super) magic: &'static [u8],
    /// The coder that reads a whole file, with default parameters.
    pub coder: fn() -> Coder,
    /// Whether its files can be relied on to have a checksum of their data.
    pub has_checksum: bool,
    /// The set of `m...` options that it takes. `None` if it is only read.
    pub methods: Option<Container>,
}

/// Every compressor that packfs reads, in the order in which they are probed and messages list them.
pub static COMPRESSORS: &[Compressor] = &[
    Compressor {
        name: "xz",
        suffixes: &["xz"],
        probe: |head| head.starts_with(xz::MAGIC),
        magic: xz::MAGIC,
        coder: || Coder::Xz(Lzma::default()),
        has_checksum: true,
        methods: Some(Container::Xz),
    },
    Compressor {
        name: "gzip",
        suffixes: &["gz", "gzip"],
        probe: |head| matches!(head, [0x1f, 0x8b, ..]),
        magic: b"\x1f\x8b\x08",
        coder: || Coder::Gzip(Deflate::default()),
        has_checksum: true,
        methods: Some(Container::Gzip),
    },
    Compressor {
        name: "bzip2",
        suffixes: &["bz2", "bzip2"],
        probe: |head| matches!(head, [b'B', b'Z', b'h', b'1'..=b'9', ..]),
        magic: b"BZh",
        coder: || Coder::Bzip2(Bzip2::default()),
        has_checksum: true,
        methods: Some(Container::Bzip2),
    },
    Compressor {
        name: "zstd",
        suffixes: &["zst", "zstd"],
        // Skippable frames (RFC 8878, 3.1.2) are zstd's unless `Compressor::of` finds LZ4 behind them.
        probe: |head| {
            matches!(head, [0x28, 0xb5, 0x2f, 0xfd, ..])
                || (lz4::is_skippable(head) && !brotli::is_frame(head))
        },
        magic: b"\x28\xb5\x2f\xfd",
        coder: || Coder::Zstd { level: 3 },
        has_checksum: false,
        methods: Some(Container::Zstd),
    },
    Compressor {
        name: "lz4",
        suffixes: &["lz4"],
        probe: |head| head.starts_with(lz4::MAGIC) || head.starts_with(lz4::LEGACY_MAGIC),
        magic: lz4::MAGIC,
        coder: || Coder::Lz4,
        has_checksum: false,
        methods: None,
    },
    Compressor {
        name: "lzip",
        suffixes: &["lz", "lzip"],
        probe: |head| head.starts_with(lzip::MAGIC),
        // With the version, so that text which starts with "LZI" is not taken for a damaged member.
        magic: b"LZIP\x01",
        coder: || Coder::Lzip,
        has_checksum: true,
        methods: None,
    },
    Compressor {
        name: "lzma",
        suffixes: &["lzma"],
        probe: lzma_alone::probe,
        magic: b"",
        coder: || Coder::LzmaAlone,
        has_checksum: false,
        methods: None,
    },
    Compressor {
        name: "compress",
        suffixes: &["Z"],
        probe: lzw::probe,
        magic: lzw::MAGIC,
        coder: || Coder::Lzw,
        has_checksum: false,
        methods: None,
    },
    Compressor {
        name: "brotli",
        suffixes: &["br", "brotli"],
        probe: brotli::is_frame,
        magic: b"",
        coder: || Coder::Brotli,
        has_checksum: false,
        methods: None,
    },
];

impl Compressor {
    /// The compressor that `source` begins like.
    pub fn of(source: &Source) -> Result<Option<&'static Self>> {
        let matching = |head: &[u8]| COMPRESSORS.iter().find(|compressor| (compressor.probe)(head));
        let (mut head, mut offset) = (source.bytes_up_to(0, HEAD_SIZE)?, 0);
        let first = matching(&head);
        for _ in 0..MAX_SKIPPED_FRAMES {
            let Some(size) = head.get(4..8).filter(|_| lz4::is_skippable(&head)) else { break };
            offset += 8 + u64::from(Bytes(size).u32()?);
            head = source.bytes_up_to(offset, 8)?;
        }
        Ok(matching(&head).filter(|compressor| compressor.magic == lz4::MAGIC).or(first))
    }

    /// The compressor that a file begins like, as far as its `head` tells.
    pub fn probe(head: &[u8]) -> Option<&'static Self> {
        Self::of(&Source::of_bytes(head)).ok()?
    }

    /// Whether all of its files are told by their first bytes. Others need their name, or a trial.
    pub fn has_magic(&self) -> bool {
        !self.magic.is_empty()
    }

    /// Decodes `source` past the cache. `restarts` learns where other data follows the stream.
    pub fn decoder(&self, source: &Source, restarts: &Restarts, open_options: &OpenOptions) -> Result<Input> {
        self.decoder_within(&open_options.cache.decoding().memory_limit.into(), source, restarts)
    }

    fn decoder_within(&self, budget: &Budget, source: &Source, restarts: &Restarts) -> Result<Input> {
        let (graph, packed) = (Graph::single((self.coder)()), 0..source.len());
        let block =
            Block { graph, source: source.clone(), packed: vec![packed], sizes: Vec::new(), digest: None };
        block.decoder_from(&Restart::default(), restarts, &Keyring::default(), budget)
    }

    /// The first [`HEAD_SIZE`] bytes that `source` decodes to, or fewer if it ends or breaks before that.
    pub fn decode_head(&self, source: &Source, open_options: &OpenOptions) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        let budget = Budget::for_peek(open_options.cache.decoding().memory_limit, HEAD_SIZE);
        let decoder = self.decoder_within(&budget, source, &Restarts::default());
        match decoder.and_then(|decoder| decoder.take(HEAD_SIZE).read_to_end(&mut head).map_err(Error::from))
        {
            Err(error) if !error.is_damage() => Err(error),
            _ => Ok(head),
        }
    }

    /// The usual suffix of its files, with no dot.
    pub fn suffix(&self) -> &'static str {
        self.suffixes[0]
    }

    /// Whether its files have an index of independent blocks, rather than being one block each.
    pub fn has_blocks(&self) -> bool {
        self.methods == Some(Container::Xz)
    }

    /// Compresses a few bytes with default parameters, for a new archive.
    pub fn compress(&self, mut content: &[u8]) -> Result<Vec<u8>> {
        if self.has_blocks() {
            return xz::compress_small(content);
        }
        let mut packed = [Vec::new()];
        let encoding =
            EncodeContext { size: content.len() as u64, cores: &Cores::new(1), keys: &Keyring::default() };
        Graph::single((self.coder)()).encode(&mut content, &mut packed, encoding)?;
        Ok(packed.concat())
    }
}

impl PartialEq for Compressor {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl fmt::Debug for Compressor {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.fmt(out)
    }
}
