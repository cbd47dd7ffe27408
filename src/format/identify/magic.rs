//! The signatures of formats that must not be mistaken for an archive that they hold.
//!
//! Most are of formats that packfs does not read, and name the file in its refusal. One that it reads has a
//! row too, for the files in which its own probe is not asked: behind a stub, or behind another signature.
//!
//! A short magic comes with a check of the fields around it, so that no row matches by chance.

use std::fmt;
use std::ops::Range;

use crate::base::error::Result;
use crate::format::tar;
use crate::source::Source;

/// How much of a file's start is read. It takes in the furthest signature, that of btrfs.
const HEAD_SIZE: u64 = 68 << 10;
/// The size of the footers of VHD and DMG.
const FOOTER_SIZE: u64 = 512;
/// How far behind a stub its payload is looked for.
const MAX_SEARCH_SIZE: u64 = 1 << 20;

/// What a match means for an archive that is found in the same file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FormatClass {
    /// It holds files, so the archive is likely just one of them.
    Container,
    /// It holds no files, so the archive was put there on purpose and is worth showing.
    Document,
}

/// Another format's signature, found in a file. It displays as what the file is, such as "a PDF
/// document".
#[derive(Clone, Copy)]
pub struct ForeignFormat {
    pub class: FormatClass,
    name: &'static str,
    /// The offset at which the format starts, which is 0 unless it lies behind a stub.
    pub start: u64,
}

impl fmt::Display for ForeignFormat {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}", self.name, if self.start > 0 { " behind a stub" } else { "" })
    }
}

/// One row of the table of signatures.
struct Magic {
    /// What messages call a file of this format.
    name: &'static str,
    class: FormatClass,
    /// Whether `offset` counts from the start of the file's last sector.
    is_in_footer: bool,
    /// Whether self-extracting programs and installers carry it, at an offset that has to be searched for.
    is_payload: bool,
    offset: usize,
    bytes: &'static [u8],
    /// A further test of the fields around the signature. It is given the bytes from where `offset`
    /// counts.
    check: fn(&[u8]) -> bool,
}

/// A row for a format that holds files, and has `bytes` at `offset`.
const fn container(name: &'static str, offset: usize, bytes: &'static [u8]) -> Magic {
    let class = FormatClass::Container;
    Magic { name, class, is_in_footer: false, is_payload: false, offset, bytes, check: |_| true }
}

/// A row for a format that holds no files, and has `bytes` at `offset`.
const fn document(name: &'static str, offset: usize, bytes: &'static [u8]) -> Magic {
    Magic { class: FormatClass::Document, ..container(name, offset, bytes) }
}

impl Magic {
    /// Adds a test that must pass as well.
    const fn when(self, check: fn(&[u8]) -> bool) -> Self {
        Self { check, ..self }
    }

    /// Makes the offset count from the start of the file's last sector.
    const fn in_footer(self) -> Self {
        Self { is_in_footer: true, ..self }
    }

    /// Has the signature searched for behind stubs too.
    const fn payload(self) -> Self {
        Self { is_payload: true, ..self }
    }

    fn matches(&self, bytes: &[u8]) -> bool {
        has(bytes, self.offset, self.bytes) && (self.check)(bytes)
    }
}

