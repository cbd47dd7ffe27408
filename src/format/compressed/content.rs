//! Tells what a compressed stream holds, from its first decoded bytes.

use crate::base::error::Result;
use crate::cache::Decoded;
use crate::format::Opening;
use crate::format::descriptor::Format;
use crate::format::stream::Compressor;
use crate::format::table::{self, FORMATS};

/// How much the probes are given, at the least. It is more than the longest empty archive.
const HEAD_SIZE: usize = 10_241;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content {
    Archive(&'static Format),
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
        let claims = |format: &&Format| format.lister().is_some_and(|lister| lister.claims(&head, opening));
        Ok(match Self::probe(&head) {
            Self::Other => FORMATS.iter().copied().find(claims).map_or(Self::Other, Self::Archive),
            content => content,
        })
    }

    /// Goes by signatures alone.
    pub fn probe(head: &[u8]) -> Self {
        match table::probe(head).filter(|format| format.capabilities.compressible) {
            Some(format) => Self::Archive(format),
            None if Compressor::probe(head).is_some() => Self::Compressed,
            None => Self::Other,
        }
    }
}
