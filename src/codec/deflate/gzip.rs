//! gzip (RFC 1952): Deflate between a header, and a trailer with a CRC and a size.
//!
//! A restart point inside a member holds the CRC and size so far, then Deflate's state. So a
//! resumed decoder still checks the trailer.

use std::io::Write;

use crc32fast::Hasher;

use super::Deflate;
use super::decode::Blocks;
use super::encode::encode_in_pieces;
use super::symbols::Dialect;
use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Cause, Error, Result};
use crate::codec::members::{Member, Members};
use crate::codec::pump::{Turn, pump};
use crate::codec::restart::Marker;
use crate::codec::{Encoding, Input, Output, Restart, Restarts};

const MAGIC: [u8; 2] = [0x1f, 0x8b];
const DEFLATE: u8 = 8;
const UNIX: u8 = 3;

const FTEXT: u8 = 1;
const FHCRC: u8 = 1 << 1;
const FEXTRA: u8 = 1 << 2;
const FNAME: u8 = 1 << 3;
const FCOMMENT: u8 = 1 << 4;
const RESERVED: u8 = 0xe0;

/// Subfields of FEXTRA that describe the data: the offsets or sizes of BGZF, dictzip, mgzip, MiGz,
/// QATzip, stargz and WARC files, and gzsig's signature.
const DESCRIBING_SUBFIELDS: [&[u8; 2]; 9] = [b"BC", b"RA", b"IG", b"MZ", b"QZ", b"SG", b"LX", b"sl", b"GS"];

const TRAILER_LEN: usize = 8;

/// The header that `Coder::Gzip` writes: no name and no time.
pub const MINIMAL_HEADER: [u8; 10] = [MAGIC[0], MAGIC[1], DEFLATE, 0, 0, 0, 0, 0, 0, UNIX];

/// What precedes a member's Deflate data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub len: usize,
    pub name: Option<Vec<u8>>,
    /// Seconds since 1970.
    pub mtime: Option<u32>,
}

impl Header {
    /// A name and a comment have no limit of their own.
    pub const LONGEST: usize = 1 << 20;

    /// Reads the header that `bytes` starts with. `Cause::Truncated` means that it needs more.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let short = || match bytes.len() {
            ..Self::LONGEST => Error::truncated("a gzip header is cut short"),
            _ => Error::damaged("a gzip header is too long"),
        };
        let mut rest = Bytes(bytes);
        let [id1, id2, method, flags, mtime @ .., _, _] = rest.array::<10>().map_err(|_| short())?;
        if [id1, id2] != MAGIC || method != DEFLATE || flags & RESERVED != 0 {
            return Err(Error::damaged("a gzip header is damaged"));
        }
        if flags & FEXTRA != 0 {
            rest.u16().and_then(|len| rest.take(len)).map_err(|_| short())?;
        }
        let mut text = || -> Result<&[u8]> {
            let len = rest.0.iter().position(|&byte| byte == 0).ok_or_else(short)?;
            Ok(&rest.take(len + 1)?[..len])
        };
        let name = (flags & FNAME != 0).then(&mut text).transpose()?.map(<[u8]>::to_vec);
        (flags & FCOMMENT != 0).then(text).transpose()?;
        if flags & FHCRC != 0 {
            let crc = crc32fast::hash(&bytes[..bytes.len() - rest.len()]) as u16;
            if rest.u16().map_err(|_| short())? != crc {
                return Err(Error::damaged("a gzip header fails its checksum"));
            }
        }
        let mtime = Some(u32::from_le_bytes(mtime)).filter(|&mtime| mtime != 0);
        Ok(Self { len: bytes.len() - rest.len(), name, mtime })
    }
}

/// Gives the bytes of a whole header another time, if there is one to give.
pub fn with_time(mut header: Vec<u8>, seconds: Option<u32>) -> Vec<u8> {
    if let Some(seconds) = seconds {
        header[4..8].copy_from_slice(&seconds.to_le_bytes());
    }
    with_fresh_crc(header)
}

/// Makes a whole header fit for other data, encoded at `level` if the options name one.
pub fn for_new_data(mut header: Vec<u8>, level: Option<u8>) -> Vec<u8> {
    header[3] &= !FTEXT;
    // 2.3.1: XFL marks the slowest and the fastest compression.
    header[8] = match level {
        Some(9) => 2,
        Some(1) => 4,
        _ => 0,
    };
    with_fresh_crc(without_describing_subfields(header))
}

fn without_describing_subfields(header: Vec<u8>) -> Vec<u8> {
    let (fixed, mut rest) = (&header[..MINIMAL_HEADER.len()], Bytes(&header[MINIMAL_HEADER.len()..]));
    let extra = rest.u16().and_then(|len| rest.take(len)).ok().filter(|_| fixed[3] & FEXTRA != 0);
    let Some(mut fields) = extra else { return header };
    let mut kept = Vec::new();
    while let [id1, id2, low, high, ..] = *fields {
        let len = 4 + usize::from(u16::from_le_bytes([low, high]));
        let (field, others) = fields.split_at(len.min(fields.len()));
        if !DESCRIBING_SUBFIELDS.contains(&&[id1, id2]) {
            kept.put(field);
        }
        fields = others;
    }
    kept.put(fields);
    if kept.is_empty() {
        return [&fixed[..3], &[fixed[3] & !FEXTRA], &fixed[4..], rest.0].concat();
    }
    [fixed, &(kept.len() as u16).to_le_bytes(), &kept, rest.0].concat()
}

