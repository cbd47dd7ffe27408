//! What a row of the table of formats says: how to recognise a format, how to open it, and what it can hold.

use std::fmt;
use std::ops::Range;

use super::stream::{Lister, Stream};
use super::{Item, OpenOptions, Opened};
use crate::base::error::Result;
use crate::method::Container;
use crate::source::Source;

/// An archive format: one row of [`super::table::FORMATS`].
pub struct Format {
    /// Its name in messages, in `--status` and in indexes.
    pub name: &'static str,
    /// The suffixes of its files, with no dot. Each is also a value of `format=`.
    pub suffixes: &'static [&'static str],
    /// Whether a file that starts with these bytes is in this format. It gets at least the first
    /// kilobyte, or all of a shorter file. That of a disc gets more; see [`super::table::probe_disc`].
    pub probe: fn(&[u8]) -> bool,
    pub access: Access,
    pub capabilities: Capabilities,
    /// `None` for a format that is only read.
    pub writing: Option<Writing>,
}

/// How a format's entries are found.
pub enum Access {
    /// A directory lists them, and the format reads it from wherever it is.
    Random {
        open: fn(&Source, &OpenOptions) -> Result<Opened>,
        /// For a format that may stand behind other data, such as a self-extractor's program.
        locator: Option<Locator>,
    },
    /// Each has a header in front of its data, which is stored as it is. Listing them takes one pass,
    /// whose result is kept in an index if the archive lies in a compressor.
    Sequential(&'static dyn Lister),
    /// All that a compressor holds is one entry.
    WholeStream(fn(Stream, &Source) -> Result<Opened>),
}

/// The search for an archive that does not start its file.
pub enum Locator {
    /// It looks for the signature that starts the archive.
    Signature(fn(&Source) -> Result<Option<Location>>),
    /// It looks for the record that ends the archive. What starts the file may then be another one.
    EndRecord(fn(&Source) -> Result<Option<Location>>),
}

/// Where an archive lies in a file that may hold other bytes before and behind it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    pub start: u64,
    /// It is past the end of the file if the archive is cut short.
    pub end: u64,
    /// Whether the archive's own offsets count all the bytes before `start`, which shows that it was
    /// written for this very place.
    pub counts_prefix: bool,
}

/// What archives of a format can hold, and how the layers above should treat them.
#[derive(Clone, Copy)]
pub struct Capabilities {
    /// It is looked for inside compressors. Otherwise `a.zip.gz` shows as the single file `a.zip`.
    pub compressible: bool,
    /// Hard links, special files and extended attributes.
    pub unix_extras: bool,
    /// Of several entries with one name, the last hides the others. Otherwise each gets a name of its own.
    pub last_name_wins: bool,
    /// Names may be in a legacy code page, so `charset=` has a use.
    pub legacy_names: bool,
    pub encryption: bool,
    /// The data has checksums, even with no compressor around it.
    pub checksums: bool,
    /// It holds exactly one file, and nothing else.
    pub single_file: bool,
}

impl Capabilities {
    pub const NONE: Self = Self {
        compressible: false,
        unix_extras: false,
        last_name_wins: false,
        legacy_names: false,
        encryption: false,
        checksums: false,
        single_file: false,
    };
}

/// What is known of writing a format before there is an archive. The rest is its [`super::Writer`].
pub struct Writing {
    /// The set of `m...` options that it takes with no compressor around it.
    pub methods: Container,
    /// Makes an archive with no entries.
    pub empty: fn() -> Vec<u8>,
    /// How exactly an item's metadata is stored. `None` if none of it is.
    pub fidelity: fn(&Item) -> Option<Fidelity>,
}

/// How exactly a format stores metadata, which is what a save's check expects to read back.
pub struct Fidelity {
    pub owners: bool,
    pub xattrs: bool,
    /// The resolution of times, in nanoseconds.
    pub time_step: u32,
    /// The seconds since 1970 that it can hold. Any other time is stored as the nearest of them.
    pub time_range: Range<i64>,
    /// Whether the archive or the options may leave modification times out.
    pub may_lack_times: bool,
}

impl Fidelity {
    pub const WHOLE_SECONDS: u32 = 1_000_000_000;
    /// The years 1601 to 30827, which Windows' `FILETIME` holds.
    pub const FILETIME_RANGE: Range<i64> = -11_644_473_599..910_000_000_000;
}

impl Format {
    /// Opens a file that is in this format, with no compressor around it.
    pub(super) fn open(&self, source: &Source, open_options: &OpenOptions) -> Result<Opened> {
        match self.access {
            Access::Random { open, .. } => open(source, open_options),
            Access::Sequential(lister) => Stream::open_plain(source, lister, open_options),
            Access::WholeStream(open) => open(Stream::plain(source, open_options), source),
        }
    }

    pub(super) fn locator(&self) -> Option<&Locator> {
        match &self.access {
            Access::Random { locator, .. } => locator.as_ref(),
            _ => None,
        }
    }

    pub(super) fn lister(&self) -> Option<&'static dyn Lister> {
        match self.access {
            Access::Sequential(lister) => Some(lister),
            _ => None,
        }
    }
}

impl Locator {
    pub(super) fn search(&self, source: &Source) -> Result<Option<Location>> {
        let (Self::Signature(search) | Self::EndRecord(search)) = self;
        search(source)
    }
}

impl Location {
    pub fn range(&self) -> Range<u64> {
        self.start..self.end
    }
}

impl PartialEq for Format {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl fmt::Debug for Format {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.fmt(out)
    }
}
