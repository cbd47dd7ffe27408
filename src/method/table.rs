//! Every switch, coder, parameter and level. The parser, its messages, `--help` and the manual all read this.
//!
//! After a change, run `scripts/update-manual`.

use std::fmt;

use crate::base::parallel::available_cores;
use crate::base::text::{exact_size, parse_number, parse_size};
use crate::codec::filter::Branch;

/// What holds the packed data, which decides the switches that make sense.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Container {
    SevenZ,
    Zip,
    Xz,
    Gzip,
    Bzip2,
    Zstd,
    /// A tar with nothing around it.
    Tar,
}

use Container::{Bzip2, Gzip, SevenZ, Xz, Zip, Zstd};

impl Container {
    pub const ALL: [Self; 7] = [SevenZ, Zip, Xz, Gzip, Bzip2, Zstd, Self::Tar];

    /// The range of `mx`.
    pub fn levels(self) -> AllowedValues {
        match self {
            Bzip2 => AllowedValues::Number(1, 9),
            Zstd => ZSTD_LEVELS,
            _ => AllowedValues::Number(0, 9),
        }
    }

    pub fn default_level(self) -> u8 {
        if self == Zstd { 3 } else { 5 }
    }

    /// The compressor for when neither the options nor the archive name one.
    pub fn default_coder(self) -> CoderName {
        match self {
            SevenZ | Xz => CoderName::Lzma2,
            Zip | Gzip => CoderName::Deflate,
            Bzip2 => CoderName::Bzip2,
            Zstd => CoderName::Zstd,
            Self::Tar => CoderName::Copy,
        }
    }
}

impl fmt::Display for Container {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            SevenZ => "7z",
            Zip => "zip",
            Xz => "xz",
            Gzip => "gzip",
            Bzip2 => "bzip2",
            Zstd => "zstd",
            Self::Tar => "tar",
        })
    }
}

/// A method option that is about the archive as a whole, not about one coder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Switch {
    Level,
    Solid,
    SortByType,
    Filter,
    Analysis,
    Threads,
    MemoryUse,
    CompressHeader,
    EncryptHeader,
    CreationTime,
    ModificationTime,
    AccessTime,
    ZipMethod,
    ZipCipher,
    LocalNames,
    Utf8Names,
}

/// How a [`Switch`] is spelt, where it applies, and what the help says of it.
pub struct SwitchRow {
    pub switch: Switch,
    /// Its name without the leading `m`.
    pub name: &'static str,
    /// The values that it takes, as the help and error messages show them.
    pub values: &'static str,
    pub containers: &'static [Container],
    pub help: &'static str,
    /// See [`super::help::HelpEntry::manual`].
    pub manual: &'static str,
}

impl SwitchRow {
    const fn manual(self, manual: &'static str) -> Self {
        Self { manual, ..self }
    }
}

const fn switch(
    switch: Switch,
    name: &'static str,
    values: &'static str,
    containers: &'static [Container],
    help: &'static str,
) -> SwitchRow {
    SwitchRow { switch, name, values, containers, help, manual: "{summary}" }
}

/// Every container but the plain tar.
const COMPRESSED: &[Container] = &[SevenZ, Zip, Xz, Gzip, Bzip2, Zstd];

