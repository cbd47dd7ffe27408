//! Gives each member its own span of the file, and tells a wrong size in a header from a zip bomb.
//!
//! No decoder ever reads past its member's span, so a small archive cannot pass for a huge one by sharing
//! its bytes. Where the central directory says that members overlap, it is merely wrong if each member is
//! whole within its own span, and a bomb if one needs the bytes of another.

use std::collections::HashMap;

use super::central_directory::CentralDirectory;
use super::header::LocalFileHeader;
use super::members::{MemberTable, ZipMember};
use crate::base::error::{Error, Result};
use crate::base::memory;

/// How many members are decoded to see if they are whole. A bomb gives itself away with the first.
const MAX_DECODED: usize = 8;

/// Ends each span where the next one starts, and drops repeated records.
///
/// Until then every span ends at the central directory. Returns what is wrong, if that rules out a save.
pub fn assign_spans(
    members: &mut MemberTable,
    central_directory: &mut CentralDirectory<'_>,
) -> Result<Option<&'static str>> {
    let mut order = file_order(&members.list)?;
    if drop_repeats(members, &order, central_directory)? {
        order = file_order(&members.list)?;
    }
    let list = &members.list;
    let has_overlaps = order.iter().any(|index| overruns(&list[*index as usize]))
        || order.windows(2).any(|pair| min_end(&list[pair[0] as usize]) > list[pair[1] as usize].span.start);
    if has_overlaps {
        order = keep_header_owners(members, &order, central_directory)?;
    }
    let last_end = members.list.first().map_or(0, |member| member.span.end);
    for pair in order.windows(2) {
        members.list[pair[0] as usize].span.end = members.list[pair[1] as usize].span.start;
    }
    if has_overlaps {
        check_overlaps(members, &order, last_end)?;
    }
    Ok(if order.len() < members.list.len() {
        Some("its central directory lists members that are not there")
    } else {
        has_overlaps.then_some("its central directory gives some members a wrong size")
    })
}

/// Where a member would end if its local header had no name.
fn min_end(member: &ZipMember) -> u64 {
    (member.span.start + LocalFileHeader::FIXED_LEN).saturating_add(member.compressed_size)
}

/// Whether a member's stated size takes it past the end of its span.
fn overruns(member: &ZipMember) -> bool {
    min_end(member) > member.span.end
}

/// The indexes of the members that start before the central directory, sorted by position.
fn file_order(list: &[ZipMember]) -> Result<Vec<u32>> {
    let mut order = Vec::new();
    memory::try_reserve("the central directory", &mut order, list.len())?;
    order.extend((0..list.len() as u32).filter(|index| !list[*index as usize].span.is_empty()));
    order.sort_unstable_by_key(|index| (list[*index as usize].span.start, *index));
    Ok(order)
}

/// Keeps the first of the records that give the same data the same name. Returns whether any went.
fn drop_repeats(
    members: &mut MemberTable,
    order: &[u32],
    central_directory: &mut CentralDirectory<'_>,
) -> Result<bool> {
    let member = |index: &u32| &members.list[*index as usize];
    let mut repeats = Vec::new();
    for sharers in order.chunk_by(|a, b| member(a).span.start == member(b).span.start) {
        if sharers.len() == 1 {
            continue;
        }
        let mut name_of_data = HashMap::new();
        for index in sharers {
            let name = central_directory.header_at(member(index).header_offset.into())?.common.name;
            let size = members.size(*index as usize);
            // Empty members share nothing, so any number of names may have the same offset.
            let key = (member(index).crc, size, if size == 0 { name.clone() } else { Vec::new() });
            match name_of_data.insert(key, name.clone()) {
                Some(other) if other == name => repeats.push(*index as usize),
                Some(_) => return Err(bomb()),
                None => {}
            }
        }
    }
    repeats.sort_unstable();
    members.remove(&repeats)?;
    Ok(!repeats.is_empty())
}

/// Returns the members of `order` that have a local header of their own, and empties the others' spans.
fn keep_header_owners(
    members: &mut MemberTable,
    order: &[u32],
    central_directory: &mut CentralDirectory<'_>,
) -> Result<Vec<u32>> {
    let (list, mut owners) = (&members.list, Vec::new());
    for sharers in order.chunk_by(|a, b| list[*a as usize].span.start == list[*b as usize].span.start) {
        let start = list[sharers[0] as usize].span.start;
        let Some(LocalFileHeader(local)) = LocalFileHeader::read_if_there(&members.source, start)? else {
            continue;
        };
        for &index in sharers {
            let record = list[index as usize].header_offset.into();
            if sharers.len() == 1 || central_directory.header_at(record)?.common.name == local.name {
                owners.push(index);
                break;
            }
        }
    }
    let mut is_owner = vec![false; list.len()];
    for &index in &owners {
        is_owner[index as usize] = true;
    }
    for (member, is_owner) in members.list.iter_mut().zip(is_owner) {
        if !is_owner {
            member.span.start = member.span.end;
        }
    }
    Ok(owners)
}

/// Refuses the archive if a member needs the bytes of the next, and corrects sizes from the local
/// headers. `last_end` is where the central directory starts.
fn check_overlaps(members: &mut MemberTable, order: &[u32], last_end: u64) -> Result<()> {
    let (mut sizes, mut decoded) = (Vec::new(), 0);
    for index in order.iter().map(|index| *index as usize) {
        let member = &members.list[index];
        if !overruns(member) {
            continue;
        }
        let local = LocalFileHeader::read(&members.source, member.span.start)?;
        let room = (member.span.end - member.span.start).saturating_sub(local.len());
        let is_whole = if local.0.crc == member.crc && (1..=room).contains(&local.compressed_size()) {
            sizes.push((index, local.uncompressed_size()));
            true
        } else if member.coding.is_stored() {
            members.size(index).saturating_add(member.coding.overhead()) <= room
        } else if member.coding.cipher.is_none() && members.size(index) > 0 && decoded < MAX_DECODED {
            decoded += 1;
            members.decodes(index, &members.decoding, u64::MAX)?
        } else {
            true
        };
        // One that runs into the central directory is damaged, and says nothing of the others.
        if !is_whole && min_end(member) <= last_end {
            return Err(bomb());
        }
    }
    members.resize(sizes)
}

fn bomb() -> Error {
    Error::damaged("members overlap, as they do in a zip bomb")
}
