//! Writes a block as stored, fixed or dynamic, whichever is smallest (RFC 1951, 3.2.3 to 3.2.7).

use super::huffman::{self, MAX_CODE_LEN};
use super::symbols::{self, CodedSymbol, Dialect, END_OF_BLOCK, FIRST_DISTANCE, Histogram, SYMBOLS, Token};
use crate::base::bytes::Put;

/// The BTYPE of a block with no compression (3.2.4).
const BTYPE_STORED: u32 = 0;
/// The BTYPE of a block with the fixed Huffman codes (3.2.6).
const BTYPE_FIXED: u32 = 1;
/// The BTYPE of a block with dynamic Huffman codes (3.2.7).
const BTYPE_DYNAMIC: u32 = 2;

/// The largest LEN of a stored block.
const MAX_STORED_LEN: usize = u16::MAX as usize;

/// The order in which a dynamic header lists the lengths of the code length code.
const CODE_LENGTH_ORDER: [usize; 19] = [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];

/// Packs bits into bytes, starting at the least significant bit (3.1.1).
#[derive(Default)]
pub struct BitWriter {
    bytes: Vec<u8>,
    /// The `count` bits that are not in `bytes` yet.
    pending: u64,
    count: u32,
}

impl BitWriter {
    /// Adds up to 32 bits.
    #[inline]
    fn put(&mut self, bits: u32, count: u32) {
        self.pending |= u64::from(bits) << self.count;
        self.count += count;
        if self.count >= 32 {
            self.bytes.put_u32(self.pending as u32);
            self.pending >>= 32;
            self.count -= 32;
        }
    }

    /// Pads with zeros to the end of a byte.
    fn align(&mut self) {
        self.bytes.put(&self.pending.to_le_bytes()[..self.count.div_ceil(8) as usize]);
        self.pending = 0;
        self.count = 0;
    }

    /// Writes one stored block: BFINAL, BTYPE, LEN, NLEN and the bytes.
    fn stored(&mut self, plain: &[u8], last: bool) {
        self.put(BTYPE_STORED << 1 | u32::from(last), 3);
        self.align();
        self.bytes.put_u16(plain.len() as u16).put_u16(!(plain.len() as u16)).put(plain);
    }

    /// Returns the bytes. Unless the stream ends here, an empty stored block brings it to the end of a
    /// byte, as zlib's `Z_SYNC_FLUSH` does.
    pub fn finish(mut self, last: bool) -> Vec<u8> {
        if !last && !self.count.is_multiple_of(8) {
            self.stored(&[], false);
        }
        self.align();
        self.bytes
    }
}

/// A block's BTYPE, with the header that a dynamic one needs.
enum BlockType {
    Stored,
    Fixed,
    Dynamic(Box<DynamicHeader>),
}

/// How a run of tokens will be written.
pub struct Block {
    pub token_count: usize,
    /// How many bytes the tokens decode to.
    pub plain_len: usize,
    pub histogram: Histogram,
    /// The size of the block when written. For a stored one it is an estimate, as the padding is not
    /// known.
    pub bits: usize,
    block_type: BlockType,
}

impl Block {
    /// Chooses the smallest block type for `tokens`, whose symbols `histogram` counts.
    pub fn plan(tokens: &[Token], histogram: Histogram, dialect: Dialect) -> Self {
        let plain_len: usize = tokens.iter().map(|token| usize::from(token.len)).sum();
        let coded = |lengths: &[u8; SYMBOLS]| -> usize {
            let bits = |symbol: usize| u32::from(lengths[symbol]) + dialect.extra_bits(symbol);
            3 + (0..SYMBOLS).map(|symbol| (histogram.0[symbol] * bits(symbol)) as usize).sum::<usize>()
        };
        let header = Box::new(DynamicHeader::new(&histogram));
        let (mut bits, mut block_type) = (header.bits() + coded(&header.lengths), BlockType::Dynamic(header));
        let stored = 8 * (plain_len + 5 * plain_len.div_ceil(MAX_STORED_LEN).max(1));
        for (other_bits, other_type) in
            [(coded(&fixed_lengths()), BlockType::Fixed), (stored, BlockType::Stored)]
        {
            if other_bits <= bits {
                bits = other_bits;
                block_type = other_type;
            }
        }
        Self { token_count: tokens.len(), plain_len, histogram, bits, block_type }
    }

    pub fn is_fixed(&self) -> bool {
        matches!(self.block_type, BlockType::Fixed)
    }

    /// Writes the block, given the `tokens` that it was planned for and their `plain` bytes. `last` is
    /// BFINAL.
    pub fn write(&self, tokens: &[Token], plain: &[u8], last: bool, dialect: Dialect, out: &mut BitWriter) {
        match &self.block_type {
            BlockType::Stored => {
                let count = plain.len().div_ceil(MAX_STORED_LEN);
                for (index, part) in plain.chunks(MAX_STORED_LEN).enumerate() {
                    out.stored(part, last && index + 1 == count);
                }
            }
            BlockType::Fixed => {
                out.put(BTYPE_FIXED << 1 | u32::from(last), 3);
                write_tokens(tokens, &fixed_lengths(), dialect, out);
            }
            BlockType::Dynamic(header) => {
                out.put(BTYPE_DYNAMIC << 1 | u32::from(last), 3);
                header.write(out);
                write_tokens(tokens, &header.lengths, dialect, out);
            }
        }
    }
}

/// The code lengths of the fixed Huffman codes (3.2.6).
pub fn fixed_lengths() -> [u8; SYMBOLS] {
    let mut lengths = [8; SYMBOLS];
    lengths[144..256].fill(9);
    lengths[256..280].fill(7);
    lengths[FIRST_DISTANCE..].fill(5);
    lengths
}