/// Every switch, in the order in which they are shown.
#[rustfmt::skip]
pub const SWITCHES: &[SwitchRow] = &[
    switch(Switch::Level, "x", "0..9", COMPRESSED, "level")
        .manual("{summary} Bare, it is 9. It sets every default of its row, and an even level takes the row below. \
                 0 stores in a 7z or zip. With `mm=zstd`, a zip takes zstd's levels too."),
    switch(Switch::Solid, "s", "on|off|[e][Nf][SIZE]", &[SevenZ, Xz], "solid blocks (on): by extension, file count, size")
        .manual("{summary} In a 7z, `e` makes a block for each extension, *N*`f` blocks of at most *N* files, \
                 and *SIZE* blocks of at most that size. `ms=0b` and `ms=0f` leave each file in a block of its own. \
                 For xz, it is the block size, and `ms=0b` is `ms=off`."),
    switch(Switch::SortByType, "qs", "on|off", &[SevenZ], "sort files by type, or else by name (unsorted)")
        .manual("{summary} `on` sorts by extension and then by file name, and `off` by path. \
                 A block that is copied or spliced keeps its order."),
    switch(Switch::Filter, "f", "on|off|FILTER", &[SevenZ, Xz], "filter executables (on), or filter everything")
        .manual("{summary} `on` puts executables behind their branch filter, and *FILTER* puts everything behind that one. \
                 An xz gets a branch filter only if `mf` is given. \
                 With no `mx`, `mf`, `myx` or coder in the options, an existing 7z gains no filter that its readers may lack: \
                 not its first ARM64 or RISCV, its first before PPMd, or its first but BCJ before BZip2 or Deflate."),
    switch(Switch::Analysis, "yx", "0..9", &[SevenZ, Zip, Xz], "which files are analysed for a filter: 0 none, 9 all")
        .manual("{summary} Bare, it is 9. From 1 it is .wav files and those with an execute bit, \
                 from 5 those named like a program or library too, and from 7 those with no extension. \
                 Executables get their branch filter, and PCM sound gets Delta. \
                 With no `myx`, every new file is analysed, but only for a branch filter. \
                 As in 7-Zip, a zip or xz checks it and ignores it."),
    switch(Switch::Threads, "mt", "on|off|N", COMPRESSED, "threads (on)")
        .manual("{summary} Fewer are used if they would take more memory than `mmemuse` allows."),
    switch(Switch::MemoryUse, "memuse", "SIZE|pN|N%", COMPRESSED, "memory for the encoders (half of what is free)")
        .manual("{summary} A percentage is of the machine's memory, or of the cgroup's limit. Fewer threads run to keep within it. \
                 If even one thread needs more, the save runs on one and logs a warning."),
    switch(Switch::CompressHeader, "hc", "on|off", &[SevenZ], "compress the header (on)"),
    switch(Switch::EncryptHeader, "he", "on|off", &[SevenZ], "encrypt the header (off)"),
    switch(Switch::CreationTime, "tc", "on|off", &[SevenZ, Zip], "store creation times (off); in a zip, all NTFS times")
        .manual("{summary} Those are the modification, creation and access times."),
    switch(Switch::ModificationTime, "tm", "on|off", &[SevenZ], "store modification times (on)"),
    switch(Switch::AccessTime, "ta", "on|off", &[SevenZ], "store access times (off)"),
    switch(Switch::ZipMethod, "m", "CODER", &[Zip], "the same as m0"),
    switch(Switch::ZipCipher, "em", "ZipCrypto|AES128|AES192|AES256", &[Zip], "cipher (ZipCrypto)")
        .manual("{summary} ZipCrypto is weak."),
    switch(Switch::LocalNames, "cl", "on|off", &[Zip], "names always in the local code page (off)")
        .manual("{summary} It wins over `mcu`."),
    switch(Switch::Utf8Names, "cu", "on|off", &[Zip], "non-ASCII names always in UTF-8 (off)"),
];

/// A coder as the options name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CoderName {
    Copy,
    Lzma,
    Lzma2,
    Ppmd,
    Bzip2,
    Deflate,
    Deflate64,
    Xz,
    Zstd,
    Delta,
    Bcj2,
    Branch(Branch),
}

/// A coder that packfs can write.
pub struct CoderRow {
    pub coder: CoderName,
    /// Its spelling in the options, where case does not matter.
    pub name: &'static str,
    pub containers: &'static [Container],
}

const fn coder(coder: CoderName, name: &'static str, containers: &'static [Container]) -> CoderRow {
    CoderRow { coder, name, containers }
}

const fn branch(kind: Branch) -> CoderRow {
    coder(CoderName::Branch(kind), kind.name(), &[SevenZ, Xz])
}

/// Every coder that the options can name, in the order in which they are shown.
pub const CODERS: &[CoderRow] = &[
    coder(CoderName::Lzma2, "LZMA2", &[SevenZ, Xz]),
    coder(CoderName::Lzma, "LZMA", &[SevenZ, Zip]),
    coder(CoderName::Ppmd, "PPMd", &[SevenZ, Zip]),
    coder(CoderName::Bzip2, "BZip2", &[SevenZ, Zip, Bzip2]),
    coder(CoderName::Deflate, "Deflate", &[SevenZ, Zip, Gzip]),
    coder(CoderName::Deflate64, "Deflate64", &[SevenZ, Zip]),
    coder(CoderName::Xz, "XZ", &[Zip]),
    coder(CoderName::Zstd, "zstd", &[Zip, Zstd]),
    coder(CoderName::Copy, "Copy", &[SevenZ, Zip]),
    coder(CoderName::Delta, "Delta", &[SevenZ, Xz]),
    coder(CoderName::Bcj2, "BCJ2", &[SevenZ]),
    branch(Branch::X86),
    branch(Branch::Arm),
    branch(Branch::ArmThumb),
    branch(Branch::Arm64),
    branch(Branch::Ia64),
    branch(Branch::PowerPc),
    branch(Branch::Sparc),
    branch(Branch::RiscV),
];

