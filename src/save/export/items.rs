//! Turns a mount's tree into the items of an export, and tells what the target cannot hold of it.

use std::collections::{HashMap, HashSet};
use std::mem::discriminant;

use super::names;
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_LINK_LENGTH;
use crate::base::text::{abbreviated_list, counted};
use crate::format::{Archive, ArchiveType, Changes, Entry, EntryId, Item, Kind};
use crate::fs::{Content, TreeCopy};
use crate::method::Options;

/// An item, with where its bytes are.
type BackedItem = (Item, Content);

/// The notice that `paths`, each a `noun`, are not in the new archive as they were. `None` if there are none.
fn loss<P: AsRef<[u8]>>(reason: &str, paths: &[P], noun: &str, fate: &str) -> Option<String> {
    let (count, examples) =
        (counted(paths.len() as u64, noun), abbreviated_list(paths.iter().map(P::as_ref)));
    (!paths.is_empty()).then(|| format!("{reason}; {count} {fate}: {examples}"))
}

/// The name of the one regular file that a single-file target takes.
pub fn only_file<'a>(tree: &'a TreeCopy<'_>, kind: ArchiveType) -> Result<&'a [u8]> {
    let mut names = tree.names();
    let found = match (names.next(), names.next()) {
        (Some((path, Kind::File, _)), None) => return Ok(path),
        (None, _) => "there is none".into(),
        _ => format!("the mount has {}", abbreviated_list(tree.names().map(|(path, ..)| path))),
    };
    Err(Error::usage(format!("{kind} holds exactly one regular file, and {found}"))
        .advise(format_args!("tar.{kind} holds any number")))
}

/// Takes the files out of `tree` that an archive of `kind` cannot be given. Returns the notices.
pub fn leave_out_unsupported(tree: &mut TreeCopy<'_>, kind: ArchiveType) -> Result<Vec<String>> {
    if kind.capabilities().single_file {
        return only_file(tree, kind).map(|_| Vec::new());
    }
    let (has_special_files, is_same_format) =
        (kind.capabilities().unix_extras, tree.archive.kind.format == kind.format);
    let mut left_out = ["device", "fifo", "socket", "malformed link"].map(|noun| (noun, Vec::new()));
    tree.leave_out(|path, kind, size| {
        let class = match kind {
            Kind::CharDevice { .. } | Kind::BlockDevice { .. } if !has_special_files => 0,
            Kind::Fifo if !has_special_files => 1,
            Kind::Socket => 2,
            Kind::Symlink if !is_same_format && !(1..=MAX_LINK_LENGTH as u64).contains(&size) => 3,
            _ => return false,
        };
        left_out[class].1.push(path.to_vec());
        true
    });
    let notice =
        |(noun, paths): &(&str, Vec<_>)| loss(&format!("{kind} holds no {noun}s"), paths, noun, "left out");
    Ok(left_out.iter().filter_map(notice).collect())
}

/// Calls `visit` for each item that has an origin, with that entry as it is stored.
fn with_origins(
    archive: &Archive,
    files: &mut [BackedItem],
    mut visit: impl FnMut(&mut Item, &Entry),
) -> Result<()> {
    let mut origins: Vec<(EntryId, usize)> =
        files.iter().enumerate().filter_map(|(index, (item, _))| Some((item.origin?, index))).collect();
    origins.sort_unstable();
    let (mut origins, mut id) = (origins.into_iter().peekable(), 0);
    archive.reader.entries(&mut |entry| {
        while let Some((_, index)) = origins.next_if(|(origin, _)| *origin == id) {
            visit(&mut files[index].0, &entry);
        }
        id += 1;
        Ok(())
    })
}

/// Whether any program extracts an entry that is `stored` under this name to `path`.
fn is_stored_as(stored: &[u8], path: &[u8]) -> bool {
    let names = stored.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    !stored.starts_with(b"/") && names.eq(path.split(|byte| *byte == b'/').filter(|name| !name.is_empty()))
}

/// The items for the source's own writer. Entries that show under another name than they have get that name.
pub fn derived(tree: &TreeCopy<'_>, options: &Options) -> Result<Vec<BackedItem>> {
    let mut files = tree.items();
    let adds_zip_times =
        options.creation_times == Some(true) && tree.archive.kind.capabilities().legacy_names;
    with_origins(&tree.archive, &mut files, |item, entry| {
        if !is_stored_as(&entry.path, &item.path) {
            item.changes |= Changes::NAME;
        }
        // A hard link to no entry shows as an empty file.
        if discriminant(&entry.kind) != discriminant(&item.kind) {
            item.changes |= Changes::DATA;
        }
        if adds_zip_times {
            item.changes |= Changes::MODIFIED;
        }
    })?;
    // The root has no name to be given.
    files.retain(|(item, _)| !(item.path.is_empty() && item.changes.contains(Changes::NAME)));
    // A link stores a name of its file, which may be one that has just been replaced.
    let first_name =
        |item: &Item| if let Kind::HardLink(path) = &item.kind { path } else { &item.path }.clone();
    let renamed: HashSet<_> = files
        .iter()
        .filter(|(item, _)| item.changes.contains(Changes::NAME))
        .map(|(item, _)| first_name(item))
        .collect();
    for (item, _) in &mut files {
        if matches!(&item.kind, Kind::HardLink(target) if renamed.contains(target)) {
            item.changes |= Changes::DATA;
        }
    }
    Ok(files)
}

