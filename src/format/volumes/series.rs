//! The names of a file's volumes: a counter between a prefix and a suffix.
//!
//! split(1) counts in letters, in decimal or in hexadecimal, and 7-Zip in decimal from `001`. Nothing
//! in a name says where its counter is, so every place is tried against the files that exist. That
//! takes look-ups only, since the directory may be huge or may not be listed.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use super::Siblings;
use crate::format::ArchiveType;

const LETTERS: &[u8] = b"abcdefghijklmnopqrstuvwxyz";
const DECIMAL: &[u8] = b"0123456789";
const HEXADECIMAL: &[u8] = b"0123456789abcdef";

/// The widest counter that is tried.
const MAX_WIDTH: usize = 10;
/// How far behind the last volume to look for one that proves a gap.
const MAX_GAP: usize = 8;

/// A run of files with consecutive names.
pub struct Series {
    /// From the first on, as far as they exist. Never empty.
    pub names: Vec<OsString>,
    /// The name that would follow them.
    pub next: OsString,
    /// A file that comes later than `next`, which is then missing.
    pub beyond_gap: Option<OsString>,
    pub pattern: NamePattern,
}

/// One way to divide a volume's name into a prefix, a counter and a suffix.
#[derive(Clone)]
pub struct NamePattern {
    prefix: Vec<u8>,
    counter: Vec<u8>,
    suffix: Vec<u8>,
    /// The counter's alphabet, in ascending order.
    digits: &'static [u8],
}

impl Series {
    /// The series that `name` belongs to, if its first file and one more exist.
    ///
    /// The rightmost counter wins: `ba` also follows `aa` if the last letter is taken for a suffix.
    pub fn find(siblings: &dyn Siblings, name: &[u8]) -> Option<Self> {
        (1..=name.len()).rev().find_map(|end| {
            let all = NamePattern::ending_at(name, end).filter_map(|pattern| pattern.series(siblings));
            let plural = all.filter(|series| series.names.len() > 1 || series.beyond_gap.is_some());
            plural.max_by_key(|series| {
                (series.names.len(), series.pattern.is_delimited(), series.pattern.counter.len() == 2)
            })
        })
    }
}

impl NamePattern {
    /// Every reading of `name` with a counter that ends at `end`.
    fn ending_at(name: &[u8], end: usize) -> impl Iterator<Item = Self> {
        let readings = (1..=end.min(MAX_WIDTH)).flat_map(|width| [(width, LETTERS), (width, HEXADECIMAL)]);
        readings.filter_map(move |(width, digits)| {
            let (prefix, counter, suffix) = (&name[..end - width], &name[end - width..end], &name[end..]);
            let is_valid = counter.iter().all(|digit| digits.contains(digit));
            is_valid.then(|| Self {
                prefix: prefix.into(),
                counter: counter.into(),
                suffix: suffix.into(),
                digits,
            })
        })
    }

    /// The pattern of a name that is plainly a volume's: `xab`, `a.tar.gz.part-ab`, `a.002`.
    pub fn evident(name: &[u8]) -> Option<Self> {
        Self::ending_at(name, name.len()).find(|pattern| {
            let follows_type =
                pattern.is_delimited() && ArchiveType::of_file_name(&pattern.whole_name()).is_some();
            pattern.counter.len() >= 2
                && pattern.counter[0] == pattern.digits[0]
                && (follows_type
                    || pattern.is_numbered_volume()
                    || (pattern.prefix == b"x" && name.len() == 3))
        })
    }

    /// Whether it has the form that archivers give to volumes, `NAME.001`.
    pub fn is_numbered_volume(&self) -> bool {
        self.prefix.ends_with(b".")
            && self.suffix.is_empty()
            && self.counter.len() >= 3
            && self.counter.iter().all(u8::is_ascii_digit)
    }

    /// Whether the name ends with a counter that is set off from the rest, as `backup_aa` does.
    pub fn ends_with_counter(&self) -> bool {
        self.suffix.is_empty() && self.is_delimited()
    }

    /// Whether it is as likely to be one of several archives, such as `a.tar` or `log1.tar`.
    pub fn is_ambiguous(&self) -> bool {
        self.counter.len() == 1 && !self.suffix.is_empty()
    }

    /// Whether the counter is set off from what precedes it, by punctuation or by "part".
    fn is_delimited(&self) -> bool {
        self.prefix.last().is_none_or(|last| !last.is_ascii_alphanumeric()) || self.prefix.ends_with(b"part")
    }

    /// The name without the counter and what only leads up to it: `a.gz` for `a.gz.part-aa`.
    pub fn whole_name(&self) -> Vec<u8> {
        fn trimmed(name: &[u8]) -> &[u8] {
            &name[..name.iter().rposition(|byte| !b".-_ ".contains(byte)).map_or(0, |last| last + 1)]
        }
        let stem = trimmed(&self.prefix);
        let stem = match stem.strip_suffix(b"part") {
            Some(rest) if trimmed(rest).len() < rest.len() => trimmed(rest),
            _ => stem,
        };
        if stem.is_empty() {
            self.name(&self.counter).into_vec()
        } else if ArchiveType::of_file_name(stem).is_some() {
            stem.into()
        } else {
            [stem, &self.suffix].concat()
        }
    }

