//! Between a header's method and flags (APPNOTE 4.4.4, 4.4.5) and the coders that they stand for.

use super::extra;
use super::header::{Common, Flags};
use crate::base::bytes::Put;
use crate::base::error::{Error, Result};
use crate::codec::Coder;
use crate::codec::bzip2::Bzip2;
use crate::codec::cipher::{WinZipAes, ZipCrypto};
use crate::codec::deflate::Deflate;
use crate::codec::lzma::Lzma;
use crate::codec::ppmd::Ppmd;
use crate::method::ZipCipher;

const STORE: u16 = 0;
const SHRINK: u16 = 1;
const IMPLODE: u16 = 6;
const DEFLATE: u16 = 8;
const DEFLATE64: u16 = 9;
const BZIP2: u16 = 12;
const LZMA: u16 = 14;
/// Zstandard's number until APPNOTE 6.3.8.
const OLD_ZSTD: u16 = 20;
const ZSTD: u16 = 93;
const XZ: u16 = 95;
const PPMD: u16 = 98;
/// The real method is in the extra field.
const WINZIP_AES: u16 = 99;

/// The version of WinZip's scheme that has no CRC, which would give a short file away.
const AE_2: u8 = 2;

/// How much of a compressed stream holds its parameters.
pub const HEAD: usize = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cipher {
    Traditional,
    Aes(WinZipAes),
}

impl Cipher {
    pub fn overhead(self) -> u64 {
        match self {
            Self::Traditional => ZipCrypto::OVERHEAD,
            Self::Aes(aes) => aes.overhead(),
        }
    }

    /// Only the traditional cipher has a `check` byte.
    pub fn coder(self, check: u8) -> Coder {
        match self {
            Self::Traditional => Coder::ZipCrypto(ZipCrypto { check }),
            Self::Aes(aes) => Coder::WinZipAes(aes),
        }
    }
}

impl From<ZipCipher> for Cipher {
    fn from(option: ZipCipher) -> Self {
        match option {
            ZipCipher::ZipCrypto => Self::Traditional,
            ZipCipher::Aes128 => Self::Aes(WinZipAes::Aes128),
            ZipCipher::Aes192 => Self::Aes(WinZipAes::Aes192),
            ZipCipher::Aes256 => Self::Aes(WinZipAes::Aes256),
        }
    }
}

/// How a member is packed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Coding {
    pub method: u16,
    flags: Flags,
    pub cipher: Option<Cipher>,
    pub has_crc: bool,
}

impl Coding {
    pub fn of(header: &Common) -> Self {
        let plain = Self { method: header.method, flags: header.flags, cipher: None, has_crc: true };
        if !header.flags.contains(Flags::ENCRYPTED) || header.flags.contains(Flags::STRONG_ENCRYPTION) {
            return plain;
        }
        match (header.method, header.extra.get(extra::WINZIP_AES)) {
            (WINZIP_AES, Some(&[version, _, _, _, strength, low, high, ..])) => {
                WinZipAes::of_strength(strength).map_or(plain, |aes| Self {
                    method: u16::from_le_bytes([low, high]),
                    cipher: Some(Cipher::Aes(aes)),
                    has_crc: version != AE_2,
                    ..plain
                })
            }
            (WINZIP_AES, _) => plain,
            _ => Self { cipher: Some(Cipher::Traditional), ..plain },
        }
    }

    pub fn has_unknown_cipher(self) -> bool {
        self.flags.contains(Flags::ENCRYPTED) && self.cipher.is_none()
    }

    pub fn is_stored(self) -> bool {
        self.method == STORE
    }

    pub fn is_deflated(self) -> bool {
        self.method == DEFLATE
    }

    /// Whether the packed bytes are the data itself.
    pub fn is_plain(self) -> bool {
        self.is_stored() && !self.flags.contains(Flags::ENCRYPTED)
    }

    /// The packed bytes that the cipher adds.
    pub fn overhead(self) -> u64 {
        self.cipher.map_or(0, Cipher::overhead)
    }

    pub fn is_known(self) -> bool {
        !matches!(self.coder(None), Coder::Unknown { .. })
    }

