//! What formats from DOS have in common: backslashes and code pages in names, and file attributes.

use super::charset::{Charset, Detector};
use super::{Entry, Kind, OpenOptions};
use crate::base::error::Result;

const READ_ONLY: u32 = 0x01;

/// How an entry's name is stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NameForm {
    /// As a path, which needs no converting.
    #[cfg(feature = "rar")]
    Path,
    /// In UTF-8, with backslashes.
    Unicode,
    /// With backslashes, in a code page or in UTF-8.
    Legacy,
}

/// Turns the stored names of `entries` into paths. Returns the name of the code page, if one was used.
pub fn decode_names(entries: &mut [(Entry, NameForm)], open_options: &OpenOptions) -> Result<Option<String>> {
    let mut detector = Detector::default();
    for (entry, form) in entries.iter_mut() {
        if *form == NameForm::Unicode {
            use_slashes(&mut entry.path);
        } else if *form == NameForm::Legacy && str::from_utf8(&entry.path).is_err() {
            detector.feed(&entry.path);
        }
    }
    let charset = match &open_options.charset {
        Some(name) => Some(Charset::named(name)?),
        None => detector.guess(),
    };
    for (entry, _) in entries.iter_mut().filter(|(_, form)| *form == NameForm::Legacy) {
        if let Some(charset) = charset.as_ref().filter(|charset| charset.explains(&entry.path)) {
            entry.path = charset.decode(&entry.path);
        }
        // Only now, since in Shift JIS and GBK the same byte is the second half of some characters.
        use_slashes(&mut entry.path);
    }
    Ok(charset.map(|charset| charset.name()))
}

/// Replaces each backslash with a slash.
pub fn use_slashes(path: &mut [u8]) {
    for byte in path.iter_mut().filter(|byte| **byte == b'\\') {
        *byte = b'/';
    }
}

/// The permission bits that DOS attributes imply. On a directory, the read-only bit protects nothing.
pub fn mode(attributes: u32, kind: &Kind) -> Option<u32> {
    (attributes & READ_ONLY != 0 && *kind == Kind::File).then_some(0o444)
}
