//! Microsoft's cabinets (MS-CAB), read-only.
//!
//! A cabinet lists its files in front of all data. That lies in *folders*, each of which is one block.
//! `header` parses one cabinet, and `set` joins several.

mod header;
mod set;

use std::ops::Range;
use std::sync::Arc;

pub use header::{Header, probe};

use super::descriptor::Location;
use super::omission::describe_loss;
use super::{Data, Entry, Omission, OpenOptions, Opened, Reader, dos};
use crate::base::error::{Error, Result};
use crate::base::text::counted;
use crate::cache::{Blocks, Check};
use crate::codec::Coder;
use crate::codec::cab::Folder;
use crate::graph::Block;
use crate::source::Source;
use set::CabinetSet;

/// An open cabinet, or a set of them.
struct Cab {
    entries: Vec<Entry>,
    charset: Option<String>,
    end: u64,
    is_damaged: bool,
}

/// The folders as blocks.
struct FolderTable {
    source: Source,
    /// Each with the address at which it starts.
    folders: Vec<(u64, Folder)>,
}

/// Finds the first cabinet behind a stub, or within a program's resources.
pub fn locate(source: &Source) -> Result<Option<Location>> {
    let locate = |Header { range, .. }| Location { start: range.start, end: range.end, counts_prefix: false };
    Ok(Header::search(source, 0)?.map(locate))
}

/// Opens the cabinet that starts `source`, or else the first one behind a stub, with those that follow it.
pub fn open(source: &Source, open_options: &OpenOptions) -> Result<Opened> {
    let behind_stub = if probe(&source.bytes_up_to(0, 1024)?) { None } else { Header::search(source, 0)? };
    let first = behind_stub.map_or_else(|| Header::read(source, 0), Ok)?;
    let has_stub = first.range.start > 0;
    let CabinetSet { files, folders, end, defect, gap, .. } = CabinetSet::read(source, first)?;
    if let (Some(defect), []) = (&defect, &files[..]) {
        return Err(defect.clone());
    }
    let mut address = 0;
    let with_address = |folder: Folder| {
        address += folder.size;
        (address - folder.size, folder)
    };
    let table =
        FolderTable { source: source.clone(), folders: folders.into_iter().map(with_address).collect() };
    let mut entries = Vec::with_capacity(files.len());
    for file in files {
        let (start, _) = table.folders[file.folder];
        let data = Data::Stored(start + file.offsets.start..start + file.offsets.end);
        entries.push((Entry { data, ..file.entry }, file.name_form));
    }
    let charset = dos::decode_names(&mut entries, open_options)?;
    let entries = entries.into_iter().map(|(entry, _)| entry).collect();
    let cab = Cab { entries, charset, end, is_damaged: defect.is_some() };
    let decoded = open_options.cache.attach(Arc::new(table));
    // A program that holds a cabinet goes on behind it.
    let omission = gap.filter(|_| !has_stub).map(describe_gap);
    Ok(Opened::read_only(cab, decoded, defect.as_ref().map(describe_loss)).omitting(omission))
}

fn describe_gap(gap: Range<u64>) -> Omission {
    let len = counted(gap.end - gap.start, "byte");
    Omission::hidden(format!(
        "other data ({len}) follows the cabinet at byte {}, and is not shown; it may be a damaged cabinet",
        gap.start
    ))
}

impl Reader for Cab {
    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()> {
        self.entries.iter().cloned().try_for_each(visit)
    }

    fn charset(&self) -> Option<String> {
        self.charset.clone()
    }

    fn end(&self) -> Option<u64> {
        Some(self.end)
    }

    fn is_damaged(&self) -> bool {
        self.is_damaged
    }
}

impl Blocks for FolderTable {
    fn count(&self) -> usize {
        self.folders.len()
    }

    fn range(&self, block: usize) -> Range<u64> {
        let (start, folder) = &self.folders[block];
        *start..start + folder.size
    }

    fn block(&self, block: usize) -> Result<Block> {
        let (_, folder) = &self.folders[block];
        if folder.extents.is_empty() {
            return Err(Error::truncated("the data starts in a cabinet that is missing"));
        }
        Ok(Block::single(Coder::Cab(folder.clone()), self.source.clone(), 0..self.source.len(), folder.size))
    }

    /// The checksums are those of the packed records, which the decoder verifies.
    fn checks(&self, _: usize, _: Range<u64>) -> Vec<Check> {
        Vec::new()
    }
}