/// Writes `tokens` and the end-of-block symbol in the codes that have these `lengths`.
fn write_tokens(tokens: &[Token], lengths: &[u8; SYMBOLS], dialect: Dialect, out: &mut BitWriter) {
    let mut codes = [0; SYMBOLS];
    huffman::assign(&lengths[..FIRST_DISTANCE], &mut codes[..FIRST_DISTANCE]);
    huffman::assign(&lengths[FIRST_DISTANCE..], &mut codes[FIRST_DISTANCE..]);
    let widths: [u32; SYMBOLS] =
        std::array::from_fn(|symbol| u32::from(lengths[symbol]) + dialect.extra_bits(symbol));
    let mut put = |CodedSymbol { symbol, extra }| {
        out.put(u32::from(codes[symbol]) | extra << lengths[symbol], widths[symbol]);
    };
    for token in tokens {
        if token.is_literal() {
            put(CodedSymbol { symbol: token.value.into(), extra: 0 });
        } else {
            put(dialect.length(token.len.into()));
            put(symbols::distance(token.value));
        }
    }
    put(CodedSymbol { symbol: END_OF_BLOCK, extra: 0 });
}

/// The header of a dynamic block (3.2.7): the literal/length and distance codes, described in a third,
/// the code length code.
struct DynamicHeader {
    /// The code lengths of both alphabets.
    lengths: [u8; SYMBOLS],
    /// How many literal/length code lengths are listed: HLIT + 257.
    literal_codes: usize,
    /// How many distance code lengths are listed: HDIST + 1.
    distance_codes: usize,
    /// How many lengths of the code length code are listed: HCLEN + 4.
    code_length_codes: usize,
    /// The listed code lengths, run-length encoded: symbols of the code length alphabet, each with its
    /// extra bits.
    rle_lengths: Vec<(u8, u8)>,
    /// The lengths of the code length code.
    code_length_lengths: [u8; 19],
}

impl DynamicHeader {
    fn new(histogram: &Histogram) -> Self {
        let mut lengths = [0; SYMBOLS];
        let (literals, distances) = lengths.split_at_mut(FIRST_DISTANCE);
        huffman::build(histogram.alphabets()[0], MAX_CODE_LEN, literals);
        huffman::build(histogram.alphabets()[1], MAX_CODE_LEN, distances);
        let used = |lengths: &[u8]| lengths.iter().rposition(|&len| len > 0).map_or(0, |last| last + 1);
        let (literals, distances) = (&literals[..used(literals)], &distances[..used(distances)]);

        let rle_lengths = run_length_encode(&[literals, distances].concat());
        let (mut counts, mut code_length_lengths) = ([0; 19], [0; 19]);
        for &(symbol, _) in &rle_lengths {
            counts[usize::from(symbol)] += 1;
        }
        huffman::build(&counts, 7, &mut code_length_lengths);
        let code_length_codes = used(&CODE_LENGTH_ORDER.map(|symbol| code_length_lengths[symbol])).max(4);
        Self {
            literal_codes: literals.len(),
            distance_codes: distances.len(),
            code_length_codes,
            lengths,
            rle_lengths,
            code_length_lengths,
        }
    }

    /// The bits that a symbol of the code length alphabet takes, with its extra bits.
    fn width(&self, symbol: u8) -> u32 {
        let extra_bits = match symbol {
            16 => 2,
            17 => 3,
            18 => 7,
            _ => 0,
        };
        u32::from(self.code_length_lengths[usize::from(symbol)]) + extra_bits
    }

    /// The header's size: HLIT, HDIST, HCLEN, the code length code, and the code lengths.
    fn bits(&self) -> usize {
        let rle_lengths: u32 = self.rle_lengths.iter().map(|&(symbol, _)| self.width(symbol)).sum();
        5 + 5 + 4 + 3 * self.code_length_codes + rle_lengths as usize
    }

    fn write(&self, out: &mut BitWriter) {
        out.put(self.literal_codes as u32 - 257, 5);
        out.put(self.distance_codes as u32 - 1, 5);
        out.put(self.code_length_codes as u32 - 4, 4);
        for &symbol in &CODE_LENGTH_ORDER[..self.code_length_codes] {
            out.put(self.code_length_lengths[symbol].into(), 3);
        }
        let mut codes = [0; 19];
        huffman::assign(&self.code_length_lengths, &mut codes);
        for &(symbol, extra) in &self.rle_lengths {
            let (code, len) = (codes[usize::from(symbol)], self.code_length_lengths[usize::from(symbol)]);
            out.put(u32::from(code) | u32::from(extra) << len, self.width(symbol));
        }
    }
}

/// Run-length encodes code lengths.
///
/// Symbol 16 repeats the last length 3 to 6 times; 17 and 18 stand for 3 to 10 and 11 to 138 zeros.
fn run_length_encode(lengths: &[u8]) -> Vec<(u8, u8)> {
    let mut rle_lengths = Vec::with_capacity(lengths.len());
    for run in lengths.chunk_by(|a, b| a == b) {
        let mut left = run.len();
        while left > 0 {
            let (symbol, shortest, longest) = match (run[0], left) {
                (0, 11..) => (18, 11, 138),
                (0, 3..) => (17, 3, 10),
                // Seven or eight take two repeats, if the first leaves enough for the second.
                (_, 7 | 8) if left < run.len() => (16, 3, 4),
                (_, 3..) if left < run.len() => (16, 3, 6),
                (len, _) => (len, 1, 1),
            };
            let taken = left.min(longest);
            rle_lengths.push((symbol, (taken - shortest) as u8));
            left -= taken;
        }
    }
    rle_lengths
}
