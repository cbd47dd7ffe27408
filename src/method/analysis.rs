//! File analysis: recognises executables and sound by their headers and names, for the automatic filters.

use super::solid::extension;
use crate::codec::filter::Branch;

/// How many of a file's first bytes the analysis needs.
pub const HEAD_SIZE: u64 = 1024;

/// The filter that suits a file's content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DetectedFilter {
    /// The branch filter of an executable's architecture.
    Branch(Branch),
    /// Delta, over the bytes from one sample of a channel to its next.
    Delta { distance: u16 },
}

/// The level of `myx`, which says which files are analysed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AnalysisLevel(pub(super) u8);

impl AnalysisLevel {
    /// Whether a file with this path is analysed. `is_executable` says that its mode has an execute bit.
    pub fn covers(self, path: &[u8], is_executable: bool) -> bool {
        let min_level = match &extension(path)[..] {
            _ if is_executable => 1,
            b"wav" => 1,
            _ if has_windows_extension(path) || is_shared_library(path) => 5,
            b"" => 7,
            _ => 9,
        };
        self.0 >= min_level
    }
}

/// The filter that suits an executable or a WAV file with this path and these first bytes.
pub fn detect_filter(path: &[u8], head: &[u8]) -> Option<DetectedFilter> {
    match wav_block_align(head) {
        Some(distance) => Some(DetectedFilter::Delta { distance }),
        None => executable_kind(path, head).map(DetectedFilter::Branch),
    }
}

/// The branch filter that suits a file with this path and these first bytes.
pub fn executable_kind(path: &[u8], head: &[u8]) -> Option<Branch> {
    let by_name = || has_windows_extension(path).then_some(Branch::X86);
    pe(head).or_else(|| elf(head)).or_else(|| mach_o(head)).or_else(by_name)
}

/// Whether `path` is named like a program or library of Windows.
fn has_windows_extension(path: &[u8]) -> bool {
    matches!(&extension(path)[..], b"dll" | b"exe" | b"ocx" | b"sfx" | b"sys")
}

/// Whether `path` is named like `libz.so`, `libz.so.1.3` or `libz.dylib`.
fn is_shared_library(path: &[u8]) -> bool {
    let version = path.iter().rev().take_while(|byte| byte.is_ascii_digit() || **byte == b'.').count();
    matches!(&extension(&path[..path.len() - version])[..], b"so" | b"dylib")
}

/// The `nBlockAlign` of a WAV file of integer PCM, if Delta reaches that far: one sample of every channel.
fn wav_block_align(head: &[u8]) -> Option<u16> {
    const WAVE_FORMAT_PCM: u16 = 1;
    const WAVE_FORMAT_EXTENSIBLE: u16 = 0xfffe;
    let mut chunk = head.strip_prefix(b"RIFF")?.get(4..)?.strip_prefix(b"WAVE")?;
    while !chunk.starts_with(b"fmt ") {
        // A chunk is its id, its size, and its data padded to an even size.
        let size = u32::from_le_bytes(bytes(chunk, 4)?).checked_next_multiple_of(2)?;
        chunk = chunk.get(8..)?.get(size as usize..)?;
    }
    let field = |offset: usize| bytes(chunk, 8 + offset).map(u16::from_le_bytes);
    let format = match field(0)? {
        // The `SubFormat` GUID starts with the format's tag.
        WAVE_FORMAT_EXTENSIBLE => field(24)?,
        tag => tag,
    };
    let block_align = field(12)?;
    (format == WAVE_FORMAT_PCM && (1..=256).contains(&block_align)).then_some(block_align)
}

/// The `N` bytes at `offset`, if `head` is long enough.
fn bytes<const N: usize>(head: &[u8], offset: usize) -> Option<[u8; N]> {
    head.get(offset..)?.first_chunk().copied()
}

/// The filter for a PE file, by the `Machine` field of the COFF header that `e_lfanew` points to.
fn pe(head: &[u8]) -> Option<Branch> {
    head.strip_prefix(b"MZ")?;
    let header = head.get(u32::from_le_bytes(bytes(head, 0x3c)?) as usize..)?.strip_prefix(b"PE\0\0")?;
    match u16::from_le_bytes(bytes(header, 0)?) {
        0x014c | 0x8664 => Some(Branch::X86),
        0x01c0 => Some(Branch::Arm),
        0x01c2 | 0x01c4 => Some(Branch::ArmThumb),
        0xaa64 => Some(Branch::Arm64),
        0x0200 => Some(Branch::Ia64),
        0x5032 | 0x5064 => Some(Branch::RiscV),
        _ => None,
    }
}

/// The filter for an ELF file, by its `e_machine` and byte order.
fn elf(head: &[u8]) -> Option<Branch> {
    head.strip_prefix(b"\x7fELF")?;
    let big_endian = *head.get(5)? == 2;
    let field =
        |offset| bytes(head, offset).map(if big_endian { u16::from_be_bytes } else { u16::from_le_bytes });
    // `e_type` is `ET_REL`. In an object file the call targets are still zeros, which the filter would only scramble.
    if field(16)? == 1 {
        return None;
    }
    // `e_machine`
    match (field(18)?, big_endian) {
        (3 | 62, false) => Some(Branch::X86), // EM_386, EM_X86_64
        (40, false) => Some(Branch::Arm),
        (183, false) => Some(Branch::Arm64),
        (50, false) => Some(Branch::Ia64),
        (243, false) => Some(Branch::RiscV),
        (20 | 21, true) => Some(Branch::PowerPc), // EM_PPC, EM_PPC64
        (2 | 18 | 43, true) => Some(Branch::Sparc), // EM_SPARC, EM_SPARC32PLUS, EM_SPARCV9
        _ => None,
    }
}

/// The filter for a Mach-O file of either byte order, by its `cputype`.
fn mach_o(head: &[u8]) -> Option<Branch> {
    const CPU_ARCH_ABI64: u32 = 1 << 24;
    let cpu = match u32::from_be_bytes(bytes(head, 0)?) {
        0xfeed_face | 0xfeed_facf => u32::from_be_bytes(bytes(head, 4)?),
        0xcefa_edfe | 0xcffa_edfe => u32::from_le_bytes(bytes(head, 4)?),
        _ => return None,
    };
    match (cpu & !CPU_ARCH_ABI64, cpu & CPU_ARCH_ABI64 != 0) {
        (7, _) => Some(Branch::X86),
        (12, false) => Some(Branch::Arm),
        (12, true) => Some(Branch::Arm64),
        (14, _) => Some(Branch::Sparc),
        (18, _) => Some(Branch::PowerPc),
        _ => None,
    }
}
