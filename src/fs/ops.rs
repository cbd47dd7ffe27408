//! The calls that change names and attributes. They refuse what the archive's format cannot hold, and leave
//! what POSIX forbids to [`rules`].

use std::sync::atomic::Ordering::Relaxed;

use super::tree::Tree;
use super::{Filesystem, Ino, ROOT, Stat, State, rules};
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::journal::{Attributes, Edit, NewNode};

/// The user and group of the process that makes a call.
#[derive(Clone, Copy)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
}

/// What a rename or a new extended attribute does about one that is there already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replace {
    /// One that is there is replaced, as by default.
    IfThere,
    /// There must be none: `RENAME_NOREPLACE` or `XATTR_CREATE`.
    Never,
    /// There must be one: `XATTR_REPLACE`, or `RENAME_EXCHANGE`, which swaps with it.
    Always,
}

/// How long and how deep a path is. One past the limits would be saved, but not open again.
#[derive(Clone, Copy)]
struct PathSize {
    length: usize,
    /// How many names it has: the directories above, and its own.
    depth: usize,
}

impl PathSize {
    /// The size of the path of `name` in `directory`.
    fn of(tree: &Tree, directory: Ino, name: &[u8]) -> Self {
        let above = tree.path(directory).unwrap_or_default();
        let top = Self { length: 0, depth: 0 };
        let parent = if above.is_empty() { top } else { top.join(&above) };
        parent.join(name)
    }

    /// The size with `path` appended.
    ///
    /// The length allows for a slash behind every name, as formats store one behind a directory's.
    fn join(self, path: &[u8]) -> Self {
        let names = path.split(|byte| *byte == b'/').count();
        Self { length: self.length + path.len() + 1, depth: self.depth + names }
    }

    /// Fails with `ENAMETOOLONG` if it is past the limits.
    fn check(self) -> Result<()> {
        // Two bytes more are for a tar's `./`.
        let fits = self.length + 2 <= limits::MAX_PATH_LENGTH && self.depth - 1 <= limits::MAX_PATH_DEPTH;
        if fits { Ok(()) } else { Err(Error::os(libc::ENAMETOOLONG)) }
    }

    /// Checks every path below `moved`, if moving it here from `source` makes them longer or deeper.
    fn check_move(self, tree: &Tree, moved: Ino, source: Self) -> Result<()> {
        let mut result = Ok(());
        if self.length > source.length || self.depth > source.depth {
            tree.walk_below(moved, |path, _| result = result.clone().and(self.join(path).check()));
        }
        result
    }
}

impl Filesystem {
    /// Whether the archive can hold hard links, special files and extended attributes.
    pub fn holds_unix_extras(&self) -> bool {
        self.state.read().archive.kind.capabilities().unix_extras
    }

    /// Fails with `errno` unless [`Self::holds_unix_extras`].
    fn require_unix_extras(&self, errno: i32) -> Result<()> {
        if self.holds_unix_extras() { Ok(()) } else { Err(Error::os(errno)) }
    }

    /// Checks that `name` is valid in `directory`, and that the archive can store it.
    fn check_new_name(&self, state: &State, directory: Ino, name: &[u8]) -> Result<()> {
        rules::lookup_name(&state.tree, directory, name)?;
        PathSize::of(&state.tree, directory, name).check()?;
        if !state.archive.writer()?.can_store_name(name, &self.settings.method) {
            return Err(Error::os(libc::EILSEQ));
        }
        Ok(())
    }

    /// Makes a file of any type; the owner in `node` is replaced. The result counts as a lookup.
    pub fn create(&self, directory: Ino, name: &[u8], mut node: NewNode, caller: Caller) -> Result<Stat> {
        let mut editor = self.editor()?;
        let file_type = node.mode & libc::S_IFMT;
        if !matches!(file_type, libc::S_IFREG | libc::S_IFDIR | libc::S_IFLNK) {
            self.require_unix_extras(libc::EPERM)?;
        }
        // With no trash to move them to, file managers offer to delete files for good.
        if directory == ROOT
            && file_type == libc::S_IFDIR
            && name == format!(".Trash-{}", caller.uid).as_bytes()
        {
            return Err(Error::os(libc::EPERM));
        }
        self.check_new_name(&self.state.read(), directory, name)?;
        (node.uid, node.gid) = self.settings.ownership.owner_of_new(caller);
        let parent = self.stat(directory)?;
        if parent.mode & libc::S_ISGID != 0 {
            node.gid = parent.gid;
            node.mode |= if file_type == libc::S_IFDIR { libc::S_ISGID } else { 0 };
        }
        let ino = self.make_edit(&mut editor, Edit::Create { directory, name: name.into(), node })?;
        self.count_lookup(ino)
    }

