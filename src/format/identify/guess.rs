//! Tells the files of compressors that have no magic: Brotli, and `.lzma` with unusual properties.
//!
//! Such a file may start with any bytes, another format's magic too, and a Brotli file may hold a zip as it
//! is. So its name is asked before any signature. With no name to go by, only a trial is evidence enough.

use std::io::Read;

use super::magic::FileEnds;
use super::{LeadingSignature, is_zeros};
use crate::base::error::Result;
use crate::codec::Restarts;
use crate::format::stream::{COMPRESSORS, Compressor};
use crate::format::{ArchiveType, OpenOptions, tar};
use crate::source::Source;

/// How much a trial decodes. It takes in several of Brotli's largest meta-blocks, as any bytes can pass
/// for the content of a stored one.
const TRIAL_SIZE: usize = 64 << 20;

/// The compressor that the file's name tells, unless its bytes speak for something else.
pub fn by_name(source: &Source, ends: &FileEnds, open_options: &OpenOptions) -> Option<&'static Compressor> {
    let named = ArchiveType::of_file_name(&open_options.file_name)?.compressor?;
    let is_contested = match LeadingSignature::of(ends.head()) {
        Some(signature) => signature != LeadingSignature::Compressed(named),
        None => ends.foreign_format_outside(&(0..0)).is_some() || tar::starts_with_end_marker(ends.head()),
    };
    (!named.has_magic() && (!is_contested || passes_trial(source, named, open_options))).then_some(named)
}

/// The compressor without a magic that decodes a file which has not opened as anything else.
pub fn by_trial(source: &Source, ends: &FileEnds, open_options: &OpenOptions) -> Option<&'static Compressor> {
    let has_failed =
        |compressor| LeadingSignature::of(ends.head()) == Some(LeadingSignature::Compressed(compressor));
    let mut untried =
        COMPRESSORS.iter().filter(|compressor| !compressor.has_magic() && !has_failed(compressor));
    untried.find(|compressor| passes_trial(source, compressor, open_options))
}

/// Whether `source` decodes up to its very end, or for [`TRIAL_SIZE`] bytes, and to more than zeros.
///
/// LZMA makes zeros of zeros for ever, so those prove nothing.
fn passes_trial(source: &Source, compressor: &Compressor, open_options: &OpenOptions) -> bool {
    let trial = || -> Result<bool> {
        let restarts = Restarts::default();
        let mut decoder = compressor.decoder(source, &restarts, open_options)?;
        let (mut buffer, mut size, mut has_data) = (vec![0; 64 << 10], 0, false);
        while size < TRIAL_SIZE
            && let count @ 1.. = decoder.read(&mut buffer)?
        {
            size += count;
            has_data = has_data || !is_zeros(&buffer[..count]);
        }
        Ok(has_data && restarts.trailer().is_none())
    };
    trial().unwrap_or(false)
}
