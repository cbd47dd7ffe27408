//! Opens the archives of a real directory, with their volumes.
//!
//! The namespace opens an archive anew once a lookup finds it changed. Until then, the
//! [`FilePool`](crate::source::FilePool) fails the reads of a file that has been written to.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;

use super::route::{Handle, Route};
use super::{FolderTree, names_in, permissions};
use crate::base::error::{Error, Result};
use crate::format::volumes::{self, Siblings};
use crate::fs::{Filesystem, Ino};
use crate::source::{Reopen, Source};

/// The files beside an archive that is being opened.
struct Beside<'a> {
    tree: &'a FolderTree,
    route: Route,
    directory: Handle,
    /// The archive's own file.
    first: Handle,
}

impl FolderTree {
    pub(super) fn open_with_volumes(&self, parent: Ino, name: &[u8]) -> Result<Arc<Filesystem>> {
        let route = self.route(parent)?;
        let directory = route.follow()?;
        let first = self.regular_file(&directory, name).ok_or_else(|| Error::os(libc::ESTALE))?;
        let path = self.path.join(route.path()).join(OsStr::from_bytes(name));
        let modified = first.metadata.modified()?.into();
        let named = self.pool.pin(first.open()?, reopen(route.join(name, &first)))?;
        let beside = Beside { tree: self, route, directory, first };
        let volumes = volumes::find(&beside, OsStr::from_bytes(name), named)?;
        drop(beside);
        self.opener.open_read_only(&volumes, &path, modified, &Arc::default())
    }

    fn regular_file(&self, directory: &Handle, name: &[u8]) -> Option<Handle> {
        self.find(directory, name).ok().flatten().filter(|found| found.metadata.is_file())
    }
}

fn reopen(route: Route) -> Reopen {
    Box::new(move || route.follow()?.open())
}

impl Beside<'_> {
    /// The regular file `name`. It counts as missing if the archive's directory would give it away.
    fn file(&self, name: &OsStr) -> Option<Handle> {
        let found = self.tree.regular_file(&self.directory, name.as_bytes());
        found.filter(|found| !self.tree.options.is_shared || permissions::is_as_readable(found, &self.first))
    }
}

impl Siblings for Beside<'_> {
    fn has(&self, name: &OsStr) -> bool {
        self.file(name).is_some()
    }

    fn open(&self, name: &OsStr) -> Result<Source> {
        let found = self.file(name).ok_or_else(|| Error::os(libc::ENOENT))?;
        self.tree.pool.share(found.open()?, reopen(self.route.join(name.as_bytes(), &found)))
    }

    fn names(&self) -> Vec<OsString> {
        names_in(&self.directory).unwrap_or_default().into_iter().map(OsString::from_vec).collect()
    }

    /// `1.tar` and `2.tar` each show as an archive, and trying each against all the others would take long.
    fn may_be_cut_anywhere(&self) -> bool {
        false
    }
}
