//! Chooses the tokens for a batch of bytes, by lazy matching (RFC 1951, 4) or by optimal parsing.
//!
//! The optimal parser is a shortest-path search. Going backwards, it works out for each position the
//! cheapest way from there to the end of the block, at the prices that the previous parse's symbol
//! counts imply.

use std::ops::Range;

use super::block::{Block, fixed_lengths};
use super::match_finder::{MAX_SHORT_MATCH_DISTANCE, MatchFinder};
use super::symbols::{self, Dialect, FIRST_DISTANCE, LONG_MATCH, MIN_MATCH, SYMBOLS, Token, log2};

/// Lazy matching. Takes each match, unless the next byte starts a better one.
///
/// `longest` gives the longest match at a position, if that beats a length.
pub fn lazy(
    plain: &[u8],
    nice_len: usize,
    mut longest: impl FnMut(usize, usize) -> Option<Token>,
) -> Vec<Token> {
    let mut find = |at: usize, len_to_beat: usize| {
        let found = longest(at, len_to_beat)?;
        let len = usize::from(found.len).min(plain.len() - at);
        let pays =
            len > MIN_MATCH || (len == MIN_MATCH && usize::from(found.value) <= MAX_SHORT_MATCH_DISTANCE);
        pays.then(|| Token::matching(len, found.value.into()))
    };
    let (mut tokens, mut at) = (Vec::with_capacity(plain.len() / 4), 0);
    while at < plain.len() {
        let mut token = find(at, 0).unwrap_or(Token::literal(plain[at]));
        while (MIN_MATCH..nice_len).contains(&token.len.into())
            && let Some(next) = find(at + 1, token.len.into())
            && next.score() > token.score() + 2
        {
            tokens.push(Token::literal(plain[at]));
            (token, at) = (next, at + 1);
        }
        tokens.push(token);
        at += usize::from(token.len);
    }
    tokens
}

/// The matches at every position of a batch, found once for all passes.
pub struct Matches {
    found: Vec<Token>,
    /// Where the matches of each position start in `found`, and then where the last end.
    starts: Vec<u32>,
    /// For each position, whether it lies within a match of at least `nice_len` bytes. Such a position is
    /// not searched, and has only the rest of that match.
    covered: Vec<bool>,
}

impl Matches {
    /// Searches the positions of `range`. Indices into the result count from its start.
    pub fn find(finder: &mut MatchFinder<'_>, range: Range<usize>, nice_len: usize) -> Self {
        let mut found = Vec::with_capacity(2 * range.len());
        let (mut starts, mut covered) =
            (Vec::with_capacity(range.len() + 1), Vec::with_capacity(range.len()));
        let mut rest = Token::matching(0, 0);
        for position in range {
            let start = found.len();
            starts.push(start as u32);
            let is_covered = rest.len > 1;
            covered.push(is_covered);
            if is_covered {
                rest.len -= 1;
                found.push(rest);
                continue;
            }
            finder.all(position, &mut found);
            if let Some(long) = found[start..].last().filter(|last| usize::from(last.len) >= nice_len) {
                rest = *long;
            }
        }
        starts.push(found.len() as u32);
        Self { found, starts, covered }
    }

    /// The matches at a position, shortest first. The rest of a long match may be too short to use.
    pub fn at(&self, index: usize) -> &[Token] {
        &self.found[self.starts[index] as usize..self.starts[index + 1] as usize]
    }

    /// Adds the cheapest tokens for `range` of `plain` to `tokens`.
    pub fn cheapest(&self, plain: &[u8], range: Range<usize>, prices: &Prices, tokens: &mut Vec<Token>) {
        // For each position, the price of all that follows, with the first token on that way.
        let mut best_from: Vec<PricedToken> = vec![0; range.len() + 1];
        for index in range.clone().rev() {
            let ahead = &mut best_from[index - range.start..];
            let mut best = prices.literals[usize::from(plain[index])] + (ahead[1] & PRICE_MASK);
            let mut shortest = MIN_MATCH;
            for found in self.at(index) {
                let longest = usize::from(found.len).min(ahead.len() - 1);
                if longest < shortest {
                    break;
                }
                let mut priced = prices.length(longest) + (ahead[longest] & PRICE_MASK);
                if !self.covered[index] {
                    let shorter = shortest.min(LONG_MATCH)..longest.min(LONG_MATCH);
                    for (length, rest) in prices.lengths[shorter.clone()].iter().zip(&ahead[shorter]) {
                        priced = priced.min(length + (rest & PRICE_MASK));
                    }
                }
                best = best.min(priced + prices.distance(found.value));
                shortest = longest + 1;
            }
            ahead[0] = best;
        }
        let mut at = 0;
        while at < range.len() {
            let token = Token { len: (best_from[at] >> 16) as u16, value: best_from[at] as u16 };
            tokens.push(token);
            at += usize::from(token.len);
        }
    }
}

/// A token with a price, packed so that the smallest value is the cheapest: the price in the high 32
/// bits, then 16 bits of length and 16 of value.
type PricedToken = u64;

/// The mask of the price in a [`PricedToken`].
const PRICE_MASK: PricedToken = !0 << 32;

/// The price of one bit: prices are in sixteenths.
const BIT_PRICE: f32 = 16.0;

/// What tokens would cost in a block like one that has been planned.
pub struct Prices {
    literals: [PricedToken; 256],
    lengths: [PricedToken; LONG_MATCH + 1],
    distances: [PricedToken; SYMBOLS - FIRST_DISTANCE],
}

impl Prices {
    /// Estimates prices from the symbol counts of `block`, or takes those of the fixed codes if it uses
    /// them.
    pub fn for_block(block: &Block, dialect: Dialect) -> Self {
        let totals = block.histogram.alphabets().map(|counts| log2(counts.iter().sum::<u32>().max(16)));
        let fixed = block.is_fixed().then(fixed_lengths);
        let price = |symbol: usize| {
            let total = totals[usize::from(symbol >= FIRST_DISTANCE)];
            let bits = match (&fixed, block.histogram.0[symbol]) {
                (Some(lengths), _) => lengths[symbol].into(),
                // A first use also costs a place in the header.
                (None, 0) => (total + 2.0).min(15.0),
                (None, count) => (total - log2(count)).clamp(1.0, 15.0),
            };
            PricedToken::from(((bits + dialect.extra_bits(symbol) as f32) * BIT_PRICE) as u32) << 32
        };
        let prices: [PricedToken; SYMBOLS] = std::array::from_fn(price);
        let length =
            |len: usize| prices[dialect.length(len.max(MIN_MATCH)).symbol] | (len as PricedToken) << 16;
        Self {
            literals: std::array::from_fn(|byte| prices[byte] | 1 << 16 | byte as PricedToken),
            lengths: std::array::from_fn(length),
            distances: std::array::from_fn(|index| prices[FIRST_DISTANCE + index]),
        }
    }

    #[inline]
    fn length(&self, len: usize) -> PricedToken {
        self.lengths[len.min(LONG_MATCH)] & PRICE_MASK | (len as PricedToken) << 16
    }

    #[inline]
    fn distance(&self, distance: u16) -> PricedToken {
        self.distances[symbols::distance(distance).symbol - FIRST_DISTANCE] | PricedToken::from(distance)
    }
}
