//! What surrounds the archive: a self-extracting program in front, and anything behind.
//!
//! Both are copied, but for an Authenticode signature. That covers the whole file, so a save makes
//! it false, and Windows distrusts a program with a false signature more than one with none.

use std::io::Write;
use std::ops::Range;

use super::header::Signature;
use crate::base::bytes::Bytes;
use crate::base::error::Result;
use crate::base::source::Source;
use crate::format::Output;

/// "PE" and two zeros.
const PE_SIGNATURE: u64 = 0x4550;

/// A certificate table is padded to start at a multiple of this.
const CERTIFICATE_ALIGNMENT: u64 = 8;

/// The bytes before and behind an archive.
pub struct Surroundings {
    stub: Range<u64>,
    trailer: Range<u64>,
    authenticode: Option<Authenticode>,
}

/// Where a Windows program has its signature ("PE Format": optional header, attribute certificate table).
struct Authenticode {
    /// The `CheckSum` field, which covers the whole file too. Zero means that there is none.
    checksum: Range<u64>,
    /// The data directory entry that points to `table`.
    directory_entry: Range<u64>,
    table: Range<u64>,
}

impl Authenticode {
    /// `None` unless `stub` is a Windows program with a certificate table.
    fn locate(stub: &[u8]) -> Option<Self> {
        let u32_at =
            |offset: u64| Bytes(stub.get(usize::try_from(offset).ok()?..)?).u32().ok().map(u64::from);
        let pe_header = u32_at(0x3c)?;
        if !stub.starts_with(b"MZ") || u32_at(pe_header)? != PE_SIGNATURE {
            return None;
        }
        let optional_header = pe_header + 24;
        let directories = match u32_at(optional_header)? & 0xffff {
            0x10b => optional_header + 96,
            0x20b => optional_header + 112,
            _ => return None,
        };
        // The number of directories stands before them, and the certificate table's is the fifth.
        let entry = directories + 4 * 8;
        let (start, len) = (u32_at(entry)?, u32_at(entry + 4)?);
        (u32_at(directories - 4)? > 4 && len > 0).then(|| Self {
            checksum: optional_header + 64..optional_header + 68,
            directory_entry: entry..entry + 8,
            table: start..start + len,
        })
    }
}

impl Surroundings {
    pub fn of(source: &Source, signature: &Signature) -> Result<Self> {
        let (stub, trailer) = (0..signature.start, signature.header.end..source.len());
        let mut authenticode = None;
        if !trailer.is_empty() {
            // A table inside the stub is the stub's own, from before the archive was appended.
            authenticode = Authenticode::locate(&source.bytes(0, stub.end)?)
                .filter(|found| trailer.start <= found.table.start && found.table.end <= trailer.end);
        }
        if let Some(Authenticode { table, .. }) = &mut authenticode {
            let gap = table.start - trailer.start;
            if gap < CERTIFICATE_ALIGNMENT && source.bytes(trailer.start, gap)?.iter().all(|byte| *byte == 0)
            {
                table.start = trailer.start;
            }
        }
        Ok(Self { stub, trailer, authenticode })
    }

    pub fn write_stub(&self, output: &mut Output<'_>) -> Result<()> {
        let Some(Authenticode { checksum, directory_entry, .. }) = &self.authenticode else {
            return output.copy(self.stub.clone());
        };
        log::warn!("the program's Authenticode signature is removed, as it does not fit the changed archive");
        output.copy(0..checksum.start)?;
        output.write_all(&[0; 4])?;
        output.copy(checksum.end..directory_entry.start)?;
        output.write_all(&[0; 8])?;
        output.copy(directory_entry.end..self.stub.end)
    }

    pub fn write_trailer(&self, output: &mut Output<'_>) -> Result<()> {
        let Some(Authenticode { table, .. }) = &self.authenticode else {
            return output.copy(self.trailer.clone());
        };
        output.copy(self.trailer.start..table.start)?;
        output.copy(table.end..self.trailer.end)
    }
}
