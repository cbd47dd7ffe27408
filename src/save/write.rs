//! Writes a list of items as an archive, and proves by reading it back that it holds them.
//!
//! This needs no mount, and replaces nothing. The format and dialect are those of [`Job::old`], which
//! is an empty archive where the items come from elsewhere.

use std::collections::HashMap;
use std::sync::Arc;

use super::carry::{carry_damage, carry_proofs};
use super::verify::verify;
use crate::base::error::{Error, Result};
use crate::base::text::{Escaped, abbreviated_list, counted, rounded_size};
use crate::format::{self, Archive, Carried, Item, Job, OpenOptions, Output, Segment, Sink, Step};
use crate::fs::{EntryDefaults, LevelSnapshot, View};
use crate::source::Source;

/// How a new archive is read back.
pub struct ReadBack<'a> {
    pub open_options: &'a OpenOptions,
    pub defaults: &'a EntryDefaults,
    /// Decode the blocks that were copied too, because the old archive may have been written to.
    pub decode_copies: bool,
}

/// A new archive that has passed its checks, with the tree that it shows.
pub struct Verified {
    pub archive: Archive,
    pub view: View,
}

/// Why there is no verified archive.
pub enum Failure {
    Write(Error),
    /// It was written, but does not read back right. If it opens at all, this is what it shows.
    Verify(Error, Option<Box<View>>),
}

/// Writes the items of `job` to the empty `file`, and verifies the result.
///
/// `finish` runs in between. It syncs the file, and returns the source to read it back from.
pub fn write_and_verify(
    job: &Job<'_>,
    file: &dyn Sink,
    finish: impl FnOnce() -> Result<Source>,
    read_back: &ReadBack<'_>,
) -> Result<Verified, Failure> {
    let (segments, mut carried) =
        write(job, file).map_err(|error| Failure::Write(name_damaged_files(job, error)))?;
    let samples = std::mem::take(&mut carried.samples);
    let unproved = carried.keeps_proofs.then(|| std::mem::take(&mut carried.unproved));
    let written = finish().map_err(Failure::Write)?;
    let new = reopen(job, written, carried, read_back).map_err(|error| Failure::Verify(error, None))?;
    if let Err(error) = verify(job, &new.archive, &new.view, &segments, read_back.decode_copies) {
        return Err(Failure::Verify(error, Some(Box::new(new.view))));
    }
    // An export is not read again, but by a later mount.
    if !job.is_export || read_back.open_options.indexes.is_some() {
        if let Some(unproved) = unproved {
            carry_proofs(job.old, &new.archive, &segments, &unproved).map_err(Failure::Write)?;
        }
        carry_damage(job, &new.archive, &new.view);
        format::index::attach_saved(job.old, &new.archive, &segments, &samples, read_back.open_options);
    }
    Ok(new)
}

/// Adds to an error of a compressed stream the files that its damage has hit. Such a stream is read in ranges of
/// many files, so its errors name none.
fn name_damaged_files(job: &Job<'_>, error: Error) -> Error {
    if !error.is_damage() || job.old.kind.compressor.is_none() {
        return error;
    }
    let is_hit =
        |item: &&Item| item.old_ranges().any(|range| job.old.decoded.check_known_damage(range).is_err());
    let names = abbreviated_list(job.items.iter().filter(is_hit).map(|item| &item.path[..]));
    if names.is_empty() {
        return error;
    }
    error.advise(format_args!("the stream has changed, so remove or replace what cannot be read: {names}"))
}

/// Runs `attempt`, which writes and verifies `level`, until it succeeds or a change of names cannot help.
pub fn write_level<T>(
    level: &mut LevelSnapshot,
    attempt: impl Fn(&LevelSnapshot) -> Result<T, Failure>,
) -> Result<T> {
    loop {
        match attempt(level) {
            Ok(written) => return Ok(written),
            Err(Failure::Write(error)) => return Err(error),
            // Entries of one name are told apart by their order, which the edits may have changed.
            Err(Failure::Verify(error, view))
                if error.is_damage() && level.rename_ambiguous(view.as_deref()) =>
            {
                log::debug!(
                    "writing again, with entries of one name under the names that they show: {error}"
                );
            }
            Err(Failure::Verify(error, _)) => {
                return Err(error.about("the new archive does not read back right"));
            }
        }
    }
}

/// What writing `job` would do.
pub fn preview(job: &Job<'_>) -> Result<Vec<Step>> {
    Ok(summed(job.writer()?.plan(job)?.steps()))
}

/// Plans and writes. Returns where each part of the file came from, and what the format knows of it.
fn write(job: &Job<'_>, file: &dyn Sink) -> Result<(Vec<Segment>, Carried)> {
    let plan = job.writer()?.plan(job)?;
    let mut total: u64 = 0;
    for step in summed(plan.steps()) {
        log::info!("{}", describe(&step));
        total = total.saturating_add(step.bytes);
    }
    job.progress.begin("saving", total);
    let mut output = Output::new(file, &job.old.source, job.progress)?;
    plan.write(&mut output)?;
    let carried = std::mem::take(&mut output.carried);
    Ok((output.finish()?, carried))
}

