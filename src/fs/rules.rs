//! What POSIX allows of an edit, and what the edit then does to the tree.
//!
//! [`check`] changes nothing and [`apply`] cannot fail, so the journal can be written between them.

use super::Ino;
use super::content::{Content, Origin};
use super::node::{Body, Flags, Node};
use super::tree::Tree;
use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::base::time::Timestamp;
use crate::format::Changes;
use crate::journal::{Attributes, Edit, NewNode};

/// The largest size that `off_t` can hold.
const MAX_FILE_SIZE: u64 = i64::MAX as u64;
/// The most names that a file can have, as in ext4.
const MAX_LINKS: u32 = 65_000;
/// The most bytes in one file's attribute names and values. The kernel lists no more than this.
const MAX_XATTR_BYTES: usize = 64 << 10;

/// Fails with `errno` unless `condition` holds.
fn require(condition: bool, errno: i32) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::os(errno)) }
}

/// Fails with the errno that POSIX gives, if `edit` cannot be made to `tree`.
pub fn check(tree: &Tree, edit: &Edit<Ino>) -> Result<()> {
    match edit {
        Edit::Create { directory, name, node } => {
            let types = [
                libc::S_IFREG,
                libc::S_IFDIR,
                libc::S_IFLNK,
                libc::S_IFIFO,
                libc::S_IFSOCK,
                libc::S_IFCHR,
                libc::S_IFBLK,
            ];
            require(types.contains(&(node.mode & libc::S_IFMT)), libc::EINVAL)?;
            require(node.target.len() <= limits::MAX_LINK_LENGTH, libc::ENAMETOOLONG)?;
            require(tree.entry_count() < limits::MAX_ENTRIES, libc::ENOSPC)?;
            require(lookup_name(tree, *directory, name)?.is_none(), libc::EEXIST)
        }
        Edit::Link { file, directory, name } => {
            let node = tree.get(*file)?;
            require(node.directory().is_none(), libc::EPERM)?;
            require(node.links > 0, libc::ENOENT)?;
            require(node.links < MAX_LINKS, libc::EMLINK)?;
            require(lookup_name(tree, *directory, name)?.is_none(), libc::EEXIST)
        }
        Edit::Remove { directory, name } => check_removable(tree, lookup_existing(tree, *directory, name)?),
        Edit::Rename { directory, name, new_directory, new_name, exchange } => {
            let moved = lookup_existing(tree, *directory, name)?;
            let replaced = lookup_name(tree, *new_directory, new_name)?;
            let is_above = |ino: Ino, directory: Ino| tree.ancestors(directory).any(|above| above == ino);
            require(!is_above(moved, *new_directory), libc::EINVAL)?;
            match replaced {
                None => require(!exchange, libc::ENOENT),
                Some(same) if same == moved => Ok(()),
                Some(other) if *exchange => require(!is_above(other, *directory), libc::EINVAL),
                Some(other) => match (tree[moved].directory(), tree[other].directory()) {
                    (Some(_), None) => Err(Error::os(libc::ENOTDIR)),
                    (None, Some(_)) => Err(Error::os(libc::EISDIR)),
                    _ => check_removable(tree, other),
                },
            }
        }
        Edit::Write { file, offset, len, .. } | Edit::Punch { file, offset, len } => {
            check_file_size(tree, *file, offset.saturating_add(*len))
        }
        Edit::Set { file, attributes } => match attributes.size {
            Some(size) => check_file_size(tree, *file, size),
            None => tree.get(*file).map(drop),
        },
        Edit::Xattr { file, name, value } => {
            tree.get(*file)?;
            let all = tree.xattrs.get(file).map_or(&[][..], Vec::as_slice);
            let others: usize = all
                .iter()
                .filter(|other| other.0 != *name)
                .map(|other| other.0.len() + 1 + other.1.len())
                .sum();
            // Removing one that is not there is no misfit: a save drops those of a root with no entry.
            let fits = |value: &Vec<u8>| others + name.len() + 1 + value.len() <= MAX_XATTR_BYTES;
            require(value.as_ref().is_none_or(fits), libc::ENOSPC)
        }
    }
}

/// The node that has `name` in `directory`, if any. Fails if no node could have that name there.
pub fn lookup_name(tree: &Tree, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
    let listing = tree.directory(directory)?;
    require(name.len() <= limits::MAX_NAME_LENGTH, libc::ENAMETOOLONG)?;
    require(
        !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0),
        libc::EINVAL,
    )?;
    require(tree[directory].links > 0, libc::ENOENT)?;
    Ok(listing.get(name).map(|dirent| dirent.ino))
}

/// The node that has `name` in `directory`, or `ENOENT`.
pub fn lookup_existing(tree: &Tree, directory: Ino, name: &[u8]) -> Result<Ino> {
    lookup_name(tree, directory, name)?.ok_or_else(|| Error::os(libc::ENOENT))
}

/// Fails if `ino` is a directory that is not empty.
fn check_removable(tree: &Tree, ino: Ino) -> Result<()> {
    require(tree[ino].directory().is_none_or(|directory| directory.len() == 0), libc::ENOTEMPTY)
}

/// Fails unless `file` is a regular file and may grow to `size`.
fn check_file_size(tree: &Tree, file: Ino, size: u64) -> Result<()> {
    match tree.get(file)?.file_type() {
        libc::S_IFREG => require(size <= MAX_FILE_SIZE, libc::EFBIG),
        libc::S_IFDIR => Err(Error::os(libc::EISDIR)),
        _ => Err(Error::os(libc::EINVAL)),
    }
}

