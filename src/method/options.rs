//! Parses `m...` options, and checks each against the container.

use std::collections::BTreeMap;

use super::analysis::AnalysisLevel;
use super::help::listed;
use super::solid::{FileOrder, Solid};
use super::spec::{CoderSpec, split_setting};
use super::table::{
    AllowedValues, CoderName, Container, PARAMETERS, SWITCHES, Switch, SwitchRow, ZIP_CIPHERS, parse_on_off,
};
use crate::base::error::{About, Error, Result};
use crate::base::limits;
use crate::base::memory::total_memory;
use crate::base::parallel::available_cores;
use crate::base::text::{Escaped, closest, parse_number, parse_size};
use crate::graph::{Binding, Port};

/// The cipher that `mem` chooses for a zip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ZipCipher {
    ZipCrypto,
    Aes128,
    Aes192,
    Aes256,
}

impl ZipCipher {
    /// Its name as a value of `mem`.
    pub fn name(self) -> &'static str {
        ZIP_CIPHERS[self as usize]
    }
}

/// Which data `mf` puts behind a filter.
#[derive(Clone, Debug)]
pub enum FilterMode {
    Off,
    /// Each executable gets the branch filter of its architecture.
    Executables,
    /// All data gets this filter.
    Everything(CoderSpec),
}

/// The parsed method options. A field is `None` where they leave the choice to the archive.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub level: Option<u8>,
    pub solid: Option<Solid>,
    /// `mqs`. `None` leaves files in the order in which they come.
    pub file_order: Option<FileOrder>,
    /// `myx`, in a 7z.
    pub analysis: Option<AnalysisLevel>,
    pub compress_header: Option<bool>,
    pub encrypt_header: Option<bool>,
    pub creation_times: Option<bool>,
    pub modification_times: Option<bool>,
    pub access_times: Option<bool>,
    pub zip_cipher: Option<ZipCipher>,
    /// `mcl`: a zip's names are always stored in the local code page.
    pub local_names: bool,
    /// `mcu`: a zip's non-ASCII names are always stored in UTF-8.
    pub utf8_names: bool,
    /// The threads of a save, from `mmt` or the compressors' `mt`. `None` is one for each core.
    pub threads: Option<usize>,
    /// The bytes that `mmemuse` allows the encoders.
    pub(super) memory_use: Option<u64>,
    pub(super) filter_mode: Option<FilterMode>,
    /// The coders of `m0=`, `m1=` and so on, by their numbers.
    pub(super) coders: BTreeMap<usize, CoderSpec>,
    pub(super) bindings: Vec<Binding>,
    /// Parameters for the main compressor, such as `md=64m`, as typed. Which coder that is depends on the
    /// archive.
    pub(super) main_parameters: Vec<String>,
}

/// Whether a mount option is meant for this parser, rightly spelt or not.
pub fn is_method_option(option: &str) -> bool {
    option.starts_with(['m', 'M'])
}

impl Options {
    /// Parses `options`, each with its leading `m`. An error names the option at fault.
    pub fn parse(options: &[String], container: Container) -> Result<Self> {
        let mut parsed = Self::default();
        let (for_coders, others): (Vec<_>, Vec<_>) =
            options.iter().partition(|option| depends_on_coder(option));
        for option in others.into_iter().chain(for_coders) {
            parsed.apply(option, container).about(Escaped(option.as_bytes()))?;
        }
        // Given both, 7-Zip follows `mcl`.
        parsed.utf8_names &= !parsed.local_names;
        parsed.adopt_coder_settings(container);
        Ok(parsed)
    }

    /// Lets the compressors' `mt`, and the `x` of a format that is just one compressor, stand for the switches.
    fn adopt_coder_settings(&mut self, container: Container) {
        let mut compressors: Vec<_> =
            self.coders.values_mut().filter(|spec| spec.name.is_compressor()).collect();
        if matches!(container, Container::Gzip | Container::Bzip2 | Container::Zstd) {
            self.level = compressors.first().and_then(|spec| spec.level()).or(self.level);
        }
        if compressors.iter().any(|spec| spec.threads().is_some()) {
            for spec in &mut compressors {
                spec.default_threads(self.threads.unwrap_or_else(available_cores));
            }
            self.threads = compressors.iter().filter_map(|spec| spec.threads()).max();
        }
    }

    /// Whether `m0=` or `mm=` chose a coder, which then must be used even where it gains nothing.
    pub fn names_a_coder(&self) -> bool {
        !self.coders.is_empty()
    }

