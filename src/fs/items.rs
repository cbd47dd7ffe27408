//! Compares the tree with the archive that it came from, and lists the archive to be.
//!
//! A file keeps its entry through renames. A new file under an old name takes over that name's
//! entry, as that is how editors save.

use std::collections::HashMap;

use super::content::Content;
use super::node::{Flags, NOBODY, Node};
use super::transient::is_transient;
use super::tree::Tree;
use super::view::{Displaced, View};
use super::{Ino, Ownership, ROOT};
use crate::format::{Changes, EntryId, Item, Kind, Metadata};

/// One name in the tree, with its node as it was at the snapshot.
#[derive(Clone)]
pub struct Named {
    pub path: Vec<u8>,
    pub ino: Ino,
    pub mode: u32,
    pub kind: Kind,
    pub metadata: Metadata,
    pub content: Content,
    pub is_transient: bool,
    entry: Option<EntryId>,
    changes: Changes,
    flags: Flags,
}

impl Named {
    pub fn of(tree: &Tree, path: &[u8], ino: Ino) -> Self {
        let node = &tree[ino];
        let known = |id: u32| (id != NOBODY).then_some(id);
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
        let (entry, changes, flags) = (node.entry, node.unsaved, node.flags);
        Self {
            path: path.into(),
            ino,
            mode: node.mode.into(),
            kind: node.kind(),
            metadata,
            content,
            is_transient: is_transient(tree, ino),
            entry,
            changes,
            flags,
        }
    }
}

/// Where an item's bytes are, and which node it stands for. A shadowed item stands for none.
pub struct Backing {
    pub ino: Option<Ino>,
    pub content: Content,
}

#[derive(Default)]
pub struct Listing {
    pub items: Vec<Item>,
    /// One for each item.
    pub backings: Vec<Backing>,
    /// Whether the archive would differ by more than the times of directories that were passed through.
    pub differs: bool,
    /// The items that keep a stored name which another entry has too, each with a mark for that name.
    pub ambiguous: Vec<(usize, EntryId)>,
}

struct Draft {
    named: Named,
    origin: Option<EntryId>,
    changes: Changes,
    /// The old entry whose place it takes.
    order: Option<EntryId>,
    is_shadowed: bool,
}

/// `names` is the root and then every other name, each directory before what it holds.
pub fn list(names: Vec<Named>, old: &View, ownership: &Ownership) -> Listing {
    let mut slots: HashMap<Vec<u8>, (EntryId, Ino)> = HashMap::new();
    slots.extend(old.tree[ROOT].entry.map(|entry| (Vec::new(), (entry, ROOT))));
    old.tree.walk(|path, slot| {
        slots.extend(slot.entry.or(old.tree[slot.ino].entry).map(|entry| (path.to_vec(), (entry, slot.ino))));
    });

    let mut drafts = Vec::with_capacity(names.len());
    let mut names = names.into_iter().peekable();
    while let Some(named) = names.next() {
        let holds_something = names.peek().is_some_and(|next| {
            next.path.strip_prefix(&named.path[..]).is_some_and(|rest| rest.starts_with(b"/"))
        });
        let needs_no_entry = named.ino == ROOT || (named.flags.contains(Flags::IMPLIED) && holds_something);
        if named.entry.is_some() || !needs_no_entry {
            let slot = slots.get(&named.path).map(|&(entry, ino)| (entry, ino, &old.tree[ino]));
            drafts.push(draft(named, slot, &old.tree, ownership));
        }
    }
    add_shadowed(&mut drafts, old);
    drafts.sort_by_key(|draft| {
        (draft.order.unwrap_or(EntryId::MAX), draft.order.is_some() && draft.changes.contains(Changes::NAME))
    });
    join_hard_links(&mut drafts, old);

    let mut listing =
        Listing { differs: drafts.len() != slots.len() + old.shadowed.len(), ..Listing::default() };
    for Draft { named, origin, changes, is_shadowed, .. } in drafts {
        let follows_from_names = named.kind == Kind::Directory
            && changes == Changes::MODIFIED
            && !named.flags.contains(Flags::TIME_SET);
        listing.differs |= !changes.is_empty() && !follows_from_names;
        let clash =
            origin.filter(|_| !changes.contains(Changes::NAME)).and_then(|origin| old.renamed.get(&origin));
        listing.ambiguous.extend(clash.map(|clash| (listing.items.len(), *clash)));
        let Named { path, ino, kind, metadata, content, .. } = named;
        listing.items.push(Item {
            path,
            kind,
            metadata,
            origin,
            changes,
            is_hidden: is_shadowed,
            size: content.size(),
            pieces: content.pieces(),
        });
        listing.backings.push(Backing { ino: (!is_shadowed).then_some(ino), content });
    }
    listing
}

