//! The table of compressors: file formats that hold one stream of bytes, whatever that is.

use std::fmt;

use super::xz;
use crate::base::error::Result;
use crate::base::parallel::Cores;
use crate::codec::bzip2::Bzip2;
use crate::codec::cipher::Keyring;
use crate::codec::deflate::Deflate;
use crate::codec::lzma::Lzma;
use crate::codec::{Coder, EncodeContext};
use crate::graph::Graph;
use crate::method::Container;

/// One row of [`COMPRESSORS`].
pub struct Compressor {
    /// What messages call it.
    pub name: &'static str,
    /// The suffixes of its files, the usual one first.
    pub suffixes: &'static [&'static str],
    /// Whether a file that starts with these bytes is one of its own.
    probe: fn(&[u8]) -> bool,
    /// The bytes that start each member, stream or frame of data.
    pub(super) magic: &'static [u8],
    /// The coder that reads a whole file, with default parameters.
    pub coder: fn() -> Coder,
    /// The set of `m...` options that it takes.
    pub methods: Container,
}

/// Every compressor that packfs reads and writes.
pub static COMPRESSORS: &[Compressor] = &[
    Compressor {
        name: "xz",
        suffixes: &["xz"],
        probe: |head| head.starts_with(xz::MAGIC),
        magic: xz::MAGIC,
        coder: || Coder::Xz(Lzma::default()),
        methods: Container::Xz,
    },
    Compressor {
        name: "gzip",
        suffixes: &["gz", "gzip"],
        probe: |head| matches!(head, [0x1f, 0x8b, ..]),
        magic: b"\x1f\x8b\x08",
        coder: || Coder::Gzip(Deflate::default()),
        methods: Container::Gzip,
    },
    Compressor {
        name: "bzip2",
        suffixes: &["bz2", "bzip2"],
        probe: |head| matches!(head, [b'B', b'Z', b'h', b'1'..=b'9', ..]),
        magic: b"BZh",
        coder: || Coder::Bzip2(Bzip2::default()),
        methods: Container::Bzip2,
    },
    Compressor {
        name: "zstd",
        suffixes: &["zst", "zstd"],
        // A file may start with a skippable frame (RFC 8878, 3.1.2).
        probe: |head| matches!(head, [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..]),
        magic: b"\x28\xb5\x2f\xfd",
        coder: || Coder::Zstd { level: 3 },
        methods: Container::Zstd,
    },
];

impl Compressor {
    /// The compressor that a file begins like.
    pub fn probe(head: &[u8]) -> Option<&'static Self> {
        COMPRESSORS.iter().find(|compressor| (compressor.probe)(head))
    }

    /// The usual suffix of its files, with no dot.
    pub fn suffix(&self) -> &'static str {
        self.suffixes[0]
    }

    /// Whether its files have an index of independent blocks, rather than being one block each.
    pub(super) fn has_blocks(&self) -> bool {
        self.methods == Container::Xz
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
