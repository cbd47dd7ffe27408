//! LZMA's symbols, and the adaptive model that their decoder and encoder keep in step.
//!
//! A symbol starts with flags that give its kind (specification, "The main loop of decoder"):
//!
//! | Kind | `is_match` | `is_rep` | `is_rep_g0` | `is_rep0_long` | `is_rep_g1` | `is_rep_g2` | Then |
//! | --- | --- | --- | --- | --- | --- | --- | --- |
//! | Literal | 0 | | | | | | the byte |
//! | Simple match | 1 | 0 | | | | | length, distance |
//! | Short rep | 1 | 1 | 0 | 0 | | | |
//! | Rep match 0 | 1 | 1 | 0 | 1 | | | length |
//! | Rep match 1 | 1 | 1 | 1 | | 0 | | length |
//! | Rep match 2 | 1 | 1 | 1 | | 1 | 0 | length |
//! | Rep match 3 | 1 | 1 | 1 | | 1 | 1 | length |
//!
//! A rep match reuses one of the last four distances, `rep0` to `rep3`. A short rep is one byte at `rep0`.
//!
//! Two things differ from the specification. Distances count from 1 here, and only their range-coded form
//! counts from 0. And tables are padded to powers of two (16 states for 12), so that a masked index needs
//! no bounds check.

use crate::codec::lzma::Lzma;

/// The shortest match, other than a short rep (`kMatchMinLen`).
pub const MIN_MATCH_LEN: u32 = 2;
pub const MAX_MATCH_LEN: u32 = 273;

/// The first `pos_slot` whose distances have direct bits, which have no probabilities
/// (`kEndPosModelIndex`).
pub const END_POS_MODEL_INDEX: u32 = 14;
/// The low bits of such a distance, which do have probabilities (`kNumAlignBits`).
pub const NUM_ALIGN_BITS: u32 = 4;
/// Matches of 2, 3, 4 and more bytes each have a `pos_slot` tree (`kNumLenToPosStates`).
pub const NUM_LEN_TO_POS_STATES: usize = 4;

/// The chance of a 0 bit, in 2048ths.
pub type Probability = u16;
/// Every probability starts at one half (`PROB_INIT_VAL`).
const PROB_INIT: Probability = 1024;

/// A match, or a run of literals. It holds no bytes, and even a rep match holds its distance, so it can be
/// moved to another place in a stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Symbol {
    /// The bytes that it covers. A match of one byte is coded as a short rep if its distance is `rep0`, and
    /// otherwise as a literal.
    pub length: u32,
    /// How far back the match's source is; 0 for literals.
    pub distance: u32,
    /// Which of `rep0` to `rep3` coded it in the stream that it came from; `None` for a simple match.
    ///
    /// Several reps may hold the distance, and an encoder may write a simple match though one does. The
    /// model learns those habits, so the splicer keeps them.
    pub rep: Option<u8>,
}

impl Symbol {
    /// A symbol that is coded as a rep match wherever it can be.
    pub fn new(length: usize, distance: u32) -> Self {
        Self { length: length as u32, distance, rep: Some(0) }
    }

    pub fn literals(length: u32) -> Self {
        Self { length, ..Self::default() }
    }

    pub fn is_literals(self) -> bool {
        self.distance == 0
    }
}

/// The `pos_slot` of a distance that counts from 0, and how many footer bits follow the slot.
///
/// A slot gives the distance's two highest bits and their place (specification, "The match distance
/// decoding"). xz calls it `dist_slot`.
#[inline(always)]
pub fn pos_slot_of(zero_based: u32) -> (u32, u32) {
    let footer_bits = (zero_based | 2).ilog2() - 1;
    (2 * footer_bits + (zero_based >> footer_bits), footer_bits)
}

/// Which `pos_slot` tree a match of `length` bytes uses (`lenState`).
#[inline(always)]
fn len_to_pos_state(length: u32) -> usize {
    (length - MIN_MATCH_LEN).min(NUM_LEN_TO_POS_STATES as u32 - 1) as usize
}

/// The `state` and the rep distances: what the coder remembers of the last few symbols.
#[derive(Clone, Copy)]
pub struct LzState {
    /// The kinds of the last symbols, from 0 to 11. Below 7, the last was a literal.
    state: u8,
    /// The last four distances: `rep0`, the latest, to `rep3`.
    pub reps: [u32; 4],
}

impl Default for LzState {
    fn default() -> Self {
        Self { state: 0, reps: [1; 4] }
    }
}

