//! Finds the volumes of a split archive, whichever of them was named.
//!
//! `NAME.z01`, `NAME.z02`, ... come before `NAME.zip`, which knows their number. The volumes of a RAR and
//! the [`cabinets`] of a set say in their headers that they are such. Any other series is one file that was
//! cut up, and nothing says how many volumes there are: [`series`] finds the files by name, and [`content`]
//! decides whether they belong together.

mod cabinets;
mod content;
mod name;
#[cfg(feature = "rar")]
mod rar;
mod rar_names;
mod series;
mod siblings;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

pub use name::VolumeName;
pub use siblings::Siblings;

use super::{Archive, ArchiveType, OpenOptions, split_suffix, zip};
use crate::base::disk::Dir;
use crate::base::error::{About, Cause, Error, Result};
use crate::base::text::Escaped;
use crate::source::Source;
use content::{CandidateSet, ContentKind, NameEvidence};
use series::{NamePattern, Series};

/// The suffixes of a volume that has a self-extractor's program in front.
const STUB_SUFFIXES: [&[u8]; 2] = [b"exe", b"sfx"];

/// The file or files that make up an archive.
pub struct Volumes {
    /// The bytes of all the volumes, end to end.
    pub source: Source,
    /// The archive's name, without the volume's suffix.
    pub file_name: Vec<u8>,
    /// Whether the archive is in volumes, even if only the first was found.
    pub is_split: bool,
    /// What the next volume would be called, for the message if the format finds itself cut short.
    pub next_missing: Option<OsString>,
    /// Set if only opening the archive tells how many of the files belong to it.
    named_volume: Option<NamedVolume>,
}

/// The file that was named, and its offset among the volumes.
struct NamedVolume {
    source: Source,
    start: u64,
}

impl Volumes {
    /// An archive that is one file.
    fn whole(source: Source, file_name: Vec<u8>) -> Self {
        Self { source, file_name, is_split: false, next_missing: None, named_volume: None }
    }

    /// Opens the archive, read-only if it is split. If it is cut short, the next volume is named.
    pub fn open_archive(&self, open_options: &OpenOptions) -> Result<Archive> {
        let mut missing_note = self.next_missing.as_deref().map(missing_message);
        let mut archive =
            super::open(self.source.clone(), open_options).map_err(|error| match &missing_note {
                Some(missing_note) if error.is_damage() => error.advise(missing_note),
                _ => error,
            })?;
        if let (Some(named), Some(end)) = (&self.named_volume, archive.reader.end()) {
            // A piece that holds only padding is no archive by itself.
            if end <= named.start && content::content_kind(&named.source)?.is_some() {
                return super::open(named.source.clone(), open_options);
            } else if end <= self.source.len() {
                missing_note = None;
            }
        }
        let mut defect = archive.read_only_reason().map(String::from);
        // A tar that is cut between two members lacks only its end marker.
        if missing_note.is_some()
            && archive.reader.append_offset().is_some_and(|end| end >= self.source.len())
        {
            defect.get_or_insert_with(|| "it has no end marker".into());
        }
        let split = "it is split into volumes";
        Ok(match (defect, missing_note) {
            (Some(defect), Some(missing_note)) => {
                let note = format!("if more follows, {missing_note}");
                archive.omissions.push(super::Omission::hidden(&note));
                archive.read_only(format!("{split}, and {defect}; {note}"))
            }
            (None, _) if self.is_split => archive.read_only(split.into()),
            _ => archive,
        })
    }
}

/// Finds the volumes of an archive in a directory; see [`find`]. `file` is `name`, already open.
pub fn open(dir: &Dir, name: &OsStr, file: File) -> Result<Volumes> {
    find(dir, name, Source::of_file(file)?)
}

/// Finds the volumes of the archive that `name` belongs to. `named` is that file, already open.
/// An ordinary archive is its own only volume.
pub fn find(siblings: &dyn Siblings, name: &OsStr, named: Source) -> Result<Volumes> {
    let name = name.as_bytes();
    if let Some(volumes) = split_zip(siblings, name, &named)? {
        return Ok(volumes);
    }
    #[cfg(feature = "rar")]
    if let Some(volumes) = rar::find(siblings, name, &named)? {
        return Ok(volumes);
    }
    if let Some(volumes) = cabinets::find(siblings, name, &named)? {
        return Ok(volumes);
    }
    let evident = NamePattern::evident(name);
    let mut has_neighbours = false;
    if (evident.is_some() || (siblings.may_be_cut_anywhere() && !content::is_exactly_one_archive(&named)?))
        && let Some(series) = Series::find(siblings, name)
    {
        if let Some(volumes) = join_series(siblings, name, &named, series)? {
            return Ok(volumes);
        }
        has_neighbours = true;
    }
    let mut whole = Volumes::whole(named, name.into());
    let Some(pattern) = evident else { return Ok(whole) };
    if !pattern.is_first() {
        if content::content_kind(&whole.source)?.is_none() && !pattern.has_first(siblings) {
            return Err(missing_error(&pattern.first_name()));
        }
    } else if !has_neighbours {
        whole.next_missing = Some(pattern.next_name());
        if pattern.is_numbered_volume() {
            whole.file_name = pattern.whole_name();
            whole.is_split = true;
        }
    }
    Ok(whole)
}

