//! An image's tree: from directory entries and inodes to files.

use super::blocks::{BlockAllocator, Packed, SquashBlocks};
use super::inode::{Body, Directory, File, Inode};
use super::metadata::{Cursor, MetadataReader};
use super::superblock::{Superblock, Version};
use super::tables::Tables;
use super::v3;
use crate::base::error::{Error, Result};
use crate::base::time::Timestamp;
use crate::cache::Blocks;
use crate::format::image::fields::{u16_at, u32_at};
use crate::format::image::{Children, FileTree, Node, data_of, push_span};
use crate::format::{Data, Kind, Metadata, Span};
use crate::source::Source;

/// The most entries behind one header.
const MAX_RUN: u32 = 256;
const MAX_NAME_SIZE: u32 = 256;

/// Reads an image's directories, and lays out its blocks on the way.
pub struct SquashTree<'a> {
    superblock: &'a Superblock,
    reader: MetadataReader,
    tables: Tables,
    allocator: BlockAllocator,
}

impl<'a> SquashTree<'a> {
    pub fn new(source: &Source, superblock: &'a Superblock) -> Self {
        Self {
            superblock,
            reader: MetadataReader::new(source, superblock.algorithm),
            tables: Tables::new(superblock),
            allocator: BlockAllocator::new(source, superblock),
        }
    }

    /// The blocks of all the files that have been read.
    pub fn into_blocks(self) -> SquashBlocks {
        self.allocator.blocks
    }

    /// Fills in an inode's owners and extended attributes, whose tables are the first that a cut image loses.
    fn look_up(&mut self, inode: &Inode, metadata: &mut Metadata) -> Result<()> {
        let (uid, gid) = self.tables.owners(&mut self.reader, inode.uid, inode.gid)?;
        metadata.uid = Some(uid);
        metadata.gid = Some(gid);
        if let Some(index) = inode.xattrs {
            metadata.xattrs = self.tables.xattrs(&mut self.reader, index)?;
        }
        Ok(())
    }

    /// Reads the header of a run of entries. Returns their number less one, and the block of their inodes.
    fn run_header(&mut self, cursor: &mut Cursor) -> Result<(u32, u32)> {
        if self.superblock.version == Version::V4 {
            self.reader.array::<12>(cursor).map(|header| (u32_at(&header, 0), u32_at(&header, 4)))
        } else {
            self.reader.array::<9>(cursor).map(|header| (header[0].into(), u32_at(&header, 1)))
        }
    }

    /// Reads an entry up to its name. Returns its inode's offset in its block, and the name's length less one.
    fn entry(&mut self, cursor: &mut Cursor) -> Result<(u16, u16)> {
        if self.superblock.version == Version::V4 {
            self.reader.array::<8>(cursor).map(|entry| (u16_at(&entry, 0), u16_at(&entry, 6)))
        } else {
            self.reader.array::<5>(cursor).map(|entry| (u16_at(&entry, 0) & 0x1fff, entry[2].into()))
        }
    }

    /// Reads a file's list of blocks, and gives its bytes their addresses.
    fn data(&mut self, File { size, start, mut block_sizes, fragment }: File) -> Result<Data> {
        let block_size = u64::from(self.superblock.block_size);
        let in_blocks = if fragment.is_some() { size - size % block_size } else { size };
        let (mut position, mut previous, mut spans) =
            (self.superblock.start.saturating_add(start), None, Vec::new());
        for offset in (0..in_blocks).step_by(block_size as usize) {
            let packed = Packed::new(position, self.reader.u32(&mut block_sizes)?);
            if packed.is_hole() {
                continue;
            }
            position = packed.range().end;
            // The data comes before all tables.
            if position > self.superblock.inode_table {
                return Err(Error::damaged("its list of blocks is invalid"));
            }
            let len = block_size.min(size - offset);
            let block = self.allocator.data_block(packed, len as u32, previous)?;
            push_span(&mut spans, Span { offset, address: self.allocator.blocks.range(block).start, len })?;
            previous = Some(block);
        }
        if let Some((index, offset)) = fragment
            && let len @ 1.. = size - in_blocks
        {
            let packed = self.tables.fragment(&mut self.reader, index)?;
            let address = self.allocator.fragment(packed, offset, len as u32)?;
            push_span(&mut spans, Span { offset: in_blocks, address, len })?;
        }
        Ok(data_of(size, spans))
    }
}

impl FileTree for SquashTree<'_> {
    /// A reference to an inode.
    type Link = u64;
    type Id = u64;
    type Directory = Directory;

    fn id(link: &u64) -> Option<u64> {
        Some(*link)
    }

    fn node(&mut self, link: u64) -> Result<Node<Directory>> {
        let read = if self.superblock.version == Version::V4 { Inode::read } else { v3::read_inode };
        let inode = read(&mut self.reader, Cursor::of_reference(self.superblock.inode_table, link))?;
        let mut metadata = Metadata {
            mode: Some(u32::from(inode.permissions) & 0o7777),
            modified: Some(Timestamp::new(inode.modified.into(), 0)),
            ..Metadata::default()
        };
        let flaw = self.look_up(&inode, &mut metadata).err();
        let node = match inode.body {
            Body::Directory(directory) => Node::directory(metadata, directory),
            Body::File(file) => Node::file(Kind::File, metadata, self.data(file)?),
            Body::Symlink(target) => Node::file(Kind::Symlink, metadata, Data::Inline(target)),
            Body::Special(kind) => Node::file(kind, metadata, Data::EMPTY),
        };
        Ok(Node { flaw, ..node })
    }

    fn read_directory(&mut self, directory: Directory, children: &mut Children<u64>) -> Result<()> {
        let invalid = || Error::damaged("its squashfs directory entries are invalid");
        let Directory { block, offset, size } = directory;
        let mut cursor = Cursor::new(self.superblock.directory_table, block.into(), offset.into());
        let (header_size, entry_size) = if self.superblock.version == Version::V4 { (12, 8) } else { (9, 5) };
        let mut left = size;
        while left > 0 {
            left = left.checked_sub(header_size).ok_or_else(invalid)?;
            let (last, inode_block) = self.run_header(&mut cursor)?;
            if last >= MAX_RUN {
                return Err(invalid());
            }
            for _ in 0..=last {
                let (inode_offset, name_last) = self.entry(&mut cursor)?;
                let name_len = u32::from(name_last) + 1;
                left = left.checked_sub(entry_size + name_len).ok_or_else(invalid)?;
                let name = self.reader.bytes(&mut cursor, name_len, MAX_NAME_SIZE, "a name in it")?;
                children.push(name, u64::from(inode_block) << 16 | u64::from(inode_offset))?;
            }
        }
        Ok(())
    }
}
