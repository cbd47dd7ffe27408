//! Lists how the tree differs from its archive, path by path, for the user to look at.
//!
//! Each name of the tree *continues* at most one name of the archive: its own, or the one that it was
//! renamed from. A name that continues none is added, and one that is not continued is removed.

use std::collections::{HashMap, HashSet};

use super::node::{Flags, Node};
use super::transient::is_transient;
use super::tree::Tree;
use super::{Filesystem, Ino, ROOT, View};
use crate::base::error::Result;
use crate::format::Changes;

/// One difference between a mount and its archive. Paths start at the mount's root.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Added(Vec<u8>),
    /// Its bytes or attributes differ, or another file of its type has taken its name.
    Changed(Vec<u8>),
    Removed(Vec<u8>),
    /// For a directory, this stands for all that has moved with it.
    Renamed {
        from: Vec<u8>,
        to: Vec<u8>,
    },
}

impl Change {
    /// The same change of an inner archive, with paths that lead through its `member`.
    fn inside(self, member: &[u8]) -> Self {
        let join = |path: Vec<u8>| if path == b"." { member.into() } else { [member, &path].join(&b'/') };
        match self {
            Self::Added(path) => Self::Added(join(path)),
            Self::Changed(path) => Self::Changed(join(path)),
            Self::Removed(path) => Self::Removed(join(path)),
            Self::Renamed { from, to } => Self::Renamed { from: join(from), to: join(to) },
        }
    }

    /// The path that it has in the mount or, if it is removed, had.
    fn path(&self) -> &[u8] {
        let (Self::Added(path) | Self::Changed(path) | Self::Removed(path) | Self::Renamed { to: path, .. }) =
            self;
        path
    }
}

/// A directory and a name in it.
type Name<'a> = (Ino, &'a [u8]);

/// The tree of a mount beside that of its archive.
struct Comparison<'a> {
    old: &'a Tree,
    new: &'a Tree,
    /// For each node of `new` that comes from the archive, its node in `old`.
    origins: HashMap<Ino, Ino>,
    /// The names of `old` that are continued.
    continued: HashSet<Name<'a>>,
}

impl Filesystem {
    /// The unsaved changes, with those of inner archives, ordered by path. No save may run meanwhile.
    pub fn changes(&self) -> Result<Vec<Change>> {
        if self.unsaved().is_none() {
            return Ok(Vec::new());
        }
        let old = View::load(&self.archive(), &self.settings.defaults)?;
        let mut changes = Comparison::new(&old.tree, &self.state.read().tree).changes();
        for (member, inner) in self.changed_members() {
            let path = self.state.read().tree.path(member).unwrap_or_default();
            changes.extend(inner.changes()?.into_iter().map(|change| change.inside(&path)));
        }
        changes.sort_by(|a, b| a.path().cmp(b.path()));
        changes.dedup();
        Ok(changes)
    }
}

impl<'a> Comparison<'a> {
    fn new(old: &'a Tree, new: &'a Tree) -> Self {
        let by_entry: HashMap<_, _> =
            (ROOT..old.end()).filter_map(|ino| Some((old[ino].entry?, ino))).collect();
        let origin = |ino: Ino| Some((ino, *by_entry.get(&new[ino].entry?)?));
        let mut origins: HashMap<_, _> = (ROOT..new.end()).filter_map(origin).collect();
        origins.insert(ROOT, ROOT);
        let mut comparison = Self { old, new, origins, continued: HashSet::new() };
        comparison.match_implied_directories();
        comparison
    }

    /// Finds the origins of directories that have no entry: by their path, or else by what they hold.
    fn match_implied_directories(&mut self) {
        let (old, new) = (self.old, self.new);
        let is_implied = |tree: &Tree, ino: Ino| tree[ino].directory().is_some() && tree[ino].entry.is_none();
        let (mut taken, mut unmatched) = (HashSet::from([ROOT]), Vec::new());
        new.walk(|path, dirent| {
            if is_implied(new, dirent.ino) {
                match old.resolve(path).filter(|origin| is_implied(old, *origin)) {
                    Some(origin) => {
                        taken.insert(origin);
                        self.origins.insert(dirent.ino, origin);
                    }
                    None => unmatched.push(dirent.ino),
                }
            }
        });
        // The innermost come first, as their origins tell those of their parents.
        for ino in unmatched.into_iter().rev().filter(|ino| new[*ino].flags.contains(Flags::IMPLIED)) {
            let children = new[ino].directory().into_iter().flat_map(|directory| directory.iter_from(0));
            let origin = children
                .filter_map(|dirent| Some(old[*self.origins.get(&dirent.ino)?].backref.directory))
                .find(|parent| is_implied(old, *parent) && !taken.contains(parent));
            if let Some(origin) = origin {
                taken.insert(origin);
                self.origins.insert(ino, origin);
            }
        }
    }

