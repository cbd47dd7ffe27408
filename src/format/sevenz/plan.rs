//! Decides which blocks a 7z will have, and how each is made.
//!
//! A changed file stays in its block, so it keeps its place and its method. Files that are new to
//! the archive go into new blocks at the end. So does a changed file from a plain block of a
//! partly encrypted archive: it is encrypted, while its neighbours stay readable without the password.

use std::io::Read;

use super::SevenZ;
use super::header::RawHeader;
use crate::base::error::Result;
use crate::base::text::{counted, rounded_size};
use crate::codec::Coder;
use crate::codec::filter::Branch;
use crate::format::{Action, Item, Job, Kind, Output, Piece, Plan, Reader, Step};
use crate::graph::Graph;
use crate::method::{HEAD_SIZE, InheritedMethod, Solid, executable_kind, extension};

pub struct SevenZPlan<'a> {
    pub archive: &'a SevenZ,
    pub job: &'a Job<'a>,
    pub header: RawHeader,
    pub blocks: Vec<NewBlock>,
}

pub struct NewBlock {
    pub members: Vec<Member>,
    pub making: Making,
    pub reason: String,
    /// Whether it gets a cipher, unless it is copied.
    pub encrypt: bool,
}

/// An item that has data.
#[derive(Clone, Copy)]
pub struct Member {
    pub item: usize,
    /// The file of the old archive's streams that it still is, byte for byte.
    pub untouched: Option<usize>,
}

pub enum Making {
    Copy {
        block: usize,
    },
    /// `graph` has the parameters for new bytes, and is used whole if the splice fails.
    Splice {
        block: usize,
        graph: Graph,
    },
    Encode {
        graph: Graph,
    },
}

impl<'a> SevenZPlan<'a> {
    pub fn new(archive: &'a SevenZ, job: &'a Job<'a>) -> Result<Self> {
        let header = archive.raw_header()?;
        let streams = &archive.blocks.streams;
        let mut file_of_entry = Vec::new();
        let mut files = 0..streams.files.len();
        header.parse()?.files.for_each(|file| {
            file_of_entry.push(if file.has_stream { files.next() } else { None });
            Ok(())
        })?;

        let is_partly_encrypted = archive.is_encrypted() && !job.recompress;
        let stays_plain = |block: usize| is_partly_encrypted && !streams.folders[block].coders.is_encrypted;
        let mut staying: Vec<Vec<(usize, Member)>> = vec![Vec::new(); streams.folders.len()];
        let mut newcomers = Vec::new();
        for (index, item) in job.items.iter().enumerate() {
            let file = item.origin.and_then(|origin| *file_of_entry.get(origin as usize)?);
            let member =
                Member { item: index, untouched: file.filter(|_| item.untouched_origin().is_some()) };
            match file {
                _ if item.size == 0 && member.untouched.is_none() => {}
                Some(file) if member.untouched.is_none() && stays_plain(streams.folder_of(file)) => {
                    newcomers.push(member)
                }
                Some(file) => staying[streams.folder_of(file)].push((file, member)),
                None => newcomers.push(member),
            }
        }

        let mut plan = Self { archive, job, header, blocks: Vec::new() };
        let solid = job.method.solid(archive.is_solid());
        let mut regrouped = Vec::new();
        for (block, mut members) in staying.into_iter().enumerate().filter(|(_, members)| !members.is_empty())
        {
            members.sort_by_key(|(file, _)| *file);
            // A replaced file that lives on under another name leaves its block whole, so that can be copied.
            let untouched = members.iter().filter_map(|(_, member)| member.untouched);
            if untouched.eq(streams.folders[block].files()) {
                let replacements = members.extract_if(.., |(_, member)| member.untouched.is_none());
                newcomers.extend(replacements.map(|(_, member)| member));
            }
            let first_new = plan.blocks.len();
            regrouped.extend(plan.add_old_block(
                block,
                members.into_iter().map(|(_, member)| member).collect(),
                solid,
            )?);
            if stays_plain(block) {
                plan.blocks[first_new..].iter_mut().for_each(|new| new.encrypt = false);
            }
        }
        plan.add_grouped(regrouped, solid, "recompress is set");
        let newcomers = newcomers
            .into_iter()
            .map(|member| Ok((member, job.method.graph_for_new(plan.executable_kind(member)?)?)));
        plan.add_grouped(newcomers.collect::<Result<_>>()?, solid, "new data");
        Ok(plan)
    }

