//! Refuses an edit that no save could carry out, because it would have to decode what it cannot.
//!
//! A save copies the blocks that no edit has touched, and decodes what remains of the others. So an
//! edit that changes or drops a file's data needs two things to be readable: the bytes that the file
//! keeps from the archive, and those of the other files in its blocks. Once a block has to be rewritten
//! anyway, its files may be dropped, as that is the way out when damage is found after an edit.

use std::collections::HashSet;
use std::ops::Range;

use super::content::{Content, Origin};
use super::editor::Editor;
use super::nested::Nesting;
use super::tree::Tree;
use super::{Filesystem, Ino, ROOT};
use crate::base::error::{About, Cause, Error, Result};
use crate::base::text::Escaped;
use crate::cache::Decoded;
use crate::format::Changes;
use crate::journal::Edit;

/// What these checks remember about the current archive. A save resets it.
#[derive(Default)]
pub(super) struct ProbeCache {
    /// The blocks whose decoder is known to start.
    decodable: HashSet<usize>,
    /// The last reason that was logged. Programs retry, and one line in the log is enough.
    last_refusal: String,
}

impl ProbeCache {
    /// Fails if the block's decoder cannot start: for its coder, its memory, its password or its header.
    fn check_decoder(&mut self, decoded: &Decoded, block: usize) -> Result<()> {
        if self.decodable.contains(&block) {
            return Ok(());
        }
        // Some coders tell their needs only in the stream, so the test is to decode the first chunk.
        let probed = decoded.blocks().block(block).and_then(|opened| {
            if opened.graph.is_plain() {
                return Ok(());
            }
            match decoded.unverified_chunk(decoded.blocks().range(block).start) {
                // The cache has noted how far this reaches.
                Err(error) if error.is_damage() => Ok(()),
                result => result.map(drop),
            }
        });
        match probed {
            Ok(()) => drop(self.decodable.insert(block)),
            // The archive's file is at fault, not the block, and the journal can still take the edit.
            Err(Error { cause: Cause::Os(_) | Cause::Conflict, .. }) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

impl Filesystem {
    /// Fails if no save could carry out `edit`, which has passed the rules. A refusal is logged with its
    /// reason.
    pub(super) fn check_savable(&self, editor: &Editor, edit: &Edit<Ino>) -> Result<()> {
        self.find_obstacle(editor, edit).inspect_err(|error| {
            let refusal = error.to_string();
            let mut probes = self.probes.lock();
            if refusal != probes.last_refusal {
                log::error!("an edit is refused, as it could not be saved: {refusal}");
                probes.last_refusal = refusal;
            }
        })
    }

    /// Fails with the damage or the missing decoder that a save would run into after `edit`, at any level.
    fn find_obstacle(&self, editor: &Editor, edit: &Edit<Ino>) -> Result<()> {
        self.find_own_obstacle(editor, edit)?;
        match &self.nesting {
            // The first edit has a save read all of the member, and write it anew.
            Some(nesting) if nesting.edits() == 0 => {
                let rewrite = Edit::Punch { file: nesting.member, offset: 0, len: 0 };
                nesting.parent()?.find_obstacle(editor, &rewrite)
            }
            _ => Ok(()),
        }
    }

    /// Fails with the obstacle that lies in this filesystem's own archive.
    fn find_own_obstacle(&self, editor: &Editor, edit: &Edit<Ino>) -> Result<()> {
        let has_edits = self.nesting.as_ref().map_or(editor.unsaved(), Nesting::edits) > 0;
        let state = self.state.read();
        let archive = state.archive.clone();
        let decoded = &archive.decoded;
        let has_headers_in_stream = archive.kind.is_sequential();
        let damage = decoded.first_damage();
        let change = data_change(&state.tree, edit);

        // No edit of a tar is saved while it keeps damage, as other programs would stop there.
        if let Some((address, error)) = &damage
            && has_headers_in_stream
            && !(has_edits && matches!(change, Some((_, EVERYTHING))))
        {
            let hit = files_in(&state.tree, &(*address..u64::MAX)).min_by_key(|(_, range)| range.start);
            let error = match hit.and_then(|(file, _)| state.tree.path(file)) {
                Some(path) => error.clone().about(Escaped(&path)),
                None => error.clone(),
            };
            return Err(error.about("the tar is damaged"));
        }
        let Some((file, dropped)) = change else { return Ok(()) };
        let node = &state.tree[file];
        let was_checked = node.unsaved.contains(Changes::DATA) && damage.is_none();
        if node.links == 0 || was_checked {
            return Ok(());
        }
        let Some(content) = node.content() else { return Ok(()) };
        let own = addresses(content, 0..u64::MAX);
        let kept = [addresses(content, 0..dropped.start), addresses(content, dropped.end..u64::MAX)].concat();
        let (Some(first), Some(last)) = (own.first(), own.last()) else { return Ok(()) };
        let path = state.tree.path(file).unwrap_or_default();
        drop(state);

        for range in &kept {
            decoded.check_known_damage(range).about(Escaped(&path))?;
        }
        // Any blocks between these two are the file's alone, in a stream whose blocks are alike.
        for block in [first.start, last.end - 1].into_iter().filter_map(|address| decoded.block_at(address)) {
            let range = decoded.blocks().range(block);
            if kept.iter().any(|kept| overlap(kept, &range)) {
                self.probes.lock().check_decoder(decoded, block).about(Escaped(&path))?;
            }
            // A block that is all this file's has no other file to lose.
            if first.start <= range.start && range.end <= last.end {
                continue;
            }
            let decoder = self.probes.lock().check_decoder(decoded, block);
            let check = |range: &Range<u64>| decoder.clone().and_then(|()| decoded.check_known_damage(range));
            if check(&range).is_ok() {
                continue;
            }
            // The block is bad. The edit must not be what forces a save to decode its other files.
            let tree = &self.state.read().tree;
            let is_rewritten = if has_headers_in_stream { has_edits } else { !is_untouched(tree, &range) };
            if is_rewritten {
                continue;
            }
            for (other, part) in files_in(tree, &range).filter(|(other, _)| *other != file) {
                check(&part).map_err(|error| {
                    let other = tree.path(other).unwrap_or_default();
                    error.about(format_args!("{} shares its block with {}", Escaped(&path), Escaped(&other)))
                })?;
            }
        }
        Ok(())
    }
}

/// All the offsets of a file.
const EVERYTHING: Range<u64> = 0..u64::MAX;

/// The file whose data `edit` changes or drops, and the offsets whose bytes go.
fn data_change(tree: &Tree, edit: &Edit<Ino>) -> Option<(Ino, Range<u64>)> {
    let loses_name = |ino: Ino| (tree[ino].links == 1).then_some((ino, EVERYTHING));
    match edit {
        Edit::Write { file, offset, len, .. } | Edit::Punch { file, offset, len } => {
            Some((*file, *offset..offset + len))
        }
        Edit::Set { file, attributes } => {
            let size = attributes.size?;
            (tree[*file].content()?.size() != size).then_some((*file, size..u64::MAX))
        }
        Edit::Remove { directory, name } => loses_name(tree.child(*directory, name)?),
        Edit::Rename { directory, name, new_directory, new_name, exchange: false } => {
            let replaced = tree.child(*new_directory, new_name)?;
            if tree.child(*directory, name) == Some(replaced) { None } else { loses_name(replaced) }
        }
        _ => None,
    }
}

/// The addresses in the archive of the bytes at `offsets`.
fn addresses(content: &Content, offsets: Range<u64>) -> Vec<Range<u64>> {
    let stored = content.extents(offsets).into_iter().filter_map(|extent| match extent.origin {
        Some(Origin::Archive(address)) => Some(address..address + extent.len),
        _ => None,
    });
    stored.collect()
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

/// The files that have a name and bytes in `block`, with the addresses of those bytes.
fn files_in(tree: &Tree, block: &Range<u64>) -> impl Iterator<Item = (Ino, Range<u64>)> {
    (ROOT..tree.end()).filter(|ino| tree[*ino].links > 0).flat_map(move |ino| {
        let ranges = tree[ino].content().map(|content| addresses(content, EVERYTHING)).unwrap_or_default();
        let inside = ranges.into_iter().filter(|range| overlap(range, block));
        inside.map(move |range| (ino, range.start.max(block.start)..range.end.min(block.end)))
    })
}

/// Whether files with unchanged data still fill `block`, so that a save can copy it.
fn is_untouched(tree: &Tree, block: &Range<u64>) -> bool {
    let unchanged = files_in(tree, block).filter(|(ino, _)| !tree[*ino].unsaved.contains(Changes::DATA));
    unchanged.map(|(_, range)| range.end - range.start).sum::<u64>() == block.end - block.start
}
