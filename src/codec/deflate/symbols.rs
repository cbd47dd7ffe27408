//! Literals and matches, and the symbols that stand for them (RFC 1951, 3.2.5).
//!
//! Both of a block's alphabets share one numbering here: distances follow literals and lengths.

pub const END_OF_BLOCK: usize = 256;
/// The number of distance code 0, which follows the 288 literal/length symbols.
pub const FIRST_DISTANCE: usize = 288;
/// The size of both alphabets together.
pub const SYMBOLS: usize = FIRST_DISTANCE + 32;

pub const MIN_MATCH: usize = 3;

/// The length from which matches share the last length symbol. In Deflate it is also the longest.
pub const LONG_MATCH: usize = 258;
const LONG_MATCH_SYMBOL: usize = 285;

/// Which of the two formats is written. Deflate64 doubles the window, and gives the last length symbol
/// 16 extra bits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Deflate,
    Deflate64,
}

/// A symbol and the extra bits that follow it.
pub struct CodedSymbol {
    pub symbol: usize,
    pub extra: u32,
}

impl Dialect {
    /// The window's size in bytes.
    pub fn window(self) -> usize {
        match self {
            Self::Deflate => 32 << 10,
            Self::Deflate64 => 64 << 10,
        }
    }

    pub fn max_match(self) -> usize {
        match self {
            Self::Deflate => LONG_MATCH,
            Self::Deflate64 => u16::MAX.into(),
        }
    }

    /// The symbol and extra bits for a match's length.
    #[inline]
    pub fn length(self, len: usize) -> CodedSymbol {
        let value = (len - MIN_MATCH) as u32;
        if len >= LONG_MATCH {
            return CodedSymbol {
                symbol: LONG_MATCH_SYMBOL,
                extra: if self == Self::Deflate { 0 } else { value },
            };
        }
        let bits = (value | 4).ilog2() - 2;
        CodedSymbol {
            symbol: END_OF_BLOCK + 1 + (4 * bits + (value >> bits)) as usize,
            extra: value & !(!0 << bits),
        }
    }

    /// How many extra bits follow `symbol`.
    #[inline]
    pub fn extra_bits(self, symbol: usize) -> u32 {
        match symbol {
            265..LONG_MATCH_SYMBOL => (symbol as u32 - 261) / 4,
            LONG_MATCH_SYMBOL if self == Self::Deflate64 => 16,
            FIRST_DISTANCE.. => ((symbol - FIRST_DISTANCE) as u32 / 2).saturating_sub(1),
            _ => 0,
        }
    }
}

/// The symbol and extra bits for a match's distance.
#[inline]
pub fn distance(distance: u16) -> CodedSymbol {
    let value = u32::from(distance) - 1;
    let bits = (value | 2).ilog2() - 1;
    CodedSymbol {
        symbol: FIRST_DISTANCE + (2 * bits + (value >> bits)) as usize,
        extra: value & !(!0 << bits),
    }
}

/// A match, or with a length of one, a literal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Token {
    pub len: u16,
    /// The distance of a match, or the byte of a literal.
    pub value: u16,
}

impl Token {
    pub fn literal(byte: u8) -> Self {
        Self { len: 1, value: byte.into() }
    }

    pub fn matching(len: usize, distance: usize) -> Self {
        Self { len: len as u16, value: distance as u16 }
    }

    pub fn is_literal(self) -> bool {
        self.len == 1
    }

    /// Roughly the bits that a match saves: a byte more makes up for sixteen times the distance.
    pub fn score(self) -> i32 {
        4 * i32::from(self.len) - (self.value | 1).ilog2() as i32
    }
}

/// How often each symbol occurs.
#[derive(Clone)]
pub struct Histogram(pub [u32; SYMBOLS]);

impl Histogram {
    /// Counts the symbols of a block of `tokens`, with its end-of-block symbol.
    pub fn of(tokens: &[Token], dialect: Dialect) -> Self {
        let mut counts = [0; SYMBOLS];
        for token in tokens {
            if token.is_literal() {
                counts[usize::from(token.value)] += 1;
            } else {
                counts[dialect.length(token.len.into()).symbol] += 1;
                counts[distance(token.value).symbol] += 1;
            }
        }
        counts[END_OF_BLOCK] = 1;
        Self(counts)
    }

    /// The counts for one block that holds the tokens of both.
    pub fn merged(&self, other: &Self) -> Self {
        let mut counts = std::array::from_fn(|symbol| self.0[symbol] + other.0[symbol]);
        counts[END_OF_BLOCK] = 1;
        Self(counts)
    }

    /// The counts of literals and lengths, and those of distances.
    pub fn alphabets(&self) -> [&[u32]; 2] {
        self.0.split_at(FIRST_DISTANCE).into()
    }
}

/// An approximate base-2 logarithm. It is within 0.01, the same on every machine, and simple enough for
/// the compiler to vectorise.
#[inline]
pub fn log2(count: u32) -> f32 {
    let bits = (count as i32 as f32).to_bits();
    let fraction = f32::from_bits(bits & 0x007f_ffff | 0x3f80_0000) - 1.0;
    ((bits >> 23) as i32 - 127) as f32 + fraction + fraction * (1.0 - fraction) * (0.4228 - 0.159 * fraction)
}
