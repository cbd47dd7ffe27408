//! The two ways in which RAR names its volumes.
//!
//! Since RAR 3 they are `a.part1.rar`, `a.part2.rar` and so on. Before, and with `-vn`, they are `a.rar`,
//! `a.r00` to `a.r99`, `a.s00` and so on.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

/// The names of one set of volumes.
pub enum RarNames {
    /// A counter from 1, of at least `width` digits.
    Numbered { prefix: Vec<u8>, width: usize, suffix: Vec<u8> },
    /// A suffix of a letter and two digits.
    Lettered { stem: Vec<u8>, is_upper_case: bool },
}

impl RarNames {
    /// The set of a name that plainly has a counter: `a.part2.rar` or `a.r00`.
    pub fn with_counter(name: &[u8]) -> Option<Self> {
        let (stem, suffix) = name.split_at(name.iter().rposition(|byte| *byte == b'.')?);
        if let [_, letter @ (b'r'..=b'y' | b'R'..=b'Y'), b'0'..=b'9', b'0'..=b'9'] = suffix {
            return Some(Self::Lettered { stem: stem.into(), is_upper_case: letter.is_ascii_uppercase() });
        }
        let width = stem.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
        let prefix = &stem[..stem.len() - width];
        (width > 0 && suffix.eq_ignore_ascii_case(b".rar") && without_part(prefix).is_some())
            .then(|| Self::Numbered { prefix: prefix.into(), width, suffix: suffix.into() })
    }

    /// The name of a volume, counting from 0.
    pub fn name(&self, volume: usize) -> OsString {
        OsString::from_vec(match self {
            Self::Numbered { prefix, width, suffix } => {
                [prefix, format!("{:0width$}", volume + 1).as_bytes(), suffix].concat()
            }
            Self::Lettered { stem, is_upper_case } => {
                let first = if *is_upper_case { b'R' } else { b'r' };
                let suffix = match volume.checked_sub(1) {
                    None if *is_upper_case => b"RAR".to_vec(),
                    None => b"rar".to_vec(),
                    Some(number) => {
                        let letter = first.wrapping_add((number / 100) as u8);
                        [&[letter], format!("{:02}", number % 100).as_bytes()].concat()
                    }
                };
                [stem, &b"."[..], &suffix].concat()
            }
        })
    }

    /// The archive's name without the counter.
    pub fn whole_name(&self) -> Vec<u8> {
        match self {
            Self::Numbered { prefix, suffix, .. } => {
                [without_part(prefix).unwrap_or(prefix), suffix].concat()
            }
            Self::Lettered { .. } => self.name(0).into_vec(),
        }
    }
}

/// What precedes the `.part` that `prefix` ends with.
fn without_part(prefix: &[u8]) -> Option<&[u8]> {
    let (stem, end) = prefix.split_last_chunk::<5>()?;
    end.eq_ignore_ascii_case(b".part").then_some(stem)
}
