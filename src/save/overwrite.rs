//! Tells an archive that was touched or appended to from one that was overwritten in place.
//!
//! The members end at the *append offset*, behind which `tar -r` and `zip -g` write. They count as
//! intact if the first and last MiB before that offset are unchanged. For what lies between, most
//! formats have checksums. A plain tar has none, so a small one is hashed whole. In a large one any
//! write counts as overwriting, unless the file has all its old headers and more behind them.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::{Arc, Weak};

use crate::base::disk::Dir;
use crate::base::error::Result;
use crate::format::{self, Archive, OpenOptions, Reader};
use crate::source::{Guard, Inspector, Integrity, Source, Stamp, Tail};

/// How much of each end of a range stands for the whole.
const SAMPLE: u64 = 1 << 20;
/// An archive with no checksums is hashed whole up to this size, which costs its mount some milliseconds.
const MAX_HASHED_WHOLE: u64 = 64 << 20;
const PIECE: u64 = 64 << 10;
/// A longer tail is not worth a copy at every mount.
const MAX_TAIL: u64 = 256 << 20;

/// Makes reads of `archive` fail once another program has overwritten it.
///
/// With `temporary`, a directory for nameless files, its tail is copied there, so that the archive can
/// still be saved after another program has appended to it.
pub fn guard(archive: &Archive, open_options: &OpenOptions, temporary: Option<&Dir>) -> Result<()> {
    let source = &archive.source;
    let Some(file) = source.only_file() else { return Ok(()) };
    let stamp = Stamp::of(file)?;
    let append_offset = archive.reader.append_offset().unwrap_or(u64::MAX).min(source.len());
    let lacks_checksums = archive.kind.compressor.is_none() && !archive.kind.capabilities().checksums;
    let sample_size =
        if lacks_checksums && append_offset <= MAX_HASHED_WHOLE { MAX_HASHED_WHOLE } else { SAMPLE };
    let is_sampled_whole = append_offset <= 2 * sample_size;
    let needs_watch = !is_sampled_whole && (lacks_checksums || temporary.is_some());
    let inspector = FileInspector {
        opened_as: stamp,
        append_offset,
        members: sample(source, 0..append_offset, sample_size)?,
        tail: sample(source, append_offset..source.len(), sample_size)?,
        sample_size,
        watch: if needs_watch { WriteWatch::new(file) } else { None },
        unchecked: lacks_checksums.then(|| {
            (
                Arc::downgrade(&archive.reader),
                OpenOptions { known_type: Some(archive.kind), ..open_options.clone() },
            )
        }),
    };
    let tail = temporary.and_then(|directory| {
        copy_tail(source, append_offset, directory)
            .inspect_err(|error| log::info!("no copy of the archive's end is kept: {error}"))
            .ok()?
    });
    source.set_guard(Guard::new(stamp, Box::new(inspector), tail));
    Ok(())
}

fn copy_tail(source: &Source, start: u64, directory: &Dir) -> Result<Option<Tail>> {
    if !(1..=MAX_TAIL).contains(&(source.len() - start)) {
        return Ok(None);
    }
    let mut copy = directory.create_unnamed()?;
    for offset in (start..source.len()).step_by(PIECE as usize) {
        std::io::Write::write_all(&mut copy, &source.bytes_up_to(offset, PIECE)?)?;
    }
    Ok(Some(Tail { start, copy }))
}

/// The CRC-32 of `size` bytes at each end of `range`.
fn sample(source: &Source, range: Range<u64>, size: u64) -> Result<u32> {
    let head = range.start..range.end.min(range.start + size);
    let tail = head.end.max(range.end.saturating_sub(size))..range.end;
    let mut crc = crc32fast::Hasher::new();
    for end in [head, tail] {
        for offset in end.clone().step_by(PIECE as usize) {
            crc.update(&source.bytes(offset, PIECE.min(end.end - offset))?);
        }
    }
    Ok(crc.finalize())
}

