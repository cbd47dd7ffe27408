//! Cabinets built byte by byte, for what `gcab` does not write: reserved fields, sets and any packed data.

pub const FROM_PREVIOUS: u16 = 0xfffd;
pub const TO_NEXT: u16 = 0xfffe;
pub const FROM_PREVIOUS_TO_NEXT: u16 = 0xffff;

/// Packed bytes with the size that they decode to, which is 0 if they go on in the next cabinet.
pub type Record = (Vec<u8>, usize);

/// One cabinet.
#[derive(Default)]
pub struct Cabinet<'a> {
    pub index: u16,
    pub previous: Option<&'a str>,
    pub next: Option<&'a str>,
    /// The bytes that are reserved in the header, in each folder and in each record.
    pub reserve: u8,
    /// Each with its `typeCompress`.
    pub folders: Vec<(u16, Vec<Record>)>,
    /// Each with its size, its offset in its folder, and that folder.
    pub files: Vec<(&'a [u8], usize, usize, u16)>,
}

pub fn words(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn longs(longs: &[usize]) -> Vec<u8> {
    longs.iter().flat_map(|long| (*long as u32).to_le_bytes()).collect()
}

fn checksum(bytes: &[u8]) -> u32 {
    let word = |bytes: &[u8]| match bytes.try_into() {
        Ok(whole) => u32::from_le_bytes(whole),
        Err(_) => bytes.iter().fold(0, |word, byte| word << 8 | u32::from(*byte)),
    };
    bytes.chunks(4).fold(0, |sum, bytes| sum ^ word(bytes))
}

impl Cabinet<'_> {
    pub fn bytes(&self) -> Vec<u8> {
        let reserved = vec![0x55; self.reserve.into()];
        let mut optional = [&[self.reserve, 0, self.reserve, self.reserve], &reserved[..]].concat();
        for name in self.previous.iter().chain(&self.next) {
            optional.extend(format!("{name}\0disk\0").bytes());
        }
        let mut files = Vec::new();
        for &(name, size, offset, folder) in &self.files {
            files.extend([&longs(&[size, offset]), &words(&[folder, 0x5021, 0, 0x20]), name, b"\0"].concat());
        }
        let files_start = 36 + optional.len() + self.folders.len() * (8 + reserved.len());
        let (data_start, mut folders, mut data) = (files_start + files.len(), Vec::new(), Vec::new());
        for (compression, records) in &self.folders {
            folders.extend(longs(&[data_start + data.len()]));
            folders.extend([&words(&[records.len() as u16, *compression])[..], &reserved].concat());
            for (packed, size) in records {
                let sizes = words(&[packed.len() as u16, *size as u16]);
                let sum = (checksum(packed) ^ checksum(&sizes)).to_le_bytes();
                data.extend([&sum[..], &sizes, &reserved, packed].concat());
            }
        }
        let flags = 4 | u16::from(self.previous.is_some()) | u16::from(self.next.is_some()) << 1;
        let counts =
            words(&[0x103, self.folders.len() as u16, self.files.len() as u16, flags, 7, self.index]);
        let offsets = longs(&[0, data_start + data.len(), 0, files_start, 0]);
        [b"MSCF".to_vec(), offsets, counts, optional, folders, files, data].concat()
    }
}

pub fn stored(data: &[u8]) -> Vec<Record> {
    data.chunks(32 << 10).map(|chunk| (chunk.into(), chunk.len())).collect()
}
