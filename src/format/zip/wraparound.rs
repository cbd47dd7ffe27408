//! Restores the sizes and offsets that a writer with no Zip64 stored modulo 4 GiB.
//!
//! An offset is right if the member's local header is there, and a compressed size if it fills the room
//! up to the next member. Nothing but decoding tells the size of deflated data, and any member that takes
//! 4 MiB could hold 4 GiB. So a member is decoded only if its sizes or a sample suggest that. One that is
//! missed fails its checksum when it is read, and is copied by a save as it is.

use std::io::{self, Read};
use std::ops::Range;

use super::central_directory::CentralDirectory;
use super::header::{CentralDirectoryHeader, IN_ZIP64, LocalFileHeader, MAX_DESCRIPTOR_LEN};
use super::members::MemberTable;
use crate::base::error::{Cause, Result};
use crate::base::progress::Progress;
use crate::codec::Input;
use crate::source::Source;

/// What a 32-bit field loses each time that it wraps around.
pub const WRAP: u64 = 1 << 32;

/// Deflate's best ratio: a match of 258 bytes in two bits.
const MAX_RATIO: u64 = 1032;
/// Writers that give this version of the specification or a later one use Zip64 when they need it.
const MIN_VERSION_WITH_ZIP64: u8 = 30;

/// How many members of one archive are sampled, and how many packed bytes of each.
const MAX_SAMPLED: usize = 32;
const SAMPLE_SIZE: u64 = 128 << 10;
/// How many places of a member are probed for the repetitive bytes to which a long run deflates.
const PROBES: u64 = 16;
const PROBE_SIZE: u64 = 256;
/// A probe with no more different byte values than this is taken for part of a run.
const MAX_DISTINCT_IN_RUN: usize = 4;

/// The position of `header`'s member, which is `stated` modulo 4 GiB and lies before `limit`.
///
/// Members mostly come in order, so the search starts behind the `previous` one.
pub fn position(
    source: &Source,
    header: &CentralDirectoryHeader,
    stated: u64,
    previous: u64,
    limit: u64,
) -> Result<u64> {
    let candidates = (stated % WRAP..limit).step_by(WRAP as usize);
    let later = candidates.clone().filter(|position| *position >= previous);
    for position in later.chain(candidates.filter(|position| *position < previous)) {
        let local = LocalFileHeader::read_if_there(source, position)?;
        if local.is_some_and(|LocalFileHeader(local)| local.name == header.common.name) {
            return Ok(position);
        }
    }
    Ok(stated)
}

/// Restores the packed sizes, and the sizes of stored members. Returns whether any had wrapped.
pub fn restore_packed_sizes(members: &mut MemberTable) -> Result<bool> {
    let (mut sizes, mut has_wrapped) = (Vec::new(), false);
    for index in 0..members.list.len() {
        let member = &members.list[index];
        if member.span.end - member.span.start < WRAP {
            continue;
        }
        let Some(local) = LocalFileHeader::read_if_there(&members.source, member.span.start)? else {
            continue;
        };
        let room = member.span.end - member.span.start - local.len();
        let spare = room.saturating_sub(member.compressed_size);
        if spare >= WRAP && spare % WRAP <= MAX_DESCRIPTOR_LEN {
            members.list[index].compressed_size = room - spare % WRAP;
            has_wrapped = true;
        }
        let member = &members.list[index];
        let size = member.compressed_size.saturating_sub(member.coding.overhead());
        // A size that wrapped to 0 may have been given a byte.
        if member.coding.is_stored() && size >= WRAP && members.size(index).max(1) == (size % WRAP).max(1) {
            sizes.push((index, size));
            has_wrapped = true;
        }
    }
    members.resize(sizes)?;
    Ok(has_wrapped)
}