/// Makes `edit`, which has passed [`check`]. Returns the node that it made or was about.
pub fn apply(tree: &mut Tree, edit: Edit<Ino>, time: Timestamp) -> Ino {
    match edit {
        Edit::Create { directory, name, node } => {
            let ino = tree.add(new_node(node, time));
            apply(tree, Edit::Link { file: ino, directory, name }, time)
        }
        Edit::Link { file, directory, name } => {
            tree.link(directory, &name, file, None);
            tree[file].changed = time;
            tree[directory].touch(Changes::empty(), time);
            file
        }
        Edit::Remove { directory, name } => {
            if let Some(dirent) = tree.unlink(directory, &name) {
                lose_name(tree, dirent.ino, time);
            }
            tree[directory].touch(Changes::empty(), time);
            directory
        }
        Edit::Rename { directory, name, new_directory, new_name, exchange } => {
            rename(tree, (directory, &name), (new_directory, &new_name), exchange, time);
            new_directory
        }
        Edit::Write { file, offset, position, len, .. } => {
            tree.change_content(file, |content| content.write(offset, len, Origin::Journal(position)));
            tree[file].touch(Changes::DATA, time);
            file
        }
        Edit::Punch { file, offset, len } => {
            let range = offset..offset + len;
            let first_data = tree[file].content().and_then(|content| content.data_from(offset).next());
            let cuts = len > 0 && first_data.is_some_and(|data| data.start < range.end);
            if cuts {
                tree.change_content(file, |content| content.punch(range));
            }
            tree[file].touch(if cuts { Changes::DATA } else { Changes::empty() }, time);
            file
        }
        Edit::Set { file, attributes } => {
            set(tree, file, attributes, time);
            file
        }
        Edit::Xattr { file, name, value } => {
            let all = tree.xattrs.entry(file).or_default();
            all.retain(|other| other.0 != name);
            all.extend(value.map(|value| (name, value)));
            tree[file].flags.remove(Flags::IMPLIED);
            tree[file].mark_changed(Changes::XATTRS, time);
            file
        }
    }
}

fn new_node(new: NewNode, time: Timestamp) -> Node {
    let body = match new.mode & libc::S_IFMT {
        libc::S_IFREG => Body::Data(Content::EMPTY),
        libc::S_IFLNK => Body::Data(Content::Inline(new.target.into())),
        libc::S_IFDIR => Body::Directory(Box::default()),
        _ => Body::Special(new.device),
    };
    Node {
        uid: new.uid,
        gid: new.gid,
        flags: Flags::OWN_UID | Flags::OWN_GID,
        ..Node::new(body, new.mode, time)
    }
}

/// Follows the removal of a name of `ino`: sets its change time, and frees it if nothing uses it.
fn lose_name(tree: &mut Tree, ino: Ino, time: Timestamp) {
    tree[ino].changed = time;
    tree.release(ino);
}

/// Moves or exchanges a name. Between two names of one node it does nothing, as POSIX requires.
fn rename(tree: &mut Tree, from: (Ino, &[u8]), to: (Ino, &[u8]), exchange: bool, time: Timestamp) {
    let replaced = tree.child(to.0, to.1);
    let Some(moved) = tree.child(from.0, from.1).filter(|moved| Some(*moved) != replaced) else { return };
    match replaced {
        Some(other) if exchange => {
            tree.relink(to.0, to.1, moved, None);
            tree.relink(from.0, from.1, other, None);
            tree[other].changed = time;
        }
        Some(other) => {
            tree.relink(to.0, to.1, moved, None);
            tree.unlink(from.0, from.1);
            lose_name(tree, other, time);
        }
        None if from.0 == to.0 => tree.rename_within(from.0, from.1, to.1),
        None => {
            tree.link(to.0, to.1, moved, None);
            tree.unlink(from.0, from.1);
        }
    }
    tree[moved].changed = time;
    tree[from.0].touch(Changes::empty(), time);
    tree[to.0].touch(Changes::empty(), time);
}

/// Applies `attributes`, and records for the next save only those that differ.
fn set(tree: &mut Tree, file: Ino, attributes: Attributes, time: Timestamp) {
    if let Some(size) = attributes.size {
        let resizes = tree[file].content().is_some_and(|content| content.size() != size);
        if resizes {
            tree.change_content(file, |content| content.resize(size));
        }
        tree[file].touch(if resizes { Changes::DATA } else { Changes::empty() }, time);
    }
    let node = &mut tree[file];
    let mut changes = Changes::empty();
    let mode = attributes.mode.map(|mode| (node.file_type() | mode & 0o7777) as u16);
    changes.set(Changes::MODE, replace(&mut node.mode, mode));
    changes
        .set(Changes::OWNER, replace(&mut node.uid, attributes.uid) | replace(&mut node.gid, attributes.gid));
    changes.set(Changes::MODIFIED, replace(&mut node.modified, attributes.modified));
    changes.set(Changes::ACCESSED, replace(&mut node.accessed, attributes.accessed));
    for (flag, is_set) in [
        (Flags::OWN_UID, attributes.uid.is_some()),
        (Flags::OWN_GID, attributes.gid.is_some()),
        (Flags::TIME_SET, changes.contains(Changes::MODIFIED)),
    ] {
        if is_set {
            node.flags.insert(flag);
        }
    }
    if !changes.is_empty() {
        node.flags.remove(Flags::IMPLIED);
    }
    node.mark_changed(changes, time);
}

/// Stores `value` in `field`, if there is one. Returns whether that made a difference.
fn replace<T: PartialEq + Copy>(field: &mut T, value: Option<T>) -> bool {
    value.is_some_and(|value| std::mem::replace(field, value) != value)
}
