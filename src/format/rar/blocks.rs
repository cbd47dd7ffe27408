//! A RAR's blocks: each stored member, each that is compressed alone, and each solid run.
//!
//! A stored member does not enter the window, so a solid run goes on around it. Addresses therefore follow
//! the order of the blocks, and not that of the headers.

use std::ops::Range;

use super::header::FileHeader;
use crate::base::bytes::checked_sum;
use crate::base::error::Result;
use crate::cache::{Blocks, Check};
use crate::codec::Coder;
use crate::codec::cipher::Keyring;
use crate::codec::rar::{self, Member, Method, Run};
use crate::graph::Block;
use crate::source::Source;

/// The members that have data, grouped into blocks.
pub struct MemberTable {
    source: Source,
    keys: Keyring,
    /// In the order of their addresses.
    members: Vec<PlacedMember>,
    /// The indices of each block's members. None is empty.
    blocks: Vec<Range<usize>>,
}

/// A member, with where its packed and its decoded bytes are.
pub struct PlacedMember {
    pub member: Member,
    pub addresses: Range<u64>,
    /// Whether none of its packed bytes are lost.
    pub is_whole: bool,
    parts: Vec<Range<u64>>,
}

impl MemberTable {
    /// Lays out the data of `files`. Also returns the addresses of each.
    pub fn new(source: &Source, files: &[FileHeader], keys: &Keyring) -> Result<(Self, Vec<Range<u64>>)> {
        let mut table =
            Self { source: source.clone(), keys: keys.clone(), members: Vec::new(), blocks: Vec::new() };
        let (mut ranges, mut address) = (vec![0..0; files.len()], 0);
        for group in group_into_blocks(files) {
            table.blocks.push(table.members.len()..table.members.len() + group.len());
            for index in group {
                let FileHeader { member, parts, is_whole, .. } = &files[index];
                let addresses = address..checked_sum(address, member.size)?;
                address = addresses.end;
                ranges[index] = addresses.clone();
                table.members.push(PlacedMember {
                    member: *member,
                    addresses,
                    is_whole: *is_whole,
                    parts: parts.clone(),
                });
            }
        }
        Ok((table, ranges))
    }

    pub fn is_encrypted(&self) -> bool {
        self.members.iter().any(|placed| placed.member.cipher.is_some())
    }

    pub fn members_of(&self, block: usize) -> &[PlacedMember] {
        &self.members[self.blocks[block].clone()]
    }

    /// The packed bytes of `members`, end to end.
    fn packed(&self, members: &[PlacedMember]) -> Source {
        let parts = members.iter().flat_map(|placed| &placed.parts);
        Source::of_parts(parts.map(|part| self.source.stream(part.clone())))
    }

    /// The block in the form that is decoded from its start, which a stored member has too.
    pub fn as_run(&self, block: usize) -> Block {
        let (members, addresses) = (self.members_of(block), self.range(block));
        let (run, source) =
            (Run::new(members.iter().map(|placed| placed.member), &self.keys), self.packed(members));
        Block::single(Coder::Rar(run), source.clone(), 0..source.len(), addresses.end - addresses.start)
    }

    /// The plain bytes of a stored member, padding included, if they can be read at any offset.
    pub fn in_place(&self, placed: &PlacedMember) -> Option<Source> {
        let packed = || self.packed(std::slice::from_ref(placed));
        match placed.member.cipher {
            _ if placed.member.method != Method::Store => None,
            None => Some(packed()),
            Some(cipher) => cipher.is_seekable().then(|| rar::decrypted(packed(), cipher, &self.keys)),
        }
    }
}

/// The indices of the files of each block.
fn group_into_blocks(files: &[FileHeader]) -> Vec<Vec<usize>> {
    let mut groups: Vec<Vec<usize>> = Vec::new();
    // The group of the last compressed member, and its method.
    let mut run: Option<(usize, Method)> = None;
    for (index, file) in files.iter().enumerate() {
        let method = file.member.method;
        if file.is_compressed() {
            match run {
                Some((group, earlier)) if file.is_solid && method.can_follow(earlier) => {
                    groups[group].push(index)
                }
                _ => {
                    run = Some((groups.len(), method));
                    groups.push(vec![index]);
                }
            }
        } else if file.member.size > 0 {
            groups.push(vec![index]);
        }
    }
    groups
}

impl Blocks for MemberTable {
    fn count(&self) -> usize {
        self.blocks.len()
    }

    fn range(&self, block: usize) -> Range<u64> {
        let members = &self.blocks[block];
        self.members[members.start].addresses.start..self.members[members.end - 1].addresses.end
    }

    fn block(&self, block: usize) -> Result<Block> {
        let first = &self.members_of(block)[0];
        let Some(plain) = self.in_place(first) else { return Ok(self.as_run(block)) };
        let source = rar::verified(plain, first.member.size, first.member.checksum, &self.keys);
        Ok(Block::single(Coder::Copy, source.clone(), 0..source.len(), first.member.size))
    }

    /// BLAKE2 and keyed CRCs are no checks of the cache's. The block's decoder or its source runs them.
    fn has_checksum(&self, block: usize) -> bool {
        let is_covered =
            |placed: &PlacedMember| placed.member.checksum.is_some() || placed.addresses.is_empty();
        self.members_of(block).iter().all(is_covered)
    }

    fn checks(&self, block: usize, range: Range<u64>) -> Vec<Check> {
        let members = self.members_of(block);
        let from_first = &members[members.partition_point(|placed| placed.addresses.end <= range.start)..];
        let overlapping = from_first.iter().take_while(|placed| placed.addresses.start < range.end);
        overlapping
            .filter(|placed| !placed.addresses.is_empty())
            .filter_map(|placed| {
                Some(Check { range: placed.addresses.clone(), crc: placed.member.checksum?.plain_crc()? })
            })
            .collect()
    }
}
