//! The 512-byte header that v7, ustar and GNU tar share. Field names are those of POSIX's pax(1).

use std::ops::Range;

/// The size of a header, and the unit to which data is padded.
pub const BLOCK_SIZE: u64 = 512;

pub const NAME: Range<usize> = 0..100;
pub const MODE: Range<usize> = 100..108;
pub const UID: Range<usize> = 108..116;
pub const GID: Range<usize> = 116..124;
pub const SIZE: Range<usize> = 124..136;
pub const MTIME: Range<usize> = 136..148;
const CHKSUM: Range<usize> = 148..156;
const TYPEFLAG: usize = 156;
pub const LINKNAME: Range<usize> = 157..257;
/// The magic and version fields together.
const MAGIC: Range<usize> = 257..265;
pub const UNAME: Range<usize> = 265..297;
pub const GNAME: Range<usize> = 297..329;
pub const DEVMAJOR: Range<usize> = 329..337;
pub const DEVMINOR: Range<usize> = 337..345;
const PREFIX: Range<usize> = 345..500;
/// In GNU's sparse headers: four pairs of `offset` and `numbytes`, and the `isextended` flag.
pub const SPARSE_MAP: Range<usize> = 386..483;
/// In GNU's sparse headers: the size of the file with its holes.
pub const REAL_SIZE: Range<usize> = 483..495;
/// The access and change times of GNU's incremental dumps.
const GNU_TIMES: [Range<usize>; 2] = [345..357, 357..369];
/// star's access and change times, which take the end of the prefix.
const STAR_TIMES: [Range<usize>; 2] = [476..488, 488..500];
/// Padding in every dialect, in which packfs says what pax says with `hdrcharset=BINARY`.
const BINARY_MARK: Range<usize> = 500..506;

/// The layout of a header's second half, as its magic tells it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Magic {
    /// No magic, and no fields behind the link's name.
    V7,
    Gnu,
    /// POSIX's, which pax uses too.
    Ustar,
}

/// One header block, as it is stored.
#[derive(Clone)]
pub struct Header(pub [u8; BLOCK_SIZE as usize]);

impl Header {
    /// Takes the block that `bytes` start with. `None` if it is incomplete or its checksum is wrong.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let header = Self(*bytes.first_chunk()?);
        // A blank field reads as 0, which the signed sum of other data can equal by chance.
        if !header.0[CHKSUM].iter().any(u8::is_ascii_digit) {
            return None;
        }
        let stored = number(&header.0[CHKSUM])?;
        // Some old programs summed signed bytes.
        (stored == header.sum(|byte| byte.into()) || stored == header.sum(|byte| (byte as i8).into()))
            .then_some(header)
    }

    /// Computes the checksum, with each byte counted as its `value` and the checksum field as spaces.
    fn sum(&self, value: impl Fn(u8) -> i64) -> i64 {
        let total = |bytes: &[u8]| bytes.iter().map(|byte| value(*byte)).sum::<i64>();
        total(&self.0) - total(&self.0[CHKSUM]) + 8 * i64::from(b' ')
    }

    /// A header with no name, whose numbers are zero.
    pub fn new(typeflag: u8, magic: Magic) -> Self {
        let mut header = Self([0; BLOCK_SIZE as usize]);
        header.set_typeflag(typeflag);
        header.set_magic(magic);
        for field in [MODE, UID, GID, SIZE, MTIME] {
            header.set_number(field, 0);
        }
        header
    }

    pub fn typeflag(&self) -> u8 {
        self.0[TYPEFLAG]
    }

    pub fn set_typeflag(&mut self, typeflag: u8) {
        self.0[TYPEFLAG] = typeflag;
    }

    pub fn magic(&self) -> Magic {
        match &self.0[MAGIC] {
            magic if magic.starts_with(b"ustar\0") => Magic::Ustar,
            magic if magic.starts_with(b"ustar") => Magic::Gnu,
            _ => Magic::V7,
        }
    }

    /// Changes the header's format, and clears the bytes to which each format gives another meaning.
    pub fn set_magic(&mut self, magic: Magic) {
        let text: &[u8] = match magic {
            Magic::V7 => b"",
            Magic::Gnu => b"ustar  \0",
            Magic::Ustar => b"ustar\x0000",
        };
        self.set_text(MAGIC, text);
        self.set_text(PREFIX, b"");
    }

    /// The fields for the access and change times, if this header has them filled in.
    pub fn extra_times(&self) -> Option<[Range<usize>; 2]> {
        let is_filled = |field: &Range<usize>| self.0[field.start].is_ascii_digit();
        let is_star = |field: &Range<usize>| is_filled(field) && self.0[field.end - 1] == b' ';
        let has_short_prefix = matches!(self.0[STAR_TIMES[0].start - 1], 0 | b' ');
        match self.magic() {
            Magic::Gnu if GNU_TIMES.iter().all(is_filled) => Some(GNU_TIMES),
            Magic::Ustar if has_short_prefix && STAR_TIMES.iter().all(is_star) => Some(STAR_TIMES),
            _ => None,
        }
    }

    /// Whether the names are marked as bytes that no code page applies to.
    pub fn is_binary(&self) -> bool {
        self.text(BINARY_MARK) == b"BINARY"
    }

    pub fn set_binary(&mut self, is_binary: bool) {
        if is_binary != self.is_binary() {
            self.set_text(BINARY_MARK, if is_binary { b"BINARY" } else { b"" });
        }
    }

    /// A text field, up to its first NUL.
    pub fn text(&self, field: Range<usize>) -> &[u8] {
        until_nul(&self.0[field])
    }

    /// A numeric field. `None` if it is malformed.
    pub fn number(&self, field: Range<usize>) -> Option<i64> {
        number(&self.0[field])
    }

    /// A numeric field, if it is well formed and fits 32 bits.
    pub fn u32(&self, field: Range<usize>) -> Option<u32> {
        self.number(field)?.try_into().ok()
    }

    /// The name field, behind ustar's prefix field if that is in use.
    pub fn path(&self) -> Vec<u8> {
        // GNU's magic ends in spaces, and it keeps other things where the prefix would be.
        match self.text(PREFIX) {
            prefix @ [_, ..] if self.magic() == Magic::Ustar => [prefix, self.text(NAME)].join(&b'/'),
            _ => self.text(NAME).into(),
        }
    }

    /// Stores a path, with ustar's prefix if it takes that. Returns whether all of it fitted.
    pub fn set_path(&mut self, path: &[u8]) -> bool {
        if self.magic() == Magic::Ustar {
            let field = PREFIX.start..self.extra_times().map_or(PREFIX.end, |[first, _]| first.start - 1);
            self.set_text(field.clone(), b"");
            if path.len() > NAME.len() {
                // Neither part may be empty, and the slash between them is not stored.
                let mut places = (path.len() - NAME.len() - 1).max(1)..(path.len() - 1).min(field.len() + 1);
                if let Some(slash) = places.find(|place| path[*place] == b'/') {
                    return self.set_text(field, &path[..slash]) && self.set_text(NAME, &path[slash + 1..]);
                }
            }
        }
        let fits = self.set_text(NAME, path);
        // Some readers take a file for a directory if the cut leaves a slash at the end.
        if !fits && self.0[NAME.end - 1] == b'/' {
            self.0[NAME.end - 1] = 0;
        }
        fits
    }

    /// Stores as much of `text` as fits, pads it with NULs, and returns whether all fitted.
    pub fn set_text(&mut self, field: Range<usize>, text: &[u8]) -> bool {
        let (field, len) = (&mut self.0[field.clone()], text.len().min(field.len()));
        field[..len].copy_from_slice(&text[..len]);
        field[len..].fill(0);
        len == text.len()
    }

    /// Stores `value` in octal if that can hold it, and otherwise in base 256.
    pub fn set_wide_number(&mut self, field: Range<usize>, value: i64) {
        if !self.set_number(field.clone(), value) {
            let bytes = i128::from(value).to_be_bytes();
            self.set_text(field.clone(), &bytes[bytes.len() - field.len()..]);
            self.0[field.start] |= 0x80;
        }
    }

    /// Stores the nearest value that octal digits can hold, and returns whether that is `value`.
    pub fn set_number(&mut self, field: Range<usize>, value: i64) -> bool {
        let digits = field.len() - 1;
        let stored = value.clamp(0, (1 << (3 * digits)) - 1);
        // star knows its own times by the space behind them.
        let end = if self.0[field.end - 1] == b' ' { ' ' } else { '\0' };
        self.set_text(field, format!("{stored:0digits$o}{end}").as_bytes());
        stored == value
    }

    /// The finished block, with its checksum filled in.
    pub fn into_bytes(mut self) -> Vec<u8> {
        let sum = self.sum(|byte| byte.into());
        self.set_text(CHKSUM, format!("{sum:06o}\0 ").as_bytes());
        self.0.into()
    }
}