fn with_fresh_crc(mut header: Vec<u8>) -> Vec<u8> {
    if header[3] & FHCRC != 0 {
        header.truncate(header.len() - 2);
        let crc = crc32fast::hash(&header) as u16;
        header.put_u16(crc);
    }
    header
}

/// The CRC and size of a member's bytes so far.
#[derive(Default)]
pub(super) struct Trailer {
    crc: Hasher,
    size: u32,
}

impl Trailer {
    fn parse(bytes: &mut Bytes<'_>) -> Result<Self> {
        Ok(Self { crc: Hasher::new_with_initial(bytes.u32()?), size: bytes.u32()? })
    }

    pub fn update(&mut self, data: &[u8]) {
        self.crc.update(data);
        self.size = self.size.wrapping_add(data.len() as u32);
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [self.crc.clone().finalize().to_le_bytes(), self.size.to_le_bytes()].concat()
    }
}

/// Encodes one member behind `header`, which is [`MINIMAL_HEADER`] or one to keep.
pub fn encoder<'a>(
    deflate: &Deflate,
    header: &[u8],
    mut output: Output<'a>,
    encoding: Encoding<'_>,
) -> Result<Output<'a>> {
    output.write_all(header)?;
    Ok(encode_in_pieces(deflate, Dialect::Deflate, Some(Trailer::default()), output, encoding))
}

pub(in crate::codec) fn decoder(input: Input, from: &Restart, restarts: &Restarts) -> Result<Input> {
    let mut state = Bytes(&from.state);
    let trailer = match state.len() {
        0 => Trailer::default(),
        1..=TRAILER_LEN => return Err(Restart::damaged()),
        _ => Trailer::parse(&mut state)?,
    };
    let member = Gzip { part: Part::Data, gathered: Vec::new(), blocks: Blocks::new(state.0)?, trailer };
    Ok(pump(input, Members::new(member, from, restarts)))
}

enum Part {
    Header,
    Data,
    Trailer,
}

struct Gzip {
    part: Part,
    /// What has been read of the header or the trailer.
    gathered: Vec<u8>,
    blocks: Blocks,
    trailer: Trailer,
}

impl Gzip {
    fn header(&mut self, input: &[u8]) -> Turn {
        // Doubling keeps both short headers and long ones cheap.
        let mut consumed = input.len().min(self.gathered.len().max(64));
        self.gathered.put(&input[..consumed]);
        let ended = match Header::parse(&self.gathered) {
            Ok(header) => {
                consumed -= self.gathered.len() - header.len;
                self.gathered.clear();
                self.part = Part::Data;
                Ok(false)
            }
            Err(error) if error.cause == Cause::Truncated => Ok(false),
            Err(error) => Err(error),
        };
        Turn { consumed, produced: 0, ended }
    }

    fn data(&mut self, input: &[u8], output: &mut [u8], marker: &mut Marker) -> Turn {
        let (mut turn, state) = self.blocks.turn(input, output, marker);
        self.trailer.update(&output[..turn.produced]);
        if let Some(state) = state {
            marker.keep_window(&turn, [self.trailer.to_bytes(), state].concat());
        }
        if let Ok(true) = turn.ended {
            self.part = Part::Trailer;
            turn.ended = Ok(false);
            if turn.is_stuck() {
                return self.trailer(input);
            }
        }
        turn
    }

    fn trailer(&mut self, input: &[u8]) -> Turn {
        let consumed = input.len().min(TRAILER_LEN - self.gathered.len());
        self.gathered.put(&input[..consumed]);
        let ended = match self.gathered.len() {
            ..TRAILER_LEN => Ok(false),
            _ if self.gathered == self.trailer.to_bytes() => Ok(true),
            _ => Err(Error::damaged("gzip data fails its checksum")),
        };
        Turn { consumed, produced: 0, ended }
    }
}

impl Member for Gzip {
    const FORMAT: &str = "gzip";

    fn may_start(magic: &[u8]) -> bool {
        magic.iter().zip(&MAGIC).all(|(byte, expected)| byte == expected)
    }

    fn begin(&mut self, magic: &[u8]) -> Result<()> {
        (self.part, self.gathered, self.trailer) = (Part::Header, magic.to_vec(), Trailer::default());
        self.blocks.inflater.reset()
    }

    fn turn(&mut self, input: &[u8], output: &mut [u8], marker: &mut Marker) -> Turn {
        match self.part {
            Part::Header => self.header(input),
            Part::Data => self.data(input, output, marker),
            Part::Trailer => self.trailer(input),
        }
    }
}