    /// Whether [`Self::coder`] learns anything from the head of the stream.
    pub fn has_head(self) -> bool {
        matches!(self.method, BZIP2 | LZMA | PPMD)
    }

    /// The coder that compresses. Without the `head` of its stream it has the usual parameters.
    pub fn coder(self, head: Option<[u8; HEAD]>) -> Coder {
        let unknown = |name: String| Coder::Unknown { name, streams: 1 };
        match self.method {
            _ if self.has_unknown_cipher() => unknown("PKWARE's strong encryption".into()),
            _ if self.flags.contains(Flags::PATCHED) => unknown("PKWARE's patched data".into()),
            STORE => Coder::Copy,
            SHRINK => Coder::Shrink,
            2..=5 => Coder::Reduce { factor: self.method as u8 - 1 },
            IMPLODE => Coder::Implode {
                large_window: self.flags.contains(Flags::OPTION_1),
                literal_tree: self.flags.contains(Flags::OPTION_2),
            },
            DEFLATE => Coder::Deflate(Deflate::default()),
            DEFLATE64 => Coder::Deflate64(Deflate::default()),
            BZIP2 => Coder::Bzip2(match head {
                Some([_, _, _, digit @ b'1'..=b'9', ..]) => Bzip2 { block: digit - b'0', ..Bzip2::default() },
                _ => Bzip2::default(),
            }),
            LZMA => Coder::ZipLzma(
                head.and_then(|head| Lzma::from_properties(&head[4..]).ok()).unwrap_or_default(),
            ),
            OLD_ZSTD | ZSTD => Coder::Zstd { level: 3 },
            XZ => Coder::Xz(Lzma::default()),
            PPMD => Coder::ZipPpmd(match head {
                Some([low, high, ..]) => Ppmd::from_zip_header([low, high]),
                None => Ppmd { order: 8, memory: 16 << 20 },
            }),
            10 => unknown("PKWARE DCL Implode (zip method 10)".into()),
            94 => unknown("MP3 (zip method 94)".into()),
            96 => unknown("JPEG (zip method 96)".into()),
            97 => unknown("WavPack (zip method 97)".into()),
            method => unknown(format!("zip method {method}")),
        }
    }
}

/// Makes `header` say that its member has `crc` and went through `coder` and `cipher`.
pub fn record(header: &mut Common, coder: &Coder, cipher: Option<Cipher>, crc: u32) -> Result<()> {
    // The versions are those of 4.4.3.2.
    (header.method, header.version_needed) = match coder {
        Coder::Copy => (STORE, 10),
        Coder::Deflate(_) => (DEFLATE, 20),
        Coder::Deflate64(_) => (DEFLATE64, 21),
        Coder::Bzip2(_) => (BZIP2, 46),
        Coder::ZipLzma(_) => (LZMA, 63),
        Coder::Xz(_) => (XZ, 63),
        Coder::ZipPpmd(_) => (PPMD, 63),
        _ => return Err(Error::unsupported(format!("a zip cannot hold {coder}"))),
    };
    header.crc = crc;
    header.flags &= Flags::UTF8;
    header.flags.set(Flags::OPTION_1, header.method == LZMA);
    header.flags.set(Flags::ENCRYPTED, cipher.is_some());
    header.extra.remove(extra::WINZIP_AES);
    match cipher {
        None => {}
        Some(Cipher::Traditional) => header.version_needed = header.version_needed.max(20),
        Some(Cipher::Aes(aes)) => {
            let mut field = Vec::new();
            field.put_u16(AE_2.into()).put(b"AE").put_u8(aes as u8).put_u16(header.method);
            header.extra.set(extra::WINZIP_AES, &field);
            (header.method, header.crc) = (WINZIP_AES, 0);
            header.version_needed = header.version_needed.max(51);
        }
    }
    Ok(())
}

/// Whether the traditional cipher's check byte comes from the time, the CRC being unknown at first.
pub fn checks_by_time(header: &Common) -> bool {
    header.flags.contains(Flags::DATA_DESCRIPTOR) && Coding::of(header).cipher == Some(Cipher::Traditional)
}
