//! Several archives as one read-only top tree.
//!
//! Each archive is a *layer*, with its own range of inode numbers. Directories of the same path in several
//! layers form a [`union`], which goes by the number of one of them. Of any other two files of one path, the
//! later layer's hides the earlier, with all that is in it.
//!
//! A union's names are merged when it is first looked at, so mounting costs only the opening of the
//! archives. Everything below a directory that only one layer has is that layer's business.

mod union;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;

use super::submount::joined;
use super::{ArchiveTree, Read, Take, Tree};
use crate::base::error::{Error, Result};
use crate::fs::{DOT_COOKIES, Filesystem, Ino, ROOT, Space, Stat};
use crate::open::Opener;
use union::Union;

/// The tree of several archives.
pub struct MergedTree {
    /// The earliest first. There is at least one.
    layers: Vec<Layer>,
    /// The unions that have been found, under the number of each of their parts.
    unions: RwLock<HashMap<Ino, Arc<Union>>>,
    /// The root's attributes.
    root: Stat,
}

/// One archive of the mount.
struct Layer {
    fs: Arc<Filesystem>,
    tree: ArchiveTree,
    /// What is added to its own inode numbers.
    base: Ino,
    /// The name of its own directory. It is empty if the layers are laid over each other.
    directory: Vec<u8>,
}

impl Layer {
    fn renumber(&self, stat: Stat) -> Stat {
        stat.renumbered(self.base + stat.ino)
    }
}

impl MergedTree {
    /// Lays `archives` over each other, the last on top.
    pub fn merged(archives: Vec<Arc<Filesystem>>, opener: &Opener) -> Result<Self> {
        let tree = Self::of_layers(archives, opener)?;
        let roots: Vec<Ino> = tree.layers.iter().map(|layer| layer.base + ROOT).collect();
        let root = Stat { ino: ROOT, ..tree.stat_in_layer(tree.representative(&roots))? };
        tree.add_union(Union::of_parts(ROOT, ROOT, roots));
        Ok(Self { root, ..tree })
    }

    /// Gives each archive a directory of its own, under the name that comes with it. Where two have the same,
    /// the later gets a number.
    pub fn side_by_side(archives: Vec<(Vec<u8>, Arc<Filesystem>)>, opener: &Opener) -> Result<Self> {
        let (names, archives): (Vec<_>, _) = archives.into_iter().unzip();
        let mut tree = Self::of_layers(archives, opener)?;
        let roots = tree.layers.iter().map(|layer| layer.base + ROOT);
        let root = Union::of_directories(names.into_iter().zip(roots).collect());
        for entry in tree.names(&root)?.iter_from(0) {
            let index = tree.layer_index(entry.ino);
            tree.layers[index].directory = entry.name.to_vec();
        }
        tree.add_union(root);
        Ok(tree)
    }

    /// Numbers the layers. The root is that of the newest archive with nothing in it.
    fn of_layers(archives: Vec<Arc<Filesystem>>, opener: &Opener) -> Result<Self> {
        let (mut layers, mut base) = (Vec::new(), ROOT);
        for fs in archives {
            let end = base.checked_add(fs.ino_limit());
            layers.push(Layer {
                tree: ArchiveTree::new(fs.clone(), opener.clone()),
                fs,
                base,
                directory: Vec::new(),
            });
            base = end.ok_or_else(|| Error::unsupported("the archives have over 4 billion entries"))?;
        }
        let newest = layers.iter().max_by_key(|layer| layer.fs.defaults().time);
        let root = newest.ok_or_else(|| Error::usage("there is no archive to mount"))?.fs.implied_root();
        Ok(Self { layers, unions: RwLock::default(), root })
    }

    /// The layer of a node other than the root, and its number there.
    fn layer(&self, ino: Ino) -> (&Layer, Ino) {
        let layer = &self.layers[self.layer_index(ino)];
        (layer, ino.saturating_sub(layer.base))
    }

    fn layer_index(&self, ino: Ino) -> usize {
        self.layers.partition_point(|layer| layer.base < ino).saturating_sub(1)
    }

    /// Whether the path of `file` leads to it, and not to what a later layer has there.
    fn shows(&self, file: Ino) -> bool {
        let step = |directory: Ino, name: &[u8]| {
            let ino = self.lookup(directory, name).ok()?.ino;
            self.forget(ino, 1);
            Some(ino)
        };
        let Some(path) = self.path(file) else { return false };
        path.split(|byte| *byte == b'/').try_fold(ROOT, step) == Some(file)
    }

    fn stat_in_layer(&self, ino: Ino) -> Result<Stat> {
        let (layer, own) = self.layer(ino);
        Ok(layer.renumber(layer.tree.stat(own)?))
    }

    /// The directory of one layer that gives `directory` its `name`.
    fn holder(&self, directory: Ino, name: &[u8]) -> Result<(&Layer, Ino)> {
        let Some(union) = self.union(directory) else { return Ok(self.layer(directory)) };
        let ino = self.names(&union)?.get(name).ok_or_else(|| Error::os(libc::ENOENT))?.ino;
        let (layer, _) = self.layer(ino);
        let part = union.parts.get(union.parts.partition_point(|part| *part < layer.base));
        Ok(self.layer(*part.ok_or_else(|| Error::os(libc::EISDIR))?))
    }

