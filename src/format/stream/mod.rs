//! Archives that are one stream of bytes, compressed or not: a tar, or a single file.
//!
//! The wrapper turns packed bytes into addresses and back. What the addresses hold is the
//! business of `single` and of [`super::tar`], which describe a new stream as a [`Layout`].

mod bgzf;
mod content;
pub mod index;
mod layout;
mod nested;
mod scan;
mod single;
mod trailer;
mod whole;
mod xz;
mod zstd;

use std::sync::Arc;

pub use layout::{Layout, Part};
pub use scan::Scanner;

use super::{Archive, Format, Job, Opening, Plan, Type, tar};
use crate::base::error::{Cause, Error, Result};
use crate::base::source::Source;
use crate::base::text::{Escaped, counted};
use crate::cache::{Blocks, Decoded};
use crate::method::{Container, Precedent};
use content::Content;
use index::IndexFile;
use nested::Layers;
use scan::Checked;
use trailer::Trailer;
use whole::Whole;
use xz::Xz;

/// The wrapper that a file's first bytes suggest. Zeros suggest a tar, but do not prove one.
pub fn container_of(head: &[u8]) -> Option<Container> {
    match head {
        // First, as the name at the start of a tar can look like any magic.
        _ if tar::starts_with_header(head) => Some(Container::Tar),
        _ if head.starts_with(xz::MAGIC) => Some(Container::Xz),
        [0x1f, 0x8b, ..] => Some(Container::Gzip),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => Some(Container::Bzip2),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Container::Zstd),
        _ => tar::starts_with_end(head).then_some(Container::Tar),
    }
}

pub struct Stream {
    wrapper: Wrapper,
    pub container: Container,
    pub decoded: Decoded,
    /// How many bytes it decodes to, or would but for `defect`.
    pub size: u64,
    pub defect: Option<Error>,
    /// Why it is not to be saved, though it is sound.
    obstacle: Option<String>,
}

enum Wrapper {
    /// Its index tells where its blocks are.
    Xz(Arc<Xz>),
    Whole(Arc<Whole>),
}

impl Stream {
    pub fn prevalent(&self) -> Option<Precedent> {
        match &self.wrapper {
            Wrapper::Xz(xz) => xz.prevalent(),
            Wrapper::Whole(whole) => whole.precedent(self.size),
        }
    }

    pub fn read_only_reason(&self) -> Option<String> {
        match &self.defect {
            Some(defect) if defect.cause == Cause::Truncated => {
                Some("it is cut short, so only what is whole can be read".into())
            }
            Some(defect) => Some(format!("part of it cannot be read: {defect}")),
            None => self.obstacle.clone(),
        }
    }

