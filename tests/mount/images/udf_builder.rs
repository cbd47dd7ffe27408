//! Writes UDF images with files in them, which no tool here does but in the plainest form.
//!
//! Files come first and their directories after them, as each is named by the block of its File Entry.

/// The sector at which the partition starts.
pub const PARTITION_START: u32 = 300;
/// The blocks of a packet of a sparable partition.
const PACKET: u32 = 4;
/// When everything was modified: 2020-02-02 02:02:02.123456, 90 minutes west of Greenwich.
const TIME: [u8; 12] = [0xa6, 0x1f, 0xe4, 0x07, 2, 2, 2, 2, 2, 12, 34, 56];

pub const DIRECTORY: u8 = 4;
pub const FILE: u8 = 5;
pub const SYMLINK: u8 = 12;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Partition {
    Physical,
    /// Its second packet has been moved.
    Sparable,
    /// With the table of UDF 2.00, or else of 1.50.
    Virtual {
        has_header: bool,
    },
    Metadata,
}

/// The kind of allocation descriptors, with its number in the ICB tag.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Descriptors {
    Short = 0,
    Long = 1,
    Extended = 2,
    Embedded = 3,
}

/// A part of a file. All but the last have whole blocks.
#[derive(Clone, Copy)]
pub enum Extent<'a> {
    Data(&'a [u8]),
    /// This many bytes from this block on, which the caller writes.
    At(u32, u32),
    /// This many zeros, with this extent type.
    Hole(u32, u32),
}

pub struct Builder {
    pub block_size: usize,
    partition: Partition,
    descriptors: Descriptors,
    /// The physical partition.
    bytes: Vec<u8>,
    /// The physical block of each block of a virtual or metadata partition.
    mapped: Vec<u32>,
}

/// Little-endian fields at their offsets, in `len` bytes.
fn record(len: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; len];
    for (offset, field) in fields {
        bytes[*offset..][..field.len()].copy_from_slice(field);
    }
    bytes
}

fn words(numbers: &[u32]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
}

/// A descriptor with its tag.
fn tagged(identifier: u16, location: u32, len: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = record(len, fields);
    let shift = |crc: u16, _| if crc & 0x8000 == 0 { crc << 1 } else { crc << 1 ^ 0x1021 };
    let crc = bytes[16..].iter().fold(0, |crc, byte| (0..8).fold(crc ^ u16::from(*byte) << 8, shift));
    let tag = [identifier, 3, 0, 0, crc, len as u16 - 16].map(u16::to_le_bytes).concat();
    bytes[..16].copy_from_slice(&[tag, words(&[location])].concat());
    bytes[4] = bytes[..16].iter().fold(0, |sum, byte| sum.wrapping_add(*byte));
    bytes
}

/// OSTA Compressed Unicode, with 8 bits for a character if they all fit.
pub fn text(name: &str) -> Vec<u8> {
    match name.chars().map(u8::try_from).collect::<Result<Vec<_>, _>>() {
        Ok(bytes) => [vec![8], bytes].concat(),
        Err(_) => [16].into_iter().chain(name.encode_utf16().flat_map(u16::to_be_bytes)).collect(),
    }
}

impl Builder {
    pub fn new(block_size: usize, partition: Partition, descriptors: Descriptors) -> Self {
        let mut builder = Self { block_size, partition, descriptors, bytes: Vec::new(), mapped: Vec::new() };
        // The place of the File Set Descriptor and its terminator.
        for _ in 0..2 {
            builder.put_header(&[0]);
        }
        builder
    }

    /// The reference number of the partition that has the entries and directories.
    fn header_partition(&self) -> u32 {
        matches!(self.partition, Partition::Virtual { .. } | Partition::Metadata).into()
    }

    fn next_block(&self) -> u32 {
        (self.bytes.len() / self.block_size) as u32
    }

    /// The block that the next entry gets.
    pub fn next_header(&self) -> u32 {
        if self.header_partition() == 0 { self.next_block() } else { self.mapped.len() as u32 }
    }

    fn put(&mut self, bytes: &[u8]) -> u32 {
        let block = self.next_block();
        self.bytes.extend(bytes);
        self.bytes.resize(self.bytes.len().next_multiple_of(self.block_size), 0);
        block
    }

    fn put_header(&mut self, bytes: &[u8]) -> u32 {
        let (block, first) = (self.next_header(), self.put(bytes));
        self.mapped.extend(first..self.next_block());
        block
    }

