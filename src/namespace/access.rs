//! Who may change what: read-only trees, and file modes where the kernel does not check them.

use std::sync::Arc;

use super::submount::Submount;
use super::{Namespace, Node, NodeId, TOP};
use crate::base::error::{Error, Result};
use crate::fs::Filesystem;

impl Namespace {
    /// `access(2)` for a mount that only its owner can enter, where the kernel checks nothing.
    ///
    /// Everything can be read, so that no stored mode puts an entry out of reach. To change a file's
    /// bytes or a directory's names takes its owner's write bit. File managers ask this of all that they
    /// list, so it opens no submount, and takes one that is closed to be writable.
    pub fn check_access(&self, node: NodeId, mask: i32, is_root: bool) -> Result<()> {
        let stat = self.stat(node)?;
        if mask & libc::W_OK != 0 {
            // A fallback's files can be removed.
            for submount in self.submount(node.tree())?.ancestors().filter(|one| one.held_files().is_none()) {
                if let Some(tree) = submount.tree_if_open() {
                    submount.writable(tree.filesystem())?;
                }
            }
            if !is_root {
                self.check_write_protection(node)?;
            }
        }
        let cannot_write = mask & libc::W_OK != 0 && stat.mode & 0o200 == 0 && !is_root;
        let cannot_run = mask & libc::X_OK != 0 && stat.mode & 0o111 == 0;
        if cannot_write || (stat.is_file() && cannot_run) { Err(Error::os(libc::EACCES)) } else { Ok(()) }
    }

    /// Fails with `EACCES` if `node` lies, at any depth, in an archive whose member has no write bit.
    ///
    /// The mode of its directory guards only the names at the top, so `rm -rf` would take all below them.
    pub fn check_write_protection(&self, node: NodeId) -> Result<()> {
        if node.tree() == TOP {
            return Ok(());
        }
        for submount in self.submount(node.tree())?.ancestors().filter(|one| one.id != TOP) {
            if self.stat(submount.root())?.mode & 0o222 == 0 {
                return Err(Error::os(libc::EACCES));
            }
        }
        Ok(())
    }

    /// What [`Self::check_access`] asks of a rename by a user who is not root.
    pub fn check_rename_access(
        &self,
        from: (NodeId, &[u8]),
        to: (NodeId, &[u8]),
        exchange: bool,
    ) -> Result<()> {
        self.directories_of_rename(from.0, to.0)?;
        let mut changed = vec![from.0, to.0];
        if from.0 != to.0 {
            // A directory that moves to another gets a new `..`.
            for (directory, name) in [Some(from), exchange.then_some(to)].into_iter().flatten() {
                let moved = self.lookup(directory, name)?;
                self.forget(moved.ino, 1);
                if moved.is_directory() {
                    changed.push(moved.ino);
                }
            }
        }
        changed.into_iter().try_for_each(|directory| self.check_access(directory, libc::W_OK, false))
    }

    /// Fails unless a file's bytes may be changed. The kernel knows only whether the whole mount is writable.
    ///
    /// They may not while another name of the file shows as a directory, whose tree is made of them.
    pub fn check_writable(&self, file: NodeId) -> Result<()> {
        let file = self.contents(file)?;
        let fs = file.submount.writable(file.tree.filesystem())?;
        if self.nests_in(&file.submount) && fs.stat(file.ino)?.links > 1 {
            let is_of_file =
                |one: &&Arc<Submount>| one.member.as_ref().is_some_and(|member| member.ino == file.ino);
            if let Some(submount) = file.submount.names.lock().submounts().find(is_of_file) {
                log::warn!(
                    "{}: it shows as a folder, so its hard links cannot be written to",
                    submount.path()
                );
                return Err(Error::os(libc::EBUSY));
            }
        }
        Ok(())
    }

    /// The filesystem of a node that is about to be edited, or `EROFS`.
    pub(super) fn editable<'a>(&self, node: &'a Node) -> Result<&'a Filesystem> {
        let fs = node.submount.writable(node.tree.filesystem())?;
        if node.submount.id != TOP {
            self.keep_open(&node.submount);
        }
        Ok(fs)
    }
}

impl Submount {
    /// Returns `fs`, which is its tree's, if that takes edits. Otherwise it logs why, once.
    fn writable<'a>(&self, fs: Option<&'a Filesystem>) -> Result<&'a Filesystem> {
        let is_linked = self.ancestors().filter_map(|one| one.member.as_ref()).any(|one| one.is_hard_linked);
        let reason = match fs {
            Some(fs) if fs.is_writable() && !is_linked => return Ok(fs),
            Some(fs) if fs.is_writable() => "it, or an archive around it, has several names (hard links)",
            Some(fs) => fs.read_only_reason().unwrap_or("the mount is read-only"),
            None => "it could not be opened as an archive",
        };
        if self.id != TOP && !std::mem::replace(&mut self.state.lock().has_logged_refusal, true) {
            log::warn!("{}: read-only, as {reason}", self.path());
        }
        Err(Error::os(libc::EROFS))
    }
}
