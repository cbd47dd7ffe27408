//! Decides whether a changed block can be spliced, and runs the splice. `docs/splicing.md` has the method.

use std::io::{Read, Write};
use std::ops::Range;

use crate::base::error::Result;
use crate::base::limits::check_decoder_memory;
use crate::base::parallel::Cores;
use crate::cache::Blocks;
use crate::codec::Input;
use crate::codec::lzma::Lzma;
use crate::codec::lzma::splice::{Framing, Splice, SplicePiece};
use crate::graph::{Block, Graph};
use crate::method::{InheritedMethod, Method};

/// An old block that cannot be copied, and what is to become of it.
pub struct ChangedBlock<'a> {
    /// The old block's coders and size. `None` if damage hides them.
    pub inherited_method: Option<&'a InheritedMethod>,
    /// Its decoded size after the edits.
    pub new_size: u64,
    /// How many of those bytes come from the old archive.
    pub surviving: u64,
    /// Whether the options ask for smaller blocks than it would be.
    pub is_too_large: bool,
    /// Whether there is something to check the spliced bytes against.
    pub is_checkable: bool,
}

/// Which blocks a format can splice, and its words for those that it cannot.
pub struct SpliceRules {
    /// Whether a block with these coders can be spliced.
    pub accepts: fn(&Graph) -> bool,
    /// The reason to give if `accepts` says no.
    pub other_coders: &'static str,
    /// The reason to give if the block's coders cannot be read.
    pub damaged: &'static str,
    /// The reason to give if only this many old bytes survive.
    pub too_little_survives: fn(u64) -> String,
}

impl SpliceRules {
    /// The first reason to encode `block` anew, or `None` if it is to be spliced.
    pub fn obstacle(&self, block: &ChangedBlock<'_>, method: &Method) -> Option<String> {
        let Some(inherited_method) = block.inherited_method else { return Some(self.damaged.into()) };
        if let Some(reason) = method.mismatch_reason(inherited_method) {
            Some(reason)
        } else if !(self.accepts)(&inherited_method.graph) {
            Some(self.other_coders.into())
        } else if block.is_too_large {
            Some("the options ask for smaller blocks".into())
        } else if !block.is_checkable {
            Some("its files have no checksums to check a splice against".into())
        } else if block.surviving < inherited_method.size.max(block.new_size) / 2 {
            Some((self.too_little_survives)(block.surviving))
        } else {
            None
        }
    }
}

/// The LZMA parameters of one splice.
pub struct SpliceCoders {
    pub framing: Framing,
    /// Those of the old stream, which the new one keeps.
    pub old: Lzma,
    /// Those with which new bytes are searched for matches.
    pub search: Lzma,
}

/// Collects the edits to one old block, from front to back, and then splices them in.
pub struct Splicer<'a> {
    pub old_block: Block,
    pub cores: &'a Cores,
    /// The old block's addresses.
    addresses: Range<u64>,
    memory_limit: u64,
    edits: Vec<SplicePiece>,
}

impl<'a> Splicer<'a> {
    pub(super) fn new(old: &dyn Blocks, block: usize, memory_limit: u64, cores: &'a Cores) -> Result<Self> {
        let old_block = old.block(block)?;
        Ok(Self { old_block, cores, addresses: old.range(block), memory_limit, edits: Vec::new() })
    }

    /// Appends old bytes, given by their addresses. They must be of this block, and behind those kept so far.
    pub fn keep(&mut self, addresses: &Range<u64>) {
        let kept = addresses.start - self.addresses.start..addresses.end - self.addresses.start;
        match self.edits.last_mut() {
            Some(SplicePiece::Keep(last)) if last.end == kept.start => last.end = kept.end,
            _ => self.edits.push(SplicePiece::Keep(kept)),
        }
    }

    /// Appends `len` new bytes.
    pub fn insert(&mut self, len: u64) {
        self.edits.push(SplicePiece::New(len));
    }

    /// Writes the new LZMA stream to `output`, from the old one in `packed` and the `inserted` bytes.
    ///
    /// `check` is given what an independent decoder makes of the new stream, and must fail if that is
    /// wrong. Afterwards the caller must see that `check` has had all the bytes that it expects.
    pub fn run(
        &self,
        coders: SpliceCoders,
        packed: Input,
        inserted: &mut (dyn Read + Send),
        output: &mut dyn Write,
        check: &mut (dyn Write + Send),
    ) -> Result<()> {
        check_decoder_memory(self.old_block.decoder_memory(), self.memory_limit)?;
        let splice = Splice {
            framing: coders.framing,
            old: coders.old,
            old_size: self.addresses.end - self.addresses.start,
            pieces: &self.edits,
            search: coders.search,
            cores: self.cores,
        };
        splice.run(packed, inserted, output, check)
    }
}
