//! All that a mount shows, as the files of one archive, for an export of a mount that has no one archive.
//!
//! The walk notes every name with its attributes, and holds a lookup of each node. The bytes are read later,
//! through the namespace, which opens and closes archives as it does for any reader.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Namespace, NodeId};
use crate::base::error::{About, Cause, Error, Result};
use crate::base::limits;
use crate::base::progress::Progress;
use crate::base::text::Escaped;
use crate::format::{Data, Entry, Kind, LooseFiles, Metadata, Xattrs};
use crate::fs::{DOT_COOKIES, Ownership, Stat};
use crate::source::{Source, Storage};

/// What a walk has found.
#[derive(Default)]
pub struct Flattened {
    pub files: LooseFiles,
    /// The directories that could not be listed, each as an error that names it.
    pub unlisted: Vec<Error>,
}

/// A node, with the lookup that keeps its number.
struct Held {
    namespace: Arc<Namespace>,
    stat: Stat<NodeId>,
}

impl Namespace {
    /// Walks the whole mount. Owners that are those of `usual` count as not recorded.
    pub fn flatten(self: &Arc<Self>, usual: &Ownership, progress: &Progress) -> Result<Flattened> {
        let mut found = Flattened::default();
        let mut first_paths: HashMap<NodeId, Vec<u8>> = HashMap::new();
        let mut pending = self.children(NodeId::ROOT, &[])?;
        let mut count = 0;
        while let Some((path, held)) = pending.pop() {
            count += 1;
            limits::check_entries(count)?;
            progress.check()?;
            let stat = held.stat;
            let has_owners = (stat.uid, stat.gid) != (usual.uid, usual.gid);
            let metadata = Metadata {
                mode: Some(stat.mode & 0o7777),
                uid: has_owners.then_some(stat.uid),
                gid: has_owners.then_some(stat.gid),
                modified: Some(stat.modified),
                xattrs: self.xattrs(stat.ino),
                ..Metadata::default()
            };
            let mut entry =
                Entry { path, kind: Kind::of_mode(stat.mode, stat.device), metadata, data: Data::EMPTY };
            if stat.is_directory() {
                match self.children(stat.ino, &entry.path) {
                    Ok(children) => pending.extend(children),
                    Err(error) => found.unlisted.push(error.about(Escaped(&entry.path))),
                }
            } else if let Some(first) = first_paths.get(&stat.ino) {
                entry.kind = Kind::HardLink(first.clone());
            } else {
                if stat.links > 1 {
                    first_paths.insert(stat.ino, entry.path.clone());
                }
                if matches!(entry.kind, Kind::File | Kind::Symlink) {
                    entry.data = found.files.store(Source::new(held)).about(Escaped(&entry.path))?;
                }
            }
            found.files.push(entry);
        }
        Ok(found)
    }

    /// What the directory at `path` holds, with the paths, the last first.
    fn children(self: &Arc<Self>, directory: NodeId, path: &[u8]) -> Result<Vec<(Vec<u8>, Held)>> {
        let mut children = Vec::new();
        self.list(directory, 0, true, |name, cookie, stat| {
            if cookie > DOT_COOKIES {
                let path = if path.is_empty() { name.into() } else { [path, name].join(&b'/') };
                children.push((path, Held { namespace: self.clone(), stat }));
            }
            true
        })?;
        children.reverse();
        Ok(children)
    }

    /// The extended attributes of a node that can be read.
    fn xattrs(&self, node: NodeId) -> Xattrs {
        let names = self.xattr_names(node).unwrap_or_default();
        let names = names.split(|byte| *byte == 0).filter(|name| !name.is_empty());
        names.filter_map(|name| Some((name.into(), self.xattr(node, name).ok()?))).collect()
    }
}

impl Storage for Held {
    fn len(&self) -> u64 {
        self.stat.size
    }

    /// Every failure is `EIO`, by which an export knows a file that cannot be read.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let Self { namespace, stat } = self;
        let mut read = || {
            let bytes = if stat.is_file() {
                namespace.begin_read(stat.ino, offset, buffer.len() as u64)?.finish()?
            } else {
                namespace
                    .begin_read_link(stat.ino)?
                    .finish()?
                    .into_iter()
                    .skip(offset as usize)
                    .take(buffer.len())
                    .collect()
            };
            let now = namespace.stat(stat.ino)?;
            if (now.size, now.modified) != (stat.size, stat.modified) || bytes.len() != buffer.len() {
                return Err(Error::new(Cause::Busy, "it has changed since the export began"));
            }
            buffer.copy_from_slice(&bytes);
            Ok(bytes.len())
        };
        read().map_err(|error| error.with_cause(Cause::Os(libc::EIO)))
    }

    fn is_cheap(&self) -> bool {
        false
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.namespace.forget(self.stat.ino, 1);
    }
}
