//! Gives the new archive the old one's owner, mode and extended attributes.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, fchown};

use xattr::FileExt;

use crate::base::error::{Error, Result};
use crate::base::text::Escaped;

const ACCESS_LIST: &str = "system.posix_acl_access";

/// Copies the owner, group, extended attributes and mode, and returns a notice for each that could not be.
///
/// What this user may not set is no reason to withhold the edits.
pub fn copy(old: &File, new: &File) -> Result<Vec<String>> {
    let (wanted, has) = (old.metadata()?, new.metadata()?);
    let mut notices = Vec::new();
    let mut warn = |what: &str, error: std::io::Error| {
        notices.push(format!("cannot keep its {what}: {}", Error::from(error)))
    };
    // The group first, since a user who may not give the file away may still choose that.
    if wanted.gid() != has.gid() {
        let what = format!("group, which changes from {} to {}", wanted.gid(), has.gid());
        fchown(new, None, Some(wanted.gid())).unwrap_or_else(|error| warn(&what, error));
    }
    if wanted.uid() != has.uid() {
        let what = format!("owner, which changes from user {} to {}", wanted.uid(), has.uid());
        fchown(new, Some(wanted.uid()), None).unwrap_or_else(|error| warn(&what, error));
    }
    let names: Vec<OsString> = old.list_xattr().into_iter().flatten().collect();
    if !names.iter().any(|name| name == ACCESS_LIST) {
        // One may have come from the directory.
        let _ = new.remove_xattr(ACCESS_LIST);
    }
    for name in names {
        let copied =
            old.get_xattr(&name).and_then(|value| value.map_or(Ok(()), |value| new.set_xattr(&name, &value)));
        match copied {
            Err(full) if matches!(full.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT)) => {
                return Err(full.into());
            }
            Err(error) => warn(&format!("attribute {}", Escaped(name.as_bytes())), error),
            Ok(()) => {}
        }
    }
    // Last, as a new owner clears the set-id bits.
    if new.metadata()?.mode() != wanted.mode() {
        new.set_permissions(wanted.permissions()).unwrap_or_else(|error| warn("mode", error));
    }
    Ok(notices)
}
