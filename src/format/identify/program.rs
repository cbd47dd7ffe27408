//! Reads from a program's headers how much of the file belongs to it.
//!
//! What lies before that end is found by its offset, so it must not move. What lies behind it is
//! an overlay, which no loader looks at.

use crate::base::error::Result;
use crate::source::Source;

/// The most that is read of a table of sections or of load commands.
const MAX_TABLE_SIZE: u64 = 4 << 20;
/// The most architectures in a universal binary. Java's class files share its magic, and have a version
/// of 45 or more in place of this count.
const MAX_ARCHITECTURES: u64 = 32;

/// An executable in PE, ELF or Mach-O form, or one for DOS.
pub struct Program {
    /// Where the last section, segment or table that its headers describe ends. `None` if they are not
    /// understood.
    pub end: Option<u64>,
    /// Whether it has an Authenticode signature, which covers the overlay too.
    pub is_signed: bool,
}

impl Program {
    /// Parses a program's headers. `None` unless `head`, the start of `source`, has the magic of one.
    pub fn read(source: &Source, head: &[u8]) -> Result<Option<Self>> {
        let mut reader = HeaderParser { source, program: Self { end: None, is_signed: false } };
        let (little, big) =
            (RawStruct { bytes: head, is_big_endian: false }, RawStruct { bytes: head, is_big_endian: true });
        match head {
            [b'M', b'Z', ..] => reader.pe(little)?,
            [0x7f, b'E', b'L', b'F', class, order, ..] => {
                if matches!((class, order), (1 | 2, 1 | 2)) {
                    reader.elf(if *order == 2 { big } else { little }, 4 * usize::from(*class))?;
                }
            }
            [0xce | 0xcf, 0xfa, 0xed, 0xfe, ..] => reader.mach_o(little)?,
            [0xfe, 0xed, 0xfa, 0xce | 0xcf, ..] => reader.mach_o(big)?,
            [0xca, 0xfe, 0xba, 0xbe, ..] if big.number(4, 4) <= MAX_ARCHITECTURES => reader.universal(big),
            _ => return Ok(None),
        }
        Ok(Some(reader.program))
    }
}

/// A record of integers in one byte order.
#[derive(Clone, Copy)]
struct RawStruct<'a> {
    bytes: &'a [u8],
    is_big_endian: bool,
}

impl RawStruct<'_> {
    /// The integer of `len` bytes at `offset`, or 0 if the record ends before that.
    fn number(self, offset: usize, len: usize) -> u64 {
        let bytes = self.bytes.get(offset..).and_then(|rest| rest.get(..len)).unwrap_or_default().iter();
        let append = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
        if self.is_big_endian { bytes.fold(0, append) } else { bytes.rev().fold(0, append) }
    }
}

/// Goes through a program's headers, and keeps the furthest end of what they describe.
struct HeaderParser<'a> {
    source: &'a Source,
    program: Program,
}

impl HeaderParser<'_> {
    /// Counts `len` bytes at `offset` as the program's, unless the file is too short for that to be true.
    fn add(&mut self, offset: u64, len: u64) {
        if len > 0 && offset.saturating_add(len) <= self.source.len() {
            self.program.end = self.program.end.max(Some(offset + len));
        }
    }

    /// Counts a table as the program's, and reads it.
    fn table(&mut self, offset: u64, len: u64) -> Result<Vec<u8>> {
        self.add(offset, len);
        self.source.bytes_up_to(offset, len.min(MAX_TABLE_SIZE))
    }

    /// Parses a Windows program after Microsoft's "PE Format": the COFF header, the optional header and
    /// the section table.
    fn pe(&mut self, dos: RawStruct<'_>) -> Result<()> {
        const COFF_END: usize = 24;
        const SECTION_SIZE: u64 = 40;
        const SYMBOL_SIZE: u64 = 18;
        let start = dos.number(0x3c, 4);
        let headers = self.source.bytes_up_to(start, 512)?;
        if !headers.starts_with(b"PE\0\0") {
            return Ok(());
        }
        let pe = RawStruct { bytes: &headers, ..dos };
        let sections =
            self.table(start + COFF_END as u64 + pe.number(20, 2), pe.number(6, 2) * SECTION_SIZE)?;
        for bytes in sections.chunks_exact(SECTION_SIZE as usize) {
            let section = RawStruct { bytes, ..dos };
            self.add(section.number(20, 4), section.number(16, 4));
        }
        if let symbols @ 1.. = pe.number(12, 4) {
            // The string table follows the symbols, and starts with its own size.
            let strings = symbols + pe.number(16, 4) * SYMBOL_SIZE;
            let size = self.table(strings, 4)?;
            self.add(strings, RawStruct { bytes: &size, ..dos }.number(0, 4));
        }
        // The certificate table is the fifth data directory.
        let directories = COFF_END + if pe.number(COFF_END, 2) == 0x20b { 112 } else { 96 };
        self.program.is_signed =
            pe.number(directories - 4, 4) > 4 && pe.number(directories + 4 * 8 + 4, 4) > 0;
        Ok(())
    }

    /// Parses an ELF file after elf(5). `word` is the size of an address, on which the places of most
    /// fields depend.
    fn elf(&mut self, header: RawStruct<'_>, word: usize) -> Result<()> {
        const SHT_NOBITS: u64 = 8;
        let (e_phoff, e_shoff) = (header.number(24 + word, word), header.number(24 + 2 * word, word));
        let [e_phentsize, e_phnum, e_shentsize, e_shnum] =
            [30, 32, 34, 36].map(|offset| header.number(offset + 3 * word, 2));
        for bytes in self.table(e_phoff, e_phnum * e_phentsize)?.chunks(e_phentsize.max(1) as usize) {
            let segment = RawStruct { bytes, ..header };
            self.add(segment.number(word, word), segment.number(4 * word, word));
        }
        for bytes in self.table(e_shoff, e_shnum * e_shentsize)?.chunks(e_shentsize.max(1) as usize) {
            let section = RawStruct { bytes, ..header };
            if section.number(4, 4) != SHT_NOBITS {
                self.add(section.number(8 + 2 * word, word), section.number(8 + 3 * word, word));
            }
        }
        Ok(())
    }

    /// Parses a Mach-O file after `<mach-o/loader.h>`. Segments cover the whole program, its symbols and
    /// signature included.
    fn mach_o(&mut self, header: RawStruct<'_>) -> Result<()> {
        const MH_MAGIC_64: u64 = 0xfeed_facf;
        const LC_SEGMENT: u64 = 1;
        const LC_SEGMENT_64: u64 = 0x19;
        let header_size = if header.number(0, 4) == MH_MAGIC_64 { 32 } else { 28 };
        let commands = self.table(header_size, header.number(20, 4))?;
        let mut command = RawStruct { bytes: &commands, ..header };
        while let size @ 8.. = command.number(4, 4) {
            match command.number(0, 4) {
                LC_SEGMENT => self.add(command.number(32, 4), command.number(36, 4)),
                LC_SEGMENT_64 => self.add(command.number(40, 8), command.number(48, 8)),
                _ => {}
            }
            command.bytes = command.bytes.get(size as usize..).unwrap_or_default();
        }
        Ok(())
    }

    /// Parses a universal binary after `<mach-o/fat.h>`: one whole Mach-O for each architecture.
    fn universal(&mut self, header: RawStruct<'_>) {
        for index in 0..header.number(4, 4) as usize {
            let record = 8 + 20 * index;
            self.add(header.number(record + 8, 4), header.number(record + 12, 4));
        }
    }
}
