//! All that a decoder knows besides its window, and the bytes in which a checkpoint keeps that.

use super::range::RangeState;
use crate::base::bytes::{Bytes, Put};
use crate::base::error::Result;
use crate::codec::Restart;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::symbols::model::{LzState, Model, Probability};
use crate::codec::lzma::symbols::range_coder::TOP_VALUE;

/// The values that adapting can give a probability. With others, the range could shrink to nothing.
const PROBABILITIES: std::ops::RangeInclusive<Probability> = 31..=2017;

/// A decoder between two symbols.
#[derive(Default)]
pub struct State {
    /// `None` in LZMA2 from a dictionary reset to the chunk that sets the properties.
    pub model: Option<Box<Model>>,
    /// `None` before a range-coded stream's first bytes, and in a stored chunk.
    pub range: Option<RangeState>,
    pub chunk: Remainder,
}

/// What is left of an LZMA2 chunk. All of an LZMA stream counts as one chunk.
#[derive(Default)]
pub struct Remainder {
    pub decoded: u64,
    pub packed: u64,
    pub is_stored: bool,
}

impl State {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put_u64(self.chunk.decoded).put_u64(self.chunk.packed).put_u8(self.chunk.is_stored.into());
        let RangeState { range, code } = self.range.unwrap_or(RangeState { range: 0, code: 0 });
        bytes.put_u32(range).put_u32(code);
        if let Some(mut model) = self.model.clone() {
            bytes.put_u8(model.lzma.props_byte()).put_u8(model.lz_state.state() as u8);
            for distance in model.lz_state.reps {
                bytes.put_u32(distance);
            }
            for probability in model.probabilities() {
                bytes.put_u16(*probability);
            }
        }
        bytes
    }

    /// Reads what [`Self::encode`] wrote for a window of `history` bytes.
    ///
    /// It accepts only what cannot make the decoder panic or hang.
    pub fn parse(bytes: &[u8], history: usize) -> Result<Self> {
        let mut bytes = Bytes(bytes);
        let chunk = Remainder { decoded: bytes.u64()?, packed: bytes.u64()?, is_stored: bytes.u8()? != 0 };
        let range = match (bytes.u32()?, bytes.u32()?) {
            (0, _) => None,
            (1..TOP_VALUE, _) => return Err(Restart::damaged()),
            (range, code) => Some(RangeState { range, code }),
        };
        let model = if bytes.is_empty() { None } else { Some(parse_model(bytes, history)?) };
        Ok(Self { model, range, chunk })
    }
}

fn parse_model(mut bytes: Bytes<'_>, history: usize) -> Result<Box<Model>> {
    let mut model = Model::new(&Lzma::default().with_props_byte(bytes.u8()?)?);
    let (state, reps) = (bytes.u8()?, [bytes.u32()?, bytes.u32()?, bytes.u32()?, bytes.u32()?]);
    model.lz_state = LzState::from_parts(state, reps).ok_or_else(Restart::damaged)?;
    // A literal reads the byte at `rep0`, and relies on the match before it to have checked that.
    if model.lz_state.follows_match() && !(1..=history).contains(&(reps[0] as usize)) {
        return Err(Restart::damaged());
    }
    for probability in model.probabilities() {
        *probability = bytes.u16()?;
        if !PROBABILITIES.contains(probability) {
            return Err(Restart::damaged());
        }
    }
    Ok(model)
}
