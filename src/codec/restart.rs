//! Restart points: places inside a packed stream where a decoder can start.
//!
//! Decoders record them as they pass, so that a later read need not begin at the start of the stream.
//! There are two kinds. A verified point follows a gzip member, a zstd frame or a bzip2 block, and
//! needs little or no state. A point inside a Deflate stream has to hold the 32 KiB window, so those
//! are further apart. A point inside an LZMA stream is a *checkpoint*. It is far larger, so a [`Recorder`]
//! decides where to take one, and keeps it.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::pump::StepResult;
use crate::base::error::Error;

/// Decoded bytes between points at which a checksum has passed: just under a full bzip2 block.
const VERIFIED_SPACING: u64 = 850_000;

/// Decoded bytes between points that hold a window.
const WINDOW_SPACING: u64 = 2 << 20;

/// One restart point. The default is the start of the stream.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Restart {
    /// Bytes that the stream decodes to before this point.
    pub decoded: u64,
    /// Bytes of the packed stream before this point.
    pub packed: u64,
    /// Whatever else the coder needs here, such as a bit offset and a window. Only it reads this.
    pub state: Arc<[u8]>,
    /// Whether the stream's own checksums have vouched for everything before this point.
    pub verified: bool,
}

impl Restart {
    /// The error for a `state` that its coder cannot use. States come back from an index on disk, so
    /// every coder checks them.
    pub(super) fn damaged() -> Error {
        Error::damaged("a saved restart point is damaged")
    }
}

/// One stream's known restart points, in order. Decoders add those they pass.
#[derive(Clone, Default)]
pub struct Restarts(Arc<Shared>);

/// What the clones of a [`Restarts`] share.
#[derive(Default)]
struct Shared {
    /// Sorted by `decoded`, with at most one at each offset.
    points: Mutex<Vec<Restart>>,
    trailer: OnceLock<u64>,
}

impl Restarts {
    /// Where packed bytes begin that belong to no member, once a decoder has met any.
    pub fn trailer(&self) -> Option<u64> {
        self.0.trailer.get().copied()
    }

    /// Records where the bytes behind the last member begin. Only the first call counts.
    pub fn set_trailer(&self, packed: u64) {
        self.0.trailer.get_or_init(|| packed);
    }

    /// Adds a point, unless one as good is known at that place.
    pub fn add(&self, point: Restart) {
        let mut points = self.0.points.lock();
        match points.binary_search_by_key(&point.decoded, |known| known.decoded) {
            Ok(index) if point.verified && !points[index].verified => points[index] = point,
            Ok(_) => {}
            Err(index) => points.insert(index, point),
        }
    }

    /// The last point from which `decoded` can be reached.
    pub fn at_or_before(&self, decoded: u64) -> Option<Restart> {
        let points = self.0.points.lock();
        points[..points.partition_point(|point| point.decoded <= decoded)].last().cloned()
    }

    /// Where the first point past `decoded` is.
    pub fn next_after(&self, decoded: u64) -> Option<u64> {
        let points = self.0.points.lock();
        points.get(points.partition_point(|point| point.decoded <= decoded)).map(|point| point.decoded)
    }

    /// How many bytes from the start the stream's own checksums have vouched for.
    pub fn verified(&self) -> u64 {
        self.0.points.lock().iter().rfind(|point| point.verified).map_or(0, |point| point.decoded)
    }

    pub fn to_vec(&self) -> Vec<Restart> {
        self.0.points.lock().clone()
    }
}

/// Picks and keeps the checkpoints of one LZMA stream.
pub trait Recorder: Send + Sync {
    /// The most bytes that a checkpoint at `place` may have, if one is wanted there.
    fn room_at(&self, place: &Restart) -> Option<u64>;

    /// Takes a finished checkpoint. From the place `reach` on, no match uses its window.
    fn record(&self, point: Restart, reach: Restart);
}

/// Follows a decoder through its stream, and picks the points worth keeping.
///
/// The choice depends only on the last point kept, so a resumed decoder finds the same ones again.
pub(super) struct RestartTracker {
    /// The decoder's offset in the decoded stream.
    pub decoded: u64,
    /// The decoder's offset in the packed stream.
    pub packed: u64,
    /// The decoded offset of the last point that was kept, or at which the decoder started.
    last_kept: u64,
    /// The last place at which a checksum passed, until it is kept.
    verified: Option<Restart>,
    restarts: Restarts,
}

impl RestartTracker {
    pub fn new(from: &Restart, restarts: &Restarts) -> Self {
        let Restart { decoded, packed, .. } = *from;
        Self { decoded, packed, last_kept: decoded, verified: None, restarts: restarts.clone() }
    }

    /// Moves past the bytes that a step consumed and produced.
    pub fn advance(&mut self, step: &StepResult) {
        self.decoded = self.decoded.saturating_add(step.produced as u64);
        self.packed = self.packed.saturating_add(step.consumed as u64);
    }

    /// Notes that checksums have vouched for everything up to here.
    pub fn verified(&mut self, state: &[u8]) {
        let (decoded, packed) = (self.decoded, self.packed);
        self.verified = Some(Restart { decoded, packed, state: state.into(), verified: true });
    }

    /// Notes that the packed bytes from `packed` on are no part of the stream.
    pub fn trailer_at(&self, packed: u64) {
        self.restarts.set_trailer(packed);
    }

    /// Keeps the last verified point, however near it is. After a failure it tells how much of the
    /// stream is sound.
    pub fn keep_verified(&mut self) {
        if let Some(point) = self.verified.take().filter(|point| point.decoded > 0) {
            self.last_kept = self.last_kept.max(point.decoded);
            self.restarts.add(point);
        }
    }

    /// Keeps the last verified point if it is at least [`VERIFIED_SPACING`] past the last one kept.
    pub fn keep_verified_if_far(&mut self) {
        if self.decoded - self.last_kept >= VERIFIED_SPACING {
            self.keep_verified();
        }
    }

    /// How many more bytes to decode before a window is worth its memory.
    ///
    /// Past 4 GiB the spacing grows with the stream: each doubling adds about 1,400 windows.
    pub fn until_window(&self) -> u64 {
        WINDOW_SPACING.max(self.last_kept >> 11).saturating_sub(self.decoded - self.last_kept)
    }

    /// Keeps the point at the end of `step`, with a `state` that holds a window. Call it before
    /// [`Self::advance`].
    pub fn keep_window(&mut self, step: &StepResult, state: Vec<u8>) {
        let decoded = self.decoded.saturating_add(step.produced as u64);
        let packed = self.packed.saturating_add(step.consumed as u64);
        self.last_kept = decoded;
        self.restarts.add(Restart { decoded, packed, state: state.into(), verified: false });
    }
}
