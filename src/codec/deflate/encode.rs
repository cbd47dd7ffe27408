//! Encodes Deflate and Deflate64.
//!
//! The input is cut into segments, one for each thread. Each sees the window before it and ends on a
//! whole byte, so the results are simply laid end to end. A segment is parsed in batches, which bounds
//! the memory that its matches take.

use std::io::{self, Write};
use std::ops::Range;

use super::Deflate;
use super::block::{BitWriter, Block};
use super::match_finder::MatchFinder;
use super::parse::{Matches, Prices, lazy};
use super::split::split;
use super::symbols::{Dialect, LONG_MATCH, MIN_MATCH, Token};
use super::trailer::Trailer;
use crate::base::error::Result;
use crate::codec::segments::{Segment, SegmentFormat, segmented_encoder};
use crate::codec::{EncodeContext, Output};

/// The input that one thread encodes.
const SEGMENT_LEN: usize = 1 << 20;
/// The input that is parsed at once. No block spans two batches.
const BATCH_LEN: usize = 128 << 10;

pub fn encoder<'a>(deflate: &Deflate, output: Output<'a>, encoding: EncodeContext<'_>) -> Output<'a> {
    dialect_encoder(deflate, Dialect::Deflate, None, output, encoding)
}

pub fn encoder64<'a>(deflate: &Deflate, output: Output<'a>, encoding: EncodeContext<'_>) -> Output<'a> {
    dialect_encoder(deflate, Dialect::Deflate64, None, output, encoding)
}

/// Makes the encoder of either dialect. With a `trailer`, it ends the stream as a gzip member.
pub(super) fn dialect_encoder<'a>(
    deflate: &Deflate,
    dialect: Dialect,
    trailer: Option<Trailer>,
    output: Output<'a>,
    encoding: EncodeContext<'_>,
) -> Output<'a> {
    segmented_encoder(Stream { dialect, trailer }, Tuning::new(deflate, dialect), output, encoding)
}

/// The state that spans segments.
struct Stream {
    dialect: Dialect,
    trailer: Option<Trailer>,
}

impl SegmentFormat for Stream {
    type Settings = Tuning;
    type Encoded = Vec<u8>;

    fn history(&self) -> usize {
        self.dialect.window()
    }

    fn accept(&mut self, held: usize, data: &[u8]) -> usize {
        let taken = data.len().min(SEGMENT_LEN - held);
        if let Some(trailer) = &mut self.trailer {
            trailer.update(&data[..taken]);
        }
        taken
    }

    fn encode(tuning: Tuning, segment: &Segment) -> Result<Vec<u8>> {
        let mut finder = MatchFinder::new(&segment.bytes, tuning.dialect, tuning.nice_len, tuning.depth);
        let (mut out, mut start) = (BitWriter::default(), segment.history);
        loop {
            let end = segment.bytes.len().min(start + BATCH_LEN);
            let parsed = tuning.parse(&mut finder, &segment.bytes, start..end);
            let mut tokens = &parsed.tokens[..];
            for block in &parsed.blocks {
                let (own, rest) = tokens.split_at(block.token_count);
                let plain = &segment.bytes[start..][..block.plain_len];
                tokens = rest;
                start += plain.len();
                block.write(
                    own,
                    plain,
                    segment.last && start == segment.bytes.len(),
                    tuning.dialect,
                    &mut out,
                );
            }
            if end == segment.bytes.len() {
                return Ok(out.finish(segment.last));
            }
        }
    }

    fn join(&mut self, packed: Vec<u8>, output: &mut dyn Write) -> io::Result<()> {
        output.write_all(&packed)
    }

    fn end(&mut self, output: &mut dyn Write) -> io::Result<()> {
        match &self.trailer {
            Some(trailer) => output.write_all(&trailer.to_bytes()),
            None => Ok(()),
        }
    }
}

/// The limits for each stage of the encoder, derived from [`Deflate`].
#[derive(Clone, Copy)]
struct Tuning {
    dialect: Dialect,
    /// How many times to run the optimal parser. Zero means lazy matching alone.
    rounds: usize,
    /// The length of match that ends a search: zlib's `nice_length`, and 7-Zip's fast bytes.
    nice_len: usize,
    /// How many earlier positions a search tries.
    depth: usize,
    /// Blocks end at multiples of this many tokens.
    granularity: usize,
}

impl Tuning {
    fn new(deflate: &Deflate, dialect: Dialect) -> Self {
        let nice_len = usize::from(deflate.fast_bytes).clamp(MIN_MATCH, LONG_MATCH);
        let passes = usize::from(deflate.passes).max(1);
        // With no prices to improve, passes buy longer searches.
        let (rounds, depth) =
            if deflate.optimal { (passes, 8 + nice_len / 4) } else { (0, (4 + nice_len / 8) * passes) };
        Self { dialect, rounds, nice_len, depth, granularity: (1024 / passes).max(128) }
    }

    /// Turns `range` of `data` into tokens and blocks: by lazy matching, and then by rounds of optimal
    /// parsing, of which the smallest result wins.
    fn parse(&self, finder: &mut MatchFinder<'_>, data: &[u8], range: Range<usize>) -> Parsed {
        let plain = &data[range.clone()];
        if self.rounds == 0 {
            return self.plan(lazy(plain, self.nice_len, |at, len_to_beat| {
                finder.longest(range.start + at, len_to_beat)
            }));
        }
        let matches = Matches::find(finder, range, self.nice_len);
        let mut best = self.plan(lazy(plain, self.nice_len, |at, _| matches.at(at).last().copied()));
        // Each round takes its prices and its blocks from the round before, even from a worse one.
        let mut worse: Option<Parsed> = None;
        for _ in 0..self.rounds {
            let before = worse.as_ref().unwrap_or(&best);
            let (mut tokens, mut start) = (Vec::with_capacity(before.tokens.len()), 0);
            for block in &before.blocks {
                let end = start + block.plain_len;
                matches.cheapest(plain, start..end, &Prices::for_block(block, self.dialect), &mut tokens);
                start = end;
            }
            if tokens == before.tokens {
                break;
            }
            let parsed = self.plan(tokens);
            if parsed.bits() < best.bits() {
                best = parsed;
                worse = None;
            } else {
                worse = Some(parsed);
            }
        }
        best
    }

    /// Splits `tokens` into blocks.
    fn plan(&self, tokens: Vec<Token>) -> Parsed {
        Parsed { blocks: split(&tokens, self.granularity, self.dialect), tokens }
    }
}

/// One way to write a batch: its tokens, and the blocks that they fall into.
struct Parsed {
    tokens: Vec<Token>,
    blocks: Vec<Block>,
}

impl Parsed {
    fn bits(&self) -> usize {
        self.blocks.iter().map(|block| block.bits).sum()
    }
}
