//! One tree of an ISO 9660 volume: from directory records to files.

use super::record::{Flags, Record, Records};
use super::rock_ridge::Attributes;
use super::volume::{Names, SECTOR_SIZE, Volume};
use crate::base::error::{Error, Result};
use crate::base::time::Timestamp;
use crate::format::image::{Children, Disc, FileTree, Node};
use crate::format::{Data, Kind, Span};
use crate::source::Source;

/// The names that writers give the directory to which they move those that lie too deep.
const RELOCATION_DIRECTORIES: [&[u8]; 2] = [b"rr_moved", b".rr_moved"];

/// Reads the directories of one volume.
pub struct IsoTree<'a> {
    pub disc: Disc,
    volume: &'a Volume,
}

/// A file or directory, from all of its records.
pub struct File {
    is_directory: bool,
    /// The offset of its first byte in the image.
    start: u64,
    /// How many bytes are stored.
    size: u64,
    spans: Vec<Span>,
    attributes: Attributes,
}

/// What the names of one file have in common. ISO 9660 has no inodes, so names are taken for hard links
/// if they share their data and differ in nothing.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Identity {
    Directory {
        start: u64,
    },
    File {
        start: u64,
        size: u64,
        serial: Option<u32>,
        mode_and_owners: [Option<u32>; 3],
        modified: Option<i64>,
    },
}

impl<'a> IsoTree<'a> {
    pub fn new(source: &Source, volume: &'a Volume) -> Self {
        Self { disc: Disc::new(source), volume }
    }

    /// The directory that begins at `start`, as its record `.` describes it.
    pub fn directory_at(&mut self, start: u64) -> Result<File> {
        let mut records = Records::new(&self.disc, start, SECTOR_SIZE);
        let record = records.next(&mut self.disc)?.filter(Record::is_dot).ok_or_else(no_directory)?;
        // The root's own entries are not skipped to, as they say how far to skip.
        let skip = if start == self.volume.root { 0 } else { self.volume.system_use_skip };
        let attributes = match self.attributes(&record, skip) {
            // The directory can do without them.
            Err(error) if error.is_damage() => Attributes::default(),
            attributes => attributes?,
        };
        Ok(File { is_directory: true, start, size: record.size, spans: Vec::new(), attributes })
    }

    /// Reads a record's Rock Ridge entries if the tree has any, and fills in its time if they do not.
    fn attributes(&mut self, record: &Record<'_>, skip: usize) -> Result<Attributes> {
        let mut attributes = match self.volume.names {
            Names::RockRidge => {
                Attributes::read(&mut self.disc, self.volume.block_size, record.system_use, skip)?
            }
            _ => Attributes::default(),
        };
        attributes.metadata.modified = attributes.metadata.modified.or(record.recorded);
        Ok(attributes)
    }

    /// Begins the file or directory whose first record this is.
    fn file(&mut self, record: &Record<'_>) -> Result<File> {
        let attributes = self.attributes(record, self.volume.system_use_skip)?;
        if let Some(block) = attributes.child_link {
            let mut moved = self.directory_at(block * self.volume.block_size)?;
            moved.attributes.name = attributes.name;
            moved.attributes.is_relocated = false;
            return Ok(moved);
        }
        let is_directory = record.flags.contains(Flags::DIRECTORY);
        let start = record.first_block * self.volume.block_size;
        let mut file = File { is_directory, start, size: 0, spans: Vec::new(), attributes };
        self.add_section(&mut file, record)?;
        Ok(file)
    }

    /// Appends the data of `record` to `file`.
    fn add_section(&mut self, file: &mut File, record: &Record<'_>) -> Result<()> {
        let block_size = self.volume.block_size;
        let (unit, gap) =
            record.interleave.map_or((record.size, 0), |(unit, gap)| (unit * block_size, gap * block_size));
        let (mut address, end) = (record.first_block * block_size, file.size + record.size);
        while file.size < end {
            let len = unit.min(end - file.size);
            self.disc.push_span(&mut file.spans, Span { offset: file.size, address, len })?;
            file.size += len;
            address += unit + gap;
        }
        Ok(())
    }

    /// Reads the next file's records. Returns its name and the file, or the damage that has cost it.
    fn next_file(&mut self, records: &mut Records) -> Result<Option<(Vec<u8>, Result<File>)>> {
        loop {
            let Some(record) = records.next(&mut self.disc)? else { return Ok(None) };
            if record.is_nameless() {
                records.has_passed_hole = true;
                continue;
            }
            if record.is_dot_or_dot_dot() || record.flags.contains(Flags::ASSOCIATED) {
                continue;
            }
            let mut file = self.file(&record);
            let alternate_name = file.as_mut().ok().and_then(|file| file.attributes.name.take());
            let name = alternate_name.filter(|name| !name.is_empty());
            let name = name.unwrap_or_else(|| record.name(self.volume.names));
            if record.flags.contains(Flags::MULTI_EXTENT) {
                let identifier = record.identifier.to_vec();
                self.add_later_sections(&mut file, &identifier, records)?;
            }
            return Ok(Some((name, file)));
        }
    }