impl CoderName {
    /// Whether it prepares data for a compressor, rather than compressing it.
    pub fn is_filter(self) -> bool {
        matches!(self, Self::Delta | Self::Bcj2 | Self::Branch(_))
    }

    /// Whether it compresses, rather than filters or copies.
    pub fn is_compressor(self) -> bool {
        !self.is_filter() && self != Self::Copy
    }

    /// Whether `container` can hold this coder.
    pub fn fits(self, container: Container) -> bool {
        CODERS.iter().any(|row| row.coder == self && row.containers.contains(&container))
    }

    /// The parameters that this coder takes in `container`.
    pub fn parameters(self, container: Container) -> impl Iterator<Item = &'static ParameterRow> + Clone {
        let applies = move |row: &&ParameterRow| {
            row.coders.contains(&self) && row.only.is_none_or(|only| only == container)
        };
        PARAMETERS.iter().filter(applies)
    }
}

impl fmt::Display for CoderName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(CODERS.iter().find(|row| row.coder == *self).map_or("?", |row| row.name))
    }
}

/// A setting of one coder. Several coders may share one, each with a range of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parameter {
    /// `a`: optimal parsing (1) rather than the fast mode (0).
    Optimal,
    /// `d`: LZMA's dictionary size, or BZip2's block size.
    Dictionary,
    MatchFinder,
    /// `fb`: the length at which a match is taken with no further search (xz's `nice_len`).
    FastBytes,
    /// `mc`: how many candidates the match finder tries (xz's `depth`).
    Cycles,
    Lc,
    Lp,
    Pb,
    /// `c`: how much input LZMA2 encodes between dictionary resets.
    Chunk,
    EndMarker,
    /// `mem`: the size of PPMd's model.
    Memory,
    /// `o`: PPMd's model order.
    Order,
    Passes,
    /// The Delta filter's distance in bytes.
    Distance,
    /// `x`: the level of this coder alone, in place of `mx`.
    Level,
    /// `mt`: the threads of this coder, in place of `mmt`.
    Threads,
}

/// The values that a parameter takes. Each is held as a number, and ranges include both ends.
#[derive(Clone, Copy)]
pub enum AllowedValues {
    Number(u64, u64),
    /// A size in bytes. A bare number N means 2^N bytes.
    Size(u64, u64),
    /// As `Size`, but a smaller one is taken and raised to the minimum, as 7-Zip does.
    RaisedSize(u64, u64),
    /// One of these words. The value is the word's position.
    Words(&'static [&'static str]),
    /// 1 for on, 0 for off.
    OnOff,
    /// A count of threads. On is one for each core, and off is 1.
    Threads,
}

impl AllowedValues {
    /// The allowed value that is closest to `value`.
    pub fn nearest(self, value: u64) -> u64 {
        match self {
            Self::Number(min, max) | Self::Size(min, max) | Self::RaisedSize(min, max) => {
                value.clamp(min, max)
            }
            Self::Words(words) => value.min(words.len() as u64 - 1),
            Self::OnOff => value.min(1),
            Self::Threads => value.clamp(1, MAX_THREADS),
        }
    }

    /// Parses a value, if it is allowed. A `RaisedSize` is not raised yet; [`Self::nearest`] does that.
    pub fn parse(self, text: &str) -> Option<u64> {
        match self {
            Self::Number(min, max) => parse_number(text).filter(|number| (min..=max).contains(number)),
            Self::RaisedSize(_, max) => Self::Size(0, max).parse(text),
            Self::Size(min, max) => {
                let size = match parse_number(text) {
                    Some(power @ ..64) => 1 << power,
                    // 7-Zip's manual has taught people this spelling of the largest bzip2 block.
                    _ if max == MAX_BZIP2_BLOCK && text.eq_ignore_ascii_case("900k") => max,
                    _ => parse_size(text)?,
                };
                (min..=max).contains(&size).then_some(size)
            }
            Self::Words(words) => {
                words.iter().position(|word| word.eq_ignore_ascii_case(text)).map(|at| at as u64)
            }
            Self::OnOff => parse_on_off(text).map(u64::from),
            Self::Threads => match parse_on_off(text) {
                Some(true) => Some(available_cores() as u64),
                Some(false) => Some(1),
                None => parse_number(text).map(|count| self.nearest(count)),
            },
        }
    }
}