    /// Counts a lookup of `name` in its layer. Nothing goes away here, but a push needs to know.
    fn count_lookup(&self, directory: Ino, name: &[u8]) {
        if let Ok((layer, own)) = self.holder(directory, name) {
            drop(layer.tree.lookup(own, name));
        }
    }

    /// Lists a directory that only one layer has.
    fn list_in_layer(&self, directory: Ino, cookie: u64, look_up: bool, take: &mut Take<'_>) -> Result<()> {
        let (layer, own) = self.layer(directory);
        layer.tree.list(own, cookie, look_up, &mut |name, cookie, stat| {
            let mut stat = layer.renumber(stat);
            if name == b".." {
                stat.ino =
                    if own == ROOT { ROOT } else { self.union(stat.ino).map_or(stat.ino, |union| union.ino) };
            }
            take(name, cookie, stat)
        })
    }
}

impl Tree for MergedTree {
    fn stat(&self, ino: Ino) -> Result<Stat> {
        let stat = if ino == ROOT { self.root } else { self.stat_in_layer(ino)? };
        match self.union(ino) {
            Some(union) => Ok(Stat { links: self.links(&union)?, ..stat }),
            None => Ok(stat),
        }
    }

    fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Stat> {
        let Some(union) = self.union(directory) else {
            let (layer, own) = self.layer(directory);
            return Ok(layer.renumber(layer.tree.lookup(own, name)?));
        };
        let stat = self.stat(self.names(&union)?.get(name).ok_or_else(|| Error::os(libc::ENOENT))?.ino)?;
        self.count_lookup(directory, name);
        Ok(stat)
    }

    fn forget(&self, ino: Ino, count: u64) {
        let (layer, own) = self.layer(ino);
        // The roots have no name in their layers, and so no count.
        if own > ROOT {
            layer.tree.forget(own, count);
        }
    }

    fn list(&self, directory: Ino, cookie: u64, look_up: bool, take: &mut Take<'_>) -> Result<()> {
        let Some(union) = self.union(directory) else {
            return self.list_in_layer(directory, cookie, look_up, take);
        };
        for (name, own, ino) in [(&b"."[..], 1, directory), (b"..", DOT_COOKIES, union.parent)] {
            if own > cookie && !take(name, own, self.stat(ino)?) {
                return Ok(());
            }
        }
        for entry in self.names(&union)?.iter_from(cookie.saturating_sub(DOT_COOKIES) + 1) {
            if !take(&entry.name, entry.cookie + DOT_COOKIES, self.stat(entry.ino)?) {
                break;
            }
            if look_up {
                self.count_lookup(directory, &entry.name);
            }
        }
        Ok(())
    }

    fn begin_read(&self, ino: Ino, offset: u64, len: u64) -> Result<Read> {
        let (layer, own) = self.layer(ino);
        layer.tree.begin_read(own, offset, len)
    }

    fn begin_read_link(&self, ino: Ino) -> Result<Read> {
        let (layer, own) = self.layer(ino);
        layer.tree.begin_read_link(own)
    }

    fn open_archive(&self, directory: Ino, name: &[u8]) -> Result<Arc<Filesystem>> {
        let (layer, own) = self.holder(directory, name)?;
        layer.tree.open_archive(own, name)
    }

    fn path(&self, ino: Ino) -> Option<Vec<u8>> {
        if ino == ROOT {
            return Some(Vec::new());
        }
        let (layer, own) = self.layer(ino);
        Some(joined(&layer.directory, &layer.tree.path(own)?))
    }

    fn damaged_files(&self) -> Vec<(Ino, Error)> {
        let mut files = Vec::new();
        for layer in &self.layers {
            let renumbered = |(own, reason): (Ino, Error)| (layer.base + own, reason);
            files.extend(layer.tree.damaged_files().into_iter().map(renumbered));
        }
        files.retain(|(ino, _)| self.shows(*ino));
        files
    }

    fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        match self.layer(ino) {
            (layer, own) if ino != ROOT && layer.fs.holds_unix_extras() => layer.tree.xattr(own, name),
            _ => Err(Error::os(libc::ENODATA)),
        }
    }

    fn xattr_names(&self, ino: Ino) -> Result<Vec<u8>> {
        match self.layer(ino) {
            (layer, own) if ino != ROOT && layer.fs.holds_unix_extras() => layer.tree.xattr_names(own),
            _ => Ok(Vec::new()),
        }
    }

    fn seek_data(&self, ino: Ino, offset: u64) -> Result<u64> {
        let (layer, own) = self.layer(ino);
        layer.tree.seek_data(own, offset)
    }

    fn seek_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        let (layer, own) = self.layer(ino);
        layer.tree.seek_hole(own, offset)
    }

    fn look_up_next_file(&self, ino: Ino) -> Option<Ino> {
        let (layer, own) = self.layer(ino);
        Some(layer.base + layer.tree.look_up_next_file(own)?)
    }

    /// Hidden files count too.
    fn space(&self) -> Space {
        let mut sum = Space { used: 0, available: 0, files: 0, files_available: 0 };
        for space in self.layers.iter().map(|layer| layer.tree.space()) {
            sum.used = sum.used.saturating_add(space.used);
            sum.files += space.files;
        }
        sum
    }
}
