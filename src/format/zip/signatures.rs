//! Finds the signatures and checksums that cover a whole archive, which no save leaves true.

use std::ops::Range;

use crate::base::bytes::Bytes;
use crate::base::error::Result;
use crate::source::Source;

/// Ends an APK Signing Block, which is its size, its contents, its size again and this.
const APK_MAGIC: &[u8] = b"APK Sig Block 42";
const APK_FOOTER: u64 = 8 + APK_MAGIC.len() as u64;
/// The limit on the zeros that precede a signing block to make it start a page.
const MAX_APK_PADDING: u64 = 16 << 10;

/// TorrentZip's comment is this and the CRC of the central directory.
const TORRENTZIP: &[u8] = b"TORRENTZIPPED-";

/// `gap`, which ends at the central directory, without an APK Signing Block and its padding.
pub fn without_signing_block(source: &Source, gap: Range<u64>) -> Result<Range<u64>> {
    if gap.end - gap.start < APK_FOOTER {
        return Ok(gap);
    }
    let footer = source.bytes(gap.end - APK_FOOTER, APK_FOOTER)?;
    let len = Bytes(&footer).u64()?.saturating_add(8);
    if !footer.ends_with(APK_MAGIC) || len > gap.end - gap.start {
        return Ok(gap);
    }
    let before = gap.end - len - gap.start;
    let is_padding =
        before < MAX_APK_PADDING && source.bytes(gap.start, before)?.iter().all(|byte| *byte == 0);
    Ok(gap.start..if is_padding { gap.start } else { gap.start + before })
}

/// Whether an archive's comment is TorrentZip's checksum or the signature of an Android update.
pub fn is_signature(comment: &[u8]) -> bool {
    // The latter ends with where the signature starts, a mark, and the comment's own length.
    if let [.., _, _, 0xff, 0xff, low, high] = *comment {
        return usize::from(u16::from_le_bytes([low, high])) == comment.len();
    }
    comment
        .strip_prefix(TORRENTZIP)
        .is_some_and(|crc| crc.len() == 8 && crc.iter().all(u8::is_ascii_hexdigit))
}
