//! The two ways in which RAR names its volumes.
//!
//! Since RAR 3 they are `a.part1.rar`, `a.part2.rar` and so on, and any other counter does as well. Before,
//! and with `-vn`, they are `a.rar`, `a.r00` to `a.r99`, `a.s00` and so on. The first volume of a
//! self-extractor ends in `.exe` or `.sfx`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use super::may_have_stub;

/// The names of one set of volumes.
pub enum RarNames {
    /// A counter from 1, of at least `width` digits.
    Numbered { prefix: Vec<u8>, width: usize, suffix: Vec<u8> },
    /// A suffix of a letter and two digits.
    Lettered { stem: Vec<u8>, is_upper_case: bool },
}

impl RarNames {
    /// Takes `name` for `a.r00` or the like, or for the `a.rar` before it. Also returns its index in the set.
    pub fn lettered(name: &[u8]) -> Option<(Self, usize)> {
        let (stem, suffix) = name.split_at(name.iter().rposition(|byte| *byte == b'.')?);
        let index = match suffix.to_ascii_lowercase()[..] {
            [_, letter @ b'r'..=b'y', tens @ b'0'..=b'9', ones @ b'0'..=b'9'] => {
                1 + usize::from(letter - b'r') * 100 + usize::from((tens - b'0') * 10 + (ones - b'0'))
            }
            _ if suffix.eq_ignore_ascii_case(b".rar") || may_have_stub(name) => 0,
            _ => return None,
        };
        Some((Self::Lettered { stem: stem.into(), is_upper_case: suffix[1].is_ascii_uppercase() }, index))
    }

    /// Takes each number in `name` for the counter, the last first. Also returns its index in each set.
    pub fn numbered(name: &[u8]) -> Vec<(Self, usize)> {
        let name = if may_have_stub(name) { &with_suffix(name, b"rar") } else { name };
        let (mut readings, mut end) = (Vec::new(), name.len());
        for run in name.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()).rev() {
            let (prefix, suffix) = (name[..end - run.len()].into(), name[end..].into());
            if let Ok(number @ 1..) = String::from_utf8_lossy(run).parse::<usize>() {
                readings.push((Self::Numbered { prefix, width: run.len(), suffix }, number - 1));
            }
            end -= run.len();
        }
        readings
    }

    /// Whether RAR itself gives such names.
    pub fn is_customary(&self) -> bool {
        match self {
            Self::Numbered { prefix, suffix, .. } => {
                without_part(prefix).is_some() && suffix.eq_ignore_ascii_case(b".rar")
            }
            Self::Lettered { .. } => true,
        }
    }

    /// The name of a volume, counting from 0.
    pub fn name(&self, volume: usize) -> OsString {
        OsString::from_vec(match self {
            Self::Numbered { prefix, width, suffix } => {
                [prefix, format!("{:0width$}", volume + 1).as_bytes(), suffix].concat()
            }
            Self::Lettered { stem, is_upper_case } => {
                let mut suffix = match volume.checked_sub(1) {
                    None => ".rar".into(),
                    Some(number) => {
                        format!(".{}{:02}", char::from(b'r'.wrapping_add((number / 100) as u8)), number % 100)
                    }
                };
                if *is_upper_case {
                    suffix.make_ascii_uppercase();
                }
                [stem, suffix.as_bytes()].concat()
            }
        })
    }

    /// The names that a volume may have: its own, and for the first those of a self-extractor.
    #[cfg(feature = "rar")]
    pub fn spellings(&self, volume: usize) -> Vec<OsString> {
        let name = self.name(volume).into_vec();
        let stubs = super::STUB_SUFFIXES.iter().map(|suffix| with_suffix(&name, suffix));
        let stubs: Vec<_> = if volume == 0 { stubs.collect() } else { Vec::new() };
        [name].into_iter().chain(stubs).map(OsString::from_vec).collect()
    }

    /// The archive's name without the counter.
    pub fn whole_name(&self) -> Vec<u8> {
        match self {
            Self::Numbered { prefix, suffix, .. } if let Some(stem) = without_part(prefix) => {
                [stem, suffix].concat()
            }
            _ => self.name(0).into_vec(),
        }
    }
}

/// What precedes the `.part` that `prefix` ends with.
fn without_part(prefix: &[u8]) -> Option<&[u8]> {
    let (stem, end) = prefix.split_last_chunk::<5>()?;
    end.eq_ignore_ascii_case(b".part").then_some(stem)
}

/// `name` with another suffix.
fn with_suffix(name: &[u8], suffix: &[u8]) -> Vec<u8> {
    [&name[..name.iter().rposition(|byte| *byte == b'.').unwrap_or(name.len())], b".", suffix].concat()
}
