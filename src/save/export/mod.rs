//! "Save as": writes what a mount shows into another archive, and changes nothing about the mount.
//!
//! There are two ways to write it. Both go through [`write_and_verify`], as a save does.
//!
//! - *Deriving* has the source's own writer make it, so that blocks are copied and records carried over. That
//!   needs the same format and the same [`encryption`]. A tar may change its compressor on the way.
//! - *Converting* adds every file to a blank archive of the target's type. [`items`] says what that loses.
//!
//! Unreadable files are looked for only where there is a reason to, so that a sound source is decoded once: if
//! damage is known, if blocks are about to be copied without being decoded, or after an attempt has failed.

mod contents;
mod encryption;
mod inner;
mod items;
mod loose;
mod names;

use std::cell::Cell;
use std::collections::HashSet;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

pub use encryption::{Encryption, Secrecy};

use super::settings::check_readable;
use super::write::{Failure, ReadBack, write_and_verify};
use crate::base::disk::{Dir, DiskFile};
use crate::base::error::{Cause, Error, Result, catch_panic};
use crate::base::progress::Progress;
use crate::base::text::{Escaped, abbreviated_list, counted};
use crate::base::time::Timestamp;
use crate::cache::{Cache, Decoded};
use crate::codec::Coder;
use crate::codec::cipher::Keyring;
use crate::format::{self, Archive, ArchiveType, Job, OpenOptions};
use crate::fs::{EntryDefaults, Filesystem, TreeCopy};
use crate::graph::DecodeContext;
use crate::method::{Container, Method};
use crate::source::Source;
use contents::ItemContents;
use encryption::TargetEncryption;

/// The most that the cache of the new archive holds. It is read from front to back, so it needs no spill file.
const READ_BACK_CACHE: u64 = 64 << 20;
/// How many unreadable files get a notice each. The log has them all.
const MAX_SKIP_NOTICES: usize = 100;
/// What an export that fails on unreadable files advises.
const SKIP_ADVICE: &str = "-o skip_damaged leaves such files out";
/// The `m...` switches that have no say in how blocks are compressed.
const NEUTRAL_SWITCHES: [&str; 10] = ["mt", "memuse", "he", "hc", "em", "tc", "tm", "ta", "cl", "cu"];

/// A request to write a mount's files into a new archive.
pub struct Export {
    pub kind: ArchiveType,
    /// The name that the new archive will have, with no directory.
    pub file_name: Vec<u8>,
    /// The real path that it will have, if it may get the draft of an index. Whoever names it finishes that.
    pub indexed_path: Option<PathBuf>,
    /// The `m...` options, as typed.
    pub method: Vec<String>,
    /// The code page for a zip's names.
    pub charset: Option<String>,
    /// Encode every block anew, even where it could be copied.
    pub recompress: bool,
    /// Leave out the files that cannot be read, rather than fail.
    pub skip_damaged: bool,
    pub encryption: Encryption,
    /// An empty file, open for reading and writing. After a failure it holds nothing of use.
    pub file: File,
    /// The directory for nameless scratch files.
    pub scratch: Arc<Dir>,
    /// Reports on this export, and cancels it.
    pub progress: Arc<Progress>,
}

/// Exports one mount, writable or not.
pub struct Exporter {
    /// The mount's cache, which has its keys and its memory limit.
    pub cache: Cache,
    pub secrecy: Secrecy,
    /// The directory of indexes, if the mount uses them.
    pub indexes: Option<Arc<Dir>>,
}

/// An export whose options have been checked.
struct Run<'a> {
    export: &'a Export,
    file: DiskFile,
    encryption: TargetEncryption,
    /// An archive of the target's type with nothing in it.
    blank: Archive,
    /// What `blank` and the new archive are opened with.
    open_options: OpenOptions,
    /// Whether every block is to be encoded anew.
    recompress: bool,
    /// Set once copying the source's records has failed, though its files are sound.
    has_bad_records: Cell<bool>,
}