impl LzState {
    /// `None` if there is no such `state`.
    pub fn from_parts(state: u8, reps: [u32; 4]) -> Option<Self> {
        (state < 12).then_some(Self { state, reps })
    }

    /// `state` as an index. The mask changes nothing, but spares every table a bounds check.
    pub fn state(&self) -> usize {
        usize::from(self.state & 15)
    }

    /// Whether the last symbol was a match of any kind, so that a literal is coded against the match byte.
    pub fn follows_match(&self) -> bool {
        self.state >= 7
    }

    /// Follows a literal (`UpdateState_Literal`).
    pub fn update_literal(&mut self) {
        self.state = [0, 0, 0, 0, 1, 2, 3, 4, 5, 6, 4, 5, 0, 0, 0, 0][self.state()];
    }

    /// Follows a simple match (`UpdateState_Match`), whose distance becomes `rep0`.
    pub fn update_match(&mut self, distance: u32) {
        self.state = if self.follows_match() { 10 } else { 7 };
        let [rep0, rep1, rep2, _] = self.reps;
        self.reps = [distance, rep0, rep1, rep2];
    }

    /// Follows a rep match (`UpdateState_Rep`), whose distance moves to the front.
    pub fn update_rep(&mut self, index: u8) {
        self.state = if self.follows_match() { 11 } else { 8 };
        let [rep0, rep1, rep2, rep3] = self.reps;
        self.reps = match index {
            0 => [rep0, rep1, rep2, rep3],
            1 => [rep1, rep0, rep2, rep3],
            2 => [rep2, rep0, rep1, rep3],
            _ => [rep3, rep0, rep1, rep2],
        };
    }

    /// Follows a short rep (`UpdateState_ShortRep`).
    pub fn update_short_rep(&mut self) {
        self.state = if self.follows_match() { 11 } else { 9 };
    }

    /// Follows a literal (distance 0) or a match, which is coded as a rep if it can be.
    #[inline(always)]
    pub fn update(&mut self, length: usize, distance: u32) {
        if distance == 0 {
            self.update_literal();
        } else if length == 1 {
            self.update_short_rep();
        } else if let Some(index) = self.find_rep(distance) {
            self.update_rep(index);
        } else {
            self.update_match(distance);
        }
    }

    /// The first of `rep0` to `rep3` that holds `distance`.
    pub fn find_rep(&self, distance: u32) -> Option<u8> {
        (0..4).find(|&index| self.reps[usize::from(index)] == distance)
    }

    /// The rep that codes `symbol` here: its own if that still holds its distance, or else any that does. A
    /// simple match stays one.
    pub fn rep_for(&self, symbol: Symbol) -> Option<u8> {
        let index = symbol.rep?;
        if self.reps[usize::from(index & 3)] == symbol.distance {
            Some(index)
        } else {
            self.find_rep(symbol.distance)
        }
    }
}

/// The probabilities of match lengths (specification, "The match length decoding").
#[derive(Clone)]
pub struct LenCoder {
    /// `Choice` and `Choice2`: whether the length is past `low`, and whether it is past `mid`.
    pub choice: [Probability; 2],
    /// For each `pos_state`, a bit tree of the lengths 2 to 9.
    pub low: [[Probability; 8]; 16],
    /// For each `pos_state`, a bit tree of the lengths 10 to 17.
    pub mid: [[Probability; 8]; 16],
    /// A bit tree of the lengths 18 to 273.
    pub high: [Probability; 256],
}

/// The 0x300 probabilities of one literal context (specification, "The Literal Decoding").
///
/// The first bit tree is the plain one. The others serve while a literal agrees with the match byte, whose
/// next bit is 0 or 1.
pub type LiteralTrees = [[Probability; 256]; 3];

/// The probabilities, in one `state`, of the flags that pick among `rep0` to `rep3`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct RepIndex {
    /// Whether the rep is past `rep0`.
    pub is_rep_g0: Probability,
    /// Whether it is past `rep1`.
    pub is_rep_g1: Probability,
    /// Whether it is past `rep2`.
    pub is_rep_g2: Probability,
}

