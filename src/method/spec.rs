//! One coder as the options ask for it, and how what they leave unsaid is filled in.

use super::help::listed;
use super::table::{CODERS, CoderName, Container, DefaultValue, Parameter, ParameterRow};
use crate::base::error::{Error, Result};
use crate::base::text::{Escaped, closest};
use crate::codec::Coder;
use crate::codec::bzip2::Bzip2;
use crate::codec::deflate::Deflate;
use crate::codec::lzma::{Lzma, MIN_DICTIONARY, MatchFinder};
use crate::codec::ppmd::Ppmd;

/// A coder's name and those of its parameters that are known. [`Self::coder`] fills in the rest.
#[derive(Clone, Debug)]
pub struct CoderSpec {
    pub name: CoderName,
    /// The parameters that the options set.
    given: Vec<(Parameter, u64)>,
    /// The parameters that an existing block has.
    inherited: Vec<(Parameter, u64)>,
}

impl CoderSpec {
    pub fn new(name: CoderName) -> Self {
        Self { name, given: Vec::new(), inherited: Vec::new() }
    }

    /// The Delta filter over `distance` bytes.
    pub fn delta(distance: u16) -> Self {
        Self { given: vec![(Parameter::Distance, distance.into())], ..Self::new(CoderName::Delta) }
    }

    /// The value that the options gave to `parameter`.
    fn given(&self, parameter: Parameter) -> Option<u64> {
        self.given.iter().find(|given| given.0 == parameter).map(|given| given.1)
    }

    /// The coder's own level, from `x`.
    pub fn level(&self) -> Option<u8> {
        self.given(Parameter::Level).map(|level| level as u8)
    }

    /// The coder's own thread count, from `mt`.
    pub fn threads(&self) -> Option<usize> {
        self.given(Parameter::Threads).map(|count| count as usize)
    }

    /// Gives the coder `count` threads, unless `mt` gave it a count.
    pub fn default_threads(&mut self, count: usize) {
        if self.threads().is_none() {
            self.given.push((Parameter::Threads, count as u64));
        }
    }

    /// Parses `CoderName[:parameter]...`.
    pub fn parse(text: &str, container: Container) -> Result<Self> {
        let mut parts = text.split(':');
        let typed = parts.next().unwrap_or_default();
        let choices = || CODERS.iter().filter(|row| row.coder.fits(container));
        let Some(row) = choices().find(|row| row.name.eq_ignore_ascii_case(typed)) else {
            let names = || choices().map(|row| row.name);
            let hint =
                closest(typed, names()).map(|name| format!("did you mean {name}? ")).unwrap_or_default();
            let typed = Escaped(typed.as_bytes());
            return Err(Error::usage(format!(
                "{container} has no coder '{typed}'; {hint}choose from {}",
                listed(names())
            )));
        };
        let mut spec = Self::new(row.coder);
        for setting in parts {
            spec.set(setting, container)?;
        }
        Ok(spec)
    }

    /// Sets a parameter from one `name=value`.
    pub fn set(&mut self, setting: &str, container: Container) -> Result<()> {
        if self.name == CoderName::Copy && container == Container::Zip {
            return Self::check_ignored(setting);
        }
        let (name, value) = split_setting(setting);
        let rows = self.name.parameters(container);
        let Some(row) = rows.clone().find(|row| row.name.eq_ignore_ascii_case(name)) else {
            let mut choices = listed(rows.map(ParameterRow::usage));
            if choices.is_empty() {
                choices = "none".into();
            }
            let typed = Escaped(if name.is_empty() { setting } else { name }.as_bytes());
            return Err(Error::usage(format!(
                "{} has no parameter '{typed}'; it takes {choices}",
                self.name
            )));
        };
        let value = row
            .values
            .parse(value)
            .ok_or_else(|| Error::usage(format!("{} takes {}", self.name, row.usage())))?;
        self.given.retain(|(parameter, _)| *parameter != row.parameter);
        // To 7-Zip's LZMA coders, a size of no bytes means the default.
        let is_size = matches!(row.parameter, Parameter::Dictionary | Parameter::Chunk);
        if !(is_size && value == 0 && self.name != CoderName::Bzip2) {
            self.given.push((row.parameter, row.values.nearest(value)));
        }
        Ok(())
    }