    /// Gives `file` another name: a hard link. The result counts as a lookup.
    pub fn link(&self, file: Ino, directory: Ino, name: &[u8]) -> Result<Stat> {
        let mut editor = self.editor()?;
        self.require_unix_extras(libc::EPERM)?;
        self.check_new_name(&self.state.read(), directory, name)?;
        self.make_edit(&mut editor, Edit::Link { file, directory, name: name.into() })?;
        self.count_lookup(file)
    }

    /// Counts a lookup of `ino`, and returns its attributes.
    fn count_lookup(&self, ino: Ino) -> Result<Stat> {
        self.state.read().tree.get(ino)?.lookups.fetch_add(1, Relaxed);
        self.stat(ino)
    }

    /// `unlink`, or `rmdir` if `is_directory`.
    pub fn remove(&self, directory: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        let mut editor = self.editor()?;
        let state = self.state.read();
        if state.tree[rules::lookup_existing(&state.tree, directory, name)?].directory().is_some()
            != is_directory
        {
            return Err(Error::os(if is_directory { libc::ENOTDIR } else { libc::EISDIR }));
        }
        drop(state);
        self.make_edit(&mut editor, Edit::Remove { directory, name: name.into() }).map(drop)
    }

    /// `renameat2`. `from` and `to` are each a directory and a name in it.
    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), replace: Replace) -> Result<()> {
        let mut editor = self.editor()?;
        let state = self.state.read();
        let moved = rules::lookup_existing(&state.tree, from.0, from.1)?;
        let source = PathSize::of(&state.tree, from.0, from.1);
        let destination = PathSize::of(&state.tree, to.0, to.1);
        destination.check_move(&state.tree, moved, source)?;
        match rules::lookup_name(&state.tree, to.0, to.1)? {
            Some(_) if replace == Replace::Never => return Err(Error::os(libc::EEXIST)),
            Some(other) if replace == Replace::Always => {
                source.check_move(&state.tree, other, destination)?
            }
            Some(_) => {}
            None => self.check_new_name(&state, to.0, to.1)?,
        }
        drop(state);
        let exchange = replace == Replace::Always;
        let edit = Edit::Rename {
            directory: from.0,
            name: from.1.into(),
            new_directory: to.0,
            new_name: to.1.into(),
            exchange,
        };
        self.make_edit(&mut editor, edit).map(drop)
    }

    /// `setattr`: truncates, or changes the mode, the owner or the times.
    pub fn set_attributes(&self, file: Ino, attributes: Attributes) -> Result<Stat> {
        self.make_edit(&mut *self.editor()?, Edit::Set { file, attributes })?;
        self.stat(file)
    }

    /// Sets an extended attribute or, with no value, removes it.
    pub fn set_xattr(&self, file: Ino, name: &[u8], value: Option<&[u8]>, replace: Replace) -> Result<()> {
        let mut editor = self.editor()?;
        self.require_unix_extras(libc::ENOTSUP)?;
        // Access lists would be stored but not obeyed. Programs fall back to the mode.
        if name.starts_with(b"system.") {
            return Err(Error::os(libc::ENOTSUP));
        }
        match (self.xattr(file, name), replace) {
            (Ok(_), Replace::Never) => return Err(Error::os(libc::EEXIST)),
            (Err(missing), Replace::Always) => return Err(missing),
            _ => {}
        }
        self.make_edit(&mut editor, Edit::Xattr { file, name: name.into(), value: value.map(Vec::from) })
            .map(drop)
    }
}
