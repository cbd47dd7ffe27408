//! What a save asks of a format: the archive as it should be, item by item.
//!
//! Opening the result must give exactly these items, in any order. The save checks that.

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use super::stream::CarriedScan;
use super::{Archive, EntryId, Kind, Metadata, Output, Scratch, Writer};
use crate::base::disk::Dir;
use crate::base::error::Result;
use crate::base::progress::Progress;
use crate::cache::Samples;
use crate::method::Method;

bitflags::bitflags! {
    /// How an item differs from the entry that it comes from.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Changes: u8 {
        /// Its path.
        const NAME = 1;
        /// Its bytes; for a hard link its target, or that it is or is not a hard link.
        const DATA = 1 << 1;
        const MODE = 1 << 2;
        const OWNER = 1 << 3;
        const MODIFIED = 1 << 4;
        const ACCESSED = 1 << 5;
        const XATTRS = 1 << 6;
    }
}

/// One entry of the archive that a save is to write.
#[derive(Clone, Debug)]
pub struct Item {
    /// Its path as the mount shows it: relative, with no `/` at the end, and empty for the root. Without
    /// [`Changes::NAME`], the format keeps the stored name instead.
    pub path: Vec<u8>,
    /// Its file type. A hard link names the `path` of an earlier item.
    pub kind: Kind,
    /// Its mode, owners, times and extended attributes. They are complete, except for owners that neither
    /// the archive nor the user has given. An export also leaves out the modes and times that it can.
    pub metadata: Metadata,
    /// The entry whose record to carry over, changing only what `changes` names. A file that was
    /// replaced under its own name has the old one's. Two items may have the same.
    pub origin: Option<EntryId>,
    /// How it differs from its origin: in everything, if there is none.
    pub changes: Changes,
    /// Whether a later item of the same path hides it, as in a tar to which a file was added twice.
    pub is_hidden: bool,
    /// The length of its data, which is that of its `pieces` together.
    pub size: u64,
    /// Where its bytes are now, in order. Directories, hard links and special files have none.
    pub pieces: Vec<Piece>,
}

/// A run of an item's bytes that all come from one place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece {
    /// Unchanged bytes, by their addresses in the old archive. In an item with no origin they may be those
    /// of another archive, which only [`Contents`] can read.
    Old(Range<u64>),
    /// This many bytes that were written through the mount. [`Contents`] reads them.
    New(u64),
    /// This many zeros that were never written.
    Hole(u64),
}

impl Piece {
    pub fn len(&self) -> u64 {
        match self {
            Self::Old(range) => range.end - range.start,
            Self::New(len) | Self::Hole(len) => *len,
        }
    }
}

impl Item {
    /// The entry whose data this item still has.
    pub fn untouched_origin(&self) -> Option<EntryId> {
        self.origin.filter(|_| !self.changes.contains(Changes::DATA))
    }

    /// The addresses of its unchanged bytes.
    pub fn old_ranges(&self) -> impl Iterator<Item = &Range<u64>> {
        self.pieces.iter().filter_map(|piece| if let Piece::Old(range) = piece { Some(range) } else { None })
    }

    /// How many of its bytes are unchanged.
    pub fn old_len(&self) -> u64 {
        self.old_ranges().map(|range| range.end - range.start).sum()
    }
}

/// The bytes of the items, as they were when the save began.
pub trait Contents: Sync {
    /// Reads part of the item at `index`, a link's target included. `range` is cut at the item's end.
    ///
    /// Old bytes are verified, and an error names the file. Reading does not count as progress.
    fn read(&self, index: usize, range: Range<u64>) -> Box<dyn Read + Send + '_>;

    /// The CRC-32 of exactly this part of an item, if reading it has left one. That spares reading it again.
    fn checksum(&self, _index: usize, _range: Range<u64>) -> Option<u32> {
        None
    }
}