    /// The name of `old` that stands where `name` does in `new`, with its node.
    fn counterpart(&self, (directory, name): Name<'a>) -> Option<(Name<'a>, Ino)> {
        let directory = *self.origins.get(&directory)?;
        Some(((directory, name), self.old.child(directory, name)?))
    }

    fn changes(mut self) -> Vec<Change> {
        let (old, new) = (self.old, self.new);
        let mut changes = Vec::new();
        if is_edited(&new[ROOT]) {
            changes.push(Change::Changed(b".".into()));
        }
        let mut unmatched = Vec::new();
        for (name, ino) in names(new).filter(|(_, ino)| !is_transient(new, *ino)) {
            match self.counterpart(name) {
                Some((old_name, origin)) if self.origins.get(&ino) == Some(&origin) => {
                    self.continued.insert(old_name);
                    if is_edited(&new[ino]) {
                        changes.push(Change::Changed(path_of(new, name)));
                    }
                }
                _ => unmatched.push((name, ino)),
            }
        }

        let mut vacated: HashMap<Ino, Vec<Name<'_>>> = HashMap::new();
        for (name, ino) in names(old).filter(|(name, _)| !self.continued.contains(name)) {
            vacated.entry(ino).or_default().push(name);
        }
        unmatched.retain(|&(name, ino)| {
            let from = self.origins.get(&ino).and_then(|origin| vacated.get_mut(origin)?.pop());
            let Some(old_name) = from else { return true };
            self.continued.insert(old_name);
            let (from, to) = (path_of(old, old_name), path_of(new, name));
            // It may have moved into a new directory that has the name of its old one.
            if from != to {
                changes.push(Change::Renamed { from, to: to.clone() });
            }
            if is_edited(&new[ino]) {
                changes.push(Change::Changed(to));
            }
            false
        });

        for (name, ino) in unmatched {
            let path = path_of(new, name);
            let replaced = self.counterpart(name).or_else(|| {
                let directory = old.resolve(&path[..path.len() - name.1.len()])?;
                Some(((directory, name.1), old.child(directory, name.1)?))
            });
            let takes_over = replaced.is_some_and(|(old_name, replaced)| {
                old[replaced].file_type() == new[ino].file_type() && self.continued.insert(old_name)
            });
            changes.push(if takes_over { Change::Changed(path) } else { Change::Added(path) });
        }
        let removed = names(old).filter(|(name, _)| !self.continued.contains(name));
        removed.map(|(name, _)| Change::Removed(path_of(old, name))).chain(changes).collect()
    }
}

/// Every name of `tree`, with its node.
fn names(tree: &Tree) -> impl Iterator<Item = (Name<'_>, Ino)> {
    let directories = (ROOT..tree.end()).filter_map(|ino| Some((ino, tree[ino].directory()?)));
    directories.flat_map(|(ino, directory)| {
        directory.iter_from(0).map(move |dirent| ((ino, &dirent.name[..]), dirent.ino))
    })
}

fn path_of(tree: &Tree, (directory, name): Name<'_>) -> Vec<u8> {
    match tree.path(directory).filter(|above| !above.is_empty()) {
        Some(above) => [&above[..], name].join(&b'/'),
        None => name.into(),
    }
}

/// Whether a node has changed by more than a directory's time does when a name in it comes and goes.
fn is_edited(node: &Node) -> bool {
    let is_side_effect = node.directory().is_some()
        && node.unsaved == Changes::MODIFIED
        && !node.flags.contains(Flags::TIME_SET);
    !node.unsaved.is_empty() && !is_side_effect
}
