//! Opens a submount at the first look inside, and again after it has been closed.
//!
//! A first scan can take minutes. So requests do not wait for it on their own threads: they queue up in
//! the submount ([`Namespace::open_then`]), and the one thread that opens it runs them afterwards.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::fallback::{self, Fallback};
use super::submount::{Kind, Member, OpenTree, Submount};
use super::{ArchiveTree, Namespace, Node, TOP, Tree, TreeId};
use crate::base::error::{Cause, Error, Result, catch_panic};
use crate::base::limits::{DEEP_NESTING, MAX_DEEP_ARCHIVES};
use crate::base::pool::ThreadLimits;
use crate::base::text::{Escaped, grouped};
use crate::format::Omission;
use crate::fs::{Filesystem, Stat};
use crate::source::Source;

/// The threads that open archives, one for each. They are many, so that slow ones leave room for others.
pub(super) const THREADS: ThreadLimits = ThreadLimits { essential: 2, max: 256 };

/// How many bytes of two archives are compared at a time.
const COMPARISON_STEP: u64 = 64 << 10;

impl Namespace {
    /// Whether calls on `tree` would go ahead without opening an archive.
    pub fn is_open(&self, tree: TreeId) -> bool {
        tree == TOP || self.submount(tree).ok().is_none_or(|submount| submount.tree_if_open().is_some())
    }

    /// Has another thread open `tree` and then run `job`, even if opening fails. `job` must not panic.
    pub fn open_then(&self, tree: TreeId, job: impl FnOnce() + Send + 'static) {
        let (Some(this), Ok(submount)) = (self.this.upgrade(), self.submount(tree)) else { return job() };
        let mut state = submount.state.lock();
        state.waiters.push(Box::new(job));
        let is_first = state.waiters.len() == 1;
        drop(state);
        if is_first {
            self.opening_threads.execute(move || {
                // This keeps it open for them.
                let _tree = catch_panic(|| this.tree(&submount));
                let waiters = std::mem::take(&mut submount.state.lock().waiters);
                for job in waiters {
                    job();
                }
            });
        }
    }

    /// A submount's tree, which is opened if need be.
    pub(super) fn tree(&self, submount: &Arc<Submount>) -> Result<Arc<dyn Tree>> {
        if let Some(tree) = submount.tree_if_open() {
            return Ok(tree);
        }
        let _opening = submount.opening.lock();
        match submount.tree_if_open() {
            Some(tree) => Ok(tree),
            None => self.open_submount(submount),
        }
    }

    /// Opens a submount that is closed, and gives its nodes the lookup counts that they had.
    fn open_submount(&self, submount: &Arc<Submount>) -> Result<Arc<dyn Tree>> {
        let member = submount.member.as_ref().ok_or_else(|| Error::os(libc::ESTALE))?;
        let parent = self.tree(&member.parent)?;
        let start = Instant::now();
        let tree = match submount.held_files() {
            Some(files) => Arc::new(Fallback::new(parent.clone(), files.clone())),
            None => self.open_member(submount, member)?,
        };
        let directory_path = parent.path(submount.place().directory).unwrap_or_default();
        let mut state = submount.state.lock();
        state.directory_path = directory_path;
        std::mem::take(&mut state.damage).restore(&*tree);
        let lookups = std::mem::take(&mut state.lookups);
        if let Some(fs) = tree.filesystem() {
            fs.restore_lookups(&lookups);
        }
        state.open = Some(OpenTree::new(tree.clone(), Some(parent), start.elapsed()));
        drop(state);
        self.note_opened(submount, tree.filesystem().map_or(0, Filesystem::node_count));
        Ok(tree)
    }