    pub fn item(&self, member: Member) -> &'a Item {
        &self.job.items[member.item]
    }

    pub fn size_of(&self, members: &[Member]) -> u64 {
        members.iter().map(|member| self.item(*member).size).fold(0, u64::saturating_add)
    }

    fn add(&mut self, members: Vec<Member>, making: Making, reason: String) {
        self.blocks.push(NewBlock { members, making, reason, encrypt: self.job.encrypt });
    }

    /// Returns the members that are to be grouped anew with those of other blocks.
    fn add_old_block(
        &mut self,
        block: usize,
        members: Vec<Member>,
        solid: Solid,
    ) -> Result<Vec<(Member, Graph)>> {
        let (method, folder) = (self.job.method, &self.archive.blocks.streams.folders[block]);
        let is_whole = members.iter().filter_map(|member| member.untouched).eq(folder.files());
        let is_decodable = folder.coders.decodable().is_some();
        if is_whole && members.len() == folder.files().len() && !(self.job.recompress && is_decodable) {
            self.add(members, Making::Copy { block }, String::new());
            return Ok(Vec::new());
        }
        let inherited_method = self.archive.inherited_method(block);
        let graph = inherited_method.as_ref().map_or_else(
            || method.graph_for_new(None),
            |inherited_method| method.graph_following(inherited_method),
        )?;
        // With silent options a block stays one, whatever rules made it.
        let has_rules = method.options.solid.is_some() || method.options.level.is_some();
        let solid = if has_rules || !self.archive.is_solid() { solid } else { Solid::default() };
        if self.job.recompress {
            let with_graph = |member: Member| {
                let kind = if graph.coders().iter().any(Coder::is_filter) {
                    None
                } else {
                    self.executable_kind(member)?
                };
                Ok((member, if kind.is_some() { method.graph_for_new(kind)? } else { graph.clone() }))
            };
            let members = members.into_iter().map(with_graph).collect::<Result<_>>()?;
            if has_rules {
                return Ok(members);
            }
            self.add_grouped(members, solid, "recompress is set");
        } else if let Some(reason) =
            self.obstacle_to_splicing(block, inherited_method.as_ref(), &members, solid)
        {
            self.add_grouped(
                members.into_iter().map(|member| (member, graph.clone())).collect(),
                solid,
                &reason,
            );
        } else {
            let untouched = members.iter().filter(|member| member.untouched.is_some()).count();
            let changed = (members.len() - untouched).max(folder.files().len() - untouched);
            let reason =
                format!("{} changed, and the rest is as the options ask", counted(changed as u64, "file"));
            self.add(members, Making::Splice { block, graph }, reason);
        }
        Ok(Vec::new())
    }

    fn obstacle_to_splicing(
        &self,
        block: usize,
        inherited_method: Option<&InheritedMethod>,
        members: &[Member],
        solid: Solid,
    ) -> Option<String> {
        let Some(inherited_method) = inherited_method else { return Some("its coders are damaged".into()) };
        let streams = &self.archive.blocks.streams;
        let old_bytes = |piece: &Piece| if let Piece::Old(_) = piece { piece.len() } else { 0 };
        let surviving: u64 =
            members.iter().flat_map(|member| &self.item(*member).pieces).map(old_bytes).sum();
        let mut coders =
            inherited_method.graph.walk().into_iter().map(|coder| &inherited_method.graph.coders()[coder]);
        let is_lzma =
            matches!(coders.next(), Some(Coder::Lzma(_) | Coder::Lzma2(_))) && coders.all(Coder::is_cipher);
        if let Some(objection) = self.job.method.objection(inherited_method) {
            Some(objection)
        } else if !is_lzma {
            Some("only LZMA and LZMA2 with no filter can be spliced".into())
        } else if self.cut(members.to_vec(), solid).len() > 1 {
            Some("the options ask for smaller blocks".into())
        } else if streams.files[streams.folders[block].files()].iter().any(|file| file.crc.is_none()) {
            Some("its files have no checksums to check a splice against".into())
        } else if surviving < inherited_method.size.max(self.size_of(members)) / 2 {
            Some(format!("too little survives ({})", rounded_size(surviving)))
        } else {
            None
        }
    }

    fn executable_kind(&self, member: Member) -> Result<Option<Branch>> {
        let item = self.item(member);
        if !self.job.method.filters_executables() || item.kind != Kind::File {
            return Ok(None);
        }
        // Looking into old data means decoding it, so that is done only for likely files.
        let is_new = !matches!(item.pieces.first(), Some(Piece::Old(_)));
        let is_likely =
            item.metadata.mode.is_some_and(|mode| mode & 0o111 != 0) || extension(&item.path) == b"so";
        let mut head = Vec::new();
        if is_new || is_likely {
            self.job.contents.read(member.item, 0..HEAD_SIZE).read_to_end(&mut head)?;
        }
        match executable_kind(&item.path, &head) {
            Some(branch) if self.loses_readers(branch)? => Ok(None),
            kind => Ok(kind),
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

    /// Makes blocks of members that have the same graph, as large as `solid` allows.
    fn add_grouped(&mut self, members: Vec<(Member, Graph)>, solid: Solid, reason: &str) {
        let mut groups: Vec<(Graph, Vec<Member>)> = Vec::new();
        for (member, graph) in members {
            // Where each file is a block anyway, nothing is gained by moving it to its like.
            let candidates = if solid.most_files == Some(1) { groups.len().saturating_sub(1) } else { 0 };
            match groups[candidates..].iter_mut().find(|group| group.0 == graph) {
                Some(group) => group.1.push(member),
                None => groups.push((graph, vec![member])),
            }
        }
        for (graph, members) in groups {
            for members in self.cut(members, solid) {
                self.add(members, Making::Encode { graph: graph.clone() }, reason.into());
            }
        }
    }

    fn cut(&self, mut members: Vec<Member>, solid: Solid) -> Vec<Vec<Member>> {
        let group = |member: &Member| solid.by_extension.then(|| extension(&self.item(*member).path));
        members.sort_by_cached_key(group);
        let (mut blocks, mut bytes): (Vec<Vec<Member>>, u64) = (Vec::new(), 0);
        for member in members {
            let size = self.item(member).size;
            bytes = bytes.saturating_add(size);
            match blocks.last_mut().filter(|block| {
                solid.allows(block.len() as u64 + 1, bytes) && group(&block[0]) == group(&member)
            }) {
                Some(block) => block.push(member),
                None => {
                    blocks.push(vec![member]);
                    bytes = size;
                }
            }
        }
        blocks
    }
}

impl Plan for SevenZPlan<'_> {
    fn steps(&self) -> Vec<Step> {
        let streams = &self.archive.blocks.streams;
        let step = |block: &NewBlock| {
            let (action, graph) = match &block.making {
                Making::Copy { block } => {
                    return Step::copy(
                        1,
                        streams.packs_of(&streams.folders[*block]).iter().map(|pack| pack.len()).sum(),
                    );
                }
                Making::Splice { graph, .. } => (Action::Splice, graph),
                Making::Encode { graph } => (Action::Encode, graph),
            };
            let method = format!("{graph}{}", if block.encrypt { " 7zAES" } else { "" });
            Step {
                action,
                method,
                reason: block.reason.clone(),
                blocks: 1,
                bytes: self.size_of(&block.members),
            }
        };
        self.blocks.iter().map(step).collect()
    }

    fn write(&self, output: &mut Output<'_>) -> Result<()> {
        self.write_archive(output)
    }
}
