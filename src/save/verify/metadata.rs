//! The part of a save's check that compares modes, owners, times and extended attributes.
//!
//! Each must read back as the item has it, as exactly as the format stores it. One that was not
//! changed may instead be what the old entry had, since the mount can show more than is stored.

use std::ops::Range;

use hashbrown::HashMap;

use crate::base::error::{Error, Result};
use crate::base::text::Escaped;
use crate::base::time::Timestamp;
use crate::format::{Archive, Changes, EntryId, Fidelity, Item, Job, Kind, Metadata};
use crate::fs::View;

/// The seconds that every field for an access time can hold.
const ACCESS_TIME_RANGE: Range<i64> = 1..1 << 31;

/// The fields in which `stored` is not what a format of this fidelity makes of `item`.
fn mismatches(fidelity: &Fidelity, item: &Item, stored: &Metadata) -> Changes {
    let is_near = |wanted: Timestamp, stored: Timestamp| {
        (wanted.as_nanos() - stored.as_nanos()).abs() < fidelity.time_step.into()
    };
    let wanted = &item.metadata;
    let usual_mode = if item.kind == Kind::Directory { 0o755 } else { 0o644 };
    let has_mode =
        item.kind == Kind::Symlink || wanted.mode.unwrap_or(usual_mode) == stored.mode.unwrap_or(usual_mode);
    let has_owner = [(wanted.uid, stored.uid), (wanted.gid, stored.gid)]
        .iter()
        .all(|(wanted, stored)| wanted.is_none() || wanted == stored);
    let has_modified =
        match (wanted.modified.filter(|time| fidelity.time_range.contains(&time.seconds())), stored.modified)
        {
            (Some(wanted), Some(stored)) => is_near(wanted, stored),
            (Some(_), None) => fidelity.may_lack_times,
            (None, _) => true,
        };
    let wanted_access = wanted.accessed.filter(|time| ACCESS_TIME_RANGE.contains(&time.seconds()));
    let has_accessed =
        wanted_access.zip(stored.accessed).is_none_or(|(wanted, stored)| is_near(wanted, stored));

    let mut mismatches = Changes::empty();
    mismatches.set(Changes::MODE, !has_mode);
    mismatches.set(Changes::OWNER, fidelity.owners && !has_owner);
    mismatches.set(Changes::MODIFIED, !has_modified);
    mismatches.set(Changes::ACCESSED, !has_accessed);
    mismatches.set(Changes::XATTRS, fidelity.xattrs && plain_xattrs(wanted) != plain_xattrs(stored));
    mismatches
}

/// The extended attributes in order, without those that a save updates or drops because they describe other fields.
fn plain_xattrs(metadata: &Metadata) -> Vec<&(Vec<u8>, Vec<u8>)> {
    let is_derived =
        |name: &[u8]| name.starts_with(b"system.") || matches!(name, b"security.ima" | b"security.evm");
    let mut xattrs: Vec<_> = metadata.xattrs.iter().filter(|(name, _)| !is_derived(name)).collect();
    xattrs.sort();
    xattrs
}

/// The fields in which two entries differ.
fn differences(old: &Metadata, new: &Metadata) -> Changes {
    let mut differences = Changes::empty();
    differences.set(Changes::MODE, old.mode != new.mode);
    differences.set(Changes::OWNER, (old.uid, old.gid) != (new.uid, new.gid));
    differences.set(Changes::MODIFIED, old.modified != new.modified);
    differences.set(Changes::ACCESSED, old.accessed != new.accessed);
    differences.set(Changes::XATTRS, plain_xattrs(old) != plain_xattrs(new));
    differences
}

/// Compares the items of `job` with the entries of `new`, which shows as `view`.
pub fn verify(job: &Job<'_>, new: &Archive, view: &View) -> Result<()> {
    let visible = job.items.iter().filter(|item| !item.is_hidden && !matches!(item.kind, Kind::HardLink(_)));
    let (mut finder, mut items) = (view.finder(), Vec::new());
    for item in visible {
        let Some(id) = finder.entry_at(&item.path) else { continue };
        items.resize(items.len().max(id as usize + 1), None);
        items[id as usize] = Some(item);
    }
    compare(&items, job.old, new)
}

