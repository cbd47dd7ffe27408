//! The calls that change nothing: names, attributes and reads.

use std::sync::atomic::Ordering::Relaxed;

use super::names::Name;
use super::{Namespace, Node, NodeId, Read, TOP};
use crate::base::error::{Cause, Error, Result};
use crate::base::text::Escaped;
use crate::format::Omission;
use crate::fs::{ROOT, Space, Stat};

impl Namespace {
    /// The attributes that a node of the same tree as `near` shows, if it is no member of a submount.
    ///
    /// A directory's link count would leave out the submounts in it, and `find` would then skip them.
    pub(super) fn shown(&self, near: &Node, stat: Stat) -> Stat<NodeId> {
        let is_unknown = stat.is_directory() && self.nests_in(&near.submount);
        let links = if is_unknown { stat.links.min(1) } else { stat.links };
        Stat { links, ..stat.renumbered(near.id_of(stat.ino)) }
    }

    pub fn stat(&self, node: NodeId) -> Result<Stat<NodeId>> {
        let holder = self.attributes(node)?;
        let stat = holder.tree.stat(holder.ino)?;
        if node.is_submount_root() {
            Ok(self.submount(node.tree())?.root_stat(stat))
        } else {
            Ok(self.shown(&holder, stat))
        }
    }

    /// Finds `name` in `directory`, and counts a lookup.
    pub fn lookup(&self, directory: NodeId, name: &[u8]) -> Result<Stat<NodeId>> {
        let directory = self.contents(directory)?;
        if self.is_tracked(&directory, name) {
            return self.lookup_tracked(&directory, name);
        }
        let stat = directory.tree.lookup(directory.ino, name)?;
        if self.is_first_too_deep(&directory, name, &stat) {
            self.warn_of_depth(&directory, name);
        }
        Ok(self.shown(&directory, stat))
    }

    /// Drops `count` of the kernel's references to a node. It opens nothing.
    pub fn forget(&self, node: NodeId, count: u64) {
        let Ok(submount) = self.submount(node.tree()) else { return };
        if node.is_submount_root() {
            self.forget_root(&submount, count);
            self.detach_if_gone(&submount);
        } else {
            submount.forget(node.ino(), count);
        }
    }

    /// See [`crate::fs::Filesystem::list`]. `take` must not call the namespace.
    pub fn list(
        &self,
        directory: NodeId,
        mut cookie: u64,
        look_up: bool,
        mut take: impl FnMut(&[u8], u64, Stat<NodeId>) -> bool,
    ) -> Result<()> {
        let directory = self.contents(directory)?;
        while let Some((name, next)) = self.list_untracked(&directory, cookie, look_up, &mut take)? {
            cookie = next;
            let stat = match self.lookup_tracked(&directory, &name) {
                Err(error) if error.cause == Cause::Os(libc::ENOENT) => continue,
                found => found?,
            };
            let is_taken = take(&name, cookie, stat);
            if !(is_taken && look_up) {
                self.forget(stat.ino, 1);
            }
            if !is_taken {
                break;
            }
        }
        Ok(())
    }

    /// Lists up to the next file that may show as something else, and returns its name and cookie.
    ///
    /// That one cannot be decided on the way, as a tree is locked while it lists.
    fn list_untracked(
        &self,
        directory: &Node,
        cookie: u64,
        look_up: bool,
        take: &mut impl FnMut(&[u8], u64, Stat<NodeId>) -> bool,
    ) -> Result<Option<(Name, u64)>> {
        let Node { submount, tree, ino } = directory;
        let nests = self.nests_in(submount);
        let tracks_all =
            nests && submount.names.lock().get(*ino).is_some_and(|known| known.has_other_suffixes);
        let above = match &submount.member {
            Some(member) if *ino == ROOT => Some(NodeId::new(member.parent.id, submount.place().directory)),
            _ => None,
        };
        let (mut tracked, mut too_deep) = (None, None);
        tree.list(*ino, cookie, look_up, &mut |name, cookie, stat| {
            if nests && stat.is_file() && (tracks_all || self.nesting.types.is_archive_or_volume(name)) {
                tracked = Some((name.into(), cookie));
                return false;
            }
            if self.is_first_too_deep(directory, name, &stat) {
                too_deep = Some(Name::from(name));
            }
            match above {
                Some(above) if name == b".." => take(name, cookie, stat.renumbered(above)),
                _ => take(name, cookie, self.shown(directory, stat)),
            }
        })?;
        if let Some(name) = too_deep {
            self.warn_of_depth(directory, &name);
        }
        Ok(tracked)
    }

