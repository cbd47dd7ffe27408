//! Tells what a compressed stream holds, from its first decoded bytes.

use super::container_of;
use crate::base::error::Result;
use crate::cache::Decoded;
use crate::format::{Opening, Type, tar};
use crate::method::Container;

/// One byte more than the longest empty tar.
const HEAD_SIZE: usize = tar::RECORD as usize + 1;
const TAR_BLOCK: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Tar,
    /// Another compressed stream.
    Compressed,
    Other,
}

impl Content {
    /// Damage counts as the end of the stream here, and shows again when the data is read.
    pub fn of(decoded: &Decoded, opening: &Opening) -> Result<Self> {
        let mut head = Vec::new();
        // The first blocks of an xz may be tiny.
        while head.len() < HEAD_SIZE {
            match decoded.unverified_chunk(head.len() as u64) {
                Ok((start, chunk)) if start == head.len() as u64 && !chunk.is_empty() => head.extend(&*chunk),
                Err(error) if !error.is_damage() => return Err(error),
                _ => break,
            }
        }
        let Some(first) = head.iter().position(|byte| *byte != 0) else {
            return Ok(if is_empty_tar(head.len() as u64, opening) { Self::Tar } else { Self::Other });
        };
        // The first of several joined tars may be an empty one.
        let start = if opening.ignore_zeros { first / TAR_BLOCK * TAR_BLOCK } else { 0 };
        Ok(match container_of(&head) {
            _ if tar::starts_with_header(&head[start..]) => Self::Tar,
            Some(Container::Tar) | None => Self::Other,
            Some(_) => Self::Compressed,
        })
    }
}

/// Whether a stream of nothing but `len` zeros is a tar, which only its name or the user can tell.
fn is_empty_tar(len: u64, opening: &Opening) -> bool {
    match Type::of_file_name(&opening.file_name) {
        _ if len > tar::RECORD => false,
        _ if opening.expects_tar => true,
        Some(kind) => kind.tar,
        // This is what a save leaves of a tar whose files are all removed.
        None => len == tar::RECORD,
    }
}