    /// Whether the counter is one that a series starts with.
    pub fn is_first(&self) -> bool {
        self.counter == self.lowest(self.counter.len()) || self.counter == self.usual_first()
    }

    /// Whether there is a file with a counter that a series starts with.
    pub fn has_first(&self, siblings: &dyn Siblings) -> bool {
        self.first(siblings).is_some()
    }

    /// The name of the first volume, as it would most likely be.
    pub fn first_name(&self) -> OsString {
        self.name(&self.usual_first())
    }

    pub fn next_name(&self) -> OsString {
        self.name(&self.incremented(&self.counter))
    }

    /// The counter that the series most likely starts with: `001` for numbered volumes, or else the
    /// lowest.
    fn usual_first(&self) -> Vec<u8> {
        let lowest = self.lowest(self.counter.len());
        if self.is_numbered_volume() { self.incremented(&lowest) } else { lowest }
    }

    /// The file name that has `counter` in place of this one's.
    fn name(&self, counter: &[u8]) -> OsString {
        OsString::from_vec([&self.prefix, counter, &self.suffix].concat())
    }

    /// Whether there is a file, or a link to one, with `counter` in its name.
    fn exists(&self, siblings: &dyn Siblings, counter: &[u8]) -> bool {
        siblings.has(&self.name(counter))
    }

    /// The lowest counter of `width` digits, such as `aa` or `00`.
    fn lowest(&self, width: usize) -> Vec<u8> {
        vec![self.digits[0]; width]
    }

    /// Collects the files of this pattern from the first on. `None` if there is no first.
    fn series(mut self, siblings: &dyn Siblings) -> Option<Series> {
        let mut counter = self.first(siblings).or_else(|| self.earliest(siblings))?;
        if self.digits == HEXADECIMAL {
            let tenth = |letter: &u8| [&self.lowest(counter.len() - 1)[..], &[*letter]].concat();
            if !b"abcdef".iter().any(|letter| self.exists(siblings, &tenth(letter))) {
                self.digits = DECIMAL;
            }
        }
        if !self.counter.iter().all(|digit| self.digits.contains(digit)) {
            return None;
        }
        let mut names = Vec::new();
        while self.exists(siblings, &counter) {
            names.push(self.name(&counter));
            counter = self.successor(siblings, &counter);
        }
        let (next, own) = (self.name(&counter), self.name(&self.counter));
        let mut beyond_gap = (!names.contains(&own)).then_some(own);
        for _ in 0..MAX_GAP {
            counter = self.successor(siblings, &counter);
            if beyond_gap.is_none() && self.exists(siblings, &counter) {
                beyond_gap = Some(self.name(&counter));
            }
        }
        (!names.is_empty()).then_some(Series { names, next, beyond_gap, pattern: self })
    }

    /// The counter of the first file. It is narrower than this one if the counter has grown since.
    fn first(&self, siblings: &dyn Siblings) -> Option<Vec<u8>> {
        let (width, leading) = (self.counter.len(), self.counter[0]);
        let narrowest = match (self.digits == LETTERS, leading) {
            (true, b'z') => width.min(2),
            (false, b'1'..) => 1,
            _ => width,
        };
        for width in (narrowest..=width).rev() {
            let zero = self.lowest(width);
            let one = self.incremented(&zero);
            if self.exists(siblings, &zero) {
                return Some(zero);
            } else if self.digits != LETTERS && self.exists(siblings, &one) {
                return Some(one);
            }
        }
        None
    }

    /// The lowest number that leads up to this one, as `--numeric-suffixes=FROM` starts anywhere.
    fn earliest(&self, siblings: &dyn Siblings) -> Option<Vec<u8>> {
        let width = self.counter.len();
        if !self.is_delimited() {
            return None;
        }
        let own: u64 = str::from_utf8(&self.counter).ok()?.parse().ok()?;
        let earlier = (0..=own).rev().map(|number| format!("{number:0width$}").into_bytes());
        earlier.take_while(|counter| self.exists(siblings, counter)).last()
    }

    /// The counter after `counter`. Unless split(1) is given a width, it goes from `yz` to `zaaa`,
    /// from `89` to `9000` and from `9899` to `990000`, so that the names still sort.
    fn successor(&self, siblings: &dyn Siblings, counter: &[u8]) -> Vec<u8> {
        let next = self.incremented(counter);
        let (high, low) = next.split_at(next.len() / 2);
        if high.iter().all(|digit| self.digits.last() == Some(digit)) && low == self.lowest(high.len()) {
            let widened = [high, &self.lowest(high.len() + 2)].concat();
            if self.exists(siblings, &widened) || !self.exists(siblings, &next) && !self.is_numbered_volume()
            {
                return widened;
            }
        }
        next
    }

    /// Adds one. A counter that is full gets another digit, as from `999` to `1000`.
    fn incremented(&self, counter: &[u8]) -> Vec<u8> {
        let mut next = counter.to_vec();
        for digit in next.iter_mut().rev() {
            if let Some(higher) = self.digits.iter().find(|higher| **higher > *digit) {
                *digit = *higher;
                return next;
            }
            *digit = self.digits[0];
        }
        next.insert(0, self.digits[1]);
        next
    }
}
