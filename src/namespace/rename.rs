//! Renames, in which a submount counts as the directory that it shows as, and its member is what moves.

use super::names::{Name, Names, Shown};
use super::{Namespace, Node, NodeId};
use crate::base::error::{Cause, Error, Result};
use crate::base::text::Escaped;
use crate::fs::{Filesystem, Ino, Replace, Stat};

/// One side of a rename: a directory, and a name in it.
#[derive(Clone, Copy)]
struct Side<'a> {
    directory: &'a Node,
    name: &'a [u8],
}

impl Side<'_> {
    fn pair(&self) -> (Ino, &[u8]) {
        (self.directory.ino, self.name)
    }
}

impl Namespace {
    /// `renameat2`. `from` and `to` are each a directory and a name in it.
    pub fn rename(&self, from: (NodeId, &[u8]), to: (NodeId, &[u8]), replace: Replace) -> Result<()> {
        let (source, target) = self.directories_of_rename(from.0, to.0)?;
        let fs = self.editable(&source)?;
        let (from, to) = (Side { directory: &source, name: from.1 }, Side { directory: &target, name: to.1 });
        if self.is_tracked(&source, from.name) || self.is_tracked(&target, to.name) {
            self.rename_tracked(fs, from, to, replace)?;
        } else {
            fs.rename(from.pair(), to.pair(), replace)?;
        }
        source.note_new_names();
        target.note_new_names();
        Ok(())
    }

    /// The two directories of a rename, or `EXDEV` if they are in different trees.
    pub(super) fn directories_of_rename(&self, from: NodeId, to: NodeId) -> Result<(Node, Node)> {
        let (source, target) = (self.contents(from)?, self.contents(to)?);
        if source.submount.id == target.submount.id {
            Ok((source, target))
        } else {
            Err(Error::os(libc::EXDEV))
        }
    }

    /// Renames where either name may show as something else than it is. Each node goes on showing as it did.
    fn rename_tracked(&self, fs: &Filesystem, from: Side<'_>, to: Side<'_>, replace: Replace) -> Result<()> {
        let parent = &from.directory.submount;
        let find_replaced = |names: &mut Names| match self.find(names, to.directory, to.name) {
            Err(error) if error.cause == Cause::Os(libc::ENOENT) => Ok(None),
            found => found.map(Some),
        };
        let replaced = find_replaced(&mut parent.names.lock())?;
        if let (Some((_, Shown::Submount(submount))), Replace::IfThere) = (&replaced, replace) {
            self.check_empty(submount)?;
        }

        let mut names = parent.names.lock();
        let moved = self.find(&mut names, from.directory, from.name)?;
        let is_split = |side: Side<'_>| !names.volumes(side.directory.ino, side.name).is_empty();
        match (&moved.1, &replaced) {
            (Shown::Hidden, _) => return Err(Error::os(libc::ENOENT)),
            (_, Some((_, Shown::Hidden))) => return Err(Error::os(libc::EEXIST)),
            (_, Some(_)) if is_split(from) || is_split(to) => return Err(Error::os(libc::EEXIST)),
            // These are two names of one file, of which a rename changes neither.
            (_, Some((other, _))) if other.ino == moved.0.ino => return Ok(()),
            (_, None) if is_split(from) && replace != Replace::Always => {
                self.rename_volumes(fs, &mut names, from, to)?;
            }
            (_, Some(replaced)) if replace == Replace::IfThere => {
                rename_over(fs, from, &moved, to, replaced)?
            }
            _ => fs.rename(from.pair(), to.pair(), replace)?,
        }

        names.remove(from.directory.ino, from.name);
        self.show_at(&mut names, to, moved.1);
        match replaced {
            Some((_, shown)) if replace == Replace::Always => self.show_at(&mut names, from, shown),
            Some((_, Shown::Submount(submount))) => self.detach(&submount),
            _ => {}
        }
        Ok(())
    }