    pub fn plan<'a>(&'a self, job: &'a Job<'a>, layout: Layout) -> Result<Box<dyn Plan + 'a>> {
        Ok(match &self.wrapper {
            Wrapper::Xz(xz) => Box::new(xz::XzPlan::new(xz, job, &layout)?),
            Wrapper::Whole(whole) => Box::new(whole::WholePlan::new(whole, self.size, job, layout)?),
        })
    }

    /// Finds the blocks, and decodes none. `size` is the decoded one, if an index has told it.
    fn attach(
        source: &Source,
        container: Container,
        size: Option<u64>,
        index: Option<Arc<IndexFile>>,
        opening: &Opening,
    ) -> Result<(Self, Arc<Checked>)> {
        let whole = || Wrapper::Whole(Arc::new(Whole::new(source.clone(), container, size)));
        let (wrapper, defect) = match (container == Container::Xz).then(|| Xz::read(source)) {
            Some(Ok(xz)) => (Wrapper::Xz(Arc::new(xz)), None),
            Some(Err(error)) if !error.is_damage() => return Err(error),
            Some(Err(error)) => match Xz::salvage(source) {
                Ok(xz) => (Wrapper::Xz(Arc::new(xz)), Some(error)),
                Err(error) if error.errno() == libc::ENOMEM => return Err(error),
                // One whose blocks cannot all be found is decoded from the front, as far as that goes.
                Err(_) => (whole(), None),
            },
            None => (whole(), None),
        };
        let blocks: Arc<dyn Blocks> = match &wrapper {
            Wrapper::Xz(xz) => xz.clone(),
            Wrapper::Whole(whole) => whole.clone(),
        };
        let blocks = Arc::new(Checked::new(blocks, index));
        let decoded = opening.cache.attach(blocks.clone());
        Ok((Self { wrapper, container, decoded, size: 0, defect, obstacle: None }, blocks))
    }

    /// Warns of data behind the stream, or makes it an obstacle if a save would break it.
    fn heed_trailer(&mut self, source: &Source, opening: &Opening) -> Result<()> {
        let range = match &self.wrapper {
            Wrapper::Xz(xz) => xz.trailer(),
            Wrapper::Whole(whole) => whole.trailer(&self.decoded)?,
        };
        let len = counted(range.end - range.start, "byte");
        // Edits that wait in a journal can be reached only through a writable mount.
        let is_wanted_writable = opening.is_single_file || opening.expects_tar;
        match Trailer::examine(source, range, self.size)? {
            Some(Trailer { fragile: Some(what) }) if !is_wanted_writable => {
                self.obstacle =
                    Some(format!("{what} ({len}) follows the compressed data, and a save could break it"));
            }
            Some(_) => {
                let name = Escaped(&opening.file_name);
                log::warn!("{name}: it ends with {len} of other data, which is kept but not shown");
            }
            None => {}
        }
        Ok(())
    }

    /// Shows the stream as a tar if it has a catalog, or else as a single file.
    fn into_archive(
        self,
        catalog: Option<tar::Catalog>,
        source: Source,
        opening: &Opening,
    ) -> Result<Archive> {
        let decoded = self.decoded.clone();
        let format: Arc<dyn Format> = match catalog {
            Some(catalog) => Arc::new(tar::Tar::new(self, catalog, opening)?),
            None => Arc::new(single::Single::new(self, &source)?),
        };
        Ok(Archive { format, decoded, source })
    }
}

/// Opens a plain tar, or a stream that `container` has compressed.
pub fn open(source: Source, container: Container, opening: &Opening) -> Result<Archive> {
    let (stream, catalog) = match container {
        Container::Tar => read_plain(&source, opening)?,
        _ => read_compressed(&source, container, opening)?,
    };
    stream.into_archive(catalog, source, opening)
}

fn read_plain(source: &Source, opening: &Opening) -> Result<(Stream, Option<tar::Catalog>)> {
    let (mut stream, _) = Stream::attach(source, Container::Tar, None, None, opening)?;
    let (mut catalog, defect) = tar::Catalog::scan(&mut Scanner::plain(source))?;
    (stream.size, stream.defect) = (source.len(), defect);
    catalog.keep_sound(&mut stream)?;
    if opening.known_type.is_none() {
        let head = source.bytes_up_to(0, tar::RECORD)?;
        let is_empty = source.len() <= tar::RECORD && head.iter().all(|byte| *byte == 0);
        let has_members = tar::starts_with_header(&head) || (opening.ignore_zeros && catalog.end > 0);
        if !is_empty && !has_members {
            stream.obstacle = Some("it starts with zeros, but is more than an empty tar".into());
        }
    }
    Ok((stream, Some(catalog)))
}

