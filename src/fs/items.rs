//! Compares the tree with the archive that it came from, and lists the items of the archive to be.
//!
//! An [`Item`] tells a format what to store, which old entry it continues (its *origin*), and what has
//! changed, so that the rest can be copied. [`list`] works in four steps:
//!
//! 1. Each name is matched with an origin. A file keeps its entry through renames. A new file under an old
//!    name takes over that name's entry, as that is how editors save.
//! 2. Shadowed entries, which a later one of the same path hides, are added back while that is untouched.
//! 3. The items are put in the old archive's order, with new ones last.
//! 4. Each node's first item keeps its data, and its others become hard links. This follows the sorting,
//!    as a link must come after its target.

use hashbrown::HashMap;

use super::content::{Content, Origin};
use super::node::{Flags, UNKNOWN_ID};
use super::transient::is_transient;
use super::tree::Tree;
use super::view::{Displaced, View};
use super::{Ino, Ownership, ROOT};
use crate::base::memory::large_vec;
use crate::base::time::Timestamp;
use crate::format::{Changes, EntryId, Item, Kind, ListingHold, Metadata};

/// The inode number of an item that has no node in the tree: a shadowed file.
const NO_NODE: Ino = 0;

/// One name in the tree, with a copy of its node as it was at the snapshot.
#[derive(Clone)]
pub struct NamedNode {
    pub path: Vec<u8>,
    pub ino: Ino,
    /// As `st_mode`: the type and the permissions.
    pub mode: u32,
    pub kind: Kind,
    pub metadata: Metadata,
    pub content: Content,
    /// Whether no save writes it; see [`super::transient`].
    pub is_transient: bool,
    /// The entry that the node comes from.
    entry: Option<EntryId>,
    /// How the node differs from that entry.
    changes: Changes,
    flags: Flags,
}

impl NamedNode {
    /// Copies the root and then every other name, each directory before what it holds.
    pub fn all(tree: &Tree) -> Vec<Self> {
        let mut names = large_vec(tree.count());
        names.push(Self::of(tree, &[], ROOT));
        tree.walk(|path, dirent| names.push(Self::of(tree, path, dirent.ino)));
        names
    }

    /// Copies the node `ino`, under the name `path`.
    fn of(tree: &Tree, path: &[u8], ino: Ino) -> Self {
        let node = &tree[ino];
        let known = |id: u32| (id != UNKNOWN_ID).then_some(id);
        let metadata = Metadata {
            mode: Some(node.permissions()),
            uid: known(node.uid),
            gid: known(node.gid),
            modified: Some(node.modified),
            accessed: Some(node.accessed),
            created: Some(node.changed),
            xattrs: tree.xattrs.get(&ino).cloned().unwrap_or_default(),
        };
        let content = node.content().cloned().unwrap_or(Content::EMPTY);
        Self {
            path: path.into(),
            ino,
            mode: node.mode.into(),
            kind: node.kind(),
            metadata,
            content,
            is_transient: is_transient(tree, ino),
            entry: node.entry,
            changes: node.unsaved,
            flags: node.flags,
        }
    }

    /// The address of its first byte, if it has changed and still starts with old bytes.
    pub fn address_if_changed(&self) -> Option<u64> {
        if self.changes.is_empty() {
            return None;
        }
        match self.content.extents(0..1).first()?.origin? {
            Origin::Archive(address) => Some(address),
            Origin::Journal(_) => None,
        }
    }

    /// Gives a member the bytes of the archive in it as that is now, which was last edited at `time`.
    ///
    /// Returns its modification time: `time`, unless the user has set another since.
    pub fn repack(&mut self, content: Content, time: Timestamp) -> Timestamp {
        let is_set = self.flags.contains(Flags::TIME_SET) && self.metadata.created > Some(time);
        self.content = content;
        self.changes |= Changes::DATA | Changes::MODIFIED;
        *self.metadata.modified.insert(self.metadata.modified.filter(|_| is_set).unwrap_or(time))
    }
}

/// Where an item's bytes are, and which node it stands for. A shadowed item stands for none.
pub struct Backing {
    pub ino: Option<Ino>,
    pub content: Content,
}

/// The items of the new archive, in order, and what a save needs to know of them.
#[derive(Default)]
pub struct ItemList {
    pub items: Vec<Item>,
    /// Where the bytes of each item are.
    pub backings: Vec<Backing>,
    /// Whether the archive would differ by more than the times of directories that were passed through.
    pub differs: bool,
    /// The items that keep a stored name which another entry has too. Each is an index into `items`, with
    /// the first entry that was renamed for that name, which identifies the clash.
    pub ambiguous: Vec<(usize, EntryId)>,
    /// Keeps the old archive cheap to list, for the format that looks up the items' origins.
    _old_listing: ListingHold,
}

/// An item whose position and hard links are not settled yet.
struct PendingItem {
    named: NamedNode,
    /// The old entry that it continues, from which `changes` count.
    origin: Option<EntryId>,
    changes: Changes,
    /// The old entry whose position in the archive it takes.
    order: Option<EntryId>,
    /// Whether a later item of the same path hides it.
    is_shadowed: bool,
}

