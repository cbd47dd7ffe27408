//! Gives an archive the [`Guard`] that suits its format and its mount.
//!
//! The members end at the *append offset*, behind which `tar -r` and `zip -g` write. The guard sums the first
//! and last MiB on either side of it. A writable mount of a small archive with no checksums sums all of it.

use std::fs::File;
use std::io::Write;
use std::sync::{Arc, Weak};

use crate::base::disk::Dir;
use crate::base::error::Result;
use crate::format::{self, Archive, OpenOptions, Reader};
use crate::source::{Appending, Guard, Sampling, Source};

/// How much of each end of a range stands for the whole.
const SAMPLE_SIZE: u64 = 1 << 20;
/// The same for an archive with checksums that is one of many, or in volumes.
const SMALL_SAMPLE_SIZE: u64 = 16 << 10;
/// A writable archive with no checksums is summed whole up to this size, which costs its mount some
/// milliseconds.
const MAX_SUMMED_WHOLE: u64 = 64 << 20;
const BUFFER_SIZE: u64 = 64 << 10;
/// A longer tail is not worth a copy at every mount.
const MAX_TAIL: u64 = 256 << 20;

/// Makes reads of the mounted `archive` fail once another program has overwritten it.
///
/// If it `is_writable`, its tail is copied to a nameless file, so that it can still be saved after another
/// program has appended to it.
pub fn guard(archive: &Archive, open_options: &OpenOptions, is_writable: bool) -> Result<()> {
    let source = &archive.source;
    if source.only_file().is_none() {
        return guard_files(archive);
    }
    let offset = archive.reader.append_offset().unwrap_or(u64::MAX).min(source.len());
    let temporary = open_options.temporary.as_deref().filter(|_| is_writable);
    let tail_copy = temporary.and_then(|directory| {
        copy_tail(source, offset, directory)
            .inspect_err(|error| log::info!("no copy of the archive's end is kept: {error}"))
            .ok()?
    });
    set_guard(source, offset, tail_copy, archive, open_options, is_writable)
}

/// Guards the `file` whose first `kept` bytes are those of `archive`, as it was before an append.
pub fn guard_appended(file: &Source, kept: u64, archive: &Archive, open_options: &OpenOptions) -> Result<()> {
    set_guard(file, kept, None, archive, open_options, true)
}

/// Guards an archive that is only read and has no file of its own: it is in volumes, or one of several.
pub fn guard_files(archive: &Archive) -> Result<()> {
    let has_checksums = has_checksums(archive);
    let sample_size = if has_checksums { SMALL_SAMPLE_SIZE } else { SAMPLE_SIZE };
    archive.source.guard_files(Sampling { has_checksums, sample_size })
}

fn has_checksums(archive: &Archive) -> bool {
    archive.kind.compressor.is_some() || archive.kind.capabilities().checksums
}

/// Guards `source`, which has the members of `archive` before `offset`.
fn set_guard(
    source: &Source,
    offset: u64,
    tail_copy: Option<File>,
    archive: &Archive,
    open_options: &OpenOptions,
    is_writable: bool,
) -> Result<()> {
    let Some(file) = source.only_file() else { return Ok(()) };
    let has_checksums = has_checksums(archive);
    let is_summed_whole = is_writable && !has_checksums && offset <= MAX_SUMMED_WHOLE;
    let sample_size = if is_summed_whole { MAX_SUMMED_WHOLE } else { SAMPLE_SIZE };

    let old = Arc::downgrade(&archive.reader);
    let open_options = OpenOptions { known_type: Some(archive.kind), ..open_options.clone() };
    let keeps_entries = Box::new(move |file: &File| starts_with_entries(file, &old, &open_options));
    let appending = Appending { offset, keeps_entries, tail_copy };
    // Reads with checksums go on after a write anyway, so only a save needs to know of it.
    let watcher = (is_writable || !has_checksums).then(Arc::default);
    let sampling = Sampling { has_checksums, sample_size };
    source.set_guard(Guard::new(file, sampling, Some(appending), watcher.as_ref())?);
    Ok(())
}

fn copy_tail(source: &Source, start: u64, directory: &Dir) -> Result<Option<File>> {
    if !(1..=MAX_TAIL).contains(&(source.len() - start)) {
        return Ok(None);
    }
    let mut copy = directory.create_unnamed()?;
    for offset in (start..source.len()).step_by(BUFFER_SIZE as usize) {
        copy.write_all(&source.bytes_up_to(offset, BUFFER_SIZE)?)?;
    }
    Ok(Some(copy))
}

/// Whether the archive in `file` begins with all the entries of `old`, each in its old place.
fn starts_with_entries(file: &File, old: &Weak<dyn Reader>, open_options: &OpenOptions) -> Result<bool> {
    let Some(old) = old.upgrade() else { return Ok(false) };
    let list = |format: &dyn Reader| -> Result<Vec<_>> {
        let mut entries = Vec::new();
        format.entries(&mut |entry| {
            entries.push((entry.path, entry.kind, entry.metadata, entry.data));
            Ok(())
        })?;
        Ok(entries)
    };
    let open_options = OpenOptions { charset: old.charset(), ..open_options.clone() };
    match format::open(Source::of_file(file.try_clone()?)?, &open_options) {
        Ok(new) => Ok(list(&*new.reader)?.starts_with(&list(&*old)?)),
        Err(_) => Ok(false),
    }
}
