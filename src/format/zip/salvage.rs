//! Makes a central directory in memory for a zip that is cut short or has lost its own.

use super::attributes;
use super::central_directory::CentralDirectory;
use super::extra;
use super::header::{CentralDirectoryHeader, LocalFileHeader};
use super::scan::{LocalHeaderScanner, first_local_header};
use crate::base::error::Result;
use crate::base::progress::Progress;
use crate::base::text::Escaped;
use crate::base::{limits, memory};
use crate::source::Source;

/// What the errors about limits call the rebuilt headers.
const CENTRAL_DIRECTORY: &str = "the central directory";

/// A central directory rebuilt for the members that are whole.
pub struct Salvage {
    /// Their central headers, whose offsets are positions in the source.
    pub central_directory: Vec<u8>,
    /// The position behind the last one.
    pub end: u64,
    /// What is wrong with the archive, as the reason for a read-only mount.
    pub reason: String,
}

/// Rebuilds the central directory from the local headers. `None` if not one member is whole.
pub fn salvage(source: &Source, progress: &Progress) -> Result<Option<Salvage>> {
    let Some(first) = first_local_header(source)? else { return Ok(None) };
    progress.begin("scanning", source.len());
    let mut scanner = LocalHeaderScanner::new(source, first);
    let (mut headers, mut end) = (Vec::new(), first);
    let mut reason = "its central directory is missing or damaged".to_string();
    while let Some(member) = scanner.next_member()? {
        if member.data.end > source.len() {
            reason = format!("it is cut short within {}", Escaped(&member.header.0.name));
            break;
        }
        end = scanner.position;
        progress.reach(end);
        // Android's tools fill free space with members that have no name.
        if member.header.0.name.is_empty() {
            continue;
        }
        let mut header = central_header(member.header);
        header.set_sizes_and_offset(member.size, member.data.end - member.data.start, member.start);
        limits::check_entries(headers.len() as u64 + 1)?;
        memory::try_reserve(CENTRAL_DIRECTORY, &mut headers, 1)?;
        headers.push(header);
    }
    if scanner.is_at_central_directory()? {
        adopt_attributes(
            &mut headers,
            CentralDirectory::new(source, &(scanner.position..source.len())),
            first,
        )?;
    }
    let mut central_directory = Vec::new();
    for header in headers {
        let bytes = header.to_bytes()?;
        limits::check_size(
            CENTRAL_DIRECTORY,
            (central_directory.len() + bytes.len()) as u64,
            limits::MAX_HEADER_SIZE,
        )?;
        memory::try_reserve(CENTRAL_DIRECTORY, &mut central_directory, bytes.len())?;
        central_directory.extend(bytes);
    }
    Ok((!central_directory.is_empty()).then_some(Salvage { central_directory, end, reason }))
}

/// Makes a central directory header from a local one. A local header has no attributes, unless libarchive
/// wrote it.
fn central_header(LocalFileHeader(common): LocalFileHeader) -> CentralDirectoryHeader {
    let mut header = CentralDirectoryHeader::default();
    header.common = common;
    header.common.extra.remove_alignment();
    if header.common.extra.get(extra::INFO_ZIP_UNIX_3).is_some() {
        header.host = attributes::UNIX;
    }
    attributes::read_xl_field(&mut header);
    header
}

/// Takes modes and kinds from what is left of the central directory. `first` is the first member's position.
fn adopt_attributes(
    headers: &mut [CentralDirectoryHeader],
    mut remains: CentralDirectory<'_>,
    first: u64,
) -> Result<()> {
    loop {
        let stored = match remains.next_header() {
            Ok(Some(stored)) => stored,
            Err(error) if !error.is_damage() => return Err(error),
            _ => return Ok(()),
        };
        // The archive's offsets may or may not count a stub.
        for position in [0, first].map(|shift| stored.sizes_and_offset().offset.saturating_add(shift)) {
            if let Ok(index) =
                headers.binary_search_by_key(&position, |header| header.sizes_and_offset().offset)
                && headers[index].common.name == stored.common.name
            {
                headers[index].host = stored.host;
                headers[index].external_attributes = stored.external_attributes;
            }
        }
    }
}