/// What is remembered of an archive's file.
struct FileInspector {
    opened_as: Stamp,
    append_offset: u64,
    /// The samples of what lies before and behind the append offset.
    members: u32,
    tail: u32,
    sample_size: u64,
    watch: Option<WriteWatch>,
    /// For an archive with no checksums: its entries, and the means to list it again.
    unchecked: Option<(Weak<dyn Reader>, OpenOptions)>,
}

impl Inspector for FileInspector {
    fn inspect(&mut self, file: &File) -> Result<Integrity> {
        let (now, old_len) = (Source::of_file(file.try_clone()?)?, self.opened_as.len);
        let has = |range: Range<u64>, crc: u32| match sample(&now, range, self.sample_size) {
            Err(error) if error.is_damage() => Ok(false),
            sampled => sampled.map(|sampled| sampled == crc),
        };
        if !has(0..self.append_offset, self.members)? {
            return Ok(Integrity::Overwritten);
        }
        let has_old_tail = has(self.append_offset..old_len, self.tail)?;
        let is_appended = !has_old_tail || now.len() != old_len;
        // A write through `mmap` raises no event, so a new time needs a `touch` to explain it.
        let events = self.watch.as_ref().map_or(0, |watch| watch.seen);
        let has_odd_time =
            Stamp::of(file)?.modified != self.opened_as.modified && events & libc::IN_ATTRIB == 0;
        let is_middle_in_doubt = self.append_offset > 2 * self.sample_size
            && (is_appended || has_odd_time || events & libc::IN_MODIFY != 0);
        if !is_middle_in_doubt && !is_appended {
            return Ok(Integrity::Unchanged);
        }
        if let Some((old, open_options)) = &self.unchecked
            && is_middle_in_doubt
            && !(is_appended && starts_with_entries(now, old, open_options)?)
        {
            return Ok(Integrity::Overwritten);
        }
        Ok(Integrity::IntactBefore(if has_old_tail { old_len } else { self.append_offset }))
    }

    fn has_seen_write(&mut self) -> bool {
        self.watch.as_mut().is_some_and(WriteWatch::take_events)
    }
}

/// Whether the archive in `source` begins with all the entries of `old`, each in its old place.
fn starts_with_entries(source: Source, old: &Weak<dyn Reader>, open_options: &OpenOptions) -> Result<bool> {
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
    match format::open(source, &open_options) {
        Ok(new) => Ok(list(&*new.reader)?.starts_with(&list(&*old)?)),
        Err(_) => Ok(false),
    }
}

/// An inotify watch for writes to one file, which tells them from a mere `touch`.
struct WriteWatch {
    events: File,
    /// The kinds of event so far.
    seen: u32,
}

impl WriteWatch {
    /// `None` if the user has no inotify instance left.
    fn new(file: &File) -> Option<Self> {
        // SAFETY: the call takes no pointer.
        let descriptor = unsafe { libc::inotify_init1(libc::IN_NONBLOCK | libc::IN_CLOEXEC) };
        // SAFETY: the descriptor has just been opened, and nothing else knows of it.
        let events = (descriptor >= 0).then(|| unsafe { File::from_raw_fd(descriptor) })?;
        let path = std::ffi::CString::new(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()?;
        // SAFETY: the path ends in a zero and outlives the call.
        let watch =
            unsafe { libc::inotify_add_watch(descriptor, path.as_ptr(), libc::IN_MODIFY | libc::IN_ATTRIB) };
        (watch >= 0).then_some(Self { events, seen: 0 })
    }

    /// Whether there have been events since the last call.
    fn take_events(&mut self) -> bool {
        let (mut buffer, mut has_any) = ([0; 1024], false);
        while let Ok(len @ 1..) = self.events.read(&mut buffer) {
            // The events of a file have no name, so each is just a `struct inotify_event`, with its mask second.
            for event in buffer[..len].chunks_exact(size_of::<libc::inotify_event>()) {
                self.seen |= u32::from_ne_bytes([event[4], event[5], event[6], event[7]]);
            }
            has_any = true;
        }
        has_any
    }
}