    fn descriptor(&self, extent_type: u32, len: u32, block: u32, partition: u32) -> Vec<u8> {
        let length = extent_type << 30 | len;
        match self.descriptors {
            Descriptors::Short => words(&[length, block]),
            Descriptors::Extended => words(&[length, len, len, block, partition]),
            _ => words(&[length, block, partition, 0]),
        }
    }

    /// A File Entry of mode 4751 that belongs to 12:34. It is an extended one but in blocks of 2 KiB.
    fn entry_bytes(
        &self,
        location: u32,
        file_type: u8,
        size: u64,
        kind: Descriptors,
        tail: [&[u8]; 2],
    ) -> Vec<u8> {
        let (identifier, modified, fixed) =
            if self.block_size == 2048 { (261, 84, 176) } else { (266, 92, 216) };
        let icb = [4, 0, 0, 0, 1, 0, 0, file_type, 0, 0, 0, 0, 0, 0, kind as u8 | 1 << 6];
        let (lengths, tail) = (words(&tail.map(|part| part.len() as u32)), tail.concat());
        let owners = words(&[12, 34, 7 << 10 | 5 << 5 | 1, 1]);
        let fields = [
            (20, &icb[..]),
            (36, &owners),
            (56, &size.to_le_bytes()),
            (modified, &TIME),
            (fixed - 8, &lengths),
            (fixed, &tail),
        ];
        tagged(identifier, location, fixed + tail.len(), &fields)
    }

    /// Adds an entry whose data is in it, behind its extended `attributes`.
    pub fn embedded(&mut self, file_type: u8, attributes: &[u8], data: &[u8]) -> u32 {
        let (location, size) = (self.next_header(), data.len() as u64);
        self.put_header(&self.entry_bytes(
            location,
            file_type,
            size,
            Descriptors::Embedded,
            [attributes, data],
        ))
    }

    /// Adds a character device.
    pub fn device(&mut self, major: u32, minor: u32) -> u32 {
        let header = tagged(262, self.next_header(), 24, &[(16, &[0xff; 8])]);
        self.embedded(7, &[header, words(&[12, 1, 24, 0, major, minor])].concat(), &[])
    }

