//! Translates between a header's flags and compression method (APPNOTE 4.4.4, 4.4.5) and packfs's coders.

use super::extra;
use super::header::{CommonFields, GeneralPurposeFlags};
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
/// Stands in for the real method, which is then in WinZip's extra field.
const WINZIP_AES: u16 = 99;

/// The version of WinZip's scheme that has no CRC, which would give a short file away.
const AE_2: u8 = 2;

/// How much of a compressed stream holds its parameters.
pub const STREAM_HEAD_LEN: usize = 9;

/// How a member is encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cipher {
    /// Traditional PKWARE encryption (6.1), also known as ZipCrypto.
    Traditional,
    /// WinZip's AE-1 or AE-2 (appendix E).
    Aes(WinZipAes),
}

impl Cipher {
    /// How many bytes the cipher adds to a member's data.
    pub fn overhead(self) -> u64 {
        match self {
            Self::Traditional => ZipCrypto::OVERHEAD,
            Self::Aes(aes) => aes.overhead(),
        }
    }

    /// The coder for this cipher. `check` is the last byte of the encryption header (6.1.6), which only
    /// the traditional cipher has.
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

/// How a member is compressed and encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Coding {
    /// The compression method (4.4.5); under WinZip's AES, the real one.
    pub method: u16,
    flags: GeneralPurposeFlags,
    /// `None` also for a cipher that packfs does not know.
    pub cipher: Option<Cipher>,
    /// Whether the CRC-32 field is filled in. AE-2 leaves it zero.
    pub has_crc: bool,
}

impl Coding {
    pub fn of(header: &CommonFields) -> Self {
        let plain = Self { method: header.method, flags: header.flags, cipher: None, has_crc: true };
        if !header.flags.contains(GeneralPurposeFlags::ENCRYPTED)
            || header.flags.contains(GeneralPurposeFlags::STRONG_ENCRYPTION)
        {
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

    /// Whether the member is encrypted in a way that packfs cannot decrypt.
    pub fn has_unknown_cipher(self) -> bool {
        self.flags.contains(GeneralPurposeFlags::ENCRYPTED) && self.cipher.is_none()
    }

    /// The method's number of today, which is the same for both of zstd's.
    pub fn current_method(self) -> u16 {
        if self.method == OLD_ZSTD { ZSTD } else { self.method }
    }

    pub fn is_stored(self) -> bool {
        self.method == STORE
    }

    pub fn is_deflated(self) -> bool {
        self.method == DEFLATE
    }

    /// Whether the packed bytes are the data itself.
    pub fn is_plain(self) -> bool {
        self.is_stored() && !self.flags.contains(GeneralPurposeFlags::ENCRYPTED)
    }

    /// The packed bytes that the cipher adds.
    pub fn overhead(self) -> u64 {
        self.cipher.map_or(0, Cipher::overhead)
    }

    /// Whether packfs can decode the member.
    pub fn is_known(self) -> bool {
        !matches!(self.coder(None), Coder::Unknown { .. })
    }

    /// Whether [`Self::coder`] learns anything from the head of the stream.
    pub fn has_head(self) -> bool {
        matches!(self.method, BZIP2 | LZMA | PPMD)
    }

    /// The coder for the compression method. Without the `head` of its stream it has the usual
    /// parameters.
    pub fn coder(self, head: Option<[u8; STREAM_HEAD_LEN]>) -> Coder {
        let unknown = |name: String| Coder::Unknown { name, streams: 1 };
        match self.method {
            _ if self.has_unknown_cipher() => unknown("PKWARE's strong encryption".into()),
            _ if self.flags.contains(GeneralPurposeFlags::PATCHED) => unknown("PKWARE's patched data".into()),
            STORE => Coder::Copy,
            SHRINK => Coder::Shrink,
            2..=5 => Coder::Reduce { factor: self.method as u8 - 1 },
            IMPLODE => Coder::Implode {
                large_window: self.flags.contains(GeneralPurposeFlags::OPTION_1),
                literal_tree: self.flags.contains(GeneralPurposeFlags::OPTION_2),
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
            OLD_ZSTD | ZSTD => Coder::ZipZstd { level: 3 },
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

/// Sets the method, flags, version and CRC of `header` for data that went through `coder` and `cipher`.
pub fn set_coding(header: &mut CommonFields, coder: &Coder, cipher: Option<Cipher>, crc: u32) -> Result<()> {
    // The versions are those of 4.4.3.2. XZ and zstd, which it leaves out, came with revisions of 6.3.
    let (method, version_needed) = match coder {
        Coder::Copy => (STORE, 10),
        Coder::Deflate(_) => (DEFLATE, 20),
        Coder::Deflate64(_) => (DEFLATE64, 21),
        Coder::Bzip2(_) => (BZIP2, 46),
        Coder::ZipLzma(_) => (LZMA, 63),
        Coder::Xz(_) => (XZ, 63),
        Coder::ZipZstd { .. } => (ZSTD, 63),
        Coder::ZipPpmd(_) => (PPMD, 63),
        _ => return Err(Error::unsupported(format!("a zip cannot hold {coder}"))),
    };
    header.method = method;
    header.version_needed = version_needed;
    header.crc = crc;
    header.flags &= GeneralPurposeFlags::UTF8;
    header.flags.set(GeneralPurposeFlags::OPTION_1, header.method == LZMA);
    header.flags.set(GeneralPurposeFlags::ENCRYPTED, cipher.is_some());
    header.extra.remove(extra::WINZIP_AES);
    match cipher {
        None => {}
        Some(Cipher::Traditional) => header.version_needed = header.version_needed.max(20),
        Some(Cipher::Aes(aes)) => {
            let mut field = Vec::new();
            field.put_u16(AE_2.into()).put(b"AE").put_u8(aes as u8).put_u16(header.method);
            header.extra.set(extra::WINZIP_AES, &field);
            header.method = WINZIP_AES;
            header.crc = 0;
            header.version_needed = header.version_needed.max(51);
        }
    }
    Ok(())
}

/// Whether the traditional cipher's check byte comes from the time, the CRC being unknown at first.
pub fn checks_by_time(header: &CommonFields) -> bool {
    header.flags.contains(GeneralPurposeFlags::DATA_DESCRIPTOR)
        && Coding::of(header).cipher == Some(Cipher::Traditional)
}