    /// Whether they give a level, a filter or a coder, rather than leave those to the archive.
    pub fn chooses_coders(&self) -> bool {
        self.level.is_some() || self.filter_mode.is_some() || self.analysis.is_some() || self.names_a_coder()
    }

    /// Parses one option into `self`.
    fn apply(&mut self, option: &str, container: Container) -> Result<()> {
        if container == Container::Tar {
            return Err(Error::usage("a plain tar is not compressed, so it takes no method options"));
        }
        let body = option.get(1..).unwrap_or_default();
        if let Some((number, rest)) = split_number(body) {
            return self.apply_numbered(number, rest, container);
        }
        let (name, value) = match split_setting(body) {
            // In `mmemusep60`, the `p` starts the value.
            (name, _) if name.eq_ignore_ascii_case("memusep") => body.split_at(name.len() - 1),
            setting => setting,
        };
        let name = name.to_ascii_lowercase();
        if name == "b" {
            return self.apply_binding(&value.to_ascii_lowercase(), container);
        }
        let fitting = || SWITCHES.iter().filter(|row| row.containers.contains(&container));
        if let Some(row) = fitting().find(|row| row.name == name) {
            return self.apply_switch(row, value, container);
        }
        if !name.is_empty() && PARAMETERS.iter().any(|row| row.name == name) {
            self.main_parameters.push(option.into());
            return Ok(());
        }
        let parameters = container.default_coder().parameters(container).map(|row| row.name);
        let parameters = parameters.filter(|name| fitting().all(|row| row.name != *name));
        let names: Vec<&str> = fitting().map(|row| row.name).chain(parameters).collect();
        let elsewhere = SWITCHES.iter().any(|row| row.name == name);
        let hint = match closest(&name, names.iter().copied()) {
            Some(name) if !elsewhere => format!("did you mean m{name}? "),
            _ => String::new(),
        };
        let choices = listed(names.iter().map(|name| format!("m{name}")));
        Err(Error::usage(format!("{container} has no such option; {hint}it takes m0, {choices}")))
    }

    fn apply_switch(&mut self, row: &SwitchRow, value: &str, container: Container) -> Result<()> {
        let bad_value = || Error::usage(format!("m{} takes {}", row.name, row.values));
        let on = parse_on_off(value);
        let flag = || on.ok_or_else(bad_value);
        let level = if value.is_empty() { "9" } else { value };
        match row.switch {
            Switch::Level => self.level = Some(self.parse_level(level, container)?),
            Switch::Analysis => {
                let level = AllowedValues::Number(0, 9).parse(level).ok_or_else(bad_value)?;
                self.analysis = (container == Container::SevenZ).then_some(AnalysisLevel(level as u8));
            }
            Switch::SortByType => {
                self.file_order = Some(if flag()? { FileOrder::Type } else { FileOrder::Name })
            }
            Switch::Solid => {
                self.solid = Some(match on {
                    Some(on) => Solid::from_on_off(on),
                    None if container == Container::Xz => parse_xz_block_size(value)?,
                    None => Solid::parse(value).ok_or_else(bad_value)?,
                });
            }
            Switch::Filter => {
                self.filter_mode = Some(match on {
                    Some(true) => FilterMode::Executables,
                    Some(false) => FilterMode::Off,
                    None => FilterMode::Everything(parse_filter(value, container)?),
                });
            }
            Switch::Threads => {
                self.threads = Some(AllowedValues::Threads.parse(value).ok_or_else(bad_value)? as usize);
            }
            Switch::MemoryUse => self.memory_use = Some(parse_memory_use(value).ok_or_else(bad_value)?),
            Switch::CompressHeader => self.compress_header = Some(flag()?),
            Switch::EncryptHeader => self.encrypt_header = Some(flag()?),
            Switch::CreationTime => self.creation_times = Some(flag()?),
            Switch::ModificationTime => self.modification_times = Some(flag()?),
            Switch::AccessTime => self.access_times = Some(flag()?),
            Switch::ZipMethod => {
                self.coders.insert(0, CoderSpec::parse(value, container)?);
            }
            Switch::ZipCipher => {
                let index = AllowedValues::Words(ZIP_CIPHERS).parse(value).ok_or_else(bad_value)?;
                let ciphers = [ZipCipher::ZipCrypto, ZipCipher::Aes128, ZipCipher::Aes192, ZipCipher::Aes256];
                self.zip_cipher = Some(ciphers[index as usize]);
            }
            Switch::LocalNames => self.local_names = flag()?,
            Switch::Utf8Names => self.utf8_names = flag()?,
        }
        Ok(())
    }

