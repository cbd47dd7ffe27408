//! Parses `m...` options, and checks each against the container.

use std::collections::BTreeMap;

use super::help::listed;
use super::solid::Solid;
use super::spec::{Spec, split_setting};
use super::table::{Container, PARAMETERS, SWITCHES, Switch, Values, ZIP_CIPHERS, parse_on_off};
use crate::base::error::{About, Error, Result};
use crate::base::limits;
use crate::base::text::{Escaped, closest, parse_number};
use crate::graph::{Binding, Port};

/// A larger `mmt` is lowered to this.
const MAX_THREADS: u64 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ZipCipher {
    ZipCrypto,
    Aes128,
    Aes192,
    Aes256,
}

#[derive(Clone, Debug)]
pub enum Filtering {
    Off,
    Executables,
    Everything(Spec),
}

/// What the options say. `None` is what they leave to the archive.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub level: Option<u8>,
    pub solid: Option<Solid>,
    pub compress_header: Option<bool>,
    pub encrypt_header: Option<bool>,
    pub creation_times: Option<bool>,
    pub modification_times: Option<bool>,
    pub access_times: Option<bool>,
    pub zip_cipher: Option<ZipCipher>,
    pub local_names: bool,
    pub utf8_names: bool,
    pub(super) threads: Option<usize>,
    pub(super) filtering: Option<Filtering>,
    pub(super) coders: BTreeMap<usize, Spec>,
    pub(super) bindings: Vec<Binding>,
    /// Options such as `md=64m`, whole. Which coder they are for depends on the archive.
    pub(super) loose: Vec<String>,
}

/// Whether a mount option is meant for this parser, rightly spelt or not.
pub fn is_method_option(option: &str) -> bool {
    option.starts_with(['m', 'M'])
}

impl Options {
    pub fn parse(options: &[String], container: Container) -> Result<Self> {
        let mut parsed = Self::default();
        // `m1d=21` may come before the `m1=LZMA` that it is for.
        let (for_numbered, others): (Vec<_>, Vec<_>) = options.iter().partition(|option| {
            split_number(option.get(1..).unwrap_or_default()).is_some_and(|(_, rest)| !rest.starts_with('='))
        });
        for option in others.into_iter().chain(for_numbered) {
            parsed.take(option, container).about(Escaped(option.as_bytes()))?;
        }
        // Given both, 7-Zip follows `mcl`.
        parsed.utf8_names &= !parsed.local_names;
        Ok(parsed)
    }

    /// Whether `m0=` or `mm=` chose a coder, which then must be used even where it gains nothing.
    pub fn names_a_coder(&self) -> bool {
        !self.coders.is_empty()
    }

    /// Whether they give a level, a filter or a coder, rather than leave those to the archive.
    pub fn chooses_coders(&self) -> bool {
        self.level.is_some() || self.filtering.is_some() || self.names_a_coder()
    }

    fn take(&mut self, option: &str, container: Container) -> Result<()> {
        if container == Container::Tar {
            return Err(Error::usage("a plain tar is not compressed, so it takes no method options"));
        }
        let body = option.get(1..).unwrap_or_default();
        if let Some((number, rest)) = split_number(body) {
            return self.take_numbered(number, rest, container);
        }
        let (name, value) = split_setting(body);
        let name = name.to_ascii_lowercase();
        if name == "b" {
            return self.take_binding(&value.to_ascii_lowercase(), container);
        }
        let fitting = || SWITCHES.iter().filter(|row| row.containers.contains(&container));
        if let Some(row) = fitting().find(|row| row.name == name) {
            let wrong = || Error::usage(format!("m{} takes {}", row.name, row.values));
            return self.take_switch(row.switch, value, container)?.ok_or_else(wrong);
        }
        if !name.is_empty() && PARAMETERS.iter().any(|row| row.name == name) {
            self.loose.push(option.into());
            return Ok(());
        }
        let parameters = container.default_coder().parameters(container).map(|row| row.name);
        let names: Vec<&str> = fitting().map(|row| row.name).chain(parameters).collect();
        let elsewhere = SWITCHES.iter().any(|row| row.name == name);
        let hint = closest(&name, names.iter().copied()).filter(|_| !elsewhere);
        let hint = hint.map(|name| format!("did you mean m{name}? ")).unwrap_or_default();
        let choices = listed(names.iter().map(|name| format!("m{name}")));
        Err(Error::usage(format!("{container} has no such option; {hint}it takes m0, {choices}")))
    }

