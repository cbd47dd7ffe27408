//! A compressed archive that was compressed again, as web servers do it.
//!
//! Decoders need their packed bytes at any offset, so the outer layers are decoded into a nameless
//! temporary file, which is then opened as the archive. Such a mount is read-only.

use std::io::{Read, Write};

use super::InnerFormat;
use crate::base::bytes::fill;
use crate::base::error::{About, Error, Result};
use crate::base::text::{rounded_size, shown};
use crate::cache::CHUNK_SIZE;
use crate::codec::Input;
use crate::format::OpenOptions;
use crate::format::descriptor::Format;
use crate::format::stream::Compressor;
use crate::source::Source;

/// The most layers of compression around one archive. A stream can be made to decode to itself.
const MAX_LAYERS: usize = 4;

/// The compressors around an archive, the outermost first.
pub struct CompressionLayers {
    compressors: Vec<&'static Compressor>,
    /// The format of the archive within.
    pub format: &'static Format,
}

impl CompressionLayers {
    /// Finds the layers by decoding only the start of each. `None` unless there is an archive within
    /// [`MAX_LAYERS`].
    pub fn find(source: &Source, outermost: &'static Compressor, open_options: &OpenOptions) -> Option<Self> {
        let mut compressors = vec![outermost];
        while compressors.len() <= MAX_LAYERS {
            let mut head = [0; 1024];
            let len = fill(&mut decoder(source, &compressors, open_options).ok()?, &mut head).ok()?;
            if let InnerFormat::Archive(format) = InnerFormat::probe(&head[..len]) {
                return Some(Self { compressors, format });
            }
            compressors.push(Compressor::probe(&head[..len])?);
        }
        None
    }

    pub fn count(&self) -> usize {
        self.compressors.len()
    }

    /// Decodes all layers but the innermost into a temporary file, and returns that with its compressor.
    ///
    /// It fails rather than take over half of the temporary directory's free space.
    pub fn decode_outer(
        &self,
        source: &Source,
        open_options: &OpenOptions,
    ) -> Result<(Source, &'static Compressor)> {
        let (innermost, outer) = self.compressors.split_last().ok_or_else(|| Error::os(libc::EINVAL))?;
        let Some(directory) = &open_options.temporary else {
            return Err(Error::unsupported("there is no folder for its temporary file"));
        };
        let path = directory.path();
        let mut file = directory.create_unnamed().about(shown(path))?;
        let room = directory.available_space()? / 2;
        let (mut input, mut buffer, mut size) =
            (decoder(source, outer, open_options)?, vec![0; CHUNK_SIZE as usize], 0);
        open_options.progress.begin("unpacking", source.len());
        while let count @ 1.. = input.read(&mut buffer)? {
            size += count as u64;
            if size > room {
                let (room, path) = (rounded_size(room), shown(path));
                return Err(Error::unsupported(format!(
                    "it needs over {room}, half of the free space in {path}"
                )));
            }
            file.write_all(&buffer[..count]).about(shown(path))?;
            open_options.progress.reach(source.furthest_streamed());
        }
        Ok((Source::of_file(file)?, *innermost))
    }
}

/// Reads `source` through `layers`, whose decoders share the memory limit.
fn decoder(source: &Source, layers: &[&Compressor], open_options: &OpenOptions) -> Result<Input> {
    let decoding = open_options.cache.decoding();
    let memory_limit = decoding.memory_limit / layers.len() as u64;
    let mut input: Input = Box::new(source.stream(0..source.len()));
    for layer in layers {
        input = (layer.coder)().decoder(vec![input], u64::MAX, &decoding.keys, memory_limit)?;
    }
    Ok(input)
}
