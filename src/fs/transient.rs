//! New files that a mount holds but no save writes, and that count as no change.
//!
//! A socket means nothing once its program has gone. The temporary file of a packfs that saves an
//! archive inside this mount matters only once it is renamed. Both are carried over saves in the
//! journal, and dropped when the mount ends.

use super::Ino;
use super::tree::Tree;
use crate::journal::Edit;

/// Whether `ino` is a new socket or a new temporary file of packfs.
pub fn is_transient(tree: &Tree, ino: Ino) -> bool {
    let node = &tree[ino];
    node.entry.is_none()
        && match node.file_type() {
            libc::S_IFSOCK => true,
            libc::S_IFREG => node.links == 1 && tree.name(ino).is_some_and(is_temporary_name),
            _ => false,
        }
}

/// Whether `edit`, which is yet to be applied, changes nothing but a transient file.
pub fn is_about_transient(tree: &Tree, edit: &Edit<Ino>) -> bool {
    match edit {
        Edit::Create { name, node, .. } => match node.mode & libc::S_IFMT {
            libc::S_IFSOCK => true,
            libc::S_IFREG => is_temporary_name(name),
            _ => false,
        },
        Edit::Write { file, .. }
        | Edit::Punch { file, .. }
        | Edit::Set { file, .. }
        | Edit::Xattr { file, .. } => is_transient(tree, *file),
        // A new name may make it a file like any other. A removal leaves work too: a log to clear.
        Edit::Link { .. } | Edit::Rename { .. } | Edit::Remove { .. } => false,
    }
}

/// Whether `name` is `.packfs-` and 16 hexadecimal digits, with or without `.tmp`.
fn is_temporary_name(name: &[u8]) -> bool {
    let Some(rest) = name.strip_prefix(b".packfs-") else { return false };
    let digits = rest.strip_suffix(b".tmp").unwrap_or(rest);
    digits.len() == 16 && digits.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
}
