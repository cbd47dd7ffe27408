//! Copies, splices or encodes each block of a new archive, for the formats that have solid blocks (7z, xz).
//!
//! A format lays the new archive's data over the old blocks, and lists the result as [`PlannedBlock`]s:
//!
//! - An old block whose bytes all stay is *copied*, still packed.
//! - A changed one is *spliced* unless [`SpliceRules::obstacle`] finds a reason against it. The chunks that
//!   no edit reaches are then copied, and the symbols of the others are carried across the edits.
//! - Everything else is *encoded*.
//!
//! By implementing [`BlockPlan`] the format becomes a [`Plan`]. [`write_blocks`] then makes the blocks
//! on several cores, and hands them back for the format to put its records around them.
//!
//! Invariants:
//!
//! - Blocks reach the format in the planned order, whichever is finished first.
//! - A splice is only a shortcut. If it fails, for any reason, the block is encoded instead.
//! - What a splice codes is always checked by an independent decoder; see [`Splicer::run`].
//! - No checksum is computed from old bytes that have not passed their own; see [`crc`].
//! - New data never lies behind packed bytes that are not proved; see [`proof`].

mod check;
mod crc;
mod overhang;
mod packed;
mod proof;
mod rules;
mod splice;

pub use check::NewCheck;
pub use crc::{CrcKind, OldCrc};
pub use packed::PackedStream;
pub use proof::Prefix;
pub use rules::{ChangedBlock, SpliceRules};
pub use splice::{Destination, OldStream, Splicer};

use super::{Action, Job, Output, Plan, Step};
use crate::base::error::Result;
use crate::base::parallel::Cores;
use crate::cache::Blocks;
use crate::graph::Graph;

/// How many finished blocks may wait for a slower one before them.
const MAX_WAITING_BLOCKS: usize = 32;

/// How a block of the new archive is made. `block` is the index of a block of the old one.
pub enum BlockAction {
    /// Copies the old block's packed bytes.
    Copy { block: usize },
    /// Edits the old block's LZMA stream. `graph` has the parameters with which new bytes are
    /// searched, and encodes the whole block if the splice fails.
    Splice { block: usize, graph: Graph },
    /// Encodes all of the block's bytes.
    Encode { graph: Graph },
}

/// A block that the new archive will have.
pub struct PlannedBlock<Content> {
    /// Which bytes it holds, in the format's terms.
    pub content: Content,
    /// Its decoded size.
    pub size: u64,
    pub action: BlockAction,
    /// Why it has this action, for [`Step::reason`]. Empty for a copy.
    pub reason: String,
}

/// A block that has been spliced or encoded, and waits for its turn in the archive.
pub struct EncodedBlock<Summary> {
    /// The coders that decode it.
    pub graph: Graph,
    /// Its packed streams, in the order of [`Graph::stored`].
    pub packed: Vec<PackedStream>,
    pub summary: Summary,
    /// Whether an independent decoder has checked it already; see [`Output::proven`].
    pub proven: bool,
}

/// A block whose turn in the archive has come.
pub enum ReadyBlock<Summary> {
    /// The old block with this index, which is to be copied.
    Old(usize),
    Encoded(EncodedBlock<Summary>),
}

/// The blocks that a format has planned, and the parts of writing them that differ between formats.
pub trait BlockPlan: Sync {
    /// Tells which bytes a block holds.
    type Content: Sync;
    /// The sizes and checksums that the format's records need of an encoded block.
    type Summary: Send;

    fn job(&self) -> &Job<'_>;

    /// The blocks of the new archive, in order.
    fn blocks(&self) -> &[PlannedBlock<Self::Content>];

    fn old_blocks(&self) -> &dyn Blocks;

    /// The size of an old block in the old archive's file.
    fn packed_size(&self, old_block: usize) -> u64;

    /// Names the coders that a block will have, for [`Step::method`].
    fn method_name(&self, _content: &Self::Content, graph: &Graph) -> String {
        graph.to_string()
    }

    /// Gets an old block ready to be copied as `new`. A format whose readers cannot get past a damaged block
    /// proves it here, and encodes it if that fails.
    fn prepare_copy(
        &self,
        _new: &PlannedBlock<Self::Content>,
        old_block: usize,
        _cores: &Cores,
    ) -> Result<ReadyBlock<Self::Summary>> {
        Ok(ReadyBlock::Old(old_block))
    }