fn read_compressed(
    source: &Source,
    container: Container,
    opening: &Opening,
) -> Result<(Stream, Option<tar::Catalog>)> {
    // An index shows what a scan would find with nothing imposed on it.
    let index_file = if opening.is_single_file { None } else { IndexFile::of(source, opening).map(Arc::new) };
    let index = index_file.as_ref().and_then(|file| file.load());
    let size = index.as_ref().map(|index| index.size);
    let (mut stream, blocks) = Stream::attach(source, container, size, index_file.clone(), opening)?;
    let catalog = match index {
        Some(index) => index.apply(&mut stream, &blocks)?,
        None => {
            let content = Content::of(&stream.decoded, opening)?;
            let layers =
                if content == Content::Compressed { Layers::find(source, container, opening) } else { None };
            if let (Some(layers), None, false) = (&layers, opening.known_type, opening.is_single_file) {
                match read_nested(layers, source, opening) {
                    Ok(nested) => return Ok(nested),
                    Err(error) => log::warn!(
                        "{}: it holds a compressed tar, which shows as one file: {error}",
                        Escaped(&opening.file_name)
                    ),
                }
            }
            let looks_like_tar = content == Content::Tar;
            let is_tar =
                opening.known_type.map_or(looks_like_tar && !opening.is_single_file, |known| known.tar);
            let index_file = index_file.as_deref().filter(|_| is_tar == looks_like_tar && layers.is_none());
            survey(&mut stream, &blocks, source, is_tar, index_file, opening)?
        }
    };
    if stream.defect.is_none() && opening.known_type.is_none() {
        stream.heed_trailer(source, opening)?;
    }
    Ok((stream, catalog))
}

/// Reads the tar within several layers of compression.
fn read_nested(
    layers: &Layers,
    source: &Source,
    opening: &Opening,
) -> Result<(Stream, Option<tar::Catalog>)> {
    let (inner, container) = layers.peel(source, opening)?;
    let (mut stream, blocks) = Stream::attach(&inner, container, None, None, opening)?;
    let catalog = survey(&mut stream, &blocks, &inner, true, None, opening)?;
    stream.obstacle = Some(format!("it is a tar that was compressed {} times over", layers.count()));
    Ok((stream, catalog))
}

/// Finds a compressed stream's size and, if it is a tar, its entries. Only a single xz file gets by
/// without being decoded from end to end.
fn survey(
    stream: &mut Stream,
    blocks: &Checked,
    source: &Source,
    is_tar: bool,
    index_file: Option<&IndexFile>,
    opening: &Opening,
) -> Result<Option<tar::Catalog>> {
    if let (Wrapper::Xz(xz), false) = (&stream.wrapper, is_tar) {
        stream.size = xz.size();
        return Ok(None);
    }
    let mut scanner = Scanner::decoding(&stream.decoded, source, &opening.progress);
    opening.progress.begin("scanning", source.len());
    let (mut catalog, tar_defect) = is_tar.then(|| tar::Catalog::scan(&mut scanner)).transpose()?.unzip();
    let checks = scanner.finish()?;
    stream.size = checks.last().map_or(0, |check| check.range.end);
    let framing_defect = match &stream.wrapper {
        Wrapper::Whole(whole) => whole.check_trailer(&stream.decoded).err(),
        Wrapper::Xz(_) => stream.defect.take(),
    };
    stream.defect = match (stream.decoded.first_damage(), tar_defect.flatten()) {
        // Nonsense before the cut shows that the decoder went astray, and that the end is no mere cut.
        (Some((_, cut)), Some(nonsense))
            if cut.cause == Cause::Truncated && nonsense.cause != Cause::Truncated =>
        {
            return Err(nonsense);
        }
        (damage, tar_defect) => damage.map(|(_, error)| error).or(framing_defect).or(tar_defect),
    };
    if let Some(catalog) = &mut catalog {
        catalog.keep_sound(stream)?;
    }
    if stream.defect.is_none() {
        if let Some(index_file) = index_file {
            index_file.keep(stream, &checks, catalog.as_ref());
        }
        blocks.set(checks);
    }
    Ok(catalog)
}

pub fn empty(kind: Type) -> Result<Vec<u8>> {
    let content = vec![0; if kind.tar { tar::RECORD as usize } else { 0 }];
    match kind.container {
        Container::Xz => xz::small(&content),
        container => whole::small(container, &content),
    }
}
