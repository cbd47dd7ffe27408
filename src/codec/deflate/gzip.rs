//! gzip (RFC 1952): Deflate between a header, and a trailer with a CRC and a size.
//!
//! A restart point inside a member holds the CRC and size so far, then Deflate's state. So a
//! resumed decoder still checks the trailer.

use std::io::Write;

use super::Deflate;
use super::decode::ResumableInflater;
use super::encode::dialect_encoder;
use super::symbols::Dialect;
use super::trailer::{TRAILER_LEN, Trailer};
use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Cause, Error, Result};
use crate::codec::members::{MemberDecoder, MultiMemberDecoder};
use crate::codec::pump::{StepResult, pump};
use crate::codec::restart::RestartTracker;
use crate::codec::{EncodeContext, Input, Output, Restart, Restarts};

/// ID1 and ID2 (2.3.1).
const MAGIC: [u8; 2] = [0x1f, 0x8b];
/// The only value of CM, the compression method.
const CM_DEFLATE: u8 = 8;
/// The value of OS for Unix.
const OS_UNIX: u8 = 3;

// The bits of FLG (2.3.1).
const FTEXT: u8 = 1;
const FHCRC: u8 = 1 << 1;
const FEXTRA: u8 = 1 << 2;
const FNAME: u8 = 1 << 3;
const FCOMMENT: u8 = 1 << 4;
const RESERVED: u8 = 0xe0;

/// Subfields of FEXTRA that describe the data: the offsets or sizes of BGZF, dictzip, mgzip, MiGz,
/// QATzip, stargz and WARC files, and gzsig's signature.
const DESCRIBING_SUBFIELDS: [&[u8; 2]; 9] = [b"BC", b"RA", b"IG", b"MZ", b"QZ", b"SG", b"LX", b"sl", b"GS"];

/// The header that `Coder::GzipDecoder` writes: no name and no time.
pub const MINIMAL_HEADER: [u8; 10] = [MAGIC[0], MAGIC[1], CM_DEFLATE, 0, 0, 0, 0, 0, 0, OS_UNIX];

/// The fields of a member's header (2.3) that packfs uses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    /// The header's length in bytes, with its optional fields.
    pub len: usize,
    /// The original file name, if FNAME is set.
    pub name: Option<Vec<u8>>,
    /// MTIME, in seconds since 1970. `None` if it is zero.
    pub mtime: Option<u32>,
}

impl Header {
    /// The longest header that is read. The format sets no limit to a name or a comment.
    pub const MAX_LEN: usize = 1 << 20;

    /// Reads the header that `bytes` starts with. `Cause::Truncated` means that it needs more.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let short = || match bytes.len() {
            ..Self::MAX_LEN => Error::truncated("a gzip header is cut short"),
            _ => Error::damaged("a gzip header is too long"),
        };
        let mut rest = Bytes(bytes);
        let [id1, id2, method, flags, mtime @ .., _, _] = rest.array::<10>().map_err(|_| short())?;
        if [id1, id2] != MAGIC || method != CM_DEFLATE || flags & RESERVED != 0 {
            return Err(Error::damaged("a gzip header is damaged"));
        }
        if flags & FEXTRA != 0 {
            rest.u16().and_then(|len| rest.take(len)).map_err(|_| short())?;
        }
        let mut zero_terminated = || -> Result<&[u8]> {
            let len = rest.0.iter().position(|&byte| byte == 0).ok_or_else(short)?;
            Ok(&rest.take(len + 1)?[..len])
        };
        let name = if flags & FNAME != 0 { Some(zero_terminated()?.to_vec()) } else { None };
        if flags & FCOMMENT != 0 {
            zero_terminated()?;
        }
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

/// Sets the MTIME of a whole header to `seconds`, if given, and updates its CRC16.
pub fn with_time(mut header: Vec<u8>, seconds: Option<u32>) -> Vec<u8> {
    if let Some(seconds) = seconds {
        header[4..8].copy_from_slice(&seconds.to_le_bytes());
    }
    with_fresh_crc(header)
}

/// Adapts a whole header to other data: clears FTEXT, drops the subfields that described the old data,
/// and sets XFL for `level`, if the options name one.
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