/// The last component of `path`: what follows the last slash.
pub fn last_component(path: &[u8]) -> &[u8] {
    path.rsplit(|byte| *byte == b'/').next().unwrap_or_default()
}

pub fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|byte| *byte == 0).next().unwrap_or_default()
}

/// Parses a numeric field: octal between spaces and NULs or, with the top bit set, GNU's two's complement
/// in base 256.
pub fn number(field: &[u8]) -> Option<i64> {
    if let [first @ 0x80..=0xff, rest @ ..] = field {
        let top = i64::from((first << 1) as i8 >> 1);
        return rest.iter().try_fold(top, |value, byte| value.checked_mul(256)?.checked_add((*byte).into()));
    }
    let is_blank = |byte: &&u8| matches!(byte, b' ' | 0);
    let mut digits = field.iter().skip_while(is_blank).take_while(|byte| !is_blank(byte));
    digits
        .try_fold(0, |value, digit| matches!(digit, b'0'..=b'7').then(|| value * 8 + i64::from(digit - b'0')))
}

/// How many zeros fill up the last block of `len` bytes.
pub fn padding(len: u64) -> u64 {
    len.wrapping_neg() % BLOCK_SIZE
}

/// Fills up the last block with zeros.
pub fn padded(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(BLOCK_SIZE as usize), 0);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_numbers_read_back() {
        let mut header = Header::new(b'0', Magic::Gnu);
        for value in [0, (1 << 33) - 1, 1 << 33, -1, i64::MAX, i64::MIN] {
            header.set_wide_number(MTIME, value);
            assert_eq!(header.number(MTIME), Some(value));
        }
        header.set_wide_number(UID, u32::MAX.into());
        assert_eq!(header.0[UID], [0x80, 0, 0, 0, 0xff, 0xff, 0xff, 0xff]);
    }

    #[test]
    fn a_path_fits_if_a_slash_parts_it_into_prefix_and_name() {
        let mut header = Header::new(b'0', Magic::Ustar);
        for (prefix, name, fits) in
            [(155, 100, true), (1, 100, true), (156, 9, false), (9, 101, false), (100, 0, false)]
        {
            let path = [vec![b'p'; prefix], vec![b'n'; name]].join(&b'/');
            assert_eq!((header.set_path(&path), header.path() == path), (fits, fits), "{prefix} {name}");
        }
    }
}
