//! Carries strays over a save. A *stray* is a file that the archive cannot hold: a transient file, or one
//! beside the only file of a single-file archive.
//!
//! A save drops the log's records up to the snapshot, so each stray gets new ones that make it from
//! nothing. An inner single-file archive whose file is gone stays as it was, with a record that removes that.

use std::collections::HashMap;

use super::LevelSnapshot;
use crate::base::error::Result;
use crate::base::time::Timestamp;
use crate::format::Kind;
use crate::fs::Ino;
use crate::fs::content::{Content, Extent, Origin};
use crate::fs::editor::Editor;
use crate::fs::items::NamedNode;
use crate::journal::{Attributes, Edit, NewNode, Record};

/// What the next log starts with.
#[derive(Default)]
pub(super) struct Carried {
    /// The records that make the strays of all levels anew.
    pub records: Vec<Record>,
    /// How many of the records are about transient files.
    pub transient_edits: u64,
}

/// The strays of one level, in a form that does not depend on its old archive.
#[derive(Default)]
pub(super) struct CarriedLevel {
    /// Each stray's content, with all of its bytes in the journal.
    pub contents: HashMap<Ino, Content>,
    /// How many records are carried for this level and those inside it.
    pub edits: u64,
    /// One for each changed level in its members.
    pub inner: Vec<CarriedLevel>,
}

impl LevelSnapshot {
    /// Puts every byte of the strays in the journal, and describes them for the next log, at every depth.
    pub(super) fn carry_strays(&self, carried: &mut Carried) -> Result<CarriedLevel> {
        let (mut level, first) = (CarriedLevel::default(), carried.records.len());
        let mut earlier_paths = HashMap::new();
        let time = Timestamp::now();
        let record = |edit| Record { time, within: self.within.clone(), edit };
        if let Some(name) = self.missing.clone() {
            carried.records.push(record(Edit::Remove { directory: Vec::new(), name }));
        }
        for stray in &self.strays {
            let edits = if let Some(file) = earlier_paths.insert(stray.ino, stray.path.clone()) {
                let (directory, name) = split_path(&stray.path);
                vec![Edit::Link { file, directory, name }]
            } else {
                let content = self.copy_to_journal(stray)?;
                let edits = self.edits_that_create(stray, &content);
                level.contents.insert(stray.ino, content);
                edits
            };
            if stray.is_transient {
                carried.transient_edits += edits.len() as u64;
            }
            carried.records.extend(edits.into_iter().map(record));
        }
        for inner in &self.inner {
            level.inner.push(inner.level.carry_strays(carried)?);
        }
        level.edits = (carried.records.len() - first) as u64;
        Ok(level)
    }

    /// The edits that make `stray` from nothing. All of `content` is in the journal.
    fn edits_that_create(&self, stray: &NamedNode, content: &Content) -> Vec<Edit<Vec<u8>>> {
        let file = || stray.path.clone();
        let (directory, name) = split_path(&stray.path);
        let shown = self.fs.settings.ownership;
        let node = NewNode {
            mode: stray.mode,
            uid: stray.metadata.uid.unwrap_or(shown.uid),
            gid: stray.metadata.gid.unwrap_or(shown.gid),
            device: 0,
            target: if let Content::Inline(target) = content { target.to_vec() } else { Vec::new() },
        };
        let mut edits = vec![Edit::Create { directory, name, node }];
        edits.extend(edits_that_write(&stray.path, content));
        for (name, value) in &stray.metadata.xattrs {
            edits.push(Edit::Xattr { file: file(), name: name.clone(), value: Some(value.clone()) });
        }
        let attributes = Attributes {
            size: (stray.kind == Kind::File).then(|| content.size()),
            accessed: stray.metadata.accessed,
            modified: stray.metadata.modified,
            ..Attributes::default()
        };
        edits.push(Edit::Set { file: file(), attributes });
        edits
    }

    /// Copies what a stray has from the old archive, such as an editor's backup, to the journal.
    fn copy_to_journal(&self, stray: &NamedNode) -> Result<Content> {
        let mut content = stray.content.clone();
        for extent in stray.content.all_extents() {
            if !matches!(extent.origin, Some(Origin::Archive(_))) {
                continue;
            }
            let mut reader = self.reader(&stray.path, &stray.content, extent.offset..extent.end());
            let mut offset = extent.offset;
            while reader.refill()? {
                let position = Editor::store(&mut *self.fs.editor_for_saving()?, &reader.buffer)?;
                content.write(offset, reader.buffer.len() as u64, Origin::Journal(position));
                offset += reader.buffer.len() as u64;
            }
        }
        Ok(content)
    }
}

/// The edits that give `file` the bytes of `content`, all of which are in the journal.
pub(super) fn edits_that_write(file: &[u8], content: &Content) -> Vec<Edit<Vec<u8>>> {
    let write = |Extent { offset, len, origin }| match origin {
        Some(Origin::Journal(position)) => {
            Some(Edit::Write { file: file.into(), offset, position, len, crc: None })
        }
        _ => None,
    };
    content.all_extents().into_iter().filter_map(write).collect()
}

/// Splits a path into its directory and its last name.
fn split_path(path: &[u8]) -> (Vec<u8>, Vec<u8>) {
    match path.iter().rposition(|byte| *byte == b'/') {
        Some(slash) => (path[..slash].to_vec(), path[slash + 1..].to_vec()),
        None => (Vec::new(), path.to_vec()),
    }
}
