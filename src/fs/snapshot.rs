//! The tree at one instant, for a save to write while edits go on; and the move onto the result.

mod strays;

use std::collections::{HashMap, HashSet};
use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use super::content::{Content, Origin};
use super::editor::Editor;
use super::items::{self, Listing, Named};
use super::node::Flags;
use super::read::read_extent;
use super::savable::Probes;
use super::view::View;
use super::{Filesystem, Ino, ROOT, State};
use crate::base::error::{About, Result};
use crate::base::text::Escaped;
use crate::cache::CHUNK;
use crate::format::{Archive, Changes, Contents, Item, Kind};
use crate::journal::{Base, Mark};
use strays::Carried;

/// With less than twice this free, a disk counts as full however small the archive is.
const AMPLE_ROOM: u64 = 64 << 20;

pub struct Snapshot<'a> {
    fs: &'a Filesystem,
    pub archive: Arc<Archive>,
    listing: Listing,
    /// What the archive cannot hold. It lives on in the journal.
    strays: Vec<Named>,
    /// The one file of a single-file archive, if it is gone.
    pub missing: Option<Vec<u8>>,
    /// How many names the saved archive must show.
    pub name_count: usize,
    mark: Mark,
    /// How many of the edits up to `mark` are about transient files.
    transient_edits: u64,
    /// Whether the journal was pinned before, and so has to stay pinned after.
    stays_pinned: bool,
}

/// A new archive that has passed its checks.
pub struct Saved {
    pub archive: Archive,
    pub view: View,
    pub base: Base,
}

impl Filesystem {
    /// There may be one snapshot at a time.
    pub fn snapshot(&self) -> Result<Snapshot<'_>> {
        let archive = self.archive();
        let old = View::load(&archive, &self.settings.defaults)?;

        let mut editor = self.editor_for_saving()?;
        // Giving space back costs a sync of the journal, so it is left undone where there is plenty.
        let upper_bound = archive.source.len().saturating_add(self.state.read().tree.filled);
        if self.room().is_none_or(|room| room / 2 < upper_bound.max(AMPLE_ROOM)) {
            self.reclaim(&mut editor);
        }
        let mut state = self.state.write();
        (ROOT..state.tree.end()).for_each(|ino| state.tree[ino].recent = Changes::empty());
        state.tree.hold_numbers_back();
        let state = parking_lot::RwLockWriteGuard::downgrade(state);
        let mut names = vec![Named::of(&state.tree, &[], ROOT)];
        state.tree.walk(|path, slot| names.push(Named::of(&state.tree, path, slot.ino)));
        let (mark, stays_pinned) = (editor.journal.mark(), std::mem::replace(&mut editor.pinned, true));
        let transient_edits = editor.transient_edits;
        drop((state, editor));

        let mut only_file = None;
        if archive.kind.capabilities().single_file {
            old.tree.walk(|path, _| only_file = Some(path.to_vec()));
        }
        let fits = |named: &Named| match &only_file {
            Some(only) => named.ino == ROOT || (named.path == *only && named.kind == Kind::File),
            None => !named.is_transient,
        };
        let (names, strays): (Vec<_>, Vec<_>) = names.into_iter().partition(fits);
        let name_count = names.len() - 1;
        let missing = only_file.filter(|_| name_count == 0);
        let listing = items::list(names, &old, &self.settings.ownership);
        Ok(Snapshot {
            fs: self,
            archive,
            listing,
            strays,
            missing,
            name_count,
            mark,
            transient_edits,
            stays_pinned,
        })
    }
}

