//! Keeps stored members at round positions, for programs that map them into memory.
//!
//! Android wants them at multiples of 4, and shared libraries at multiples of a page. USDZ and
//! PyTorch want 64. Few writers record the figure, so it is inferred from where the members are.

use super::extra::{self, Extra};
use super::header::LocalHeader;
use super::members::Members;
use crate::base::bytes::{Bytes, Put};
use crate::base::error::Result;
use crate::format::Item;

const ANDROID_MANIFEST: &[u8] = b"AndroidManifest.xml";
/// The least alignment, and the usual one of an APK.
const WORD: u64 = 4;
const SMALL_PAGE: u64 = 4 << 10;
const LARGE_PAGE: u64 = 16 << 10;
/// Padding for more might not fit into a header.
const MAX_ALIGNMENT: u64 = 32 << 10;
/// How many stored members are looked at to tell whether an archive is aligned.
const MAX_SAMPLED: usize = 256;

/// How an archive aligns its stored members.
pub struct Alignment {
    /// What their positions are multiples of.
    usual: u64,
    is_apk: bool,
    /// Whether they all are aligned, so that new ones should be.
    is_uniform: bool,
}

impl Alignment {
    /// `None` if there is no sign that a round position is more than chance.
    pub fn of(members: &Members, items: &[Item]) -> Result<Option<Self>> {
        let is_apk = items.iter().any(|item| item.path == ANDROID_MANIFEST);
        let stored = members.list.iter().filter(|member| member.coding.is_plain() && member.packed > 0);
        let (mut is_padded, mut common) = (false, MAX_ALIGNMENT);
        for member in stored.take(MAX_SAMPLED) {
            if let Some(header) = LocalHeader::read_if_there(&members.source, member.span.start)? {
                is_padded |= header.0.extra.has_alignment();
                common = common.min(declared(&header.0.extra).unwrap_or(MAX_ALIGNMENT));
                common = common.min(roundness(member.span.start + header.len()));
            }
        }
        let usual = if is_apk { WORD } else { common.max(WORD) };
        Ok((is_padded || is_apk).then_some(Self { usual, is_apk, is_uniform: common >= WORD }))
    }

    /// For a member called `path`, whose `old` local header was at the given position.
    pub fn for_member(&self, path: &[u8], old: Option<(&LocalHeader, u64)>) -> Option<u64> {
        let for_new = if self.is_apk && path.ends_with(b".so") { LARGE_PAGE } else { self.usual };
        let Some((header, start)) = old else { return self.is_uniform.then_some(for_new) };
        let had = roundness(start + header.len());
        let kept = match declared(&header.0.extra) {
            Some(declared) if declared <= had => declared,
            _ if had >= SMALL_PAGE => had.min(LARGE_PAGE).max(had.min(self.usual)),
            _ => had.min(self.usual),
        };
        let is_new_library = for_new == LARGE_PAGE && !header.0.name.ends_with(b".so");
        (kept >= WORD).then_some(if is_new_library { for_new } else { kept })
    }
}

/// The largest alignment that `position` has.
fn roundness(position: u64) -> u64 {
    1 << (position | MAX_ALIGNMENT).trailing_zeros()
}

/// The alignment that a field states.
fn declared(extra: &Extra) -> Option<u64> {
    let stated = |kind| Bytes(extra.get(kind)?).u16().ok();
    // In PKWARE's list, the top bit forbids recompressing (APPNOTE 4.6.11).
    let alignment =
        stated(extra::ANDROID_ALIGNMENT).or(stated(extra::STREAM_ALIGNMENT).map(|bits| bits & 0x7fff));
    alignment.filter(|alignment| alignment.is_power_of_two()).map(u64::from)
}

/// Pads a header that goes to `position`, in the field that it `was` padded with or else in Android's.
pub fn pad(header: &mut LocalHeader, was: Option<&LocalHeader>, position: u64, alignment: u64) {
    let old = extra::ALIGNMENTS.into_iter().find_map(|kind| Some((kind, was?.0.extra.get(kind)?)));
    let (kind, mut field) = match old {
        Some((kind @ extra::STREAM_ALIGNMENT, [low, high, ..])) => (kind, vec![*low, *high]),
        Some((kind @ (extra::PYTORCH_PADDING | extra::USDZ_PADDING), _)) => (kind, Vec::new()),
        _ => (extra::ANDROID_ALIGNMENT, (alignment as u16).to_le_bytes().to_vec()),
    };
    header.0.extra.remove_alignment();
    header.0.extra.set(kind, &field);
    let data = position + header.len();
    field.put(&vec![0; (data.next_multiple_of(alignment) - data) as usize]);
    header.0.extra.set(kind, &field);
    if header.0.extra.0.len() > u16::MAX.into() {
        header.0.extra.remove(kind);
    }
}