    /// `Ok(None)` for a value that the switch does not take.
    fn take_switch(&mut self, switch: Switch, value: &str, container: Container) -> Result<Option<()>> {
        let on = parse_on_off(value);
        let set = |flag: &mut Option<bool>| on.map(|on| *flag = Some(on));
        Ok(match switch {
            Switch::Level => {
                let levels = container.levels();
                let level = levels.parse(if value.is_empty() { "9" } else { value });
                self.level =
                    Some(level.ok_or_else(|| Error::usage(format!("{container} takes mx={levels}")))? as u8);
                Some(())
            }
            Switch::Solid => {
                let solid = on.map(Solid::switched).or_else(|| Solid::parse(value));
                if container == Container::Xz && on.is_none() && !solid.is_some_and(Solid::is_only_a_size) {
                    return Err(Error::usage("xz takes ms=on, off or a block size such as 16m"));
                }
                // A block size of 0 leaves it to the dictionary, as `off` does.
                let is_automatic = |solid: Solid| container == Container::Xz && solid.most_bytes == Some(0);
                solid.map(|solid| self.solid = Some(if is_automatic(solid) { Solid::OFF } else { solid }))
            }
            Switch::Filter => {
                self.filtering = Some(match on {
                    Some(true) => Filtering::Executables,
                    Some(false) => Filtering::Off,
                    None => Filtering::Everything(parse_filter(value, container)?),
                });
                Some(())
            }
            Switch::Threads => match on {
                Some(on) => Some((!on).then_some(1)),
                None => parse_number(value).map(|count| Some(count.clamp(1, MAX_THREADS) as usize)),
            }
            .map(|threads| self.threads = threads),
            Switch::CompressHeader => set(&mut self.compress_header),
            Switch::EncryptHeader => set(&mut self.encrypt_header),
            Switch::CreationTime => set(&mut self.creation_times),
            Switch::ModificationTime => set(&mut self.modification_times),
            Switch::AccessTime => set(&mut self.access_times),
            Switch::ZipMethod => {
                self.coders.insert(0, Spec::parse(value, container)?);
                Some(())
            }
            Switch::ZipCipher => Values::Words(ZIP_CIPHERS).parse(value).map(|index| {
                let ciphers = [ZipCipher::ZipCrypto, ZipCipher::Aes128, ZipCipher::Aes192, ZipCipher::Aes256];
                self.zip_cipher = Some(ciphers[index as usize]);
            }),
            Switch::LocalNames => on.map(|on| self.local_names = on),
            Switch::Utf8Names => on.map(|on| self.utf8_names = on),
        })
    }

    fn take_numbered(&mut self, number: usize, rest: &str, container: Container) -> Result<()> {
        let last = match container {
            Container::SevenZ => limits::CODERS / 4 - 1, // Each of BCJ2's streams may need a cipher.
            Container::Xz => 3,
            _ => 0,
        };
        if number > last {
            return Err(Error::usage(format!("the last coder that {container} takes is m{last}")));
        }
        if let Some(coder) = rest.strip_prefix('=') {
            self.coders.insert(number, Spec::parse(coder, container)?);
            return Ok(());
        }
        self.coders.entry(number).or_insert_with(|| Spec::new(container.default_coder())).set(rest, container)
    }

    fn take_binding(&mut self, text: &str, container: Container) -> Result<()> {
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

fn parse_filter(text: &str, container: Container) -> Result<Spec> {
    let filter = Spec::parse(text, container)?;
    if !filter.name.is_filter() {
        return Err(Error::usage(format!(
            "{} is no filter; mf takes on, off, Delta, BCJ or another branch filter",
            filter.name
        )));
    }
    Ok(filter)
}

fn split_number(text: &str) -> Option<(usize, &str)> {
    let (digits, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    (!digits.is_empty()).then(|| (digits.parse().unwrap_or(usize::MAX), rest))
}
