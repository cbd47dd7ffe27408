//! Decides which blocks a 7z will have, and how each is made.
//!
//! A changed file stays in its block, so it keeps its place and its method. Files that are new to
//! the archive go into new blocks at the end. So does a changed file from a plain block of a
//! partly encrypted archive: it is encrypted, while its neighbours stay readable without the password.
//!
//! A changed file also leaves its block if proving the chunks in front of it would cost more than encoding it.

use std::io::Read;
use std::sync::Arc;

use super::SevenZ;
use super::header::RawHeader;
use crate::base::error::Result;
use crate::base::text::{counted, rounded_size};
use crate::codec::Coder;
use crate::codec::filter::Branch;
use crate::format::planner::{BlockAction, ChangedBlock, PlannedBlock, SpliceRules};
use crate::format::{Item, Job, Kind, Piece, Reader};
use crate::graph::Graph;
use crate::method::{DetectedFilter, HEAD_SIZE, InheritedMethod, Solid, detect_filter, extension};

const SPLICE_RULES: SpliceRules = SpliceRules {
    accepts: is_plain_lzma,
    other_coders: "only LZMA and LZMA2 with no filter can be spliced",
    damaged: "its coders are damaged",
    too_little_survives: |surviving| format!("too little survives ({})", rounded_size(surviving)),
};

/// So many bytes are decoded in a moment, which is a fair price for keeping changed files in their block.
const CHEAP_PROOF_LEN: u64 = 16 << 20;
/// About how many bytes are decoded in the time that it takes to encode one.
const ENCODING_COST: u64 = 32;

/// Whether `graph` is LZMA or LZMA2, followed by nothing but ciphers.
pub fn is_plain_lzma(graph: &Graph) -> bool {
    let mut coders = graph.walk().into_iter().map(|coder| &graph.coders()[coder]);
    matches!(coders.next(), Some(Coder::Lzma(_) | Coder::Lzma2(_))) && coders.all(Coder::is_cipher)
}

/// The blocks of a new 7z.
pub struct SevenZPlan<'a> {
    pub archive: &'a SevenZ,
    pub job: &'a Job<'a>,
    /// The old archive's header, from which unchanged records are carried over.
    pub header: Arc<RawHeader>,
    pub blocks: Vec<PlannedFolder>,
}

/// A block that the new 7z will have.
pub type PlannedFolder = PlannedBlock<FolderContent>;

/// What goes into one block.
pub struct FolderContent {
    pub substreams: Vec<Substream>,
    /// Whether it gets a cipher, unless it is copied.
    pub encrypt: bool,
}

/// An item that has data, and so is one substream of a block.
#[derive(Clone, Copy)]
pub struct Substream {
    /// Its index in [`Job::items`].
    pub item: usize,
    /// The index of the old archive's substream that it still is, byte for byte.
    pub untouched: Option<usize>,
}

impl<'a> SevenZPlan<'a> {
    pub fn new(archive: &'a SevenZ, job: &'a Job<'a>) -> Result<Self> {
        let mut plan = Self { archive, job, header: archive.raw_header()?, blocks: Vec::new() };
        let is_partly_encrypted = archive.is_encrypted() && !job.recompress;
        let folders = &archive.blocks.streams.folders;
        let stays_plain = |block: usize| is_partly_encrypted && !folders[block].coders.is_encrypted;
        let (by_old_block, mut newcomers) = plan.assign_items(stays_plain)?;

        let solid = job.method.solid(archive.is_solid());
        let mut regrouped = Vec::new();
        for (block, mut substreams) in by_old_block.into_iter().enumerate() {
            if substreams.is_empty() {
                continue;
            }
            // A replaced file that lives on under another name leaves its block whole, so that can be copied.
            if substreams.iter().filter_map(|substream| substream.untouched).eq(folders[block].files()) {
                newcomers.extend(substreams.extract_if(.., |substream| substream.untouched.is_none()));
            }
            let first_new = plan.blocks.len();
            regrouped.extend(plan.add_old_block(block, substreams, solid)?);
            if stays_plain(block) {
                for new in &mut plan.blocks[first_new..] {
                    new.content.encrypt = false;
                }
            }
        }
        plan.add_grouped(regrouped, solid, "recompress is set");

        let mut with_graphs = Vec::new();
        for substream in newcomers {
            with_graphs.push((substream, job.method.graph_for_detected(plan.detected_filter(substream)?)?));
        }
        plan.add_grouped(with_graphs, solid, "new data");
        Ok(plan)
    }