impl Exporter {
    /// Writes, syncs and verifies the new archive. Returns the notices for the user.
    ///
    /// It takes a snapshot, so no save may run meanwhile. Fails with [`Cause::Usage`], [`Cause::Password`],
    /// [`Cause::Conflict`] or [`Cause::Unsaved`].
    pub fn export(&self, fs: &Filesystem, export: Export) -> Result<Vec<String>> {
        let result = catch_panic(|| {
            let run = self.prepare(&fs.archive(), &export)?;
            let (tree, notices) = inner::copy_tree(fs, &export)?;
            Ok([notices, run.write(tree)?].concat())
        });
        export.progress.end();
        result.map_err(|error| match error.cause {
            Cause::Usage | Cause::Password | Cause::Conflict => error,
            _ => error.with_cause(Cause::Unsaved),
        })
    }

    /// Checks the options, and opens the blank archive.
    fn prepare<'a>(&self, source: &Archive, export: &'a Export) -> Result<Run<'a>> {
        let kind = export.kind;
        let empty = kind.empty()?;
        let mount = self.cache.decoding();
        let switches = crate::method::Options::parse(&export.method, container(kind))?;
        let encryption = self.secrecy.settle(source, &mount.keys, export, switches)?;
        let keys = match &encryption.password {
            _ if encryption.is_as_source => mount.keys.clone(),
            Some(password) => {
                let password = password.clone();
                let keys = Keyring::new(|_| Ok(password));
                keys.password()?;
                keys
            }
            None => Keyring::default(),
        };
        let decoding = DecodeContext { keys, memory_limit: mount.memory_limit };
        // Restart points hold data in the clear. A compressed stream takes its own as its first mount scans it.
        let is_secret = self.secrecy.hides(source) || encryption.password.is_some();
        let has_index = export.indexed_path.is_some() && kind.compressor.is_none() && !is_secret;
        let open_options = OpenOptions {
            file_name: export.file_name.clone(),
            path: export.indexed_path.clone().unwrap_or_default(),
            ignore_zeros: false,
            charset: export.charset.clone().filter(|_| container(kind) == Container::Zip),
            is_single_file: kind.capabilities().single_file,
            expects_tar: kind.is_sequential(),
            has_waiting_edits: false,
            cache: Cache::new(READ_BACK_CACHE.min(self.cache.stats().limit), None, decoding),
            progress: export.progress.clone(),
            indexes: if has_index { self.indexes.clone() } else { None },
            temporary: None,
            known_type: Some(kind),
            carried: None,
        };
        Ok(Run {
            export,
            file: export.file.try_clone()?.into(),
            encryption,
            blank: format::open(Source::of_bytes(&empty), &open_options)?,
            open_options,
            recompress: export.recompress
                || export.method.iter().any(|option| decides_coding(option))
                || needs_7zip_fork(source),
            has_bad_records: Cell::new(false),
        })
    }
}

/// The set of `m...` options of a type that is written.
fn container(kind: ArchiveType) -> Container {
    kind.methods().unwrap_or(Container::Tar)
}

/// Whether an `m...` option has a say in coders, level or solidity.
fn decides_coding(option: &str) -> bool {
    let name = option.get(1..).and_then(|body| body.split(|c: char| !c.is_ascii_alphabetic()).next());
    !NEUTRAL_SWITCHES.iter().any(|neutral| name.is_some_and(|name| name.eq_ignore_ascii_case(neutral)))
}

/// Whether `source` is a 7z with coders that only forks of 7-Zip have. A copy should open in 7-Zip itself.
fn needs_7zip_fork(source: &Archive) -> bool {
    let blocks = source.decoded.blocks();
    let is_forks = |coder: &Coder| matches!(coder, Coder::Zstd { .. } | Coder::Brotli | Coder::Lz4);
    source.kind.methods() == Some(Container::SevenZ)
        && (0..blocks.count())
            .any(|index| blocks.block(index).is_ok_and(|block| block.graph.coders().iter().any(is_forks)))
}

