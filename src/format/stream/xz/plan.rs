//! Lays a new stream over the old blocks, and decides for each whether to copy, splice or encode.

use std::io::Read;

use super::Xz;
use crate::base::error::Result;
use crate::cache::Blocks;
use crate::codec::Coder;
use crate::codec::filter::Branch;
use crate::format::Job;
use crate::format::planner::{BlockAction, ChangedBlock, PlannedBlock, SpliceRules};
use crate::format::stream::carry::Carrier;
use crate::format::stream::{Layout, Part};
use crate::graph::Graph;
use crate::method::{HEAD_SIZE, InheritedMethod, Solid, executable_kind};

/// The most blocks that one stretch is cut into. They grow rather than number more, as the plan holds them
/// all and `truncate` can ask for exabytes.
const MAX_BLOCKS: u64 = 1 << 20;

const SPLICE_RULES: SpliceRules = SpliceRules {
    accepts: |graph| matches!(graph.coders(), [Coder::Lzma2(_)]),
    other_coders: "only LZMA2 with no filter can be spliced",
    damaged: "its header is damaged",
    too_little_survives: |_| "too little survives".into(),
};

/// The blocks of a new xz file.
pub struct XzPlan<'a> {
    pub(super) xz: &'a Xz,
    pub(super) job: &'a Job<'a>,
    pub(super) blocks: Vec<PlannedBlock<Layout>>,
    pub(super) carrier: Carrier<'a>,
    /// The coders of new data.
    for_new: Graph,
}

/// A stretch of the new stream whose old bytes are all from one block, and in order.
#[derive(Default)]
struct Group {
    /// The old block. `None` if all bytes are new.
    block: Option<usize>,
    layout: Layout,
    /// The address at which its last old range ends.
    old_end: u64,
    /// How many of its bytes are old.
    old_bytes: u64,
}

impl<'a> XzPlan<'a> {
    pub fn new(xz: &'a Xz, job: &'a Job<'a>, layout: &Layout, carrier: Carrier<'a>) -> Result<Self> {
        let for_new = job.method.graph_for_new(Self::executable_kind(job)?)?;
        let mut plan = Self { xz, job, blocks: Vec::new(), carrier, for_new: for_new.clone() };
        if job.recompress {
            plan.add_encoded(layout.clone(), for_new, "recompress is set");
            return Ok(plan);
        }
        for group in plan.groups(layout) {
            let Some(block) = group.block else {
                plan.add_encoded(group.layout, for_new.clone(), "new data");
                continue;
            };
            if group.layout.is_just(xz.range(block)) {
                plan.add(group.layout, BlockAction::Copy { block }, "");
                continue;
            }
            let inherited_method = xz.inherited_method(block);
            let graph = plan.graph_for(inherited_method.as_ref())?;
            match plan.obstacle_to_splicing(&group, inherited_method.as_ref()) {
                Some(reason) => plan.add_encoded(group.layout, graph, &reason),
                None => {
                    let reason = "it changed, and the rest is as the options ask";
                    plan.add(group.layout, BlockAction::Splice { block, graph }, reason);
                }
            }
        }
        Ok(plan)
    }

    /// The coders for the data of an old block that has `inherited_method`, or whose header is damaged.
    pub(super) fn graph_for(&self, inherited_method: Option<&InheritedMethod>) -> Result<Graph> {
        match inherited_method {
            Some(inherited_method) => self.job.method.graph_following(inherited_method),
            None => Ok(self.for_new.clone()),
        }
    }

    /// The branch filter for new blocks, if any. One filter serves a whole block, so the largest file
    /// decides.
    fn executable_kind(job: &Job<'_>) -> Result<Option<Branch>> {
        if !job.method.filters_executables() {
            return Ok(None);
        }
        let Some((index, item)) = job.items.iter().enumerate().max_by_key(|(_, item)| item.size) else {
            return Ok(None);
        };
        let mut head = Vec::new();
        job.contents.read(index, 0..HEAD_SIZE).read_to_end(&mut head)?;
        Ok(executable_kind(&item.path, &head))
    }

    /// Cuts `layout` wherever its old bytes move to another block, or backwards within one.
    fn groups(&self, layout: &Layout) -> Vec<Group> {
        let (mut groups, mut group) = (Vec::new(), Group::default());
        let is_untouched =
            |group: &Group| group.block.is_some_and(|block| group.layout.is_just(self.xz.range(block)));
        for part in &layout.parts {
            let Part::Old(mut rest) = part.clone() else {
                if is_untouched(&group) {
                    groups.push(std::mem::take(&mut group));
                }
                group.layout.push(part.clone());
                continue;
            };
            while !rest.is_empty()
                && let Some(block) = self.job.old.decoded.block_at(rest.start)
            {
                let range = rest.start..rest.end.min(self.xz.range(block).end);
                rest.start = range.end;
                let continues_group = match group.block {
                    Some(same) => same == block && group.old_end <= range.start,
                    // New bytes join the block behind them, unless that could be copied.
                    None => range != self.xz.range(block),
                };
                if !continues_group {
                    groups.push(std::mem::take(&mut group));
                }
                group.block = Some(block);
                group.old_end = range.end;
                group.old_bytes += range.end - range.start;
                group.layout.push(Part::Old(range));
            }
        }
        groups.push(group);
        groups
    }

    /// Why `group` cannot be spliced from its old block, if it cannot.
    fn obstacle_to_splicing(
        &self,
        group: &Group,
        inherited_method: Option<&InheritedMethod>,
    ) -> Option<String> {
        let limit = self.job.method.options.solid.and_then(|solid| solid.max_bytes);
        let changed = ChangedBlock {
            inherited_method,
            new_size: group.layout.len,
            surviving: group.old_bytes,
            is_too_large: limit.is_some_and(|limit| group.layout.len > limit),
            // What no checksum covers is compared with the bytes themselves.
            is_checkable: true,
        };
        SPLICE_RULES.obstacle(&changed, self.job.method)
    }

    /// The decoded size of blocks that are encoded with `graph`: as the options ask, or else like the old
    /// ones.
    fn block_size(&self, graph: &Graph) -> u64 {
        // Blocks are xz's restart points, so they take the place of LZMA2's chunks.
        let chunk = match graph.compressor() {
            Some(Coder::Lzma2(lzma)) if lzma.chunk.is_none() => lzma.chunk_size(),
            _ => u64::MAX,
        };
        match (self.job.method.options.solid, &self.xz.blocks[..]) {
            (Some(Solid::OFF), _) => chunk,
            (Some(solid), _) => solid.max_bytes.unwrap_or(u64::MAX),
            (None, [first, second, ..]) if first.record.decoded == second.record.decoded => {
                first.record.decoded.max(64 << 10)
            }
            (None, _) if self.job.method.cores(0).count() == 1 => u64::MAX,
            (None, _) => chunk,
        }
    }

    /// Plans blocks that encode `layout`, as many as its size calls for.
    fn add_encoded(&mut self, layout: Layout, graph: Graph, reason: &str) {
        let size = self.block_size(&graph).max(layout.len / MAX_BLOCKS);
        for layout in layout.cut(size) {
            if layout.len > 0 {
                self.add(layout, BlockAction::Encode { graph: graph.clone() }, reason);
            }
        }
    }

    fn add(&mut self, layout: Layout, action: BlockAction, reason: &str) {
        self.blocks.push(PlannedBlock { size: layout.len, content: layout, action, reason: reason.into() });
    }
}