    /// Sorts the items that have data into those of each old block, in its order, and those that need a new one.
    fn assign_items(
        &self,
        stays_plain: impl Fn(usize) -> bool,
    ) -> Result<(Vec<Vec<Substream>>, Vec<Substream>)> {
        let streams = &self.archive.blocks.streams;
        let mut file_of_entry = Vec::new();
        let mut files = 0..streams.files.len();
        self.header.parse()?.files.for_each(|file| {
            file_of_entry.push(if file.has_stream { files.next() } else { None });
            Ok(())
        })?;

        let mut staying: Vec<Vec<(usize, Substream)>> = vec![Vec::new(); streams.folders.len()];
        let mut newcomers = Vec::new();
        for (index, item) in self.job.items.iter().enumerate() {
            let file = item.origin.and_then(|origin| *file_of_entry.get(origin as usize)?);
            let untouched = if item.untouched_origin().is_some() { file } else { None };
            let substream = Substream { item: index, untouched };
            match file {
                _ if item.size == 0 && untouched.is_none() => {}
                Some(file) if untouched.is_none() && stays_plain(streams.folder_of(file)) => {
                    newcomers.push(substream)
                }
                Some(file) => staying[streams.folder_of(file)].push((file, substream)),
                None => newcomers.push(substream),
            }
        }
        let in_old_order = |mut substreams: Vec<(usize, Substream)>| {
            substreams.sort_by_key(|(file, _)| *file);
            substreams.into_iter().map(|(_, substream)| substream).collect()
        };
        Ok((staying.into_iter().map(in_old_order).collect(), newcomers))
    }

