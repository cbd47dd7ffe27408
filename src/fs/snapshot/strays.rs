//! Carries what an archive cannot hold over a save: transient files, and files beside a single file.

use std::collections::HashMap;

use super::Snapshot;
use crate::base::error::Result;
use crate::base::time::Timestamp;
use crate::format::Kind;
use crate::fs::Ino;
use crate::fs::content::{Content, Origin};
use crate::fs::editor::Editor;
use crate::fs::items::Named;
use crate::journal::{Attributes, Edit, NewNode, Record};

/// The strays of a snapshot, in a form that does not depend on the old archive.
pub(super) struct Carried {
    /// They make the strays anew.
    pub records: Vec<Record>,
    pub contents: HashMap<Ino, Content>,
    /// How many of the records are about transient files.
    pub transient_edits: u64,
}

impl Snapshot<'_> {
    /// Puts every byte of the strays in the journal, and describes them for the next log.
    pub(super) fn carry_strays(&self) -> Result<Carried> {
        let mut transient_edits = 0;
        let (mut records, mut contents, mut paths) = (Vec::new(), HashMap::new(), HashMap::new());
        let time = Timestamp::now();
        for stray in &self.strays {
            let split = stray.path.iter().rposition(|byte| *byte == b'/');
            let (directory, name) = split
                .map_or((&[][..], &stray.path[..]), |slash| (&stray.path[..slash], &stray.path[slash + 1..]));
            let (file, directory, name) = (stray.path.clone(), directory.to_vec(), name.to_vec());
            if let Some(first) = paths.insert(stray.ino, file.clone()) {
                records.push(Record { time, edit: Edit::Link { file: first, directory, name } });
                transient_edits += u64::from(stray.is_transient);
                continue;
            }
            let content = self.in_journal(stray)?;
            let target = if let Content::Inline(target) = &content { target.to_vec() } else { Vec::new() };
            let shown = self.fs.settings.ownership;
            let (uid, gid) =
                (stray.metadata.uid.unwrap_or(shown.uid), stray.metadata.gid.unwrap_or(shown.gid));
            let mut edits = vec![Edit::Create {
                directory,
                name,
                node: NewNode { mode: stray.mode, uid, gid, device: 0, target },
            }];
            edits.extend(content.all_extents().into_iter().filter_map(|extent| match extent.origin {
                Some(Origin::Journal(position)) => Some(Edit::Write {
                    file: file.clone(),
                    offset: extent.offset,
                    position,
                    len: extent.len,
                    crc: None,
                }),
                _ => None,
            }));
            edits.extend(stray.metadata.xattrs.iter().map(|(name, value)| Edit::Xattr {
                file: file.clone(),
                name: name.clone(),
                value: Some(value.clone()),
            }));
            let size = (stray.kind == Kind::File).then(|| content.size());
            let attributes = Attributes {
                size,
                accessed: stray.metadata.accessed,
                modified: stray.metadata.modified,
                ..Attributes::default()
            };
            edits.push(Edit::Set { file, attributes });
            if stray.is_transient {
                transient_edits += edits.len() as u64;
            }
            records.extend(edits.into_iter().map(|edit| Record { time, edit }));
            contents.insert(stray.ino, content);
        }
        Ok(Carried { records, contents, transient_edits })
    }

    /// Copies what a stray has from the old archive, such as an editor's backup, to the journal.
    fn in_journal(&self, stray: &Named) -> Result<Content> {
        let mut content = stray.content.clone();
        for extent in stray
            .content
            .all_extents()
            .into_iter()
            .filter(|extent| matches!(extent.origin, Some(Origin::Archive(_))))
        {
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
