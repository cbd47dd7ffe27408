//! The calls that change something, apart from [`super::rename`]. Each goes to the filesystem of one tree.

use std::ops::Range;
use std::sync::Arc;

use super::names::Shown;
use super::submount::Submount;
use super::{Namespace, Node, NodeId, TOP};
use crate::base::error::{Error, Result};
use crate::base::time::Timestamp;
use crate::fs::{Allocation, Caller, Filesystem, ROOT, Replace, Stat};
use crate::journal::{Attributes, NewNode};

impl Namespace {
    /// Makes a file of any type. The result counts as a lookup.
    pub fn create(
        &self,
        directory: NodeId,
        name: &[u8],
        node: NewNode,
        caller: Caller,
    ) -> Result<Stat<NodeId>> {
        let directory = self.contents(directory)?;
        self.add_name(&directory, name, |fs| fs.create(directory.ino, name, node, caller))
    }

    /// Gives `file` another name in the same tree. The result counts as a lookup.
    pub fn link(&self, file: NodeId, directory: NodeId, name: &[u8]) -> Result<Stat<NodeId>> {
        let directory = self.contents(directory)?;
        if file.tree() != directory.submount.id {
            return Err(Error::os(libc::EXDEV));
        }
        self.add_name(&directory, name, |fs| fs.link(file.ino(), directory.ino, name))
    }

    /// Runs `add`, which gives `directory` a new name. That shows as what it is, whatever its suffix.
    fn add_name(
        &self,
        directory: &Node,
        name: &[u8],
        add: impl FnOnce(&Filesystem) -> Result<Stat>,
    ) -> Result<Stat<NodeId>> {
        let fs = self.editable(directory)?;
        let stat = if self.is_tracked(directory, name) {
            let mut names = directory.submount.names.lock();
            let known = self.scanned(&mut names, directory);
            add(fs).inspect(|_| drop(known.shown.insert(name.into(), Shown::Plain)))?
        } else {
            add(fs)?
        };
        directory.note_new_names();
        Ok(self.shown(directory, stat))
    }

    /// `unlink`, or `rmdir` if `is_directory`. That removes the member of a submount that is empty.
    pub fn remove(&self, directory: NodeId, name: &[u8], is_directory: bool) -> Result<()> {
        let directory = self.contents(directory)?;
        if let Some(files) = directory.submount.held_files() {
            return self.remove_held_file(&directory.submount, files, name);
        }
        let fs = self.editable(&directory)?;
        if self.is_tracked(&directory, name) {
            self.remove_tracked(fs, &directory, name, is_directory)?;
        } else {
            fs.remove(directory.ino, name, is_directory)?;
        }
        directory.note_new_names();
        Ok(())
    }

    fn remove_tracked(
        &self,
        fs: &Filesystem,
        directory: &Node,
        name: &[u8],
        is_directory: bool,
    ) -> Result<()> {
        let (_, shown) = self.find(&mut directory.submount.names.lock(), directory, name)?;
        let submount = match shown {
            Shown::Plain => None,
            Shown::Submount(submount) if is_directory => {
                self.check_empty(&submount).map(|()| Some(submount))?
            }
            Shown::Submount(_) => return Err(Error::os(libc::EISDIR)),
            Shown::Hidden => return Err(Error::os(libc::ENOENT)),
        };
        let mut names = directory.submount.names.lock();
        fs.remove(directory.ino, name, is_directory && submount.is_none())?;
        names.remove(directory.ino, name);
        if let Some(submount) = submount {
            self.detach(&submount);
        }
        Ok(())
    }

    /// Fails with `ENOTEMPTY` unless a submount has nothing in it. The kernel keeps it so until the reply.
    pub(super) fn check_empty(&self, submount: &Arc<Submount>) -> Result<()> {
        self.node(submount.clone(), ROOT)?.check_empty()?;
        let place = submount.place();
        let is_split =
            |parent: &Submount| !parent.names.lock().volumes(place.directory, &place.name).is_empty();
        match &submount.member {
            Some(member) if is_split(&member.parent) => Err(Error::os(libc::ENOTEMPTY)),
            _ => Ok(()),
        }
    }

    /// `setattr`. On the root of a submount it changes the member.
    pub fn set_attributes(&self, node: NodeId, mut attributes: Attributes) -> Result<Stat<NodeId>> {
        let holder = self.attributes(node)?;
        let fs = self.editable(&holder)?;
        if !node.is_submount_root() {
            return Ok(self.shown(&holder, fs.set_attributes(holder.ino, attributes)?));
        }
        if attributes.size.is_some() {
            return Err(Error::os(libc::EISDIR));
        }
        let old = fs.stat(holder.ino)?;
        if old.is_file() {
            // To search a directory is not to run a file, so the member gains no execute bit.
            attributes.mode = attributes.mode.map(|mode| mode & (0o666 | old.mode & 0o111));
        }
        let member = fs.set_attributes(holder.ino, attributes)?;
        let submount = self.submount(node.tree())?;
        if attributes.modified.is_some() {
            submount.state.lock().modified = None;
        }
        Ok(submount.root_stat(member))
    }

    /// Sets an extended attribute or, with no value, removes it.
    pub fn set_xattr(&self, node: NodeId, name: &[u8], value: Option<&[u8]>, replace: Replace) -> Result<()> {
        let node = self.attributes(node)?;
        self.editable(&node)?.set_xattr(node.ino, name, value, replace)
    }

    pub fn write(&self, file: NodeId, offset: u64, bytes: &[u8]) -> Result<()> {
        let file = self.contents(file)?;
        self.editable(&file)?.write(file.ino, offset, bytes)
    }

    /// See [`Filesystem::write_keeping_time`].
    pub fn write_keeping_time(&self, file: NodeId, offset: u64, bytes: &[u8]) -> Result<()> {
        let file = self.contents(file)?;
        self.editable(&file)?.write_keeping_time(file.ino, offset, bytes)
    }

    /// `fallocate`.
    pub fn allocate(&self, file: NodeId, range: Range<u64>, how: Allocation, keep_size: bool) -> Result<()> {
        let file = self.contents(file)?;
        self.editable(&file)?.allocate(file.ino, range, how, keep_size)
    }

    /// Makes every edit so far survive a power cut, at any depth.
    pub fn sync(&self) -> Result<()> {
        self.tree(&self.top)?.filesystem().map_or(Ok(()), Filesystem::sync)
    }
}

impl Node {
    /// Notes that this directory's names have changed. A submount's root has to keep its own time.
    pub(super) fn note_new_names(&self) {
        if self.ino == ROOT && self.submount.id != TOP {
            self.submount.state.lock().modified = Some(Timestamp::now());
        }
    }

    /// Fails with `ENOTEMPTY` if this directory has any name.
    pub(super) fn check_empty(&self) -> Result<()> {
        let mut is_empty = true;
        self.tree.list(self.ino, 0, false, &mut |name, _, _| {
            is_empty = matches!(name, b"." | b"..");
            is_empty
        })?;
        if is_empty { Ok(()) } else { Err(Error::os(libc::ENOTEMPTY)) }
    }
}
