//! Which method an archive uses, for new members to follow.

use std::collections::BTreeMap;
use std::io::{self, Read};

use super::members::MemberTable;
use crate::base::error::Result;
use crate::base::parallel::Cores;
use crate::cache::Blocks;
use crate::codec::deflate::Deflate;
use crate::codec::{Coder, EncodeContext};
use crate::graph::Graph;
use crate::method::InheritedMethod;

/// How many stored members are test-compressed, and how many bytes of each.
const SAMPLES: usize = 8;
const SAMPLE_SIZE: u64 = 32 << 10;
/// The size from which a stored member is evidence of a choice. Writers store what is smaller whether or
/// not they were told to compress.
const MIN_SIGNIFICANT_SIZE: u64 = 128;

/// The method of one member. `None` if it is empty or damaged, and so no example of anything.
pub fn of_member(members: &MemberTable, index: usize) -> Option<InheritedMethod> {
    let size = members.size(index);
    if size == 0 {
        return None;
    }
    Some(InheritedMethod { graph: members.block(index).ok()?.graph, size })
}

/// The method for new members: that of the largest member with the most common method that compresses. If
/// none is compressed, it is that of a stored member which could have been.
pub fn dominant_method(members: &MemberTable) -> Option<InheritedMethod> {
    // For each method: how many members have it, and the size and index of the largest.
    let mut methods = BTreeMap::<u16, (usize, (u64, usize))>::new();
    let mut stored = Vec::new();
    for (index, member) in members.list.iter().enumerate() {
        match members.size(index) {
            MIN_SIGNIFICANT_SIZE.. if member.coding.is_stored() => stored.push(index),
            size @ 1.. if !member.coding.is_stored() => {
                let (count, largest) = methods.entry(member.coding.current_method()).or_default();
                *count += 1;
                *largest = (size, index).max(*largest);
            }
            _ => {}
        }
    }
    let index = methods.into_values().max().map(|(_, (_, index))| index).or_else(|| {
        let mut samples = stored.iter().copied().step_by(stored.len().div_ceil(SAMPLES).max(1));
        samples.find(|index| would_shrink(members, *index).unwrap_or(false))
    });
    of_member(members, index?)
}

/// Whether Deflate saves a quarter of the start of a stored member. An archive of photos stores them all,
/// and that says nothing of what its maker wanted.
fn would_shrink(members: &MemberTable, index: usize) -> Result<bool> {
    let mut sample = Vec::new();
    members.block(index)?.decoder(&members.decoding)?.take(SAMPLE_SIZE).read_to_end(&mut sample)?;
    let mut packed = [Vec::new()];
    let encoding = EncodeContext { size: SAMPLE_SIZE, cores: &Cores::new(1), keys: &members.decoding.keys };
    let quick = Graph::single(Coder::Deflate(Deflate { optimal: false, ..Deflate::default() }));
    quick.encode(&mut io::Cursor::new(&sample), &mut packed, encoding)?;
    Ok(packed[0].len() < sample.len() * 3 / 4)
}
