//! The modes that real files show. On a mount that lets other users in, they are all that keeps those out.

use std::os::unix::fs::MetadataExt;

use super::route::Handle;

/// The extended attribute that holds an ACL: a version, then a tag, permissions and an id for each entry.
const ACL_NAME: &str = "system.posix_acl_access";
const ACL_HEADER_SIZE: usize = 4;
const ACL_ENTRY_SIZE: usize = 8;
const ACL_USER: u8 = 0x02;
const ACL_GROUP_OBJ: u8 = 0x04;
const ACL_GROUP: u8 = 0x08;

/// A mode that gives nobody more than the real file does, though the mount knows nothing of ACLs.
pub fn safe_mode(handle: &Handle) -> u32 {
    let mode = handle.metadata.mode();
    if handle.metadata.is_symlink() {
        return mode;
    }
    match xattr::get_deref(handle.path(), ACL_NAME) {
        Ok(Some(acl)) => restrict(mode, &acl),
        _ => mode,
    }
}

/// Takes from the group and from the others each right that one of them lacks by `acl`. See `acl(5)`.
fn restrict(mode: u32, acl: &[u8]) -> u32 {
    // With an ACL, the group's bits are its mask.
    let mask = mode >> 3 & 7;
    let (mut group, mut others) = (mask, mode & 7);
    for entry in acl.get(ACL_HEADER_SIZE..).unwrap_or_default().chunks_exact(ACL_ENTRY_SIZE) {
        let rights = u32::from(entry[2]) & mask;
        if matches!(entry[0], ACL_USER | ACL_GROUP_OBJ) {
            group &= rights;
        }
        if matches!(entry[0], ACL_USER | ACL_GROUP) {
            others &= rights;
        }
    }
    mode & !0o77 | group << 3 | others
}

/// Whether everybody who may read `first` may read `later` too.
pub fn is_as_readable(later: &Handle, first: &Handle) -> bool {
    let (mode, needed) = (safe_mode(later) & 0o444, safe_mode(first) & 0o444);
    let owners = |handle: &Handle| (handle.metadata.uid(), handle.metadata.gid());
    mode == 0o444 || (owners(later) == owners(first) && mode & needed == needed)
}
