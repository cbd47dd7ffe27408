//! How each name that looks like an archive's shows: as a directory, as a file, or not at all.
//!
//! A regular file with such a name becomes a submount when it is first seen, unless it got the name during
//! this mount. The later volumes of a split archive are hidden behind the first. To know them, a directory
//! is scanned before anything is decided in it, and a volatile one again when it has changed.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::{HashMap, HashSet};

use super::submount::{Member, Submount};
use super::{Namespace, Node, NodeId, Tree};
use crate::base::error::{Error, Result};
use crate::base::time::Timestamp;
use crate::fs::{Ino, Stat};

/// How long the scan of a volatile directory is taken to hold, and how coarse its times may be.
const SCAN_LIFETIME: Duration = Duration::from_secs(1);

pub(super) type Name = Box<[u8]>;

/// What has been decided in the directories of one tree.
#[derive(Default)]
pub(super) struct Names(HashMap<Ino, Directory>);

/// What has been decided in one directory.
#[derive(Default)]
pub(super) struct Directory {
    pub shown: HashMap<Name, Shown>,
    /// The later volumes of each split archive, by the name of the first.
    pub volumes: HashMap<Name, Vec<Name>>,
    /// Whether a submount has been renamed to a name that is no archive's, so that any name may be one.
    pub has_other_suffixes: bool,
    scan: Option<Scan>,
}

/// How a name shows.
#[derive(Clone)]
pub(super) enum Shown {
    /// As what it is.
    Plain,
    Submount(Arc<Submount>),
    /// Not at all, as it is a later volume.
    Hidden,
}

/// When a directory was scanned.
struct Scan {
    /// When it was last known to hold.
    checked: Instant,
    /// The directory's change time then. `None` if it was so recent that a change might not advance it.
    changed: Option<Timestamp>,
}

impl Names {
    pub fn get(&self, directory: Ino) -> Option<&Directory> {
        self.0.get(&directory)
    }

    pub fn shown(&self, directory: Ino, name: &[u8]) -> Option<&Shown> {
        self.get(directory)?.shown.get(name)
    }

    /// The later volumes of the archive that has `name` in `directory`.
    pub fn volumes(&self, directory: Ino, name: &[u8]) -> &[Name] {
        self.get(directory).and_then(|directory| directory.volumes.get(name)).map_or(&[], Vec::as_slice)
    }

    /// Drops what was decided for a name that has gone.
    pub fn remove(&mut self, directory: Ino, name: &[u8]) {
        if let Some(directory) = self.0.get_mut(&directory) {
            directory.shown.remove(name);
            directory.volumes.remove(name);
        }
    }

    pub fn submounts(&self) -> impl Iterator<Item = &Arc<Submount>> {
        let all = self.0.values().flat_map(|directory| directory.shown.values());
        all.filter_map(|shown| if let Shown::Submount(submount) = shown { Some(submount) } else { None })
    }
}

impl Namespace {
    /// The root of the submount that has `name` in `directory`, if that name has been looked up.
    pub fn submount_root_at(&self, directory: NodeId, name: &[u8]) -> Option<NodeId> {
        let parent = self.submount(directory.tree()).ok()?;
        parent.submount_at(directory.ino(), name).map(|submount| submount.root())
    }

    /// Whether a regular file with `name` in `directory` may show as something else.
    pub(super) fn is_tracked(&self, directory: &Node, name: &[u8]) -> bool {
        self.nests_in(&directory.submount)
            && (self.nesting.types.is_archive_or_volume(name)
                || directory.submount.names.lock().shown(directory.ino, name).is_some())
    }

