//! A UDF file set: from File Identifier Descriptors (4/14.4) and File Entries to files.

use super::anchor::{self, Anchor};
use super::file_entry::{FileEntry, file_type};
use super::partitions::{Location, Partitions};
use super::tag;
use super::volume::Volume;
use crate::base::bytes::Bytes;
use crate::base::error::{Error, Result};
use crate::format::image::fields::{from_utf16_be, u8_at, u16_at};
use crate::format::image::{Children, Disc, FileTree, ListedDisc, Listing, Node};
use crate::format::{Data, Kind, padding};
use crate::source::Source;

/// The size of a File Identifier Descriptor's fields before those of variable length.
const IDENTIFIER_SIZE: usize = 38;

/// The File Characteristics (4/14.4.3).
const HIDDEN: u8 = 1;
const DELETED: u8 = 1 << 2;
const PARENT: u8 = 1 << 3;

/// The hidden file in which UDF 1.50 keeps a disc's bad blocks out of use.
const BAD_BLOCKS_FILE: &[u8] = b"Non-Allocatable Space";

/// Reads the directories of one file set.
pub struct UdfTree {
    disc: Disc,
    partitions: Partitions,
    root: Location,
}

impl UdfTree {
    /// Finds the file set of the last session that has a sound one.
    pub fn open(source: &Source) -> Result<Self> {
        let mut failure = Error::damaged("it has no UDF anchor; it is cut short or damaged");
        for anchor in anchor::find(source)? {
            match Self::at(Disc::new(source), &anchor) {
                Err(error) if error.is_damage() => failure = error,
                opened => return opened,
            }
        }
        Err(failure)
    }

    fn at(mut disc: Disc, anchor: &Anchor) -> Result<Self> {
        let volume = Volume::read(&mut disc, anchor)?;
        let partitions = Partitions::resolve(&mut disc, &volume)?;
        let (file_set, _) = partitions.read_block(&mut disc, volume.file_set)?;
        tag::expect(&file_set, tag::FILE_SET, "file set descriptor")?;
        Ok(Self { disc, partitions, root: Location::parse(&file_set, 404) })
    }

    pub fn list(mut self) -> Result<ListedDisc> {
        let root = self.root;
        Ok(ListedDisc { listing: Listing::of(&mut self, root)?, disc: self.disc })
    }
}

impl FileTree for UdfTree {
    type Link = Location;
    type Id = Location;
    type Directory = FileEntry;

    fn id(link: &Location) -> Option<Location> {
        Some(*link)
    }

    fn node(&mut self, link: Location) -> Result<Node<FileEntry>> {
        let Self { disc, partitions, .. } = self;
        let entry = FileEntry::read(disc, partitions, link)?;
        let (metadata, (major, minor)) = (entry.metadata(), entry.device());
        let (kind, data) = match entry.file_type() {
            file_type::DIRECTORY => return Ok(Node::directory(metadata, entry)),
            file_type::SYMLINK => {
                (Kind::Symlink, Data::Inline(link_target(&entry.content(disc, partitions)?)?))
            }
            file_type::BLOCK_DEVICE => (Kind::BlockDevice { major, minor }, Data::EMPTY),
            file_type::CHAR_DEVICE => (Kind::CharDevice { major, minor }, Data::EMPTY),
            file_type::FIFO => (Kind::Fifo, Data::EMPTY),
            file_type::SOCKET => (Kind::Socket, Data::EMPTY),
            _ => {
                let spans = entry.spans(disc, partitions)?;
                return disc.stored_file(metadata, entry.size()?, spans);
            }
        };
        Ok(Node::file(kind, metadata, data))
    }

    fn read_directory(&mut self, entry: FileEntry, children: &mut Children<Location>) -> Result<()> {
        let content = entry.content(&mut self.disc, &self.partitions)?;
        let mut rest = &content[..];
        while rest.iter().any(|byte| *byte != 0) {
            tag::expect(rest, tag::FILE_IDENTIFIER, "file identifier")?;
            let name_start = IDENTIFIER_SIZE + usize::from(u16_at(rest, 36));
            let name_end = name_start + usize::from(u8_at(rest, 19));
            let name = text(rest.get(name_start..name_end).ok_or_else(|| tag::damaged("file identifier"))?);
            let characteristics = u8_at(rest, 18);
            let is_internal = characteristics & HIDDEN != 0 && name == BAD_BLOCKS_FILE;
            if characteristics & (DELETED | PARENT) == 0 && !is_internal {
                children.push(name, Location::parse(rest, 24))?;
            }
            rest = rest.get(name_end.next_multiple_of(4)..).unwrap_or_default();
        }
        // A directory's length should be exact, but a writer may have rounded it up to whole blocks.
        let is_first_blank = rest.len() == content.len();
        let is_padding = !is_first_blank && padding::fills_block(rest.len() as u64, content.len() as u64);
        if rest.len() >= IDENTIFIER_SIZE && !is_padding {
            return Err(tag::damaged("file identifier"));
        }
        Ok(())
    }
}

/// Converts OSTA Compressed Unicode to UTF-8. Its first byte says how many bits a character has (UDF 2.1.1).
fn text(compressed: &[u8]) -> Vec<u8> {
    match compressed {
        [16 | 255, units @ ..] => from_utf16_be(units),
        [_, bytes @ ..] => bytes.iter().map(|byte| char::from(*byte)).collect::<String>().into_bytes(),
        [] => Vec::new(),
    }
}

/// Joins the Path Components of a symbolic link (4/14.16).
fn link_target(components: &[u8]) -> Result<Vec<u8>> {
    let (mut components, mut target) = (Bytes(components), Vec::new());
    while !components.is_empty() {
        let [kind, len, _, _] = components.array()?;
        let identifier = components.take(len)?;
        if !matches!(target[..], [] | [b'/']) {
            target.push(b'/');
        }
        match kind {
            1 | 2 => target = b"/".into(),
            3 => target.extend(b".."),
            4 => target.push(b'.'),
            5 => target.extend(text(identifier)),
            _ => return Err(tag::damaged("symbolic link")),
        }
    }
    Ok(target)
}