    /// Checks a setting for a zip that is stored. Like 7-Zip, that ignores those of its compressors.
    fn check_ignored(setting: &str) -> Result<()> {
        let (name, _) = split_setting(setting);
        let mut result = Err(Error::usage(format!("zip has no parameter '{}'", Escaped(setting.as_bytes()))));
        for coder in CODERS.iter().map(|row| row.coder).filter(|coder| coder.fits(Container::Zip)) {
            if result.is_err()
                && coder.parameters(Container::Zip).any(|row| row.name.eq_ignore_ascii_case(name))
            {
                result = Self::new(coder).set(setting, Container::Zip);
            }
        }
        result
    }

    /// The spec that keeps `coder` as it is in a block of `size` bytes. `None` if it is only read.
    pub fn inheriting(coder: &Coder, size: u64, container: Container) -> Option<Self> {
        let lzma = |name: CoderName, lzma: &Lzma| (name, inherited_from_lzma(lzma, size, container));
        let (name, inherited) = match coder {
            Coder::Copy => (CoderName::Copy, Vec::new()),
            Coder::Lzma(coder) | Coder::ZipLzma(coder) => lzma(CoderName::Lzma, coder),
            Coder::Lzma2(coder) => lzma(CoderName::Lzma2, coder),
            Coder::Xz(coder) => lzma(CoderName::Xz, coder),
            Coder::Ppmd(ppmd) | Coder::ZipPpmd(ppmd) => {
                (CoderName::Ppmd, inherited_from_ppmd(ppmd, size, container))
            }
            Coder::Deflate(_) | Coder::Gzip(_) => (CoderName::Deflate, Vec::new()),
            Coder::Deflate64(_) => (CoderName::Deflate64, Vec::new()),
            Coder::Bzip2(bzip2) => {
                (CoderName::Bzip2, vec![(Parameter::Dictionary, u64::from(bzip2.block) * 100_000)])
            }
            Coder::Zstd { .. } | Coder::ZipZstd { .. } => (CoderName::Zstd, Vec::new()),
            Coder::Delta { distance } => (CoderName::Delta, vec![(Parameter::Distance, (*distance).into())]),
            Coder::Branch { kind, .. } => (CoderName::Branch(*kind), Vec::new()),
            Coder::Bcj2 => (CoderName::Bcj2, Vec::new()),
            _ => return None,
        };
        name.fits(container).then_some(Self { name, given: Vec::new(), inherited })
    }

    /// Takes over the inherited parameters of `other`, if that is the same coder.
    pub fn following(mut self, other: Option<&Self>) -> Self {
        if let Some(other) = other.filter(|other| other.name == self.name) {
            self.inherited.clone_from(&other.inherited);
        }
        self
    }

    /// The value to use for `parameter`, or `None` if this coder lacks it or derives it. The options win;
    /// then `level`, for what it has a row; then the archive; then the defaults.
    fn value(&self, parameter: Parameter, container: Container, level: Option<u8>) -> Option<u64> {
        let row = self.name.parameters(container).find(|row| row.parameter == parameter)?;
        let set_by_level = level.is_some() && matches!(row.default, DefaultValue::ByLevel(_));
        let inherited =
            if set_by_level { None } else { self.inherited.iter().find(|value| value.0 == parameter) };
        let inherited = inherited.map(|value| row.values.nearest(value.1));
        self.given(parameter).or(inherited).or(row.default_at(level.unwrap_or(container.default_level())))
    }