    /// Notes how the node that has been moved to `side` shows.
    fn show_at(&self, names: &mut Names, side: Side<'_>, shown: Shown) {
        let known = self.scanned(names, side.directory);
        let has_suffix = self.nesting.types.is_archive_or_volume(side.name);
        if let Shown::Submount(submount) = &shown {
            let place = &mut submount.state.lock().place;
            place.directory = side.directory.ino;
            place.name = side.name.into();
            place.moves += 1;
            known.has_other_suffixes |= !has_suffix;
        } else if !has_suffix {
            known.shown.remove(side.name);
            return;
        }
        known.shown.insert(side.name.into(), shown);
    }

    /// Renames every volume of a split archive, or none. Their names have to stay those of one set.
    fn rename_volumes(&self, fs: &Filesystem, names: &mut Names, from: Side<'_>, to: Side<'_>) -> Result<()> {
        let later = names.volumes(from.directory.ino, from.name).to_vec();
        let stem = common_stem(from.name, &later);
        let ending = &from.name[stem..];
        let is_in_set =
            |name: &Name| self.nesting.types.first_volume(name).is_some_and(|first| first == to.name);
        let renamed: Option<Vec<Name>> = to
            .name
            .strip_suffix(ending)
            .map(|new_stem| later.iter().map(|name| [new_stem, &name[stem..]].concat().into()).collect());
        let Some(renamed) = renamed.filter(|renamed| renamed.iter().all(is_in_set)) else {
            log::warn!(
                "{}: it is split into volumes, so its name has to keep the archive's suffix and {}",
                from.directory.submount.path_of(from.directory.ino, from.name),
                Escaped(ending)
            );
            return Err(Error::os(libc::EPERM));
        };

        let (source, target) = (from.directory.ino, to.directory.ino);
        let moves = later.iter().zip(&renamed).map(|(old, new)| ((source, &**old), (target, &**new)));
        let moves: Vec<_> = moves.chain([(from.pair(), to.pair())]).collect();
        if renamed.iter().any(|name| to.directory.stat_at(name).is_ok()) {
            return Err(Error::os(libc::EEXIST));
        }
        for (done, &(old, new)) in moves.iter().enumerate() {
            if let Err(error) = fs.rename(old, new, Replace::Never) {
                for &(old, new) in &moves[..done] {
                    fs.rename(new, old, Replace::Never)?;
                }
                return Err(error);
            }
        }

        for name in &later {
            names.remove(source, name);
        }
        let known = self.scanned(names, to.directory);
        known.shown.extend(renamed.iter().map(|name| (name.clone(), Shown::Hidden)));
        known.volumes.insert(to.name.into(), renamed);
        Ok(())
    }
}

/// Renames over what has the name already. If that is a submount, it has been found empty.
fn rename_over(
    fs: &Filesystem,
    from: Side<'_>,
    moved: &(Stat, Shown),
    to: Side<'_>,
    replaced: &(Stat, Shown),
) -> Result<()> {
    let shows_as_directory =
        |(stat, shown): &(Stat, Shown)| stat.is_directory() || matches!(shown, Shown::Submount(_));
    match (shows_as_directory(moved), shows_as_directory(replaced)) {
        (true, false) => return Err(Error::os(libc::ENOTDIR)),
        (false, true) => return Err(Error::os(libc::EISDIR)),
        _ if moved.0.is_directory() == replaced.0.is_directory() => {
            return fs.rename(from.pair(), to.pair(), Replace::IfThere);
        }
        _ => {}
    }
    // To the filesystem one is a file and the other a directory, which can only change places.
    if replaced.0.is_directory() {
        let Node { submount, tree, .. } = to.directory;
        Node { submount: submount.clone(), tree: tree.clone(), ino: replaced.0.ino }.check_empty()?;
    }
    fs.rename(from.pair(), to.pair(), Replace::Always)?;
    fs.remove(from.directory.ino, from.name, replaced.0.is_directory())
        .inspect_err(|_| drop(fs.rename(from.pair(), to.pair(), Replace::Always)))
}

/// How long the part is that the names of a set's volumes share, up to the dot before they differ.
fn common_stem(first: &[u8], later: &[Name]) -> usize {
    let shared = |name: &Name| first.iter().zip(name).take_while(|(one, other)| one == other).count();
    let shared = later.iter().map(shared).min().unwrap_or(first.len());
    first[..shared].iter().rposition(|byte| *byte == b'.').unwrap_or(0)
}
