//! Lays a new stream over the old blocks, and decides for each whether to copy, splice or encode.

use std::io::Read;

use super::Xz;
use crate::base::error::Result;
use crate::cache::Blocks;
use crate::codec::Coder;
use crate::codec::filter::Branch;
use crate::format::stream::{Layout, Part};
use crate::format::{Action, Job, Output, Plan, Step};
use crate::graph::Graph;
use crate::method::{HEAD_SIZE, InheritedMethod, Solid, executable_kind};

/// Blocks grow rather than number more, as the plan holds them all and `truncate` can ask for exabytes.
const MOST_BLOCKS: u64 = 1 << 20;

pub struct XzPlan<'a> {
    pub(super) xz: &'a Xz,
    pub(super) job: &'a Job<'a>,
    pub(super) blocks: Vec<NewBlock>,
}

pub(super) struct NewBlock {
    pub layout: Layout,
    pub making: Making,
    reason: String,
}

pub(super) enum Making {
    Copy { block: usize },
    Splice { block: usize, graph: Graph },
    Encode { graph: Graph },
}

/// A stretch of the new stream whose old bytes are all from one block, and in order.
#[derive(Default)]
struct Group {
    block: Option<usize>,
    layout: Layout,
    old_end: u64,
    old_bytes: u64,
}

impl<'a> XzPlan<'a> {
    pub fn new(xz: &'a Xz, job: &'a Job<'a>, layout: &Layout) -> Result<Self> {
        let mut plan = Self { xz, job, blocks: Vec::new() };
        let for_new = job.method.graph_for_new(plan.executable_kind()?)?;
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
                plan.blocks.push(NewBlock {
                    layout: group.layout,
                    making: Making::Copy { block },
                    reason: String::new(),
                });
                continue;
            }
            let inherited_method = xz.inherited_method(block);
            let graph = inherited_method.as_ref().map_or_else(
                || Ok(for_new.clone()),
                |inherited_method| job.method.graph_following(inherited_method),
            )?;
            match plan.obstacle_to_splicing(&group, inherited_method.as_ref()) {
                Some(reason) => plan.add_encoded(group.layout, graph, &reason),
                None => {
                    let reason = "it changed, and the rest is as the options ask".into();
                    plan.blocks.push(NewBlock {
                        layout: group.layout,
                        making: Making::Splice { block, graph },
                        reason,
                    });
                }
            }
        }
        Ok(plan)
    }

    /// One filter serves a whole block, so the largest file decides.
    fn executable_kind(&self) -> Result<Option<Branch>> {
        let largest = self.job.items.iter().enumerate().max_by_key(|(_, item)| item.size);
        let Some((index, item)) = largest.filter(|_| self.job.method.filters_executables()) else {
            return Ok(None);
        };
        let mut head = Vec::new();
        self.job.contents.read(index, 0..HEAD_SIZE).read_to_end(&mut head)?;
        Ok(executable_kind(&item.path, &head))
    }

    fn groups(&self, layout: &Layout) -> Vec<Group> {
        let (mut groups, mut group) = (Vec::new(), Group::default());
        let is_untouched =
            |group: &Group| group.block.is_some_and(|block| group.layout.is_just(self.xz.range(block)));
        for part in &layout.parts {
            let Part::Old(mut rest) = part.clone() else {
                groups.extend(is_untouched(&group).then(|| std::mem::take(&mut group)));
                group.layout.push(part.clone());
                continue;
            };
            while let Some(block) = self.job.old.decoded.block_at(rest.start).filter(|_| !rest.is_empty()) {
                let range = rest.start..rest.end.min(self.xz.range(block).end);
                rest.start = range.end;
                let goes_on = match group.block {
                    Some(same) => same == block && group.old_end <= range.start,
                    // New bytes join the block behind them, unless that could be copied.
                    None => range != self.xz.range(block),
                };
                groups.extend((!goes_on).then(|| std::mem::take(&mut group)));
                (group.block, group.old_end, group.old_bytes) =
                    (Some(block), range.end, group.old_bytes + (range.end - range.start));
                group.layout.push(Part::Old(range));
            }
        }
        groups.push(group);
        groups
    }

    fn obstacle_to_splicing(
        &self,
        group: &Group,
        inherited_method: Option<&InheritedMethod>,
    ) -> Option<String> {
        let Some(inherited_method) = inherited_method else { return Some("its header is damaged".into()) };
        let limit = self.job.method.options.solid.and_then(|solid| solid.most_bytes);
        if let Some(objection) = self.job.method.objection(inherited_method) {
            Some(objection)
        } else if !matches!(inherited_method.graph.coders(), [Coder::Lzma2(_)]) {
            Some("only LZMA2 with no filter can be spliced".into())
        } else if limit.is_some_and(|limit| group.layout.len > limit) {
            Some("the options ask for smaller blocks".into())
        } else {
            (group.old_bytes < inherited_method.size.max(group.layout.len) / 2)
                .then(|| "too little survives".into())
        }
    }

    fn block_size(&self, graph: &Graph) -> u64 {
        // Blocks are xz's restart points, so they take the place of LZMA2's chunks.
        let chunk = match graph.compressor() {
            Some(Coder::Lzma2(lzma)) if lzma.chunk.is_none() => lzma.chunk_size(),
            _ => u64::MAX,
        };
        match (self.job.method.options.solid, &self.xz.blocks[..]) {
            (Some(Solid::OFF), _) => chunk,
            (Some(solid), _) => solid.most_bytes.unwrap_or(u64::MAX),
            (None, [first, second, ..]) if first.record.decoded == second.record.decoded => {
                first.record.decoded.max(64 << 10)
            }
            (None, _) if self.job.method.cores(0).count() == 1 => u64::MAX,
            (None, _) => chunk,
        }
    }

    fn add_encoded(&mut self, layout: Layout, graph: Graph, reason: &str) {
        let size = self.block_size(&graph).max(layout.len / MOST_BLOCKS);
        let cuts = layout.cut(size).into_iter().filter(|layout| layout.len > 0);
        self.blocks.extend(cuts.map(|layout| NewBlock {
            layout,
            making: Making::Encode { graph: graph.clone() },
            reason: reason.into(),
        }));
    }
}

impl Plan for XzPlan<'_> {
    fn steps(&self) -> Vec<Step> {
        let step = |new: &NewBlock| {
            let (action, graph) = match &new.making {
                Making::Copy { block } => return Step::copy(1, self.xz.blocks[*block].record.unpadded),
                Making::Splice { graph, .. } => (Action::Splice, graph),
                Making::Encode { graph } => (Action::Encode, graph),
            };
            Step {
                action,
                method: graph.to_string(),
                reason: new.reason.clone(),
                blocks: 1,
                bytes: new.layout.len,
            }
        };
        self.blocks.iter().map(step).collect()
    }

    fn write(&self, output: &mut Output<'_>) -> Result<()> {
        self.write_streams(output)
    }
}