    /// What has been decided in `directory`, which is scanned if that is due.
    pub(super) fn scanned<'a>(&self, names: &'a mut Names, directory: &Node) -> &'a mut Directory {
        let known = names.0.entry(directory.ino).or_default();
        let is_volatile = self.is_volatile(directory.submount.id);
        if known.scan.as_ref().is_some_and(|scan| !is_volatile || scan.checked.elapsed() < SCAN_LIFETIME) {
            return known;
        }
        let settled = Timestamp::now().total_nanos() - SCAN_LIFETIME.as_nanos() as i128;
        let changed = directory.tree.stat(directory.ino).ok().map(|stat| stat.changed);
        let changed = changed.filter(|changed| changed.total_nanos() < settled);
        if changed.is_none() || known.scan.as_ref().is_none_or(|scan| scan.changed != changed) {
            self.scan(directory, known);
        }
        known.scan = Some(Scan { checked: Instant::now(), changed });
        known
    }

    /// Hides the later volumes in `directory`, and detaches the submounts whose files have gone.
    fn scan(&self, directory: &Node, known: &mut Directory) {
        let first_of = |name: &[u8]| self.nesting.types.first_volume(name).filter(|first| first != name);
        let (mut later, mut present) = (Vec::new(), HashSet::new());
        let listed = directory.tree.list(directory.ino, 0, false, &mut |name, _, stat| {
            if stat.is_file() {
                later.extend(first_of(name).map(|first| (first, Name::from(name))));
                if let Some(Shown::Submount(submount)) = known.shown.get(name) {
                    present.insert(submount.id);
                }
            }
            true
        });
        // A real directory may be searched and yet not listed.
        if listed.is_err() {
            return;
        }
        known.shown.retain(|_, shown| match shown {
            Shown::Submount(submount) if present.contains(&submount.id) => true,
            Shown::Submount(submount) => {
                self.detach(submount);
                false
            }
            Shown::Plain | Shown::Hidden => false,
        });
        known.volumes.clear();
        later.sort_unstable();
        for (first, name) in later {
            if first_of(&first).is_none() && directory.tree.has_file(directory.ino, &first) {
                known.volumes.entry(first.into()).or_default().push(name.clone());
                if let Some(Shown::Submount(submount)) = known.shown.insert(name, Shown::Hidden) {
                    self.detach(&submount);
                }
            }
        }
    }

    /// Detaches a submount of a volatile tree if its file has gone. No scan would, if its directory has too.
    pub(super) fn detach_if_gone(&self, submount: &Submount) {
        let Some(Member { parent, .. }) = &submount.member else { return };
        if !self.is_volatile(parent.id) || submount.is_known() {
            return;
        }
        let (mut names, place) = (parent.names.lock(), submount.place());
        let is_there = |tree: Arc<dyn Tree>| tree.has_file(place.directory, &place.name);
        if matches!(names.shown(place.directory, &place.name), Some(Shown::Submount(one)) if one.id == submount.id)
            && !parent.tree_if_open().is_some_and(is_there)
        {
            names.remove(place.directory, &place.name);
            self.detach(submount);
        }
    }

    /// Finds `name` in `directory`, and decides how it shows if that is still open. It counts no lookup.
    pub(super) fn find(&self, names: &mut Names, directory: &Node, name: &[u8]) -> Result<(Stat, Shown)> {
        let known = self.scanned(names, directory);
        let stat = directory.tree.lookup(directory.ino, name)?;
        let version = self.version(directory, &stat, known.volumes.get(name).map_or(&[], Vec::as_slice));
        let is_current =
            |submount: &Submount| submount.member.as_ref().is_some_and(|member| member.is(&stat, version));
        let shown = match known.shown.get(name) {
            _ if !stat.is_file() => Shown::Plain,
            Some(Shown::Submount(submount)) if is_current(submount) => Shown::Submount(submount.clone()),
            Some(shown @ (Shown::Plain | Shown::Hidden)) => shown.clone(),
            _ if !self.nesting.types.is_archive(name) => Shown::Plain,
            _ => {
                let shown = Shown::Submount(self.add_submount(directory, name, &stat, version)?);
                if let Some(Shown::Submount(stale)) = known.shown.insert(name.into(), shown.clone()) {
                    self.detach(&stale);
                }
                return Ok((stat, shown));
            }
        };
        directory.tree.forget(stat.ino, 1);
        Ok((stat, shown))
    }

    /// A hash that changes when a volatile `file`, or one of its later `volumes`, is changed or replaced.
    pub(super) fn version(&self, directory: &Node, file: &Stat, volumes: &[Name]) -> u64 {
        if !self.is_volatile(directory.submount.id) {
            return 0;
        }
        let mut hasher = DefaultHasher::new();
        let volumes = volumes.iter().filter_map(|name| directory.stat_at(name).ok());
        for stat in volumes.chain([*file]) {
            (stat.size, stat.modified.total_nanos(), stat.changed.total_nanos()).hash(&mut hasher);
        }
        hasher.finish()
    }

    /// Looks up a name that [`Self::is_tracked`].
    pub(super) fn lookup_tracked(&self, directory: &Node, name: &[u8]) -> Result<Stat<NodeId>> {
        let mut names = directory.submount.names.lock();
        match self.find(&mut names, directory, name)? {
            (member, Shown::Submount(submount)) => {
                submount.count_lookup();
                Ok(submount.root_stat(member))
            }
            (_, Shown::Plain) => Ok(self.shown(directory, directory.tree.lookup(directory.ino, name)?)),
            (_, Shown::Hidden) => Err(Error::os(libc::ENOENT)),
        }
    }
}

impl Submount {
    /// The submount that has `name` in a directory of its tree, if that name has been looked up.
    pub fn submount_at(&self, directory: Ino, name: &[u8]) -> Option<Arc<Submount>> {
        match self.names.lock().shown(directory, name)? {
            Shown::Submount(submount) => Some(submount.clone()),
            Shown::Plain | Shown::Hidden => None,
        }
    }
}