    /// Makes `new` out of the old block in `splicer`, and checks the result.
    fn splice<'s>(
        &'s self,
        new: &'s PlannedBlock<Self::Content>,
        wanted: &Graph,
        splicer: Splicer<'s>,
    ) -> Result<EncodedBlock<Self::Summary>>;

    /// Encodes all of `new` with `graph`.
    fn encode(
        &self,
        new: &PlannedBlock<Self::Content>,
        graph: &Graph,
        cores: &Cores,
    ) -> Result<EncodedBlock<Self::Summary>>;

    /// Writes the whole archive, calling [`write_blocks`] where its blocks belong.
    fn write_archive(&self, output: &mut Output<'_>, cores: &Cores) -> Result<()>;
}

impl<P: BlockPlan> Plan for P {
    fn steps(&self) -> Vec<Step> {
        self.blocks().iter().map(|new| step(self, new)).collect()
    }

    fn write(&self, output: &mut Output<'_>) -> Result<()> {
        output.carried.keeps_proofs = true;
        self.write_archive(output, &affordable_cores(self))
    }
}

/// Describes one block for the user.
fn step<P: BlockPlan>(plan: &P, new: &PlannedBlock<P::Content>) -> Step {
    let (action, graph) = match &new.action {
        BlockAction::Copy { block } => return Step::copy(1, plan.packed_size(*block)),
        BlockAction::Splice { graph, .. } => (Action::Splice, graph),
        BlockAction::Encode { graph } => (Action::Encode, graph),
    };
    let method = plan.method_name(&new.content, graph);
    Step { action, method, reason: new.reason.clone(), blocks: 1, bytes: new.size }
}

/// As many cores as the options allow, and as there is memory for the encoders of the plan's blocks.
fn affordable_cores(plan: &impl BlockPlan) -> Cores {
    let sizes_and_memory = plan.blocks().iter().filter_map(|new| {
        let memory = match &new.action {
            BlockAction::Copy { .. } => return None,
            // A splice has a window on the old block too, which may be the larger one.
            BlockAction::Splice { block, graph } => {
                let old = plan.old_blocks().range(*block);
                graph.encoder_memory(new.size.max(old.end - old.start))
            }
            BlockAction::Encode { graph } => graph.encoder_memory(new.size),
        };
        Some((new.size, memory))
    });
    plan.job().method.cores_for(sizes_and_memory)
}

/// Splices and encodes the plan's blocks on `cores`, and passes every block to `write`, in order.
pub fn write_blocks<P: BlockPlan>(
    plan: &P,
    cores: &Cores,
    write: impl FnMut(&PlannedBlock<P::Content>, ReadyBlock<P::Summary>) -> Result<()>,
) -> Result<()> {
    let splices = plan.blocks().iter().filter(|new| matches!(new.action, BlockAction::Splice { .. })).count();
    let share = (cores.count() / splices.max(1)).max(1);
    cores.map_in_order(plan.blocks(), MAX_WAITING_BLOCKS, |new| prepare(plan, new, cores, share), write)
}

/// Carries out a block's action, as far as that can be done before its turn. A splice may work on `share`
/// stretches at once.
fn prepare<P: BlockPlan>(
    plan: &P,
    new: &PlannedBlock<P::Content>,
    cores: &Cores,
    share: usize,
) -> Result<ReadyBlock<P::Summary>> {
    let graph = match &new.action {
        BlockAction::Copy { block } => return plan.prepare_copy(new, *block, cores),
        BlockAction::Encode { graph } => graph,
        BlockAction::Splice { block, graph } => {
            let splicer = Splicer::new(plan.job(), plan.old_blocks(), *block, cores, share);
            match splicer.and_then(|splicer| plan.splice(new, graph, splicer)) {
                Ok(spliced) => return Ok(ReadyBlock::Encoded(spliced)),
                Err(error) => log::warn!("splicing a block failed ({error}), so it is encoded anew"),
            }
            graph
        }
    };
    plan.encode(new, graph, cores).map(ReadyBlock::Encoded)
}
