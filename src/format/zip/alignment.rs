//! Keeps stored members at round positions, for programs that map them into memory.
//!
//! Android wants them at multiples of 4, and shared libraries at multiples of a page. USDZ and
//! PyTorch want 64. Few writers record the figure, so it is inferred from where the members are.

use super::extra::{self, ExtraFields};
use super::header::LocalFileHeader;
use super::members::MemberTable;
use crate::base::bytes::{Bytes, Put};
use crate::base::error::Result;
use crate::format::Item;

const ANDROID_MANIFEST: &[u8] = b"AndroidManifest.xml";
/// The smallest alignment, and the usual one of an APK.
const MIN_ALIGNMENT: u64 = 4;
/// The two page sizes of Android, to which an APK aligns its shared libraries.
const SMALL_PAGE: u64 = 4 << 10;
const LARGE_PAGE: u64 = 16 << 10;
/// The largest alignment that is kept. Padding for more might not fit into a header.
const MAX_ALIGNMENT: u64 = 32 << 10;
/// How many stored members are looked at to tell whether an archive is aligned.
const MAX_SAMPLED: usize = 256;

/// How an archive aligns its stored members.
pub struct Alignment {
    /// The number that the positions of stored data are multiples of.
    usual: u64,
    is_apk: bool,
    /// Whether all sampled members are aligned, so that new ones should be.
    is_uniform: bool,
}

impl Alignment {
    /// Infers the alignment from a sample of the stored members. `None` if there is no sign that an
    /// aligned position is more than chance.
    pub fn of(members: &MemberTable, items: &[Item]) -> Result<Option<Self>> {
        let is_apk = items.iter().any(|item| item.path == ANDROID_MANIFEST);
        let stored =
            members.list.iter().filter(|member| member.coding.is_plain() && member.compressed_size > 0);
        let (mut is_padded, mut common) = (false, MAX_ALIGNMENT);
        for member in stored.take(MAX_SAMPLED) {
            if let Some(header) = LocalFileHeader::read_if_there(&members.source, member.span.start)? {
                is_padded |= header.0.extra.has_alignment();
                common = common.min(declared(&header.0.extra).unwrap_or(MAX_ALIGNMENT));
                common = common.min(alignment_of(member.span.start + header.len()));
            }
        }
        let usual = if is_apk { MIN_ALIGNMENT } else { common.max(MIN_ALIGNMENT) };
        Ok((is_padded || is_apk).then_some(Self { usual, is_apk, is_uniform: common >= MIN_ALIGNMENT }))
    }

    /// The alignment to give the member called `path`, if any. `old` is its local header in the old
    /// archive, with the position of that.
    pub fn for_member(&self, path: &[u8], old: Option<(&LocalFileHeader, u64)>) -> Option<u64> {
        let for_new = if self.is_apk && path.ends_with(b".so") { LARGE_PAGE } else { self.usual };
        let Some((header, start)) = old else { return self.is_uniform.then_some(for_new) };
        let had = alignment_of(start + header.len());
        let kept = match declared(&header.0.extra) {
            Some(declared) if declared <= had => declared,
            _ if had >= SMALL_PAGE => had.min(LARGE_PAGE).max(had.min(self.usual)),
            _ => had.min(self.usual),
        };
        let is_new_library = for_new == LARGE_PAGE && !header.0.name.ends_with(b".so");
        (kept >= MIN_ALIGNMENT).then_some(if is_new_library { for_new } else { kept })
    }
}

/// The largest alignment that `position` has.
fn alignment_of(position: u64) -> u64 {
    1 << (position | MAX_ALIGNMENT).trailing_zeros()
}

/// The alignment that an extra field states.
fn declared(extra: &ExtraFields) -> Option<u64> {
    let stated = |header_id| Bytes(extra.get(header_id)?).u16().ok();
    // In PKWARE's list, the top bit forbids recompressing (APPNOTE 4.6.11).
    let alignment =
        stated(extra::ANDROID_ALIGNMENT).or(stated(extra::STREAM_ALIGNMENT).map(|bits| bits & 0x7fff));
    alignment.filter(|alignment| alignment.is_power_of_two()).map(u64::from)
}

/// Pads `header`, which will be written at `position`, so that its data is aligned. The padding goes into
/// the kind of extra field that the old header, `old_header`, used for it, or else into Android's.
pub fn pad(
    header: &mut LocalFileHeader,
    old_header: Option<&LocalFileHeader>,
    position: u64,
    alignment: u64,
) {
    let old = extra::ALIGNMENTS
        .into_iter()
        .find_map(|header_id| Some((header_id, old_header?.0.extra.get(header_id)?)));
    let (header_id, mut field) = match old {
        Some((header_id @ extra::STREAM_ALIGNMENT, [low, high, ..])) => (header_id, vec![*low, *high]),
        Some((header_id @ (extra::PYTORCH_PADDING | extra::USDZ_PADDING), _)) => (header_id, Vec::new()),
        _ => (extra::ANDROID_ALIGNMENT, (alignment as u16).to_le_bytes().to_vec()),
    };
    header.0.extra.remove_alignment();
    header.0.extra.set(header_id, &field);
    let data = position + header.len();
    field.put(&vec![0; (data.next_multiple_of(alignment) - data) as usize]);
    header.0.extra.set(header_id, &field);
    if header.0.extra.0.len() > u16::MAX.into() {
        header.0.extra.remove(header_id);
    }
}
