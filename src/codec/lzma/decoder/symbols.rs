//! The decoder's inner loop, from range-coded bits to bytes (specification, "The main loop of decoder").
//!
//! A match's source is seldom in the processor's cache. So it is prefetched, and copied only once the next
//! symbol has been decoded or needs it.
//!
//! Any input is safe: each distance is checked against the window, and each call has a limit.

use std::hint::select_unpredictable as select;

use super::range::RangeDecoder;
use crate::base::memory::prefetch;
use crate::codec::lzma::symbols::model::{
    END_POS_MODEL_INDEX, LenCoder, MAX_MATCH_LEN, MIN_MATCH_LEN, Model, NUM_ALIGN_BITS, RepIndex, Symbol,
};

/// Matches are copied this many bytes at a time, and may spill as far past their end.
const COPY_STEP: usize = 32;

/// How far past [`Target::end`] the last symbol may write.
pub const MAX_OVERRUN: usize = MAX_MATCH_LEN as usize + COPY_STEP;

/// The buffer that symbols are decoded into, which holds the window too.
pub struct Target<'a> {
    /// An index has the same low four bits as its position in the stream.
    pub bytes: &'a mut [u8],
    /// The index of the next byte.
    pub at: usize,
    /// No symbol begins at or past this index. `bytes` has [`MAX_OVERRUN`] more.
    pub end: usize,
    /// How many bytes of the stream the window holds in front of `at`.
    pub history: usize,
    /// The greatest distance of a match.
    pub dictionary: usize,
    /// What is added to a match's source that would lie in front of `bytes`, if that is a ring.
    pub lap: usize,
}

/// Why [`decode_symbols`] has returned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// It has come to the end of its target, or of its input.
    Limit,
    EndMarker,
    /// A match leads out of the window.
    BadDistance,
}

/// Decodes symbols until `target` is full, or the input has been read past `input_limit`.
///
/// `on_match` gets each match with the index that it is copied to. Returns the index behind the last byte.
#[inline(always)]
pub fn decode_symbols(
    model: &mut Model,
    range_decoder: &mut RangeDecoder<'_>,
    input_limit: usize,
    target: Target<'_>,
    mut on_match: impl FnMut(usize, Symbol),
) -> (usize, Stop) {
    let Target { bytes, mut at, end, history, dictionary, lap } = target;
    let first_byte = at.wrapping_sub(history);
    let source_of = |at: usize, distance: u32| {
        let (source, is_behind) = at.overflowing_sub(distance as usize);
        source.wrapping_add(select(is_behind, lap, 0))
    };
    // Copies, so that they can stay in registers.
    let (mut rc, mut lz_state) = (*range_decoder, model.lz_state);
    let (pos_mask, mut pending, mut stop) = (model.pos_state(usize::MAX), PendingCopy::NONE, Stop::Limit);
    while at < end && rc.at <= input_limit {
        let (state, pos_state) = (lz_state.state(), at & pos_mask & 15);
        if !rc.flag(&mut model.is_match[state][pos_state]) {
            bytes[at] = if lz_state.follows_match() {
                pending.complete(bytes, at);
                pending.length = 0;
                rc.matched_literal(
                    model.literal_trees(at, bytes[at - 1]),
                    bytes[source_of(at, lz_state.reps[0])],
                )
            } else {
                let trees = model.literal_trees(at, bytes.get(at.wrapping_sub(1)).copied().unwrap_or(0));
                rc.tree(&mut trees[0], 8) as u8
            };
            lz_state.update_literal();
            at += 1;
            continue;
        }
        let (length, rep) = if !rc.flag(&mut model.is_rep[state]) {
            let length = decode_length(&mut rc, &mut model.len_coder, pos_state);
            lz_state.update_match(decode_distance(&mut rc, model, length));
            (length, None)
        } else if rc.flag(&mut model.rep_index[state].is_rep_g0) {
            let RepIndex { is_rep_g1, is_rep_g2, .. } = &mut model.rep_index[state];
            let index = if rc.flag(is_rep_g1) { 2 + u8::from(rc.flag(is_rep_g2)) } else { 1 };
            lz_state.update_rep(index);
            (decode_length(&mut rc, &mut model.rep_len_coder, pos_state), Some(index))
        } else if rc.flag(&mut model.is_rep0_long[state][pos_state]) {
            lz_state.update_rep(0);
            (decode_length(&mut rc, &mut model.rep_len_coder, pos_state), Some(0))
        } else {
            lz_state.update_short_rep();
            (1, Some(0))
        };
        let distance = lz_state.reps[0];
        if distance.wrapping_sub(1) as usize >= at.wrapping_sub(first_byte).min(dictionary) {
            // The end marker's distance wraps to 0.
            stop = if distance == 0 && rep.is_none() { Stop::EndMarker } else { Stop::BadDistance };
            break;
        }
        on_match(at, Symbol { length, distance, rep });
        let source = source_of(at, distance);
        prefetch(bytes, source);
        prefetch(bytes, source + COPY_STEP - 1);
        pending.complete(bytes, at);
        pending = PendingCopy { source, distance: distance as usize, length: length as usize };
        at += length as usize;
    }
    pending.complete(bytes, at);
    (*range_decoder, model.lz_state) = (rc, lz_state);
    (at, stop)
}