/// Parses 7-Zip's spellings of a boolean, in which no value means on.
pub fn parse_on_off(value: &str) -> Option<bool> {
    match value.to_ascii_lowercase().as_str() {
        "" | "on" | "+" => Some(true),
        "off" | "-" => Some(false),
        _ => None,
    }
}

impl fmt::Display for AllowedValues {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Number(min, max) => write!(out, "{min}..{max}"),
            Self::Size(0, u64::MAX) => out.write_str("SIZE"),
            Self::Size(min, max) | Self::RaisedSize(min, max) => {
                write!(out, "{}..{}", exact_size(min), exact_size(max))
            }
            Self::Words(words) => out.write_str(&words.join("|")),
            Self::OnOff => out.write_str("on|off"),
            Self::Threads => out.write_str("on|off|N"),
        }
    }
}

/// A parameter's spelling, range and default for some coders.
pub struct ParameterRow {
    pub parameter: Parameter,
    pub name: &'static str,
    pub coders: &'static [CoderName],
    /// The one container that the row is for, if it is not for all.
    pub only: Option<Container>,
    pub values: AllowedValues,
    pub default: DefaultValue,
    pub help: &'static str,
}

/// A parameter's value when neither the options nor the archive give one.
#[derive(Clone, Copy)]
pub enum DefaultValue {
    Always(u64),
    /// One value for each of the levels 1, 3, 5, 7 and 9.
    ByLevel([u64; 5]),
    /// Worked out from other parameters, as its help says.
    Derived,
}

impl ParameterRow {
    /// The default at `level`, or `None` if it is derived from other parameters.
    pub fn default_at(&self, level: u8) -> Option<u64> {
        match self.default {
            DefaultValue::Always(value) => Some(value),
            DefaultValue::ByLevel(values) => Some(by_level(values, level)),
            DefaultValue::Derived => None,
        }
    }
}

/// Picks from the values for levels 1, 3, 5, 7 and 9. An even level takes the row below it.
pub fn by_level(rows: [u64; 5], level: u8) -> u64 {
    rows[usize::from(level.clamp(1, 9) - 1) / 2]
}

const K: u64 = 1 << 10;
const M: u64 = 1 << 20;
const G: u64 = 1 << 30;
const MAX_BZIP2_BLOCK: u64 = 900_000;
/// The largest thread count. A larger one is lowered to this.
const MAX_THREADS: u64 = 1024;
/// The levels of zstd, in any container.
const ZSTD_LEVELS: AllowedValues = AllowedValues::Number(1, 19);

/// The maximum size of a solid block at levels 1, 3, 5, 7 and 9.
pub const SOLID_LIMITS: [u64; 5] = [16 * M, 128 * M, 2 * G, 4 * G, 4 * G];
/// The values of LZMA's `mf`, in the order that `CoderSpec::coder` relies on.
pub const MATCH_FINDERS: &[&str] = &["bt2", "bt3", "bt4", "hc4"];
/// The values of `mem`, in the order of [`super::ZipCipher`].
pub const ZIP_CIPHERS: &[&str] = &["ZipCrypto", "AES128", "AES192", "AES256"];

const LZMA: &[CoderName] = &[CoderName::Lzma, CoderName::Lzma2, CoderName::Xz];
const DEFLATE: &[CoderName] = &[CoderName::Deflate, CoderName::Deflate64];
/// The compressors that have 7-Zip's levels.
const COMPRESSORS: &[CoderName] = {
    use CoderName::{Bzip2, Deflate, Deflate64, Lzma, Lzma2, Ppmd, Xz};
    &[Lzma, Lzma2, Xz, Ppmd, Bzip2, Deflate, Deflate64]
};
/// The filters on which 7-Zip takes `x` and `mt`, and ignores them. It refuses them on the others.
const LENIENT_FILTERS: &[CoderName] =
    &[CoderName::Delta, CoderName::Bcj2, CoderName::Branch(Branch::Arm64), CoderName::Branch(Branch::RiscV)];

const fn parameter(
    coders: &'static [CoderName],
    parameter: Parameter,
    name: &'static str,
    values: AllowedValues,
    default: DefaultValue,
    help: &'static str,
) -> ParameterRow {
    ParameterRow { parameter, name, coders, only: None, values, default, help }
}

/// Restricts `row` to one container.
const fn only(container: Container, row: ParameterRow) -> ParameterRow {
    ParameterRow { only: Some(container), ..row }
}

