//! The directories that several layers have, and the merging of their names.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use super::MergedTree;
use crate::base::error::Result;
use crate::base::limits::MAX_NAME_LENGTH;
use crate::format::split_suffix;
use crate::fs::{DOT_COOKIES, Directory, Ino, ROOT};
use crate::namespace::Tree;

/// A directory whose names come from several layers.
pub struct Union {
    /// The number that it goes by.
    pub ino: Ino,
    pub parent: Ino,
    /// The directories that it joins, the earliest layer's first.
    pub parts: Vec<Ino>,
    merged: OnceLock<Result<Merged>>,
}

/// The names of a union. They are listed layer by layer, so that each archive is read in its order.
struct Merged {
    names: Directory,
    subdirectories: u32,
}

impl Union {
    pub fn of_parts(ino: Ino, parent: Ino, parts: Vec<Ino>) -> Self {
        Self { ino, parent, parts, merged: OnceLock::new() }
    }

    /// A root that holds these directories. A name that is taken gets a number, and none that is given does.
    pub fn of_directories(directories: Vec<(Vec<u8>, Ino)>) -> Self {
        let (mut names, subdirectories) = (Directory::default(), directories.len() as u32);
        let mut clashing = Vec::new();
        for (name, ino) in directories {
            match names.get(&name) {
                Some(_) => clashing.push((name, ino)),
                None => drop(names.add(&name, ino, None)),
            }
        }
        let mut last_numbers: HashMap<&[u8], u32> = HashMap::new();
        for (name, ino) in &clashing {
            let number = last_numbers.entry(name).or_default();
            let unique = loop {
                *number += 1;
                let candidate = numbered(name, *number);
                if names.get(&candidate).is_none() {
                    break candidate;
                }
            };
            names.add(&unique, *ino, None);
        }
        Self {
            ino: ROOT,
            parent: ROOT,
            parts: Vec::new(),
            merged: Ok(Merged { names, subdirectories }).into(),
        }
    }
}

/// Puts `number` before an archive's suffix, as in `a (1).tar.gz`.
fn numbered(name: &[u8], number: u32) -> Vec<u8> {
    let ((stem, suffix), number) = (split_suffix(name), format!(" ({number})"));
    let kept = stem.len().min(MAX_NAME_LENGTH - number.len() - suffix.len());
    [&stem[..kept], number.as_bytes(), suffix].concat()
}

impl MergedTree {
    /// The union that the directory `ino` is, or is a part of.
    pub(super) fn union(&self, ino: Ino) -> Option<Arc<Union>> {
        self.unions.read().get(&ino).cloned()
    }

    pub(super) fn add_union(&self, union: Union) {
        let (union, mut unions) = (Arc::new(union), self.unions.write());
        unions.extend(union.parts.iter().chain([&union.ino]).map(|ino| (*ino, union.clone())));
    }

    /// The one of `parts` whose attributes their union shows: the latest that has an entry in its archive.
    pub(super) fn representative(&self, parts: &[Ino]) -> Ino {
        let has_entry = |part: &Ino| {
            let (layer, own) = self.layer(*part);
            !layer.fs.is_implied(own)
        };
        parts.iter().copied().rfind(has_entry).unwrap_or(parts[parts.len() - 1])
    }

    pub(super) fn names<'a>(&self, union: &'a Union) -> Result<&'a Directory> {
        Ok(&self.merge_once(union)?.names)
    }

    /// A union's `st_nlink`.
    pub(super) fn links(&self, union: &Union) -> Result<u32> {
        Ok(self.merge_once(union)?.subdirectories + 2)
    }

    fn merge_once<'a>(&self, union: &'a Union) -> Result<&'a Merged> {
        union.merged.get_or_init(|| self.merge(union)).as_ref().map_err(Clone::clone)
    }

    /// Merges the names of a union's parts, and adds the unions among them.
    fn merge(&self, union: &Union) -> Result<Merged> {
        let mut names = Directory::default();
        // For each name that is a directory so far, the parts since the last file of that name.
        let mut directories: HashMap<Vec<u8>, Vec<Ino>> = HashMap::new();
        for part in &union.parts {
            let (layer, own) = self.layer(*part);
            layer.tree.list(own, DOT_COOKIES, false, &mut |name, _, stat| {
                let (ino, is_taken) = (layer.base + stat.ino, names.remove(name).is_some());
                names.add(name, ino, None);
                if stat.is_directory() {
                    directories.entry(name.into()).or_default().push(ino);
                } else if is_taken {
                    directories.remove(name);
                }
                true
            })?;
        }
        let subdirectories = directories.len() as u32;
        for (name, parts) in directories {
            if let (Some(entry), 2..) = (names.get_mut(&name), parts.len()) {
                entry.ino = self.representative(&parts);
                self.add_union(Union::of_parts(entry.ino, union.ino, parts));
            }
        }
        Ok(Merged { names, subdirectories })
    }
}