    /// Opens a submount's member as an archive. If its first open fails, it becomes a fallback for good.
    fn open_member(&self, submount: &Submount, member: &Member) -> Result<Arc<dyn Tree>> {
        let is_first = submount.kind.get().is_none();
        let allowed = if is_first { self.count_if_deep(submount) } else { Ok(()) };
        loop {
            let place = submount.place();
            let directory = self.node(member.parent.clone(), place.directory)?;
            let open = || {
                allowed.clone()?;
                let fs = directory.tree.open_archive(place.directory, &place.name)?;
                check_archive(&fs, member).map(|()| fs)
            };
            let opened = catch_panic(open);

            let names = member.parent.names.lock();
            if submount.place() != place {
                continue;
            }
            let volumes = names.volumes(place.directory, &place.name);
            let is_same = |file: Stat| member.is(&file, self.version(&directory, &file, volumes));
            // Other bytes would give the kernel's inode numbers to other files.
            if !is_first && !directory.stat_at(&place.name).is_ok_and(is_same) {
                return Err(Error::os(libc::ESTALE));
            }
            let error = match opened.and_then(|fs| check_volumes(&fs, volumes).map(|()| fs)) {
                Ok(fs) => {
                    log::info!("{}: opened as {}", submount.path(), fs.archive().kind);
                    if is_first {
                        submount.warn_of(fs.omissions(), log::Level::Warn);
                    }
                    submount.kind.get_or_init(|| Kind::Archive);
                    return Ok(Arc::new(ArchiveTree::new(fs, self.opener.clone())));
                }
                Err(error) => error,
            };
            if !is_first || may_pass(&error) {
                log::error!("{}: {error}", submount.path());
                return Err(error);
            }
            // A bomb has any number of archives past the limit.
            let is_repeated = allowed.is_err() && self.has_logged_deep_limit.swap(true, Relaxed);
            let level = if is_repeated { log::Level::Info } else { log::Level::Warn };
            let text = format!("shown as a folder that holds just this file: {error}");
            let omission = if error.is_damage() { Omission::damage(text) } else { Omission::hidden(text) };
            submount.warn_of(vec![omission], level);
            if let Some(fs) = directory.tree.filesystem() {
                fs.withhold_if_changed(member.ino);
            }
            let files = fallback::hold(&directory, volumes, &place.name)?;
            submount.kind.get_or_init(|| Kind::Fallback(files.clone()));
            let Node { tree: parent, .. } = directory;
            return Ok(Arc::new(Fallback::new(parent, files)));
        }
    }

    /// Counts an archive that lies deep, and fails past the limit. That ends a bomb that branches.
    fn count_if_deep(&self, submount: &Submount) -> Result<()> {
        let count = |count: u32| (count < MAX_DEEP_ARCHIVES).then_some(count + 1);
        if submount.depth < DEEP_NESTING || self.deep_archives.try_update(Relaxed, Relaxed, count).is_ok() {
            return Ok(());
        }
        let limit = grouped(MAX_DEEP_ARCHIVES.into());
        Err(Error::unsupported(format!(
            "the mount has opened its limit of {limit} archives that lie {DEEP_NESTING} or more deep"
        )))
    }
}

impl Submount {
    /// Logs what it does not show, and keeps that for `--status` and for exports.
    fn warn_of(&self, omissions: Vec<Omission>, level: log::Level) {
        for omission in &omissions {
            log::log!(level, "{}: {omission}", self.path());
        }
        self.state.lock().omissions = omissions;
    }
}

/// Whether an error tells of a shortage, rather than of the file.
fn may_pass(error: &Error) -> bool {
    matches!(error.cause, Cause::Os(libc::ENOMEM | libc::EMFILE | libc::ENFILE | libc::EAGAIN))
}

/// Fails if an archive that has opened is still not to be shown.
fn check_archive(fs: &Filesystem, member: &Member) -> Result<()> {
    let archive = fs.archive();
    // A copy of what shows would pass for a copy of the whole, and `mv` to another disk would lose the rest.
    if archive.reader.is_damaged() {
        let reason = archive.read_only_reason().unwrap_or("it is damaged");
        return Err(Error::damaged(reason).advise("mount it by itself to see what is left"));
    }
    if archive.reader.hides_joined_archives() {
        return Err(Error::unsupported("another tar follows its end, or damage has zeroed a header")
            .advise("-o ignore_zeros shows both"));
    }
    for outer in member.parent.ancestors().filter_map(Submount::tree_if_open) {
        if let Some(outer) = outer.filesystem()
            && have_same_bytes(&archive.source, &outer.archive().source)?
        {
            return Err(Error::unsupported("the archive contains itself"));
        }
    }
    Ok(())
}

/// Fails unless the archive has taken in all the `later` volumes, which would otherwise be out of reach.
fn check_volumes(fs: &Filesystem, later: &[Box<[u8]>]) -> Result<()> {
    match later.last() {
        Some(last) if fs.archive().source.volume_start(later.len()).is_none() => Err(Error::unsupported(
            format!("{} is named like one of its volumes, but is none", Escaped(last)),
        )),
        _ => Ok(()),
    }
}

fn have_same_bytes(one: &Source, other: &Source) -> Result<bool> {
    if one.len() != other.len() {
        return Ok(false);
    }
    for offset in (0..one.len()).step_by(COMPARISON_STEP as usize) {
        if one.bytes_up_to(offset, COMPARISON_STEP)? != other.bytes_up_to(offset, COMPARISON_STEP)? {
            return Ok(false);
        }
    }
    Ok(true)
}