/// Restores the sizes of deflated members. Returns whether any had wrapped.
pub fn restore_sizes(
    members: &mut MemberTable,
    central_directory: &mut CentralDirectory<'_>,
    progress: &Progress,
) -> Result<bool> {
    // Suspects are inflated whole. Doubtful members are sampled first, and may become suspects.
    let (mut suspects, mut doubtful, mut sizes) = (Vec::new(), Vec::new(), Vec::new());
    for (index, member) in members.list.iter().enumerate() {
        let (size, compressed_size) = (members.size(index), member.compressed_size);
        if !member.coding.is_deflated()
            || size >= WRAP
            || compressed_size.saturating_mul(MAX_RATIO) < size + WRAP
        {
            continue;
        }
        let header = central_directory.header_at(member.header_offset.into())?;
        let stated = header.sizes_and_offset().uncompressed_size;
        let closest =
            stated + (compressed_size.saturating_sub(stated).saturating_add(WRAP / 2) & !(WRAP - 1));
        if closest.abs_diff(compressed_size) <= compressed_size / 64 {
            // Data that does not shrink, of which a size tells more than a sample could.
            if closest > stated {
                sizes.push((index, closest));
            }
        } else if stated < compressed_size - compressed_size / 4 || stated == u64::from(IN_ZIP64) {
            suspects.push((index, stated));
        } else if header.version_made_by < MIN_VERSION_WITH_ZIP64 {
            doubtful.push((index, stated));
        }
    }
    doubtful.sort_by_key(|&(index, stated)| std::cmp::Reverse(stated / members.list[index].compressed_size));
    for (index, stated) in doubtful.into_iter().take(MAX_SAMPLED) {
        if unless_damaged(estimate(members, index))?.is_some_and(|size| size > stated + WRAP / 2) {
            suspects.push((index, stated));
        }
    }
    if !suspects.is_empty() {
        progress.begin("scanning", suspects.iter().map(|(index, _)| room(members, *index)).sum());
    }
    for (index, stated) in suspects {
        if let Some(size) = unless_damaged(measure(members, index, progress))?
            && size > stated
            && (size % WRAP == stated || stated == u64::from(IN_ZIP64))
        {
            sizes.push((index, size));
        }
    }
    let has_wrapped = !sizes.is_empty();
    members.resize(sizes)?;
    Ok(has_wrapped)
}

/// The length of a member's span.
fn room(members: &MemberTable, index: usize) -> u64 {
    let Range { start, end } = members.list[index].span;
    end - start
}

/// Turns any error but one of I/O into `None`. A member that cannot be decoded keeps its size, and fails
/// when it is read.
fn unless_damaged(size: Result<u64>) -> Result<Option<u64>> {
    match size {
        Err(error) if matches!(error.cause, Cause::Os(_)) => Err(error),
        size => Ok(size.ok()),
    }
}

/// Inflates up to `limit` packed bytes of a member, whatever its size is said to be.
fn inflater(members: &MemberTable, index: usize, limit: u64) -> Result<Input> {
    let (block, decoding) = (members.block_with_head(index, None)?, &members.decoding);
    let packed: Input = if block.graph.is_encrypted() {
        block.decoder_of(1, decoding)?
    } else {
        Box::new(members.source.stream(block.packed[0].clone()))
    };
    let packed: Input = Box::new(packed.take(limit));
    block.graph.coders()[0].decoder(vec![packed], u64::MAX, &decoding.keys, decoding.memory_limit)
}

/// Finds a member's uncompressed size by inflating all of it.
fn measure(members: &MemberTable, index: usize, progress: &Progress) -> Result<u64> {
    let size = io::copy(&mut inflater(members, index, u64::MAX)?, &mut io::sink())?;
    progress.advance(room(members, index));
    Ok(size)
}

/// Estimates a member's uncompressed size from how well its start shrinks and how much of the rest is
/// long runs.
fn estimate(members: &MemberTable, index: usize) -> Result<u64> {
    let (mut sample, mut decoded) = (inflater(members, index, SAMPLE_SIZE)?, 0);
    let mut buffer = vec![0; 64 << 10];
    // The sample ends in the middle of the stream, which is an error.
    while let Ok(count @ 1..) = sample.read(&mut buffer) {
        decoded += count as u64;
    }
    let (data, mut runs) = (members.local_header(index)?.1, 0);
    let step = (data.end - data.start) / PROBES;
    for probe in 0..PROBES {
        let mut bytes = members.source.bytes_up_to(data.start + probe * step + step / 2, PROBE_SIZE)?;
        bytes.sort_unstable();
        bytes.dedup();
        runs += u64::from(bytes.len() <= MAX_DISTINCT_IN_RUN);
    }
    let others = ((PROBES - runs) * step).saturating_mul(decoded) / SAMPLE_SIZE;
    Ok((runs * step).saturating_mul(MAX_RATIO).saturating_add(others))
}