    /// Builds the coder, with every parameter decided. `level` is `mx`, if that was given.
    pub fn coder(&self, container: Container, level: Option<u8>) -> Result<Coder> {
        let level = self.level().or(level);
        // To libzstd, level 0 means its default.
        let zstd_level = level.unwrap_or(Container::Zstd.default_level()).max(1);
        let value = |parameter| self.value(parameter, container, level).unwrap_or_default();
        let lzma = Lzma {
            dictionary: value(Parameter::Dictionary) as u32,
            lc: value(Parameter::Lc) as u8,
            lp: value(Parameter::Lp) as u8,
            pb: value(Parameter::Pb) as u8,
            optimal: value(Parameter::Optimal) == 1,
            match_finder: [MatchFinder::Bt2, MatchFinder::Bt3, MatchFinder::Bt4, MatchFinder::Hc4]
                [value(Parameter::MatchFinder) as usize],
            fast_bytes: value(Parameter::FastBytes) as u16,
            cycles: value(Parameter::Cycles) as u32,
            chunk: self.value(Parameter::Chunk, container, level),
            end_marker: value(Parameter::EndMarker) == 1,
        };
        let passes = value(Parameter::Passes) as u8;
        let deflate = Deflate { fast_bytes: lzma.fast_bytes, passes, optimal: lzma.optimal };
        let ppmd = Ppmd { order: value(Parameter::Order) as u8, memory: value(Parameter::Memory) as u32 };
        Ok(match (self.name, container) {
            (CoderName::Lzma2 | CoderName::Xz, _) if lzma.lc + lzma.lp > 4 => {
                let (name, Lzma { lc, lp, .. }) = (self.name, lzma);
                return Err(Error::usage(format!("{name} takes lc + lp of at most 4, not {lc} + {lp}")));
            }
            (CoderName::Copy, _) => Coder::Copy,
            (CoderName::Lzma, Container::Zip) => Coder::ZipLzma(lzma),
            (CoderName::Lzma, _) => Coder::Lzma(lzma),
            (CoderName::Lzma2, _) => Coder::Lzma2(lzma),
            (CoderName::Xz, _) => Coder::Xz(lzma),
            (CoderName::Ppmd, Container::Zip) => Coder::ZipPpmd(ppmd),
            (CoderName::Ppmd, _) => Coder::Ppmd(ppmd),
            (CoderName::Deflate, Container::Gzip) => Coder::Gzip(deflate),
            (CoderName::Deflate, _) => Coder::Deflate(deflate),
            (CoderName::Deflate64, _) => Coder::Deflate64(deflate),
            (CoderName::Bzip2, _) => Coder::Bzip2(Bzip2 { block: (lzma.dictionary / 100_000) as u8, passes }),
            (CoderName::Zstd, Container::Zip) => Coder::ZipZstd { level: zstd_level },
            (CoderName::Zstd, _) => Coder::Zstd { level: zstd_level },
            (CoderName::Delta, _) => Coder::Delta { distance: value(Parameter::Distance) as u16 },
            (CoderName::Bcj2, _) => Coder::Bcj2,
            (CoderName::Branch(kind), _) => Coder::Branch { kind, start: 0 },
        })
    }
}

/// The parameters to keep from the LZMA coder of a block of `size` bytes.
///
/// 7-Zip shrinks a dictionary to the data, and such a size says nothing of what was wanted. xz never does.
fn inherited_from_lzma(lzma: &Lzma, size: u64, container: Container) -> Vec<(Parameter, u64)> {
    let mut inherited = vec![
        (Parameter::Lc, lzma.lc.into()),
        (Parameter::Lp, lzma.lp.into()),
        (Parameter::Pb, lzma.pb.into()),
    ];
    let dictionary = u64::from(lzma.dictionary);
    let shrunk = container != Container::Xz
        && size <= dictionary
        && dictionary <= size.saturating_mul(2).max(MIN_DICTIONARY.into());
    if !shrunk || dictionary > Lzma::default().dictionary.into() {
        inherited.push((Parameter::Dictionary, dictionary));
    }
    inherited
}

/// The parameters to keep from the PPMd coder of a block of `size` bytes.
///
/// 7-Zip shrinks a model to 16 bytes for each byte of data, and such a size is not kept either.
fn inherited_from_ppmd(ppmd: &Ppmd, size: u64, container: Container) -> Vec<(Parameter, u64)> {
    let mut inherited = vec![(Parameter::Order, ppmd.order.into())];
    let memory = u64::from(ppmd.memory);
    let min_size = if container == Container::Zip { 64 << 10 } else { 2048 };
    let shrunk = memory < 16 << 20 && (16..=32).contains(&(memory / size.max(min_size)));
    if !shrunk {
        inherited.push((Parameter::Memory, memory));
    }
    inherited
}

/// Splits `name=value`, where the `=` may be left out before anything but a letter.
pub fn split_setting(setting: &str) -> (&str, &str) {
    let (name, rest) =
        setting.split_at(setting.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(setting.len()));
    (name, rest.strip_prefix('=').unwrap_or(rest))
}
