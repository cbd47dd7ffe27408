//! Which files show as directories: the options `nested` and `nested_types`.

use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::base::text::Escaped;
use crate::format::ArchiveType;
use crate::format::volumes::VolumeName;

/// The suffixes of archives with no compressor around them. Documents that are zips are left out, and so are
/// single compressed files: programs expect to open those as files.
const ARCHIVE_SUFFIXES: &[&str] = &[
    "zip", "zipx", "jar", "war", "ear", "aar", "apk", "whl", "egg", "nupkg", "7z", "rar", "cab", "iso",
    "udf", "squashfs", "sqfs", "sqsh", "snap", "deb", "udeb", "rpm", "ar", "cpio", "tar",
];

/// Which archives in a mount show as directories.
#[derive(Clone, Debug, Default)]
pub struct Nesting {
    /// How many archives deep, below the top tree. With 0, none does.
    pub depth: u32,
    pub types: Suffixes,
}

impl Nesting {
    /// The depth of `nested` with no number.
    pub const DEFAULT_DEPTH: u32 = 8;
    /// The greatest depth. A read passes through the decoders of every level, on one stack.
    pub const MAX_DEPTH: u32 = 32;

    /// Whether a file with this name shows as a directory at `depth`, which is 1 in the top tree.
    pub fn shows(&self, name: &[u8], depth: usize) -> bool {
        depth <= self.depth as usize && self.types.is_archive(name)
    }
}

/// The suffixes that mark a file as an archive, in any case. Each has its leading dot.
#[derive(Clone, Debug)]
pub struct Suffixes(Arc<[String]>);

impl Default for Suffixes {
    fn default() -> Self {
        let plain = ARCHIVE_SUFFIXES.iter().map(ToString::to_string);
        Self(plain.chain(ArchiveType::compressed_suffixes()).map(|suffix| format!(".{suffix}")).collect())
    }
}

impl Suffixes {
    /// Reads the value of `nested_types=`, such as `zip:tar.gz`.
    pub fn parse(list: &str) -> Result<Self> {
        let parse_one = |typed: &str| {
            let suffix = typed.strip_prefix('.').unwrap_or(typed);
            if suffix.is_empty() || suffix.contains(['/', '*', '?', ' ']) {
                let typed = Escaped(typed.as_bytes());
                return Err(Error::usage(format!("'{typed}' is no suffix; write them as in zip:jar:tar.gz")));
            }
            Ok(format!(".{suffix}"))
        };
        list.split(':').map(parse_one).collect::<Result<_>>().map(Self)
    }

    /// Whether `name` is that of an archive, or of the first of an archive's volumes.
    pub fn is_archive(&self, name: &[u8]) -> bool {
        self.ends(name) || self.first_volume(name).is_some_and(|first| first == name)
    }

    /// Whether `name` is that of an archive, or of any of an archive's volumes.
    pub(super) fn is_archive_or_volume(&self, name: &[u8]) -> bool {
        self.ends(name) || self.first_volume(name).is_some()
    }

    /// The name of the first volume, if `name` has a volume's counter. It may be `name` itself.
    pub(super) fn first_volume(&self, name: &[u8]) -> Option<Vec<u8>> {
        if !self.may_have_counter(name) {
            return None;
        }
        let VolumeName { first, whole } = VolumeName::parse(name)?;
        self.ends(&whole).then_some(first)
    }

    /// Whether one of the suffixes ends `name`, and is not all of it.
    fn ends(&self, name: &[u8]) -> bool {
        let Some(last) = name.last().map(u8::to_ascii_lowercase) else { return false };
        self.0.iter().map(String::as_bytes).any(|suffix| {
            suffix[suffix.len() - 1].to_ascii_lowercase() == last
                && name.len() > suffix.len()
                && name[name.len() - suffix.len()..].eq_ignore_ascii_case(suffix)
        })
    }

    /// Rules out most names at a glance, as parsing a counter is too slow for every name of a listing.
    ///
    /// A counter is in the last suffix (`a.z01`), in front of `.rar`, or behind a whole name (`a.tgz.aa`).
    fn may_have_counter(&self, name: &[u8]) -> bool {
        let is_delimiter = |at: &usize| !name[*at].is_ascii_alphanumeric();
        name.last().is_some_and(u8::is_ascii_digit)
            || name.last_chunk::<4>().is_some_and(|end| end.eq_ignore_ascii_case(b".rar"))
            || (0..name.len()).filter(is_delimiter).any(|at| self.ends(&name[..at]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn archives_count_by_default_but_not_documents_or_single_files() {
        let types = Suffixes::default();
        for name in
            ["a.zip", "A.JAR", "a.b.Tar.Gz", "a.tar.Z", "a.tlzma", "a.7z.001", "a.tgz.aa", "a.part1.rar"]
        {
            assert!(types.is_archive(name.as_bytes()), "{name}");
        }
        for name in
            ["a.docx", "a.epub", "log.gz", "zip", ".zip", "azip", "a.zip.txt", "a.7z.002", "a.z01", ""]
        {
            assert!(!types.is_archive(name.as_bytes()), "{name}");
        }
    }

    #[test]
    fn a_list_replaces_the_default() {
        let types = Suffixes::parse("DOCX:.gz").unwrap();
        let names = ["a.docx", "a.tar.gz", "a.zip", "a.7z.001"];
        assert_eq!(names.map(|name| types.is_archive(name.as_bytes())), [true, true, false, false]);
        for list in ["", "zip:", "*.zip", "."] {
            assert!(Suffixes::parse(list).is_err(), "{list}");
        }
    }
}