    /// Whether this is the mount's first archive to show as a file because of its depth.
    fn is_first_too_deep(&self, directory: &Node, name: &[u8], stat: &Stat) -> bool {
        directory.submount.id != TOP
            && directory.submount.depth == self.nesting.depth
            && directory.submount.held_files().is_none()
            && !self.has_logged_depth.load(Relaxed)
            && stat.is_file()
            && self.nesting.types.is_archive(name)
            && !self.has_logged_depth.swap(true, Relaxed)
    }

    /// Notes an `open(2)` of a file, which keeps its archive open until [`Self::release`].
    pub fn open(&self, file: NodeId) -> Result<()> {
        let file = self.contents(file)?;
        file.tree.open(file.ino)?;
        if let Some(open) = &mut file.submount.state.lock().open {
            open.open_files += 1;
        }
        Ok(())
    }

    pub fn release(&self, file: NodeId) {
        let Ok(submount) = self.submount(file.tree()) else { return };
        let Some(tree) = submount.tree_if_open() else { return };
        tree.release(file.ino());
        if let Some(open) = &mut submount.state.lock().open {
            open.open_files = open.open_files.saturating_sub(1);
        }
    }

    pub fn begin_read(&self, file: NodeId, offset: u64, len: u64) -> Result<Read> {
        let file = self.contents(file)?;
        file.tree.begin_read(file.ino, offset, len)
    }

    pub fn begin_read_link(&self, link: NodeId) -> Result<Read> {
        let link = self.contents(link)?;
        link.tree.begin_read_link(link.ino)
    }

    pub fn seek_data(&self, file: NodeId, offset: u64) -> Result<u64> {
        let file = self.contents(file)?;
        file.tree.seek_data(file.ino, offset)
    }

    pub fn seek_hole(&self, file: NodeId, offset: u64) -> Result<u64> {
        let file = self.contents(file)?;
        file.tree.seek_hole(file.ino, offset)
    }

    /// See [`crate::fs::Filesystem::look_up_next_file`].
    pub fn look_up_next_file(&self, file: NodeId) -> Option<NodeId> {
        let file = self.contents(file).ok()?;
        file.tree.look_up_next_file(file.ino).map(|next| file.id_of(next))
    }

    /// Whether any node of the mount can have extended attributes.
    pub fn may_have_xattrs(&self) -> bool {
        self.nesting.depth > 0
            || self
                .top
                .tree_if_open()
                .is_some_and(|top| top.filesystem().is_none_or(|fs| fs.holds_unix_extras()))
    }

    pub fn xattr(&self, node: NodeId, name: &[u8]) -> Result<Vec<u8>> {
        // A file's access list is not a directory's. This answer also stops `ls -l` from asking of each.
        if node.is_submount_root() && name.starts_with(b"system.") {
            return Err(Error::os(libc::ENOTSUP));
        }
        let node = self.attributes(node)?;
        node.tree.xattr(node.ino, name)
    }

    /// The names of a node's extended attributes, each ending in a zero byte.
    pub fn xattr_names(&self, node: NodeId) -> Result<Vec<u8>> {
        let node = self.attributes(node)?;
        node.tree.xattr_names(node.ino)
    }

    /// The figures of `statfs`, which are those of the top tree.
    pub fn space(&self) -> Result<Space> {
        Ok(self.tree(&self.top)?.space())
    }

    /// How many background threads are decoding.
    pub fn threads_reading_ahead(&self) -> usize {
        self.opener.cache().threads_reading_ahead()
    }

    /// Warns of the first archive that lies too deep, and keeps the warning for exports.
    fn warn_of_depth(&self, directory: &Node, name: &[u8]) {
        let omission = Omission::hidden(
            "shown as a file, as are all archives past the depth limit; nested=DEPTH sets that",
        );
        let path = directory.submount.full_path_in(directory.ino, name);
        log::warn!("{}: {omission}", Escaped(&path));
        self.first_too_deep.get_or_init(|| (path, omission));
    }
}