/// `slot` is the entry that had this path, with its node.
fn draft(mut named: Named, slot: Option<(EntryId, Ino, &Node)>, old: &Tree, ownership: &Ownership) -> Draft {
    let slot = slot.filter(|(_, _, node)| node.file_type() == named.mode & libc::S_IFMT);
    let (origin, changes) = match (slot, named.entry) {
        (Some((entry, _, node)), Some(own)) if node.entry == Some(own) => (Some(entry), named.changes),
        (_, Some(own)) => (Some(own), named.changes | Changes::NAME),
        (Some((entry, ino, node)), None) => {
            let (before, shown) = (Named::of(old, &[], ino).metadata, ownership.stat(ino, node));
            let mut changes = Changes::DATA | Changes::MODIFIED | Changes::ACCESSED;
            changes.set(Changes::MODE, named.metadata.mode != Some(shown.mode & 0o7777));
            changes.set(
                Changes::OWNER,
                (named.metadata.uid, named.metadata.gid) != (Some(shown.uid), Some(shown.gid)),
            );
            changes.set(Changes::XATTRS, named.metadata.xattrs != before.xattrs);
            if !changes.contains(Changes::OWNER) {
                (named.metadata.uid, named.metadata.gid) = (before.uid, before.gid);
            }
            (Some(entry), changes)
        }
        (None, None) => (None, Changes::all()),
    };
    Draft { order: slot.map(|(entry, ..)| entry).or(origin), named, origin, changes, is_shadowed: false }
}

/// A hidden entry stays for as long as the one that hides it has its name and its bytes.
fn add_shadowed(drafts: &mut Vec<Draft>, old: &View) {
    if old.shadowed.is_empty() {
        return;
    }
    let untouched = drafts.iter().filter(|draft| !draft.changes.intersects(Changes::NAME | Changes::DATA));
    let winners: HashMap<&[u8], &Draft> = untouched.map(|draft| (&draft.named.path[..], draft)).collect();
    let kept = old.shadowed.iter().filter_map(|&Displaced { entry, ino, directory, ref name }| {
        let above = old.tree.path(directory)?;
        let path = if above.is_empty() { name.clone() } else { [&above[..], name].join(&b'/') };
        let (Draft { named: winner, origin, .. }, node) = (*winners.get(&path[..])?, &old.tree[ino]);
        // A file that was added twice: its second entry is a hard link to this one, which has its data.
        let is_first_of_two = node.entry == Some(entry)
            && winner.entry == Some(entry)
            && origin.is_some_and(|origin| old.link_targets.get(&origin) == Some(&entry));
        let (named, changes) = match node.directory() {
            Some(_) => (winner.clone(), Changes::empty()),
            None if is_first_of_two => (winner.clone(), winner.changes),
            None if node.links == 0 && !old.link_targets.contains_key(&entry) => {
                (Named { ino: 0, ..Named::of(&old.tree, &path, ino) }, Changes::empty())
            }
            None => return None,
        };
        Some(Draft { named, origin: Some(entry), changes, order: Some(entry), is_shadowed: !is_first_of_two })
    });
    let kept: Vec<Draft> = kept.collect();
    drafts.extend(kept);
}

/// The first name of a node holds its data, and the others link to that.
fn join_hard_links(drafts: &mut [Draft], old: &View) {
    let mut holders: HashMap<Ino, Vec<u8>> = HashMap::new();
    // The entries that are still there under their names, with the node of each.
    let mut in_place: HashMap<EntryId, Ino> = HashMap::new();
    for draft in drafts.iter_mut().filter(|draft| draft.named.kind != Kind::Directory && draft.named.ino != 0)
    {
        let old_target = draft.origin.and_then(|origin| old.link_targets.get(&origin));
        match holders.get(&draft.named.ino) {
            Some(holder) => {
                let still_leads_there =
                    old_target.is_some_and(|target| in_place.get(target) == Some(&draft.named.ino));
                draft.changes.set(Changes::DATA, !still_leads_there);
                (draft.named.kind, draft.named.content) = (Kind::HardLink(holder.clone()), Content::EMPTY);
            }
            None => {
                if old_target.is_some() {
                    (draft.origin, draft.changes) = (draft.named.entry, draft.changes | Changes::NAME);
                    draft.changes |= if draft.origin.is_none() { Changes::all() } else { Changes::empty() };
                }
                holders.insert(draft.named.ino, draft.named.path.clone());
            }
        }
        in_place.extend(
            draft
                .origin
                .filter(|_| !draft.changes.contains(Changes::NAME))
                .map(|origin| (origin, draft.named.ino)),
        );
    }
}