/// The notices that these paths are left out, each for its error.
fn skip_notices(unreadable: &[(Vec<u8>, Error)]) -> Vec<String> {
    let (named, rest) = unreadable.split_at(unreadable.len().min(MAX_SKIP_NOTICES));
    let notice = |(path, error): &(Vec<u8>, Error)| format!("left out {}: {error}", Escaped(path));
    let mut notices: Vec<_> = named.iter().map(notice).collect();
    if !rest.is_empty() {
        let count = counted(rest.len() as u64, "more unreadable file");
        notices
            .push(format!("left out {count}: {}", abbreviated_list(rest.iter().map(|(path, _)| &path[..]))));
    }
    notices
}

impl Run<'_> {
    /// Writes `tree`, a second time if the first attempt finds files to skip, or records that it cannot copy.
    fn write(&self, mut tree: TreeCopy<'_>) -> Result<Vec<String>> {
        let (kind, source) = (self.export.kind, tree.archive.clone());
        let mut notices = self.encryption.notices.clone();
        if self.export.charset.is_some() && self.open_options.charset.is_none() {
            notices.push(format!("a new {kind} has no legacy names, so charset= is not used"));
        }
        let leftovers = tree.inner_levels().filter_map(super::leftover);
        notices.extend(leftovers.map(|error| format!("some edits are left out: {error}")));
        // Wrong options are reported before any work is done.
        self.method(&tree)?;
        notices.extend(items::leave_out_unsupported(&mut tree, kind)?);

        // Reading a tar back runs the checksums of its compressor, if it has any.
        let copies_unchecked = self.derives(&tree) && !self.encodes_all(&source) && !kind.is_sequential();
        if !copies_unchecked && source.decoded.first_damage().is_none() {
            let error = match self.attempt(&tree) {
                Ok(losses) => return Ok([notices, losses].concat()),
                Err(error) => error,
            };
            if !error.is_unreadable_data() {
                return Err(error);
            }
            let skipped = self.skip_unreadable(&mut tree, &source.decoded)?;
            if skipped.is_empty() && source.decoded.first_damage().is_none() {
                if !error.is_damage() || !self.derives(&tree) {
                    return Err(error);
                }
                // Every file is sound, so the damage lies in the records that were copied.
                notices.push(format!("the source's own headers are not copied, as that failed: {error}"));
                self.has_bad_records.set(true);
            }
            notices.extend(skipped);
            self.file.resize(0)?;
        } else if copies_unchecked && source.decoded.has_chunks() {
            // Blocks are copied from the disk, which may have gone bad since the cache got their chunks.
            let fresh = source.decoded.afresh();
            let skipped = self.skip_unreadable(&mut tree, &fresh);
            source.decoded.confirm_damage(&fresh);
            notices.extend(skipped?);
        } else {
            notices.extend(self.skip_unreadable(&mut tree, &source.decoded)?);
        }
        Ok([notices, self.attempt(&tree)?].concat())
    }

    /// Whether the source's own writer can make the new archive.
    fn derives(&self, tree: &TreeCopy<'_>) -> bool {
        let (source, switches) = (&tree.archive, &self.encryption.switches);
        let recodes_names = switches.local_names
            || switches.utf8_names
            || (self.open_options.charset.is_some()
                && self.blank.reader.charset() != source.reader.charset());
        // A tar's headers lie between its files, so damage may have hit them.
        let may_have_bad_headers = source.kind.is_sequential() && source.decoded.first_damage().is_some();
        let has_sound_records = tree.can_list_archive && !may_have_bad_headers && !self.has_bad_records.get();
        (source.kind == self.export.kind || source.kind.is_sequential())
            && source.kind.format == self.export.kind.format
            && source.export_writer().is_ok()
            && self.encryption.is_as_source
            && has_sound_records
            && (!recodes_names || tree.names().all(|(path, ..)| path.is_ascii()))
    }

    /// Whether a derived archive has none of the blocks of `source`.
    fn encodes_all(&self, source: &Archive) -> bool {
        self.recompress || source.kind != self.export.kind
    }

    /// The method to encode with. What the options leave unsaid follows a source of the same type.
    fn method(&self, tree: &TreeCopy<'_>) -> Result<Method> {
        let (kind, source) = (self.export.kind, &tree.archive);
        let dominant = if source.kind == kind { source.reader.dominant_method() } else { None };
        let mut method = Method::new(&self.export.method, container(kind), dominant)?;
        method.options.encrypt_header = self.encryption.switches.encrypt_header;
        method.options.zip_cipher = self.encryption.switches.zip_cipher;
        if !self.export.method.is_empty() {
            check_readable(&method, self.open_options.cache.decoding().memory_limit)?;
        }
        Ok(method)
    }

    /// Reads every file, and fails with those that cannot be read, or leaves them out and returns the notices.
    fn skip_unreadable(&self, tree: &mut TreeCopy<'_>, decoded: &Decoded) -> Result<Vec<String>> {
        let unreadable = contents::find_unreadable(tree, decoded, &self.export.progress)?;
        let Some((_, first_error)) = unreadable.first() else { return Ok(Vec::new()) };
        for (path, error) in &unreadable {
            log::info!("{} cannot be read: {error}", Escaped(path));
        }
        let paths = || unreadable.iter().map(|(path, _)| &path[..]);
        if !self.export.skip_damaged {
            let (count, names) = (counted(unreadable.len() as u64, "file"), abbreviated_list(paths()));
            // A wrong key gives noise, which a decoder cannot tell from damage.
            let may_be_key = first_error.is_damage() && tree.archive.reader.is_encrypted();
            let doubt = if may_be_key { ", or has another password" } else { "" };
            return Err(Error::damaged(format!("{count} cannot be read: {names} ({first_error}{doubt})"))
                .advise(SKIP_ADVICE));
        }
        let left_out: HashSet<_> = paths().collect();
        tree.leave_out(|path, _, _| left_out.contains(path));
        Ok(skip_notices(&unreadable))
    }

    /// Writes and verifies the new archive. Returns the notices of what it does not hold.
    fn attempt(&self, tree: &TreeCopy<'_>) -> Result<Vec<String>> {
        let (export, source) = (self.export, &*tree.archive);
        let (derives, method) = (self.derives(tree), self.method(tree)?);
        let mut defaults = EntryDefaults::new(&export.file_name, Timestamp::default());
        let mut notices = Vec::new();
        if export.kind.capabilities().single_file {
            let name = items::only_file(tree, export.kind)?;
            if name != defaults.nameless {
                let (old, new) = (Escaped(name), Escaped(&defaults.nameless));
                notices.push(format!("{} holds no name, so {old} will show as {new}", export.kind));
            }
            defaults.nameless = name.into();
        }
        let files = if derives {
            items::derived(tree, &method.options)?
        } else {
            items::converted(tree, &self.blank, &method.options, &mut notices)?
        };
        let (items, backings): (Vec<_>, Vec<_>) = files.into_iter().unzip();
        let contents = ItemContents::new(tree, &items, &backings, &export.progress);
        let job = Job {
            old: if derives { source } else { &self.blank },
            items: &items,
            contents: &contents,
            method: &method,
            recompress: derives && self.encodes_all(source),
            encrypt: self.encryption.password.is_some(),
            memory_limit: self.open_options.cache.decoding().memory_limit,
            directory: &export.scratch,
            encrypts_scratch: false,
            progress: &export.progress,
            is_export: true,
            repack_as: (derives && source.kind != export.kind).then_some(&self.blank),
        };
        let finish = || {
            contents.verify()?;
            self.file.sync()?;
            Source::of_file(export.file.try_clone()?)
        };
        // Even `recompress` copies a block whose coders are unknown, and that must not pass.
        let decode_copies = job.recompress;
        let read_back = ReadBack { open_options: &self.open_options, defaults: &defaults, decode_copies };
        match write_and_verify(&job, &self.file, finish, &read_back) {
            Ok(_) => export.progress.check().map(|()| notices),
            Err(Failure::Write(error)) => Err(contents.first_failure().unwrap_or(error)),
            Err(Failure::Verify(error, _)) => {
                export.progress.check()?;
                Err(error.about("the new archive does not read back right"))
            }
        }
    }
}
