//! Builds 7z archives byte by byte, for what `7zz` will not write.

pub fn number(value: u64) -> Vec<u8> {
    if value < 0x80 { vec![value as u8] } else { [&[0xff][..], &value.to_le_bytes()].concat() }
}

pub fn property(id: u8, bytes: &[u8]) -> Vec<u8> {
    [&[id][..], &number(bytes.len() as u64), bytes].concat()
}

pub fn names(names: &[&str]) -> Vec<u8> {
    let units = names.iter().flat_map(|name| name.encode_utf16().chain([0])).flat_map(u16::to_le_bytes);
    property(0x11, &[0].into_iter().chain(units).collect::<Vec<_>>())
}

pub fn archive(packed: &[u8], header: &[u8]) -> Vec<u8> {
    let pointer = [
        &(packed.len() as u64).to_le_bytes()[..],
        &(header.len() as u64).to_le_bytes(),
        &crc32fast::hash(header).to_le_bytes(),
    ]
    .concat();
    [b"7z\xbc\xaf\x27\x1c\0\x04", &crc32fast::hash(&pointer).to_le_bytes()[..], &pointer, packed, header]
        .concat()
}

/// A block of one file.
pub struct Block<'a> {
    /// The `Folder` record.
    pub coders: &'a [u8],
    pub packed: &'a [u8],
    pub size: u64,
}

impl<'a> Block<'a> {
    pub fn stored(bytes: &'a [u8]) -> Self {
        Self { coders: &[1, 1, 0], packed: bytes, size: bytes.len() as u64 }
    }
}

/// `StreamsInfo` with no checksums.
pub fn streams(blocks: &[Block]) -> Vec<u8> {
    let count = number(blocks.len() as u64);
    let each = |part: &dyn Fn(&Block) -> Vec<u8>| blocks.iter().flat_map(part).collect::<Vec<u8>>();
    let packs = [&[6, 0][..], &count, &[9], &each(&|block| number(block.packed.len() as u64)), &[0]].concat();
    let folders = [
        &[7, 11][..],
        &count,
        &[0],
        &each(&|block| block.coders.into()),
        &[12],
        &each(&|block| number(block.size)),
        &[0],
    ]
    .concat();
    [packs, folders, vec![0]].concat()
}

/// `front` goes before the streams in the header, and `properties` are those of the files.
pub fn simple(front: &[u8], blocks: &[Block], properties: &[u8]) -> Vec<u8> {
    let header =
        [&[1], front, &[4], &streams(blocks), &[5], &number(blocks.len() as u64), properties, &[0, 0]]
            .concat();
    archive(&blocks.iter().flat_map(|block| block.packed).copied().collect::<Vec<_>>(), &header)
}

/// A property with a value for every row, such as a time or the attributes.
pub fn column<const N: usize>(id: u8, values: &[[u8; N]]) -> Vec<u8> {
    property(id, &[&[1, 0], values.as_flattened()].concat())
}

/// An archive's packed streams and its header, as they are stored.
pub fn split(archive: &[u8]) -> (&[u8], &[u8]) {
    let offset = u64::from_le_bytes(archive[12..20].try_into().unwrap());
    archive[32..].split_at(offset as usize)
}

/// Takes a number off the front of `bytes`.
pub fn take_number(bytes: &mut &[u8]) -> u64 {
    let first = *bytes.split_off_first().unwrap();
    let more = first.leading_ones() as usize;
    let top = u64::from(first) & 0x7f >> more;
    bytes.split_off(..more).unwrap().iter().rfold(top, |value, byte| value << 8 | u64::from(*byte))
}

/// Where `part` first is in `bytes`.
pub fn position(bytes: &[u8], part: &[u8]) -> Option<usize> {
    bytes.windows(part.len()).position(|window| window == part)
}