/// All that adapts as symbols are coded: the probabilities, the state and the rep distances.
#[derive(Clone)]
pub struct Model {
    /// The stream's parameters, of which only lc, lp and pb count.
    pub lzma: Lzma,
    pub lz_state: LzState,
    /// Whether a symbol is a match of any kind, by `state` and `pos_state`.
    pub is_match: [[Probability; 16]; 16],
    /// Whether a match reuses a distance, by `state`.
    pub is_rep: [Probability; 16],
    /// Which distance it reuses, by `state`.
    pub rep_index: [RepIndex; 16],
    /// Whether a match at `rep0` has a length, or is a short rep; by `state` and `pos_state`.
    pub is_rep0_long: [[Probability; 16]; 16],
    /// The lengths of simple matches.
    pub len_coder: LenCoder,
    /// The lengths of rep matches.
    pub rep_len_coder: LenCoder,
    /// A bit tree of `pos_slot` for each [`len_to_pos_state`].
    pub pos_slots: [[Probability; 64]; NUM_LEN_TO_POS_STATES],
    /// Reverse bit trees of a distance's low bits: one for each slot below [`END_POS_MODEL_INDEX`]
    /// (`PosDecoders`), and at that index the align tree (`AlignDecoder`), which all later slots share.
    pub reverse_trees: [[Probability; 32]; 16],
    /// The literal probabilities of each `lit_state`.
    literals: Vec<LiteralTrees>,
}

impl Model {
    /// The model at the start of a stream, or after an LZMA2 state reset.
    pub fn new(lzma: &Lzma) -> Box<Self> {
        let lengths = LenCoder {
            choice: [PROB_INIT; 2],
            low: [[PROB_INIT; 8]; 16],
            mid: [[PROB_INIT; 8]; 16],
            high: [PROB_INIT; 256],
        };
        Box::new(Self {
            lzma: *lzma,
            lz_state: LzState::default(),
            is_match: [[PROB_INIT; 16]; 16],
            is_rep: [PROB_INIT; 16],
            rep_index: [RepIndex { is_rep_g0: PROB_INIT, is_rep_g1: PROB_INIT, is_rep_g2: PROB_INIT }; 16],
            is_rep0_long: [[PROB_INIT; 16]; 16],
            len_coder: lengths.clone(),
            rep_len_coder: lengths,
            pos_slots: [[PROB_INIT; 64]; NUM_LEN_TO_POS_STATES],
            reverse_trees: [[PROB_INIT; 32]; 16],
            literals: vec![[[PROB_INIT; 256]; 3]; 1 << (lzma.lc + lzma.lp)],
        })
    }

    /// Every probability, always in the same order.
    pub fn probabilities(&mut self) -> impl Iterator<Item = &mut Probability> {
        let lengths = [&mut self.len_coder, &mut self.rep_len_coder].into_iter().flat_map(|coder| {
            [&mut coder.choice, coder.low.as_flattened_mut(), coder.mid.as_flattened_mut(), &mut coder.high]
        });
        let tables = [
            self.is_match.as_flattened_mut(),
            &mut self.is_rep,
            self.is_rep0_long.as_flattened_mut(),
            self.pos_slots.as_flattened_mut(),
            self.reverse_trees.as_flattened_mut(),
            self.literals.as_flattened_mut().as_flattened_mut(),
        ];
        let reps = self.rep_index.iter_mut();
        let reps = reps.flat_map(|rep| [&mut rep.is_rep_g0, &mut rep.is_rep_g1, &mut rep.is_rep_g2]);
        lengths.chain(tables).flatten().chain(reps)
    }

    /// The low pb bits of `position`. The second mask only spares a bounds check.
    pub fn pos_state(&self, position: usize) -> usize {
        position & ((1 << self.lzma.pb) - 1) & 15
    }

    /// The probabilities of the literal at `position`. lp bits of the position and lc bits of `prev_byte`
    /// make the `lit_state` that picks them.
    pub fn literal_trees(&mut self, position: usize, prev_byte: u8) -> &mut LiteralTrees {
        let Lzma { lc, lp, .. } = self.lzma;
        &mut self.literals[((position & ((1 << lp) - 1)) << lc) + (usize::from(prev_byte) >> (8 - lc))]
    }

    /// The `pos_slot` tree of a match of `length` bytes.
    pub fn pos_slot_tree(&mut self, length: u32) -> &mut [Probability; 64] {
        &mut self.pos_slots[len_to_pos_state(length)]
    }

    /// The reverse bit tree of the low bits of the distances in `pos_slot`.
    pub fn reverse_tree(&mut self, pos_slot: u32) -> &mut [Probability; 32] {
        &mut self.reverse_trees[pos_slot.min(END_POS_MODEL_INDEX) as usize]
    }
}