    /// The item that a substream holds.
    pub fn item(&self, substream: Substream) -> &'a Item {
        &self.job.items[substream.item]
    }

    /// The decoded size of a block of these substreams.
    pub fn size_of(&self, substreams: &[Substream]) -> u64 {
        substreams.iter().map(|substream| self.item(*substream).size).fold(0, u64::saturating_add)
    }

    /// Plans one block behind the others.
    fn add(&mut self, substreams: Vec<Substream>, action: BlockAction, reason: String) {
        let size = self.size_of(&substreams);
        let content = FolderContent { substreams, encrypt: self.job.encrypt };
        self.blocks.push(PlannedBlock { content, size, action, reason });
    }

    /// Plans what becomes of an old block that is left with `substreams`.
    ///
    /// Returns those that are to be grouped anew with the substreams of other blocks.
    fn add_old_block(
        &mut self,
        block: usize,
        substreams: Vec<Substream>,
        solid: Solid,
    ) -> Result<Vec<(Substream, Graph)>> {
        let (method, folder) = (self.job.method, &self.archive.blocks.streams.folders[block]);
        let is_whole = substreams.iter().filter_map(|substream| substream.untouched).eq(folder.files());
        let is_decodable = folder.coders.decodable().is_some();
        if is_whole && substreams.len() == folder.files().len() && !(self.job.recompress && is_decodable) {
            self.add(substreams, BlockAction::Copy { block }, String::new());
            return Ok(Vec::new());
        }
        let inherited_method = self.archive.inherited_method(block);
        let graph = match &inherited_method {
            Some(inherited_method) => method.graph_following(inherited_method)?,
            None => method.graph_for_new(None)?,
        };
        // Unless an option sets the size of blocks, a block stays one, whatever rules made it.
        // Sorting a whole archive moves files between its blocks, too.
        let sorts_all = self.job.recompress && method.options.file_order.is_some();
        let has_rules = method.options.solid.is_some() || method.options.level.is_some() || sorts_all;
        let solid = if has_rules || !self.archive.is_solid() { solid } else { Solid::default() };
        if self.job.recompress {
            let with_graph = |substream: Substream| {
                let filter = if graph.coders().iter().any(Coder::is_filter) {
                    None
                } else {
                    self.detected_filter(substream)?
                };
                Ok((
                    substream,
                    if filter.is_some() { method.graph_for_detected(filter)? } else { graph.clone() },
                ))
            };
            let substreams = substreams.into_iter().map(with_graph).collect::<Result<_>>()?;
            if has_rules {
                return Ok(substreams);
            }
            self.add_grouped(substreams, solid, "recompress is set");
        } else if let Some(reason) =
            self.obstacle_to_splicing(block, inherited_method.as_ref(), &substreams, solid)
        {
            self.add_grouped(
                substreams.into_iter().map(|substream| (substream, graph.clone())).collect(),
                solid,
                &reason,
            );
        } else if self.is_costly_to_prove(block, &substreams, &graph) {
            let (kept, changed): (Vec<_>, Vec<_>) =
                substreams.into_iter().partition(|substream| substream.untouched.is_some());
            if !kept.is_empty() {
                self.add_old_block(block, kept, solid)?;
            }
            let changed = changed.into_iter().map(|substream| (substream, graph.clone())).collect();
            self.add_grouped(changed, solid, "unproved chunks lie in front of the changed files");
        } else {
            let untouched = substreams.iter().filter(|substream| substream.untouched.is_some()).count();
            let changed = (substreams.len() - untouched).max(folder.files().len() - untouched);
            let reason =
                format!("{} changed, and the rest is as the options ask", counted(changed as u64, "file"));
            self.add(substreams, BlockAction::Splice { block, graph }, reason);
        }
        Ok(Vec::new())
    }

    /// Why the old `block` cannot be spliced into one of `substreams`, if it cannot.
    fn obstacle_to_splicing(
        &self,
        block: usize,
        inherited_method: Option<&InheritedMethod>,
        substreams: &[Substream],
        solid: Solid,
    ) -> Option<String> {
        let streams = &self.archive.blocks.streams;
        let surviving = substreams.iter().map(|substream| self.item(*substream).old_len()).sum();
        let changed = ChangedBlock {
            inherited_method,
            new_size: self.size_of(substreams),
            surviving,
            is_too_large: self.split_into_blocks(substreams.to_vec(), solid).len() > 1,
            is_checkable: streams.files[streams.folders[block].files()].iter().all(|file| file.crc.is_some()),
        };
        SPLICE_RULES.obstacle(&changed, self.job.method)
    }

    /// Whether encoding the changed ones of `substreams` is quicker than proving the part of `block` before them.
    fn is_costly_to_prove(&self, block: usize, substreams: &[Substream], graph: &Graph) -> bool {
        let changed = substreams.iter().filter(|substream| substream.untouched.is_none());
        // Their new bytes have to be encoded either way.
        let old_len: u64 = changed.map(|substream| self.item(*substream).old_len()).sum();
        let affordable = CHEAP_PROOF_LEN.saturating_add(old_len.saturating_mul(ENCODING_COST));
        let addresses = &self.archive.blocks.streams.folders[block].unpacked;
        // Whatever keeps the cost from being known fails the splice too, and is reported then.
        addresses.len() > affordable
            && self.cost_of_proof(block, substreams, graph).is_ok_and(|cost| cost > affordable)
    }

    /// The filter that a file is to get, if it is a program or, with `myx`, sound.
    fn detected_filter(&self, substream: Substream) -> Result<Option<DetectedFilter>> {
        let item = self.item(substream);
        if !self.job.method.filters_executables() || item.kind != Kind::File {
            return Ok(None);
        }
        let analysis = self.job.method.options.analysis;
        let is_executable = item.metadata.mode.is_some_and(|mode| mode & 0o111 != 0);
        if analysis.is_some_and(|level| !level.covers(&item.path, is_executable)) {
            return Ok(None);
        }
        // Looking into old data means decoding it, so without `myx` that is done only for likely files.
        let is_new = !matches!(item.pieces.first(), Some(Piece::Old(_)));
        let is_likely = is_executable || extension(&item.path) == b"so";
        let mut head = Vec::new();
        if analysis.is_some() || is_new || is_likely {
            self.job.contents.read(substream.item, 0..HEAD_SIZE).read_to_end(&mut head)?;
        }
        match detect_filter(&item.path, &head) {
            Some(DetectedFilter::Branch(branch)) if self.loses_readers(branch)? => Ok(None),
            Some(DetectedFilter::Delta { .. }) if analysis.is_none() => Ok(None),
            filter => Ok(filter),
        }
    }

    /// Whether an automatic filter that no option asks for would shut out a reader of the old archive.
    fn loses_readers(&self, branch: Branch) -> Result<bool> {
        let (method, folders) = (self.job.method, &self.archive.blocks.streams.folders);
        if folders.is_empty() || method.options.chooses_coders() {
            return Ok(false);
        }
        let graph = method.graph_for_new(Some(branch))?;
        let is_widely_read = match (branch, graph.compressor()) {
            // These two came with 7-Zip 23 and 24.
            (Branch::Arm64 | Branch::RiscV, _) => false,
            (_, Some(Coder::Lzma(_) | Coder::Lzma2(_))) => true,
            // Before other compressors libarchive knows only x86's, and with PPMd it loses bytes.
            (_, Some(Coder::Ppmd(_))) => false,
            _ => branch == Branch::X86,
        };
        let compressor = |graph: &Graph| graph.compressor().map(std::mem::discriminant);
        let is_filter = |coder: &Coder| matches!(coder, Coder::Branch { kind: has, .. } if *has == branch);
        let is_alike =
            |old: &Graph| old.coders().iter().any(is_filter) && compressor(old) == compressor(&graph);
        Ok(!is_widely_read && !folders.iter().filter_map(|folder| folder.coders.decodable()).any(is_alike))
    }

    /// Plans encoded blocks of the substreams that have the same graph, as large as `solid` allows and in the
    /// order of `mqs`.
    fn add_grouped(&mut self, mut substreams: Vec<(Substream, Graph)>, solid: Solid, reason: &str) {
        if let Some(order) = self.job.method.options.file_order {
            substreams.sort_by_cached_key(|(substream, _)| order.key(&self.item(*substream).path));
        }
        let mut groups: Vec<(Graph, Vec<Substream>)> = Vec::new();
        for (substream, graph) in substreams {
            // Where each file is a block anyway, nothing is gained by moving it to its like.
            let candidates = if solid.max_files == Some(1) { groups.len().saturating_sub(1) } else { 0 };
            match groups[candidates..].iter_mut().find(|group| group.0 == graph) {
                Some(group) => group.1.push(substream),
                None => groups.push((graph, vec![substream])),
            }
        }
        for (graph, substreams) in groups {
            for substreams in self.split_into_blocks(substreams, solid) {
                self.add(substreams, BlockAction::Encode { graph: graph.clone() }, reason.into());
            }
        }
    }

    /// Divides `substreams` into blocks by the limits of `solid`.
    fn split_into_blocks(&self, mut substreams: Vec<Substream>, solid: Solid) -> Vec<Vec<Substream>> {
        let group =
            |substream: &Substream| solid.by_extension.then(|| extension(&self.item(*substream).path));
        substreams.sort_by_cached_key(group);
        let (mut blocks, mut bytes): (Vec<Vec<Substream>>, u64) = (Vec::new(), 0);
        for substream in substreams {
            let size = self.item(substream).size;
            bytes = bytes.saturating_add(size);
            match blocks.last_mut() {
                Some(block)
                    if solid.allows(block.len() as u64 + 1, bytes)
                        && group(&block[0]) == group(&substream) =>
                {
                    block.push(substream)
                }
                _ => {
                    blocks.push(vec![substream]);
                    bytes = size;
                }
            }
        }
        blocks
    }
}
