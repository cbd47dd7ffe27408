//! The kinds of archive and their names: for `create`, `format=`, and naming what is made beside an archive.

use std::fmt;

use super::descriptor::{Capabilities, Format};
use super::stream::{COMPRESSORS, Compressor};
use super::table::{FORMATS, SINGLE_FILE};
use crate::base::error::{Error, Result};
use crate::method::Container;

/// Suffixes that stand for two.
const ABBREVIATIONS: &[(&str, &str)] = &[
    ("txz", "tar.xz"),
    ("tgz", "tar.gz"),
    ("tbz2", "tar.bz2"),
    ("tbz", "tar.bz2"),
    ("tzst", "tar.zst"),
    ("tlz4", "tar.lz4"),
    // LZMA Utils used it for `.tar.lzma`. The content tells which it is.
    ("tlz", "tar.lz"),
    ("tlzip", "tar.lz"),
    ("tlzma", "tar.lzma"),
    ("taz", "tar.Z"),
    ("tz", "tar.Z"),
    ("tbr", "tar.br"),
    ("cpgz", "cpio.gz"),
];

/// A kind of archive: a format, and the compressor around it if there is one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ArchiveType {
    pub format: &'static Format,
    pub compressor: Option<&'static Compressor>,
}

impl ArchiveType {
    pub fn plain(format: &'static Format) -> Self {
        Self { format, compressor: None }
    }

    pub fn capabilities(self) -> Capabilities {
        self.format.capabilities
    }

    /// Whether the entries' headers lie between their data, and so are packed with it.
    pub fn is_sequential(self) -> bool {
        self.format.lister().is_some()
    }

    /// Whether its compressor is xz, whose blocks a save can copy.
    pub fn is_xz(self) -> bool {
        self.compressor.is_some_and(Compressor::has_blocks)
    }

    /// The set of `m...` options that it takes. `None` if it is only read.
    pub fn methods(self) -> Option<Container> {
        let own = self.format.writing.as_ref()?.methods;
        self.compressor.map_or(Some(own), |compressor| compressor.methods)
    }

    /// The bytes of an archive that holds nothing, or one empty file.
    pub fn empty(self) -> Result<Vec<u8>> {
        let (Some(writing), Some(_)) = (&self.format.writing, self.methods()) else {
            return Err(Error::usage(format!("packfs reads {self}, but does not write it"))
                .advise(format_args!("choose one of {}", Self::choices())));
        };
        let content = (writing.empty)();
        match self.compressor {
            Some(compressor) => compressor.compress(&content),
            None => Ok(content),
        }
    }

    /// Every kind: archives in compressors, then plain ones, then single files.
    fn all() -> impl Iterator<Item = Self> {
        let compressed = |format: &'static Format| {
            COMPRESSORS.iter().map(move |compressor| Self { format, compressor: Some(compressor) })
        };
        let formats = || FORMATS.iter().copied();
        let wrapped = formats().filter(|format| format.capabilities.compressible).flat_map(compressed);
        wrapped.chain(formats().map(Self::plain)).chain(compressed(&SINGLE_FILE))
    }

    /// The kind with this suffix, such as `tar.gz` or `tgz`, in any case.
    pub fn named(name: &[u8]) -> Option<Self> {
        let name = String::from_utf8_lossy(name).to_ascii_lowercase();
        let name = ABBREVIATIONS.iter().find(|(short, _)| *short == name).map_or(&*name, |(_, long)| long);
        Self::all().find(|kind| match kind.compressor {
            None => kind.format.suffixes.contains(&name),
            Some(compressor) if kind.capabilities().single_file => {
                compressor.suffixes.iter().any(|suffix| suffix.eq_ignore_ascii_case(name))
            }
            Some(compressor) => name.rsplit_once('.').is_some_and(|(inner, outer)| {
                kind.format.suffixes.contains(&inner) && outer.eq_ignore_ascii_case(compressor.suffix())
            }),
        })
    }

    /// The suffixes of archives that lie in a compressor, such as `tar.gz` and `tgz`.
    pub fn compressed_suffixes() -> impl Iterator<Item = String> {
        let kinds = Self::all().filter(|kind| kind.compressor.is_some() && !kind.capabilities().single_file);
        kinds.map(|kind| kind.to_string()).chain(ABBREVIATIONS.iter().map(|(short, _)| short.to_string()))
    }

    /// One name for each kind that can be written.
    pub fn choices() -> String {
        let names = Self::all().filter(|kind| kind.methods().is_some()).map(|kind| kind.to_string());
        names.collect::<Vec<_>>().join(", ")
    }

    pub fn of_file_name(file_name: &[u8]) -> Option<Self> {
        Self::named(split_suffix(file_name).1.get(1..)?)
    }
}

impl fmt::Display for ArchiveType {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.compressor {
            None => out.write_str(self.format.name),
            Some(compressor) if self.capabilities().single_file => out.write_str(compressor.suffix()),
            Some(compressor) => write!(out, "{}.{}", self.format.name, compressor.suffix()),
        }
    }
}

/// The names of all formats and compressors, as in "7z, zip, ... or brotli".
pub fn known_formats() -> String {
    let compressors = COMPRESSORS.iter().map(|compressor| compressor.name);
    let mut names: Vec<&str> = FORMATS.iter().map(|format| format.name).chain(compressors).collect();
    let last = names.pop().unwrap_or_default();
    format!("{} or {last}", names.join(", "))
}

/// Splits `a.tar.gz` into `a` and `.tar.gz`, and `b.epub` into `b` and `.epub`.
pub fn split_suffix(file_name: &[u8]) -> (&[u8], &[u8]) {
    let dots = || (1..file_name.len()).filter(|&at| file_name[at] == b'.' && file_name.len() - at <= 16);
    let known = dots().find(|&dot| ArchiveType::named(&file_name[dot + 1..]).is_some());
    file_name.split_at(known.or(dots().next_back()).unwrap_or(file_name.len()))
}