/// The items to add to `blank`, in the order of their data in the source. What it cannot hold goes to `notices`.
pub fn converted(
    tree: &TreeCopy<'_>,
    blank: &Archive,
    options: &Options,
    notices: &mut Vec<String>,
) -> Result<Vec<BackedItem>> {
    let (kind, mut files) = (blank.kind, tree.items());
    files.retain(|(item, _)| !item.path.is_empty());
    if tree.can_list_archive {
        with_origins(&tree.archive, &mut files, |item, entry| drop_defaults(item, entry, kind))?;
    }
    if !kind.capabilities().unix_extras {
        let links = copy_hard_links(&mut files);
        notices.extend(loss(&format!("{kind} holds no hard links"), &links, "link", "copied"));
    }

    let (mut owned, mut with_xattrs) = (Vec::new(), Vec::new());
    for (item, _) in &mut files {
        let fidelity = kind.format.writing.as_ref().and_then(|writing| (writing.fidelity)(item));
        let (has_owners, has_xattrs) = fidelity.map_or((false, false), |kept| (kept.owners, kept.xattrs));
        let metadata = &mut item.metadata;
        // The owner of a new file is merely who made it.
        if !has_owners && item.origin.is_some() && metadata.uid.or(metadata.gid).is_some() {
            owned.push(item.path.clone());
        }
        if !has_xattrs && !std::mem::take(&mut metadata.xattrs).is_empty() {
            with_xattrs.push(item.path.clone());
        }
        // A tar's header has no way to say that there is no owner.
        if kind.is_sequential() {
            metadata.uid.get_or_insert(tree.ownership().uid);
            metadata.gid.get_or_insert(tree.ownership().gid);
        }
        item.origin = None;
        item.changes = Changes::all();
        item.changes.set(Changes::MODE, metadata.mode.is_some());
    }
    let fate = "stored without";
    notices.extend(loss(&format!("{kind} holds no owners"), &owned, "file", fate));
    notices.extend(loss(&format!("{kind} holds no extended attributes"), &with_xattrs, "file", fate));

    let writer = blank.writer()?;
    let paths: Vec<&[u8]> = tree.names().map(|(path, ..)| path).collect();
    let mended = names::mend(&paths, |name| writer.can_store_name(name, options));
    for (item, _) in &mut files {
        if let Some(path) = mended.get(&item.path[..]) {
            item.path.clone_from(path);
        }
    }
    let new_paths: Vec<_> = paths.iter().filter_map(|path| mended.get(path)).collect();
    notices.extend(loss(&format!("{kind} cannot hold every name"), &new_paths, "file", "renamed to"));
    Ok(files)
}

/// Takes out of `item` what the mount has made up for lack of it in `entry`, if `kind` can do without.
fn drop_defaults(item: &mut Item, entry: &Entry, kind: ArchiveType) {
    let fidelity = kind.format.writing.as_ref().and_then(|writing| (writing.fidelity)(item));
    let (stored, changes, metadata) = (&entry.metadata, item.changes, &mut item.metadata);
    let may_lack_mode = !kind.is_sequential() && item.kind != Kind::Symlink;
    if may_lack_mode && stored.mode.is_none() && !changes.contains(Changes::MODE) {
        metadata.mode = None;
    }
    let may_lack_time = fidelity.is_none_or(|fidelity| fidelity.may_lack_times);
    if may_lack_time && stored.modified.is_none() && !changes.contains(Changes::MODIFIED) {
        metadata.modified = None;
    }
    if !changes.contains(Changes::ACCESSED) {
        metadata.accessed = stored.accessed;
    }
    metadata.created = stored.created;
}

/// Makes each hard link a copy, right behind its target, whose bytes are then still cached. Returns their paths.
fn copy_hard_links(files: &mut Vec<BackedItem>) -> Vec<Vec<u8>> {
    let mut links: HashMap<Vec<u8>, Vec<Vec<u8>>> = HashMap::new();
    for (item, _) in files.iter() {
        if let Kind::HardLink(target) = &item.kind {
            links.entry(target.clone()).or_default().push(item.path.clone());
        }
    }
    let mut copied = Vec::new();
    for (item, content) in std::mem::take(files) {
        if matches!(item.kind, Kind::HardLink(_)) {
            continue;
        }
        let paths = links.remove(&item.path).unwrap_or_default();
        let copy = |path: &Vec<u8>| (Item { path: path.clone(), ..item.clone() }, content.clone());
        let copies: Vec<_> = paths.iter().map(copy).collect();
        files.push((item, content));
        files.extend(copies);
        copied.extend(paths);
    }
    copied
}