/// The entry that a path had in the old archive, and its node in the old tree.
#[derive(Clone, Copy)]
struct OldName {
    entry: EntryId,
    ino: Ino,
}

/// Lists the items of the new archive, each with how it differs from the `old` one.
///
/// `names` is the root and then every other name, each directory before what it holds.
pub fn list(names: Vec<NamedNode>, old: &View, ownership: &Ownership) -> ItemList {
    let mut finder = old.finder();
    let mut pending = large_vec(names.len() + old.shadowed.len());
    let mut names = names.into_iter().peekable();
    while let Some(named) = names.next() {
        if needs_entry(&named, names.peek()) {
            let old_name = finder
                .find(&named.path)
                .and_then(|found| Some(OldName { entry: found.entry?, ino: found.ino }));
            pending.push(match_with_entry(named, old_name, &old.tree, ownership));
        }
    }
    add_shadowed(&mut pending, old);
    // This sorts the keys alone, and so moves each of the large items once.
    pending.sort_by_cached_key(PendingItem::sort_key);
    join_hard_links(&mut pending, old);

    let mut item_list = ItemList {
        items: large_vec(pending.len()),
        backings: large_vec(pending.len()),
        // A removal leaves no item to carry a change, so it shows only in the count.
        differs: pending.len() != stored_name_count(&old.tree) + old.shadowed.len(),
        ambiguous: Vec::new(),
        _old_listing: old.listing.clone(),
    };
    for item in pending {
        item_list.push(item, old);
    }
    item_list
}

impl ItemList {
    /// Appends a settled item.
    fn push(&mut self, item: PendingItem, old: &View) {
        self.differs |= item.is_worth_saving();
        if let Some(entry) = item.entry_kept_in_place()
            && let Some(&clash) = old.renamed.get(&entry)
        {
            self.ambiguous.push((self.items.len(), clash));
        }
        let NamedNode { path, ino, kind, metadata, content, .. } = item.named;
        self.items.push(Item {
            path,
            kind,
            metadata,
            origin: item.origin,
            changes: item.changes,
            is_hidden: item.is_shadowed,
            size: content.size(),
            pieces: content.pieces(),
        });
        self.backings.push(Backing { ino: (!item.is_shadowed).then_some(ino), content });
    }
}

impl PendingItem {
    /// Keeps the old archive's order, and puts new items last. Where two items claim one position, the
    /// one that has the old name comes before the one that was renamed away from it.
    fn sort_key(&self) -> (EntryId, bool) {
        match self.order {
            Some(position) => (position, self.changes.contains(Changes::NAME)),
            None => (EntryId::MAX, false),
        }
    }

    /// The old entry that this item continues under the same stored name.
    fn entry_kept_in_place(&self) -> Option<EntryId> {
        if self.changes.contains(Changes::NAME) { None } else { self.origin }
    }

    /// Whether it has changed by more than a directory's time does when a name in it comes and goes.
    fn is_worth_saving(&self) -> bool {
        let is_side_effect = self.named.kind == Kind::Directory
            && self.changes == Changes::MODIFIED
            && !self.named.flags.contains(Flags::TIME_SET);
        !self.changes.is_empty() && !is_side_effect
    }
}

/// How many paths of the old tree have an entry, which an implied directory lacks.
fn stored_name_count(old: &Tree) -> usize {
    let mut count = usize::from(old[ROOT].entry.is_some());
    old.walk(|_, dirent| count += usize::from(dirent.entry.is_some() || old[dirent.ino].entry.is_some()));
    count
}

/// Whether the archive must store `named`. The root, and an implied directory that still holds
/// something, show without an entry. `next` is the name that follows in the walk.
fn needs_entry(named: &NamedNode, next: Option<&NamedNode>) -> bool {
    let holds_something = next.is_some_and(|next| {
        next.path.strip_prefix(&named.path[..]).is_some_and(|rest| rest.starts_with(b"/"))
    });
    let is_implied = named.ino == ROOT || (named.flags.contains(Flags::IMPLIED) && holds_something);
    named.entry.is_some() || !is_implied
}

/// Finds the old entry that `named` continues, and how it differs from that.
fn match_with_entry(
    mut named: NamedNode,
    old_name: Option<OldName>,
    old: &Tree,
    ownership: &Ownership,
) -> PendingItem {
    // A file of another type inherits nothing from the path's entry.
    let old_name = old_name.filter(|name| old[name.ino].file_type() == named.mode & libc::S_IFMT);
    let (origin, changes) = match (old_name, named.entry) {
        // The same file under the same name. The name's entry may be a hard link to the file's own.
        (Some(name), Some(own)) if old[name.ino].entry == Some(own) => (Some(name.entry), named.changes),
        // A file of the archive under another name.
        (_, Some(own)) => (Some(own), named.changes | Changes::NAME),
        // A new file under an old name.
        (Some(name), None) => (Some(name.entry), take_over(&mut named, name.ino, old, ownership)),
        // A new file under a new name.
        (None, None) => (None, Changes::all()),
    };
    let order = old_name.map(|name| name.entry).or(origin);
    PendingItem { named, origin, changes, order, is_shadowed: false }
}

