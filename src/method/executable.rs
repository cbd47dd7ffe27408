//! Recognises executables by their headers and names, for the automatic filters.

use super::solid::extension;
use crate::codec::filter::Branch;

/// How many of a file's first bytes [`executable_kind`] needs.
pub const HEAD_SIZE: u64 = 1024;

/// The filter that suits a file with this path and these first bytes.
pub fn executable_kind(path: &[u8], head: &[u8]) -> Option<Branch> {
    let by_name =
        || matches!(&extension(path)[..], b"dll" | b"exe" | b"ocx" | b"sfx" | b"sys").then_some(Branch::X86);
    pe(head).or_else(|| elf(head)).or_else(|| mach_o(head)).or_else(by_name)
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