    /// Adds a file. Behind every eight of its descriptors, the rest go on in another block.
    pub fn file(&mut self, extents: &[Extent<'_>]) -> u32 {
        let (mut descriptors, mut size) = (Vec::new(), 0);
        for extent in extents {
            let (extent_type, len, block) = match *extent {
                Extent::Data(bytes) => (0, bytes.len() as u32, self.put(bytes)),
                Extent::At(len, block) => (0, len, block),
                Extent::Hole(len, extent_type) => (extent_type, len, 0),
            };
            descriptors.push(self.descriptor(extent_type, len, block, 0));
            size += u64::from(len);
            // No two extents adjoin.
            self.put(b"gap");
        }
        let mut list = Vec::new();
        for (index, group) in descriptors.chunks(8).enumerate().rev() {
            list = [group.concat(), list].concat();
            if index > 0 {
                let fields = [(20, &words(&[list.len() as u32])[..]), (24, &list)];
                let block = self.put_header(&tagged(258, self.next_header(), 24 + list.len(), &fields));
                list = self.descriptor(3, self.block_size as u32, block, self.header_partition());
            }
        }
        self.put_header(&self.entry_bytes(self.next_header(), FILE, size, self.descriptors, [&[], &list]))
    }

    /// Adds a directory of these names, each with its entry and its File Characteristics.
    pub fn directory(&mut self, children: &[(&str, u32, u8)]) -> u32 {
        let mut content = Vec::new();
        for (name, block, characteristics) in [("", 0, 0x0a)].iter().chain(children) {
            let name = if name.is_empty() { Vec::new() } else { text(name) };
            let icb = words(&[self.block_size as u32, *block, self.header_partition()]);
            let fields = [(16, &[1, 0, *characteristics, name.len() as u8][..]), (20, &icb), (38, &name)];
            let location = self.next_header() + (content.len() / self.block_size) as u32;
            content.extend(tagged(257, location, (38 + name.len()).next_multiple_of(4), &fields));
        }
        if content.len() <= 256 {
            return self.embedded(DIRECTORY, &[], &content);
        }
        let (block, size) = (self.put_header(&content), content.len() as u32);
        let list = self.descriptor(0, size, block, self.header_partition());
        self.put_header(&self.entry_bytes(
            self.next_header(),
            DIRECTORY,
            size.into(),
            self.descriptors,
            [&[], &list],
        ))
    }

    /// Writes what the kind of partition needs, and returns the partition maps.
    fn finish_partition(&mut self) -> Vec<Vec<u8>> {
        let (physical, size) = (vec![1, 6, 1, 0, 0, 0], self.block_size as u32);
        let map = |identifier: &[u8], rest: &[u8]| {
            record(64, &[(0, &[2, 64]), (5, identifier), (28, &[0x50, 2]), (36, &[1]), (40, rest)])
        };
        match self.partition {
            Partition::Physical => vec![physical],
            Partition::Sparable => {
                let packet = (PACKET * size) as usize..(2 * PACKET * size) as usize;
                let spare = PARTITION_START + self.next_block();
                self.bytes.extend_from_within(packet.clone());
                self.bytes[packet].fill(0xee);
                let entries = words(&[2, 0, PACKET, spare, u32::MAX, 0]);
                let table = PARTITION_START + self.next_block();
                self.put(&tagged(0, table, 72, &[(17, b"*UDF Sparing Table"), (48, &entries)]));
                vec![map(b"*UDF Sparable Partition", &words(&[1 << 16 | PACKET, 72, table]))]
            }
            Partition::Virtual { has_header } => {
                let (file_type, table) = match words(&self.mapped) {
                    entries if has_header => (248, [record(152, &[(0, &[152])]), entries].concat()),
                    entries => (0, [entries, record(36, &[(1, b"*UDF Virtual Alloc Tbl")])].concat()),
                };
                let list = words(&[table.len() as u32, self.put(&table)]);
                self.put(&self.entry_bytes(
                    self.next_block(),
                    file_type,
                    table.len() as u64,
                    Descriptors::Short,
                    [&[], &list],
                ));
                vec![physical, map(b"*UDF Virtual Partition", &[])]
            }
            Partition::Metadata => {
                let runs = self.mapped.chunk_by(|block, next| block + 1 == *next);
                let list: Vec<u8> = runs.flat_map(|run| words(&[run.len() as u32 * size, run[0]])).collect();
                let len = (self.mapped.len() * self.block_size) as u64;
                let [main, mirror] = [250, 251].map(|file_type| {
                    self.put(&self.entry_bytes(
                        self.next_block(),
                        file_type,
                        len,
                        Descriptors::Short,
                        [&[], &list],
                    ))
                });
                vec![physical, map(b"*UDF Metadata Partition", &words(&[main, mirror, u32::MAX, 1, 1]))]
            }
        }
    }

    /// Makes the image. Its sequences are in sectors 96 and 112.
    pub fn finish(mut self, root: u32) -> Vec<u8> {
        let (size, partition) = (self.block_size, self.header_partition());
        let file_set = tagged(256, 0, 512, &[(400, &words(&[size as u32, root, partition]))]);
        self.bytes[..512].copy_from_slice(&file_set);
        self.bytes[size..][..512].copy_from_slice(&tagged(8, 1, 512, &[]));
        let maps = self.finish_partition();
        let (table, blocks) = (maps.concat(), self.next_block());
        let mut image = vec![0; PARTITION_START as usize * size];
        let mut place = |offset: usize, bytes: &[u8]| image[offset..][..bytes.len()].copy_from_slice(bytes);
        for (index, identifier) in [b"\0BEA01\x01", b"\0NSR03\x01", b"\0TEA01\x01"].into_iter().enumerate() {
            place(32_768 + index * size.max(2048), identifier);
        }
        for sector in [96, 112] {
            let contents = words(&[2 * size as u32, 0, partition, 0, table.len() as u32, maps.len() as u32]);
            let volume = [
                (212, &words(&[size as u32])[..]),
                (217, b"*OSTA UDF Compliant"),
                (248, &contents),
                (440, &table),
            ];
            let sequence = [
                tagged(1, sector, 512, &[]),
                tagged(
                    5,
                    sector + 1,
                    512,
                    &[(20, &[1]), (25, b"+NSR03"), (184, &words(&[1, PARTITION_START, blocks]))],
                ),
                tagged(6, sector + 2, 440 + table.len(), &volume),
            ];
            let mut at = sector as usize * size;
            for descriptor in sequence {
                place(at, &descriptor);
                at += descriptor.len().next_multiple_of(size);
            }
            place(at, &tagged(8, (at / size) as u32, 512, &[]));
        }
        let extents = words(&[16 * size as u32, 96, 16 * size as u32, 112]);
        place(256 * size, &tagged(2, 256, 512, &[(16, &extents)]));
        image.extend(self.bytes);
        if !matches!(self.partition, Partition::Virtual { .. }) {
            let last = tagged(2, PARTITION_START + blocks, 512, &[(16, &extents)]);
            image.extend(record(size, &[(0, &last)]));
        }
        image
    }
}