/// Lets the new file `named` take over the entry of the node `replaced`, and returns what that changes.
///
/// Mode and owner are compared with what the mount showed, as that is what a program copies. If the
/// owner is the same, the stored one is kept.
fn take_over(named: &mut NamedNode, replaced: Ino, old: &Tree, ownership: &Ownership) -> Changes {
    let stored = NamedNode::of(old, &[], replaced).metadata;
    let shown = ownership.stat(replaced, &old[replaced]);
    let new = &mut named.metadata;
    let mut changes = Changes::DATA | Changes::MODIFIED | Changes::ACCESSED;
    changes.set(Changes::MODE, new.mode != Some(shown.mode & 0o7777));
    changes.set(Changes::XATTRS, new.xattrs != stored.xattrs);
    if new.uid == Some(shown.uid) && new.gid == Some(shown.gid) {
        new.uid = stored.uid;
        new.gid = stored.gid;
    } else {
        changes |= Changes::OWNER;
    }
    changes
}

/// Adds the shadowed entries that stay. One stays while the entry that hides it has its name and bytes.
fn add_shadowed(pending: &mut Vec<PendingItem>, old: &View) {
    if old.shadowed.is_empty() {
        return;
    }
    let untouched: HashMap<&[u8], &PendingItem> = pending
        .iter()
        .filter(|item| !item.changes.intersects(Changes::NAME | Changes::DATA))
        .map(|item| (&item.named.path[..], item))
        .collect();
    let kept: Vec<PendingItem> =
        old.shadowed.iter().filter_map(|shadowed| keep_shadowed(shadowed, &untouched, old)).collect();
    drop(untouched);
    pending.extend(kept);
}

/// The item for one shadowed entry, or `None` if it is dropped.
fn keep_shadowed(
    shadowed: &Displaced,
    untouched: &HashMap<&[u8], &PendingItem>,
    old: &View,
) -> Option<PendingItem> {
    let &Displaced { entry, ino, directory, ref name } = shadowed;
    let parent = old.tree.path(directory)?;
    let path = if parent.is_empty() { name.clone() } else { [&parent[..], name].join(&b'/') };
    let visible = *untouched.get(&path[..])?;
    let node = &old.tree[ino];
    let item = |named, changes, is_shadowed| {
        Some(PendingItem { named, origin: Some(entry), changes, order: Some(entry), is_shadowed })
    };

    // All entries of one directory share its node.
    if node.directory().is_some() {
        return item(visible.named.clone(), Changes::empty(), true);
    }
    // A file that was added twice: its second entry is a hard link to this one, which has its data.
    let holds_visible_data = node.entry == Some(entry)
        && visible.named.entry == Some(entry)
        && visible.origin.is_some_and(|origin| old.link_targets.get(&origin) == Some(&entry));
    if holds_visible_data {
        return item(visible.named.clone(), visible.changes, false);
    }
    // An older version of the file, which no name leads to.
    if node.links == 0 && !old.link_targets.contains_key(&entry) {
        return item(
            NamedNode { ino: NO_NODE, ..NamedNode::of(&old.tree, &path, ino) },
            Changes::empty(),
            true,
        );
    }
    None
}

/// Leaves each node's data with its first item, and turns its later items into hard links to that.
fn join_hard_links(pending: &mut [PendingItem], old: &View) {
    let last_ino = pending.iter().map(|item| item.named.ino).max().unwrap_or(NO_NODE);
    // The index of each node's first item.
    let mut firsts: Vec<Option<usize>> = vec![None; last_ino as usize + 1];
    // The entries that are still there under their names, with the node of each. Only old links ask for them.
    let mut in_place: HashMap<EntryId, Ino> = HashMap::new();
    for index in 0..pending.len() {
        let (earlier, rest) = pending.split_at_mut(index);
        let item = &mut rest[0];
        let ino = item.named.ino;
        if item.named.kind == Kind::Directory || ino == NO_NODE {
            continue;
        }
        let old_target = item.origin.and_then(|origin| old.link_targets.get(&origin));
        if let Some(first) = firsts[ino as usize] {
            // A link's "data" is its target, which stands only if it still names this node.
            let target_stands = old_target.is_some_and(|target| in_place.get(target) == Some(&ino));
            item.changes.set(Changes::DATA, !target_stands);
            item.named.kind = Kind::HardLink(earlier[first].named.path.clone());
            item.named.content = Content::EMPTY;
        } else {
            if old_target.is_some() {
                // It was a link and now comes first, so it continues the entry that has the data.
                item.origin = item.named.entry;
                item.changes |= if item.origin.is_some() { Changes::NAME } else { Changes::all() };
            }
            firsts[ino as usize] = Some(index);
        }
        if let Some(entry) = item.entry_kept_in_place().filter(|_| !old.link_targets.is_empty()) {
            in_place.insert(entry, ino);
        }
    }
}