/// Every parameter of every coder, in the order in which they are shown.
#[rustfmt::skip]
pub const PARAMETERS: &[ParameterRow] = {
    use DefaultValue::{Always, ByLevel, Derived};
    use Parameter as P;
    use AllowedValues::{Number, OnOff, RaisedSize, Size, Threads, Words};
    &[
        parameter(LZMA, P::Optimal, "a", Number(0, 1), ByLevel([0, 0, 1, 1, 1]), "0 fast, 1 normal"),
        parameter(LZMA, P::Dictionary, "d", RaisedSize(4 * K, G), ByLevel([64 * K, M, 16 * M, 32 * M, 64 * M]), "dictionary"),
        parameter(LZMA, P::MatchFinder, "mf", Words(MATCH_FINDERS), ByLevel([3, 3, 2, 2, 2]), "match finder"),
        parameter(LZMA, P::FastBytes, "fb", Number(5, 273), ByLevel([32, 32, 32, 64, 64]), "fast bytes"),
        parameter(LZMA, P::Cycles, "mc", Number(0, 1_000_000_000), Always(0), "match cycles; 0 derives them from fb"),
        parameter(&[CoderName::Lzma], P::Lc, "lc", Number(0, 8), Always(3), "literal context bits"),
        parameter(&[CoderName::Lzma2, CoderName::Xz], P::Lc, "lc", Number(0, 4), Always(3), "literal context bits; lc + lp is at most 4"),
        parameter(LZMA, P::Lp, "lp", Number(0, 4), Always(0), "literal position bits"),
        parameter(LZMA, P::Pb, "pb", Number(0, 4), Always(2), "position bits"),
        parameter(&[CoderName::Lzma2], P::Chunk, "c", Size(0, u64::MAX), Derived, "independent chunks; 4 x d, at least 1m"),
        only(SevenZ, parameter(&[CoderName::Lzma], P::EndMarker, "eos", OnOff, Always(0), "end marker")),
        only(SevenZ, parameter(&[CoderName::Ppmd], P::Memory, "mem", Size(64 * K, 2 * G), ByLevel([M, 4 * M, 16 * M, 64 * M, 256 * M]), "model memory")),
        only(SevenZ, parameter(&[CoderName::Ppmd], P::Order, "o", Number(2, 32), ByLevel([4, 5, 6, 16, 32]), "model order")),
        only(Zip, parameter(&[CoderName::Ppmd], P::Memory, "mem", Size(M, 256 * M), ByLevel([M, 4 * M, 16 * M, 64 * M, 256 * M]), "model memory")),
        only(Zip, parameter(&[CoderName::Ppmd], P::Order, "o", Number(2, 16), ByLevel([4, 6, 8, 10, 12]), "model order")),
        parameter(DEFLATE, P::Optimal, "a", Number(0, 1), ByLevel([0, 0, 1, 1, 1]), "0 fast, 1 normal"),
        parameter(&[CoderName::Deflate], P::FastBytes, "fb", Number(3, 258), ByLevel([32, 32, 32, 64, 128]), "fast bytes"),
        parameter(&[CoderName::Deflate64], P::FastBytes, "fb", Number(3, 257), ByLevel([32, 32, 32, 64, 128]), "fast bytes"),
        parameter(DEFLATE, P::Passes, "pass", Number(1, 15), ByLevel([1, 1, 1, 3, 10]), "passes"),
        parameter(&[CoderName::Bzip2], P::Dictionary, "d", RaisedSize(100_000, MAX_BZIP2_BLOCK), ByLevel([100_000, 500_000, 900_000, 900_000, 900_000]), "block size"),
        parameter(&[CoderName::Bzip2], P::Passes, "pass", Number(1, 10), ByLevel([1, 1, 1, 2, 7]), "passes"),
        parameter(&[CoderName::Delta], P::Distance, "", Number(1, 256), Always(1), "distance, as in Delta:4"),
        parameter(COMPRESSORS, P::Level, "x", Number(0, 9), Derived, "this coder's level, in place of mx; 0 is 1"),
        parameter(COMPRESSORS, P::Threads, "mt", Threads, Derived, "this coder's threads, in place of mmt"),
        parameter(&[CoderName::Zstd], P::Level, "x", ZSTD_LEVELS, Always(3), "this coder's level, in place of mx"),
        parameter(&[CoderName::Zstd], P::Threads, "mt", Threads, Derived, "this coder's threads, in place of mmt"),
        parameter(LENIENT_FILTERS, P::Level, "x", Number(0, 9), Derived, "ignored, as in 7-Zip"),
        parameter(LENIENT_FILTERS, P::Threads, "mt", Threads, Derived, "ignored, as in 7-Zip"),
    ]
};
