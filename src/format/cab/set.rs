//! Lists the cabinets of a source, and joins the folders that go on from one into the next.
//!
//! A folder goes on if a file of it says so in both cabinets. Such a file is listed in each, and its offset
//! counts from the start of the whole folder.

use std::collections::HashSet;
use std::ops::Range;

use super::header::{FileRecord, HEADER_LEN, Header};
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::base::memory::try_reserve;
use crate::base::text::Escaped;
use crate::codec::cab::Folder;
use crate::format::padding;
use crate::source::Source;

/// How much of what follows a cabinet is read to tell whether it is zeros.
const GAP_SAMPLE_SIZE: u64 = 64 << 10;

/// The files and folders of all the cabinets.
#[derive(Default)]
pub struct CabinetSet {
    /// Each has its index in `folders`.
    pub files: Vec<FileRecord>,
    /// One that starts in a missing cabinet has no extents.
    pub folders: Vec<Folder>,
    /// Where the last cabinet ends, which may be past the end of the source.
    pub end: u64,
    /// The first reason why something is lost.
    pub defect: Option<Error>,
    /// The first bytes behind a cabinet that are neither another cabinet nor a signature.
    pub gap: Option<Range<u64>>,
    /// The names and offsets of the files that go on in the next cabinet.
    unfinished: HashSet<(Vec<u8>, Range<u64>)>,
}

impl CabinetSet {
    /// Reads `first`, the cabinets that continue it in later volumes, and any others that follow in its file.
    pub fn read(source: &Source, first: Header) -> Result<Self> {
        let mut set = Self::default();
        let mut volume_starts = (1..).map_while(|volume| source.volume_start(volume));
        let (mut waiting, mut is_continuation) = (Some(first), false);
        while let Some(header) = waiting {
            // A volume that starts with no cabinet is a piece of one that was cut up.
            let mut continuation = None;
            while header.next.is_some()
                && continuation.is_none()
                && let Some(start) = volume_starts.next()
            {
                if start > header.range.start {
                    continuation = Header::at(source, start)?;
                }
            }
            if let (Some(name), false) = (&header.previous, is_continuation) {
                set.note(missing(name));
            }
            let limit = continuation.as_ref().map_or(source.len(), |next| next.range.start);
            match set.add_cabinet(source, &header, limit) {
                Err(error) if error.is_damage() => set.note(error),
                added => added?,
            }
            set.end = header.range.end;
            is_continuation = continuation.is_some();
            if let (Some(name), false) = (&header.next, is_continuation) {
                set.note(missing(name));
                set.unfinished.clear();
            }
            waiting = match continuation {
                None => Header::search(source, header.range.end)?,
                next => next,
            };
            let gap = header.range.end..waiting.as_ref().map_or(source.len(), |next| next.range.start);
            if !is_continuation && !header.has_reserve && !is_padding(source, &gap)? {
                set.gap.get_or_insert(gap);
            }
        }
        Ok(set)
    }

    fn note(&mut self, defect: Error) {
        self.defect.get_or_insert(defect);
    }

    /// Adds the folders and files of one cabinet, which ends by `limit`.
    fn add_cabinet(&mut self, source: &Source, header: &Header, limit: u64) -> Result<()> {
        if header.range.end > limit {
            self.note(Error::truncated("the archive is cut short"));
        }
        let unfinished = std::mem::take(&mut self.unfinished);
        let folders = header.folders(source, limit)?;
        let mut files = Vec::new();
        let listed = header.files(source, &folders, &mut files);
        let key = |file: &FileRecord| (file.entry.path.clone(), file.offsets.clone());

        let is_continued = files.iter().any(|file| file.is_from_previous);
        let is_joined = files.iter().any(|file| file.is_from_previous && unfinished.contains(&key(file)));
        if is_continued != is_joined || is_joined == unfinished.is_empty() {
            self.note(Error::damaged("the cabinets of the set do not fit together"));
        }
        let first_folder = self.folders.len() - usize::from(is_joined);
        try_reserve("the list of the cabinet's folders", &mut self.folders, folders.len())?;
        for (index, folder) in folders.into_iter().enumerate() {
            if index > 0 || !is_joined {
                self.folders.push(Folder { compression: folder.compression, size: 0, extents: Vec::new() });
            }
            let extents = &mut self.folders[first_folder + index].extents;
            if index > 0 || !is_continued || !extents.is_empty() {
                extents.push(folder.extent);
            }
        }

        limits::check_entries((self.files.len() + files.len()) as u64)?;
        try_reserve("the list of the cabinet's files", &mut self.files, files.len())?;
        for mut file in files {
            if file.goes_to_next {
                self.unfinished.insert(key(&file));
            }
            if !(file.is_from_previous && unfinished.contains(&key(&file))) {
                file.folder += first_folder;
                let size = &mut self.folders[file.folder].size;
                *size = file.offsets.end.max(*size);
                self.files.push(file);
            }
        }
        listed
    }
}

/// Whether `gap` is too short to have been a cabinet, or has only the zeros that pad one.
fn is_padding(source: &Source, gap: &Range<u64>) -> Result<bool> {
    let len = gap.end.saturating_sub(gap.start);
    if len < HEADER_LEN {
        return Ok(true);
    }
    let head = source.bytes_up_to(gap.start, len.min(GAP_SAMPLE_SIZE))?;
    Ok(padding::is_padding(len, gap.end) && head.iter().all(|byte| *byte == 0))
}

fn missing(name: &[u8]) -> Error {
    Error::truncated(format!("the cabinet {} is missing", Escaped(name)))
}
