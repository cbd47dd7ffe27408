//! Applies `chmod` to the access control lists (ACLs) that a member carries, since extracting an ACL sets
//! the mode.
//!
//! As acl(5) has it, the mode's three classes are the owner's entry, the mask (or the group's entry if
//! there is no mask) and the entry for others. NFSv4 ACLs have no such rule, so they are dropped.

use super::member::MemberHeaders;
use crate::format::Xattrs;

/// Tags of Linux's `system.posix_acl_access`, from `linux/posix_acl.h`.
const USER_OBJ: u8 = 0x01;
const GROUP_OBJ: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// Brings the ACLs in pax records and in Solaris's header in line with `mode`.
pub fn chmod_headers(headers: &mut MemberHeaders, mode: u32) {
    headers.pax.remove("SCHILY.acl.ace");
    if let Some(text) = headers.pax.get("SCHILY.acl.access") {
        match chmod_text(text, mode) {
            Some(text) => headers.pax.set("SCHILY.acl.access", text),
            None => headers.pax.remove("SCHILY.acl.access"),
        }
    }
    // Solaris's body is an octal number, which starts with 01 for a POSIX list, and then the text.
    headers.solaris_acl = headers.solaris_acl.take().and_then(|body| {
        let (number, text) = body.split_at_checked(body.iter().position(|byte| *byte == 0)? + 1)?;
        number.starts_with(b"01").then_some([number, &chmod_text(text, mode)?].concat())
    });
}

/// Brings the ACLs among a file's extended attributes in line with `mode`.
pub fn chmod_xattrs(xattrs: &mut Xattrs, mode: u32) {
    xattrs.retain_mut(|(name, value)| match &name[..] {
        b"system.posix_acl_access" => chmod_binary(value, mode).is_some(),
        b"system.nfs4_acl" | b"system.richacl" => false,
        _ => true,
    });
}

/// The three bits of `mode` that the entry with this tag stands for.
fn bits_for(tag: u8, has_mask: bool, mode: u32) -> Option<u8> {
    let shift = match tag {
        USER_OBJ => 6,
        MASK => 3,
        GROUP_OBJ if !has_mask => 3,
        OTHER => 0,
        _ => return None,
    };
    Some((mode >> shift & 7) as u8)
}

/// Applies `mode` to an ACL in Linux's binary form, or gives `None` if `value` is not one. The form is a
/// version of four bytes, then entries with a tag of two, permissions of two and an id of four.
fn chmod_binary(value: &mut [u8], mode: u32) -> Option<()> {
    let ([2, 0, 0, 0], entries) = value.split_first_chunk_mut()? else { return None };
    let (entries, []) = entries.as_chunks_mut::<8>() else { return None };
    let has_mask = entries.iter().any(|entry| entry[0] == MASK);
    for entry in entries {
        entry[2] = bits_for(entry[0], has_mask, mode).unwrap_or(entry[2]);
    }
    Some(())
}

/// Applies `mode` to an ACL in text form: entries such as `user::rw-` and `user:lisa:r--:1000`, between
/// commas or line ends.
///
/// `None` if an entry that has to change is not in a known form.
fn chmod_text(text: &[u8], mode: u32) -> Option<Vec<u8>> {
    let entries = || text.split_inclusive(|byte| matches!(byte, b',' | b'\n'));
    let has_mask = entries().any(|entry| matches!(parse_entry(entry), Some((MASK, _))));
    let mut changed = Vec::new();
    for entry in entries() {
        changed.extend_from_slice(entry);
        let Some((tag, rest)) = parse_entry(entry) else { continue };
        let Some(bits) = bits_for(tag, has_mask, mode) else { continue };
        let len = rest.iter().take_while(|byte| b"rwx-".contains(byte)).count();
        if len == 0 {
            return None;
        }
        changed.truncate(changed.len() - rest.len());
        changed.extend(
            [(4, b'r'), (2, b'w'), (1, b'x')]
                .map(|(bit, letter)| if bits & bit != 0 { letter } else { b'-' }),
        );
        changed.extend_from_slice(&rest[len..]);
    }
    Some(changed)
}

/// The tag of an entry that names no user or group, and its text from the permissions on.
fn parse_entry(entry: &[u8]) -> Option<(u8, &[u8])> {
    let (tag, rest) = entry.split_at(entry.iter().position(|byte| *byte == b':')?);
    let unnamed = rest.strip_prefix(b"::");
    match tag.trim_ascii() {
        b"user" | b"u" => Some((USER_OBJ, unnamed?)),
        b"group" | b"g" => Some((GROUP_OBJ, unnamed?)),
        // Solaris gives these two only one colon.
        b"mask" | b"m" => Some((MASK, unnamed.unwrap_or(&rest[1..]))),
        b"other" | b"o" => Some((OTHER, unnamed.unwrap_or(&rest[1..]))),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_follows_the_mode() {
        for (old, new) in [
            ("user::rw-\ngroup::rw-\nother::r--\n", "user::rwx\ngroup::r-x\nother::---\n"),
            ("u::r,u:lisa:rw-:7,g::-w-,m::rw,o::r", "u::rwx,u:lisa:rw-:7,g::-w-,m::r-x,o::---"),
            ("user::r--,group::r--,mask:r--,other:r--\0", "user::rwx,group::r--,mask:r-x,other:---\0"),
        ] {
            assert_eq!(chmod_text(old.as_bytes(), 0o750).unwrap(), new.as_bytes());
        }
        assert_eq!(chmod_text(b"user::6", 0o750), None);
    }
}