    /// Parses the value of `mx`. A zip whose coder is zstd takes the levels of that too.
    fn parse_level(&self, text: &str, container: Container) -> Result<u8> {
        let (levels, zstd_levels) = (container.levels(), Container::Zstd.levels());
        let is_zstd = self.coders.values().any(|spec| spec.name == CoderName::Zstd);
        match (levels.parse(text), zstd_levels.parse(text)) {
            (Some(level), _) => Ok(level as u8),
            (_, Some(level)) if is_zstd => Ok(level as u8),
            _ if container == Container::Zip => {
                Err(Error::usage(format!("zip takes mx={levels}, or {zstd_levels} with mm=zstd")))
            }
            _ => Err(Error::usage(format!("{container} takes mx={levels}"))),
        }
    }

    /// Applies `mN=CODER` or a parameter of coder N, such as `m1d=21`. `rest` is what follows the number.
    fn apply_numbered(&mut self, number: usize, rest: &str, container: Container) -> Result<()> {
        let last = match container {
            Container::SevenZ => limits::MAX_CODERS / 4 - 1, // Each of BCJ2's streams may need a cipher.
            Container::Xz => 3,
            _ => 0,
        };
        if number > last {
            return Err(Error::usage(format!("the last coder that {container} takes is m{last}")));
        }
        if let Some(coder) = rest.strip_prefix('=') {
            self.coders.insert(number, CoderSpec::parse(coder, container)?);
            return Ok(());
        }
        self.coders
            .entry(number)
            .or_insert_with(|| CoderSpec::new(container.default_coder()))
            .set(rest, container)
    }

    /// Adds the binding `C1[sS1]:C2[sS2]`.
    fn apply_binding(&mut self, text: &str, container: Container) -> Result<()> {
        if container != Container::SevenZ {
            return Err(Error::usage(format!("{container} has no bindings; only 7z has")));
        }
        let port = |text: &str| {
            let (coder, stream) = text.split_once('s').unwrap_or((text, "0"));
            Some(Port {
                coder: parse_number(coder)?.try_into().ok()?,
                stream: parse_number(stream)?.try_into().ok()?,
            })
        };
        let ports = text.split_once(':').and_then(|(from, to)| Some((port(from)?, port(to)?)));
        let (from, to) =
            ports.ok_or_else(|| Error::usage("a binding is mbC1[sS1]:C2[sS2], as in mb0s1:2"))?;
        if to.stream != 0 {
            return Err(Error::usage(format!(
                "coder {} has no input stream {}; each has only s0",
                to.coder, to.stream
            )));
        }
        self.bindings.push(Binding { from, to: to.coder });
        Ok(())
    }
}

/// Whether `option` can be checked only against a coder that may be named after it, as `m1d=21` and `mx` are.
fn depends_on_coder(option: &str) -> bool {
    let body = option.get(1..).unwrap_or_default();
    match split_number(body) {
        Some((_, rest)) => !rest.starts_with('='),
        None => split_setting(body).0.eq_ignore_ascii_case("x"),
    }
}

/// Parses a value of `mmemuse` to bytes: a size, or a percentage of all memory as `p60` or `60%`.
fn parse_memory_use(text: &str) -> Option<u64> {
    match text.strip_prefix(['p', 'P']).or_else(|| text.strip_suffix('%')) {
        Some(percent) => {
            Some((total_memory().unwrap_or(u64::MAX) / 100).saturating_mul(parse_number(percent)?))
        }
        None => parse_size(text),
    }
}

/// Parses a value of `ms` for an xz, which has no files to count or sort.
fn parse_xz_block_size(text: &str) -> Result<Solid> {
    match Solid::parse(text) {
        // A block size of 0 leaves it to the dictionary, as `off` does.
        Some(solid) if solid.is_only_a_size() => {
            Ok(if solid.max_bytes == Some(0) { Solid::OFF } else { solid })
        }
        _ => Err(Error::usage("xz takes ms=on, off or a block size such as 16m")),
    }
}

/// Parses the `FILTER` of `mf=FILTER`.
fn parse_filter(text: &str, container: Container) -> Result<CoderSpec> {
    let filter = CoderSpec::parse(text, container)?;
    if !filter.name.is_filter() {
        return Err(Error::usage(format!(
            "{} is no filter; mf takes on, off, Delta, BCJ or another branch filter",
            filter.name
        )));
    }
    Ok(filter)
}

/// Splits off a leading number, if there is one. One that overflows becomes `usize::MAX`.
pub(super) fn split_number(text: &str) -> Option<(usize, &str)> {
    let (digits, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    (!digits.is_empty()).then(|| (digits.parse().unwrap_or(usize::MAX), rest))
}
