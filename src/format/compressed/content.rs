//! Tells what a compressed stream holds, from its first decoded bytes.

use crate::base::error::Result;
use crate::cache::Decoded;
use crate::format::descriptor::Format;
use crate::format::stream::Compressor;
use crate::format::table::{self, FORMATS};
use crate::format::{LeadingZeros, OpenOptions};

/// How many bytes the probes are given, at the least. Leading zeros do not count, as far as they may be
/// an empty tar.
const HEAD_SIZE: usize = 1024;

/// What a compressed stream decodes to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum InnerFormat {
    Archive(&'static Format),
    /// Another compressed stream.
    Compressed,
    /// Anything else, which shows as a single file.
    Other,
}

impl InnerFormat {
    /// Decodes the start of the stream, and tells what it is. Damage counts as the end of the stream
    /// here, and shows again when the data is read.
    pub fn of(decoded: &Decoded, open_options: &OpenOptions) -> Result<Self> {
        let (mut head, mut zeros) = (Vec::<u8>::new(), 0);
        // The first blocks of an xz may be tiny.
        while head.len() < zeros.min(LeadingZeros::HEAD_SIZE as usize) + HEAD_SIZE {
            match decoded.unverified_chunk(head.len() as u64) {
                Ok((start, chunk)) if start == head.len() as u64 && !chunk.is_empty() => head.extend(&*chunk),
                Err(error) if !error.is_damage() => return Err(error),
                _ => break,
            }
            zeros += head[zeros..].iter().take_while(|byte| **byte == 0).count();
        }
        let claims =
            |format: &&Format| format.lister().is_some_and(|lister| lister.claims(&head, open_options));
        Ok(match Self::probe(&head) {
            Self::Other => FORMATS.iter().copied().find(claims).map_or(Self::Other, Self::Archive),
            content => content,
        })
    }

    /// Whether another mount's options could make something else of the stream.
    pub fn depends_on_options(decoded: &Decoded, open_options: &OpenOptions) -> Result<bool> {
        let with = |ignore_zeros| {
            let open_options = OpenOptions {
                ignore_zeros,
                expects_tar: false,
                has_waiting_edits: false,
                ..open_options.clone()
            };
            Self::of(decoded, &open_options)
        };
        let plain = with(false)?;
        Ok(plain != with(true)? || plain != Self::of(decoded, open_options)?)
    }

    /// Tells what `head` starts like, by signatures alone.
    pub fn probe(head: &[u8]) -> Self {
        match table::probe(head).filter(|format| format.capabilities.compressible) {
            Some(format) => Self::Archive(format),
            None if Compressor::probe(head).is_some() => Self::Compressed,
            None => Self::Other,
        }
    }
}
