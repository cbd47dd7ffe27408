//! What a caller asks of a splice. Every stage is set up from it.

use super::edit_map::SplicePiece;
use crate::base::parallel::Cores;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::symbols::writer::Framing;

/// One edit of a stream, or of a [stretch](super::stretch) of one: what the old one is, and what the new one is
/// to hold.
///
/// Positions count from the start of the window, which is the same in both.
pub struct Splice<'a> {
    pub framing: Framing,
    /// The old stream's properties. The new one keeps its dictionary size and, for LZMA, lc, lp and pb.
    /// Whether it has an end marker is read from the stream, and kept too.
    pub old: Lzma,
    /// LZMA2 only: the decoded bytes in front of the first chunk, as far as its matches may reach.
    pub window: &'a [u8],
    /// The old stream's decoded size, with the window.
    pub old_size: u64,
    /// The new stream's content, in order. It starts by keeping the window.
    pub pieces: &'a [SplicePiece],
    /// The encoder's settings for long runs of unmatched bytes, and whether to add an end marker.
    pub search: Lzma,
    /// How far apart to put state resets: [`super::RESET_SPACING`], or less for more of them.
    pub reset_spacing: u64,
    /// The cores that the stages share. With only one, no thread is started.
    pub cores: &'a Cores,
}

impl Splice<'_> {
    /// The position of the first byte that is coded.
    pub(super) fn start(&self) -> u64 {
        self.window.len() as u64
    }

    /// What the window of a stream of `size` bytes may grow to.
    ///
    /// It slides at one and a half dictionaries, and its capacity doubles.
    pub(super) fn window_memory(&self, size: u64) -> u64 {
        2 * size.min(u64::from(self.old.dictionary) * 3 / 2)
    }
}
