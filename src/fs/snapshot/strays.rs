//! Carries strays over a save. A *stray* is a file that the archive cannot hold: a transient file, or one
//! beside the only file of a single-file archive.
//!
//! A save drops the log's records up to the snapshot, so each stray gets new ones that make it from
//! nothing.

use std::collections::HashMap;

use super::Snapshot;
use crate::base::error::Result;
use crate::base::time::Timestamp;
use crate::format::Kind;
use crate::fs::Ino;
use crate::fs::content::{Content, Extent, Origin};
use crate::fs::editor::Editor;
use crate::fs::items::NamedNode;
use crate::journal::{Attributes, Edit, NewNode, Record};

/// The strays of a snapshot, in a form that does not depend on the old archive.
#[derive(Default)]
pub(super) struct CarriedStrays {
    /// The records that make the strays anew.
    pub records: Vec<Record>,
    /// Each stray's content, with all of its bytes in the journal.
    pub contents: HashMap<Ino, Content>,
    /// How many of the records are about transient files.
    pub transient_edits: u64,
}

impl Snapshot<'_> {
    /// Puts every byte of the strays in the journal, and describes them for the next log.
    pub(super) fn carry_strays(&self) -> Result<CarriedStrays> {
        let mut carried = CarriedStrays::default();
        let mut earlier_paths = HashMap::new();
        let time = Timestamp::now();
        for stray in &self.strays {
            let edits = if let Some(file) = earlier_paths.insert(stray.ino, stray.path.clone()) {
                let (directory, name) = split_path(&stray.path);
                vec![Edit::Link { file, directory, name }]
            } else {
                let content = self.copy_to_journal(stray)?;
                let edits = self.edits_that_create(stray, &content);
                carried.contents.insert(stray.ino, content);
                edits
            };
            if stray.is_transient {
                carried.transient_edits += edits.len() as u64;
            }
            carried.records.extend(edits.into_iter().map(|edit| Record { time, edit }));
        }
        Ok(carried)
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
        for Extent { offset, len, origin } in content.all_extents() {
            if let Some(Origin::Journal(position)) = origin {
                edits.push(Edit::Write { file: file(), offset, position, len, crc: None });
            }
        }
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

/// Splits a path into its directory and its last name.
fn split_path(path: &[u8]) -> (Vec<u8>, Vec<u8>) {
    match path.iter().rposition(|byte| *byte == b'/') {
        Some(slash) => (path[..slash].to_vec(), path[slash + 1..].to_vec()),
        None => (Vec::new(), path.to_vec()),
    }
}