    /// Reads the other records of a file that has several.
    fn add_later_sections(
        &mut self,
        file: &mut Result<File>,
        identifier: &[u8],
        records: &mut Records,
    ) -> Result<()> {
        loop {
            let record = records.next(&mut self.disc)?.filter(|record| record.identifier == identifier);
            let record = record.ok_or_else(|| Error::damaged("a file of several extents lacks its last"))?;
            if let Ok(file) = file {
                self.add_section(file, &record)?;
            }
            if !record.flags.contains(Flags::MULTI_EXTENT) {
                return Ok(());
            }
        }
    }

    /// Whether `file` is a directory that has relocated ones, and nothing else.
    fn holds_only_relocated(&mut self, file: &File) -> bool {
        let (mut records, mut count) = (Records::new(&self.disc, file.start, file.size), 0);
        loop {
            match self.next_file(&mut records) {
                Ok(Some((_, Ok(child)))) if child.attributes.is_relocated => count += 1,
                Ok(None) => return count > 0,
                _ => return false,
            }
        }
    }
}

impl FileTree for IsoTree<'_> {
    type Link = Result<File>;
    type Id = Identity;
    /// Its offset and size.
    type Directory = (u64, u64);

    fn id(link: &Result<File>) -> Option<Identity> {
        let &File { is_directory, start, size, ref attributes, .. } = link.as_ref().ok()?;
        let Attributes { serial, links, metadata, .. } = attributes;
        if is_directory {
            return (size > 0).then_some(Identity::Directory { start });
        }
        // Files with no data all begin at the same place, or anywhere.
        let has_data = size > 0 && matches!(attributes.file_type, 0 | libc::S_IFREG);
        (has_data || (serial.is_some() && *links > 1)).then(|| Identity::File {
            start: if has_data { start } else { 0 },
            size,
            serial: *serial,
            mode_and_owners: [metadata.mode, metadata.uid, metadata.gid],
            modified: metadata.modified.map(Timestamp::seconds),
        })
    }

    fn node(&mut self, link: Result<File>) -> Result<Node<(u64, u64)>> {
        let File { is_directory, start, size, spans, attributes } = link?;
        let Attributes { metadata, device: (major, minor), .. } = attributes;
        if is_directory {
            return Ok(Node::directory(metadata, (start, size)));
        }
        let kind = match (attributes.file_type, attributes.link_target, attributes.zisofs) {
            (0 | libc::S_IFLNK, Some(target), _) => {
                return Ok(Node::file(Kind::Symlink, metadata, Data::Inline(target)));
            }
            (libc::S_IFIFO, ..) => Kind::Fifo,
            (libc::S_IFSOCK, ..) => Kind::Socket,
            (libc::S_IFCHR, ..) => Kind::CharDevice { major, minor },
            (libc::S_IFBLK, ..) => Kind::BlockDevice { major, minor },
            _ if attributes.is_sparse => {
                return Err(Error::damaged("packfs does not read Rock Ridge's sparse files"));
            }
            (.., Some(zisofs)) => return self.disc.zisofs_file(metadata, zisofs, spans),
            (.., None) => return self.disc.stored_file(metadata, size, spans),
        };
        Ok(Node::file(kind, metadata, Data::EMPTY))
    }

    fn read_directory(
        &mut self,
        (start, size): (u64, u64),
        children: &mut Children<Result<File>>,
    ) -> Result<()> {
        let mut records = Records::new(&self.disc, start, size);
        if size > 0 && !records.next(&mut self.disc)?.is_some_and(|record| record.is_dot()) {
            return Err(no_directory());
        }
        while let Some((name, file)) = self.next_file(&mut records)? {
            let is_hidden = file.as_ref().is_ok_and(|file| {
                let may_hold_relocated = start == self.volume.root
                    && file.is_directory
                    && RELOCATION_DIRECTORIES.iter().any(|known| name.eq_ignore_ascii_case(known));
                file.attributes.is_relocated || (may_hold_relocated && self.holds_only_relocated(file))
            });
            if !is_hidden {
                children.push(name, file)?;
            }
        }
        if records.has_passed_hole {
            return Err(Error::damaged("there are zeros where directory records should be"));
        }
        Ok(())
    }
}

fn no_directory() -> Error {
    Error::damaged("its directory records are missing")
}