/// Opens `source` as an archive of the type that `job` makes, and with the old one's code page.
fn reopen(job: &Job<'_>, source: Source, carried: Carried, read_back: &ReadBack<'_>) -> Result<Verified> {
    let (old, kind) = (job.old, job.repack_as.unwrap_or(job.old).kind);
    let charset = old.reader.charset().or_else(|| read_back.open_options.charset.clone());
    let carried = (!read_back.decode_copies).then(|| Arc::new(carried));
    let open_options =
        OpenOptions { charset, known_type: Some(kind), carried, ..read_back.open_options.clone() };
    let archive = format::open(source, &open_options)?;
    let view = View::load(&archive, read_back.defaults)?;
    if let Some(reason) = archive.read_only_reason() {
        // A header that was copied may have gone bad since the mount. The listing then ends at its file.
        let mut finder = view.finder();
        let missing = job.items.iter().find(|item| !item.is_hidden && finder.content_of(item).is_err());
        let error = Error::damaged(reason);
        return Err(if let Some(item) = missing { error.about(Escaped(&item.path)) } else { error });
    }
    Ok(Verified { view, archive })
}

/// Adds up the steps that differ only in their counts of blocks and bytes.
fn summed(steps: Vec<Step>) -> Vec<Step> {
    let mut sums: Vec<Step> = Vec::new();
    let mut positions = HashMap::new();
    for step in steps.into_iter().filter(|step| step.blocks > 0 || step.bytes > 0) {
        let key = (step.action as u8, step.method.clone(), step.reason.clone());
        let position = *positions.entry(key).or_insert(sums.len());
        match sums.get_mut(position) {
            Some(sum) => {
                sum.blocks += step.blocks;
                sum.bytes = sum.bytes.saturating_add(step.bytes);
            }
            None => sums.push(step),
        }
    }
    sums
}

/// A step in words, such as "splice 1 block (205 MiB) as LZMA2:d=16m: 1 file left it".
pub fn describe(step: &Step) -> String {
    let action = format!("{:?}", step.action).to_lowercase();
    let method = if step.method.is_empty() { String::new() } else { format!(" as {}", step.method) };
    let (blocks, bytes) = (counted(step.blocks, "block"), rounded_size(step.bytes));
    format!("{action} {blocks} ({bytes}){method}: {}", step.reason)
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::ops::Range;
    use std::process::Command;

    use super::*;
    use crate::base::disk::{Dir, Observer};
    use crate::base::time::Timestamp;
    use crate::format::{ArchiveType, Changes, Contents, Kind, Metadata, Piece};
    use crate::method::Method;

    /// The bytes of the only item.
    struct Text(&'static str);

    impl Contents for Text {
        fn read(&self, _: usize, range: Range<u64>) -> Box<dyn Read + Send + '_> {
            Box::new(&self.0.as_bytes()[range.start as usize..self.0.len().min(range.end as usize)])
        }
    }

    #[test]
    fn items_go_into_any_format_with_no_mount() {
        let temp = tempfile::tempdir().unwrap();
        let dir = Arc::new(Dir::open(temp.path(), &Observer::default()).unwrap());
        let time = Timestamp::new(1_600_000_000, 0);
        let items = [Item {
            path: b"d/f".into(),
            kind: Kind::File,
            metadata: Metadata { mode: Some(0o640), modified: Some(time), ..Metadata::default() },
            origin: None,
            changes: Changes::all(),
            is_hidden: false,
            size: 5,
            pieces: vec![Piece::New(5)],
        }];
        for name in ["a.7z", "a.zip", "a.tar.gz"] {
            let kind = ArchiveType::of_file_name(name.as_bytes()).unwrap();
            let open_options = OpenOptions::for_test(name);
            let empty = format::open(Source::of_bytes(&kind.empty().unwrap()), &open_options).unwrap();
            let job = Job {
                old: &empty,
                items: &items,
                contents: &Text("hello"),
                method: &Method::new(&[], kind.methods().unwrap(), None).unwrap(),
                recompress: false,
                encrypt: false,
                memory_limit: u64::MAX,
                directory: &dir,
                encrypts_scratch: false,
                progress: &open_options.progress,
                is_export: false,
                repack_as: None,
            };
            let defaults = EntryDefaults::new(name.as_bytes(), time);
            let read_back =
                ReadBack { open_options: &open_options, defaults: &defaults, decode_copies: false };
            let file = dir.create(name).unwrap();
            assert!(
                write_and_verify(&job, &file, || Source::of_file(dir.open_to_read(name)?), &read_back)
                    .is_ok(),
                "{name}"
            );

            let extracted =
                Command::new("bsdtar").args(["-xOf", name, "d/f"]).current_dir(&temp).output().unwrap();
            assert_eq!(extracted.stdout, b"hello", "{name}");
        }
    }
}