/// Joins `series`. `None` if `named`, which is called `name`, is no volume of one archive with the rest.
fn join_series(
    siblings: &dyn Siblings,
    name: &[u8],
    named: &Source,
    series: Series,
) -> Result<Option<Volumes>> {
    let Series { names, next, beyond_gap, pattern } = series;
    let Some(second) = names.get(1).or(beyond_gap.as_ref()) else { return Ok(None) };
    let evidence = match NamePattern::evident(name) {
        Some(_) => NameEvidence::Evident,
        None if pattern.is_ambiguous() => NameEvidence::Ambiguous,
        None => NameEvidence::Plausible,
    };
    let volume = names.iter().position(|other| other.as_bytes() == name).unwrap_or(names.len());
    let candidate =
        match (open_volume(siblings, &names[0]), open_volume(siblings, second), siblings.join(names)) {
            (Ok(first), Ok(second), Ok(joined)) => CandidateSet {
                first,
                second,
                joined,
                evidence,
                ends_with_counter: pattern.ends_with_counter(),
            },
            // A neighbour that cannot be read is no reason to refuse an ordinary file.
            (Err(error), ..) | (_, Err(error), _) | (.., Err(error)) => {
                return if evidence == NameEvidence::Evident { Err(error) } else { Ok(None) };
            }
        };
    let (file_name, has_first) = (pattern.whole_name(), pattern.has_first(siblings));
    let kind = content::content_kind(&candidate.joined)?;
    if kind.is_none() && !has_first {
        return Ok(None);
    }
    // Whole members of a compressed stream can be volumes too, so `a.gz.001` is taken at its word.
    let is_compressed = matches!(kind, Some(ContentKind::Compressed(_)));
    let is_declared = has_first
        && evidence == NameEvidence::Evident
        && pattern.is_numbered_volume()
        && (content::content_kind(&candidate.second)?.is_none()
            || (is_compressed && ArchiveType::of_file_name(&file_name).is_some()));
    // Brotli has no signature, so only the name tells what is in its volumes.
    let is_told_by_name = kind.is_none()
        && evidence == NameEvidence::Evident
        && ArchiveType::of_file_name(&file_name)
            .and_then(|kind| kind.compressor)
            .is_some_and(|it| !it.has_magic());
    let is_split = is_declared
        || is_told_by_name
        || (candidate.admits(&candidate.second, 1)?
            && (volume == 0 || candidate.admits(named, volume)?)
            && candidate.is_cut()?);
    if !is_split {
        return Ok(None);
    }
    let source = candidate.joined;
    // A zip would open without its end, but not as its user knows it.
    if beyond_gap.is_some() || (kind == Some(ContentKind::Zip) && !zip::is_zip(&source)?) {
        return Err(missing_error(&next));
    }
    let start = source.volume_start(volume).filter(|_| kind == Some(ContentKind::OtherArchive));
    let named_volume = start.map(|start| NamedVolume { source: named.clone(), start });
    Ok(Some(Volumes { source, file_name, is_split, next_missing: Some(next), named_volume }))
}

/// The volumes of a zip that was written in several. `None` if `name` is not one of them.
fn split_zip(siblings: &dyn Siblings, name: &[u8], named: &Source) -> Result<Option<Volumes>> {
    let Some(dot) = name.iter().rposition(|byte| *byte == b'.') else { return Ok(None) };
    let (stem, suffix) = (&name[..dot], &*String::from_utf8_lossy(&name[dot + 1..]));
    let Some((z @ ("z" | "Z"), rest)) = suffix.split_at_checked(1) else { return Ok(None) };
    let (last, before) = if rest.eq_ignore_ascii_case("ip") {
        (OsString::from_vec(name.into()), zip::volumes_before(named)?)
    } else if name::split_zip_stem(name).is_some() {
        let last = with_suffix(stem, if z == "z" { "zip" } else { "ZIP" });
        let before = zip::volumes_before(&open_volume(siblings, &last)?)?;
        (last, before)
    } else {
        return Ok(None);
    };
    if before == 0 {
        return Ok(None);
    }
    let mut names = Vec::new();
    for number in 1..=before {
        let name = with_suffix(stem, &format!("{z}{number:02}"));
        if !siblings.has(&name) {
            return Err(missing_error(&name));
        }
        names.push(name);
    }
    names.push(last.clone());
    let source = siblings.join(names)?;
    Ok(Some(Volumes { is_split: true, ..Volumes::whole(source, last.into_vec()) }))
}

/// Whether the file is named like a self-extractor, so that a volume is worth looking for behind its start.
fn may_have_stub(name: &[u8]) -> bool {
    let suffix = split_suffix(name).1.get(1..).unwrap_or_default();
    STUB_SUFFIXES.iter().any(|stub| suffix.eq_ignore_ascii_case(stub))
}

fn with_suffix(stem: &[u8], suffix: &str) -> OsString {
    OsString::from_vec([stem, b".", suffix.as_bytes()].concat())
}

/// Opens one volume by itself.
fn open_volume(siblings: &dyn Siblings, name: &OsStr) -> Result<Source> {
    match siblings.open(name) {
        Err(error) if error.cause == Cause::Os(libc::ENOENT) => Err(missing_error(name)),
        opened => opened.about(Escaped(name.as_bytes())),
    }
}

/// The message that the volume `name` is missing.
fn missing_message(name: &OsStr) -> String {
    format!("the volume {} is missing", Escaped(name.as_bytes()))
}

/// The error for a missing volume.
fn missing_error(name: &OsStr) -> Error {
    Error::truncated(missing_message(name)).advise("put it beside the others")
}