/// Decodes a match length (specification, "The match length decoding").
#[inline(always)]
fn decode_length(rc: &mut RangeDecoder<'_>, lengths: &mut LenCoder, pos_state: usize) -> u32 {
    if !rc.flag(&mut lengths.choice[0]) {
        MIN_MATCH_LEN + rc.tree(&mut lengths.low[pos_state], 3)
    } else if !rc.flag(&mut lengths.choice[1]) {
        MIN_MATCH_LEN + 8 + rc.tree(&mut lengths.mid[pos_state], 3)
    } else {
        MIN_MATCH_LEN + 16 + rc.tree(&mut lengths.high, 8)
    }
}

/// Decodes a simple match's distance, counted from 1 (specification, "The match distance decoding").
#[inline(always)]
fn decode_distance(rc: &mut RangeDecoder<'_>, model: &mut Model, length: u32) -> u32 {
    let pos_slot = rc.tree(model.pos_slot_tree(length), 6);
    if pos_slot < 4 {
        return pos_slot + 1;
    }
    let footer_bits = pos_slot / 2 - 1;
    let tree = model.reverse_tree(pos_slot);
    let rest = if pos_slot < END_POS_MODEL_INDEX {
        rc.reverse_tree(tree, footer_bits)
    } else {
        let direct_bits = rc.direct_bits(footer_bits - NUM_ALIGN_BITS);
        direct_bits << NUM_ALIGN_BITS | rc.reverse_tree(tree, NUM_ALIGN_BITS)
    };
    ((2 | pos_slot & 1) << footer_bits | rest).wrapping_add(1)
}

/// The last match, whose bytes have yet to be copied.
#[derive(Clone, Copy)]
struct PendingCopy {
    source: usize,
    distance: usize,
    length: usize,
}

impl PendingCopy {
    const NONE: Self = Self { source: 0, distance: 0, length: 0 };

    /// Copies the bytes so that they end at `end`. It may overwrite up to [`COPY_STEP`] bytes behind that.
    #[inline(always)]
    fn complete(self, bytes: &mut [u8], end: usize) {
        let Self { source, distance, length } = self;
        let start = end - length;
        if distance >= length.min(COPY_STEP) {
            let mut copied = 0;
            while copied < length {
                bytes.copy_within(source + copied..source + copied + COPY_STEP, start + copied);
                copied += COPY_STEP;
            }
        } else if distance == 1 {
            let byte = bytes[source];
            bytes[start..end].fill(byte);
        } else {
            for offset in 0..length {
                bytes[start + offset] = bytes[source + offset];
            }
        }
    }
}