/// Removes the [`DESCRIBING_SUBFIELDS`] from the extra field (2.3.1.1), and the field itself if nothing
/// is left.
fn without_describing_subfields(header: Vec<u8>) -> Vec<u8> {
    let (fixed, mut rest) = (&header[..MINIMAL_HEADER.len()], Bytes(&header[MINIMAL_HEADER.len()..]));
    if fixed[3] & FEXTRA == 0 {
        return header;
    }
    let Ok(mut fields) = rest.u16().and_then(|xlen| rest.take(xlen)) else { return header };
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

/// Recomputes the header's CRC16, if FHCRC says that it has one.
fn with_fresh_crc(mut header: Vec<u8>) -> Vec<u8> {
    if header[3] & FHCRC != 0 {
        header.truncate(header.len() - 2);
        let crc = crc32fast::hash(&header) as u16;
        header.put_u16(crc);
    }
    header
}

/// Encodes one member behind `header`, which is [`MINIMAL_HEADER`] or one to keep.
pub fn encoder<'a>(
    deflate: &Deflate,
    header: &[u8],
    mut output: Output<'a>,
    encoding: EncodeContext<'_>,
) -> Result<Output<'a>> {
    output.write_all(header)?;
    Ok(dialect_encoder(deflate, Dialect::Deflate, Some(Trailer::default()), output, encoding))
}

/// Decodes the members from the restart point `from` on, at which `input` starts.
pub(in crate::codec) fn decoder(input: Input, from: &Restart, restarts: &Restarts) -> Result<Input> {
    let mut state = Bytes(&from.state);
    let trailer = match state.len() {
        0 => Trailer::default(),
        1..=TRAILER_LEN => return Err(Restart::damaged()),
        _ => Trailer::parse(&mut state)?,
    };
    let member = GzipDecoder {
        section: Section::Data,
        gathered: Vec::new(),
        resumable: ResumableInflater::new(state.0)?,
        trailer,
    };
    Ok(pump(input, MultiMemberDecoder::new(member, from, restarts)))
}

/// The section of a member that the decoder is in.
enum Section {
    Header,
    Data,
    Trailer,
}

/// Decodes one member at a time.
struct GzipDecoder {
    section: Section,
    /// What has been read of the header or the trailer.
    gathered: Vec<u8>,
    resumable: ResumableInflater,
    /// What the trailer must say, given the bytes decoded so far.
    trailer: Trailer,
}

impl GzipDecoder {
    /// Gathers the header, and moves on to the data once it parses.
    fn header(&mut self, input: &[u8]) -> StepResult {
        // Doubling keeps both short headers and long ones cheap.
        let mut consumed = input.len().min(self.gathered.len().max(64));
        self.gathered.put(&input[..consumed]);
        let ended = match Header::parse(&self.gathered) {
            Ok(header) => {
                consumed -= self.gathered.len() - header.len;
                self.gathered.clear();
                self.section = Section::Data;
                Ok(false)
            }
            Err(error) if error.cause == Cause::Truncated => Ok(false),
            Err(error) => Err(error),
        };
        StepResult { consumed, produced: 0, ended }
    }

    /// Inflates, and records a restart point if one is due.
    fn data(&mut self, input: &[u8], output: &mut [u8], tracker: &mut RestartTracker) -> StepResult {
        let (mut step, state) = self.resumable.decode_step(input, output, tracker);
        self.trailer.update(&output[..step.produced]);
        if let Some(state) = state {
            tracker.keep_window(&step, [self.trailer.to_bytes(), state].concat());
        }
        if let Ok(true) = step.ended {
            self.section = Section::Trailer;
            step.ended = Ok(false);
            if step.is_stuck() {
                return self.trailer(input);
            }
        }
        step
    }

    /// Gathers the trailer, and compares it with what was decoded.
    fn trailer(&mut self, input: &[u8]) -> StepResult {
        let consumed = input.len().min(TRAILER_LEN - self.gathered.len());
        self.gathered.put(&input[..consumed]);
        let ended = match self.gathered.len() {
            ..TRAILER_LEN => Ok(false),
            _ if self.gathered == self.trailer.to_bytes() => Ok(true),
            _ => Err(Error::damaged("gzip data fails its checksum")),
        };
        StepResult { consumed, produced: 0, ended }
    }
}

impl MemberDecoder for GzipDecoder {
    const FORMAT: &str = "gzip";

    fn may_start(magic: &[u8]) -> bool {
        magic.iter().zip(&MAGIC).all(|(byte, expected)| byte == expected)
    }

    fn begin(&mut self, magic: &[u8]) -> Result<()> {
        self.section = Section::Header;
        self.gathered = magic.to_vec();
        self.trailer = Trailer::default();
        self.resumable.inflater.reset()
    }

    fn decode_step(&mut self, input: &[u8], output: &mut [u8], tracker: &mut RestartTracker) -> StepResult {
        match self.section {
            Section::Header => self.header(input),
            Section::Data => self.data(input, output, tracker),
            Section::Trailer => self.trailer(input),
        }
    }
}
