//! Connects an open archive with the parts of its index that outlive a scan: checkpoints and proofs.

use std::sync::Arc;

use super::checkpoints::CheckpointFile;
use super::{IndexFile, MIN_INDEXED_SIZE, Scope};
use crate::cache::{CopiedRange, Decoded, Samples};
use crate::format::{Archive, OpenOptions, Segment};
use crate::source::Source;

/// The percentage of an archive's size that its checkpoints may take.
const SHARE: u64 = 14;
/// The same for a compressed stream, which has the results of its scan in the index too.
const SHARE_BESIDE_SCAN: u64 = 10;

/// Gives a 7z or zip that is being mounted its proofs, and has it take checkpoints. One that `is_encrypted` has
/// no index, and keeps them in memory.
pub fn attach(decoded: &Decoded, source: &Source, is_encrypted: bool, open_options: &OpenOptions) {
    if open_options.known_type.is_none() && decoded.has_long_blocks() {
        let index = if is_encrypted { None } else { IndexFile::new(source, open_options, Scope::Ends) };
        attach_to(decoded, source, index.map(Arc::new), SHARE);
    }
}

/// The same for a compressed stream, whose index has its place at `index`.
pub fn attach_stream(decoded: &Decoded, source: &Source, index: Option<Arc<IndexFile>>) {
    attach_to(decoded, source, index, SHARE_BESIDE_SCAN);
}

fn attach_to(decoded: &Decoded, source: &Source, index: Option<Arc<IndexFile>>, share: u64) {
    if let Some(index) = &index {
        index.load_proofs(decoded, source.len());
    }
    decoded.keep_checkpoints(index.map(|index| CheckpointFile::open(index, share, source) as _));
}

/// Drafts the index of `new`, which a save has written as `segments` and verified.
///
/// The index gets the proofs that `new` has, the checkpoints of `old` that stay good, and the `samples` of what
/// was coded. `new` takes checkpoints only from now on: until here liblzma has decoded it, which shares nothing
/// with the encoder.
pub fn attach_saved(
    old: &Archive,
    new: &Archive,
    segments: &[Segment],
    samples: &Samples,
    open_options: &OpenOptions,
) {
    let takes_checkpoints = new.decoded.has_long_lzma_blocks();
    let is_long_xz = new.kind.is_xz() && new.decoded.end() >= MIN_INDEXED_SIZE;
    if !takes_checkpoints && !is_long_xz {
        return;
    }
    let (scope, share) = match new.kind.compressor {
        Some(_) => (Scope::Whole, SHARE_BESIDE_SCAN),
        None => (Scope::Ends, SHARE),
    };
    let draft_options = OpenOptions { known_type: Some(new.kind), ..open_options.clone() };
    let index =
        if new.reader.is_encrypted() { None } else { IndexFile::new(&new.source, &draft_options, scope) };
    if let Some(index) = &index {
        index.keep_proofs(&new.decoded);
    }
    if !takes_checkpoints {
        return;
    }
    new.decoded
        .keep_checkpoints(index.map(|index| CheckpointFile::open(index.into(), share, &new.source) as _));
    let copied = |segment: &Segment| match segment {
        Segment::Copied { range, from, .. } => {
            Some(CopiedRange { old: *from, new: range.start, len: range.end - range.start })
        }
        Segment::Written { .. } => None,
    };
    new.decoded.inherit_checkpoints(&old.decoded, segments.iter().filter_map(copied).collect(), samples);
}