/// All that a format is given to write a new archive.
pub struct Job<'a> {
    /// The archive that is being replaced, from which blocks and records are copied.
    pub old: &'a Archive,
    /// What the new archive is to hold. Entries that stay are in their old order; new ones follow, each
    /// directory before its files.
    pub items: &'a [Item],
    pub contents: &'a dyn Contents,
    /// The `m...` options, which choose coders and the size of solid blocks.
    pub method: &'a Method,
    /// Encode every block anew, except those that packfs cannot decode.
    pub recompress: bool,
    /// Encrypt what is encoded, even though the archive is not encrypted yet.
    pub encrypt: bool,
    /// How much memory one block's decoders may take, also when they are a splice's.
    pub memory_limit: u64,
    /// The directory for [`Scratch`] files.
    pub directory: &'a Arc<Dir>,
    /// Whether those are encrypted, as the new archive's bytes are the plaintext of one around it.
    pub encrypts_scratch: bool,
    /// The save's progress. The writer advances it by the `bytes` of all its steps.
    pub progress: &'a Progress,
    /// Whether the result is another file, and no replacement for the old one. It then has neither the stub
    /// nor the trailer of that, and options for times apply to untouched entries too.
    pub is_export: bool,
    /// For a tar that changes its compressor: an empty one in the new compressor. It needs `recompress`.
    pub repack_as: Option<&'a Archive>,
}

impl Job<'_> {
    /// The writer that can carry it out.
    pub fn writer(&self) -> Result<&dyn Writer> {
        if self.is_export { self.old.export_writer() } else { self.old.writer() }
    }

    /// As much of a stub or trailer at these positions as the new archive gets: all of it, or nothing.
    pub fn kept(&self, surrounding: Range<u64>) -> Range<u64> {
        if self.is_export { 0..0 } else { surrounding }
    }

    /// Reads all of the item at `index`.
    pub fn read(&self, index: usize) -> Box<dyn Read + Send + '_> {
        self.contents.read(index, 0..self.items[index].size)
    }

    /// Drops the proofs of the old archive's bytes at `offsets` that the disk no longer bears out.
    pub fn recheck_proofs(&self, offsets: &Range<u64>) -> Result<()> {
        self.old.decoded.proofs().recheck(&self.old.source, offsets, self.progress)
    }

    /// An empty buffer for packed bytes that cannot go into the archive yet.
    pub fn scratch(&self) -> Scratch {
        Scratch::new(self.directory.clone(), self.encrypts_scratch)
    }
}

/// A format's decisions on how to carry out a [`Job`]. Making one writes nothing, so `--status` can show
/// it.
pub trait Plan {
    /// What `write` will do. Steps that differ only in their figures are added up for display.
    fn steps(&self) -> Vec<Step>;

    /// Writes the whole new archive.
    fn write(&self, output: &mut Output<'_>) -> Result<()>;
}

/// What a [`Plan`] knows of the archive that it has written, and that opening it would have to decode for.
#[derive(Default)]
pub struct Carried {
    /// What a scan would find, if it is a sequential archive.
    pub scan: Option<CarriedScan>,
    /// Checkpoints of the LZMA2 streams that were coded.
    pub samples: Samples,
    /// Whether a later save may need the proofs of its packed bytes, as in formats that are spliced.
    pub keeps_proofs: bool,
    /// The ranges of its file that were written anew, but from old bytes that are not proved. They are in order.
    pub unproved: Vec<Range<u64>>,
}

/// What a save does with a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    /// Copies its packed bytes.
    Copy,
    /// Edits its LZMA stream, searching only new bytes for matches.
    Splice,
    /// Compresses all of it.
    Encode,
}

/// One line of a plan, as the user sees it: some blocks, what happens to them, and why.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Step {
    pub action: Action,
    /// The coders that the blocks will have. Empty for a copy.
    pub method: String,
    /// Why, in a few words: "untouched", "new data", "the options ask for PPMd".
    pub reason: String,
    pub blocks: u64,
    /// Packed bytes for a copy, decoded bytes otherwise.
    pub bytes: u64,
}

impl Step {
    /// The step that copies `blocks` untouched blocks, of `bytes` packed bytes in all.
    pub fn copy(blocks: u64, bytes: u64) -> Self {
        Self { action: Action::Copy, method: String::new(), reason: "untouched".into(), blocks, bytes }
    }
}
