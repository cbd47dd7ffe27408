//! Every switch, coder, parameter and level. The parser, its messages and `--help` all read this.

use std::fmt;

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

    pub fn levels(self) -> Values {
        match self {
            Bzip2 => Values::Number(1, 9),
            Zstd => Values::Number(1, 19),
            _ => Values::Number(0, 9),
        }
    }

    pub fn default_level(self) -> u8 {
        if self == Zstd { 3 } else { 5 }
    }

    pub fn default_coder(self) -> Name {
        match self {
            SevenZ | Xz => Name::Lzma2,
            Zip | Gzip => Name::Deflate,
            Bzip2 => Name::Bzip2,
            Zstd => Name::Zstd,
            Self::Tar => Name::Copy,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Switch {
    Level,
    Solid,
    Filter,
    Threads,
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

pub struct SwitchRow {
    pub switch: Switch,
    /// Without the leading `m`.
    pub name: &'static str,
    pub values: &'static str,
    pub containers: &'static [Container],
    pub help: &'static str,
}

const fn switch(
    switch: Switch,
    name: &'static str,
    values: &'static str,
    containers: &'static [Container],
    help: &'static str,
) -> SwitchRow {
    SwitchRow { switch, name, values, containers, help }
}

const COMPRESSED: &[Container] = &[SevenZ, Zip, Xz, Gzip, Bzip2, Zstd];

#[rustfmt::skip]
pub const SWITCHES: &[SwitchRow] = &[
    switch(Switch::Level, "x", "0..9", COMPRESSED, "level (5); bzip2 takes 1..9, zstd 1..19 (3)"),
    switch(Switch::Solid, "s", "on|off|[e][Nf][SIZE]", &[SevenZ, Xz], "solid blocks (on): by extension, file count, size"),
    switch(Switch::Filter, "f", "on|off|FILTER", &[SevenZ, Xz], "filter executables (on), or filter everything"),
    switch(Switch::Threads, "mt", "on|off|N", COMPRESSED, "threads (on)"),
    switch(Switch::CompressHeader, "hc", "on|off", &[SevenZ], "compress the header (on)"),
    switch(Switch::EncryptHeader, "he", "on|off", &[SevenZ], "encrypt the header (off)"),
    switch(Switch::CreationTime, "tc", "on|off", &[SevenZ, Zip], "store creation times (off); in a zip, all NTFS times"),
    switch(Switch::ModificationTime, "tm", "on|off", &[SevenZ], "store modification times (on)"),
    switch(Switch::AccessTime, "ta", "on|off", &[SevenZ], "store access times (off)"),
    switch(Switch::ZipMethod, "m", "CODER", &[Zip], "the same as m0"),
    switch(Switch::ZipCipher, "em", "ZipCrypto|AES128|AES192|AES256", &[Zip], "cipher (ZipCrypto)"),
    switch(Switch::LocalNames, "cl", "on|off", &[Zip], "names always in the local code page (off)"),
    switch(Switch::Utf8Names, "cu", "on|off", &[Zip], "non-ASCII names always in UTF-8 (off)"),
];

/// A coder as the options name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Name {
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

const fn branch(kind: Branch) -> (Name, &'static str, &'static [Container]) {
    (Name::Branch(kind), kind.name(), &[SevenZ, Xz])
}

pub const CODERS: &[(Name, &str, &[Container])] = &[
    (Name::Lzma2, "LZMA2", &[SevenZ, Xz]),
    (Name::Lzma, "LZMA", &[SevenZ, Zip]),
    (Name::Ppmd, "PPMd", &[SevenZ, Zip]),
    (Name::Bzip2, "BZip2", &[SevenZ, Zip, Bzip2]),
    (Name::Deflate, "Deflate", &[SevenZ, Zip, Gzip]),
    (Name::Deflate64, "Deflate64", &[SevenZ, Zip]),
    (Name::Xz, "XZ", &[Zip]),
    (Name::Zstd, "zstd", &[Zstd]),
    (Name::Copy, "Copy", &[SevenZ, Zip]),
    (Name::Delta, "Delta", &[SevenZ, Xz]),
    (Name::Bcj2, "BCJ2", &[SevenZ]),
    branch(Branch::X86),
    branch(Branch::Arm),
    branch(Branch::ArmThumb),
    branch(Branch::Arm64),
    branch(Branch::Ia64),
    branch(Branch::PowerPc),
    branch(Branch::Sparc),
    branch(Branch::RiscV),
];

impl Name {
    pub fn is_filter(self) -> bool {
        matches!(self, Self::Delta | Self::Bcj2 | Self::Branch(_))
    }

    pub fn fits(self, container: Container) -> bool {
        CODERS.iter().any(|(name, _, containers)| *name == self && containers.contains(&container))
    }

    pub fn parameters(self, container: Container) -> impl Iterator<Item = &'static ParameterRow> + Clone {
        let applies = move |row: &&ParameterRow| {
            row.coders.contains(&self) && row.only.is_none_or(|only| only == container)
        };
        PARAMETERS.iter().filter(applies)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(CODERS.iter().find(|(name, ..)| name == self).map_or("?", |(_, text, _)| text))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parameter {
    Optimal,
    Dictionary,
    MatchFinder,
    FastBytes,
    Cycles,
    Lc,
    Lp,
    Pb,
    Chunk,
    EndMarker,
    Memory,
    Order,
    Passes,
    Distance,
}

#[derive(Clone, Copy)]
pub enum Values {
    Number(u64, u64),
    /// A bare number N means 2^N bytes.
    Size(u64, u64),
    /// As `Size`, but a smaller one is taken and raised to the least, as 7-Zip does.
    RaisedSize(u64, u64),
    /// The value is the word's position.
    Words(&'static [&'static str]),
    /// 1 for on, 0 for off.
    OnOff,
}

impl Values {
    /// The allowed value that is closest to `value`.
    pub fn nearest(self, value: u64) -> u64 {
        match self {
            Self::Number(least, most) | Self::Size(least, most) | Self::RaisedSize(least, most) => {
                value.clamp(least, most)
            }
            Self::Words(words) => value.min(words.len() as u64 - 1),
            Self::OnOff => value.min(1),
        }
    }

    pub fn parse(self, text: &str) -> Option<u64> {
        match self {
            Self::Number(least, most) => parse_number(text).filter(|number| (least..=most).contains(number)),
            Self::RaisedSize(_, most) => Self::Size(0, most).parse(text),
            Self::Size(least, most) => {
                let size = match parse_number(text) {
                    Some(power @ ..64) => 1 << power,
                    // 7-Zip's manual has taught people this spelling of the largest bzip2 block.
                    _ if most == LARGEST_BZIP2_BLOCK && text.eq_ignore_ascii_case("900k") => most,
                    _ => parse_size(text)?,
                };
                (least..=most).contains(&size).then_some(size)
            }
            Self::Words(words) => {
                words.iter().position(|word| word.eq_ignore_ascii_case(text)).map(|at| at as u64)
            }
            Self::OnOff => parse_on_off(text).map(u64::from),
        }
    }
}

pub fn parse_on_off(value: &str) -> Option<bool> {
    match value.to_ascii_lowercase().as_str() {
        "" | "on" | "+" => Some(true),
        "off" | "-" => Some(false),
        _ => None,
    }
}

impl fmt::Display for Values {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Number(least, most) => write!(out, "{least}..{most}"),
            Self::Size(0, u64::MAX) => out.write_str("SIZE"),
            Self::Size(least, most) | Self::RaisedSize(least, most) => {
                write!(out, "{}..{}", exact_size(least), exact_size(most))
            }
            Self::Words(words) => out.write_str(&words.join("|")),
            Self::OnOff => out.write_str("on|off"),
        }
    }
}

pub struct ParameterRow {
    pub parameter: Parameter,
    pub name: &'static str,
    pub coders: &'static [Name],
    pub only: Option<Container>,
    pub values: Values,
    pub default: Preset,
    pub help: &'static str,
}

#[derive(Clone, Copy)]
pub enum Preset {
    Always(u64),
    /// For levels 1, 3, 5, 7 and 9.
    ByLevel([u64; 5]),
    /// Worked out from other parameters, as its help says.
    Derived,
}

impl ParameterRow {
    pub fn default_at(&self, level: u8) -> Option<u64> {
        match self.default {
            Preset::Always(value) => Some(value),
            Preset::ByLevel(values) => Some(by_level(values, level)),
            Preset::Derived => None,
        }
    }
}

/// An even level takes the row below it.
pub fn by_level(rows: [u64; 5], level: u8) -> u64 {
    rows[usize::from(level.clamp(1, 9) - 1) / 2]
}

const K: u64 = 1 << 10;
const M: u64 = 1 << 20;
const G: u64 = 1 << 30;
const LARGEST_BZIP2_BLOCK: u64 = 900_000;

pub const SOLID_LIMITS: [u64; 5] = [16 * M, 128 * M, 2 * G, 4 * G, 4 * G];
pub const MATCH_FINDERS: &[&str] = &["bt2", "bt3", "bt4", "hc4"];
pub const ZIP_CIPHERS: &[&str] = &["ZipCrypto", "AES128", "AES192", "AES256"];

const LZMA: &[Name] = &[Name::Lzma, Name::Lzma2, Name::Xz];
const DEFLATE: &[Name] = &[Name::Deflate, Name::Deflate64];

const fn parameter(
    coders: &'static [Name],
    parameter: Parameter,
    name: &'static str,
    values: Values,
    default: Preset,
    help: &'static str,
) -> ParameterRow {
    ParameterRow { parameter, name, coders, only: None, values, default, help }
}

const fn only(container: Container, row: ParameterRow) -> ParameterRow {
    ParameterRow { only: Some(container), ..row }
}

#[rustfmt::skip]
pub const PARAMETERS: &[ParameterRow] = {
    use Preset::{Always, ByLevel, Derived};
    use Parameter as P;
    use Values::{Number, OnOff, RaisedSize, Size, Words};
    &[
        parameter(LZMA, P::Optimal, "a", Number(0, 1), ByLevel([0, 0, 1, 1, 1]), "0 fast, 1 normal"),
        parameter(LZMA, P::Dictionary, "d", RaisedSize(4 * K, G), ByLevel([64 * K, M, 16 * M, 32 * M, 64 * M]), "dictionary; less is raised to 4k"),
        parameter(LZMA, P::MatchFinder, "mf", Words(MATCH_FINDERS), ByLevel([3, 3, 2, 2, 2]), "match finder"),
        parameter(LZMA, P::FastBytes, "fb", Number(5, 273), ByLevel([32, 32, 32, 64, 64]), "fast bytes"),
        parameter(LZMA, P::Cycles, "mc", Number(0, 1_000_000_000), Always(0), "match cycles; 0 derives them from fb"),
        parameter(&[Name::Lzma], P::Lc, "lc", Number(0, 8), Always(3), "literal context bits"),
        parameter(&[Name::Lzma2, Name::Xz], P::Lc, "lc", Number(0, 4), Always(3), "literal context bits; lc + lp is at most 4"),
        parameter(LZMA, P::Lp, "lp", Number(0, 4), Always(0), "literal position bits"),
        parameter(LZMA, P::Pb, "pb", Number(0, 4), Always(2), "position bits"),
        parameter(&[Name::Lzma2], P::Chunk, "c", Size(0, u64::MAX), Derived, "independent chunks; 4 x d, at least 1m"),
        only(SevenZ, parameter(&[Name::Lzma], P::EndMarker, "eos", OnOff, Always(0), "end marker")),
        only(SevenZ, parameter(&[Name::Ppmd], P::Memory, "mem", Size(64 * K, 2 * G), ByLevel([M, 4 * M, 16 * M, 64 * M, 256 * M]), "model memory")),
        only(SevenZ, parameter(&[Name::Ppmd], P::Order, "o", Number(2, 32), ByLevel([4, 5, 6, 16, 32]), "model order")),
        only(Zip, parameter(&[Name::Ppmd], P::Memory, "mem", Size(M, 256 * M), ByLevel([M, 4 * M, 16 * M, 64 * M, 256 * M]), "model memory")),
        only(Zip, parameter(&[Name::Ppmd], P::Order, "o", Number(2, 16), ByLevel([4, 6, 8, 10, 12]), "model order")),
        parameter(DEFLATE, P::Optimal, "a", Number(0, 1), ByLevel([0, 0, 1, 1, 1]), "0 fast, 1 normal"),
        parameter(&[Name::Deflate], P::FastBytes, "fb", Number(3, 258), ByLevel([32, 32, 32, 64, 128]), "fast bytes"),
        parameter(&[Name::Deflate64], P::FastBytes, "fb", Number(3, 257), ByLevel([32, 32, 32, 64, 128]), "fast bytes"),
        parameter(DEFLATE, P::Passes, "pass", Number(1, 15), ByLevel([1, 1, 1, 3, 10]), "passes"),
        parameter(&[Name::Bzip2], P::Dictionary, "d", RaisedSize(100_000, LARGEST_BZIP2_BLOCK), ByLevel([100_000, 500_000, 900_000, 900_000, 900_000]), "block size; less is raised to 100000b"),
        parameter(&[Name::Bzip2], P::Passes, "pass", Number(1, 10), ByLevel([1, 1, 1, 2, 7]), "passes"),
        parameter(&[Name::Delta], P::Distance, "", Number(1, 256), Always(1), "distance, as in Delta:4"),
    ]
};