/// Compares `items`, each at the index of the entry of `new` that it has become, and asks `old` where they differ.
fn compare(items: &[Option<&Item>], old: &Archive, new: &Archive) -> Result<()> {
    // The fields that are in doubt until the old entry has been seen, by that entry.
    let mut doubtful: HashMap<EntryId, Vec<(&Item, Changes, Metadata)>> = HashMap::new();
    each_entry(new, |id, stored| {
        let Some(&Some(item)) = items.get(id as usize) else { return Ok(()) };
        let fidelity = new.kind.format.writing.as_ref().and_then(|writing| (writing.fidelity)(item));
        let fields = fidelity.map_or(Changes::empty(), |fidelity| mismatches(&fidelity, item, &stored));
        match item.origin {
            Some(origin) if !fields.is_empty() && !fields.intersects(item.changes) => {
                doubtful.entry(origin).or_default().push((item, fields, stored));
                Ok(())
            }
            _ => refuse_any(item, fields),
        }
    })?;
    if doubtful.is_empty() {
        return Ok(());
    }
    each_entry(old, |id, before| {
        for (item, fields, stored) in doubtful.get(&id).into_iter().flatten() {
            refuse_any(item, *fields & differences(&before, stored))?;
        }
        Ok(())
    })
}

fn each_entry(archive: &Archive, mut visit: impl FnMut(EntryId, Metadata) -> Result<()>) -> Result<()> {
    let mut next: EntryId = 0;
    archive.reader.entries(&mut |entry| {
        next += 1;
        visit(next - 1, entry.metadata)
    })
}

/// Fails if there is any field in `wrong`, and names the first.
fn refuse_any(item: &Item, wrong: Changes) -> Result<()> {
    let names = [
        (Changes::MODE, "mode"),
        (Changes::OWNER, "owner"),
        (Changes::MODIFIED, "modification time"),
        (Changes::ACCESSED, "access time"),
        (Changes::XATTRS, "set of extended attributes"),
    ];
    match names.iter().find(|(field, _)| wrong.contains(*field)) {
        Some((_, name)) => Err(Error::damaged(format!("its {name} differs")).about(Escaped(&item.path))),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::graph::DecodeContext;
    use crate::harness::TestArchive;

    /// A tar of one file, as an item that its own entry matches, and the check's verdict on `change`.
    fn verdict(change: impl Fn(&mut Item)) -> Result<(), String> {
        let site = TestArchive::new("a.tar");
        let script = "touch -d @1000 f; chmod 640 f; tar --owner=:7 --group=:8 -cf a.tar f";
        assert!(
            std::process::Command::new("sh")
                .args(["-ec", script])
                .current_dir(site.directory())
                .status()
                .unwrap()
                .success()
        );
        let archive = site.open(None, DecodeContext::default()).unwrap().0.archive();
        let metadata = Metadata {
            mode: Some(0o640),
            uid: Some(7),
            gid: Some(8),
            modified: Some(Timestamp::new(1000, 999)),
            ..Metadata::default()
        };
        let mut item = Item {
            path: b"f".into(),
            kind: Kind::File,
            metadata,
            origin: Some(0),
            changes: Changes::all(),
            is_hidden: false,
            size: 0,
            pieces: Vec::new(),
        };
        change(&mut item);
        compare(&[Some(&item)], &archive, &archive).map_err(|error| error.to_string())
    }

    #[test]
    fn a_field_that_does_not_read_back_fails_the_save() {
        assert_eq!(verdict(|_| {}), Ok(()));
        let differs = |name: &str| Err(format!("f: its {name} differs"));
        assert_eq!(verdict(|item| item.metadata.mode = Some(0o600)), differs("mode"));
        assert_eq!(verdict(|item| item.metadata.gid = Some(9)), differs("owner"));
        assert_eq!(
            verdict(|item| item.metadata.modified = Some(Timestamp::new(1001, 0))),
            differs("modification time")
        );
        let add_xattr = |item: &mut Item| item.metadata.xattrs.push((b"user.a".into(), b"1".into()));
        assert_eq!(verdict(add_xattr), differs("set of extended attributes"));
    }

    #[test]
    fn an_unchanged_field_may_stay_as_it_was_stored() {
        assert_eq!(verdict(|item| (item.metadata.mode, item.changes) = (Some(0o600), Changes::DATA)), Ok(()));
    }
}
