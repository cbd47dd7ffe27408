//! What a file's name alone says of it as a volume, for showing a set as one archive.

use std::os::unix::ffi::OsStringExt;

use super::may_have_stub;
use super::rar_names::RarNames;
use super::series::NamePattern;
use crate::format::ArchiveType;

/// The set that a name of the form `a.7z.002`, `a.tar.gz.ab`, `a.z01`, `a.part2.rar` or `a.r00` belongs to.
#[derive(Debug, PartialEq, Eq)]
pub struct VolumeName {
    /// The volume that stands for the set, which may be this one: `a.7z.001`, `a.tar.gz.aa`, `a.zip`,
    /// `a.part1.rar` or `a.rar`. Where no file has that name, this one is better taken by itself.
    pub first: Vec<u8>,
    /// The archive's name without the counter, whose suffix tells its type: `a.7z` or `a.rar`.
    pub whole: Vec<u8>,
}

impl VolumeName {
    /// Reads `name`. `None` if it has no counter, as `a.zip` and `a.rar` have none even in a set.
    pub fn parse(name: &[u8]) -> Option<Self> {
        if let Some(stem) = split_zip_stem(name) {
            let suffix: &[u8] = if name[stem.len() + 1] == b'z' { b".zip" } else { b".ZIP" };
            let last = [stem, suffix].concat();
            return Some(Self { first: last.clone(), whole: last });
        }
        let lettered = RarNames::lettered(name).filter(|(_, index)| *index > 0);
        if let Some((names, _)) = lettered.or_else(|| RarNames::numbered(name).into_iter().next())
            && names.is_customary()
            && !may_have_stub(name)
        {
            return Some(Self { first: names.name(0).into_vec(), whole: names.whole_name() });
        }
        let pattern = NamePattern::evident(name)?;
        let whole = pattern.whole_name();
        ArchiveType::of_file_name(&whole).map(|_| Self { first: pattern.first_name().into_vec(), whole })
    }
}

/// What precedes the suffix of `NAME.z01`.
pub fn split_zip_stem(name: &[u8]) -> Option<&[u8]> {
    let dot = name.iter().rposition(|byte| *byte == b'.')?;
    let [b'z' | b'Z', digits @ ..] = &name[dot + 1..] else { return None };
    (digits.len() >= 2 && digits.iter().all(u8::is_ascii_digit)).then(|| &name[..dot])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_volume_names_its_set() {
        for (name, first, whole) in [
            ("a.7z.001", "a.7z.001", "a.7z"),
            ("a.7z.012", "a.7z.001", "a.7z"),
            ("a.tar.gz.ab", "a.tar.gz.aa", "a.tar.gz"),
            ("a.z01", "a.zip", "a.zip"),
            ("A.Z100", "A.ZIP", "A.ZIP"),
            ("a.part1.rar", "a.part1.rar", "a.rar"),
            ("a.part012.rar", "a.part001.rar", "a.rar"),
            ("a.r00", "a.rar", "a.rar"),
            ("A.S17", "A.RAR", "A.RAR"),
        ] {
            let expected = VolumeName { first: first.into(), whole: whole.into() };
            assert_eq!(VolumeName::parse(name.as_bytes()), Some(expected), "{name}");
        }
        for name in ["a.zip", "a.rar", "a2.rar", "a.part.rar", "a.001", "a.z1", "a.r1", "xab", ""] {
            assert_eq!(VolumeName::parse(name.as_bytes()), None, "{name}");
        }
    }
}