impl Snapshot<'_> {
    pub fn items(&self) -> &[Item] {
        &self.listing.items
    }

    /// The content of an item, unless a later one hides it.
    pub fn visible_content(&self, index: usize) -> Option<&Content> {
        let backing = &self.listing.backings[index];
        backing.ino.map(|_| &backing.content)
    }

    /// Whether there is anything to write.
    pub fn differs(&self) -> bool {
        self.listing.differs
    }

    /// The paths of what the archive cannot hold and the user would miss.
    pub fn strays(&self) -> impl Iterator<Item = &[u8]> {
        self.strays.iter().filter(|stray| !stray.is_transient).map(|stray| &stray.path[..])
    }

    /// Stores the entries that share a name under the names they show. Returns whether any did.
    ///
    /// If `attempt` shows which names went wrong, the others stay as they are.
    pub fn rename_ambiguous(&mut self, attempt: Option<&View>) -> bool {
        let Listing { items, ambiguous, .. } = &mut self.listing;
        let is_missing =
            |index: usize| attempt.is_some_and(|view| view.tree.resolve(&items[index].path).is_none());
        let wrong: HashSet<_> =
            ambiguous.iter().filter(|(index, _)| is_missing(*index)).map(|(_, clash)| *clash).collect();
        let before = ambiguous.len();
        for (index, _) in ambiguous.extract_if(.., |(_, clash)| wrong.is_empty() || wrong.contains(clash)) {
            items[index].changes |= Changes::NAME;
        }
        ambiguous.len() < before
    }

    /// Ends a save that found nothing to write. Edits that cancel out need no journal.
    ///
    /// The archive must be safely on disk.
    pub fn settle(mut self) -> Result<()> {
        self.stays_pinned = false;
        // Only the edits themselves tell what became of the archive's file.
        if self.missing.is_some() || self.strays.iter().any(|stray| is_in_archive(&stray.content)) {
            return Ok(());
        }
        let carried = self.carry_strays()?;
        let mut editor = self.fs.editor_for_saving()?;
        if editor.journal.settle(self.mark, &carried.records).about("the journal")? {
            self.recount_transient_edits(&mut editor, &carried);
        }
        Ok(())
    }

    fn recount_transient_edits(&self, editor: &mut Editor, carried: &Carried) {
        editor.transient_edits = editor.transient_edits - self.transient_edits + carried.transient_edits;
    }

    /// Has `replace` put the new archive in the old one's place, and moves the tree onto it.
    ///
    /// Edits wait meanwhile; reads do not. If `replace` fails, nothing has changed. If it returns
    /// false, the new archive is in place but a power cut could bring the old one back.
    pub fn commit(mut self, saved: Saved, replace: impl FnOnce() -> Result<bool>) -> Result<bool> {
        let carried = self.carry_strays()?;
        let mut editor = self.fs.editor_for_saving()?;
        editor.journal.prepare_save(self.mark, &saved.base, &carried.records).about("the journal")?;
        let is_durable = replace()?;
        // Until then the journal has to stay good for both archives.
        self.stays_pinned = !is_durable;
        editor.journal.change_base(saved.base);
        if is_durable {
            editor.journal.finish_save(self.mark, &carried.records);
            self.recount_transient_edits(&mut editor, &carried);
        }
        editor.probes = Probes::default();
        self.rebase(&mut self.fs.state.write(), saved.archive, &saved.view, carried.contents);
        Ok(is_durable)
    }

    fn rebase(&self, state: &mut State, archive: Archive, view: &View, strays: HashMap<Ino, Content>) {
        let old_archive = std::mem::replace(&mut state.archive, Arc::new(archive));
        let tree = &mut state.tree;
        let mut moved = HashSet::new();
        for (item, backing) in self.listing.items.iter().zip(&self.listing.backings) {
            let Some(ino) = backing.ino.filter(|&ino| tree.get(ino).is_ok() && moved.insert(ino)) else {
                continue;
            };
            let Some(saved) = view.tree.resolve(&item.path).map(|saved| &view.tree[saved]) else { continue };
            let node = &mut tree[ino];
            (node.entry, node.unsaved) = (saved.entry, node.recent);
            node.flags.remove(Flags::IMPLIED);
            node.flags.set(
                Flags::TIME_SET,
                node.flags.contains(Flags::TIME_SET) && node.recent.contains(Changes::MODIFIED),
            );
            let edited_since = node.recent.contains(Changes::DATA);
            if let Some(saved) = saved.content() {
                tree.change_content(ino, |content| {
                    *content =
                        if edited_since { content.rebased(saved, self.mark.data) } else { saved.clone() }
                });
            }
        }
        for ino in (ROOT..tree.end()).filter(|ino| !moved.contains(ino)) {
            tree[ino].entry = None;
            let in_archive = tree[ino].content().is_some_and(is_in_archive);
            match strays.get(&ino) {
                Some(copy) if in_archive => {
                    tree.change_content(ino, |content| *content = content.rebased(copy, 0))
                }
                None if in_archive && tree[ino].is_in_use() => {
                    state.orphans.entry(ino).or_insert_with(|| old_archive.clone());
                }
                _ => {}
            }
        }
    }

    fn reader<'a>(&'a self, path: &'a [u8], content: &'a Content, range: Range<u64>) -> Reader<'a> {
        Reader {
            snapshot: self,
            path,
            content,
            range: range.start..range.end.min(content.size()),
            buffer: Vec::new(),
            taken: 0,
        }
    }
}

fn is_in_archive(content: &Content) -> bool {
    content.all_extents().iter().any(|extent| matches!(extent.origin, Some(Origin::Archive(_))))
}

impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        self.fs.state.write().tree.let_numbers_go();
        if let Ok(mut editor) = self.fs.editor_for_saving() {
            editor.pinned = self.stays_pinned;
            self.fs.give_back(&mut editor, 1);
        }
    }
}

impl Contents for Snapshot<'_> {
    fn read(&self, index: usize, range: Range<u64>) -> Box<dyn Read + Send + '_> {
        Box::new(self.reader(&self.listing.items[index].path, &self.listing.backings[index].content, range))
    }
}

struct Reader<'a> {
    snapshot: &'a Snapshot<'a>,
    path: &'a [u8],
    content: &'a Content,
    /// What is not in `buffer` yet.
    range: Range<u64>,
    buffer: Vec<u8>,
    taken: usize,
}

impl Reader<'_> {
    /// Returns false at the end.
    fn refill(&mut self) -> Result<bool> {
        let part = self.range.start..self.range.end.min(self.range.start + CHUNK);
        self.range.start = part.end;
        self.buffer.clear();
        self.taken = 0;
        self.fetch(part).about(Escaped(self.path))?;
        Ok(!self.buffer.is_empty())
    }

    fn fetch(&mut self, part: Range<u64>) -> Result<()> {
        if let Content::Inline(bytes) = self.content {
            self.buffer
                .extend_from_slice(bytes.get(part.start as usize..part.end as usize).unwrap_or_default());
        }
        let (archive, journal) = (&self.snapshot.archive.decoded, self.snapshot.fs.journal_data.as_deref());
        for extent in self.content.extents(part) {
            read_extent(extent, archive, journal, &mut self.buffer)?;
            // A checksum may cover more than is read here, and reading on runs it only at its end.
            let goes_on = extent.end() < self.range.end
                && self.content.extents(extent.end() - 1..extent.end() + 1).len() == 1;
            if let (Some(Origin::Archive(address)), false) = (extent.origin, goes_on) {
                archive.verify(address..address + extent.len)?;
            }
        }
        Ok(())
    }
}

impl Read for Reader<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.taken == self.buffer.len() {
            self.refill()?;
        }
        let count = (&self.buffer[self.taken..]).read(out)?;
        self.taken += count;
        Ok(count)
    }
}
