//! Ends a new tar. What the old one had behind its end marker stays, unless it describes the old bytes.

use std::ops::Range;

use super::header::{self, BLOCK_SIZE, Header, Magic};
use super::member::{CachedInput, TarInput};
use super::scan::MAX_TRAILING_ZEROS;
use super::typeflag::DIRTYPE;
use super::{RECORD_SIZE, Tar};
use crate::base::bytes::Bytes;
use crate::base::error::Result;
use crate::base::time::Timestamp;
use crate::cache::Decoded;
use crate::format::Job;
use crate::format::stream::{Layout, Part};

/// The most zeros that count as padding. More are room that somebody wanted, and stay.
const MAX_PADDING: u64 = 1 << 20;
/// What starts pixz's list of the members' names and offsets.
const PIXZ_MAGIC: [u8; 8] = 0xdbae_14d6_2e32_4ca6_u64.to_le_bytes();

/// Adds the end marker, and the trailing data that is still true. An export gets none of that.
pub fn finish(tar: &Tar, job: &Job<'_>, layout: &mut Layout) -> Result<()> {
    let tail = tar.catalog.end..tar.stream.size.max(tar.catalog.end);
    let stale = tar.catalog.trailer.map(|trailer| stale_range(&tar.stream.decoded, trailer, &tail));
    let stale = stale.transpose()?.flatten().unwrap_or(tail.end..tail.end);
    let (before, behind) = (tail.start..stale.start, job.kept(stale.end..tail.end));

    let (len, mut bytes) = (before.end - before.start, Vec::new());
    let is_empty = layout.len == 0;
    let is_padding = behind.is_empty()
        && len <= if is_empty { MAX_TRAILING_ZEROS } else { MAX_PADDING }
        && tar.stream.decoded.read(before.clone(), &mut bytes).is_ok()
        && bytes.iter().all(|byte| *byte == 0);
    if is_empty && (!is_padding || tar.needs_member) {
        layout.push(Part::Bytes(root_member(tar.catalog.dialect.magic())));
    }
    // The end marker, and the padding up to a whole record.
    let zeros = 2 * BLOCK_SIZE
        + (RECORD_SIZE - (layout.len % RECORD_SIZE + 2 * BLOCK_SIZE) % RECORD_SIZE) % RECORD_SIZE;
    // With the old padding, whatever its length, an untouched stream can be copied whole.
    let stays_whole = job.is_export && len >= 2 * BLOCK_SIZE && layout.is_just(0..tail.start);
    let keeps_old = if is_padding { zeros == len || stays_whole } else { !job.is_export };
    layout.push(if keeps_old { Part::Old(before) } else { Part::Zeros(zeros) });
    layout.push(Part::Old(behind));
    Ok(())
}

/// Makes a member for `./`, to keep an emptied tar recognisable. With no header at all, a tar is known
/// only by its name, and only if nothing follows.
fn root_member(magic: Magic) -> Vec<u8> {
    let mut header = Header::new(DIRTYPE, magic);
    header.set_path(b"./");
    header.set_number(header::MODE, 0o755);
    header.set_wide_number(header::UID, nix::unistd::geteuid().as_raw().into());
    header.set_wide_number(header::GID, nix::unistd::getegid().as_raw().into());
    header.set_number(header::MTIME, Timestamp::now().seconds());
    header.into_bytes()
}

/// Finds pixz's index or an MD5 line within `tail`, whose data starts at `trailer`. Both describe the old bytes.
pub fn stale_range(decoded: &Decoded, trailer: u64, tail: &Range<u64>) -> Result<Option<Range<u64>>> {
    // pixz gives its index the last block, also if the tar had trailing data of its own.
    let last_block = decoded.blocks().count().checked_sub(1).map(|last| decoded.blocks().range(last).start);
    for start in [Some(trailer), last_block].into_iter().flatten().filter(|start| tail.contains(start)) {
        let head = CachedInput { decoded, position: start }.read(BLOCK_SIZE.min(tail.end - start))?;
        if head.starts_with(&PIXZ_MAGIC) {
            let input = CachedInput { decoded, position: start + PIXZ_MAGIC.len() as u64 };
            if let Some(end) = end_of_pixz_index(input, tail.end)? {
                return Ok(Some(start..end));
            }
        } else if head.len() as u64 == tail.end - start && is_md5_line(&head) {
            return Ok(Some(start..tail.end));
        }
    }
    Ok(None)
}

/// Finds the end of pixz's index, if that comes before `limit`. The index has a name, a NUL and an offset
/// of eight bytes for each member, and ends with an empty name.
fn end_of_pixz_index(mut input: CachedInput<'_>, limit: u64) -> Result<Option<u64>> {
    let mut unread = Vec::new();
    while input.position < limit {
        let more = input.read((limit - input.position).min(1 << 20))?;
        // No name is that long.
        if more.is_empty() || unread.len() > 1 << 20 {
            break;
        }
        unread.extend(more);
        let mut rest = Bytes(&unread);
        while let Some(len) = rest.0.iter().position(|byte| *byte == 0) {
            if rest.take(len + 9).is_err() {
                break;
            } else if len == 0 {
                return Ok(Some(input.position - rest.len() as u64));
            }
        }
        unread.drain(..unread.len() - rest.len());
    }
    Ok(None)
}

/// Whether `text` is what `md5sum a.tar >> a.tar` adds, as in the `.tar.md5` files of phone firmware.
fn is_md5_line(text: &[u8]) -> bool {
    text.split_at_checked(32).is_some_and(|(digest, name)| {
        let is_one_line = !name.trim_ascii_end().contains(&b'\n');
        digest.iter().all(u8::is_ascii_hexdigit)
            && name.starts_with(b" ")
            && name.ends_with(b".tar\n")
            && is_one_line
    })
}
