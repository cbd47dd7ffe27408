//! Turns stored paths into names that Linux accepts and that stay inside the mount.

use std::borrow::Cow;

use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::base::text::{Escaped, grouped};

/// Refuses a stored path that is too long, or whose `depth` in directories is too great.
pub fn check_path_limits(path: &[u8], depth: usize) -> Result<()> {
    let subject = || format!("the path {}...", Escaped(&path[..path.len().min(60)]));
    if path.len() > limits::MAX_PATH_LENGTH {
        let (length, limit) = (grouped(path.len() as u64), grouped(limits::MAX_PATH_LENGTH as u64));
        return Err(Error::unsupported(format!(
            "{} has {length} bytes, over the limit of {limit}",
            subject()
        )));
    }
    if depth > limits::MAX_PATH_DEPTH {
        let depth = grouped(depth as u64);
        let limit = grouped(limits::MAX_PATH_DEPTH as u64);
        return Err(Error::unsupported(format!(
            "{} is below {depth} folders, over the limit of {limit}",
            subject()
        )));
    }
    Ok(())
}

/// The names along a stored path, with `..` going no higher than the root.
pub fn safe_names(path: &[u8]) -> Vec<Cow<'_, [u8]>> {
    let mut names = Vec::new();
    for name in path.split(|byte| *byte == b'/') {
        match name {
            b"" | b"." => {}
            b".." => drop(names.pop()),
            _ => names.push(safe_name(name)),
        }
    }
    names
}

/// A name that Linux accepts: zero bytes become `_`, and a long name is cut and gets a checksum.
///
/// It is the same for the same stored name, whatever else the archive holds.
pub fn safe_name(stored: &[u8]) -> Cow<'_, [u8]> {
    if stored.len() <= limits::MAX_NAME_LENGTH && !stored.contains(&0) {
        return stored.into();
    }
    let name: Vec<u8> = stored.iter().map(|&byte| if byte == 0 { b'_' } else { byte }).collect();
    if name.len() <= limits::MAX_NAME_LENGTH {
        name.into()
    } else {
        with_suffix(&name, format!("~{:08x}", crc32fast::hash(stored)).as_bytes()).into()
    }
}

/// Splits a name before its last dot, unless that is its first byte or far from its end.
pub fn split_extension(name: &[u8]) -> (&[u8], &[u8]) {
    let dot = name.iter().rposition(|byte| *byte == b'.').filter(|&dot| dot > 0 && name.len() - dot <= 16);
    name.split_at(dot.unwrap_or(name.len()))
}

/// Puts `suffix` before the extension, and cuts the rest between two characters until it fits.
pub fn with_suffix(name: &[u8], suffix: &[u8]) -> Vec<u8> {
    let (stem, extension) = split_extension(name);
    let mut keep = stem.len().min(limits::MAX_NAME_LENGTH - suffix.len() - extension.len());
    while keep > 0 && stem.get(keep).is_some_and(|byte| byte & 0xc0 == 0x80) {
        keep -= 1;
    }
    [&stem[..keep], suffix, extension].concat()
}
