//! The copied bytes behind a spliced stretch that complete a checksum which begins in it.
//!
//! Without them, the stretch's last bytes have to be compared with the old ones, and that takes decoding all of
//! the old stretch once more.

use std::io::{self, Read, Write};
use std::ops::Range;

use super::check::NewCheck;
use super::splice::OldStream;
use crate::base::error::Result;
use crate::codec::lzma::lzma2::{self, END_OF_STREAM};
use crate::codec::lzma::splice::Stretch;

/// The front of a copied stretch. It is empty unless it is cheap to decode.
#[derive(Default)]
pub struct Overhang<'a> {
    pub len: u64,
    within: Option<&'a Stretch>,
}

impl<'a> Overhang<'a> {
    /// That of `stretch`, one of `all`, if it is short and starts at a dictionary reset.
    pub fn of(stretch: &Stretch, all: &'a [Stretch], checks: &[NewCheck], old: &OldStream) -> Self {
        let Range { start, end } = stretch.new;
        if let Some(check) = checks[..checks.partition_point(|check| check.range.start < end)].last()
            && let Some(next) = all.get(all.partition_point(|other| other.new.end <= end))
            && next.edits.is_none()
            && (start <= check.range.start && check.range.end <= next.new.end)
            && let len = check.range.end.saturating_sub(end)
            && (1..=(end - start) / 2).contains(&len)
            && lzma2::chunks(old.packed(next)).next().is_some_and(|(_, first)| first.resets_dictionary())
        {
            return Self { len, within: Some(next) };
        }
        Self::default()
    }

    /// Decodes it into `check`.
    pub fn decode(&self, old: &OldStream, check: &mut dyn Write) -> Result<()> {
        if let Some(stretch) = self.within {
            let packed = Box::new(old.packed(stretch).chain(&[END_OF_STREAM][..]));
            io::copy(
                &mut lzma2::decoder(&old.lzma, packed, stretch.old.end - stretch.old.start)?.take(self.len),
                check,
            )?;
        }
        Ok(())
    }
}
