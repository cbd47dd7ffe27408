//! Searches a file for the signature that starts an archive, as behind a self-extractor's program.

use crate::base::error::Result;
use crate::source::Source;

/// How far the search goes.
const MAX_STUB_SIZE: u64 = 8 << 20;
/// How much is read at a time.
const STEP_SIZE: u64 = 64 << 10;
/// How many false signatures are passed over. A self-extractor's code holds a few.
const MAX_FALSE_SIGNATURES: usize = 100;

/// Returns the first archive from `start` on that has `magic`, and that `read` finds no damage in.
pub fn search<T>(
    source: &Source,
    start: u64,
    magic: &[u8],
    mut read: impl FnMut(u64) -> Result<T>,
) -> Result<Option<T>> {
    let mut false_signatures = 0;
    for offset in (start..source.len().min(start.saturating_add(MAX_STUB_SIZE))).step_by(STEP_SIZE as usize) {
        let bytes = source.bytes_up_to(offset, STEP_SIZE + magic.len() as u64 - 1)?;
        for (at, window) in bytes.windows(magic.len()).enumerate() {
            if window[0] != magic[0] || window != magic {
                continue;
            }
            match read(offset + at as u64) {
                Err(error) if error.is_damage() => false_signatures += 1,
                found => return found.map(Some),
            }
            if false_signatures == MAX_FALSE_SIGNATURES {
                return Ok(None);
            }
        }
    }
    Ok(None)
}