/// The table of signatures. The first match wins, so an image comes before the filesystem or boot sector
/// that it may start with.
const MAGICS: &[Magic] = &[
    // Images of virtual disks.
    container("a VHD disk image", 0, b"conectix\0\0\0").in_footer(),
    container("a DMG disk image", 0, b"koly\0\0\0\x04\0\0\x02\0").in_footer(),
    container("a VHD disk image", 0, b"conectix"),
    container("a VHDX disk image", 0, b"vhdxfile"),
    container("a qcow2 disk image", 0, b"QFI\xfb"),
    container("a VMDK disk image", 0, b"KDMV"),
    container("a VMDK disk image", 0, b"# Disk DescriptorFile"),
    container("a VDI disk image", 64, b"\x7f\x10\xda\xbe").when(|head| has(head, 70, b"\x01\0")),
    container("a WIM image", 0, b"MSWIM\0\0\0"),
    container("an Android sparse image", 0, b"\x3a\xff\x26\xed"),
    container("an Android boot image", 0, b"ANDROID!"),
    container("a U-Boot image", 0, b"\x27\x05\x19\x56"),
    // Filesystems and volumes. The descriptors of optical discs start at sector 16 (ECMA-119, ECMA-167).
    container("an ISO 9660 image with UDF", 32769, b"CD001\x01").when(has_udf_descriptor),
    container("an ISO 9660 image", 32769, b"CD001\x01"),
    container("a UDF image", 32769, b"BEA01\x01"),
    container("a raw CD image", 0, b"\0\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\0"),
    container("a LUKS volume", 0, b"LUKS\xba\xbe"),
    container("an LVM volume", 512, b"LABELONE"),
    container("an ext2, ext3 or ext4 image", 1080, b"\x53\xef").when(is_ext),
    container("an XFS image", 0, b"XFSB"),
    container("a btrfs image", 65600, b"_BHRfS_M"),
    container("an F2FS image", 1024, b"\x10\x20\xf5\xf2\x01\0"),
    container("an exFAT image", 3, b"EXFAT   "),
    container("an NTFS image", 3, b"NTFS    "),
    container("a BitLocker volume", 3, b"-FVE-FS-"),
    container("a FAT image", 510, b"\x55\xaa").when(is_fat),
    container("an HFS+ image", 1024, b"H+\0\x04").when(is_hfs_plus),
    container("an HFS+ image", 1024, b"HX\0\x05").when(is_hfs_plus),
    container("an APFS image", 32, b"NXSB").when(|head| has(head, 24, b"\x01\0")),
    container("a squashfs image", 0, b"hsqs")
        .when(|head| matches!(head.get(28..30), Some([1..=4, 0])))
        .payload(),
    container("a squashfs image", 0, b"sqsh"),
    container("a cramfs image", 16, b"Compressed ROMFS"),
    container("a romfs image", 0, b"-rom1fs-"),
    container("an EROFS image", 1024, b"\xe2\xe1\xf5\xe0")
        .when(|head| matches!(head.get(1036), Some(9..=16))),
    container("a UBI image", 0, b"UBI#"),
    // The signature ends the first page, whatever size pages have.
    container("a swap area", 4086, b"SWAPSPACE2"),
    container("a swap area", 8182, b"SWAPSPACE2"),
    container("a swap area", 16374, b"SWAPSPACE2"),
    container("a swap area", 65526, b"SWAPSPACE2"),
    container("a disk image with a GPT", 512, b"EFI PART"),
    container("a disk image with a GPT", 4096, b"EFI PART"),
    container("a disk image with an MBR", 510, b"\x55\xaa").when(has_partitions),
    // Archives and packages.
    container("a tar", 257, b"ustar").when(tar::starts_with_header).payload(),
    container("a tar whose first header is damaged", 257, b"ustar\x0000"),
    container("a tar whose first header is damaged", 257, b"ustar  \0"),
    container("a cpio archive", 0, b"07070").when(is_ascii_cpio).payload(),
    container("a cpio archive whose first header is damaged", 0, b"07070")
        .when(|head| matches!(head.get(5), Some(b'1' | b'2' | b'7'))),
    container("a cpio archive", 0, b"\xc7\x71").when(|head| is_binary_cpio(head, u16::from_le_bytes)),
    container("a cpio archive", 0, b"\x71\xc7").when(|head| is_binary_cpio(head, u16::from_be_bytes)),
    container("a Debian package", 0, b"!<arch>\ndebian-binary").when(has_ar_header).payload(),
    container("an ar archive", 0, b"!<arch>\n").when(has_ar_header).payload(),
    container("an ar archive", 0, b"!<arch>\n"),
    container("an ar archive", 0, b"!<thin>\n"),
    container("an AIX archive", 0, b"<bigaf>\n"),
    container("an AIX archive", 0, b"<aiaff>\n"),
    container("an RPM package", 0, b"\xed\xab\xee\xdb").when(|head| has(head, 96, b"\x8e\xad\xe8")).payload(),
    container("a CAB archive", 0, b"MSCF\0\0\0\0").when(|head| has(head, 24, b"\x03\x01")).payload(),
    container("a RAR archive", 0, b"Rar!\x1a\x07\0").when(|head| has(head, 9, b"\x73")).payload(),
    container("a RAR archive", 0, b"Rar!\x1a\x07\x01\0").payload(),
    container("a RAR archive", 0, b"Rar!\x1a\x07"),
    container("an archive of RAR 1.3 or 1.4", 0, b"RE~^"),
    container("an NSIS installer", 0, b"\xef\xbe\xad\xdeNullsoftInst").payload(),
    container("an InstallShield archive", 0, b"ISc("),
    container("a xar archive", 0, b"xar!"),
    container("an LHA archive", 2, b"-l").when(|head| matches!(head.get(4..7), Some([b'h' | b'z', _, b'-']))),
    container("an ARJ archive", 0, b"\x60\xea").when(is_arj),
    container("an ACE archive", 7, b"**ACE**"),
    container("a StuffIt archive", 0, b"StuffIt"),
    container("a WARC archive", 0, b"WARC/1."),
    container("a Git pack", 0, b"PACK\0\0\0\x02"),
    container("a CHM help file", 0, b"ITSF\x03\0\0\0"),
    container("an OLE file (MSI or Office)", 0, b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"),
    container("an SQLite database", 0, b"SQLite format 3\0"),
    // Compressed files.
    container("an lzop file", 0, b"\x89LZO\0\r\n\x1a\n"),
    container("an lrzip file", 0, b"LRZI"),
    container("a Snappy file", 0, b"\xff\x06\0\0sNaPpY"),
    // Documents and media.
    document("a PDF document", 0, b"%PDF-"),
    document("a PostScript document", 0, b"%!PS"),
    document("an RTF document", 0, b"{\\rtf"),
    document("a JPEG image", 0, b"\xff\xd8\xff"),
    document("a PNG image", 0, b"\x89PNG\r\n\x1a\n"),
    document("a GIF image", 0, b"GIF87a"),
    document("a GIF image", 0, b"GIF89a"),
    document("a TIFF image", 0, b"II*\0"),
    document("a TIFF image", 0, b"MM\0*"),
    document("a BMP image", 0, b"BM").when(|head| has(head, 6, &[0; 4]) && has(head, 15, &[0; 3])),
    document("a Photoshop image", 0, b"8BPS"),
    document("a WebP image", 0, b"RIFF").when(|head| has(head, 8, b"WEBP")),
    document("a RIFF file (WAV or AVI)", 0, b"RIFF"),
    document("an MP4, QuickTime or HEIF file", 4, b"ftyp").when(|head| has(head, 0, b"\0\0")),
    document("a Matroska or WebM file", 0, b"\x1a\x45\xdf\xa3"),
    document("an Ogg file", 0, b"OggS\0"),
    document("a FLAC file", 0, b"fLaC"),
    document("an MP3 file", 0, b"ID3").when(|head| matches!(head.get(3), Some(2..=4))),
];

/// The first and the last bytes of a file, where signatures are.
pub struct FileEnds {
    head: Vec<u8>,
    footer: Vec<u8>,
    footer_start: u64,
}

impl FileEnds {
    pub fn read(source: &Source) -> Result<Self> {
        let footer_start = source.len().saturating_sub(FOOTER_SIZE);
        let footer = source.bytes_up_to(footer_start, FOOTER_SIZE)?;
        Ok(Self { head: source.bytes_up_to(0, HEAD_SIZE)?, footer, footer_start })
    }

    pub fn head(&self) -> &[u8] {
        &self.head
    }

    /// The first format whose signature is in the file, but not within the positions of `archive`.
    pub fn foreign_format_outside(&self, archive: &Range<u64>) -> Option<ForeignFormat> {
        let magic = MAGICS.iter().find(|magic| {
            let (start, bytes) =
                if magic.is_in_footer { (self.footer_start, &self.footer) } else { (0, &self.head) };
            magic.matches(bytes) && !archive.contains(&(start + magic.offset as u64))
        })?;
        Some(ForeignFormat { class: magic.class, name: magic.name, start: 0 })
    }
}

/// Finds the first payload that starts within `range`, and not too far into it.
pub fn search(source: &Source, range: Range<u64>) -> Result<Option<ForeignFormat>> {
    let len = range.end.saturating_sub(range.start).min(MAX_SEARCH_SIZE);
    let bytes = source.bytes_up_to(range.start, len)?;
    let payloads: Vec<&Magic> = MAGICS.iter().filter(|magic| magic.is_payload).collect();
    for (start, first) in bytes.iter().enumerate() {
        for magic in &payloads {
            if magic.bytes[0] == *first
                && start >= magic.offset
                && magic.matches(&bytes[start - magic.offset..])
            {
                let start = range.start + (start - magic.offset) as u64;
                return Ok(Some(ForeignFormat { class: magic.class, name: magic.name, start }));
            }
        }
    }
    Ok(None)
}

/// The container that starts just where `range` does, and has its signature within it.
pub fn container_at(source: &Source, range: Range<u64>) -> Result<Option<ForeignFormat>> {
    let head = source.bytes_up_to(range.start, range.end.saturating_sub(range.start).min(HEAD_SIZE))?;
    let mut containers =
        MAGICS.iter().filter(|magic| magic.class == FormatClass::Container && !magic.is_in_footer);
    let magic = containers.find(|magic| magic.matches(&head));
    Ok(magic.map(|magic| ForeignFormat { class: magic.class, name: magic.name, start: range.start }))
}

/// Whether `bytes` have `expected` at `offset`.
fn has(bytes: &[u8], offset: usize, expected: &[u8]) -> bool {
    bytes.get(offset..).is_some_and(|rest| rest.starts_with(expected))
}

/// The `N` bytes at `offset`, if there are that many.
fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// Whether an NSR descriptor follows those of ISO 9660 (ECMA-167, 3/9.1).
fn has_udf_descriptor(head: &[u8]) -> bool {
    (17..32).any(|sector| has(head, sector * 2048, b"\0NSR0"))
}

/// Checks the superblock's `s_log_block_size` and `s_rev_level`.
fn is_ext(head: &[u8]) -> bool {
    matches!((field(head, 1048), field(head, 1100)), (Some([0..=6, 0, 0, 0]), Some([0..=1, 0, 0, 0])))
}

/// Checks the boot sector's jump, sector size, cluster size, number of FATs and media byte.
fn is_fat(head: &[u8]) -> bool {
    matches!(head.first(), Some(0xeb | 0xe9))
        && matches!(field(head, 11), Some([0, 2 | 4 | 8 | 16, cluster]) if cluster.is_power_of_two())
        && matches!(field(head, 16), Some([1 | 2, _, _, _, _, 0xf0 | 0xf8..=0xff]))
}

/// Checks the volume header's `blockSize`.
fn is_hfs_plus(head: &[u8]) -> bool {
    field(head, 1064).map(u32::from_be_bytes).is_some_and(u32::is_power_of_two)
}

/// Whether the four entries of an MBR have valid boot flags, and one has a type, a start and a size.
fn has_partitions(head: &[u8]) -> bool {
    let Some(table) = head.get(446..510) else { return false };
    let is_used = |entry: &[u8]| entry[4] != 0 && !has(entry, 8, &[0; 4]) && !has(entry, 12, &[0; 4]);
    table.chunks(16).all(|entry| matches!(entry[0], 0 | 0x80)) && table.chunks(16).any(is_used)
}

/// Whether the first member's header ends as it should (ar(5)).
fn has_ar_header(head: &[u8]) -> bool {
    has(head, 66, b"`\n")
}

/// Whether a header of the dialects odc, newc or crc follows. The shortest has 76 digits (cpio(5)).
fn is_ascii_cpio(head: &[u8]) -> bool {
    matches!(head.get(5), Some(b'1' | b'2' | b'7'))
        && head.get(..76).is_some_and(|header| header.iter().all(u8::is_ascii_hexdigit))
}

/// Whether the first name, behind a header of 26 bytes, ends just where `c_namesize` says.
fn is_binary_cpio(head: &[u8], decode: fn([u8; 2]) -> u16) -> bool {
    let name_end = head.iter().skip(26).position(|byte| *byte == 0);
    field(head, 20).is_some_and(|size| name_end.is_some_and(|end| end + 1 == usize::from(decode(size))))
}

/// Checks the CRC of the main header.
fn is_arj(head: &[u8]) -> bool {
    let end = 4 + field(head, 2).map_or(0, |size| usize::from(u16::from_le_bytes(size)));
    end > 4 && field(head, end).is_some_and(|crc| u32::from_le_bytes(crc) == crc32fast::hash(&head[4..end]))
}
